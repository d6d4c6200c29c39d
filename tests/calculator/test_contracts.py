"""What ASE and its users expect of a calculator."""

import copy
import io
import pickle
from contextlib import suppress

import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.calculator import CalculatorSetupError, get_calculator_class
from calculator.toys import SP, WARM, S, attach, caesium_chloride, fcc, mesh, p_shell, s_shell
from models.published_files import nrl_text
from numpy.testing import assert_allclose

from ase_gutzwiller import ConvergenceError, Gutzwiller, read_model


def magnet(**parameters):
    return attach(caesium_chloride("Li2", [1, -1]), S, **{"shells": [s_shell(7)]} | parameters)


def everything(atoms):
    calc = atoms.calc
    return np.hstack(
        [
            calc.get_fermi_level(),
            calc.get_eigenvalues(0, 0),
            calc.state.free_energy,
            atoms.get_potential_energy(),
            atoms.get_magnetic_moments(),
            atoms.get_charges(),
            atoms.get_forces().ravel(),
        ]
    )


def afresh(atoms):
    atoms, parameters = atoms.copy(), atoms.calc.todict()
    atoms.calc = Gutzwiller(**parameters, txt=None)
    return everything(atoms)


CHANGES = {
    "positions": lambda atoms: atoms.rattle(0.05, seed=1),
    "cell": lambda atoms: atoms.set_cell(atoms.cell * 1.02, scale_atoms=True),
    "moments": lambda atoms: atoms.set_initial_magnetic_moments([-1, 1]),
    "no moments": lambda atoms: atoms.set_initial_magnetic_moments(None),
    "an atom less": lambda atoms: atoms.pop(),
    "pbc": lambda atoms: (
        atoms.calc.set(kpts=(2, 2, 1)),
        everything(atoms),
        atoms.set_pbc([1, 1, 0]),
    ),
    "model": lambda atoms: atoms.calc.set(model=SP),
    "shells": lambda atoms: atoms.calc.set(shells=[s_shell(6)]),
    "electrons": lambda atoms: atoms.calc.set(electrons=1.9),
    "kpts": lambda atoms: atoms.calc.set(kpts=(2, 2, 2)),
    "occupations": lambda atoms: atoms.calc.set(occupations=WARM | {"width": 0.8}),
    "correlator": lambda atoms: atoms.calc.set(correlator="hartree-fock"),
    "an item": lambda atoms: atoms.calc.parameters.update(electrons=1.9),
    "a nested item": lambda atoms: atoms.calc.parameters["kpts"].update(size=(2, 2, 2)),
    "a shell in place": lambda atoms: atoms.calc.parameters["shells"].__setitem__(0, s_shell(6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_no_result_outlives_a_change(change):
    atoms = magnet()
    before = everything(atoms)
    CHANGES[change](atoms)
    after = everything(atoms)
    assert before.shape != after.shape or np.abs(after - before).max() > 1e-3
    assert_allclose(after, afresh(atoms), atol=2e-5)


def test_nothing_is_solved_twice():
    atoms = magnet()
    state = atoms.calc.state
    everything(atoms)
    atoms.get_stress()
    assert atoms.calc.set(kpts=mesh(3), shells=[s_shell(7)], txt=None) == {}
    atoms.calc.calculate(atoms, ["energy"])
    assert atoms.calc.state is state
    atoms.calc.reset()
    assert atoms.calc.state is not state


def test_inputs_and_outputs_are_copies():
    kpts, shells = mesh(3), [s_shell(7)]
    atoms = magnet(kpts=kpts, shells=shells)
    kpts["size"], shells[0] = (2, 2, 2), s_shell(6)
    before, calc = everything(atoms), atoms.calc
    assert_allclose(before, everything(magnet()), atol=1e-10)
    calc.state.atoms.positions += 1
    getters = [name for name in dir(calc) if name.startswith("get_") and "k_point" in name]
    getters += ["get_eigenvalues", "get_occupation_numbers", "get_bz_to_ibz_map", "get_forces"]
    for name in [*getters, "get_magnetic_moments", "get_non_collinear_magnetic_moments"]:
        value = np.array(getattr(calc, name)())
        with suppress(ValueError):
            getattr(calc, name)()[...] += 1
        assert np.array_equal(getattr(calc, name)(), value), name
    assert set(calc.set(kpts=kpts, shells=shells)) == {"kpts", "shells"}


def test_a_failure_leaves_no_old_result():
    atoms = magnet()
    before = everything(atoms)
    with pytest.raises(ValueError, match="correlator"):
        atoms.calc.set(electrons=1.5, correlator="exact")
    assert_allclose(everything(atoms), before)
    home = atoms.get_positions()
    atoms.positions[1] = 0.01
    for ask in atoms.get_potential_energy, atoms.get_forces, atoms.calc.get_fermi_level:
        with pytest.raises(ValueError, match="atom 0"):
            ask()
    atoms.positions = home
    assert_allclose(everything(atoms), before, atol=2e-5)
    atoms.calc.set(maxiter=1, electrons=1.8)
    for _ in range(2):
        with pytest.raises(ConvergenceError):
            atoms.get_potential_energy()


def test_one_calculator_serves_several_structures():
    first, second = magnet(), fcc("Li")
    second.calc = first.calc
    for atoms in first, second, first:
        energy = atoms.get_potential_energy()
        assert len(atoms.calc.state.atoms) == len(atoms)
        assert energy == pytest.approx(afresh(atoms)[-1 - 5 * len(atoms)], abs=1e-6)


def test_get_properties_and_band_getters():
    atoms = magnet()
    found = atoms.get_properties(Gutzwiller.implemented_properties)
    assert found["free_energy"] == atoms.get_potential_energy(force_consistent=True)
    assert [np.shape(found[name]) for name in ("magmom", "magmoms", "stress")] == [(), (2,), (6,)]
    for each, electrons in (atoms, 2), (attach(fcc("Si"), SP, shells=[p_shell()], soc=True), 3.4):
        for calc in each.calc, attach(each, SP, shells=[]).calc:
            calc.get_potential_energy(each)
            total = sum(
                weight * calc.get_occupation_numbers(k, spin).sum()
                for k, weight in enumerate(calc.get_k_point_weights())
                for spin in range(calc.get_number_of_spins())
            )
            assert total == pytest.approx(electrons) == calc.get_number_of_electrons()


@pytest.mark.parametrize("suffix", ["traj", "db", "json"])
@pytest.mark.parametrize(
    "parameters",
    [
        {"kpts": np.array([2, 2, 3]), "electrons": np.float32(3.5), "maxiter": np.int64(50)},
        {"kpts": {"density": 1.0, "even": True}, "occupations": "tetrahedron", "shells": ()},
        {
            "kpts": np.array([[0.1, 0.2, 0.3], [0.4, 0.1, 0]]),
            "symmetry": {"point_group": np.False_},
        },
        {"shells": p_shell(double_counting={"name": "nominal", "occupation": 2}), "soc": True},
        {"fixed_moment": 0.3, "external_parameters": "restricted", "convergence": {"energy": 1e-9}},
        {"pairing": np.kron([[0, 1j], [-1j, 0]], np.eye(3)), "kpts": (2, 2, 2)},
    ],
)
def test_files_hold_the_results_and_all_it_takes_to_repeat_them(tmp_path, parameters, suffix):
    SP.write(tmp_path / "set.sk")
    base = {"shells": [p_shell()], "correlator": "hartree-fock", "txt": tmp_path / "log"}
    atoms = attach(fcc("Si"), tmp_path / "set.sk" if suffix == "db" else SP, **base | parameters)
    energy, path = atoms.get_potential_energy(), tmp_path / f"out.{suffix}"
    if suffix == "traj":
        ase.io.write(path, atoms)
        stored = ase.io.read(path)
        given, name = stored.calc.parameters, stored.calc.name
    else:
        ase.db.connect(path).write(atoms)
        row = ase.db.connect(path).get(1)
        stored, given, name = row.toatoms(), row.calculator_parameters, row.calculator
    assert stored.get_potential_energy() == energy
    stored.calc = get_calculator_class(name)(**given, txt=None)
    assert stored.get_potential_energy() == pytest.approx(energy, abs=1e-9)


def test_a_moved_structure_is_written_without_results(tmp_path):
    atoms = magnet()
    atoms.get_forces()
    atoms.positions[0] += 0.1
    ase.io.write(tmp_path / "out.traj", atoms)
    assert not ase.io.read(tmp_path / "out.traj").calc.results


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_copies_are_independent(duplicate):
    atoms = magnet(txt=io.StringIO())
    before = everything(atoms)
    other = duplicate(atoms)
    other.rattle(0.05, seed=1)
    assert_allclose(everything(other), afresh(other), atol=2e-5)
    assert_allclose(everything(atoms), before)


def test_atoms_come_by_keyword_or_are_asked_for():
    atoms = fcc("Li")
    with pytest.raises(CalculatorSetupError, match=r"set atoms\.calc"):
        Gutzwiller(S).get_fermi_level()
    assert Gutzwiller(S, atoms=atoms) is atoms.calc


def test_the_log_file_starts_afresh_and_then_grows(tmp_path, capsys):
    path = tmp_path / "log.txt"
    path.write_text("old")
    atoms, energies = magnet(txt=path), []
    for _ in range(2):
        energies.append(atoms.get_potential_energy())
        atoms.positions[0] += 0.02
    text = path.read_text(encoding="utf-8")
    assert text.startswith("Gutzwiller")
    assert text.count("Converged.") == 2
    assert all(f"{energy:.8f} eV" in text for energy in energies)
    assert capsys.readouterr().out == ""
    atoms.calc.set(txt="-")
    atoms.get_potential_energy()
    assert "Shell on atom 1 (Li)" in capsys.readouterr().out


def test_a_calculator_outlives_the_name_of_its_atoms():
    def attached():
        atoms = bulk("Ni", a=3.52)
        atoms.calc = Gutzwiller("Ni-Buenemann", shells=[], kpts=(2, 2, 2), txt=None)
        return atoms.calc

    assert attached().state.populations == pytest.approx([10])


@pytest.mark.slow
def test_many_charged_atoms_need_no_shell(tmp_path):
    (tmp_path / "Ni.par").write_text(nrl_text())
    atoms = bulk("Ni", a=3.52, cubic=True).repeat((2, 2, 3))
    atoms.rattle(0.02, seed=0)
    model = read_model(tmp_path / "Ni.par", charging=2.0)
    smearing = {"name": "gaussian", "width": 0.5}
    atoms.calc = Gutzwiller(model, shells=[], kpts=(1, 1, 1), occupations=smearing, txt=None)
    assert len(atoms.calc.state.constraint_fields) == len(atoms)
    assert atoms.get_charges().sum() == pytest.approx(0, abs=1e-8)

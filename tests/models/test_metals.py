"""What "Ni" and "Fe" must show, and the examples that use them."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.dft.kpoints import monkhorst_pack
from ase.eos import EquationOfState
from ase.md.verlet import VelocityVerlet
from ase.units import GPa, _amu, _e, fs, kB

from ase_gutzwiller import Gutzwiller, read_model

pytestmark = pytest.mark.slow
SMEARING = {"name": "gaussian", "width": 0.2}


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def energy(atoms, **options):
    atoms.calc = Gutzwiller(atoms.symbols[0], txt=None, **options)
    return atoms.get_potential_energy() / len(atoms)


def test_nickel_has_its_lattice_constant_bulk_modulus_and_structure():
    volumes, energies, _ = example("nickel_equation_of_state")["scan"](
        0.6, np.linspace(3.45, 3.59, 5)
    )
    volume, lowest, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    assert (4 * volume) ** (1 / 3) == pytest.approx(3.52, rel=0.005)
    assert modulus / GPa == pytest.approx(186, rel=0.1)
    for other in bulk("Ni", "bcc", a=2.8), bulk("Ni", "hcp", a=2.49, covera=1.633):
        other.set_initial_magnetic_moments([0.6] * len(other))
        height = energy(other) - lowest
        # With moduli above 100 GPa, relaxing the cell gains less than V σ²/(100 GPa).
        gain = volume * (other.get_stress() ** 2).sum() / (100 * GPa)
        assert height - gain > 0.01


@pytest.mark.parametrize(
    ("point", "direction", "measured"),
    [
        ("X", [1, 1, 0], 6.27),
        ("X", [0, 0, 1], 8.55),
        ("L", [1, -1, 0], 4.24),
        ("L", [1, 1, 1], 8.88),
    ],
)
def test_nickel_has_the_measured_phonons(point, direction, measured):
    """Birgeneau, Cordes, Dolling and Woods, in THz; here with the calculator's defaults."""
    vectors = {"X": [[1, 1, 0], [-1, 1, 0], [0, 0, 2]], "L": [[1, -1, 0], [0, 1, -1], [2, 2, 0]]}
    primitive = bulk("Ni", a=3.52)
    matrix = np.rint(1.76 * np.array(vectors[point]) @ np.linalg.inv(primitive.cell))
    atoms, unit = make_supercell(primitive, matrix), direction / np.linalg.norm(direction)
    atoms.positions += np.outer([0.01, -0.01], unit)
    stiffness = -Gutzwiller("Ni", txt=None).get_forces(atoms)[0] @ unit / 0.01
    frequency = (stiffness * _e / _amu / atoms.get_masses()[0]) ** 0.5 / (200 * np.pi)
    assert frequency == pytest.approx(measured, rel=0.1)


def test_nickel_has_no_imaginary_phonon():
    script = example("nickel_phonons")
    phonon = script["nickel_phonons"](points=8)
    assert script["frequencies"](phonon, monkhorst_pack((16, 16, 16))).min() > 0.1


def test_iron_is_a_bcc_ferromagnet_with_its_lattice_constant():
    script = example("iron")
    mesh = {"density": 7, "gamma": True, "even": True}

    def scan(structure, order, volumes):
        return [script["energy"](script["iron"](structure, order, v, kpts=mesh)) for v in volumes]

    volumes = np.linspace(11.0, 12.6, 5)
    volume, lowest, _ = EquationOfState(volumes, scan("bcc", "ferromagnetic", volumes)).fit()
    assert (2 * volume) ** (1 / 3) == pytest.approx(2.87, rel=0.01)
    for structure, volume in ("fcc", 11.5), ("hcp", 10.6):
        for order in script["ORDERS"]:
            assert min(scan(structure, order, [volume])) > lowest + 0.05


@pytest.mark.parametrize(("symbol", "documented"), [("Ni", 2.09), ("Fe", 3.18)])
def test_a_vacancy_disturbs_its_neighbours_little(symbol, documented):
    """The energies are the sets' own, and too high: see docs/sets.md."""
    perfect, options = bulk(symbol, cubic=True), {"occupations": SMEARING}
    atoms = perfect.repeat(2)[1:]
    cost = energy(atoms, kpts=(4, 4, 4), **options) - energy(perfect, kpts=(8, 8, 8), **options)
    moments = atoms.get_magnetic_moments() / perfect.get_magnetic_moments()[0]
    assert len(atoms) * cost == pytest.approx(documented, abs=0.02)
    assert np.abs(atoms.get_forces()).max() < 0.5
    assert moments == pytest.approx(1, abs=0.25)
    assert np.abs(atoms.get_charges()).max() < 0.1


def test_the_nickel_surface_stays_metallic():
    """A larger A lets the d hole localise, with a minority occupation near 0 in one orbital."""
    slab = example("surface")["relaxed_slab"]("Ni", layers=3, points=12)
    assert np.linalg.eigvalsh(slab.calc.state.shells[0].density_matrix).min() > 0.6
    assert np.diff(slab.positions[:, 2]) == pytest.approx(1.76, rel=0.05)


@pytest.mark.parametrize("symbol", ["Ni", "Fe"])
def test_warm_atoms_keep_their_energy_and_moments(symbol):
    atoms = bulk(symbol, cubic=True)
    atoms.rattle(0.08, seed=1)
    speeds = np.random.default_rng(0).normal(size=(len(atoms), 3))
    atoms.set_velocities((speeds - speeds.mean(0)) * (300 * kB / atoms.get_masses()[0]) ** 0.5)
    atoms.calc = Gutzwiller(symbol, kpts=(6, 6, 6), occupations=SMEARING, txt=None)
    totals, moments = [], []
    for _ in VelocityVerlet(atoms, 2 * fs).irun(3):
        totals.append(atoms.calc.state.free_energy + atoms.get_kinetic_energy())
        moments.append(atoms.get_magnetic_moments())
    assert np.ptp(totals) / len(atoms) < 1e-3
    assert moments / np.mean(moments) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("symbol", ["Ni", "Fe"])
def test_close_atoms_repel_down_to_the_closest_distance(symbol):
    """Chains along z, with their atoms pushed together in pairs."""
    pushes = []
    for distance in np.linspace(2.2, read_model(symbol).todict()["closest"] + 1e-3, 3):
        atoms = Atoms([symbol] * 2, [[0, 0, 0], [0, 0, distance]], cell=[2.5, 2.5, 5.0], pbc=True)
        atoms.set_initial_magnetic_moments(bulk(symbol).get_initial_magnetic_moments().repeat(2))
        energy(atoms, kpts=(8, 8, 4), occupations=SMEARING)
        pushes.append(atoms.get_forces()[1, 2])
    assert (np.diff([0, *pushes]) > 0).all()


def test_the_example_of_the_mott_transition(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["mott", "--picture", str(tmp_path / "picture.png")])
    example("mott")["main"]()
    assert "One band: insulating from U = 3.4" in capsys.readouterr().out
    assert (tmp_path / "picture.png").stat().st_size > 5000


def test_irons_lines_end_where_the_spin_state_changes():
    runs = example("iron")["branches"](np.array([0, 0, 0.3, 0.7, 2.5, 2.6]))
    assert [run.tolist() for run in runs] == [[0, 1], [2, 3], [4, 5]]

"""f orbitals in the calculator."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from calculator.toys import mesh
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation
from wannier.files import DATA

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, Slater, WannierModel, read_model

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cerium_oxide.py"))
CUBIC = EXAMPLE["sigma_model"](Atoms("Ce", cell=[3.6] * 3, pbc=True), 0.5, 0)
AXES = Rotation.from_rotvec([0.3, -0.7, 1.1]).as_matrix()
pytestmark = pytest.mark.filterwarnings("ignore:The Ce shell has", "ignore:There is no")


def f_shell(**options):
    return Shell("Ce", "f", Slater(2, 0.2), **{"zeta": 0.1, "valences": (0, 2)} | options)


def attach(model, shells, electrons=0.8, moments=None, **parameters):
    atoms = model.atoms
    atoms.set_initial_magnetic_moments(moments)
    defaults = {"kpts": mesh(4), "txt": None, "occupations": {"name": "gaussian", "width": 0.1}}
    Gutzwiller(model, shells=shells, electrons=electrons, atoms=atoms, **defaults | parameters)
    return atoms


@cache
def metal():
    atoms = attach(CUBIC, [f_shell()], soc=True)
    atoms.get_potential_energy()
    return atoms


def test_wannier90s_names_are_the_harmonics_that_it_defines():
    """The model has its own table of them, and is cubic only if ours agrees."""
    assert len(metal().calc.state.kpoints) == 10
    levels = np.linalg.eigvalsh(metal().calc.state.shells[0].density_matrix)
    assert sorted(np.unique(levels.round(7), return_counts=True)[1]) == [2, 2, 2, 4, 4]


def test_r_is_hermitian_and_gives_the_bands():
    state = metal().calc.state
    r, eta = state.shells[0].renormalisation, state.shells[0].onsite_energies
    assert_allclose(r, r.conj().T, atol=1e-7)
    bonds = [EXAMPLE["sigma_projector"](axis) for axis in np.eye(3)]
    order = [EXAMPLE["NAMES"].index(name) for name in state.shells[0].orbitals]
    at_gamma = np.kron(np.eye(2), np.sum(bonds, axis=0)[np.ix_(order, order)])
    expected = np.linalg.eigvalsh(r @ at_gamma @ r + eta)
    assert_allclose(metal().calc.band_structure("GX").energies[0, 0], expected, atol=1e-7)


def test_turned_local_axes():
    turned = attach(CUBIC.in_harmonics({"Ce": AXES}), [f_shell()], soc=True)
    assert turned.calc.get_potential_energy(turned) == pytest.approx(
        metal().get_potential_energy(), abs=1e-7
    )
    assert len(turned.calc.state.kpoints) == 10


def test_hunds_third_rule_in_a_magnet():
    atoms = attach(
        CUBIC,
        [f_shell()],
        moments=[[0, 0, 0.5]],
        soc=True,
        correlator="hartree-fock",
    )
    with pytest.warns(UserWarning, match="valences= has no effect"):
        spin = atoms.calc.state.total_spin_moment[2]
    assert spin > 0.1
    assert atoms.calc.get_orbital_magnetic_moments()[0, 2] < -0.1


@pytest.mark.slow
def test_an_f_and_a_d_shell_on_one_atom():
    """Without hopping between them, the energy is the sum of two models at one Fermi level."""
    steps = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).astype(int)
    names = ["dyz", "dxz", "dxy"]
    d_blocks = [0.1 * np.eye(3)] + [-0.25 * np.diag(1 - np.abs(step)) for step in steps[1:]]
    f_blocks = [0.5 * EXAMPLE["sigma_projector"](s) if s.any() else np.zeros((7, 7)) for s in steps]

    def model(blocks, orbitals):
        return WannierModel(steps, blocks, atoms=CUBIC.atoms, orbitals={"Ce": orbitals})

    shells = [f_shell(), Shell("Ce", "t2g", Kanamori(1.5, 0.2))]
    both = model(list(map(block_diag, f_blocks, d_blocks)), EXAMPLE["NAMES"] + names)
    atoms = attach(both, shells, 1.2)
    energy, state = atoms.get_potential_energy(), atoms.calc.state
    parts = [
        attach(each, [shell], found.occupation)
        for each, shell, found in zip(
            (CUBIC, model(d_blocks, names)), shells, state.shells, strict=True
        )
    ]
    assert min(each.occupation for each in state.shells) > 0.2
    assert sum(each.get_potential_energy() for each in parts) == pytest.approx(energy, abs=1e-6)
    assert [each.calc.get_fermi_level() for each in parts] == pytest.approx(
        [state.fermi_level] * 2, abs=1e-4
    )


@pytest.mark.slow
def test_an_anderson_lattice():
    """The smearing fills flat f bands a little, and their levels in the embedding then cross."""
    steps, blocks = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]).astype(int), np.zeros((7, 8, 8))
    blocks[0, :7, :7], blocks[1:, 7, 7] = -0.5 * np.eye(7), -0.6
    for block, step in zip(blocks[1:], steps[1:], strict=True):
        orbital = EXAMPLE["sigma_orbital"](step)
        block[:7, :7] = 0.05 * np.outer(orbital, orbital)
        block[7, :7], block[:7, 7] = 0.3 * orbital, -0.3 * orbital
    orbitals = {"Ce": [*EXAMPLE["NAMES"], "s"]}
    model = WannierModel(steps, blocks, atoms=CUBIC.atoms, orbitals=orbitals)
    shells = [Shell("Ce", "f", Slater(4, 0.4), valences=(0, 2), double_counting=0.0)]
    general, multiplet = (
        attach(model, shells, 1.8, correlator=name).calc.state for name in ("general", "multiplet")
    )
    assert general.free_energy < multiplet.free_energy + 1e-7
    assert general.shells[0].occupation < 0.8


def test_projections_and_spectra():
    calc, energies = metal().calc, np.linspace(-30, 30, 6001)
    assert calc.projected_bands("GX").select("f") == pytest.approx(1)
    spectrum = calc.local_spectral_function(energies, 0.02, kpts=mesh(4))
    weight = np.trace(calc.state.shells[0].quasiparticle_weight).real
    assert spectrum.select("f").sum() * 0.01 == pytest.approx(weight, rel=1e-3)
    assert spectrum.missing_weight.mean() == pytest.approx(1 - weight / 14)
    dos = calc.pymatgen_dos(np.linspace(-2, 2, 41))
    (f_dos,) = [each for kind, each in dos.get_spd_dos().items() if kind.name == "f"]
    assert_allclose(f_dos.get_densities(), dos.get_densities(), atol=1e-10)
    projections = calc.pymatgen_band_structure("GX").projections
    assert_allclose(next(iter(projections.values()))[:, :, 9:].sum(axis=(2, 3)), 1)


def test_a_restart_file(tmp_path, capsys):
    metal().calc.write(tmp_path / "f.gutz")
    first, second = (
        each.state.shells[0] for each in (metal().calc, Gutzwiller(restart=tmp_path / "f.gutz"))
    )
    assert (second.valences, second.edge_weight) == ((0, 2), first.edge_weight)
    assert second.multiplet_probabilities[2] == first.multiplet_probabilities[2]
    finer = Gutzwiller(restart=tmp_path / "f.gutz", kpts=mesh(5), txt="-").state
    assert "from the metal" not in capsys.readouterr().out
    afresh = attach(CUBIC, [f_shell()], soc=True, kpts=mesh(5))
    assert finer.energy == pytest.approx(afresh.get_potential_energy(), abs=1e-6)


def test_f_orbitals_that_the_symmetry_mixes_with_others():
    atoms = attach(CUBIC, [Shell("Ce", ["fz3", "fxyz"], Kanamori(2, 0.2), double_counting="fll")])
    with pytest.raises(ValueError, match=r'mixes the shell.*"f"'):
        atoms.get_potential_energy()
    alone = attach(CUBIC, [Shell("Ce", ["fxyz"], Kanamori(2), double_counting="fll")], 4.5)
    assert np.isfinite(alone.get_potential_energy())


def test_a_window_that_the_electrons_do_not_fit():
    with pytest.raises(ValueError, match="valences"):
        attach(CUBIC, [f_shell()], 3).get_potential_energy()


@pytest.mark.slow
@pytest.mark.parametrize("is_published", [False, True])
def test_cerium_oxide(is_published):
    if is_published and not DATA.exists():
        pytest.skip("needs the published files")
    model = read_model(DATA / "w90_Ce2O3_f") if is_published else EXAMPLE["small_model"]()
    atoms, turned = (
        EXAMPLE["correlate"](each, soc=True) for each in (model, model.in_harmonics({"Ce": AXES}))
    )
    assert turned.get_potential_energy() == pytest.approx(atoms.get_potential_energy(), abs=1e-7)
    for shell in atoms.calc.state.shells:
        assert shell.valence_probabilities[1] == pytest.approx(1)
        assert not shell.quasiparticle_weight.any()
    if is_published:
        # With all modes free, a doping of 0.007 puts the upper edge within 0.02 eV of this one.
        with pytest.warns(UserWarning, match="upper bound"):
            assert EXAMPLE["correlate"](model).calc.state.charge_gap == pytest.approx(5.3, abs=0.03)


@pytest.mark.slow
def test_a_sesquioxide_far_beyond_the_transition_tries_no_metal(capsys):
    shells = [Shell("Ce", "f", Slater(6.5, 0.7), zeta=0.11)]
    options = {"soc": True, "occupations": None, "kpts": mesh(4, 4, 2), "txt": "-"}
    shell = attach(EXAMPLE["small_model"](), shells, 6, **options).calc.state.shells[0]
    assert shell.term_probabilities[3]["⁴I"] > 0.9
    assert "from the metal" not in capsys.readouterr().out


@pytest.mark.slow
def test_the_gap_of_a_mott_insulator():
    """It lies below the atom's, U − 1.708 J for ³H, by less than the bands are wide."""
    model = EXAMPLE["sigma_model"](CUBIC.atoms, 0.1, 0)
    shells = [Shell("Ce", "f", Slater(6, 0.6), zeta=0.1)]
    state = attach(model, shells, 1, soc=True, occupations=None).calc.state
    with pytest.warns(UserWarning, match="upper bound"):
        assert 4.975 - 0.1 - 0.4 < state.charge_gap < 4.975

"""Other descriptions of the same crystal give the same state."""

import warnings
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, make_supercell
from calculator.toys import (
    BOND,
    SP,
    S,
    attach,
    caesium_chloride,
    fcc,
    mesh,
    p_shell,
    s_shell,
    with_moments,
)
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from ase_gutzwiller import Kanamori, Shell

ROTATION = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
WEAK = Shell("Si", "p", Kanamori(0.6, 0.1), moment=0.5, zeta=0.3, double_counting="fll")
BOTH = [p_shell(), s_shell(double_counting="amf")]


def slab():
    atoms = fcc100("Si", (1, 1, 3), a=BOND * 2**0.5, vacuum=4)
    atoms.symbols[1] = "Li"
    return atoms


ANGLES = 2 * np.pi / 3 * np.arange(3)
SPOKES = np.stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES], axis=1)
HEXAGON = 5.3 * SPOKES * [[1], [1], [0]]


def triangle(symbols, **options):
    return Atoms(symbols, SPOKES * BOND / 3**0.5, **options)


#: Atoms, set and parameters.
CASES = {
    "paramagnet": lambda: (fcc("Si"), SP, {"shells": [p_shell()]}),
    "ferromagnet": lambda: (
        with_moments(fcc("Si"), [1.0]),
        SP,
        {"shells": [p_shell(moment=0.6)], "correlator": "multiplet"},
    ),
    "antiferromagnet": lambda: (caesium_chloride("Li2", [1, -1]), S, {"shells": [s_shell(7)]}),
    "two species": lambda: (caesium_chloride(), SP, {"shells": BOTH}),
    "two shells on an atom": lambda: (
        with_moments(fcc("Si"), [0.5]),
        SP,
        {"shells": [p_shell(), Shell("Si", "s", Kanamori(2), occupation=1.6)], "fixed_moment": 0.5},
    ),
    "screw axis": lambda: (bulk("Si", "hcp", a=BOND), SP, {"shells": [p_shell(occupation=1.7)]}),
    "slab": lambda: (slab(), SP, {"shells": [p_shell()]}),
    "wire": lambda: (
        Atoms("SiLi", [(0, 0, 0), (1.2, 0, 1.3)], cell=[0, 0, 2.6], pbc=(0, 0, 1)),
        SP,
        {"shells": BOTH},
    ),
    "cluster": lambda: (triangle("Li3") + Atoms("Si", [(0, 0, 2.0)]), SP, {"shells": BOTH}),
    "canted layer": lambda: (
        triangle("Si3", magmoms=0.8 * SPOKES + [0, 0, 0.6], cell=HEXAGON, pbc=(1, 1, 0)),
        SP,
        {"shells": [WEAK], "soc": True, "correlator": "hartree-fock"},
    ),
    "nickel": lambda: (bulk("Ni", a=3.52), "Ni-Buenemann", {"correlator": "multiplet"}),
}


def sizes(atoms):
    return np.where(atoms.pbc, 4, 1)


def without_symmetry(atoms):
    return atoms, {"symmetry": False}, np.arange(len(atoms))


def rotated(atoms):
    atoms.positions = atoms.positions @ ROTATION.T
    atoms.cell = atoms.cell @ ROTATION.T
    if (moments := atoms.get_initial_magnetic_moments()).ndim == 2:
        atoms = with_moments(atoms, moments @ ROTATION.T)
    return atoms, {}, np.arange(len(atoms))


def skewed(atoms):
    shear = np.array([[1, 2, -1], [0, 1, 3], [0, 0, 1]])
    atoms.cell = np.where(np.outer(atoms.pbc, atoms.pbc), shear, np.eye(3)) @ atoms.cell
    return atoms, {}, np.arange(len(atoms))


def reordered(atoms):
    order = np.roll(np.arange(len(atoms)), 1)
    atoms = atoms[order]
    atoms.positions += [0.3, -0.2, 0.9]
    atoms.positions[0] += (atoms.pbc * [3, -1, 2]) @ atoms.cell
    return atoms, {}, order


def doubled(atoms):
    repeats = np.ones(3, int)
    repeats[np.flatnonzero(atoms.pbc)[:1]] = 2
    kpts = mesh(*(sizes(atoms) // repeats).tolist())
    return atoms.repeat(repeats), {"kpts": kpts}, np.tile(np.arange(len(atoms)), repeats.prod())


@cache
def solved(case, change=None):
    atoms, model, parameters = CASES[case]()
    count, parameters = len(atoms), parameters | {"kpts": mesh(*sizes(atoms).tolist())}
    atoms, changes, origins = change(atoms) if change else (atoms, {}, None)
    if "fixed_moment" in parameters:
        parameters["fixed_moment"] *= len(atoms) / count
    atoms = attach(atoms, model, **parameters | changes)
    return atoms.calc.state, origins


QUICK = ["paramagnet", "two species", "wire"]


@pytest.mark.parametrize("change", [without_symmetry, rotated, skewed, reordered, doubled])
@pytest.mark.parametrize(
    "case", [pytest.param(each, marks=[pytest.mark.slow] * (each not in QUICK)) for each in CASES]
)
def test_the_same_state(case, change):
    (first, _), (second, origins) = solved(case), solved(case, change)
    per_atom = [each.free_energy / len(each.atoms) for each in (first, second)]
    print(f"difference {abs(per_atom[1] - per_atom[0]):.1e}")
    assert per_atom[1] == pytest.approx(per_atom[0], abs=1e-7)
    assert second.fermi_level == pytest.approx(first.fermi_level, abs=1e-4)
    assert_allclose(second.populations, first.populations[origins], atol=1e-5)
    turn = ROTATION if change is rotated and case == "canted layer" else np.eye(3)
    for name in "spin_moments", "orbital_moments":
        assert_allclose(getattr(second, name), getattr(first, name)[origins] @ turn.T, atol=1e-5)
    is_magnetic = first.atoms.get_initial_magnetic_moments().any()
    assert (np.abs(first.spin_moments).max() > 0.1) == is_magnetic


def test_symmetry_saves_points():
    assert len(solved("paramagnet")[0].kpoints) == 8
    assert len(solved("paramagnet", without_symmetry)[0].kpoints) == 64
    assert len(solved("canted layer")[0]._operations) == 6


def test_a_shell_that_does_not_turn_with_the_crystal_is_reported():
    atoms, shells = bulk("Si", "sc", a=BOND), [Shell("Si", "pz", Kanamori(1), occupation=0.6)]
    atoms.pbc = 1, 1, 0
    with warnings.catch_warnings(action="error"):
        attach(atoms, SP, shells=shells).get_potential_energy()
    with pytest.warns(UserWarning, match="refer to the Cartesian axes"):
        attach(rotated(atoms)[0], SP, shells=shells).get_potential_energy()


def test_a_supercell_that_is_not_diagonal():
    """Γ of the cube holds Γ and the three X points of the primitive cell."""
    atoms = fcc("Si")
    points = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
    cube = make_supercell(atoms, 1 - 2 * np.eye(3, dtype=int))
    warm = {"name": "fermi-dirac", "width": 1.0}
    one, four = (
        attach(each, SP, shells=[p_shell()], kpts=kpts, occupations=warm).get_potential_energy()
        for each, kpts in [(atoms, points), (cube, (1, 1, 1))]
    )
    assert four / 4 == pytest.approx(one, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("direction", [(0, 0, -1), (0.6, -0.8, 0)])
def test_without_spin_orbit_coupling_the_spin_axis_is_free(direction):
    state = solved("antiferromagnet")[0]
    atoms = with_moments(state.atoms, np.outer([1, -1], direction))
    atoms = attach(atoms, S, shells=[s_shell(7)], kpts=mesh(4))
    moments = state.spin_moments[:, 2]
    assert atoms.get_potential_energy() == pytest.approx(state.energy, abs=1e-7)
    assert_allclose(atoms.get_magnetic_moments(), moments, atol=1e-6)
    vectors = atoms.calc.get_non_collinear_magnetic_moments()
    assert_allclose(vectors, np.outer(moments, direction), atol=1e-6)

"""A set gives the same Hamiltonian however its crystal is held or cut, and refuses others."""

from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, fcc110, fcc111, make_supercell
from ase.cluster import Octahedron
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from ase_gutzwiller.atom.harmonics import rotation_matrix
from ase_gutzwiller.models.reading import read_model

NICKEL = read_model("Ni-Buenemann")
FREE = NICKEL.replace(atoms=None)
BCC = NICKEL.replace(
    species={"Fe": NICKEL.todict()["species"]["Ni"]},
    hoppings={"Fe-Fe": NICKEL.todict()["hoppings"]["Ni-Ni"] | {"distance": [2.4855, 2.87, 4.0588]}},
    atoms=bulk("Fe"),
    shells=None,
)
KPOINT = np.array([0.13, -0.29, 0.41])
seeded = settings(derandomize=True, deadline=None, max_examples=8, database=None)


def without(atoms, index):
    del atoms[index]
    return atoms


def changed(atoms, **attributes):
    for name, value in attributes.items():
        setattr(atoms, name, value)
    return atoms


PIECES = {
    "bulk": (NICKEL, bulk("Ni")),
    "111": (NICKEL, fcc111("Ni", (1, 1, 3), a=3.52)),
    "110": (NICKEL, fcc110("Ni", (1, 1, 3), a=3.52, vacuum=5)),
    "wire": (NICKEL, changed(bulk("Ni", cubic=True), pbc=[0, 0, 1])),
    "cluster": (NICKEL, Octahedron("Ni", 2, latticeconstant=3.52)),
    "vacancy": (NICKEL, without(bulk("Ni").repeat(2), 3)),
    "no crystal": (FREE, fcc100("Ni", (1, 1, 3), a=3.52)),
    "Fe": (BCC, bulk("Fe", cubic=True)),
    "Co": (read_model("Co"), bulk("Co")),
    "NiO": (read_model("NiO"), bulk("NiO", "rocksalt", a=4.17)),
}


def turned(atoms, rotation):
    cell, positions = atoms.cell.array @ rotation.T, atoms.positions @ rotation.T
    return Atoms(atoms.numbers, positions, cell=cell, pbc=atoms.pbc)


def in_cartesian_orbitals(model, atoms, rotation):
    """H(k) between Cartesian harmonics that are then turned by `rotation`."""
    hamiltonian = model._tight_binding(atoms)
    firsts = [o for o in hamiltonian.orbitals if o.name in ("s", "py", "dxy")]
    change = block_diag(
        *(rotation_matrix("spd".index(o.name[0]), rotation @ o.axes.T) for o in firsts)
    )
    return change @ hamiltonian.bloch(KPOINT[None])[0, 0] @ change.T


@pytest.mark.parametrize("name", PIECES)
@seeded
@given(seed=st.integers(0, 10**6), sign=st.sampled_from([1, -1]))
def test_hamiltonian_turns_with_the_structure(name, seed, sign):
    model, atoms = PIECES[name]
    rotation = sign * Rotation.random(random_state=seed).as_matrix()
    np.testing.assert_allclose(
        in_cartesian_orbitals(model, turned(atoms, rotation), np.eye(3)),
        in_cartesian_orbitals(model, atoms, rotation),
        atol=1e-12,
        rtol=0,
    )


@pytest.mark.parametrize("name", ["bulk", "vacancy", "cluster", "Fe", "Co", "NiO"])
def test_unrotated_crystals_get_exactly_cartesian_axes(name):
    model, atoms = PIECES[name]
    for orbital in model._tight_binding(atoms).orbitals:
        np.testing.assert_array_equal(orbital.axes, np.eye(3))


@pytest.mark.parametrize("model", [NICKEL, FREE])
def test_axes_are_the_nearest_of_the_cubic_frames(model):
    small = Rotation.from_rotvec([0.2, -0.3, 0.1]).as_matrix()
    for cubic in Rotation.create_group("O").as_matrix()[::5]:
        axes = model._tight_binding(turned(bulk("Ni"), small @ cubic)).orbitals[0].axes
        np.testing.assert_allclose(axes, small.T, atol=1e-13)


def test_separate_clusters_have_their_own_axes():
    one = PIECES["cluster"][1]
    other = turned(one, Rotation.from_rotvec([0.4, 0.5, 0.1]).as_matrix())
    other.translate([30, 0, 0])
    both = Atoms(other + one)
    expected = np.repeat(NICKEL.bands(one, [0, 0, 0]), 2, axis=1)
    np.testing.assert_allclose(NICKEL.bands(both, [0, 0, 0]), expected, atol=1e-12)


@pytest.mark.parametrize("pbc", [(1, 0, 0), (1, 1, 0)])
def test_chains_and_monolayers_have_one_spectrum(pbc):
    atoms = changed(bulk("Ni"), pbc=pbc).repeat((2, 1, 1))
    for rotation in Rotation.random(4, random_state=2).as_matrix():
        bands = NICKEL.bands(turned(atoms, rotation), KPOINT)
        np.testing.assert_allclose(bands, NICKEL.bands(atoms, KPOINT), atol=1e-12)


@pytest.mark.parametrize("name", ["bulk", "Co", "NiO"])
@seeded
@given(seed=st.integers(0, 10**6))
def test_skewed_shuffled_supercell_holds_the_folded_bands(name, seed):
    model, atoms = PIECES[name]
    random = np.random.default_rng(seed)
    skew = np.eye(3) + np.triu(random.integers(-4, 5, (3, 3)), 1)
    matrix = skew @ np.diag([2, 1, 2])
    big = make_supercell(atoms, matrix)
    big = big[random.permutation(len(big))]
    big.positions += random.integers(-2, 3, (len(big), 3)) @ big.cell.array + random.random(3)
    folded = KPOINT + np.array(list(product([0, 0.5], [0], [0, 0.5])))
    expected = np.sort(model.bands(atoms, folded), axis=None)
    np.testing.assert_allclose(model.bands(big, matrix @ KPOINT)[0], expected, atol=1e-10)


def test_slab_follows_pbc_whatever_its_third_vector():
    bare, boxed = (fcc111("Ni", (1, 1, 3), a=3.52, vacuum=vacuum) for vacuum in (None, 8))
    tight = changed(bare.copy(), cell=[*bare.cell[:2], [0, 0, 0.5]])
    boxed.pbc = True
    for atoms in (boxed, tight):
        bands = NICKEL.bands(atoms, KPOINT)
        np.testing.assert_allclose(bands, NICKEL.bands(bare, KPOINT), atol=1e-12)


def test_vacancy_removes_rows_and_columns():
    full = NICKEL._tight_binding(bulk("Ni").repeat(2)).bloch(KPOINT[None])[0, 0]
    holed = NICKEL._tight_binding(without(bulk("Ni").repeat(2), 0)).bloch(KPOINT[None])[0, 0]
    np.testing.assert_allclose(holed, full[9:, 9:], atol=1e-13)


@pytest.mark.parametrize("a", [3.49, 3.50, 3.54, 3.55])
def test_hoppings_do_not_change_within_the_tolerance(a):
    bands = NICKEL.bands(bulk("Ni", a=a), KPOINT)
    np.testing.assert_allclose(bands, NICKEL.bands(bulk("Ni"), KPOINT), atol=1e-12)


def rattled(amplitude):
    atoms = bulk("Ni").repeat(2)
    atoms.rattle(amplitude, seed=1)
    return atoms


@pytest.mark.parametrize(
    ("atoms", "reason"),
    [
        (bulk("Ni", "bcc", a=2.874), r"2\.8740 Å apart.*2\.4890, 3\.5200, 4\.3111"),
        (bulk("Ni", "hcp", a=2.489), r"4\.06.* Å apart"),
        (bulk("Ni", "sc", a=2.489), "angles"),
        (bulk("Ni", a=3.52 * 2**0.5), "angles"),
        (bulk("Ni", a=3.56), r"\+1\.14%"),
        (bulk("Ni", a=3.40), "apart"),
        (bulk("Ni", a=6.65), "no neighbour"),
        (turned(bulk("Ni"), np.diag([1, 1, 1.008])), "strained"),
        (rattled(0.003), "displaced"),
        (rattled(0.05), "apart"),
        (bulk("Ni") + bulk("Ni"), "overlap: atom 0 .* atom 1"),
        (bulk("Ni", a=0.352), "overlap their own images"),
        (Atoms("Ni", pbc=True), "no cell"),
        (Atoms("Ni"), "has a cell"),
        (Atoms(), "no atoms"),
        (changed(bulk("Ni"), positions=[[np.nan, 0, 0]]), "finite"),
        (bulk("Cu", a=3.52), "no parameters for Cu"),
    ],
)
def test_other_structures_are_refused_with_the_reason(atoms, reason):
    with pytest.raises(ValueError, match=reason):
        NICKEL._tight_binding(atoms)


def test_only_split_levels_need_cubic_axes():
    table = {"Ni-Ni": {"distance": 2.5, "dds": -0.5, "ddp": 0.3, "ddd": 0.0}}
    atoms = turned(bulk("Ni", "hcp", a=2.5), Rotation.from_rotvec([1, 0, 0]).as_matrix())
    split = FREE.replace(species={"Ni": {"t2g": 0, "eg": 1}}, hoppings=table)
    with pytest.raises(ValueError, match="no cubic axes"):
        split._tight_binding(atoms)
    orbitals = split.replace(species={"Ni": {"d": 0}})._tight_binding(atoms).orbitals
    np.testing.assert_array_equal(orbitals[0].axes, np.eye(3))

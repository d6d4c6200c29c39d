"""What `initial_occupations` makes of a problem: its spin, its symmetry and its sites."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.db import connect
from ase.io import read
from calculator.toys import BOND, SP, attach, mesh, p_shell, with_moments
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, WannierModel
from ase_gutzwiller.atom.harmonics import spin_rotation
from ase_gutzwiller.atom.operators import spin_moment
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.engine.variables.site import transported
from ase_gutzwiller.properties.anisotropy.magnet import Magnet, turning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CUBE = Atoms("Si", cell=[BOND] * 3, pbc=True)
PAIR = CUBE.repeat((1, 1, 2))
#: The orbitals run py, pz, px.
Y, Z, X = np.eye(3)
NONE = np.zeros(3)
PLUS = np.outer(X + 1j * Y, X - 1j * Y) / 2


def problem(start, atoms=CUBE, moments=None, shells=None, model=SP, **parameters):
    atoms = atoms if moments is None else with_moments(atoms, moments)
    parameters |= {"shells": shells or [p_shell()], "initial_occupations": start}
    return Problem(atoms, Gutzwiller(model, kpts=mesh(4), txt=None, **parameters)._parsed)


def along(direction, occupations):
    turn = spin_rotation(turning(np.array([0, 0, 1.0]), np.array(direction)))
    turn = np.kron(turn, np.eye(len(occupations) // 2))
    return turn @ np.diag(occupations) @ turn.conj().T


@pytest.mark.parametrize(
    ("start", "spin", "operations", "points"),
    [
        (np.full(6, 0.3), "paramagnet", 96, 10),
        (np.r_[Z, Z], "paramagnet", 32, 18),
        (np.r_[Z + X / 2, Z + X / 2], "paramagnet", 16, 27),
        (np.r_[Z, NONE], "collinear", 32, 18),
        # Half of the operations of D4h exchange x and y, and go with a spin flip.
        (np.r_[X, Y], "collinear", 32, 27),
        # Half of them reverse l_z, and go with conjugation.
        (np.kron(np.eye(2), PLUS), "paramagnet", 16, 18),
    ],
)
def test_the_symmetry_is_what_the_matrix_leaves(start, spin, operations, points):
    found = problem({0: start})
    assert found.magnetism.spin == spin
    assert (len(found.operations), len(found.mesh.points)) == (operations, points)
    assert_allclose(
        found.sites[0].density, np.diag(start) if start.ndim == 1 else start, atol=1e-12
    )


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0.0, 0.5, 1.0]), min_size=12, max_size=12), st.booleans())
def test_exactly_the_operations_that_keep_the_start_remain(values, soc):
    starts = [np.diag(each) for each in np.reshape(values, (2, 6))]
    found = problem(dict(enumerate(starts)), PAIR, soc=soc, electrons=sum(values) + 2)
    flips = [np.eye(2), np.eye(2)[::-1]] if found.magnetism.spin == "collinear" else [np.eye(2)]
    kept = 0
    for each in problem(None, PAIR, soc=soc).operations:
        for flip in flips:
            turn = np.kron(flip @ each.spin, each.orbital_block(0)[1:, 1:])
            moved = [turn @ start @ turn.conj().T for start in starts]
            kept += np.allclose(moved, [starts[atom] for atom in each.atom_map])
    assert len(found.operations) == kept
    for site in found.sites:
        for image in site.images:
            assert_allclose(
                transported(image.transform, site.density), starts[image.atom], atol=1e-9
            )


def test_which_sites_are_equivalent():
    staggered = problem({0: np.r_[X, NONE], -1: np.r_[NONE, Y]}, PAIR)
    assert [len(site.images) for site in staggered.sites] == [2]
    assert_allclose(staggered.magnetism.moments, [(0, 0, 1), (0, 0, -1)])
    assert len(problem({0: np.r_[X, X], 1: np.r_[Z, Z]}, PAIR).sites) == 2
    first, second = problem({1: np.full(6, 0.3)}, PAIR).sites
    assert first.density is None
    assert_allclose(second.density, 0.3 * np.eye(6), atol=1e-12)


@pytest.mark.parametrize("direction", [(0.6, 0, 0.8), (0, -1, 0), (0, 0, -1)])
@pytest.mark.parametrize("from_moments", [False, True])
@pytest.mark.parametrize("soc", [False, True])
def test_the_matrix_is_in_the_frame_of_the_moment(direction, from_moments, soc):
    occupations = np.r_[Z + X, Z]
    if from_moments:
        found = problem({0: occupations}, moments=[0.3 * np.array(direction)], soc=soc)
    else:
        found = problem({0: along(direction, occupations)}, soc=soc)
    (site,) = found.sites
    assert found.magnetism.spin == ("spinor" if soc else "collinear")
    assert_allclose(np.einsum("xab,ba->x", spin_moment(3), site.density), site.moment, atol=1e-9)
    assert_allclose(found.magnetism.cartesian(site.moment), direction, atol=1e-9)
    assert_allclose(site.density, along(site.moment, occupations), atol=1e-9)


def test_spins_that_share_no_axis_need_spinors():
    crossed = {0: np.r_[Z, NONE], 1: along((1, 0, 0), np.r_[Z, NONE])}
    assert problem(crossed, PAIR).magnetism.spin == "spinor"
    assert problem({0: crossed[1] + np.diag(np.r_[X, NONE])}).magnetism.spin == "spinor"
    assert problem({0: crossed[1]}, pairing="triplet").magnetism.spin == "spinor"


def test_pairing_keeps_the_symmetry_of_both():
    normal = problem({0: np.r_[Z, Z]}, pairing="singlet", shells=[p_shell()])
    paired = Problem(CUBE, normal.parameters, for_pairing=True)
    assert len(paired.operations) == len(normal.operations) == 32


def test_one_array_covers_all_shells_of_an_atom():
    shells = [Shell("Si", "s", Kanamori(1)), p_shell()]
    s, p = problem({0: np.r_[0, Z + X, 1, NONE]}, shells=shells).sites
    assert_allclose(s.density, np.diag([0, 1]), atol=1e-12)
    assert_allclose(p.density, np.diag(np.r_[Z + X, NONE]), atol=1e-12)
    assert_allclose([s.moment, p.moment], [(0, 0, -1), (0, 0, 2)])
    with pytest.raises(ValueError, match="joins orbitals of different shells"):
        problem({0: np.full((8, 8), 0.1)}, shells=shells)


def test_typed_digits_are_forgiven():
    (site,) = problem({0: np.kron(np.eye(2), np.full((3, 3), 0.334))}).sites
    assert_allclose(site.density, np.kron(np.eye(2), np.full((3, 3), 1 / 3)), atol=1e-12)


def test_a_held_moment_takes_its_direction_from_the_matrix():
    for held in 0.8, -0.8:
        (site,) = problem({0: np.r_[NONE, Z]}, shells=[p_shell(moment=held)]).sites
        assert_allclose(site.moment, (0, 0, -0.8))


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ([1, 0], {}, "must be a dict"),
        ({"Si": np.r_[Z, Z]}, {}, "must be an atom's index"),
        ({0.0: np.r_[Z, Z]}, {}, "must be an atom's index"),
        ({0: "xy"}, {}, "must be 2n occupations"),
        ({0: Z}, {}, r"the shape \(3,\)"),
        ({0: [Z, Z]}, {}, r"the shape \(2, 3\)"),
        ({0: [1, 0]}, {}, "6 correlated ones: py, pz, px"),
        ({0: np.r_[Z, Z] * np.nan}, {}, "finite"),
        ({0: np.r_[Z, Z] * 1j}, {}, "must be real"),
        ({0: np.eye(6, k=1)}, {}, "must be Hermitian"),
        ({0: np.r_[2 * Z, NONE]}, {}, "occupations from 0 to 2"),
        ({0: np.full((6, 6), 0.5)}, {}, "eigenvalues from .* to 3"),
        ({1: np.r_[Z, Z]}, {}, "run from 0 to 0"),
        ({0: np.r_[Z, Z], -1: np.r_[Z, Z]}, {}, "twice"),
        ({1: np.r_[Z, Z]}, {"atoms": PAIR, "shells": [p_shell(atoms=[0])]}, "no correlated shell"),
        ({0: np.r_[Z, NONE]}, {"moments": [-1]}, r"\(0, 0, 1\) μB, but .* \(0, 0, -1\)"),
        ({0: np.r_[Z, Z]}, {"moments": [1]}, "no moment, but"),
        ({0: along((1, 0, 0), np.r_[Z, NONE])}, {"moments": [(0, 1, 0)]}, "Make the two agree"),
        ({0: np.r_[Z, Z]}, {"shells": [p_shell(moment=0.5)]}, "held at moment=0.5"),
        ({0: np.r_[Z, NONE]}, {"shells": [p_shell(moment=0)]}, "held at moment=0"),
        ({0: np.r_[Z, Z]}, {"shells": [p_shell(occupation=3.2)]}, "held at occupation=3.2"),
        ({0: np.ones(6)}, {}, "holds 6 electrons, but the cell has 3.4"),
    ],
)
def test_bad_input(start, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        problem(start, **options)


def test_a_polarised_model_is_not_started_against_its_moment():
    steps = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    blocks = np.reshape([[-1] + [-0.2] * 6, [1] + [-0.2] * 6], (2, 7, 1, 1))
    model = WannierModel(steps, blocks, atoms=CUBE, orbitals={"Si": "s"})
    options = {"model": model, "shells": [Shell("Si", "s", Kanamori(1))], "electrons": 0.8}
    assert_allclose(
        problem({0: [0.8, 0]}, **options).sites[0].density, np.diag([0.8, 0]), atol=1e-12
    )
    with pytest.raises(ValueError, match="spin-polarised model was made with"):
        problem({0: [0, 0.8]}, **options)


def test_the_anisotropy_turns_the_spins_and_leaves_the_orbitals():
    occupations = np.r_[Z + X / 2, NONE]
    magnet = Magnet(problem({0: occupations}, soc=True))
    assert len(magnet.rotations) == 4
    for direction in (0.6, 0.8, 0), (0, 0, -1):
        (site,) = magnet.along(np.array(direction)).sites
        assert_allclose(site.density, along(direction, occupations), atol=1e-9)
    entangled = Magnet(problem({0: along((1, 0, 0), occupations)}, soc=True))
    with pytest.raises(ValueError, match="magnetic_anisotropy"):
        entangled.along(np.array([0, 0, 1.0]))


@pytest.mark.parametrize("as_list", [False, True])
def test_it_survives_files_and_pickles(tmp_path, as_list):
    matrix = np.kron(np.eye(2), 0.2 * np.eye(3) + 0.1 * PLUS)
    start = {np.int64(0): matrix.tolist() if as_list else matrix}
    options = {"shells": [p_shell(atoms=[0])], "correlator": "hartree-fock"}
    atoms = attach(CUBE, SP, initial_occupations=start, **options)
    energy = atoms.get_potential_energy()
    atoms.write(tmp_path / "a.traj")
    atoms.calc.write(tmp_path / "a.gutz")
    database = connect(tmp_path / "a.db")
    database.write(atoms)
    restarted = Gutzwiller(restart=tmp_path / "a.gutz", initial_occupations={0: matrix}, txt=None)
    assert restarted.results["energy"] == energy
    for calc in (
        Gutzwiller(**atoms.calc.todict()),
        Gutzwiller(**read(tmp_path / "a.traj").calc.parameters),
        Gutzwiller(**database.get(1).calculator_parameters),
        Gutzwiller(**Gutzwiller(restart=tmp_path / "a.gutz").todict()),
        pickle.loads(pickle.dumps(atoms.calc)),
    ):
        assert_allclose(calc._parsed.initial_occupations[0], matrix)
        assert calc._parsed.shells == (p_shell(atoms=[0]),)
    assert not Gutzwiller(restart=tmp_path / "a.gutz", initial_occupations=None).results
    assert not atoms.calc.set(initial_occupations=start)
    atoms.calc.set(initial_occupations=None)
    assert len(atoms.calc.state._operations) == 96

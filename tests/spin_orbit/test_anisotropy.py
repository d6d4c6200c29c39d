"""`magnetic_anisotropy` against single calculations, known expansions and mesh limits."""

import io
import pickle
from dataclasses import FrozenInstanceError
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial.transform import Rotation
from spin_orbit.magnets import CORRELATORS, attach, cube, free_energy, mesh, model, pair, unit

from ase_gutzwiller import WannierModel, magnetic_anisotropy

AXES = [(0, 0, 1), (1, 1, 1)]
RECIPE = {
    "correlator": "multiplet",
    "external_parameters": "restricted",
    "moment": None,
    "fixed_moment": 0.9,
}
FAST = {"correlator": "hartree-fock"}
pytestmark = pytest.mark.filterwarnings("ignore:The anisotropy is accurate")


@pytest.mark.slow
@pytest.mark.parametrize("options", [*({"correlator": each} for each in CORRELATORS), RECIPE])
def test_it_equals_calculations_from_scratch(options):
    result = magnetic_anisotropy(attach(cube(), **options), AXES, accuracy=1e-8, max_kpts=mesh(8))
    assert result.meshes[:, 0].tolist() == [4, 5, 6, 8]
    tight = options | {"kpts": mesh(8), "convergence": 1e-8}
    first, second = (free_energy(cube(unit(each)), **tight) for each in AXES)
    assert result.energies == pytest.approx([0, second - first], abs=4e-9)
    assert abs(result.energies[1]) > 1e-6


@pytest.mark.parametrize(
    ("start", "turned"),
    [
        ([1.0, -1.0], [[(0, 0, 1), (0, 0, -1)], [(1, 0, 0), (-1, 0, 0)]]),
        ([(1, 0, 1), (-1, 0, 1)], [[(1, 0, 1), (-1, 0, 1)], [(1, 0, -1), (1, 0, 1)]]),
    ],
    ids=["antiferromagnet", "canted"],
)
def test_the_whole_order_turns(start, turned):
    atoms = attach(pair(*start), kpts=mesh(2, 2, 1), **FAST)
    result = magnetic_anisotropy(atoms, [(0, 0, 1), (1, 0, 0)], max_kpts=mesh(6, 6, 3))
    finest = mesh(*result.meshes[-1])
    first, second = (free_energy(pair(*each), kpts=finest, **FAST) for each in turned)
    assert result.energies[1] == pytest.approx(second - first, abs=4e-8)
    assert list(result.constants) == (["K1"] if np.ndim(start) == 1 else [])


def test_a_collinear_model_turns_with_its_exchange_splitting():
    bare = model()._tight_binding(cube())
    home = ~bare.translations.any(axis=1)[:, None, None] * np.eye(3)
    blocks = [bare.blocks[0] - 0.5 * home, bare.blocks[0] + 0.5 * home]
    names = {"N": [each.name for each in bare.orbitals]}
    polarised = WannierModel(bare.translations, blocks, atoms=cube(), orbitals=names)

    def magnet(moment, size):
        atoms = attach(cube(moment), kpts=mesh(size), moment=None, u=0, electrons=2.2, **FAST)
        atoms.calc.set(model=polarised)
        return atoms

    result = magnetic_anisotropy(magnet(0.0, 4), AXES, max_kpts=mesh(8))
    first, second = (magnet(each, 8).get_potential_energy(force_consistent=True) for each in AXES)
    assert abs(second - first) > 1e-6
    assert result.energies[1] == pytest.approx(second - first, abs=4e-8)
    assert list(result.constants) == ["K1"]


def test_cubic_constants_follow_the_crystal_and_predict_other_directions():
    rotation = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
    atoms = cube()
    atoms.set_cell(atoms.cell.array @ rotation.T)
    result = magnetic_anisotropy(attach(atoms, **FAST), max_kpts=mesh(8))
    in_cube = np.sort((result.directions @ rotation) ** 2, axis=1)
    assert in_cube == pytest.approx(np.array([[0, 0, 6], [2, 2, 2], [0, 3, 3]]) / 6)
    x, y, z = unit([1, 2, 4]) ** 2
    predicted = (
        result.constants["K1"] * (x * y + y * z + z * x) + result.constants["K2"] * x * y * z
    )
    energies = [free_energy(cube(each), kpts=mesh(8), **FAST) for each in [(0, 0, 1), (1, 2, 4)]]
    assert predicted == pytest.approx(energies[1] - energies[0], rel=0.02)


@pytest.mark.slow
def test_uniaxial_constants_as_far_as_the_directions_determine_them():
    atoms = cube()
    atoms.set_cell([3.3, 3, 3])
    attach(atoms, stretched=True, **FAST)
    default = magnetic_anisotropy(atoms, max_kpts=mesh(8))
    assert np.abs(default.directions[:, 0]) == pytest.approx([1, 0])
    assert default.constants == {"K1": pytest.approx(default.energies[1])}
    assert default.formula == "K1 sin²θ"
    three = magnetic_anisotropy(atoms, [(1, 0, 0), (1, 1, 0), (0, 1, 0)], max_kpts=mesh(8))
    k1, k2 = three.constants.values()
    assert three.energies == pytest.approx([0, k1 / 2 + k2 / 4, k1 + k2], abs=1e-12)
    assert not magnetic_anisotropy(atoms, [(0, 1, 0), (0, 1, 1)], max_kpts=mesh(8)).constants


def test_a_mesh_that_breaks_the_symmetry_is_repaired():
    atoms = attach(cube(), kpts=(4, 4, 3), **FAST)
    result = magnetic_anisotropy(atoms, [(0, 0, 1), (1, 0, 0), (0, -1, 0)], accuracy=1e-8)
    assert result.meshes.tolist() == [[n] * 3 for n in (4, 5, 6, 8)]
    assert np.abs(result.mesh_energies).max() < 1e-8


def test_a_cluster_needs_no_mesh():
    def dimer(direction):
        return Atoms("N2", [(0, 0, 0), (0, 0, 3)], magmoms=[direction] * 2)

    result = magnetic_anisotropy(attach(dimer((0, 0, 1)), kpts=None, **FAST))
    first, second = (free_energy(dimer(each), kpts=None, **FAST) for each in result.directions)
    assert result.converged
    assert result.energies[1] == pytest.approx(second - first, abs=4e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_it_stops_at_the_accuracy_and_the_error_holds():
    atoms = attach(cube(), **FAST)
    loose = magnetic_anisotropy(atoms, AXES, accuracy=2e-5, max_kpts=mesh(64))
    limit = magnetic_anisotropy(atoms, AXES, accuracy=1e-7, max_kpts=mesh(64))
    assert loose.converged
    assert len(loose.meshes) < len(limit.meshes)
    assert abs(loose.energies[1] - limit.energies[1]) < loose.errors[1] <= 2e-5


@pytest.mark.slow
@pytest.mark.parametrize("options", [FAST, RECIPE])
def test_the_frozen_estimate_is_within_its_error(options):
    atoms = attach(cube(), kpts=mesh(10), **options)
    frozen = magnetic_anisotropy(atoms, AXES, max_kpts=mesh(20), self_consistent=False)
    exact = magnetic_anisotropy(atoms, AXES, max_kpts=mesh(20))
    assert frozen.mesh_energies[:2] == pytest.approx(exact.mesh_energies[:2], abs=1e-12)
    assert 0 < abs(frozen.energies[1] - exact.energies[1]) < frozen.errors[1]


def test_an_accuracy_out_of_reach_warns_and_keeps_its_error():
    log = io.StringIO()
    atoms = attach(cube(0.7), txt=log, **FAST)
    with pytest.warns(RuntimeWarning, match="8×8×8 k-points, not to the 0.1 µeV.*max_kpts"):
        result = magnetic_anisotropy(atoms, AXES, max_kpts=mesh(8))
    assert not result.converged
    assert result.errors[1] > 1e-7
    assert "not converged" in repr(result)
    assert str(result) in log.getvalue()
    assert atoms.get_initial_magnetic_moments().tolist() == [0.7]
    assert not atoms.calc.results
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result)
    assert not copy.energies.flags.writeable
    with pytest.raises(FrozenInstanceError):
        copy.converged = True


def test_a_held_total_moment_warns():
    atoms = attach(cube(), moment=None, fixed_moment=0.9, **FAST)
    with pytest.warns(UserWarning, match="fixed_moment holds spin plus orbital"):
        magnetic_anisotropy(atoms, AXES, accuracy=1e-2)


@pytest.mark.parametrize(
    ("calculator", "arguments", "message"),
    [
        ({}, {"directions": [(0, 0, 1), (0, 0, 0)]}, "not all 0"),
        ({}, {"directions": [(0, 0, 1), (0, np.nan, 1)]}, "three Cartesian"),
        ({}, {"directions": [(0, 0, 1), (1, 1)]}, "three Cartesian"),
        ({}, {"directions": [(0, 0, 1)]}, "two or more"),
        ({}, {"directions": (0, 0, 1)}, "two or more"),
        ({}, {"directions": "111"}, "two or more"),
        ({}, {"accuracy": 0}, "must be positive"),
        ({}, {"max_kpts": mesh(6)}, "error estimate needs"),
        ({"kpts": [(0, 0, 0), (0.5, 0, 0)]}, {}, "can't be refined"),
        ({"soc": False}, {}, "soc=True"),
        ({"zeta": 0}, {}, "zeta"),
        ({"pairing": "triplet"}, {}, "pairing"),
        ({"moment": None, "u": 0.1}, {}, "moments vanish"),
    ],
)
def test_bad_input(calculator, arguments, message):
    with pytest.raises(ValueError, match=message):
        magnetic_anisotropy(attach(cube(), **FAST | calculator), **arguments)


def test_it_needs_the_calculator_and_a_moment():
    with pytest.raises(TypeError, match="Gutzwiller calculator"):
        magnetic_anisotropy(cube())
    with pytest.raises(ValueError, match="set_initial_magnetic_moments"):
        magnetic_anisotropy(attach(cube(0.0), moment=None))


@pytest.mark.slow
@pytest.mark.parametrize("occupations", ["tetrahedron", {"name": "gaussian", "width": 0.05}])
def test_the_error_covers_the_distance_to_the_limit(occupations):
    options = FAST | {"occupations": occupations}
    limit = magnetic_anisotropy(attach(cube(), kpts=mesh(48), **options), AXES, max_kpts=mesh(96))
    for first, self_consistent in product((6, 10, 16), (True, False)):
        result = magnetic_anisotropy(
            attach(cube(), kpts=mesh(first), **options),
            AXES,
            max_kpts=mesh(2 * first),
            self_consistent=self_consistent,
        )
        assert abs(result.energies[1] - limit.energies[1]) + limit.errors[1] < result.errors[1]

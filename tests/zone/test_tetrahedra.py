"""Tetrahedra against closed forms, phonopy, finite differences and invariances."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc100, fcc111
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gutzwiller.zone.mesh import make_mesh
from ase_gutzwiller.zone.occupations import make_integrator, parse_occupations

FCC = bulk("Ni", a=3.52)
STRUCTURES = {
    "fcc": FCC,
    "bcc": bulk("Fe"),
    "cubic": bulk("Po", "sc", a=2.6),
    "hcp": bulk("Co"),
    "square": fcc100("Ni", (1, 1, 1), a=3.52),
    "triangular": fcc111("Ni", (1, 1, 2), a=3.52),
    "wire": Atoms("Ni", cell=[0, 0, 2.4], pbc=[False, False, True]),
}
each_scheme = pytest.mark.parametrize("correction", [True, False])


def tetrahedra(atoms, divisions, operations=(), correction=True, gamma=True):
    size = np.where(atoms.pbc, divisions, 1)
    mesh = make_mesh(atoms, {"size": size, "gamma": gamma}, operations)
    occupations = parse_occupations({"name": "tetrahedron", "correction": correction})
    return mesh, make_integrator(occupations, mesh, atoms.cell)


def hypercubic(dimension):
    return Atoms("H", cell=[2.5, 2.5, 2.5], pbc=np.arange(3) < dimension)


def cosine_band(mesh):
    return -np.cos(2 * np.pi * mesh.points[:, mesh.pbc]).sum(axis=1)[None, :, None]


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_free_electrons_converge_with_the_fourth_power(group_of, totals, dimension):
    atoms, radius = hypercubic(dimension), 0.3
    electrons = [2, np.pi, 4 * np.pi / 3][dimension - 1] * radius**dimension
    exact = electrons * radius**2 * dimension / (dimension + 2)

    def error(divisions, correction):
        mesh, integrator = tetrahedra(atoms, divisions, group_of(atoms), correction)
        energies = (mesh.points**2).sum(axis=1)[None, :, None]
        return abs(
            totals(integrator.fill(energies, electrons, 1), energies, mesh.weights)[1] - exact
        )

    # Linear interpolation overestimates k² by h²/6 along each axis.
    assert error(40, False) == pytest.approx(electrons * dimension / (6 * 40**2), rel=0.02)
    for divisions in (20, 40):
        assert error(divisions, True) < 0.2 / divisions**4
    assert error(20, True) < error(40, False) / 10


@pytest.mark.parametrize(("dimension", "exact"), [(1, -1 / np.pi), (2, -4 / np.pi**2)])
def test_half_filled_cosine_band(totals, dimension, exact):
    mesh, integrator = tetrahedra(hypercubic(dimension), 64)
    filling = integrator.fill(cosine_band(mesh), 1, 2)
    assert filling.fermi_level == pytest.approx(0, abs=1e-12)
    assert totals(filling, cosine_band(mesh), mesh.weights)[1] == pytest.approx(exact, abs=2e-6)


def test_linear_weights_are_phonopys(bonded):
    grids = pytest.importorskip("phonopy.phonon.grid")
    from phonopy.phonon.tetrahedron_method import get_integration_weights

    mesh, integrator = tetrahedra(FCC, 7, correction=False)
    energies = np.linalg.eigvalsh(
        bonded(FCC, "p").bloch(mesh.points + np.array([0.01, 0.02, 0.04]))
    )
    filling = integrator.fill(energies, 1.3, 1)
    grid = grids.BZGrid([7, 7, 7], lattice=FCC.cell.array)
    ours = np.ravel_multi_index((grid.addresses[grid.grg2bzg].T + 3) % 7, (7, 7, 7))
    for function, values in [("J", filling.occupations), ("I", filling.slopes)]:
        level = np.array([filling.fermi_level])
        theirs = get_integration_weights(
            level, energies[0, ours], grid, bzgp2irgp_map=grid.bzg2grg, function=function
        )
        assert np.abs(theirs[:, 0] - values[0, ours]).max() < 1e-10


@pytest.mark.slow
@each_scheme
@pytest.mark.parametrize("name", STRUCTURES)
def test_symmetry_rotation_and_skew_change_nothing(bonded, group_of, totals, name, correction):
    def results(atoms, symmetry, gamma=True):
        operations = group_of(atoms) if symmetry else []
        mesh, integrator = tetrahedra(atoms, 6, operations, correction, gamma)
        energies = np.linalg.eigvalsh(bonded(atoms, "d").bloch(mesh.points))
        filling = integrator.fill(energies, 1.37 * len(atoms), 2)
        density = integrator.density_of_states(energies, np.array([-0.413, 0.117]))[0]
        numbers = [*totals(filling, energies, mesh.weights, 2), filling.fermi_level, *density]
        return numbers, filling.occupations[0, mesh.full_to_irreducible]

    atoms = STRUCTURES[name]
    for gamma in (None, True):
        (numbers, occupations), full = results(atoms, True, gamma), results(atoms, False, gamma)
        assert np.allclose(numbers, full[0], rtol=0, atol=1e-11)
        assert np.abs(occupations - full[1]).max() < 1e-10
    other = atoms.copy()
    skew = np.array([[1, 2, -1], [1, 3, 0], [0, 0, 1]])
    other.set_cell(np.where(np.outer(atoms.pbc, atoms.pbc), skew, np.eye(3)) @ atoms.cell)
    other.rotate(37, [1, 2, 3], rotate_cell=True)
    for symmetry in (True, False):
        assert np.allclose(results(other, symmetry)[0], numbers, rtol=0, atol=1e-11)


@each_scheme
@pytest.mark.parametrize("name", ["fcc", "bcc", "triangular", "wire"])
def test_occupations_and_slopes_are_derivatives(group_of, totals, name, correction):
    atoms = STRUCTURES[name]
    mesh, integrator = tetrahedra(atoms, 8, group_of(atoms), correction)
    random = np.random.default_rng(0)
    energies = np.sort(random.normal(size=(2, len(mesh.points), 4)))
    change, step = random.normal(size=energies.shape), 1e-6

    def band_energy(amount):
        moved = energies + amount * change
        return totals(integrator.fill(moved, 3.3, 1), moved, mesh.weights)[1]

    filling = integrator.fill(energies, 3.3, 1)
    derivative = (band_energy(step) - band_energy(-step)) / (2 * step)
    assert derivative == pytest.approx(totals(filling, change, mesh.weights)[1], abs=1e-8)
    more, fewer = (integrator.fill(energies, 3.3 + sign * step, 1) for sign in (1, -1))
    slopes = (more.occupations - fewer.occupations) / (more.fermi_level - fewer.fermi_level)
    assert np.allclose(filling.slopes, slopes, atol=1e-6)


@pytest.mark.slow
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000),
    dimension=st.integers(0, 3),
    divisions=st.integers(1, 4),
    correction=st.booleans(),
    scale=st.sampled_from([1e-8, 1]),
    centre=st.sampled_from([0, -70.3]),
    electrons=st.one_of(st.floats(1e-3, 6), st.integers(0, 6)),
)
def test_electron_number_is_met(
    totals, seed, dimension, divisions, correction, scale, centre, electrons
):
    mesh, integrator = tetrahedra(hypercubic(dimension), divisions, (), correction)
    random = np.random.default_rng(seed)
    # Flat, narrow and wide bands that cross, with many exact ties.
    widths = random.choice([0, 1e-15, 1e-8, 1], (2, 1, 3))
    bands = random.integers(-1, 2, (2, 1, 3)) + widths * random.integers(
        -2, 3, (2, len(mesh.points), 3)
    )
    energies = np.sort(centre + scale * bands)
    filling = integrator.fill(energies, electrons, 1)
    assert totals(filling, energies, mesh.weights)[0] == pytest.approx(electrons, rel=4e-14, abs=0)
    assert np.isfinite(filling.slopes).all()


@each_scheme
def test_narrow_band_is_filled_like_a_wide_one(correction):
    mesh, integrator = tetrahedra(hypercubic(3), 7, (), correction)
    band = cosine_band(mesh)
    wide = integrator.fill(band, 0.4, 1).occupations
    energies = np.concatenate([band - 9, 0.3 + 1e-8 * band, band + 9], axis=2)
    occupations = integrator.fill(energies, 1.4, 1).occupations
    assert np.abs(occupations - np.concatenate([0 * wide + 1, wide, 0 * wide], axis=2)).max() < 1e-7


@each_scheme
def test_flat_bands_share_equally(correction):
    _, integrator = tetrahedra(FCC, 5, (), correction)
    energies = np.sort(7.3 + 1e-15 * np.random.default_rng(0).normal(size=(2, 125, 3)))
    filling = integrator.fill(energies, 2, 1)
    assert np.abs(filling.occupations - 1 / 3).max() < 1e-14
    assert filling.fermi_level == pytest.approx(7.3, abs=1e-13)


@each_scheme
def test_insulator_has_whole_bands_and_a_fermi_level_in_mid_gap(correction):
    mesh, integrator = tetrahedra(hypercubic(3), 8, (), correction)
    energies = np.concatenate([cosine_band(mesh), 5.5 + cosine_band(mesh) / 2], axis=2)
    filling = integrator.fill(energies, 2, 2)
    assert (filling.occupations == [1, 0]).all()
    assert not filling.slopes.any()
    assert filling.fermi_level == pytest.approx(3.5)


def test_degenerate_states_get_equal_weights(bonded):
    mesh, integrator = tetrahedra(FCC, 6)
    energies = np.linalg.eigvalsh(bonded(FCC, "d").bloch(mesh.points))
    occupations = integrator.fill(energies, 3.2, 1).occupations
    degenerate = np.diff(energies) < 1e-10
    assert (np.abs(occupations[..., 1:][degenerate] - 0.5) < 0.4).any()
    assert not np.diff(occupations)[degenerate].any()


def test_density_of_states_of_a_chain_and_its_projections():
    mesh, integrator = tetrahedra(hypercubic(1), 4000)
    energies, grid = cosine_band(mesh), np.array([0.7, -0.5, 0.1, 1.5])
    exact = np.append(1 / (np.pi * np.sqrt(1 - grid[:3] ** 2)), 0)
    assert np.allclose(integrator.density_of_states(energies, grid), [exact], rtol=1e-3)
    projections = np.stack([energies**2, 1 - energies**2], axis=-1)
    projected = integrator.density_of_states(energies, grid, projections)
    assert np.allclose(projected, [[grid**2 * exact, (1 - grid**2) * exact]], rtol=1e-3)


def test_density_of_states_holds_every_band(bonded, group_of):
    mesh, integrator = tetrahedra(FCC, 12, group_of(FCC))
    energies = np.linalg.eigvalsh(bonded(FCC, "d").bloch(mesh.points))
    grid = np.linspace(energies.min(), energies.max(), 8000)
    density = integrator.density_of_states(energies, grid)[0]
    assert density.min() >= 0
    assert np.trapezoid(density, grid) == pytest.approx(5, abs=1e-3)


def test_list_of_points_is_refused():
    mesh = make_mesh(FCC, [[0, 0, 0], [0.5, 0, 0]], [])
    with pytest.raises(ValueError, match="regular mesh"):
        make_integrator(parse_occupations("tetrahedron"), mesh, FCC.cell)


@each_scheme
def test_fermi_level_on_a_segment_that_symmetry_makes_flat(totals, correction):
    mesh, integrator = tetrahedra(hypercubic(1), 5, (), correction)
    energies = cosine_band(mesh)
    filling = integrator.fill(energies, 0.93, 1)
    assert totals(filling, energies, mesh.weights)[0] == pytest.approx(0.93, abs=1e-14)
    assert np.abs(filling.occupations - filling.occupations[:, ::-1]).max() < 1e-14

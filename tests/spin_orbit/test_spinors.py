"""What a spinor calculation must obey, whatever the model."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from spin_orbit.magnets import CORRELATORS, cube, free_energy, mesh, pair, solved, unit

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, SlaterKoster

OBLIQUE = unit([1, 2, 4])
every_correlator = pytest.mark.parametrize("correlator", CORRELATORS)


@every_correlator
def test_without_zeta_every_direction_gives_the_collinear_state(correlator):
    collinear = solved(cube(1.0), soc=False, correlator=correlator)
    assert collinear.eigenvalues.shape[::2] == (2, 3)
    for direction in unit([1, 1, 1]), OBLIQUE:
        state = solved(cube(direction), zeta=0, correlator=correlator)
        assert state.eigenvalues.shape[::2] == (1, 6)
        assert state.free_energy == pytest.approx(collinear.free_energy, abs=1e-8)
        assert state.spin_moments[0] == pytest.approx(direction, abs=1e-5)
        assert state.orbital_moments[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.slow
@every_correlator
def test_equivalent_directions_have_one_energy(correlator):
    def energies(*directions):
        return [free_energy(cube(each), correlator=correlator) for each in directions]

    edges, diagonals = energies((0, 0, 1), (0, -1, 0)), energies((1, 1, 1), (1, -1, -1))
    assert max(np.ptp(edges), np.ptp(diagonals)) < 1e-8
    assert abs(edges[0] - diagonals[0]) > 1e-5


@every_correlator
def test_crystal_and_moment_turn_together(correlator):
    rotation = Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
    turned = cube(rotation @ unit([1, 1, 0]))
    turned.set_cell(turned.cell.array @ rotation.T)
    before = solved(cube(unit([1, 1, 0])), correlator=correlator)
    after = solved(turned, correlator=correlator)
    assert after.free_energy == pytest.approx(before.free_energy, abs=1e-8)
    assert np.linalg.norm(before.orbital_moments) > 0.01
    assert after.orbital_moments == pytest.approx(before.orbital_moments @ rotation.T, abs=1e-5)


@every_correlator
def test_the_magnetic_group_changes_nothing(correlator):
    options = {"correlator": correlator, "kpts": mesh(3)}
    reduced = solved(cube((1, 1, 1)), **options)
    full = solved(cube((1, 1, 1)), symmetry=False, **options)
    assert len(reduced.kpoints) < len(full.kpoints) / 3
    assert reduced.free_energy == pytest.approx(full.free_energy, abs=1e-8)


@every_correlator
def test_hellmann_feynman(correlator):
    zeta, step = 0.3, 1e-3
    lower, upper = (
        free_energy(cube(), zeta=zeta + sign * step, correlator=correlator) for sign in (-1, 1)
    )
    state = solved(cube(), zeta=zeta, correlator=correlator)
    coupling = state.energy_terms["spin_orbit"] / zeta
    assert coupling < -0.05
    assert (upper - lower) / (2 * step) == pytest.approx(coupling, abs=2e-6)


def transverse_fields(state):
    return [value for name, value in state.constraint_fields.items() if "transverse" in name]


@every_correlator
def test_a_held_direction_without_symmetry_stays_put(correlator):
    state = solved(cube(OBLIQUE), correlator=correlator)
    assert state.spin_moments[0] == pytest.approx(OBLIQUE, abs=2e-6)
    assert np.linalg.norm(transverse_fields(state)) > 1e-5


def test_the_field_that_holds_a_direction_is_the_torque():
    def state(angle):
        return solved(cube((np.sin(angle), 0, np.cos(angle))))

    angle, step = 0.4, 5e-3
    slope = (state(angle + step).free_energy - state(angle - step).free_energy) / (2 * step)
    assert np.abs(transverse_fields(state(angle))) == pytest.approx([abs(slope)], rel=1e-3)


@pytest.mark.slow
@every_correlator
def test_a_non_collinear_cell(correlator):
    """Without ζ only the angle between the moments counts."""
    options = {"correlator": correlator, "zeta": 0, "kpts": mesh(4, 4, 2)}
    states = []
    for moments in [(1, 0, 0), (0, 1, 0)], [unit([1, 0, 1]), unit([-1, 0, 1])]:
        states.append(solved(pair(*moments), **options))
        assert states[-1].spin_moments == pytest.approx(np.array(moments), abs=1e-5)
    assert states[0].free_energy == pytest.approx(states[1].free_energy, abs=1e-8)
    parallel = free_energy(pair(1.0, 1.0), soc=False, **options)
    assert abs(states[0].free_energy - parallel) > 1e-3


def test_a_supercell_has_the_energy_of_its_cell():
    double = free_energy(pair((1, 1, 0), (1, 1, 0)), kpts=mesh(4, 4, 2))
    assert double == pytest.approx(2 * free_energy(cube((1, 1, 0))), abs=1e-8)


def test_fixed_moment_holds_spin_plus_orbital_moment():
    options = {"moment": None, "fixed_moment": 0.9, "external_parameters": "restricted"}
    state = solved(cube((1, 1, 1)), correlator="multiplet", **options)
    assert np.linalg.norm(state.orbital_moments) > 0.01
    total = state.spin_moments[0] + state.orbital_moments[0]
    assert total == pytest.approx(0.9 * unit([1, 1, 1]), abs=1e-5)


@pytest.mark.parametrize("orbitals", ["s", "eg"])
def test_zeta_on_orbitals_without_l_is_an_error(orbitals):
    integrals = {"s": ["sss"], "eg": ["dds", "ddp", "ddd"]}[orbitals]
    model = SlaterKoster(
        species={"N": {orbitals: 0.0, "electrons": 1}},
        hoppings={"N-N": {"distance": [3.0]} | {name: [-0.5] for name in integrals}},
    )
    atoms, shell = cube(), Shell("N", orbitals, Kanamori(2), zeta=0.1)
    atoms.calc = Gutzwiller(model, shells=[shell], kpts=mesh(2), soc=True, txt=None)
    with pytest.raises(ValueError, match="l vanishes"):
        atoms.get_potential_energy()

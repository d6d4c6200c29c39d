"""What the paired energy must not depend on, and the structures that it must handle."""

from functools import cache

import numpy as np
import pytest
from pairing.lattices import calculator, case, hubbard, solved, triplet

from ase_gutzwiller import Kanamori, Semicircular, Shell, Slater, solve_model
from ase_gutzwiller.crystal.pairing import paired_problem
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.engine.observables import observables
from ase_gutzwiller.engine.result import Result
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import ground_state
from ase_gutzwiller.engine.solver.pairing import paired_minimum

SINGLET = np.array([[0, 1], [-1, 0]])
QUICK = ["fll", "magnetic neighbour", "p orbitals"]
OTHERS = ["amf", "uncorrelated atom", "held occupation", "two sites", "tilted neighbour"]
OTHERS += ["spin-polarised model", "spinor model", "magnetic spinor model", "complex hopping"]
OTHERS += ["t2g singlet", "t2g triplet", "t2g spin-orbit"]
every_case = pytest.mark.parametrize(
    "name", QUICK + [pytest.param(name, marks=pytest.mark.slow) for name in OTHERS]
)


def hund(pairing, **options):
    return solve_model(Semicircular(2), Kanamori(1, 0.6), electrons=1.6, pairing=pairing, **options)


@cache
def plain_triplet():
    return hund("triplet")


@pytest.mark.slow
@pytest.mark.parametrize("phase", [-1, np.exp(0.7j)])
def test_the_starting_phase_and_size(phase):
    plain, turned = (
        hubbard(-2, 0.7, 4, pairing=p).state for p in ("singlet", 40 * phase * SINGLET)
    )
    assert turned.free_energy == pytest.approx(plain.free_energy, abs=1e-10)
    amplitude = phase * plain.shells[0].pair_amplitude
    assert turned.shells[0].pair_amplitude == pytest.approx(amplitude, abs=1e-6)


@pytest.mark.parametrize(
    "direction", [[1, 0, 0], [0.3, 0.5, -0.7], 1j * np.array([1, 2, 0]), [0.3, 0.5 + 0.2j, -0.7]]
)
def test_the_direction_of_a_triplet(direction):
    """The last start has no antiunitary symmetry, so it needs the phase to be held."""
    result = hund(triplet(direction))
    assert result.condensation_energy > 1e-3
    assert result.energy == pytest.approx(plain_triplet().energy, abs=1e-10)
    assert result.smallest_gap == pytest.approx(plain_triplet().smallest_gap, abs=2e-6)
    assert dict(result.constraint_fields) == {}


@pytest.mark.slow
def test_a_start_without_symmetry_finds_the_triplet():
    random = np.random.default_rng(0).normal(size=(4, 4, 2)) @ [1, 1j]
    assert hund(random - random.T).energy == pytest.approx(plain_triplet().energy, abs=1e-10)


def test_a_triplet_of_one_spin_has_its_moment_in_any_direction():
    atoms, model, parameters = case("t2g triplet")
    # Far from a ferromagnet, which would be a second minimum.
    parameters["shells"] = [Shell("V", "t2g", Kanamori(0.3, 0.5))]
    between = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    along_z, along_x = (
        solved(
            atoms,
            model,
            **parameters | {"pairing": triplet(d, between), "correlator": "hartree-fock"},
        )
        for d in ([1, 1j, 0], [0, 1, 1j])
    )
    assert along_x.state.free_energy == pytest.approx(along_z.state.free_energy, abs=1e-9)
    moment = along_z.state.total_spin_moment
    assert abs(moment[2]) > 0.01
    assert along_x.state.total_spin_moment == pytest.approx(moment[::-1], abs=1e-5)
    assert along_x.state.shells[0].spin_moment == pytest.approx(moment[::-1], abs=1e-5)
    assert along_x.get_magnetic_moment() == pytest.approx(abs(moment[2]), abs=1e-5)


@pytest.mark.slow
@every_case
def test_the_wedge_gives_the_whole_zone(name):
    reduced, whole = calculator(name).state, calculator(name, symmetry=False).state
    assert reduced.condensation_energy > 1e-4
    assert reduced.free_energy == pytest.approx(whole.free_energy, abs=1e-10)
    assert reduced.populations == pytest.approx(whole.populations, abs=2e-6)
    assert reduced.populations.sum() == pytest.approx(reduced.electrons, abs=2e-6)
    assert reduced.spin_moments == pytest.approx(whole.spin_moments, abs=2e-6)
    for first, second in zip(reduced.shells, whole.shells, strict=True):
        assert first.pair_amplitude == pytest.approx(second.pair_amplitude, abs=2e-6)


@pytest.mark.slow
def test_a_triplet_lowers_the_symmetry_and_keeps_some_up_to_a_phase():
    """l_z keeps the eight rotations of D4, and four of them turn its sign."""
    singlet, lowered = (calculator(f"t2g {kind}").state for kind in ("singlet", "triplet"))
    assert (len(singlet._operations), len(lowered._operations)) == (96, 32)
    assert len(singlet.kpoints) < len(lowered.kpoints) < 64


@pytest.mark.slow
@every_case
def test_the_chemical_potential_is_the_slope(name):
    state = calculator(name).state
    fewer, more = (calculator(name, electrons=state.electrons + d).state for d in (-5e-4, 5e-4))
    slope = (more.free_energy - fewer.free_energy) / 1e-3
    assert slope == pytest.approx(state.fermi_level, abs=2e-6)


@pytest.mark.slow
@every_case
def test_the_paired_functional_is_the_normal_one_where_its_gap_closes(name):
    """The calculator would hide a difference, since it then returns the normal solution."""
    atoms, model, parameters = case(name, sign=1)
    normal = Problem(atoms, solved(atoms, model, **parameters)._parsed)
    paired, settings = paired_problem(normal).paired_functional, Settings()
    reference = ground_state(normal.functional, settings)
    closed = Result(**observables(paired_minimum(normal.functional, reference, paired, settings)))
    expected = Result(**observables(reference))
    assert closed.free_energy == pytest.approx(expected.free_energy, abs=1e-8)
    assert closed.fermi_level == pytest.approx(expected.fermi_level, abs=1e-5)
    assert dict(closed.energy_terms) == pytest.approx(dict(expected.energy_terms), abs=1e-5)
    assert np.abs(closed.shells[0].pair_amplitude).max() < 1e-5


def test_spins_feel_a_neighbour_and_the_hopping():
    """Spin rotations keep each of these shells and its gap, but not the crystal."""
    upright, tilted = (calculator(f"{kind} neighbour").state for kind in ("magnetic", "tilted"))
    assert tilted.free_energy == pytest.approx(upright.free_energy, abs=1e-10)
    assert tilted.spin_moments[0] == pytest.approx([-0.03, 0, -0.04], abs=1e-3)
    (shell,) = calculator("magnetic spinor model").state.shells
    assert abs(shell.spin_moment[0]) > 1e-3


def test_a_supercell_and_an_off_centre_mesh():
    """The mesh of the doubled cell unfolds to (8, 4, 4) points, and none of them is Γ."""
    cell = hubbard(-2, 0.7, cell=np.diag([2, 1, 1]), kpts=(4, 4, 4)).state
    points = [(x, y, z) for x in range(-7, 8, 2) for y in range(-6, 7, 4) for z in range(-6, 7, 4)]
    listed = hubbard(-2, 0.7, kpts=np.array(points) / 16).state
    assert cell.free_energy == pytest.approx(2 * listed.free_energy, abs=1e-10)
    assert cell.condensation_energy == pytest.approx(2 * listed.condensation_energy, abs=1e-10)


@pytest.mark.slow
def test_a_d_shell_pairs_with_and_without_spin_orbit_coupling():
    lattice = Semicircular("d", onsite=[0, 0, 0.2, 0, 0.2])
    for zeta in 0.0, 0.1:
        options = {"electrons": 4, "zeta": zeta, "pairing": "singlet"}
        result, mean_field = (
            solve_model(lattice, Slater(0.5, -0.1), correlator=name, **options)
            for name in ("general", "hartree-fock")
        )
        assert result.energy < mean_field.energy
        assert result.condensation_energy > 1e-3
        assert result.shells[0].occupation == pytest.approx(4, abs=1e-6)

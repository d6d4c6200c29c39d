"""Default settings converge: a part of the random sweep, and each kind of hard case."""

import io
import runpy
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from numpy.testing import assert_allclose

from ase_gutzwiller import (
    ConvergenceError,
    Gutzwiller,
    Kanamori,
    Racah,
    Semicircular,
    Shell,
    Slater,
    WannierModel,
    model_solver,
    solve_model,
)
from ase_gutzwiller.engine.embedding import exact
from ase_gutzwiller.engine.functional import regularisation
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.solver import descent
from ase_gutzwiller.engine.solver.ground_state import search
from ase_gutzwiller.engine.solver.starts import from_iterate
from ase_gutzwiller.numerics.semidefinite import ConstrainedLevel

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "convergence_sweep.py"))
CORRELATORS = ["general", "multiplet", "hartree-fock"]
WARM = {"name": "fermi-dirac", "width": 0.001}


def weights(result):
    return np.diag(result.shells[0].quasiparticle_weight).real


def half_metal(txt=None):
    return solve_model(Semicircular(2), Kanamori(6, 1.2), electrons=1.5, moment=1.5, txt=txt)


@pytest.mark.parametrize("seed", [0, 3, 8, 10])
def test_a_few_random_cases(seed):
    assert SWEEP["outcome"](seed)[0] == "right"


@pytest.mark.slow
def test_further_random_cases():
    assert [seed for seed in range(29, 39) if SWEEP["outcome"](seed)[0] != "right"] == []


@pytest.mark.slow
def test_strong_spin_orbit_coupling_fills_the_kramers_doublet():
    level, zeta, u = -0.3, 0.25, 7.0
    lattice = Semicircular("t2g", onsite=[level, 0, 0])
    result = solve_model(lattice, Kanamori(u), electrons=2, zeta=zeta)
    # Among the t2g orbitals, ζ l·s couples xy to one doublet of yz and xz, at +ζ/2, by ζ/√2.
    lowest = np.linalg.eigvalsh([[level, zeta / 2**0.5], [zeta / 2**0.5, zeta / 2]])[0]
    assert result.energy == pytest.approx(u + 2 * lowest, abs=1e-7)


def test_the_continuation_in_the_floor_ends_at_the_plain_minimum(monkeypatch):
    log = io.StringIO()
    plain = half_metal()
    monkeypatch.setattr(descent, "_FAR", 0.01)
    monkeypatch.setattr(descent, "has_inactive_orbitals", lambda iterate, mixing: True)
    continued = half_metal(log)
    assert "With an occupation floor of 1e-08" in log.getvalue()
    assert continued.energy == pytest.approx(plain.energy, abs=1e-9)
    assert_allclose(weights(continued), weights(plain), atol=1e-5)


def test_a_stall_beside_empty_orbitals_ends_at_a_higher_floor_and_warns(monkeypatch):
    converged = half_metal()
    monkeypatch.setattr(
        descent.Descent,
        "_has_stalled",
        lambda self, error: self._functional.floor == 1e-8 and error < 0.3,
    )
    with pytest.warns(UserWarning, match="full or empty orbitals have not"):
        given_up = half_metal()
    assert given_up.energy == pytest.approx(converged.energy, abs=1e-7)
    assert_allclose(weights(given_up)[:2], weights(converged)[:2], atol=1e-5)


@pytest.mark.slow
def test_the_barrier_on_r_leaves_no_trace_where_orbitals_mix(monkeypatch):
    found = []

    def keep(functional, settings):
        found.extend([settings, search(functional, settings)])
        return found[-1]

    monkeypatch.setattr(model_solver, "ground_state", keep)
    narrow = {"name": "fermi-dirac", "width": 0.002}
    options = {"electrons": 0.707, "zeta": 0.217, "moment": 0.226, "occupations": narrow}
    solve_model(Semicircular("p"), Slater(5.5, 0.143), **options)
    settings, held = found
    assert held.smallest_r < regularisation.LOCALISED
    monkeypatch.setattr(regularisation, "LOCALISED", regularisation.LOCALISED / 2)
    freer = descent.minimise("", partial(from_iterate, held.functional, held), settings)
    assert freer.smallest_r < 0.6 * held.smallest_r
    assert freer.free_energy == pytest.approx(held.free_energy, abs=1e-7)


def test_a_mixture_of_correlators_is_no_result(monkeypatch):
    monkeypatch.setattr(Iterate, "is_mixed", True)
    with pytest.raises(ConvergenceError, match="No single correlator"):
        solve_model(Semicircular(1), Kanamori(1), electrons=0.8)


def test_a_shell_that_uses_up_its_work_raises_and_maxiter_gives_it_more(monkeypatch):
    solve = partial(solve_model, Semicircular(2), Kanamori(2, 0.2), electrons=1.5)
    expected = solve().energy
    monkeypatch.setattr(exact, "_WORK", 5 * exact._CALL)
    monkeypatch.setattr(exact, "_PRODUCTS", 5)
    with pytest.raises(ConvergenceError, match="Raise maxiter"):
        solve()
    assert solve(maxiter=100_000).energy == expected


@pytest.mark.parametrize("correlator", CORRELATORS)
@pytest.mark.parametrize(("electrons", "energy"), [(0, 0), (4, 6 * 3 - 10 * 0.5)])
def test_empty_and_full_shells(correlator, electrons, energy):
    result = solve_model(
        Semicircular(2), Kanamori(3, 0.5), electrons=electrons, correlator=correlator
    )
    assert result.energy == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize("correlator", CORRELATORS)
def test_a_moment_held_at_saturation_gives_free_fermions(correlator):
    held = solve_model(
        Semicircular(1), Kanamori(3), electrons=0.8, fixed_moment=0.8, correlator=correlator
    )
    both_spins = solve_model(Semicircular(1), Kanamori(0), electrons=1.6)
    assert held.energy == pytest.approx(both_spins.energy / 2, abs=1e-7)


def test_the_weight_of_an_empty_band_is_that_of_its_first_carrier():
    nearly, empty = (
        weights(solve_model(Semicircular(1), Kanamori(3), electrons=0.8, fixed_moment=moment))
        for moment in (0.7999, 0.8)
    )
    assert_allclose(empty, nearly, atol=2e-3)


def test_a_doped_mott_insulator_has_the_exact_weight():
    """Z = 2δ/√(1 − U_c/U) for small doping δ."""
    result = solve_model(Semicircular(1), Kanamori(6), electrons=0.999)
    assert_allclose(weights(result), 2e-3 / np.sqrt(1 - 32 / (3 * np.pi) / 6), rtol=0.01)


@pytest.mark.parametrize("occupations", [None, WARM])
def test_a_first_order_mott_transition_takes_the_lower_branch(occupations):
    def solved(u):
        lattice = Semicircular(2, onsite=[0.2, 0])
        return solve_model(lattice, Kanamori(u, 0.15 * u), electrons=2, occupations=occupations)

    metal, insulator = solved(2.33), solved(2.45)
    assert weights(metal).min() > 0.3
    assert metal.energy < 0.2 + 0.55 * 2.33
    assert not weights(insulator).any()
    assert insulator.energy == pytest.approx(0.2 + 0.55 * 2.45, abs=1e-10)


def test_a_band_that_starts_empty_dopes_a_mott_insulator():
    lattice = Semicircular(2, onsite=[1.04, 0], half_width=[1, 0.2])
    result = solve_model(lattice, Kanamori(2, U_prime=0.1), electrons=1)
    assert result.energy < -1e-4
    assert weights(result).min() > 0.01


def test_an_antiferromagnet_is_not_lost_to_the_mott_insulator():
    """Its energy per site tends to −z t²/U."""
    atom = Atoms("V", cell=[3.0] * 3, pbc=True)
    translations = np.array(list(product((-1, 0, 1), repeat=3)))
    blocks = (np.abs(translations).sum(axis=1) == 1)[:, None, None] / -6
    atoms = make_supercell(atom, [[1, 1, 0], [1, 0, 1], [0, 1, 1]])
    atoms.set_initial_magnetic_moments([0.3, -0.3])
    atoms.calc = Gutzwiller(
        WannierModel(translations, blocks, atoms=atom, orbitals={"V": ["s"]}),
        shells=[Shell("V", "s", Kanamori(20))],
        electrons=2,
        kpts=(6, 6, 6),
        occupations={"name": "gaussian", "width": 0.01},
        txt=None,
    )
    assert atoms.get_potential_energy() / 2 == pytest.approx(-6 / 36 / 20, rel=2e-3)


@pytest.mark.parametrize("correlator", CORRELATORS)
@pytest.mark.parametrize("maxiter", [1, 2])
def test_too_few_steps_raise(correlator, maxiter):
    with pytest.raises(ConvergenceError, match="maxiter"):
        solve_model(
            Semicircular(2, onsite=[0.3, 0]),
            Kanamori(2, 0.2),
            electrons=1.5,
            correlator=correlator,
            maxiter=maxiter,
        )


def test_uncoupled_levels_take_the_weights_that_the_constraint_asks_for():
    occupation = np.diag([0.0, 1.0, 2.0]) - 0.5 * np.eye(3)
    problem = ConstrainedLevel(np.diag([0.0, 1.0, 1.2]), occupation[None], np.zeros((1, 1)))
    states, multipliers, mixture = problem.global_minimum(np.ones(3) / 3**0.5, np.zeros(1))
    assert mixture is None
    assert_allclose(states[0] ** 2, [0.75, 0, 0.25], atol=1e-10)
    assert_allclose(multipliers, -0.6, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("occupations", [{"name": "gaussian", "width": 0.05}, "tetrahedron"])
@pytest.mark.parametrize(("a", "moment"), [(0, 0.3), (3, 0.65), (6, None), (9, 0.45), (12, 0.65)])
def test_nickel_from_the_default_start(a, moment, occupations):
    energies = []
    for correlator in CORRELATORS:
        atoms = bulk("Ni", a=3.52)
        atoms.calc = Gutzwiller(
            "Ni-Buenemann",
            shells=[Shell("Ni", "d", Racah(a, 0.09, 0.4), occupation=8.78)],
            kpts={"size": (16, 16, 16), "gamma": True},
            occupations=occupations,
            correlator=correlator,
            fixed_moment=moment,
            txt=None,
        )
        energies.append(atoms.get_potential_energy(force_consistent=True))
        assert moment is None or atoms.get_magnetic_moment() == pytest.approx(moment, abs=1e-5)
    assert energies == sorted(energies)

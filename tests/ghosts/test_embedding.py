"""The solvers on determinants, against each other and against the solver without ghosts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_gutzwiller import Kanamori, Semicircular, solve_model
from ase_gutzwiller.engine.embedding import configuration_interaction, ensemble
from ase_gutzwiller.engine.embedding.configuration_interaction import Sizes
from ase_gutzwiller.engine.ghosts import search


def select(monkeypatch, first, most):
    sizes = Sizes(at_once=0, exact=0, first=first, most=most)
    monkeypatch.setattr(configuration_interaction, "Sizes", lambda: sizes)


@pytest.mark.parametrize(
    ("lattice", "interaction", "options", "sizes"),
    [
        (Semicircular(2), Kanamori(1.5, 0.375), {"electrons": 2, "ghosts": 2}, (200, 600)),
        (Semicircular(1), Kanamori(2.5), {"electrons": 0.9, "ghosts": 4}, (80, 160)),
        pytest.param(
            Semicircular(2, [1, 0.7], [[0, 0.1], [0.1, 0.2]]),
            Kanamori(2, 0.3),
            {"electrons": 1.4, "ghosts": 2},
            (400, 1200),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            Semicircular("t2g"),
            Kanamori(2, 0.3),
            {"electrons": 4, "ghosts": 1, "zeta": 0.3},
            (500, 1500),
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The largest selection")
def test_selected_ci_is_exact_within_its_estimate(
    monkeypatch, lattice, interaction, options, sizes
):
    exact = solve_model(lattice, interaction, **options)
    select(monkeypatch, *sizes)
    selected = solve_model(lattice, interaction, **options)
    assert exact.truncation_error == 0
    assert 0.1 < (selected.energy - exact.energy) / selected.truncation_error < 1
    weights = (each.shells[0].quasiparticle_weight for each in (selected, exact))
    assert_allclose(*weights, atol=0.05)
    assert "Truncation error" in str(selected)


def test_a_poor_selection_warns(monkeypatch):
    select(monkeypatch, 200, 200)
    monkeypatch.setattr(search, "_LARGE_TRUNCATION", 1e-5)
    with pytest.warns(UserWarning, match="leaves an error of about"):
        solve_model(Semicircular(2), Kanamori(1.5, 0.375), electrons=2, ghosts=2)


def test_a_cold_ensemble_is_the_state_of_the_solver_without_ghosts():
    arguments = Semicircular(["dxz", "dyz"], [1, 0.7], [0, 0.2]), Kanamori(2, 0.4)
    cold, plain = (solve_model(*arguments, electrons=1.5, zeta=0.3, kT=t) for t in (1e-4, None))
    assert cold.energy == pytest.approx(plain.energy, abs=1e-6)
    for name in "quasiparticle_weight", "density_matrix", "valence_probabilities":
        assert_allclose(*(getattr(each.shells[0], name) for each in (cold, plain)), atol=1e-5)
    terms = [each.shells[0].term_probabilities[2] for each in (cold, plain)]
    assert dict(terms[0]) == pytest.approx(dict(terms[1]), abs=1e-5)


def test_the_lowest_states_stand_for_all(monkeypatch):
    arguments, options = (Semicircular(1), Kanamori(2)), {"electrons": 0.9, "ghosts": 2, "kT": 0.01}
    whole = solve_model(*arguments, **options)
    monkeypatch.setattr(ensemble, "_DENSE", 20)
    monkeypatch.setattr(ensemble, "_JOINED", 1)
    lowest = solve_model(*arguments, **options)
    assert lowest.free_energy == pytest.approx(whole.free_energy, abs=1e-9)
    assert lowest.entropy == pytest.approx(whole.entropy, abs=1e-5)


@pytest.mark.slow
def test_a_mott_insulator_can_mix_two_multiplets():
    """Superexchange favours equal occupations, against a small crystal field."""
    lattice = Semicircular(2, onsite=[0, 0.01])
    result = solve_model(lattice, Kanamori(7), electrons=1, ghosts=2)
    lower, upper = result.shells[0].density_matrix.diagonal()[:2].real
    assert not result.shells[0].quasiparticle_weight.any()
    # To second order E = −Σ n(1 − n)/4U over the spin-orbitals, plus the field's energy.
    assert lower - upper == pytest.approx(0.01 * 2 * 7, abs=0.01)
    assert np.isclose(lower + upper, 0.5, atol=1e-6)

"""Figures of an independent program, whose B = 3 metals agree with TRIQS's gem."""

import numpy as np
import pytest
from ase.build import bulk
from ghosts.semicircle import band, double_occupancy, weight

from ase_gutzwiller import Gutzwiller, Kanamori, Racah, Semicircular, Shell, solve_model


@pytest.mark.parametrize(
    ("arguments", "energy", "z"),
    [
        ((2, 1, 2), -0.089815, 0.32891),
        ((2, 1, 4), -0.090244, 0.28471),
        ((2.4, 1, 4), -0.062360, 0.13939),
        ((4, 1, 2), -0.031770, 0),
        ((2.5, 0.9, 2), -0.150772, 0.27012),
        ((1.5, 2, 2, 2, 0.375), 0.207278, 0.31144),
    ],
)
def test_the_semicircle(arguments, energy, z):
    assert band(*arguments).energy == pytest.approx(energy, abs=1e-6)
    assert weight(band(*arguments)) == pytest.approx(z, abs=2e-5)


def test_the_poles_of_the_self_energy():
    assert double_occupancy(band(2)) == pytest.approx(0.085797, abs=1e-6)
    sigma = band(2).shells[0].self_energy
    for pole in -0.55965, 0.55965:
        near = pole + np.array([-2e-3, 2e-3])
        values = sigma(near)[:, 0, 0] - sigma([pole + 0.01j])[0, 0, 0].real
        slope, intercept = np.polyfit(near, 1 / values, 1)
        assert -intercept / slope == pytest.approx(pole, abs=2e-5)
        assert 1 / slope == pytest.approx(0.3150, abs=2e-4)


def test_the_gaps_of_the_mott_insulator():
    result = band(4)
    assert result.charge_gap == pytest.approx(1.8195, abs=2e-4)
    # A band's edge is where ω + μ − Σ reaches the edge of the semicircle.
    edge = 2.8453 / 2
    sigma = result.shells[0].self_energy([edge])[0, 0, 0]
    assert edge + result.fermi_level - sigma == pytest.approx(-1, abs=2e-4)


def test_the_metal_ends_at_2_879():
    assert weight(band(2.875)) > 1e-3
    assert weight(band(2.883)) == 0


def test_the_insulator_exists_from_1_846():
    result, weights = band(4), []
    for u in 2.2, 1.9, 1.85, 1.842:
        result = solve_model(Semicircular(1), Kanamori(u), electrons=1, ghosts=2, start=result)
        weights.append(weight(result))
    assert weights[:3] == [0, 0, 0]
    assert weights[3] == pytest.approx(weight(band(1.842)), abs=1e-5)


def test_the_row_at_a_temperature():
    result = band(2, kT=0.1)
    assert result.energy == pytest.approx(-0.070011, abs=1e-6)
    assert double_occupancy(result) == pytest.approx(0.052571, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ghosts", "free_energy", "error", "z"),
    [
        (1, 171.114204, 1e-4, [0.7553, 0.7449, 0.7920, 0.7733]),
        # The reference has not converged here.
        (2, 171.0715, 2e-3, [0.68, 0.66, 0.69, 0.68]),
    ],
)
def test_nickel(ghosts, free_energy, error, z):
    atoms = bulk("Ni", a=3.52)
    atoms.calc = Gutzwiller(
        "Ni-Buenemann",
        shells=[Shell("Ni", "d", Racah(5, 0.09, 0.40), occupation=8.78, ghosts=ghosts)],
        fixed_moment=0.55,
        kpts={"size": (16, 16, 16), "gamma": True},
        occupations={"name": "gaussian", "width": 0.1},
        txt=None,
    )
    state = atoms.calc.state
    assert 0 < state.truncation_error < error
    assert state.free_energy == pytest.approx(free_energy, abs=error)
    found = state.shells[0].quasiparticle_weight.diagonal()[[0, 2, 5, 7]]
    assert found == pytest.approx(z, abs=5 * error)

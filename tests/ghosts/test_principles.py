"""What must hold whatever the numbers are."""

import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from ghosts.semicircle import band, double_occupancy, weight
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

from ase_gutzwiller import ConvergenceError, Kanamori, Semicircular, Slater, solve_model

ONE = Semicircular(1)


def test_the_energy_falls_with_the_number_of_ghosts():
    energies = [band(2, 0.8, ghosts).energy for ghosts in range(5)]
    assert (np.diff(energies) < -1e-5).all()


@pytest.mark.slow
@settings(max_examples=4)
@given(st.floats(0.3, 6), st.floats(0.1, 0.97), st.integers(1, 3))
def test_the_particle_hole_partner(u, electrons, ghosts):
    first, second = band(u, electrons, ghosts), band(u, 2 - electrons, ghosts)
    assert second.energy - first.energy == pytest.approx(u * (1 - electrons), abs=1e-7)
    assert first.fermi_level + second.fermi_level == pytest.approx(u, abs=1e-4)
    assert first.energy <= band(u, electrons, 0).energy


def test_luttingers_count():
    result = band(2.5, 0.9)
    level = result.fermi_level - result.shells[0].self_energy([0])[0, 0, 0]
    count = 2 * quad(lambda e: 2 / np.pi * np.sqrt(1 - e**2), -1, level)[0]
    assert count == pytest.approx(0.9, abs=1e-6)


def test_z_is_the_slope_of_the_self_energy():
    lattice = Semicircular(2, [1, 0.6], [[0, 0.1], [0.1, 0.2]])
    shell = solve_model(lattice, Kanamori(1.5, 0.2), electrons=1.3, ghosts=1).shells[0]
    slope = np.subtract(*shell.self_energy([1e-5, -1e-5])) / 2e-5
    assert abs(shell.quasiparticle_weight[0, 1]) > 1e-3
    assert_allclose(np.linalg.inv(np.eye(4) - slope), shell.quasiparticle_weight, atol=1e-7)


def test_the_energy_is_stationary():
    """So its derivatives are expectation values."""
    result = band(2.5, 0.9)
    by_u = (band(2.501, 0.9).energy - band(2.499, 0.9).energy) / 0.002
    by_electrons = (band(2.5, 0.901).energy - band(2.5, 0.899).energy) / 0.002
    assert by_u == pytest.approx(double_occupancy(result), abs=1e-6)
    assert by_electrons == pytest.approx(result.fermi_level, abs=1e-5)
    assert result.energy_terms["interaction"] == pytest.approx(2.5 * by_u, abs=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_neither_gauge_nor_start_matters(seed):
    reference, random = band(2.5, 0.9), np.random.default_rng(seed)
    start = band(1, 0.5)
    shell = start.shells[0]._ghosts
    generator = random.normal(size=(3, 3))
    turn = np.kron(np.eye(2), expm(generator - generator.T))
    turned = shell._replace(eta=turn @ shell.eta @ turn.T, r=turn @ shell.r)
    start = type(start)(
        **vars(start)
        | {"shells": (type(start.shells[0])(**_fields(start.shells[0]) | {"_ghosts": turned}),)}
    )
    result = solve_model(ONE, Kanamori(2.5), electrons=0.9, ghosts=2, start=start)
    assert (
        np.abs(result.shells[0].renormalisation - reference.shells[0].renormalisation).max() > 0.1
    )
    assert result.energy == pytest.approx(reference.energy, abs=1e-9)
    sigmas = (each.shells[0].self_energy([0.3j, 2j]) for each in (result, reference))
    assert_allclose(*sigmas, atol=1e-4)


def _fields(result):
    return {name: getattr(result, name) for name in result.__dataclass_fields__}


def test_weak_coupling_is_second_order_perturbation_theory():
    """E₂ = −U² ∫ dτ G(τ)⁴ with G(τ) = ∫₀¹ ρ(ε) exp(−ετ) dε; two ghosts have nearly all of it."""

    def propagator(tau):
        return quad(lambda e: 2 / np.pi * np.sqrt(1 - e**2) * np.exp(-e * tau), 0, 1)[0]

    second = -quad(lambda tau: propagator(tau) ** 4, 0, 200)[0]
    found = [(band(0.05, 1, g).energy + 4 / (3 * np.pi) - 0.05 / 4) / 0.05**2 for g in (0, 2, 4)]
    assert found[0] / second < 0.9
    assert found[1] / second == pytest.approx(1, abs=0.01)
    assert found[2] / second == pytest.approx(1, abs=0.002)


def test_a_mott_insulator_gains_the_superexchange_of_a_paramagnet():
    """−t²/2U, with t = 1/2."""
    assert band(40).energy * 40 == pytest.approx(-1 / 8, rel=1e-3)
    assert band(40, ghosts=0).energy == band(40, ghosts=1).energy == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("u", "electrons", "energy"), [(0, 1, -4 / 3 / np.pi), (3, 0, 0), (3, 2, 3)]
)
def test_where_ghosts_have_nothing_to_add(u, electrons, energy):
    result = band(u, electrons)
    assert result.energy == pytest.approx(energy, abs=1e-7)
    assert result.charge_gap == 0
    assert result.shells[0].renormalisation.shape == (6, 2)


@pytest.mark.slow
def test_a_ferromagnet_is_kept_although_the_paramagnet_is_lower():
    saturated = band(4, moment=0.5)
    assert (saturated.energy, saturated.shells[0].spin_moment[2]) == pytest.approx((0, 1), abs=1e-7)
    assert band(4).energy < -0.03


def test_a_smearing_that_decides_the_state_warns():
    with pytest.warns(UserWarning, match="smearing of 0.1 eV decides the state"):
        solve_model(
            ONE,
            Kanamori(2.5),
            electrons=1,
            ghosts=2,
            occupations={"name": "gaussian", "width": 0.1},
        )


def test_few_carriers_bring_the_localised_modes_back():
    """A rigidly doped Hubbard band solves the equations too, with another Fermi level."""
    edge = band(3).fermi_level - band(3).charge_gap / 2
    assert band(3, 0.9995).fermi_level == pytest.approx(edge, abs=0.02)
    doped = solve_model(ONE, Kanamori(3), electrons=0.9, ghosts=2, start=band(3))
    assert doped.energy == pytest.approx(band(3, 0.9).energy, abs=1e-8)


@pytest.mark.slow
def test_the_weight_of_very_few_carriers_is_their_number_or_is_refused():
    """At 10⁻⁴ the modes may stay flat, and leave the carriers in a Hubbard band."""
    slope = weight(band(3.5, 1 - 5e-4)) / 5e-4
    assert weight(band(3.5, 1 - 1e-5)) / 1e-5 == pytest.approx(slope, rel=0.02)
    with suppress(ConvergenceError):
        assert weight(band(3.5, 1 - 1e-4)) / 1e-4 == pytest.approx(slope, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("u", "electrons"), [(-3.6, 1), (-4, 1), (-4, 0.8)])
def test_localised_pairs_need_pairing_or_a_temperature(u, electrons):
    """Their flat band at the Fermi level would report no gap, where single electrons have one."""
    with pytest.raises(ConvergenceError, match="only with pairing= or kT="):
        band(u, electrons)


@pytest.mark.slow
def test_localised_pairs_mirror_the_mott_insulator():
    assert band(-4, kT=0.01).energy + 2 == pytest.approx(band(4).energy, abs=1e-6)


@pytest.mark.slow
def test_an_orbital_selective_state():
    lattice = Semicircular(2, [1, 0.2])
    result = solve_model(lattice, Kanamori(1.2, 0.3), electrons=2, ghosts=2)
    assert result.shells[0].quasiparticle_weight[1, 1] == 0
    assert result.charge_gap == 0
    assert result.energy < solve_model(lattice, Kanamori(1.2, 0.3), electrons=2).energy
    assert (
        result.spectral_function([0.0], 1e-3)[0, 0]
        > 0.1
        > 10 * result.spectral_function([0.0], 1e-3)[0, 1]
    )


@pytest.mark.slow
def test_spin_orbit_coupling_and_a_held_moment():
    arguments = Semicircular(["dxz", "dyz"]), Kanamori(2, 0.3)
    options = {"electrons": 1.2, "ghosts": 1, "fixed_moment": 0.3}
    result, more = (solve_model(*arguments, zeta=zeta, **options) for zeta in (0.2, 0.2001))
    shell = result.shells[0]
    assert shell.spin_moment[2] + shell.orbital_moment[2] == pytest.approx(0.3, abs=1e-6)
    slope = (more.energy - result.energy) / 1e-4
    assert slope == pytest.approx(result.energy_terms["spin_orbit"] / 0.2, abs=2e-4)


class TestTemperature:
    @pytest.mark.parametrize(("u", "electrons", "ghosts"), [(2, 0.7, 2), (2, 1, 0)])
    def test_the_entropy_is_the_slope_of_the_free_energy(self, u, electrons, ghosts):
        colder, result, hotter = (band(u, electrons, ghosts, kT=t) for t in (0.0499, 0.05, 0.0501))
        assert (colder.free_energy - hotter.free_energy) / 2e-4 == pytest.approx(
            result.entropy, abs=1e-5
        )
        assert result.shells[0].occupation == pytest.approx(electrons, abs=1e-6)

    def test_a_hot_mott_insulator_has_the_entropy_of_its_spin(self):
        assert band(6, kT=0.05).entropy == pytest.approx(np.log(2), abs=1e-6)
        assert band(6, kT=0.05).energy == pytest.approx(band(6).energy, abs=1e-6)

    def test_it_is_exact_without_an_interaction(self):
        def integrand(e):
            return -0.4 * np.logaddexp(0, -e / 0.2) * 2 / np.pi * np.sqrt(1 - e**2)

        assert band(0, kT=0.2).free_energy == pytest.approx(quad(integrand, -1, 1)[0], abs=1e-8)

    def test_it_is_exact_without_hopping(self):
        lattice = Semicircular(2, 1e-3)
        result = solve_model(lattice, Kanamori(1, 0.2), electrons=2, kT=0.3)
        # The atom's levels from μ = (3U − 5J)/2, and their degeneracies.
        levels = {0: 2, -1: 8, -1.6: 3, -1.2: 2, -0.8: 1}
        total = sum(count * np.exp(-level / 0.3) for level, count in levels.items())
        assert result.free_energy == pytest.approx(2 - 0.3 * np.log(total), abs=1e-5)

    def test_a_very_hot_band_has_four_equal_states(self):
        """To first order in 1/kT."""
        result = band(2, ghosts=0, kT=10)
        assert result.entropy == pytest.approx(np.log(4), abs=3e-3)
        assert result.energy == pytest.approx(0.5 - (2**2 / 16 + 1 / 8) / 10, abs=0.015)

    def test_a_cold_metal_is_the_ground_state(self):
        assert band(2, kT=1e-3).free_energy == pytest.approx(band(2).energy, abs=1e-5)

    def test_in_hartree_fock_theory_it_is_a_smearing(self):
        smeared = {"name": "fermi-dirac", "width": 0.1}
        plain = solve_model(
            ONE, Kanamori(2), electrons=1, correlator="hartree-fock", occupations=smeared
        )
        assert band(2, ghosts=0, kT=0.1, correlator="hartree-fock").entropy == pytest.approx(
            (plain.energy - plain.free_energy) / 0.1
        )


class TestPairing:
    def test_ghosts_lower_the_paired_state(self):
        result = band(-2, 0.8, pairing="singlet")
        assert result.energy < band(-2, 0.8, 0, pairing="singlet").energy - 1e-4
        assert result.condensation_energy > 0.01
        assert result.shells[0].occupation == pytest.approx(0.8, abs=1e-6)
        more = band(-1.9999, 0.8, pairing="singlet")
        assert (more.energy - result.energy) / 1e-4 == pytest.approx(
            double_occupancy(result), abs=1e-5
        )

    @pytest.mark.slow
    def test_it_ends_at_a_temperature(self):
        assert band(-1, 0.8, pairing="singlet", kT=0.03).condensation_energy > 1e-4
        assert band(-1, 0.8, pairing="singlet", kT=0.15).smallest_gap == 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ghosts": -1}, ValueError, "can't be negative"),
        ({"ghosts": 1.5}, TypeError, "whole number"),
        ({"ghosts": True}, TypeError, "whole number"),
        ({"kT": -0.1}, ValueError, "can't be negative"),
        ({"ghosts": 2, "correlator": "multiplet"}, ValueError, 'need correlator="general"'),
        ({"ghosts": 2, "correlator": "hartree-fock"}, ValueError, 'need correlator="general"'),
        ({"kT": 0.1, "correlator": "multiplet"}, ValueError, 'needs correlator="general"'),
        ({"kT": 0.1, "occupations": "tetrahedron"}, ValueError, "Leave out occupations"),
        ({"ghosts": 3}, ValueError, r"50 modes and 1.3e\+14 states.*at most ghosts=2"),
        ({"ghosts": 1, "kT": 0.1}, ValueError, "30 modes.*at most ghosts=0.*leave out kT"),
        (
            {"ghosts": 1, "pairing": "singlet"},
            ValueError,
            "Use fewer orbitals, or leave out pairing",
        ),
        ({"ghosts": 1, "start": 3}, TypeError, "earlier result"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        solve_model(Semicircular("d"), Slater(3, 0.3), electrons=4, **options)


def test_what_a_result_does_not_have():
    with pytest.raises(ValueError, match="pass kT"):
        _ = band(2).entropy
    with pytest.raises(ValueError, match="no jump"):
        _ = band(2, kT=0.1).charge_gap
    with pytest.raises(ValueError, match="Use ghosts=2"):
        band(4, ghosts=0).shells[0].self_energy([1j])
    with pytest.raises(ValueError, match="energies must list"):
        band(2).shells[0].self_energy([np.nan])
    with pytest.raises(ValueError, match="same orbitals and ghosts"):
        solve_model(ONE, Kanamori(2), electrons=1, ghosts=4, start=band(2))
    with pytest.raises(ValueError, match="same kind of moment"):
        solve_model(ONE, Kanamori(2), electrons=1, ghosts=2, moment=0.5, start=band(2))
    with pytest.raises(ConvergenceError, match="No result is returned"):
        solve_model(ONE, Kanamori(2.5), electrons=0.9, ghosts=2, maxiter=1)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(2170, id="weak ghosts at a high temperature"),
        pytest.param(2238, id="past a saddle", marks=pytest.mark.slow),
        pytest.param(2048, id="no state without ghosts in time", marks=pytest.mark.slow),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5)),
    ],
)
@pytest.mark.filterwarnings("ignore:The ferromagnetic start")
def test_random_cases_agree_with_their_partners(seed):
    sys.path.insert(0, str(Path(__file__).parents[2] / "examples"))
    from ghost_sweep import run

    assert run(seed, with_partner=True)["partner"] < 1e-6

"""f shells and valence windows on a density of states."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, minimize

from ase_gutzwiller import Kanamori, Racah, Semicircular, Shell, Slater, solve_model

pytestmark = pytest.mark.filterwarnings("ignore:The shell has")


@cache
def solved(electrons=1, u=3, j=0.3, **options):
    return solve_model(Semicircular("f"), Slater(u, j), electrons=electrons, **options)


def weights(result):
    return np.linalg.eigvalsh(result.shells[0].quasiparticle_weight)


def kinetic_energy(x):
    """Of one bare mode that is filled to x."""
    level = brentq(lambda e: 0.5 + (e * np.sqrt(1 - e**2) + np.arcsin(e)) / np.pi - x, -1, 1)
    return -2 / (3 * np.pi) * (1 - level**2) ** 1.5


def test_an_independent_program():
    result = solved(zeta=0.05, valences=(0, 3))
    assert result.energy == pytest.approx(-0.209983, abs=1e-6)
    assert_allclose(weights(result), np.repeat([0.57651, 0.59783], [6, 8]), atol=2e-5)
    probabilities = result.shells[0].valence_probabilities
    assert_allclose(probabilities[:5], [0.11538, 0.77110, 0.11167, 0.00185, 0], atol=1e-5)


def test_the_particle_hole_partner():
    first, second = solved(zeta=0.05, valences=(0, 3)), solved(13, zeta=-0.05, valences=(11, 14))
    # c → c† adds (N − 7) times the mean repulsion of an electron by the other thirteen.
    assert second.energy - first.energy == pytest.approx(6 * (13 * 3 - 6 * 0.3), abs=1e-7)
    assert_allclose(weights(second), weights(first), atol=1e-5)


@pytest.mark.parametrize(("electrons", "valences"), [(1, (0, 3)), (0.7, (0, 2))])
def test_fourteen_equal_modes(electrons, valences):
    """With J = 0, φ is one amplitude for each valence."""
    x, numbers = electrons / 14, np.arange(valences[1] + 1)
    kinetic = 14 * kinetic_energy(x)
    steps = np.sqrt((numbers[:-1] + 1) * (14 - numbers[:-1])) / 14

    def z(roots):
        return (steps @ (roots[1:] * roots[:-1])) ** 2 / (x * (1 - x))

    closed = minimize(
        lambda roots: z(roots) * kinetic + (numbers * (numbers - 1)) @ roots**2,
        np.full(len(numbers), 0.5),
        constraints={"type": "eq", "fun": lambda r: [r @ r - 1, numbers @ r**2 - electrons]},
        tol=1e-14,
    )
    result = solved(electrons, 2, 0, valences=valences)
    assert result.energy == pytest.approx(closed.fun, abs=1e-7)
    assert_allclose(weights(result), z(closed.x), atol=1e-5)


def test_the_correlators_are_ordered():
    energies = [
        solved(zeta=0.05, valences=(0, 3)).energy,
        solved(zeta=0.05, valences=(0, 3), correlator="multiplet").energy,
        solved(zeta=0.05, correlator="hartree-fock").energy,
    ]
    assert energies[0] - 1e-7 < energies[1] < energies[2] - 0.1


@pytest.mark.slow
def test_the_gap_of_a_mott_insulator():
    """The lowest term of f², ³H, less what a first hole and a first pair gain by hopping."""
    narrow = solve_model(Semicircular("f", 0.01), Slater(3, 0.3), electrons=1, valences=(0, 2))
    assert weights(narrow).max() == 0
    assert 2.487592 - 0.05 < narrow.charge_gap < 2.487592 - 0.005
    assert narrow.fermi_level == pytest.approx(2.487592 / 2)


@pytest.mark.parametrize("electrons", [0.993, 1.007])
def test_a_doped_mott_insulator_keeps_its_carriers(electrons):
    result = solve_model(Semicircular("f", 0.2), Slater(6, 0.6), electrons=electrons, zeta=0.08)
    assert result.shells[0].occupation == pytest.approx(electrons, abs=1e-6)
    assert 0 < weights(result).min() < 0.02


@pytest.mark.parametrize("zeta", [0, pytest.param(0.2, marks=pytest.mark.slow)])
def test_the_half_filled_magnet(zeta):
    (shell,) = solved(7, 6, 0.7, moment=6, zeta=zeta).shells
    # Spin-orbit coupling mixes some ⁶P into ⁸S, and leaves J_z = 7/2.
    assert shell.spin_moment[2] / 2 + shell.orbital_moment[2] == pytest.approx(3.5, abs=2e-3)
    assert shell.spin_moment[2] == pytest.approx(7, abs=1e-6 + zeta)


@pytest.mark.slow
def test_a_magnet_that_is_no_single_determinant():
    """Promethium's ⁵I4. Empty modes become ghosts, and gain less than ⟨ε²⟩/U."""
    results = [
        solve_model(Semicircular("f", w), Slater(3.5, 0.5), electrons=4, moment=3.6, zeta=0.25)
        for w in (0.25, 0.5)
    ]
    for (shell,) in (each.shells for each in results):
        assert shell.spin_moment[2] / 2 + shell.orbital_moment[2] == pytest.approx(-4, abs=1e-3)
    atom = solve_model(Semicircular("f", 0.01), Slater(3.5, 0.5), electrons=4, zeta=0.25)
    narrow, wide = (atom.energy - each.energy for each in results)
    assert 0 < wide < 0.5**2 / 4 / 3.5
    assert wide == pytest.approx(4 * narrow, rel=0.1)


@pytest.mark.slow
def test_the_metal_survives_up_to_the_closed_form_of_its_critical_u():
    critical = -kinetic_energy(1 / 14) * (14**0.5 + 26**0.5) ** 2 * 14 / 13
    assert weights(solved(1, 0.95 * critical, 0, valences=(0, 2))).min() > 0.01
    assert weights(solved(1, 1.05 * critical, 0, valences=(0, 2))).max() == 0


class TestWindows:
    def test_a_further_valence_gains_less_than_the_stated_error(self):
        narrow, wide = (solved(zeta=0.05, valences=(0, high)) for high in (2, 3))
        assert 1e-3 < narrow.energy - wide.energy < narrow.truncation_error

    @pytest.mark.slow
    def test_the_default_grows_until_its_edge_is_negligible(self):
        given, grown = solved(zeta=0.05, valences=(0, 3)), solved(zeta=0.05)
        assert grown.shells[0].valences == (0, 4)
        assert 0 < grown.shells[0].edge_weight < 1e-4
        assert 1e-5 < given.energy - grown.energy < given.truncation_error

    @pytest.mark.parametrize("correlator", ["general", "multiplet"])
    def test_a_d_shell(self, correlator):
        def d_shell(valences):
            arguments = Semicircular("d"), Slater(1.5, 0.2)
            return solve_model(*arguments, electrons=7.4, correlator=correlator, valences=valences)

        whole, cut = d_shell(None), d_shell((6, 9))
        assert (whole.truncation_error, whole.shells[0].edge_weight) == (0, 0)
        assert (whole.shells[0].valences, cut.shells[0].valences) == ((0, 10), (6, 9))
        assert 0 < cut.energy - whole.energy < cut.truncation_error
        assert d_shell((0, 10)).energy == pytest.approx(whole.energy, abs=1e-9)

    def test_with_ghosts(self):
        def band(valences):
            arguments = Semicircular(2), Kanamori(2, 0.2)
            return solve_model(*arguments, electrons=1.2, ghosts=1, valences=valences)

        whole, cut = band(None), band((0, 2))
        assert 0 < cut.energy - whole.energy < cut.truncation_error

    def test_much_weight_at_an_edge_warns(self):
        with pytest.warns(UserWarning, match=r"valence 2, at the edge.*valences=\(0, 3\)"):
            solve_model(Semicircular("f"), Slater(3, 0.3), electrons=1, valences=(0, 2))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"valences": (3, 5)}, ValueError, r"can't hold 2 electrons.*\(0, 4\)"),
        ({"valences": (0, 2)}, ValueError, "a valence on each side"),
        ({"valences": (4, 0)}, ValueError, "a lower and a higher"),
        ({"valences": (0, 15)}, ValueError, "between 0 and 14"),
        ({"valences": 3}, TypeError, "two whole numbers"),
        ({"pairing": "singlet"}, ValueError, "Pairing needs all valences"),
        ({"ghosts": 2}, ValueError, "56 modes.*at most ghosts=1"),
        ({"kT": 0.1}, ValueError, "28 modes.*leave out kT"),
        (
            {
                "valences": (0, 14),
                "correlator": "multiplet",
                "zeta": 0.1,
                "moment": [0.3, 0.2, 0.1],
            },
            MemoryError,
            "GB",
        ),
    ],
)
def test_bad_input(options, error, message, monkeypatch):
    monkeypatch.setenv("ASE_GUTZWILLER_MEMORY", "4")
    with pytest.raises(error, match=message):
        solve_model(Semicircular("f"), Slater(3, 0.3), electrons=2, **options)


@pytest.mark.slow
def test_a_held_moment_may_be_mostly_orbital():
    shell = solved(zeta=0.1, fixed_moment=2.0, correlator="hartree-fock").shells[0]
    assert shell.spin_moment[2] + shell.orbital_moment[2] == pytest.approx(2, abs=1e-6)


@pytest.mark.slow
def test_a_localised_ferromagnet():
    arguments = Semicircular("f", 0.3), Slater(6, 0.6)
    result = solve_model(*arguments, electrons=1, moment=1, valences=(0, 2))
    assert (weights(result).max(), result.shells[0].spin_moment[2]) == pytest.approx((0, 1))
    assert 0 < result.fermi_level < 4.5


@pytest.mark.slow
def test_an_insulating_magnet_whose_responses_go_out_of_date():
    """Particle–hole partners differ by a share of the full shell's energy. Er has J = 15/2."""
    results = [
        solve_model(
            Semicircular("f", 0.5), Slater(3.4, 0.57), electrons=count, zeta=zeta, moment=2.7
        )
        for count, zeta in ((11, 0.205), (3, -0.205))
    ]
    full = 91 * 3.4 - 42 * 0.57
    assert results[0].energy - results[1].energy == pytest.approx(full * 8 / 14, abs=1e-6)
    (shell,) = results[0].shells
    assert shell.orbital_moment[2] + shell.spin_moment[2] / 2 == pytest.approx(15 / 2, abs=1e-4)


def test_the_ratios_are_written_out():
    shell = Shell("Ce", "f", Slater(6, 0.7))
    assert shell.interaction == Slater(6, 0.7, 0.668, 0.494)
    assert Shell.fromdict(shell.todict()) == shell
    assert Shell("Ce", "f", Slater(6, 0.7, 0.625)).interaction.ratio == 0.625
    assert Shell("Ni", "d", Slater(6, 0.7)).interaction.ratio == 0.625


def test_interactions_that_are_not_for_f():
    with pytest.raises(ValueError, match="Racah parameters describe d"):
        Shell("Ce", "f", Racah(5, 0.1, 0.4))
    with pytest.raises(ValueError, match="Only f orbitals have an F6"):
        Shell("Ni", "d", Slater(5, 0.8, ratio6=0.5))

"""Paired states against mean-field theory, the particle-hole map and the normal state."""

import numpy as np
import pytest
from pairing.lattices import NEEL_CELL, cubic_energies, hubbard
from scipy import optimize

from ase_gutzwiller import Kanamori, Semicircular, solve_model

TIGHT = {"convergence": 1e-9}
COLD = {"occupations": "tetrahedron"}


def bcs(energies, weights, u, electrons, temperature):
    """Δ, μ and the free energy from the gap and number equations, with the Hartree term."""

    def parts(gap, level):
        xi = energies - level
        size = np.hypot(xi, gap)
        return xi, size, np.tanh(size / (2 * temperature)) if temperature else 1.0

    def equations(unknowns):
        xi, size, factor = parts(*unknowns)
        return 1 + u * weights @ (factor / (2 * size)), weights @ (
            1 - xi / size * factor
        ) - electrons

    found = optimize.root(equations, [0.3, -0.2], tol=1e-13)
    assert np.abs(found.fun).max() < 1e-12
    gap, level = found.x
    xi, size, _ = parts(gap, level)
    thermal = 2 * temperature * np.log1p(np.exp(-size / temperature)) if temperature else 0.0
    free = weights @ (xi - size - thermal) - gap**2 / u + level * electrons + u * electrons**2 / 4
    return abs(gap), level + u * electrons / 2, free


def semicircle(points=4000):
    """Gauss–Chebyshev nodes and weights of the second kind."""
    angles = np.pi * np.arange(1, points + 1) / (points + 1)
    return np.cos(angles), 2 * np.sin(angles) ** 2 / (points + 1)


def scheme(temperature):
    return {"name": "fermi-dirac", "width": temperature} if temperature else "tetrahedron"


def assert_is_bcs(result, u, gap, level, free):
    (shell,) = result.shells
    assert result.free_energy == pytest.approx(free, abs=1e-10)
    assert result.fermi_level == pytest.approx(level, abs=1e-8)
    assert shell.gap_matrix == pytest.approx(np.array([[0, gap], [-gap, 0]]), abs=1e-8)
    assert u * shell.pair_amplitude == pytest.approx(shell.gap_matrix, abs=1e-8)


@pytest.mark.parametrize(
    ("u", "electrons", "temperature"), [(-0.6, 1.0, 0), (-1, 0.7, 0), (-1, 1.4, 0.1), (-4, 0.3, 0)]
)
def test_hartree_fock_is_bcs_theory(u, electrons, temperature):
    result = solve_model(
        Semicircular(1),
        Kanamori(u),
        electrons=electrons,
        pairing="singlet",
        correlator="hartree-fock",
        occupations=scheme(temperature),
        **TIGHT,
    )
    gap, level, free = bcs(*semicircle(), u, electrons, temperature)
    assert_is_bcs(result, u, gap, level, free)
    beyond_band = max(abs(level - u * electrons / 2) - 1, 0)
    assert result.smallest_gap == pytest.approx(np.hypot(gap, beyond_band), abs=1e-8)


@pytest.mark.parametrize("temperature", [0, 0.08])
def test_hartree_fock_is_bcs_theory_on_a_mesh(temperature):
    options = {"correlator": "hartree-fock", "occupations": scheme(temperature)}
    state = hubbard(-1.5, 0.7, **options, **TIGHT).state
    gap, level, free = bcs(cubic_energies(8), np.full(512, 1 / 512), -1.5, 0.7, temperature)
    assert_is_bcs(state, -1.5, gap, level, free)
    # No point of the mesh lies on the Fermi surface, where the gap is smallest.
    assert np.abs(state.eigenvalues - level).min() > gap + 1e-4
    assert state.smallest_gap == pytest.approx(gap, abs=1e-8)


@pytest.mark.parametrize("correlator", ["general", "multiplet"])
def test_the_half_filled_superconductor_is_the_antiferromagnet(correlator):
    """The figures are those of the closed form for the Néel state at U = 2, on 12³ points."""
    state = hubbard(-2, 1, 12, correlator=correlator, **COLD).state
    assert state.correlator == correlator
    assert state.energy + 1 == pytest.approx(-0.29566047, abs=1e-8)
    assert 2 * abs(state.shells[0].pair_amplitude[0, 1]) == pytest.approx(0.67611, abs=5e-6)


@pytest.mark.parametrize("electrons", [1.0, 0.7])
def test_the_superconductor_is_a_canted_antiferromagnet(electrons):
    """c↓ -> ±c†↓ turns U into −U, n − 1 into the uniform moment and 2⟨c↓c↑⟩ into the staggered."""
    options = {"size": 4, "cell": NEEL_CELL, "convergence": 1e-8}
    paired = hubbard(-2, electrons, **options).state
    moment = 1 - electrons
    magnet = hubbard(
        2,
        1,
        moments=[[0.6, 0, moment], [-0.6, 0, moment]],
        fixed_moment=2 * moment if moment else None,
        hold_directions=False,
        pairing=None,
        **options,
    ).state
    assert paired.free_energy == pytest.approx(magnet.free_energy - 2 * electrons, abs=1e-9)
    for shell, image in zip(paired.shells, magnet.shells, strict=True):
        assert abs(image.spin_moment[0]) > 0.5
        assert abs(shell.pair_amplitude[0, 1]) == pytest.approx(
            abs(image.spin_moment[0]) / 2, abs=1e-7
        )
    field = magnet.constraint_fields.get("total moment", 0.0)
    assert paired.fermi_level == pytest.approx(field - 1, abs=1e-7)


@pytest.mark.parametrize(
    ("orbitals", "interaction", "electrons", "pairing"),
    [(1, Kanamori(-2), 0.7, "singlet"), (2, Kanamori(1, 0.6), 1.6, "triplet")],
)
def test_the_chemical_potential_is_the_slope(orbitals, interaction, electrons, pairing):
    fewer, result, more = (
        solve_model(Semicircular(orbitals), interaction, electrons=electrons + d, pairing=pairing)
        for d in (-1e-3, 0, 1e-3)
    )
    assert (more.energy - fewer.energy) / 2e-3 == pytest.approx(result.fermi_level, abs=1e-6)
    (shell,) = result.shells
    assert shell.occupation == pytest.approx(electrons, abs=1e-6)
    # In one orbital φ is Hermitian, so both states have the same densities.
    differs = abs(np.trace(shell.quasiparticle_density_matrix) - electrons) > 1e-5
    assert differs == (orbitals > 1)


@pytest.mark.parametrize(
    ("orbitals", "interaction", "electrons", "options"),
    [
        (1, Kanamori(2), 0.8, {}),
        (1, Kanamori(2), 0.8, {"correlator": "hartree-fock"}),
        (1, Kanamori(4), 1, {}),
        (1, Kanamori(-2), 0, {}),
        (1, Kanamori(-1), 1, {"occupations": scheme(0.3)}),
        (2, Kanamori(1.5, 0.1), 1.6, {"pairing": "triplet"}),
    ],
)
def test_without_an_instability_the_state_is_normal(orbitals, interaction, electrons, options):
    asked, normal = (
        solve_model(Semicircular(orbitals), interaction, electrons=electrons, **settings)
        for settings in ({"pairing": "singlet"} | options, options | {"pairing": None})
    )
    assert asked.free_energy == pytest.approx(normal.free_energy, abs=1e-10)
    assert not asked.shells[0].pair_amplitude.any()
    assert (asked.condensation_energy, asked.smallest_gap) == (0, 0)


@pytest.mark.parametrize(("u", "electrons"), [(-0.6, 0.8), (-6, 0.5), (-20, 0.3)])
def test_the_energies_are_in_order(u, electrons):
    normal, paired, mean_field = (
        solve_model(Semicircular(1), Kanamori(u), electrons=electrons, **options)
        for options in (
            {},
            {"pairing": "singlet"},
            {"pairing": "singlet", "correlator": "hartree-fock"},
        )
    )
    assert paired.energy < min(mean_field.energy, normal.energy)
    assert paired.condensation_energy == pytest.approx(normal.energy - paired.energy, abs=1e-12)
    assert paired.shells[0].occupation == pytest.approx(electrons, abs=1e-6)


def test_bound_pairs_gain_their_superexchange():
    """Second order in the hopping gives ⟨ε²⟩ n (2 − n)/U, with ⟨ε²⟩ = ¼."""
    result = solve_model(Semicircular(1), Kanamori(-20), electrons=0.3, pairing="singlet")
    assert result.condensation_energy == pytest.approx(0.3 * 1.7 / 80, rel=1e-3)


@pytest.mark.parametrize(
    ("orbitals", "interaction", "electrons", "full"),
    [(1, Kanamori(-6), 0.5, -6), (1, Kanamori(-4), 1, -4), (3, Kanamori(-1, -0.1), 2, -12)],
)
def test_a_strong_attraction_localises_the_normal_state(orbitals, interaction, electrons, full):
    """Shells are empty or full, and a full one has the energy `full`."""
    result = solve_model(Semicircular(orbitals), interaction, electrons=electrons)
    share, (shell,) = electrons / (2 * orbitals), result.shells
    assert result.energy == pytest.approx(share * full, abs=1e-12)
    assert result.fermi_level == pytest.approx(full / (2 * orbitals), abs=1e-12)
    assert shell.valence_probabilities[[0, -1]] == pytest.approx([1 - share, share], abs=1e-12)
    assert not shell.quasiparticle_weight.any()


@pytest.mark.slow
def test_localised_pairs_on_a_warm_crystal():
    fewer, state, more = (
        hubbard(-8, 0.6 + d, 4, cell=np.diag([2, 1, 1]), pairing=None).state
        for d in (-1e-4, 0, 1e-4)
    )
    assert state.energy == pytest.approx(-8 * 0.6, abs=1e-12)
    assert state.populations == pytest.approx([0.6, 0.6], abs=1e-12)
    slope = (more.free_energy - fewer.free_energy) / 4e-4
    assert state.fermi_level == pytest.approx(slope, abs=1e-7)


@pytest.mark.slow
def test_the_electron_number_is_held_where_it_is_almost_a_step_in_mu():
    result = solve_model(Semicircular(3), Kanamori(-1, -0.1), electrons=2, pairing="singlet")
    assert result.shells[0].occupation == pytest.approx(2, abs=1e-6)
    assert result.shells[0].valence_probabilities[[0, 6]].sum() > 0.95
    assert result.condensation_energy > 0.01

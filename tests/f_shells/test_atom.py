"""The f atom against tables and invariances."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh, expm
from scipy.spatial.transform import Rotation

from ase_gutzwiller import Semicircular, Slater, solve_model
from ase_gutzwiller.atom.fock import (
    electron_numbers,
    one_body,
    rotate_tensor,
    spin_orbital_tensor,
    two_body,
)
from ase_gutzwiller.atom.harmonics import GROUPS, angular_momentum, real_harmonics, rotation_matrix
from ase_gutzwiller.atom.operators import orbital_moment, spin_orbit

F, SPIN_ORBITALS = GROUPS["f"], np.eye(14)
#: Hund's ground multiplets of f¹ to f¹³, with Landé's factors.
HUND = [
    ("²F5/2", 6 / 7),
    ("³H4", 4 / 5),
    ("⁴I9/2", 8 / 11),
    ("⁵I4", 3 / 5),
    ("⁶H5/2", 2 / 7),
    ("⁷F0", 0),
    ("⁸S7/2", 2),
    ("⁷F6", 3 / 2),
    ("⁶H15/2", 4 / 3),
    ("⁵I8", 5 / 4),
    ("⁴I15/2", 6 / 5),
    ("³H6", 7 / 6),
    ("²F7/2", 8 / 7),
]


def atom(interaction, electrons, zeta=0.0, basis=SPIN_ORBITALS):
    """H between the determinants with that many electrons, and those determinants."""
    states = np.flatnonzero(electron_numbers(14) == electrons)
    tensor = rotate_tensor(spin_orbital_tensor(interaction._tensor(F)), basis)
    levels = zeta * basis.conj().T @ spin_orbit(orbital_moment(F)) @ basis
    matrix = two_body(tensor * (abs(tensor) > 1e-12), range(electrons, electrons + 1))
    matrix = matrix + one_body(levels)
    return matrix[states][:, states], states


def test_the_terms_of_two_electrons():
    """³H, ³F, ¹G, ¹D, ¹I, ³P and ¹S, from an independent program."""
    levels = [2.487592, 2.7, 2.754651, 3.256431, 3.417384, 3.478829, 4.8]
    found = np.linalg.eigvalsh(atom(Slater(3, 0.3), 2)[0].toarray())
    assert_allclose(found, np.repeat(levels, [33, 21, 9, 5, 13, 9, 1]), atol=1e-6)


def test_other_ratios_give_condon_and_shortleys_terms():
    f2 = 6435 * 0.3 / (286 + 195 * 0.7 + 250 * 0.4)
    reduced = f2 * np.array([1 / 225, 0.7 / 1089, 0.4 * 25 / 184041])
    found = np.linalg.eigvalsh(atom(Slater(3, 0.3, 0.7, ratio6=0.4), 2)[0].toarray())
    assert found[[0, -1]] == pytest.approx(
        3 + np.array([[-25, -51, -13], [60, 198, 1716]]) @ reduced
    )


@settings(max_examples=10)
@given(st.integers(0, 2**32 - 1))
def test_rotations(seed):
    rotation = Rotation.random(random_state=seed)
    matrix, tensor = rotation_matrix(3, rotation.as_matrix()), Slater(3, 0.3)._tensor(F)
    assert_allclose(rotate_tensor(tensor, matrix), tensor, atol=1e-12)
    generator = np.tensordot(rotation.as_rotvec(), angular_momentum(3), 1)
    assert_allclose(expm(-1j * generator), matrix, atol=1e-12)
    direction = np.array([2, -3, 6]) / 7
    turned = real_harmonics(3, rotation.apply(direction))
    assert_allclose(turned, matrix @ real_harmonics(3, direction), atol=1e-12)


@pytest.mark.parametrize("electrons", range(1, 14))
def test_hunds_rules_and_landes_factor(electrons):
    """In the lowest state with J_z = J, ⟨L_z + 2S_z⟩ = g J."""
    name, factor = HUND[electrons - 1]
    total = float(Fraction(name[2:]))
    values, spherical = np.linalg.eigh(angular_momentum(3)[2])
    basis = np.kron(np.eye(2), spherical)
    matrix, states = atom(Slater(3, 0.7), electrons, 1e-4, basis)
    filled = states[:, None] >> np.arange(14) & 1
    l_z, s_z = filled @ np.tile(values, 2), filled @ np.repeat([0.5, -0.5], 7)

    def lowest(j_z):
        rows = np.flatnonzero(np.abs(l_z + s_z - j_z) < 0.1)
        levels, vectors = eigh(matrix[rows][:, rows].toarray(), subset_by_index=(0, 0))
        return levels[0], np.abs(vectors[:, 0]) ** 2 @ (l_z + 2 * s_z)[rows]

    assert lowest(total)[1] == pytest.approx(factor * total, abs=2e-3)
    # The ground multiplet reaches J_z = J and no further.
    assert lowest(total)[0] == pytest.approx(lowest(total % 1)[0], abs=1e-9)
    assert electrons > 11 or lowest(total + 1)[0] > lowest(total)[0] + 1e-6


@pytest.mark.parametrize(
    "electrons", [1, 2, 13, *(pytest.param(n, marks=pytest.mark.slow) for n in (3, 4, 7, 11, 12))]
)
def test_an_isolated_shell_is_in_hunds_multiplet(electrons):
    result = solve_model(Semicircular("f", 0.01), Slater(6, 0.7), electrons=electrons, zeta=0.002)
    (shell,), name = result.shells, HUND[electrons - 1][0]
    assert shell.multiplet_probabilities[electrons][name] > 0.999
    assert shell.term_probabilities[electrons][name[:2]] > 0.999

"""Multiplets against the textbook tables (Racah; Tanabe and Sugano; Condon and Shortley)."""

from functools import cache
from math import comb

import numpy as np
import pytest
from atom.brute_force import coulomb
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

from ase_gutzwiller import Kanamori, Racah, Slater
from ase_gutzwiller.atom.fock import spin_orbital_tensor, two_body
from ase_gutzwiller.atom.harmonics import orbital_names
from ase_gutzwiller.atom.terms import term_spaces

A, B, C = 1.3, 0.11, 0.47
U, J = 3.1, 0.37
RACAH = Racah(A, B, C)
ROOT = np.sqrt(193 * B**2 + 8 * B * C + 4 * C**2)
SPIN = dict(zip("¹²³⁴⁵⁶", range(1, 7), strict=True))
ORBITAL = {"A1": 1, "A2": 1, "E": 2, "T1": 3, "T2": 3} | {
    letter: 2 * ell + 1 for ell, letter in enumerate("SPDFGHI")
}


@cache
def spaces(shell):
    names = orbital_names(shell)
    return list(term_spaces(names, np.eye(2 * len(names))))


@cache
def levels(shell, interaction):
    """{N: {name: eigenvalues}}. Each term must be an invariant subspace."""
    hamiltonian = two_body(spin_orbital_tensor(interaction._tensor(orbital_names(shell))))
    found = {}
    for number, name, states, vectors in spaces(shell):
        acted = hamiltonian[states][:, states] @ vectors
        block = vectors.conj().T @ acted
        assert_allclose(acted, vectors @ block, atol=1e-9)
        found.setdefault(number, {})[name] = np.linalg.eigvalsh(block)
    return found


def degeneracy(name):
    return SPIN[name[0]] * ORBITAL[name[1:]]


D2 = {"³F": -8 * B, "³P": 7 * B, "¹G": 4 * B + 2 * C, "¹D": -3 * B + 2 * C, "¹S": 14 * B + 7 * C}
D3 = {
    "⁴F": -15 * B,
    "⁴P": 0,
    "²H": -6 * B + 3 * C,
    "²P": -6 * B + 3 * C,
    "²G": -11 * B + 3 * C,
    "²F": 9 * B + 3 * C,
    "²D": 5 * B + 5 * C + np.array([-ROOT, ROOT]),
}
D4 = {"⁵D": -21 * B, "³H": -17 * B + 4 * C, "³G": -12 * B + 4 * C, "¹I": -15 * B + 6 * C}
D5 = {
    "⁶S": -35 * B,
    "⁴G": -25 * B + 5 * C,
    "⁴P": -28 * B + 7 * C,
    "⁴D": -18 * B + 5 * C,
    "⁴F": -13 * B + 7 * C,
    "²I": -24 * B + 8 * C,
}
D8 = {name: value - 42 * B + 21 * C for name, value in D2.items()}
#: Shell, interaction, N, the energy of each pair, and the terms above that.
TABLES = [
    ("s", Slater(U), 2, U, {"¹S": 0}),
    ("p", Slater(U, J), 2, U, {"³P": -J, "¹D": J / 5, "¹S": 2 * J}),
    ("p", Slater(U, J), 3, U, {"⁴S": -3 * J, "²D": -6 * J / 5, "²P": 0}),
    ("d", RACAH, 2, A, D2),
    ("d", RACAH, 3, A, D3),
    ("d", RACAH, 4, A, D4),
    ("d", RACAH, 5, A, D5),
    ("d", RACAH, 8, A, D8),
    ("eg", RACAH, 2, A, {"³A2": -8 * B, "¹E": 2 * C, "¹A1": 8 * B + 4 * C}),
    (
        "t2g",
        RACAH,
        2,
        A,
        {"³T1": -5 * B, "¹T2": B + 2 * C, "¹E": B + 2 * C, "¹A1": 10 * B + 5 * C},
    ),
    (
        "t2g",
        RACAH,
        3,
        A,
        {"⁴A2": -15 * B, "²E": -6 * B + 3 * C, "²T1": -6 * B + 3 * C, "²T2": 5 * C},
    ),
    ("t2g", Kanamori(U, J), 2, U, {"³T1": -3 * J, "¹T2": -J, "¹E": -J, "¹A1": 2 * J}),
    ("t2g", Kanamori(U, J, 1.0), 2, 0, {"³T1": 1 - J, "¹T2": 1 + J, "¹E": U - J, "¹A1": U + 2 * J}),
    ("eg", Kanamori(U, J), 2, U, {"³A2": -3 * J, "¹E": -J, "¹A1": J}),
]


@pytest.mark.parametrize(("shell", "interaction", "number", "pair", "table"), TABLES)
def test_term_energies(shell, interaction, number, pair, table):
    found = levels(shell, interaction)[number]
    for name, energies in table.items():
        expected = comb(number, 2) * pair + np.repeat(energies, degeneracy(name))
        assert found[name] == pytest.approx(expected, abs=1e-10), name


TERMS = {
    "s": ["¹S", "²S"],
    "p": ["¹S", "²P", "¹S ¹D ³P", "²P ²D ⁴S"],
    "eg": ["¹A1", "²E", "¹A1 ¹E ³A2"],
    "t2g": ["¹A1", "²T2", "¹A1 ¹E ¹T2 ³T1", "²E ²T1 ²T2 ⁴A2"],
    "d": [
        "¹S",
        "²D",
        "¹S ¹D ¹G ³P ³F",
        "²P ²D ²D ²F ²G ²H ⁴P ⁴F",
        "¹S ¹S ¹D ¹D ¹F ¹G ¹G ¹I ³P ³P ³D ³F ³F ³G ³H ⁵D",
        "²S ²P ²D ²D ²D ²F ²F ²G ²G ²H ²I ⁴P ⁴D ⁴F ⁴G ⁶S",
    ],
}


@pytest.mark.parametrize("shell", TERMS)
def test_names_and_degeneracies_for_electrons_and_holes(shell):
    rows = TERMS[shell] + TERMS[shell][-2::-1]
    expected = {
        (number, name): row.split().count(name) * degeneracy(name)
        for number, row in enumerate(rows)
        for name in row.split()
    }
    assert {(n, name): len(vectors.T) for n, name, _, vectors in spaces(shell)} == expected


def test_other_orbitals_are_named_by_spin():
    found = {(n, name): len(vectors.T) for n, name, _, vectors in spaces(("dxz", "dyz"))}
    halves = {(1, "S=1/2"): 4, (3, "S=1/2"): 4}
    assert found == halves | {(0, "S=0"): 1, (2, "S=0"): 3, (2, "S=1"): 3, (4, "S=0"): 1}


@pytest.mark.parametrize("shell", ["p", "eg", ("dxz", "dxy", "dyz")])
def test_terms_keep_their_energy_in_any_spin_orbitals(shell):
    names, interaction = orbital_names(shell), Slater(U, J)
    basis = unitary_group.rvs(2 * len(names), random_state=1)
    hamiltonian = coulomb(interaction._tensor(names), basis)
    for number, name, states, vectors in term_spaces(names, basis):
        block = vectors.conj().T @ hamiltonian[np.ix_(states, states)] @ vectors
        assert_allclose(
            np.linalg.eigvalsh(block), levels(shell, interaction)[number][name], atol=1e-9
        )

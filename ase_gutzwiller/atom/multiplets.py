"""The weights of the LS terms and J multiplets of a whole shell, f shells included.

In the orbitals |m_l, m_s⟩ the operators S², L² and J² fall into small blocks. So the state is
turned to those orbitals, and no large matrix is diagonalised.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.fock import electron_numbers, one_body
from ase_gutzwiller.atom.operators import orbital_moment, spin_moment
from ase_gutzwiller.numerics.arrays import Array, dagger

SUPERSCRIPTS, LETTERS = "⁰¹²³⁴⁵⁶⁷⁸", "SPDFGHIKLMNOQ"
#: One eigenvalue names all three quantum numbers, since each steps by more than the next can add.
_FOR_SPIN, _FOR_ORBIT = 1e6, 1e3


def half_integer(twice: int) -> str:
    return f"{twice}/2" if twice % 2 else str(twice // 2)


def _turned(turn: Array, states: Array, columns: Array) -> Array:
    """The Fock operator of a one-particle unitary matrix on columns over the sorted `states`.

    It is a product of rotations between neighbouring orbitals, which need no fermionic sign.
    """
    modes, rest, rotations = len(turn), turn.astype(complex), []
    for column in range(modes - 1):
        for row in range(modes - 2, column - 1, -1):
            upper, lower = rest[row : row + 2, column]
            if abs(lower) > 1e-14:
                rotation = np.array([[upper, -lower.conj()], [lower, upper.conj()]])
                rotations.append((row, rotation / np.hypot(abs(upper), abs(lower))))
                rest[row : row + 2] = dagger(rotations[-1][1]) @ rest[row : row + 2]
    filled = states[:, None] >> np.arange(modes) & 1
    columns = columns * np.exp(1j * (filled @ np.angle(np.diag(rest))))[:, None]
    for row, rotation in reversed(rotations):
        first = np.flatnonzero(states >> row & 3 == 1)
        pairs = np.array([first, np.searchsorted(states, states[first] ^ 3 << row)])
        columns[pairs] = np.tensordot(rotation, columns[pairs], 1)
    return columns


def _squared(components: Array, states: Array) -> sparse.csr_array:
    parts = [
        one_body(np.where(abs(each) > 1e-12, each, 0))[states][:, states] for each in components
    ]
    return sparse.csr_array(sum(each @ each for each in parts))


def multiplet_weights(
    names: Sequence[str], basis: Array, many_body: sparse.csr_array, is_whole: bool
) -> dict[int, dict[tuple[int, int, int], float]]:
    """{N: {(2S, L, 2J): probability}} for the valences that have any weight.

    `many_body` is the density matrix on the Fock states that are built from the columns of
    `basis`. Unless the shell `is_whole`, only S is defined, and L is given as 0.
    """
    orbital, spin = orbital_moment(names) * is_whole, spin_moment(len(names)) / 2
    values, vectors = np.linalg.eigh(orbital[2, : len(names), : len(names)])
    new = np.kron(np.eye(2), vectors)
    orbital, spin = dagger(new) @ orbital @ new, dagger(new) @ spin @ new
    along_z = np.tile(values, 2) + np.diag(spin[2]).real
    numbers, diagonal, found = electron_numbers(len(basis)), many_body.diagonal().real, {}
    for number in np.unique(numbers[diagonal > 1e-16]).tolist():
        states = np.flatnonzero(numbers == number)
        used = np.flatnonzero(diagonal[states] > 1e-16)
        units = np.zeros((len(states), len(used)))
        units[used, np.arange(len(used))] = 1
        turned = _turned(dagger(new) @ basis, states, units)
        weighted = turned @ many_body[states[used]][:, states[used]]
        label = _squared(spin + orbital, states)
        label += _FOR_SPIN * _squared(spin, states) + _FOR_ORBIT * _squared(orbital, states)
        projections = np.rint(2 * (states[:, None] >> np.arange(len(basis)) & 1) @ along_z)
        weights: dict[tuple[int, int, int], float] = {}
        for projection in np.unique(projections):
            rows = np.flatnonzero(projections == projection)
            labels, mixtures = np.linalg.eigh(label[rows][:, rows].toarray())
            block = weighted[rows] @ dagger(turned[rows])
            shares = np.einsum("ai,ai->i", mixtures.conj(), block @ mixtures).real
            for key, share in zip(_quantum_numbers(labels), shares.tolist(), strict=True):
                weights[key] = weights.get(key, 0.0) + share
        found[number] = {key: max(weights[key], 0.0) for key in sorted(weights)}
    return found


def _quantum_numbers(labels: Array) -> list[tuple[int, int, int]]:
    """(2S, L, 2J) from 10⁶ S(S+1) + 10³ L(L+1) + J(J+1)."""
    spin, rest = np.divmod(labels + 0.1, _FOR_SPIN / 4)
    orbit, total = np.divmod(rest, _FOR_ORBIT)
    twice = np.rint(np.sqrt(1 + np.array([spin, 4 * orbit, 4 * (total - 0.1)])) - 1).astype(int)
    return [(s, ell // 2, j) for s, ell, j in twice.T.tolist()]

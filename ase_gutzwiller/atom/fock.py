"""The Fock space of a shell. Bit a of a state's number is the occupation of spin-orbital a."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.numerics.arrays import Array, frozen


class Ladders(NamedTuple):
    """Ψ†_A|s⟩ = sign[A, s] |target[A, s]⟩ for Ψ† = (c†_0 … c†_M−1, c_0 … c_M−1)."""

    target: Array
    sign: Array


@cache
def ladders(modes: int) -> Ladders:
    """The action of all 2M ladder operators on the 2^M states."""
    states, bits = np.arange(2**modes), 1 << np.arange(modes)[:, None]
    parity = 1 - 2 * (np.bitwise_count(states & (bits - 1)).astype(np.int8) & 1)
    filled = (states & bits) != 0
    sign = np.vstack([parity * ~filled, parity * filled]).astype(np.int8)
    return Ladders(frozen(np.tile(states ^ bits, (2, 1)).astype(np.int32)), frozen(sign))


def electron_numbers(modes: int) -> Array:
    """N of each state; shape (2^M,)."""
    return np.bitwise_count(np.arange(2**modes)).astype(int)


def states_with(modes: int, valences: range | None, fewer: int = 0) -> Array:
    """The states that have `fewer` electrons than one of the `valences`; all for None."""
    numbers = electron_numbers(modes) + fewer
    return np.arange(2**modes) if valences is None else np.flatnonzero(np.isin(numbers, valences))


def bilinears(
    modes: int, first: Array, second: Array, valences: range | None = None
) -> tuple[Array, Array, Array, Array]:
    """The elements ⟨row|Ψ†_A Ψ_B|column⟩ = sign for pairs (A, B): (pair, row, column, sign).

    With `valences`, only between their states, and only for c†c.
    """
    target, sign = (each[:, states_with(modes, valences, 1)] for each in ladders(modes))
    signs = sign[first] * sign[second]
    pair, middle = np.nonzero(signs)
    return pair, target[first[pair], middle], target[second[pair], middle], signs[pair, middle]


def one_body(matrix: Array) -> sparse.csr_array:
    """Σ h_ab c†_a c_b; (M, M) -> (2^M, 2^M)."""
    first, second = np.nonzero(matrix)
    pair, rows, columns, signs = bilinears(len(matrix), first, second)
    values = matrix[first, second][pair] * signs
    return _summed(values, (rows, columns), len(matrix))


def spin_orbital_tensor(tensor: Array) -> Array:
    """V_abcd = ⟨ab|V|cd⟩ − ⟨ab|V|dc⟩ over spin-orbitals, up before down; (n,)*4 -> (2n,)*4."""
    unit = np.eye(2)
    direct = np.einsum("su,tv,abcd->satbucvd", unit, unit, tensor)
    direct = direct.reshape((2 * len(tensor),) * 4)
    return direct - direct.swapaxes(2, 3)


def rotate_tensor(tensor: Array, basis: Array) -> Array:
    """A two-body tensor between the orbitals that are the columns of `basis`."""
    for factor in (basis.conj(), basis.conj(), basis, basis):
        tensor = np.tensordot(tensor, factor, (0, 0))
    return tensor


def two_body(antisymmetric: Array, valences: range | None = None) -> sparse.csr_array:
    """¼ Σ V_abcd c†_a c†_b c_d c_c; (M, M, M, M) -> (2^M, 2^M), zero outside the `valences`."""
    modes = len(antisymmetric)
    target, sign = ladders(modes)
    a, b = np.triu_indices(modes, 1)
    added = np.ix_(b, states_with(modes, valences, 2))
    pair_target = target[a[:, None], target[added]]
    pair_sign = sign[a[:, None], target[added]] * sign[added]
    elements = antisymmetric[a, b][:, a, b]
    created, removed = np.nonzero(elements)
    signs = pair_sign[created] * pair_sign[removed]
    entry, rest = np.nonzero(signs)
    values = elements[created, removed][entry] * signs[entry, rest]
    where = pair_target[created[entry], rest], pair_target[removed[entry], rest]
    return _summed(values, where, modes)


def _summed(values: Array, where: tuple[Array, Array], modes: int) -> sparse.csr_array:
    """Each element is stored once. `csr_array` alone keeps duplicates in SciPy 1.13.0."""
    return sparse.coo_array((values, where), shape=(2**modes,) * 2).tocsr()

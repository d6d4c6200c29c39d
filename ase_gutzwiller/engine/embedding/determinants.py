"""The embedding Hamiltonian between determinants of the shell and of a bath of any size.

    H = H_at + Σ h_ij a†_i a_j + Tr Λ,   h = [[levels, D†/2], [D/2, −Λ]]

This is the Hamiltonian of `problem.py`, with ρ′ = 1 − ⟨b†b⟩ and m = ⟨c†b⟩. A determinant is an
integer whose low bits are the shell's spin-orbitals, and whose high bits are the bath's modes.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.atom.fock import two_body
from ase_gutzwiller.engine.embedding.atom import LocalHamiltonian
from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem
from ase_gutzwiller.engine.variables.invariants import Invariants
from ase_gutzwiller.numerics.arrays import Array, dagger, largest, real_if_close

#: The bits of a determinant.
MOST_MODES = 62
#: Pairs of a determinant and a term that are held at once.
_CHUNK = 2**20
_BITS = 1.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)


class OneBody(NamedTuple):
    """One-particle operators, with any leading axes."""

    #: The coefficients of the off-diagonal terms, and then their negatives.
    terms: Array
    #: Those of the occupation numbers.
    levels: Array
    constant: Array

    def combined(self, weights: Array) -> "OneBody":
        return OneBody(*(weights @ part for part in self))

    def on(self, states: Array) -> Array:
        """The diagonal elements; shape (state, ...)."""
        total = np.zeros((len(states), *np.shape(self.constant))) + self.constant
        for first in range(0, self.levels.shape[-1], 8):
            levels = self.levels[..., first : first + 8]
            total += (_BITS[:, : levels.shape[-1]] @ levels.T)[states >> first & 255]
        return total


class ImpurityModel:
    """The terms that H can have. Its parameters are the coordinates of Λ, D and the levels."""

    def __init__(
        self, local: LocalHamiltonian, bath: Invariants, window: range | None = None
    ) -> None:
        self.local, self.bath, self.doubling, self.window = local, bath, local.doubling, window
        width, size = bath.general.shape[1:]
        self.physical, self.modes = size // self.doubling, (size + width) // self.doubling
        ends = np.cumsum([*bath.sizes, len(local.bases.hermitian)])
        matrices = np.zeros((ends[-1], size + width, size + width), complex)
        matrices[: ends[0], size:, size:] = -bath.hermitian
        matrices[ends[0] : ends[1], size:, :size] = bath.general / 2
        matrices[ends[0] : ends[1], :size, size:] = dagger(bath.general) / 2
        matrices[ends[1] :, :size, :size] = local.bases.hermitian
        #: With pairing, the particles of shell and bath come before the holes of both.
        parts = np.arange(size), size + np.arange(width)
        self.order = np.hstack([each.reshape(self.doubling, -1) for each in parts]).ravel()
        self._matrices = real_if_close(matrices, 1e-9)[:, self.order[:, None], self.order]
        self._traces = np.zeros(ends[-1])
        self._traces[: ends[0]] = np.trace(bath.hermitian, axis1=1, axis2=2).real
        #: For each mode, the number of the set of modes that it can mix with.
        self.family = connected_components(np.abs(self._matrices).max(axis=0) > 1e-9)[1]
        self._list_terms()
        atom = two_body(local.tensor, window)
        self.dtype = np.result_type(self._matrices, atom.dtype)
        self.interaction, self.atomic_diagonal = atom, atom.diagonal().real
        self._scattering = sparse.csr_array(atom - sparse.diags_array(atom.diagonal()))
        self._scattering.eliminate_zeros()
        self.operators = self.one_body(self._matrices, self._traces)

    def _list_terms(self) -> None:
        """Ψ†_A Ψ_B turns over two bits, of which it needs those set that it empties."""
        rows, columns = np.nonzero(self.family[:, None] == self.family)
        first, second, modes = rows % self.modes, columns % self.modes, self.modes
        adds, removes = rows < modes, columns < modes
        # With pairing every term occurs twice.
        is_kept = np.where(adds == removes, adds & (first != second), first < second)
        is_kept = np.where(~adds & removes, first > second, is_kept)
        self._elements = rows[is_kept], columns[is_kept]
        one, other = np.int64(1) << first[is_kept], np.int64(1) << second[is_kept]
        self._masks, self._needs = one | other, one * ~adds[is_kept] | other * removes[is_kept]
        self._between = np.maximum(one, other) - 2 * np.minimum(one, other)

    @property
    def terms(self) -> int:
        return len(self._masks)

    def one_body(self, matrices: Array, constant: Array | float = 0.0) -> OneBody:
        """Ψ†hΨ + constant, for matrices over the modes in `order`."""
        terms = self.doubling * matrices[..., self._elements[0], self._elements[1]]
        levels = np.diagonal(matrices, 0, -2, -1)[..., : self.modes].real
        constant = constant - (self.doubling - 1) * levels.sum(axis=-1)
        return OneBody(np.concatenate([terms, -terms], axis=-1), self.doubling * levels, constant)

    def operators_in(self, bath_orbitals: Array) -> OneBody:
        """The parameters' operators, with the columns of a unitary matrix as the bath's modes."""
        turn = np.eye(self.modes, dtype=bath_orbitals.dtype)
        turn[self.physical :, self.physical :] = bath_orbitals
        return self.one_body(dagger(turn) @ self._matrices @ turn, self._traces)

    def parameters(self, problem: EmbeddingProblem, multipliers: Array) -> Array:
        return np.concatenate([multipliers, problem.amplitudes, problem.levels])

    def onto_fields(self, problem: EmbeddingProblem) -> Array:
        """Maps expectation values for (Λ, D, levels) to those for (Λ, D, λ)."""
        count = sum(self.bath.sizes)
        matrix = np.eye(count + len(problem.operators), len(self._traces))
        matrix[count:, count:] = problem.operators
        return matrix

    def least_change(self, change: Array) -> float:
        """A lower bound on what a change of the parameters adds to any eigenvalue."""
        levels = np.linalg.eigvalsh(np.tensordot(change, self._matrices, 1))
        return float(np.minimum(levels, 0).sum() + change @ self._traces)

    def resembles(self, other: "ImpurityModel") -> bool:
        pairs = (self._matrices, other._matrices), (self.local.tensor, other.local.tensor)
        return self.window == other.window and all(
            a.shape == b.shape and a.dtype == b.dtype and largest(a - b) < 1e-10 for a, b in pairs
        )

    def diagonal(self, hamiltonian: OneBody, states: Array) -> Array:
        return hamiltonian.on(states) + self.atomic_diagonal[states & (1 << self.physical) - 1]

    def chunks(self, count: int) -> Iterator[slice]:
        step = _CHUNK // (self.terms + 8 + 3 * self._scattering.nnz // len(self.atomic_diagonal))
        return (slice(first, first + step) for first in range(0, count, step))

    def hops(self, states: Array) -> tuple[Array, Array, Array]:
        """All one-particle moves: the index of the source, the image, and the signed term."""
        source, term = np.nonzero(states[:, None] & self._masks == self._needs)
        before = states[source]
        is_odd = np.bitwise_count(before & self._between[term]) & 1
        moves = source, before ^ self._masks[term], term + self.terms * is_odd.astype(int)
        kept = slice(None) if self.window is None else self.is_allowed(moves[1])
        return moves[0][kept], moves[1][kept], moves[2][kept]

    def is_allowed(self, states: Array) -> Array:
        """Whether the shell's electron number lies in the window."""
        window, counts = (
            self.window or range(self.physical + 1),
            np.bitwise_count(states & (1 << self.physical) - 1),
        )
        return (window[0] <= counts) & (counts <= window[-1])

    def scatterings(self, states: Array) -> tuple[Array, Array, Array]:
        """The same for the interaction, with the elements ⟨source|H|image⟩."""
        atomic, matrix = states & (1 << self.physical) - 1, self._scattering
        counts = np.diff(matrix.indptr)[atomic]
        source = np.repeat(np.arange(len(states)), counts)
        entry = (
            np.arange(len(source)) + (matrix.indptr[atomic] - np.cumsum(counts) + counts)[source]
        )
        return source, (states - atomic)[source] + matrix.indices[entry], matrix.data[entry]

    def sector(self, seed: int, limit: int) -> Array | None:
        """All determinants that H can reach from one, sorted; None if they exceed `limit`."""
        states = front = np.array([seed], np.int64)
        while len(front) and len(states) <= limit:
            images = [
                moves(front[part])[1]
                for part in self.chunks(len(front))
                for moves in (self.hops, self.scatterings)
            ]
            reached = distinct(np.concatenate(images))
            front = reached[~locate(states, reached)[1]]
            states = np.sort(np.concatenate([states, front]))
        return states if len(states) <= limit else None


def distinct(states: Array) -> Array:
    """Sorted. It is several times faster than `numpy.unique`, which hashes."""
    states = np.sort(states)
    return states[np.diff(states, prepend=-1) != 0]


def locate(states: Array, wanted: Array) -> tuple[Array, Array]:
    """The places of determinants among sorted `states`, and whether they are there."""
    places = np.minimum(np.searchsorted(states, wanted), len(states) - 1)
    return places, states[places] == wanted


class DeterminantSpace:
    """The span of some sorted determinants, with the pattern of H between them."""

    def __init__(self, model: ImpurityModel, states: Array) -> None:
        self.model, self.states, self.size = model, states, len(states)
        self._images, terms, self._starts = self._inside(model.hops)
        self._terms = terms.astype(np.int16)
        images, values, starts = self._inside(model.scatterings)
        self._scattering = sparse.csr_array((values, images, starts), shape=(self.size,) * 2)

    def _inside(self, moves: Callable[[Array], tuple[Array, ...]]) -> tuple[Array, Array, Array]:
        """The moves that stay in the space, as the columns, data and row starts of a matrix."""
        parts = []
        for part in self.model.chunks(self.size):
            source, image, data = moves(self.states[part])
            places, is_inside = locate(self.states, image)
            counts = np.bincount(source[is_inside], minlength=len(self.states[part]))
            parts.append((places[is_inside].astype(np.int32), data[is_inside], counts))
        images, data, counts = map(np.concatenate, zip(*parts, strict=True))
        return images, data, np.append(0, np.cumsum(counts)).astype(np.int32)

    @property
    def elements(self) -> int:
        return len(self._images) + self._scattering.nnz + self.size

    def matrix(self, hamiltonian: OneBody, interacting: bool = True) -> "SparseHamiltonian":
        values = hamiltonian.terms.conj().take(self._terms)
        hopping = sparse.csr_array((values, self._images, self._starts), shape=(self.size,) * 2)
        if not interacting:
            return SparseHamiltonian(hamiltonian.on(self.states), (hopping,))
        diagonal = self.model.diagonal(hamiltonian, self.states)
        return SparseHamiltonian(diagonal, (hopping, self._scattering))

    @cached_property
    def _sources(self) -> Array:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self._starts))

    def expectations(self, operators: OneBody, vectors: Array, weights: Array) -> Array:
        """Σ_i w_i ⟨i|O|i⟩ for vectors (i, size); one value for each operator."""
        if len(vectors) ** 2 > self.size:
            products = (dagger(vectors) @ (weights[:, None] * vectors))[self._images, self._sources]
        else:
            products = sum(
                (weight * vector.conj()).take(self._images) * vector.take(self._sources)
                for weight, vector in zip(weights, vectors, strict=True)
            )
        count = operators.terms.shape[-1]
        terms = np.bincount(self._terms, products.real, count)
        if np.iscomplexobj(products):
            terms = terms + 1j * np.bincount(self._terms, products.imag, count)
        shares, modes = weights @ np.abs(vectors) ** 2, self.model.modes
        filled = [np.bincount(self.states >> b & 255, shares, 256) for b in range(0, modes, 8)]
        diagonal = operators.levels @ (np.array(filled) @ _BITS).ravel()[:modes]
        return (operators.terms @ terms).real + diagonal + operators.constant * shares.sum()

    def applied(self, operators: OneBody, vector: Array) -> Array:
        """O|v⟩ for each operator; shape (operator, size)."""
        shape = self.size, operators.terms.shape[-1]
        gathered = sparse.csr_array((vector.take(self._images), self._terms, self._starts), shape)
        images = gathered @ dagger(operators.terms) + operators.on(self.states) * vector[:, None]
        return np.ascontiguousarray(images.T)

    def shell_density(self, vectors: Array, weights: Array) -> sparse.csr_array:
        """The mixture with the bath traced out, on the shell's Fock states."""
        physical = self.model.physical
        baths = np.cumsum(np.diff(self.states >> physical, prepend=-1) != 0) - 1
        columns = baths + (baths[-1] + 1) * np.arange(len(vectors))[:, None]
        rows = np.broadcast_to(self.states & (1 << physical) - 1, columns.shape)
        values = np.sqrt(weights)[:, None] * vectors
        shape = 1 << physical, columns[-1, -1] + 1
        phi = sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)
        return sparse.csr_array(phi @ phi.conj().T)


class SparseHamiltonian:
    """H less its lowest diagonal element, which is `offset`."""

    def __init__(self, diagonal: Array, parts: tuple[sparse.csr_array, ...]) -> None:
        self.offset = float(diagonal.min())
        self.diagonal, self.parts = diagonal - self.offset, parts
        self.dtype = np.result_type(*(each.dtype for each in parts))

    def apply(self, rows: Array) -> Array:
        columns = rows[0] if len(rows) == 1 else np.ascontiguousarray(rows.T)
        images = self.diagonal * rows
        for part in self.parts:
            images += (part @ columns).T
        return images

    def dense(self) -> Array:
        return sum(each.toarray() for each in self.parts) + np.diag(self.diagonal)

    @property
    def real_diagonal(self) -> Array:
        """For real and imaginary parts in turn, as the real Krylov methods see a vector."""
        return np.repeat(self.diagonal, self.dtype.itemsize // 8)

    def apply_to_reals(self, rows: Array) -> Array:
        return self.apply(np.ascontiguousarray(rows).view(self.dtype)).view(float)


def atomic_state(
    model: ImpurityModel, many_body: sparse.csr_array, density: Array
) -> tuple[AtomicState, float]:
    """The shell's state and its interaction energy; `density` is in Hermitian coordinates."""
    local = model.local
    matrix = local.modes @ local.bases.density(density) @ dagger(local.modes)
    energy = model.interaction.multiply(many_body.T).sum().real / local.doubling
    return AtomicState(matrix, many_body, local.orbitals, model.window), float(energy)

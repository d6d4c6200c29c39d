"""Block-diagonal operators on a shell's Fock space, stored as flat vectors."""

from functools import cached_property, lru_cache
from math import isqrt

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.atom.fock import bilinears, electron_numbers, ladders, states_with, two_body
from ase_gutzwiller.numerics.arrays import Array

#: Terms that are summed at once, so that they stay in the processor's cache.
_CHUNK = 2**15


class FockBlocks:
    """The finest blocks that the interaction and the allowed one-particle terms leave intact.

    `allowed` marks the non-zero elements of one-particle matrices: (M, M), or (2M, 2M) over
    (c, c†) with pairing. `coupled` marks those of the two-body tensor. No conserved quantity is
    named: N, S_z, J_z and orbital parities all show in these patterns. An operator is a vector
    of `size` elements, and every method broadcasts over leading axes. With `valences`, blocks of
    other electron numbers are left out.
    """

    def __init__(self, allowed: Array, coupled: Array, valences: range | None = None) -> None:
        self.modes = len(coupled)
        self.allowed, self.coupled, self.valences = allowed, coupled, valences
        numbers = electron_numbers(self.modes)
        self._is_kept = np.isin(numbers, numbers if valences is None else valences)
        self._labels = labels = _labels(*_hashable(allowed, coupled), valences)
        sizes = np.bincount(labels)[labels]
        #: The Fock states, block by block, with blocks of equal size together.
        order = np.lexsort((labels, sizes))
        self.states = order[self._is_kept[order]]
        sizes, labels = sizes[self.states], labels[self.states]
        first = np.flatnonzero(np.diff(labels, prepend=-1))
        #: Where the block of each state begins in `states`.
        self.block_start = block_start = np.repeat(first, sizes[first])
        row_start = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        #: Row and column of each element, as positions in `states`.
        self.left = np.repeat(np.arange(len(sizes)), sizes)
        self.right = np.arange(self.size) - (row_start - block_start)[self.left]
        self._row_start, self._within = np.zeros((2, len(order)), np.int32)
        self._row_start[self.states] = row_start
        self._within[self.states] = np.arange(len(sizes)) - block_start
        self._transposed = self._position(self.states[self.right], self.states[self.left])
        self.diagonal = np.flatnonzero(self.left == self.right)
        widths, starts, counts = np.unique(sizes, return_index=True, return_counts=True)
        self._groups = [
            (slice(row_start[start], row_start[start] + count * n), (count // n, n, n))
            for n, start, count in zip(widths.tolist(), starts, counts.tolist(), strict=True)
        ]

    def _position(self, rows: Array, columns: Array) -> Array:
        return self._row_start[rows] + self._within[columns]

    def from_sparse(self, operator: sparse.sparray) -> Array:
        """The vector of a Fock-space operator that keeps the blocks."""
        entries = operator.tocoo()
        keep = entries.data != 0
        vector = np.zeros(self.size, entries.dtype)
        # A sparse array may hold one element in several parts.
        np.add.at(vector, self._position(entries.row[keep], entries.col[keep]), entries.data[keep])
        return vector

    def taken_from(self, other: "FockBlocks", vector: Array) -> Array:
        """A vector of the same shell with other valences. What has no place here is dropped."""
        if other is self:
            return vector
        rows, columns = other.states[other.left], other.states[other.right]
        kept = self._is_kept[rows] & (self._labels[rows] == self._labels[columns])
        taken = np.zeros(self.size, vector.dtype)
        taken[self._position(rows[kept], columns[kept])] = vector[kept]
        return taken

    def to_sparse(self, vector: Array) -> sparse.csr_array:
        where = self.states[self.left], self.states[self.right]
        return sparse.csr_array((vector, where), shape=(2**self.modes,) * 2)

    def dagger(self, vector: Array) -> Array:
        return vector.take(self._transposed, axis=-1).conj()

    def multiply(self, first: Array, second: Array) -> Array:
        """The matrix product, block by block."""
        lead_first, lead_second = first.shape[:-1], second.shape[:-1]
        lead = lead_first or lead_second
        product = np.empty((*lead, self.size), np.result_type(first, second))
        for part, shape in self._groups:
            np.matmul(
                first[..., part].reshape(lead_first + shape),
                second[..., part].reshape(lead_second + shape),
                out=product[..., part].reshape(lead + shape),
            )
        return product

    def eigh(self, vector: Array) -> tuple[Array, Array]:
        """Eigenvalues, ascending within each block, and the operator of eigenvectors."""
        pairs = [np.linalg.eigh(vector[part].reshape(shape)) for part, shape in self._groups]
        return (
            np.concatenate([values.ravel() for values, _ in pairs]),
            np.concatenate([vectors.ravel() for _, vectors in pairs]),
        )

    def eigvalsh(self, vector: Array) -> Array:
        blocks = (vector[part].reshape(shape) for part, shape in self._groups)
        return np.concatenate([np.linalg.eigvalsh(each).ravel() for each in blocks])

    def gaussian_root(self, density: Array) -> Array:
        """√ρ̂₀ ∝ exp(K̂/2) with K = ln[ρ/(1−ρ)], normalised; ρ has no empty or full orbital."""
        filling, orbitals = np.linalg.eigh(density)
        exponent = (orbitals * np.log(filling / (1 - filling))) @ orbitals.conj().T
        values, vectors = self.eigh(self.one_body(exponent))
        roots = np.exp((values - values.max()) / 2)
        roots /= np.linalg.norm(roots)
        return self.multiply(vectors * roots[self.right], self.dagger(vectors))

    @cached_property
    def _bilinears(self) -> sparse.csr_array:
        first, second = np.nonzero(self.allowed)
        pair, rows, columns, signs = bilinears(self.modes, first, second, self.valences)
        width = len(self.allowed)
        where = (first * width + second)[pair], self._position(rows, columns)
        # With pairing, Ψ†hΨ counts every term twice.
        values = signs * (self.modes / width)
        return sparse.csr_array((values, where), shape=(width**2, self.size))

    def one_body(self, matrices: Array) -> Array:
        """ĥ = Σ h_ab c†_a c_b, or ½ Ψ†hΨ with pairing; (M, M) or (p, M, M) -> vectors."""
        flat = matrices.reshape(*matrices.shape[:-2], self.allowed.size)
        return np.ascontiguousarray((self._bilinears.T @ flat.T).T)

    def density(self, operator: Array) -> Array:
        """ρ_ab = Tr(operator Ψ†_b Ψ_a) on the allowed elements; shape (M, M)."""
        width = len(self.allowed)
        traces = self._bilinears @ operator[self._transposed]
        return traces.reshape(width, width).T * (width / self.modes)

    @cached_property
    def transfers(self) -> "Transfers":
        """The maps φ -> c†_α φ Ψ_b for the allowed (b, α)."""
        target, sign = ladders(self.modes)
        sign = sign * self._is_kept[target]
        quasi, physical = np.nonzero(self.allowed[:, : self.modes])
        rows, columns = self.states[self.left], self.states[self.right]
        signs = sign[physical].T[rows] * sign[quasi].T[columns]
        source, pair = np.nonzero(signs)
        image = self._position(
            target[physical[pair], rows[source]], target[quasi[pair], columns[source]]
        )
        return Transfers(quasi, physical, pair, source, image, signs[source, pair], self.size)


class Transfers:
    """T(D) φ = Σ D*_bα c†_α φ Ψ_b, the term that moves an electron into the shell.

    Amplitudes are given for the pairs (`quasi`, `physical`) = (b, α).
    """

    def __init__(
        self,
        quasi: Array,
        physical: Array,
        pair: Array,
        source: Array,
        image: Array,
        sign: Array,
        size: int,
    ) -> None:
        self.quasi, self.physical, self._size = quasi, physical, size
        self._pair, self._source = pair.astype(np.int32), source.astype(np.int32)
        self._image, self._sign = image, sign
        self._signed_pair = (pair + len(quasi) * (sign < 0)).astype(np.int16)
        self._starts = np.searchsorted(source, np.arange(size + 1)).astype(np.int32)

    def adjoint(self, amplitudes: Array) -> sparse.csr_array:
        """T(D)† as a matrix on vectors; amplitudes (pair,)."""
        values = np.append(amplitudes, -amplitudes).take(self._signed_pair)
        return sparse.csr_array((values, self._image, self._starts), shape=(self._size,) * 2)

    def hermitian_action(self, amplitudes: Array, vector: Array) -> Array:
        """½[T(D) + T(D)†] φ for many D at once; (p, pair), (size,) -> (p, size)."""
        moved = np.zeros((2, len(self.quasi), self._size), vector.dtype)
        moved[0, self._pair, self._image] = vector.take(self._source) * self._sign
        moved[1, self._pair, self._source] = vector.take(self._image) * self._sign
        return (amplitudes.conj() @ moved[0] + amplitudes @ moved[1]) / 2

    def expectation(self, vector: Array) -> Array:
        """m_bα = Tr φ† c†_α φ Ψ_b; shape (pair,)."""
        total, conjugate = np.zeros(2 * len(self.quasi), vector.dtype), vector.conj()
        for start in range(0, len(self._source), _CHUNK):
            part = slice(start, start + _CHUNK)
            terms = conjugate.take(self._image[part]) * vector.take(self._source[part])
            pairs = self._signed_pair[part].astype(np.intp)
            total += np.bincount(pairs, terms.real, len(total))
            if np.iscomplexobj(terms):
                total += 1j * np.bincount(pairs, terms.imag, len(total))
        return np.subtract(*np.split(total, 2))


def fock_blocks(allowed: Array, coupled: Array, valences: range | None = None) -> FockBlocks:
    """`FockBlocks`, shared between sites that have the same patterns."""
    return _cached_blocks(*_hashable(allowed, coupled), valences)


def block_sizes(allowed: Array, coupled: Array, valences: range | None) -> Array:
    """The number of states in each block, which takes little memory to find."""
    labels = _labels(*_hashable(allowed, coupled), valences)
    return np.bincount(labels[states_with(len(coupled), valences)])


def _hashable(allowed: Array, coupled: Array) -> tuple[bytes, bytes]:
    return allowed.tobytes(), coupled.tobytes()


def _patterns(allowed: bytes, coupled: bytes) -> tuple[Array, Array]:
    width, modes = isqrt(len(allowed)), isqrt(isqrt(len(coupled)))
    return (
        np.frombuffer(allowed, bool).reshape(width, width),
        np.frombuffer(coupled, bool).reshape((modes,) * 4),
    )


@lru_cache(maxsize=6)
def _cached_blocks(allowed: bytes, coupled: bytes, valences: range | None) -> FockBlocks:
    return FockBlocks(*_patterns(allowed, coupled), valences)


@lru_cache(maxsize=32)
def _labels(allowed_bytes: bytes, coupled_bytes: bytes, valences: range | None) -> Array:
    """Join states until every family of mixing Ψ† maps each block into one block."""
    allowed, coupled = _patterns(allowed_bytes, coupled_bytes)
    if valences is not None and len(valences) == 1:
        valences = range(max(valences[0] - 1, 0), valences[0] + 2)
    kept = states_with(len(coupled), valences)
    count, places = len(kept), np.full(2 ** len(coupled), -1)
    places[kept] = np.arange(count)
    target, sign = (each[:, kept] for each in ladders(len(coupled)))
    target = places[target]
    families, family = connected_components(allowed, directed=False)
    if len(allowed) < len(target):
        families, family = 2 * families, np.concatenate([family, family + families])
    # The stored pattern, not its values: terms that cancel here need not cancel in the tensor.
    interaction = two_body(coupled * 1.0, valences)
    rows, columns = np.repeat(places, np.diff(interaction.indptr)), places[interaction.indices]
    operator, state = np.nonzero(sign * (target >= 0))
    blocks, labels = count, np.arange(count)
    while True:
        hubs = count + labels[state] * families + family[operator]
        ends = np.append(rows, target[operator, state]), np.append(columns, hubs)
        graph = sparse.coo_array((np.ones(len(ends[0])), ends), (count + blocks * families,) * 2)
        joined = connected_components(graph, directed=False)[1][:count]
        names, labels = np.unique(joined, return_inverse=True)
        if len(names) == blocks:
            return np.append(labels, blocks)[places]
        blocks = len(names)

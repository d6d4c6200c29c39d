"""The spaces in which φ may range, in orthonormal real coordinates.

A frame's coordinates are chosen so that H_at φ + φ Λ̂ is nearly diagonal in them, which is the
preconditioner of the atomic eigenproblem.
"""

from typing import ClassVar, Protocol, Self

import numpy as np

from ase_gutzwiller.engine.embedding.atom import FockAtom
from ase_gutzwiller.numerics.arrays import Array, single


class Frame(Protocol):
    #: The diagonal of H_at φ + φ Λ̂ − offset, where `offset` keeps its lowest element at zero.
    diagonal: Array
    offset: float

    def expand(self, rows: Array) -> Array:
        """Coordinates (k, n) -> φ (k, size)."""

    def contract(self, phi: Array) -> Array:
        """The adjoint of `expand`."""

    def apply(self, rows: Array, phi: Array, hopped: Array) -> Array:
        """Coordinates of H_at φ + φ Λ̂ − offset φ + hopped, where φ = expand(rows)."""


class Space(Protocol):
    #: Whether the space moves with ρ.
    follows_density: ClassVar[bool]
    atom: FockAtom

    def __init__(
        self, atom: FockAtom, hamiltonian: Array, density: Array, previous: Self | None
    ) -> None:
        """For H_at and the lattice's ρ. `previous` may lend what depends on neither."""

    def frame(self, multipliers: Array) -> Frame:
        """The coordinates for the Fock operator Λ̂."""


def _real(values: Array) -> Array:
    return np.ascontiguousarray(values).view(values.real.dtype)


def _doubled(diagonal: Array, dtype: np.dtype) -> Array:
    return np.repeat(diagonal, 2) if dtype.kind == "c" else diagonal


class GeneralSpace:
    """Every φ that keeps the blocks."""

    follows_density: ClassVar[bool] = False

    def __init__(
        self, atom: FockAtom, hamiltonian: Array, density: Array, previous: "GeneralSpace | None"
    ) -> None:
        self.atom = atom
        self.energies, self.left = atom.blocks.eigh(hamiltonian)
        self.left_dagger = atom.blocks.dagger(self.left)

    def frame(self, multipliers: Array) -> Frame:
        return _GeneralFrame(self, multipliers)


class _GeneralFrame:
    """φ between the eigenvectors of H_at and those of Λ̂."""

    def __init__(self, space: GeneralSpace, multipliers: Array) -> None:
        self._space, self._blocks = space, space.atom.blocks
        values, right = self._blocks.eigh(multipliers)
        self._bases = space.left, space.left_dagger, right, self._blocks.dagger(right)
        self._single: tuple[Array, ...] = ()
        diagonal = space.energies[self._blocks.left] + values[self._blocks.right]
        self.offset = float(diagonal.min())
        self.diagonal = _doubled(diagonal - self.offset, space.atom.dtype)

    def _bases_like(self, values: Array) -> tuple[Array, ...]:
        """The left and right eigenvectors and their adjoints, in the precision of `values`."""
        if values.real.dtype == float:
            return self._bases
        self._single = self._single or tuple(map(single, self._bases))
        return self._single

    def expand(self, rows: Array) -> Array:
        multiply, (left, _, _, right_dagger) = self._blocks.multiply, self._bases_like(rows)
        return multiply(left, multiply(np.ascontiguousarray(rows).view(left.dtype), right_dagger))

    def contract(self, phi: Array) -> Array:
        multiply, (_, left_dagger, right, _) = self._blocks.multiply, self._bases_like(phi)
        return _real(multiply(left_dagger, multiply(phi, right)))

    def apply(self, rows: Array, phi: Array, hopped: Array) -> Array:
        return self.contract(hopped) + self.diagonal * rows


class MultipletSpace:
    """φ = P √ρ̂₀, with P Hermitian and confined to the eigenspaces of the interaction.

    Where ρ̂₀ is diagonal within each eigenspace, with weights w, the norm of φ is
    Σ |P_ij|² (w_i + w_j)/2. Scaling P_ij by its root turns the generalised eigenproblem into an
    ordinary one.
    """

    follows_density: ClassVar[bool] = True

    def __init__(
        self, atom: FockAtom, hamiltonian: Array, density: Array, previous: "MultipletSpace | None"
    ) -> None:
        self.atom, self.hamiltonian = atom, hamiltonian
        blocks = atom.blocks
        multiply, dagger = blocks.multiply, blocks.dagger
        self._terms: tuple[Array, Array] = _terms(atom) if previous is None else previous._terms
        labels, vectors = self._terms
        within = labels[blocks.left] == labels[blocks.right]
        rows = multiply(dagger(vectors), blocks.gaussian_root(density))
        overlap = multiply(rows, dagger(rows)) * within
        totals = np.bincount(labels, overlap[blocks.diagonal].real)[labels] + 1e-250
        # Unit trace and distinct offsets keep the eigenspaces apart and in order.
        overlap /= totals[blocks.left]
        overlap[blocks.diagonal] += 2 * (labels - labels[blocks.block_start])
        turn = blocks.eigh(overlap)[1] * within
        self.left, self.right = multiply(vectors, turn), multiply(dagger(turn), rows)
        self.left_dagger, self.right_dagger = dagger(self.left), dagger(self.right)
        self.weights = np.bincount(blocks.left, np.abs(self.right) ** 2)
        pair = self.weights[blocks.left] + self.weights[blocks.right]
        # Lighter pairs are lost in the rounding of their eigenspace's weights.
        usable = within & (pair > 1e-11 * totals[blocks.left]) & (pair > 1e-30)
        self.upper = np.flatnonzero(usable & (blocks.left <= blocks.right))
        self.lower = dagger(np.arange(blocks.size))[self.upper]
        self.pair = pair[self.upper]
        self.scale = np.where(self.upper == self.lower, 2 * self.pair, self.pair) ** -0.5
        levels = multiply(self.left_dagger, multiply(hamiltonian, self.left))
        self.energies = levels[blocks.diagonal].real

    def frame(self, multipliers: Array) -> Frame:
        return _MultipletFrame(self, multipliers)


class _MultipletFrame:
    """The upper triangle of P, scaled."""

    def __init__(self, space: MultipletSpace, multipliers: Array) -> None:
        self._space, self._blocks = space, space.atom.blocks
        blocks, dtype = self._blocks, space.atom.dtype
        moved = blocks.multiply(space.right, multipliers) * space.right.conj()
        shares = np.bincount(blocks.left, moved.real)
        i, j = blocks.left[space.upper], blocks.right[space.upper]
        atomic = space.energies[i] * space.weights[j] + space.energies[j] * space.weights[i]
        diagonal = (atomic + shares[i] + shares[j]) / space.pair
        self.offset = float(diagonal.min())
        # The diagonal of a Hermitian matrix has no imaginary coordinate.
        self._used = np.ones(len(i), bool)
        if dtype.kind == "c":
            self._used = np.stack([self._used, i != j], axis=1).ravel()
        self.diagonal = _doubled(diagonal - self.offset, dtype)[self._used]
        self._multipliers = multipliers.copy()
        self._multipliers[blocks.diagonal] -= self.offset

    def expand(self, rows: Array) -> Array:
        space, multiply = self._space, self._blocks.multiply
        padded = np.zeros((len(rows), len(self._used)))
        padded[:, self._used] = rows
        values = padded.view(space.atom.dtype) * space.scale
        inner = np.zeros((len(rows), self._blocks.size), space.atom.dtype)
        inner[:, space.upper] = values
        inner[:, space.lower] += values.conj()
        return multiply(space.left, multiply(inner, space.right))

    def contract(self, phi: Array) -> Array:
        space, multiply = self._space, self._blocks.multiply
        inner = multiply(space.left_dagger, multiply(phi, space.right_dagger))
        values = (inner[:, space.upper] + inner[:, space.lower].conj()) * space.scale
        return _real(values)[:, self._used]

    def apply(self, rows: Array, phi: Array, hopped: Array) -> Array:
        multiply = self._blocks.multiply
        local = multiply(self._space.hamiltonian, phi) + multiply(phi, self._multipliers)
        return self.contract(hopped + local)


def _terms(atom: FockAtom) -> tuple[Array, Array]:
    """A label for each eigenspace of the interaction at given N, and the eigenvectors."""
    blocks = atom.blocks
    scale = np.abs(atom.interaction).max() or 1.0
    operator = atom.interaction / scale
    operator[blocks.diagonal] += 10 * atom.numbers
    values, vectors = blocks.eigh(operator)
    starts_block = blocks.block_start == np.arange(len(values))
    return np.cumsum(starts_block | (np.diff(values, prepend=0.0) > 1e-9)) - 1, vectors

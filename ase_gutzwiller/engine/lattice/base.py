"""The quasi-particle problem h(k) = r ε(k) r† + η at fixed electron number.

Ω(x) is its free energy. The gradient is (ρ, Y) = Σ_k (f(h), 2 f(h) r ε), projected on the layout.
h is the effective one-particle Hamiltonian of Bünemann et al.'s paper on nickel, Sect. 6.2.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.runtime.threads import even_shares, rank_count, shared_map, sum_over
from ase_gutzwiller.zone.filling import Filling
from ase_gutzwiller.zone.occupations import Occupations

#: Indices of k-points -> ε there, without the shells' on-site blocks; (channel or 1, k, n, n).
Hopping = Callable[[Array], Array]

_BATCH_ELEMENTS = 2**17
#: Beyond this, eigenvectors are computed a second time instead of kept.
_KEPT_BYTES = 2**29
_SPARSE_WIDTH = 100


def batches(count: int, elements_each: int) -> list[Array]:
    """Indices 0…count−1, in batches that fit the processor's cache."""
    elements = count * elements_each
    parts = min(count, even_shares(1 + elements // _BATCH_ELEMENTS, elements))
    return np.array_split(np.arange(count), parts) if parts > 1 else [np.arange(count)]


class Hamiltonian:
    """h(k) at given potentials."""

    def __init__(self, layout: Layout, potentials: Array, hopping: Hopping) -> None:
        self.layout, self.hopping = layout, hopping
        self.eta, self.r = layout.matrices(potentials)
        self._r_dagger: Any = dagger(self.r)
        if layout.width > _SPARSE_WIDTH:
            self._r_dagger = [sparse.csc_array(matrix) for matrix in self._r_dagger]

    def _times_r_dagger(self, matrices: Array) -> Array:
        """One tall product for each channel, which is faster than one for each k-point."""
        flat = matrices.reshape(len(matrices), -1, self.layout.width)
        if isinstance(self._r_dagger, list):
            products = np.stack([flat[c % len(flat)] @ r for c, r in enumerate(self._r_dagger)])
        else:
            products = flat @ self._r_dagger
        return products.reshape(len(self.r), *matrices.shape[1:])

    def _matrices(self, indices: Array) -> tuple[Array, Array]:
        half = self._times_r_dagger(self.hopping(indices))
        return self._times_r_dagger(dagger(half)) + self.eta[:, None], half

    def eigenvalues(self, indices: Array) -> Array:
        return np.linalg.eigvalsh(self._matrices(indices)[0])

    def eigenstates(self, indices: Array) -> tuple[Array, Array]:
        """Eigenvalues (channel, k, band), and U stacked on the shell rows of ε r† U."""
        matrices, half = self._matrices(indices)
        energies, vectors = np.linalg.eigh(matrices)
        moved = half[:, :, self.layout.shell_rows] @ vectors
        return energies, np.concatenate([vectors, moved], axis=2)


class KeptVectors(NamedTuple):
    """The eigenvectors that this MPI rank has kept from a pass over the k-points."""

    #: The rank that has each k-point, and the point's place in `vectors`, or −1.
    owners: Array
    places: Array
    vectors: Array

    @classmethod
    def of(cls, parts: list[Array], vectors: list[Array | None]) -> "KeptVectors":
        lengths, own = [len(part) for part in parts], [v for v in vectors if v is not None]
        is_own = np.repeat([each is not None for each in vectors], lengths)
        return cls(
            np.repeat(np.arange(len(parts)) % rank_count(), lengths),
            np.where(is_own, np.cumsum(is_own) - 1, -1),
            np.concatenate(own, axis=1) if own else np.zeros(0),
        )


@dataclass(frozen=True, eq=False)
class QuasiParticles:
    """The Slater determinant at given potentials."""

    lattice: "Lattice"
    potentials: Array
    hamiltonian: Hamiltonian
    weights: Array
    energies: Array
    filling: Filling
    #: (ρ, Y) before the group average, (2, channel, n, n).
    matrices: Array
    kept: KeptVectors | None = None

    def eigenvectors(self, indices: Array) -> Array:
        """U stacked on the shell rows of ε r† U; shape (channel, k, row, band)."""
        if self.kept is not None and (places := self.kept.places[indices]).min() >= 0:
            return self.kept.vectors[:, places]
        return self.hamiltonian.eigenstates(indices)[1]

    def by_owner(self, points: Array, parts: list[Array]) -> list[Array]:
        """Batches of positions in `points`, regrouped so that no rank diagonalises twice."""
        size = rank_count()
        if size == 1 or self.kept is None:
            return parts
        hands = [np.flatnonzero(self.kept.owners[points] == rank) for rank in range(size)]
        turns = -(-len(parts) // size)
        if min(map(len, hands)) < turns:
            return parts
        dealt = zip(*(np.array_split(hand, turns) for hand in hands), strict=True)
        return [part for turn in dealt for part in turn]

    @cached_property
    def densities(self) -> Array:
        return self.hamiltonian.layout.densities(self.matrices)

    @cached_property
    def free_energy(self) -> float:
        band = (self.filling.occupations * self.energies).sum(axis=(0, 2)) @ self.weights
        return float(self.hamiltonian.layout.degeneracy * band + self.filling.entropy_term)


class Lattice(ABC):
    """The bare hopping and the way that it is integrated."""

    #: The weights of the fixed k-points; one point where they are chosen anew for each solution.
    weights: Array = np.ones(1)
    #: With pairing, the mean of Tr ε(k) over the particles alone.
    trace: float = 0.0
    #: Whether the smearing stands for zero temperature, and so may narrow with the bands.
    adapts_width: bool = False
    #: Whether the Fermi level stays at zero, in place of the electron number.
    is_open: bool = False

    def __init__(self, layout: Layout, electrons: float, occupations: Occupations) -> None:
        self.layout, self.electrons, self.occupations = layout, electrons, occupations

    def bloch(self, indices: Array) -> Array:
        """ε at the fixed k-points."""
        return np.zeros((1, len(indices), self.layout.width, self.layout.width))

    @abstractmethod
    def solve(self, potentials: Array, near: QuasiParticles | None = None) -> QuasiParticles:
        """The ground state of h; `near` is a solution at similar potentials."""

    def with_electrons(self, electrons: float) -> Self:
        other = copy(self)
        other.electrons = electrons
        return other

    @abstractmethod
    def with_ghosts(self, layout: Layout) -> "Lattice":
        """The same hopping, in a layout that has further orbitals without any."""

    def band_extremes(self, bands: QuasiParticles) -> Array:
        """Energies (channel, k, band) among which are each band's lowest and highest."""
        return bands.energies

    def at_zero_temperature(self) -> "Lattice":
        """The same lattice, integrated so that no smearing has a say in the state."""
        raise NotImplementedError

    def resolved(self, bands: QuasiParticles) -> "Lattice":
        """This lattice, or one with less smearing if `bands` are too narrow for it."""
        return self

    def widened(self, bands: QuasiParticles) -> "Lattice":
        """This lattice, or one with more smearing if it has narrowed more than `bands` need."""
        return self

    @property
    @abstractmethod
    def band_edges(self) -> tuple[float, float]:
        """The lowest and highest eigenvalue of ε among the correlated orbitals."""

    @property
    def rms_hopping(self) -> float:
        """An upper bound on the root of ⟨ε²⟩ in any correlated orbital."""
        return self.half_bandwidth

    @cached_property
    def half_bandwidth(self) -> float:
        """The energy scale of the problem: about half the width of the bare correlated bands."""
        interaction = max((site.interaction_scale for site in self.layout.sites), default=0.0)
        return max(-self.band_edges[0], self.band_edges[1], 0.02 * interaction) or 1.0

    def _fill(
        self,
        potentials: Array,
        hamiltonian: Hamiltonian,
        weights: Array,
        occupy: Callable[[Array], Filling],
    ) -> QuasiParticles:
        """Diagonalise in batches, find the Fermi level, and sum the densities."""
        layout = self.layout
        width, rows = layout.width, layout.shell_rows
        elements = layout.channels * width * (width + len(rows))
        parts = batches(len(weights), elements)
        kept = rank_count() * max(1, len(parts) * _KEPT_BYTES // (16 * elements * len(weights)))

        def diagonalise(index: int) -> tuple[Array, Array | None]:
            if index < kept:
                return hamiltonian.eigenstates(parts[index])
            return hamiltonian.eigenvalues(parts[index]), None

        spectra = shared_map(diagonalise, range(len(parts)), "k-points", lambda own: (own[0], None))
        energies = np.concatenate([values for values, _ in spectra], axis=1)
        filling = occupy(energies)
        filling = filling if self.is_open else self._with_exact_count(filling, weights)
        occupied = 1 + np.flatnonzero(filling.occupations.any(axis=(0, 1))).max(initial=0)

        def accumulate(indices: list[int]) -> Array:
            total: Any = 0.0
            for index in indices:
                part, vectors = parts[index], spectra[index][1]
                if vectors is None:
                    vectors = hamiltonian.eigenstates(part)[1]
                columns = (
                    vectors[..., :occupied]
                    .swapaxes(1, 2)
                    .reshape(len(vectors), len(vectors[0, 0]), -1)
                )
                shares = filling.occupations[:, part, :occupied] * weights[part, None]
                total += (columns[:, :width] * shares.reshape(len(shares), 1, -1)) @ dagger(columns)
            return total

        sums = sum_over(accumulate, range(len(parts)))
        matrices = np.zeros((2, layout.channels, width, width), sums.dtype)
        matrices[0], matrices[1][..., rows] = sums[..., :width], 2 * sums[..., width:]
        fits = kept >= len(parts) and 16 * elements * len(weights) < _KEPT_BYTES / 3
        vectors = KeptVectors.of(parts, [vectors for _, vectors in spectra]) if fits else None
        return QuasiParticles(
            self, potentials, hamiltonian, weights, energies, filling, matrices, vectors
        )

    def _with_exact_count(self, filling: Filling, weights: Array) -> Filling:
        """Remove the last error of the electron number, which a Mott insulator would magnify."""
        missing = self.electrons / self.layout.degeneracy
        missing -= filling.occupations.sum(axis=(0, 2)) @ weights
        states = filling.slopes.sum(axis=(0, 2)) @ weights
        if abs(missing) * np.abs(filling.slopes).max() >= 1e-4 * states:
            return filling
        return replace(filling, occupations=filling.occupations + filling.slopes * missing / states)

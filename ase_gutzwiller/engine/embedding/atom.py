"""A site's atomic Hamiltonian in symmetry-adapted orbitals, and on a basis of Fock states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.atom.blocks import FockBlocks, fock_blocks
from ase_gutzwiller.atom.fock import electron_numbers, rotate_tensor, spin_orbital_tensor, two_body
from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.variables.invariants import (
    Invariants,
    Transform,
    adapted_orbitals,
    combine,
    coordinates,
)
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array, dagger, real_if_close


@dataclass(frozen=True, eq=False)
class LocalHamiltonian:
    """H_at and the allowed matrices, in orbitals that make Fock space fall into small blocks."""

    #: Those spin-orbitals, as columns.
    orbitals: Array
    bases: Invariants
    #: The elements of one-particle matrices that symmetry allows.
    allowed: Array
    #: The antisymmetric Coulomb tensor, times `doubling`.
    tensor: Array
    #: The one-particle part, in Hermitian coordinates.
    levels: Array
    #: 2 with pairing, where the engine works with twice the energy.
    doubling: int

    @classmethod
    def of(cls, site: Site) -> "LocalHamiltonian":
        size = site.physical_modes
        on_particles = [Transform(matrix[:size, :size], anti) for matrix, anti in site.symmetries]
        orbitals = adapted_orbitals(on_particles, size)
        bases = site.invariants.in_basis(_doubled(orbitals, site.doubling))
        tensor = rotate_tensor(spin_orbital_tensor(site.tensor), orbitals) * site.doubling
        tensor = real_if_close(tensor, 1e-9 * site.interaction_scale)
        family = connected_components(np.abs(bases.general).max(axis=0) > 1e-7)[1]
        allowed, dtype = family[:, None] == family, np.result_type(bases.general, tensor)
        hermitian, general = ((b * allowed).astype(dtype) for b in (bases.hermitian, bases.general))
        return cls(
            orbitals,
            Invariants(hermitian, general, bases.is_paired),
            allowed,
            tensor * (np.abs(tensor) > 1e-9 * site.interaction_scale),
            coordinates(site.invariants.hermitian, site.hamiltonian),
            site.doubling,
        )

    @cached_property
    def invariances(self) -> Array:
        """The allowed anti-Hermitian K (g, M, M) that leave the interaction unchanged."""
        generators = self.bases.general[self.bases.hermitian_r :]
        half = np.tensordot(generators, self.tensor, (2, 0))
        half = half - half.swapaxes(1, 2)
        changes = (half + half.transpose(0, 3, 4, 1, 2).conj()).reshape(len(half), self.tensor.size)
        values, vectors = np.linalg.eigh((changes @ dagger(changes)).real)
        return np.tensordot(
            vectors[:, values <= 1e-12 * np.abs(self.tensor).max() ** 2].T, generators, 1
        )

    @cached_property
    def modes(self) -> Array:
        """`orbitals`, with their holes if there is pairing."""
        return _doubled(self.orbitals, self.doubling)

    def fock_blocks(self, valences: range | None = None) -> FockBlocks:
        return fock_blocks(self.allowed, self.tensor != 0, valences)


def _doubled(orbitals: Array, doubling: int) -> Array:
    return linalg.block_diag(*[orbitals, orbitals.conj()][:doubling])


@dataclass(frozen=True, eq=False)
class FockAtom:
    """H_at on the Fock states of `blocks`."""

    local: LocalHamiltonian
    blocks: FockBlocks
    interaction: Array

    @classmethod
    def of(cls, local: LocalHamiltonian, valences: range | None = None) -> "FockAtom":
        """By default on all Fock states."""
        blocks = local.fock_blocks(valences)
        interaction = blocks.from_sparse(two_body(local.tensor, valences))
        return cls(local, blocks, interaction.astype(local.bases.general.dtype))

    @property
    def dtype(self) -> np.dtype:
        return self.interaction.dtype

    @property
    def numbers(self) -> Array:
        """The electron number of each Fock state."""
        return electron_numbers(self.blocks.modes)[self.blocks.states]

    def trimmed(self, phi: Array, lost: float) -> "FockAtom":
        """Without the outer valences that together weigh less than `lost` in φ."""
        numbers = self.numbers[self.blocks.left]
        running = np.cumsum(np.bincount(numbers, np.abs(phi) ** 2))
        first, last = np.searchsorted(running, [lost / 2, running[-1] - lost / 2]).tolist()
        # Electrons hop only if the mean has a valence on each side.
        mean = round(float(np.abs(phi) ** 2 @ numbers))
        first, last = (
            max(min(first, mean - 1), numbers.min()),
            min(max(last, mean + 1), numbers.max()),
        )
        blocks = self.local.fock_blocks(range(first, last + 1))
        return FockAtom(self.local, blocks, blocks.taken_from(self.blocks, self.interaction))

    def one_body(self, values: Array) -> Array:
        """The Fock operators of Hermitian coordinates (..., p_h)."""
        local = self.local
        return self.blocks.one_body(combine(local.bases.hermitian, local.doubling * values))

    def density(self, operator: Array) -> Array:
        """Hermitian coordinates of the one-particle density matrix of a Fock operator."""
        return coordinates(self.local.bases.hermitian, self.blocks.density(operator))

    def state(self, phi: Array) -> tuple[AtomicState, float]:
        """The physical state φφ†, and its interaction energy."""
        local, many_body = self.local, self.blocks.multiply(phi, self.blocks.dagger(phi))
        density = local.bases.density(self.density(many_body))
        modes = local.modes
        state = AtomicState(
            modes @ density @ dagger(modes),
            self.blocks.to_sparse(many_body),
            local.orbitals,
            self.blocks.valences,
        )
        return state, float(np.vdot(self.interaction, many_body).real) / local.doubling

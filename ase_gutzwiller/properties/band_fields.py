"""Energies, velocities and spins at scattered k-points, computed once for each star."""

from dataclasses import dataclass

import numpy as np
from ase import units

from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.eigenstates import (
    DEGENERATE,
    average_degenerate,
    eigenvalues,
    in_batches,
)
from ase_gutzwiller.properties.polyhedra import fractional, reciprocal_vectors
from ase_gutzwiller.properties.projections import Projector, component_rotations, spin_directions
from ase_gutzwiller.zone.symmetry import Operation

#: 1 eV·Å/ħ in m/s.
_VELOCITY_UNIT = 1e-10 * units._e / units._hbar
#: The step in Å⁻¹ for the derivative of H(k), which is smooth.
_STEP = 1e-5
#: The share of its edge's energy range by which a point may miss the level, and the most steps.
_ON_LEVEL, _ROOT_STEPS = 1e-3, 20
#: Fractional coordinates are compared in steps of 1/_CELLS. Three of them fit one integer.
_CELLS = 2**21 - 1


class _Stars:
    """Fractional k-points as images of fewer `points`.

    Point i is `operations[operation[i]]` applied to `points[source[i]]`, to within 1/_CELLS.
    """

    def __init__(self, state: State, kpts: Array) -> None:
        distinct = {
            each.k_rotation.tobytes(): each
            for each in state._operations
            if not each.flips_spin and each.spin_turns is None
        }
        self.operations: list[Operation] = list(distinct.values())
        inverses = np.rint(np.linalg.inv([each.k_rotation for each in self.operations]))
        lowest = np.full(len(kpts), np.iinfo(np.int64).max)
        self.operation = np.zeros(len(kpts), int)
        for index, inverse in enumerate(inverses):
            cells = np.rint(kpts @ inverse.T * state._atoms.pbc * _CELLS).astype(np.int64) % _CELLS
            keys = (cells[:, 0] * _CELLS + cells[:, 1]) * _CELLS + cells[:, 2]
            self.operation[keys < lowest] = index
            np.minimum(lowest, keys, out=lowest)
        _, firsts, self.source = np.unique(lowest, return_index=True, return_inverse=True)
        self.points = np.einsum("kij,kj->ki", inverses[self.operation[firsts]], kpts[firsts])


def energies_at(state: State, kpts: Array) -> Array:
    """In eV from the Fermi level, at Cartesian wave vectors (k, 3); shape (channel, k, band)."""
    stars = _Stars(state, fractional(state._atoms, kpts))
    return eigenvalues(state, stars.points)[:, stars.source] - state.fermi_level


def crossing_bands(energies: Array) -> list[list[int]]:
    """The pairs (channel, band) whose `energies` (channel, k, band) have both signs."""
    crosses = (energies.min(axis=1) < -DEGENERATE) & (energies.max(axis=1) > DEGENERATE)
    return np.argwhere(crosses).tolist()


@dataclass(frozen=True, eq=False)
class BandOnGrid:
    """One band's energies above a level, at the wave vectors corner + address @ steps."""

    state: State
    channel: int
    band: int
    #: In eV from the Fermi level.
    level: float
    values: Array
    corner: Array
    steps: Array

    def onto_level(self, addresses: Array) -> Array:
        """The wave vectors (p, 3) at which the band meets the level on the edges of `addresses`.

        Linear interpolation is not enough where bands cross or bend. This is the Illinois form of
        false position, which never leaves the edge.
        """
        addresses = addresses.astype(float)
        is_between = np.abs(addresses - np.rint(addresses)) > 1e-4
        active = np.flatnonzero(is_between.sum(axis=1) == 1)
        old, new = (
            np.where(is_between, rounded(addresses), np.rint(addresses))[active]
            for rounded in (np.floor, np.ceil)
        )
        at_old, at_new = (self.values[tuple(each.astype(int).T)] for each in (old, new))
        is_open = at_old * at_new < 0
        tolerance = np.zeros(len(addresses))
        tolerance[active] = _ON_LEVEL * np.abs(at_old - at_new)
        for _ in range(_ROOT_STEPS):
            active, old, new, at_old, at_new = (
                each[is_open] for each in (active, old, new, at_old, at_new)
            )
            if not len(active):
                break
            addresses[active] = trial = old + (at_old / (at_old - at_new))[:, None] * (new - old)
            energies = energies_at(self.state, self.corner + trial @ self.steps)
            at_trial = energies[self.channel, :, self.band] - self.level
            has_crossed = at_trial * at_new < 0
            old, at_old = (
                np.where(has_crossed[:, None], new, old),
                np.where(has_crossed, at_new, at_old / 2),
            )
            new, at_new, is_open = trial, at_trial, np.abs(at_trial) > tolerance[active]
        return self.corner + addresses @ self.steps


def velocities_and_spins(state: State, kpts: Array, channel: int, band: int) -> tuple[Array, Array]:
    """v = ⟨ψ|∇H|ψ⟩/ħ in m/s and ⟨ψ|σ|ψ⟩ at Cartesian wave vectors (k, 3); each (k, 3).

    Degenerate states have their mean.
    """
    atoms, bloch, projector = state._atoms, state._hamiltonian.bloch, Projector(state)
    steps = fractional(atoms, _STEP * np.eye(3))

    def evaluate(part: Array) -> Array:
        own = slice(channel, channel + 1)
        energies, vectors = np.linalg.eigh(bloch(part))
        slopes = [
            (vectors[own].conj() * ((bloch(part + step) - bloch(part - step))[own] @ vectors[own]))
            .sum(axis=2)
            .real
            for step in steps
        ]
        gradients = np.stack(slopes, axis=-1) / (2 * _STEP)
        sums = projector.weights(projector.amplitudes(vectors))[own].sum(axis=-1)
        # With ghosts the weights don't add up to 1.
        spins = sums[..., 1:] / np.maximum(sums[..., :1], 1e-300)
        return average_degenerate(energies[own], np.concatenate([gradients, spins], -1))[:, :, band]

    stars = _Stars(state, fractional(atoms, kpts))
    values = in_batches(state, evaluate, stars.points)[0, stars.source, :, None]
    k_rotations = np.array([each.k_rotation for each in stars.operations])
    rotations = reciprocal_vectors(atoms).T @ k_rotations @ fractional(atoms, np.eye(3)).T
    turns = component_rotations(state, stars.operations)[:, 1:, 1:]
    return (
        (rotations[stars.operation] @ values[:, :3])[..., 0] * _VELOCITY_UNIT,
        (turns[stars.operation] @ values[:, 3:])[..., 0] @ spin_directions(state),
    )

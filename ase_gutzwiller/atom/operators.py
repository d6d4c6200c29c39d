"""Spin and orbital angular momentum over a shell's spin-orbitals, up before down."""

from collections.abc import Sequence

import numpy as np

from ase_gutzwiller.atom.harmonics import (
    PAULI,
    QUANTUM_NUMBERS,
    angular_momentum,
    rotation_matrix,
)
from ase_gutzwiller.numerics.arrays import Array


def spin_moment(orbitals: int) -> Array:
    """2s = σ, in μB; shape (3, 2n, 2n)."""
    return np.kron(PAULI, np.eye(orbitals))


def orbital_moment(names: Sequence[str], axes: Array | None = None) -> Array:
    """The Cartesian components of l between the named orbitals; shape (3, 2n, 2n).

    The rows of `axes`, shape (n, 3, 3), are each orbital's local axes. Orbitals that are not real
    harmonics carry no l.
    """
    size = len(names)
    frames = np.broadcast_to(np.eye(3) if axes is None else axes, (size, 3, 3))
    total = np.zeros((3, size, size), complex)
    for ell in (1, 2, 3):
        harmonics = np.zeros((2 * ell + 1, size))
        for index, name in enumerate(names):
            if name in QUANTUM_NUMBERS and QUANTUM_NUMBERS[name][0] == ell:
                turned = rotation_matrix(ell, frames[index].T)
                harmonics[:, index] = turned[:, QUANTUM_NUMBERS[name][1]]
        total += harmonics.T @ angular_momentum(ell) @ harmonics
    return np.kron(np.eye(2), total)


def spin_orbit(orbital: Array) -> Array:
    """l·s from `orbital_moment`'s matrices; shape (2n, 2n)."""
    return (orbital @ spin_moment(orbital.shape[-1] // 2)).sum(axis=0) / 2

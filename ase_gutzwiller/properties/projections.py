"""The one place where eigenstates become weights on orbitals and spins."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ase_gutzwiller.atom.harmonics import PAULI
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.properties.eigenstates import average_degenerate
from ase_gutzwiller.zone.symmetry import Operation

#: Which of 1, σx, σy, σz each spin structure can have. A collinear magnet's z is its own axis.
_COMPONENTS = {"none": [0], "collinear": [0, 3], "spinor": [0, 1, 2, 3]}


class Projector:
    """w_μa = ⟨ψ|σ_μ ⊗ |a⟩⟨a||ψ⟩ for every orbital a, with σ_0 = 1.

    With `operations` it is the mean over the images of ψ, as a sum over the wedge needs:
    w_μa = mean_g Σ T_μν O_ab O_ac Re⟨ψ|σ_ν ⊗ |b⟩⟨c||ψ⟩, where T turns spins and O orbitals.
    With pairing the electron rows come first, and the hole rows are not read.
    With `electrons`, and always with ghosts, ψ stands for the electron's part r†ψ of a state.
    """

    def __init__(
        self, state: State, operations: Sequence[Operation] = (), electrons: bool = False
    ) -> None:
        from scipy.sparse import csr_array

        self._hamiltonian = state._hamiltonian
        self._r = self._hamiltonian.r if electrons or state._has_ghosts else None
        self._size = size = len(self._hamiltonian.bare.projected_orbitals)
        count = len(_COMPONENTS[self._hamiltonian.spin])
        #: (component, orbital)
        self.shape = count, size
        entries = _group_mean(state, operations or state._operations[:1])
        values, outputs, components, first, second = map(np.concatenate, zip(*entries, strict=True))
        pairs, columns = np.unique(first * size + second, return_inverse=True)
        self._first, self._second = np.divmod(pairs, size)
        self._matrix = csr_array(
            (values, (outputs, components * len(pairs) + columns)),
            (count * size, count * len(pairs)),
        )

    def __call__(self, kpts: Array) -> Array:
        """The weights at fractional k-points; shape (channel, k, band, component, orbital)."""
        energies, vectors = np.linalg.eigh(self._hamiltonian.bloch(kpts))
        vectors = self._hamiltonian.bare.in_projected_orbitals(kpts, self.amplitudes(vectors))
        return average_degenerate(energies, self.weights(vectors))

    def amplitudes(self, vectors: Array) -> Array:
        """On the model's orbitals, for eigenvectors (channel, k, mode, band)."""
        return vectors if self._r is None else dagger(self._r)[:, None] @ vectors

    def weights(self, vectors: Array) -> Array:
        """The same for the columns of amplitudes (channel, k, row, band), each on its own."""
        amplitudes = np.moveaxis(vectors, 2, 0)

        def product(left_spin: int, right_spin: int) -> Array:
            left = amplitudes[self._first + left_spin * self._size]
            return left.conj() * amplitudes[self._second + right_spin * self._size]

        up = product(0, 0).real
        if self._hamiltonian.spin == "spinor":
            down, raising, lowering = product(1, 1).real, product(0, 1), product(1, 0)
            parts = [up + down, (raising + lowering).real, (raising - lowering).imag, up - down]
        elif self._hamiltonian.spin == "collinear":
            parts = [up, up * np.array([1, -1])[:, None, None]]
        else:
            parts = [up]
        weights = self._matrix @ np.concatenate(parts).reshape(self._matrix.shape[1], -1)
        return weights.T.reshape(*up.shape[1:], *self.shape)


def spin_directions(state: State) -> Array:
    """The Cartesian directions of the components after the first; shape (component − 1, 3)."""
    if state._hamiltonian.spin == "collinear":
        assert state._axis is not None
        return state._axis[None]
    return np.eye(3) if state._hamiltonian.spin == "spinor" else np.zeros((0, 3))


def component_rotations(state: State, operations: Sequence[Operation], atom: int = 0) -> Array:
    """T_μν = ½ Tr σ_μ U σ_ν U†, with conj(σ_ν) if antiunitary; shape (g, component, component)."""
    basis = np.concatenate([np.eye(2)[None], PAULI])[_COMPONENTS[state._hamiltonian.spin]]
    spins = np.array([each.spin_on(atom) for each in operations])[:, None]
    sources = np.array([basis.conj() if each.antiunitary else basis for each in operations])
    return np.einsum("mab,gnba->gmn", basis, spins @ sources @ dagger(spins)).real / 2


def _group_mean(state: State, operations: Sequence[Operation]) -> list[tuple[Any, ...]]:
    """The non-zero mean_g T_μν O_ab O_ac, site by site: value, (μ, a) as one index, ν, b, c."""
    orbitals = state._hamiltonian.bare.projected_orbitals
    owners = np.array([-1 if each.atom is None else each.atom for each in orbitals])
    turns = component_rotations(state, operations)
    entries = []

    def add(sources: Array, targets: Array, spins: Array, blocks: Array) -> None:
        squares = blocks[..., None] * blocks[..., None, :]
        mean = np.tensordot(spins, squares, (0, 0)) / len(operations)
        mu, nu, a, b, c = where = np.nonzero(np.abs(mean) > 1e-14)
        # The real part is symmetric in b and c.
        pair = sources[np.minimum(b, c)], sources[np.maximum(b, c)]
        entries.append((mean[where], mu * len(orbitals) + targets[a], nu, *pair))

    for atom in np.unique(owners[owners >= 0]).tolist():
        images = np.array([each.atom_map[atom] for each in operations])
        blocks = np.array([each.orbital_block(atom) for each in operations])
        own = (
            turns
            if state._parameters.spiral is None
            else component_rotations(state, operations, atom)
        )
        for image in np.unique(images):
            chosen = images == image
            sites = np.flatnonzero(owners == atom), np.flatnonzero(owners == image)
            add(*sites, own[chosen], blocks[chosen])
    # Those on no atom stay as they are, which is right for their sum.
    for index in np.argwhere(owners < 0):
        add(index, index, turns, np.ones((len(operations), 1, 1)))
    return entries

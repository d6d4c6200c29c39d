"""Shells at r = 0: their lowest multiplets, and the valences that they take.

At r = 0 a shell's energy is the lower convex hull of E(N). Between neighbouring valences a hop
costs nothing and the shell is a metal. Where the hull skips a valence every hop breaks a pair, so
the mixture of its two ends stays localised at any filling.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.fock import electron_numbers, ladders, one_body, two_body
from ase_gutzwiller.engine.embedding.atom import FockAtom, LocalHamiltonian
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array, dagger

_EQUAL = 1e-9
#: In eV, the curvature of the energy outside the valence window.
_FORBIDDEN = 1e4


class IsolatedShell:
    """The lowest multiplet of each valence of one shell."""

    def __init__(self, site: Site, window: range | None = None) -> None:
        self.atom = atom = FockAtom.of(LocalHamiltonian.of(site), window)
        hamiltonian = atom.interaction + atom.one_body(atom.local.levels)
        energies, self._vectors = atom.blocks.eigh(hamiltonian)
        numbers, valences = atom.numbers, range(site.modes + 1)
        energies = energies - np.array([site.double_counting.energy(n) for n in valences])[numbers]
        allowed = np.clip(valences, numbers.min(), numbers.max())
        self.energies = np.array([energies[numbers == n].min() for n in allowed])
        self.energies += _FORBIDDEN * (allowed - valences) ** 2
        least = self.energies[numbers]
        self._lowest = energies < least + 1e-10 * (1 + np.abs(least))

    def window(self, number: int) -> tuple[float, float]:
        """The chemical potentials between which it keeps that many electrons."""
        below, energy, above = np.pad(self.energies, 1, constant_values=np.inf)[number : number + 3]
        return energy - below, above - energy

    def phi(self, shares: Array, bias: Array) -> Array:
        """With these probabilities of the valences, and φφ† ∝ exp(−bias) within each multiplet.

        `bias` is a one-particle operator in Hermitian coordinates.
        """
        present = np.flatnonzero(shares)
        roots = [self._root(bias, self._lowest & (self.atom.numbers == n)) for n in present]
        return np.sqrt(shares[present]) @ np.array(roots)

    def _root(self, bias: Array, multiplet: Array) -> Array:
        blocks = self.atom.blocks
        kept = self._vectors * multiplet[blocks.right]
        inner = blocks.multiply(
            blocks.dagger(kept), blocks.multiply(self.atom.one_body(bias), kept)
        )
        inner[blocks.diagonal] += 1e5 * ~multiplet
        values, vectors = blocks.eigh(inner)
        amplitudes = np.exp((values.min() - values) / 2)
        vectors = blocks.multiply(kept, vectors)
        scaled = vectors * (amplitudes / np.linalg.norm(amplitudes))[blocks.right]
        return blocks.multiply(scaled, blocks.dagger(vectors))

    def density(self, phi: Array) -> Array:
        return self.atom.density(self.atom.blocks.multiply(phi, phi))


def _valence(local: LocalHamiltonian, count: int) -> tuple[Array, sparse.csr_array]:
    """The Fock states of `count` electrons, and H_at between them."""
    states = np.flatnonzero(electron_numbers(len(local.orbitals)) == count)
    matrix = two_body(local.tensor, range(count, count + 1))
    return states, (matrix + one_body(local.bases.density(local.levels)))[states][:, states]


def addition_spectrum(site: Site, number: int) -> tuple[Array, Array]:
    """The energies E_n − E_0 (n,) of one more electron, and their weights (n, M, M).

    The weights are ⟨0|c_a|n⟩⟨n|c†_b|0⟩, averaged over the lowest multiplet.
    """
    local = LocalHamiltonian.of(site)
    (states, matrix), (fuller, other) = _valence(local, number), _valence(local, number + 1)
    (levels, vectors), (added, targets) = (np.linalg.eigh(m.toarray()) for m in (matrix, other))
    lowest = vectors[:, levels < levels[0] + 1e-6]
    amplitudes = np.zeros((site.modes, len(fuller), lowest.shape[1]), complex)
    for amplitude, target, sign in zip(amplitudes, *ladders(site.modes), strict=False):
        free = np.flatnonzero(sign[states])
        rows = np.searchsorted(fuller, target[states[free]])
        amplitude[:] = dagger(targets[rows]) @ (sign[states[free], None] * lowest[free])
    weights = np.einsum("ang,bng->nab", amplitudes.conj(), amplitudes) / lowest.shape[1]
    counting = site.double_counting.energy(number + 1) - site.double_counting.energy(number)
    return added - levels[0] - counting, local.modes @ weights @ dagger(local.modes)


def removal_and_addition(site: Site, number: int) -> tuple[float, float]:
    """E(N) − E(N−1) and E(N+1) − E(N) of the isolated shell, without its other eigenstates."""
    from scipy.sparse.linalg import eigsh

    local, energies = LocalHamiltonian.of(site), []
    for count in range(number - 1, number + 2):
        states, matrix = _valence(local, count)
        if len(states) < 400:
            lowest = np.linalg.eigvalsh(matrix.toarray())[0]
        else:
            start = np.random.default_rng(0).normal(size=len(states))
            lowest = eigsh(matrix, 1, which="SA", v0=start, tol=1e-8)[0][0]
        energies.append(lowest - site.double_counting.energy(count))
    return energies[1] - energies[0], energies[2] - energies[1]


class Valences(NamedTuple):
    #: The probability of each valence, for each site.
    shares: list[Array]
    chemical_potential: float
    #: The least energy of any valence that is absent, above the chemical potential's line.
    excitation: float


def bound_pairs(
    energies: Sequence[Array], copies: Array, held: Sequence[float | None], electrons: float
) -> Valences | None:
    """The lowest filling of isolated shells, if it mixes valences and all of those are bound.

    Each site has its lowest `energies` for N = 0…2n, and maybe a `held` occupation.
    """
    hulls = [_lower_hull(each) for each in energies]
    slopes = [
        np.diff(each[hull]) / np.diff(hull) for each, hull in zip(energies, hulls, strict=True)
    ]
    free = [index for index, value in enumerate(held) if value is None] or [0]
    occupations = np.array([value or 0.0 for value in held])

    def filled(level: float) -> Array:
        occupations[free] = [hulls[i][np.searchsorted(slopes[i], level)] for i in free]
        return occupations.copy()

    for level in np.unique(np.concatenate([slopes[i] for i in free])).tolist():
        below, above = filled(level - _EQUAL), filled(level + _EQUAL)
        if above @ copies > electrons - _EQUAL:
            break
    part = np.clip((electrons - below @ copies) / ((above - below) @ copies), 0, 1)
    shares, excitations, spans = [], [], []
    for each, hull, mean in zip(energies, hulls, below + part * (above - below), strict=True):
        share = np.zeros(len(each))
        share[hull] = [np.interp(mean, hull, corner) for corner in np.eye(len(hull))]
        present = share > _EQUAL
        shares.append(share * present / share[present].sum())
        spans.append(np.ptp(np.flatnonzero(present)))
        raised = each - np.interp(np.arange(len(each)), hull, each[hull])
        excitations += raised[raised > _EQUAL].tolist()
    if 1 in spans or max(spans) == 0:
        return None
    return Valences(shares, level, min(excitations))


def _lower_hull(energies: Array) -> Array:
    """The valences on the lower convex hull, with those that only touch it."""
    hull: list[int] = []
    for number in range(len(energies)):
        while len(hull) > 1:
            steps = pairwise([*hull[-2:], number])
            before, after = ((energies[b] - energies[a]) / (b - a) for a, b in steps)
            if before < after + _EQUAL:
                break
            hull.pop()
        hull.append(number)
    return np.array(hull)

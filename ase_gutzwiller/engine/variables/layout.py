"""Where each unknown sits in the lattice's matrices.

The potentials x are the coordinates of (η, r) of each site in turn, followed by the strength of
each outside operator. The densities y are their conjugates, y = ∂Ω/∂x.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.engine.variables.invariants import combine
from ase_gutzwiller.engine.variables.site import Site, transported
from ase_gutzwiller.numerics.arrays import Array

Spin = Literal["paramagnet", "collinear", "spinor"]


class Patch(NamedTuple):
    """One image of a site within one channel."""

    site: int
    channel: int
    #: Its rows in the channel's matrices.
    rows: Array
    #: The site's bases of η and of r there, (p, rows, rows).
    hermitian: Array
    general: Array


class Layout:
    """The block structure of the quasi-particle problem.

    A channel is a set of spin-orbitals that mixes with no other: one spin standing for both, each
    spin on its own, or both together. `outside` are matrices over all 2n spin-orbitals.
    With pairing there is one channel, made of the parts of (↑, ↓, ↑†, ↓†) that `nambu` lists, and
    the matrices of sites and of `outside` are doubled.
    """

    def __init__(
        self,
        orbitals: int,
        spin: Spin,
        sites: Sequence[Site],
        outside: Sequence[sparse.csr_array] = (),
        nambu: tuple[int, ...] = (),
    ) -> None:
        self.orbitals, self.spin, self.sites = orbitals, spin, tuple(sites)
        self.outside = tuple(outside)
        self._spins = {"paramagnet": [[0]], "collinear": [[0], [1]], "spinor": [[0, 1]]}[spin]
        self.nambu, self.degeneracy = nambu, 2 if spin == "paramagnet" else 1
        if nambu:
            self._spins, self.degeneracy = [list(nambu)], 4 // len(nambu)
        self.doubling = 2 if nambu else 1
        self.channels = len(self._spins)
        self.width = orbitals * len(self._spins[0])
        ends = np.cumsum([0] + [size for site in sites for size in site.invariants.sizes]).tolist()
        parts = [slice(start, end) for start, end in pairwise(ends)]
        #: Each site's coordinates of η, of r, and of both.
        self.eta, self.r = parts[::2], parts[1::2]
        self.both = [slice(a.start, b.stop) for a, b in zip(self.eta, self.r, strict=True)]
        self.first_outside = ends[-1]
        self.size = ends[-1] + len(outside)

    def _modes(self, channel: int, orbitals: int) -> Array:
        """The channel's share of 2n spin-orbitals."""
        return (np.array(self._spins[channel])[:, None] * orbitals + np.arange(orbitals)).ravel()

    @cached_property
    def patches(self) -> list[Patch]:
        patches = []
        for index, site in enumerate(self.sites):
            for orbitals, transform, *_ in site.images:
                bases = site.invariants.hermitian, site.invariants.general
                moved = [transported(transform, basis) for basis in bases]
                for channel, spins in enumerate(self._spins):
                    modes = self._modes(channel, len(orbitals))
                    rows = (np.arange(len(spins))[:, None] * self.orbitals + orbitals).ravel()
                    parts = (basis[:, modes[:, None], modes] for basis in moved)
                    patches.append(Patch(index, channel, rows, *parts))
        return patches

    @cached_property
    def shell_rows(self) -> Array:
        """The correlated rows, which are the same in every channel."""
        return np.unique(np.concatenate([np.zeros(0, int)] + [p.rows for p in self.patches]))

    def rows_of(self, plain: "Layout") -> Array:
        """The rows that are not ghosts, for the layout to which those were added."""
        parts = np.arange(self.width // self.orbitals)[:, None]
        return (parts * self.orbitals + np.arange(plain.orbitals)).ravel()

    @property
    def all_correlated(self) -> bool:
        """Whether a common shift of the shells' levels only moves the Fermi level."""
        return len(self.shell_rows) == self.width and not self.nambu

    @cached_property
    def shift(self) -> Array:
        """The unit vector in x of such a common shift; zero unless all orbitals are correlated."""
        shift = np.zeros(self.size)
        for site, eta in zip(self.sites, self.eta, strict=True):
            shift[eta] = site.identity * self.all_correlated
        return shift / (np.linalg.norm(shift) or 1.0)

    def site_density(self, index: int, densities: Array) -> Array:
        """ρ of one shell of a site, from the lattice's y, which sums over the images."""
        site = self.sites[index]
        return site.invariants.density(densities[self.eta[index]] / len(site.images))

    def site_r(self, index: int, potentials: Array) -> Array:
        return combine(self.sites[index].invariants.general, potentials[self.r[index]])

    @cached_property
    def _embedding(self) -> sparse.csr_array:
        """x -> (η, r) as one flat array of shape (2, channel, n, n)."""
        shape = (2, self.channels, self.width, self.width)
        entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]

        def add(kind: int, channel: int, rows: Array, basis: Array, first: int) -> None:
            column, a, b = np.nonzero(np.abs(basis) > 1e-15)
            flat = np.ravel_multi_index((kind, channel, rows[a], rows[b]), shape)
            entries.append((basis[column, a, b], flat, first + column))

        for site, channel, rows, hermitian, general in self.patches:
            add(0, channel, rows, hermitian, self.eta[site].start)
            add(1, channel, rows, general, self.r[site].start)
        for index, operator in enumerate(self.outside):
            for channel in range(self.channels):
                modes = self._modes(channel, self.orbitals)
                block = operator[modes][:, modes].tocoo()
                flat = np.ravel_multi_index((0, channel, block.row, block.col), shape)
                entries.append((block.data, flat, np.full(len(flat), self.first_outside + index)))
        values, flat, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        if not values.imag.any():
            values = values.real
        return sparse.csr_array((values, (flat, columns)), shape=(np.prod(shape), self.size))

    @cached_property
    def _projection(self) -> sparse.csr_array:
        return self._embedding.conj().T.tocsr()

    def changes(self, directions: Array) -> Array:
        """(δη, δr) for directions (..., P) in x; shape (..., 2, channel, n, n)."""
        flat = (self._embedding @ directions.T).T
        return flat.reshape(*directions.shape[:-1], 2, self.channels, self.width, self.width)

    def matrices(self, potentials: Array) -> tuple[Array, Array]:
        """η and r of each channel, (channel, n, n); r is 1 on uncorrelated orbitals."""
        eta, r = self.changes(potentials)
        uncorrelated = np.ones(self.width)
        uncorrelated[self.shell_rows] = 0
        return eta, r + np.diag(uncorrelated)

    def densities(self, matrices: Array) -> Array:
        """y from (ρ, Y) of shape (2, channel, n, n). The projection is the group average."""
        return self.degeneracy * (self._projection @ matrices.ravel()).real

    def spinor_matrix(self, matrices: Array) -> Array:
        """Matrices (channel, n, n) as one over all spin-orbitals. With pairing, densities only."""
        size = matrices.shape[-1] // len(self._spins[0])
        if len(self.nambu) == 2:
            matrices = np.array(
                [matrices[0, :size, :size], np.eye(size) - matrices[0, size:, size:].T]
            )
        elif self.nambu or self.spin == "spinor":
            return matrices[0, : 2 * size, : 2 * size]
        zero = np.zeros_like(matrices[0])
        return np.block([[matrices[0], zero], [zero, matrices[-1]]])

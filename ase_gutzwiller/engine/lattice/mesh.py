"""A crystal's hopping on a mesh of k-points."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ase_gutzwiller.engine.lattice import smearing_width
from ase_gutzwiller.engine.lattice.base import Hamiltonian, Lattice, QuasiParticles
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.mpi.team import from_first
from ase_gutzwiller.zone.filling import Filling
from ase_gutzwiller.zone.mesh import Mesh
from ase_gutzwiller.zone.occupations import Occupations, make_integrator
from ase_gutzwiller.zone.smearing import FermiDirac, filling_at

_CACHED_ELEMENTS = 2**23


class HoppingSource(Protocol):
    """ε(k): the Hamiltonian less the shells' on-site blocks, between orthonormal orbitals.

    It is asked only for irreducible points of the mesh, so a table of matrices will do.
    """

    def bloch(self, kpts: Array) -> Array:
        """At fractional k-points (k, 3); shape (channel or 1, k, n, n) for the layout's rows."""


@dataclass(frozen=True, eq=False)
class _WithGhosts:
    source: HoppingSource
    #: The rows that the source fills, and the number of all.
    rows: Array
    width: int

    def bloch(self, kpts: Array) -> Array:
        matrices = self.source.bloch(kpts)
        padded = np.zeros((*matrices.shape[:2], self.width, self.width), matrices.dtype)
        padded[..., self.rows[:, None], self.rows] = matrices
        return padded


class MeshLattice(Lattice):
    def __init__(
        self,
        layout: Layout,
        electrons: float,
        hopping: HoppingSource,
        mesh: Mesh,
        occupations: Occupations,
        cell: Array,
        adapts_width: bool = False,
    ) -> None:
        super().__init__(layout, electrons, occupations)
        self.hopping, self.mesh, self.weights = hopping, mesh, mesh.weights
        self.integrator = make_integrator(occupations, mesh, cell)
        self.adapts_width, self._cell, self._widest = adapts_width, cell, occupations.width
        count = len(mesh.points)
        self._kept, self._is_kept = None, np.zeros(count, bool)
        if count * layout.width**2 <= _CACHED_ELEMENTS:
            # Channels that share their hopping are stored once.
            channels = len(hopping.bloch(mesh.points[:1]))
            self._kept = np.empty((channels, count, layout.width, layout.width), complex)

    def bloch(self, indices: Array) -> Array:
        """Small meshes keep what has been asked for, which on an MPI rank is its own share."""
        if self._kept is None:
            return self.hopping.bloch(self.mesh.points[indices])
        if len(missing := indices[~self._is_kept[indices]]):
            self._kept[:, missing] = self.hopping.bloch(self.mesh.points[missing])
            self._is_kept[missing] = True
        return self._kept[:, indices]

    def _sampled_hopping(self) -> tuple[Array, Array]:
        """ε among the correlated orbitals on a part of the mesh, and those points' weights."""
        rows, count = self.layout.shell_rows, len(self.mesh.points)
        sample = np.arange(0, count, 1 + count * self.layout.width**2 // 2**16)
        matrices = self.hopping.bloch(self.mesh.points[sample])
        return matrices[..., rows[:, None], rows], self.mesh.weights[sample]

    @cached_property
    def band_edges(self) -> tuple[float, float]:
        energies = np.linalg.eigvalsh(self._sampled_hopping()[0])
        return float(energies.min(initial=0.0)), float(energies.max(initial=0.0))

    @property
    def rms_hopping(self) -> float:
        """A mean over the symmetries could only lower the largest eigenvalue."""
        matrices, weights = self._sampled_hopping()
        squares = np.linalg.eigvalsh(np.average(matrices @ matrices, 1, weights))
        return float(squares.max(initial=0.0) ** 0.5)

    def solve(self, potentials: Array, near: QuasiParticles | None = None) -> QuasiParticles:
        guess = None if near is None else near.filling.fermi_level
        # MPI ranks on unlike processors round differently, and must not drift apart.
        potentials = from_first(potentials.view)
        return self._fill(
            potentials,
            Hamiltonian(self.layout, potentials, self.bloch),
            self.mesh.weights,
            lambda energies: self._occupy(energies, guess),
        )

    def _occupy(self, energies: Array, guess: float | None) -> Filling:
        degeneracy, width = self.layout.degeneracy, self.occupations.width
        if not self.is_open:
            return self.integrator.fill(energies, self.electrons, degeneracy, guess)
        return filling_at(0.0, energies, self.weights, FermiDirac, width, degeneracy)

    def with_ghosts(self, layout: Layout) -> "MeshLattice":
        hopping = _WithGhosts(self.hopping, layout.rows_of(self.layout), layout.width)
        arguments = self.mesh, self.occupations, self._cell, self.adapts_width
        other = MeshLattice(layout, self.electrons, hopping, *arguments)
        other.trace, other._widest = self.trace, self._widest
        vars(other)["band_edges"] = self.band_edges
        return other

    def at_zero_temperature(self) -> "MeshLattice":
        lattice = self.with_width(self.occupations.width / smearing_width.RATIO)
        lattice.adapts_width, lattice._widest = True, lattice.occupations.width
        return lattice

    def resolved(self, bands: QuasiParticles) -> "MeshLattice":
        width = self.occupations.width
        if self.adapts_width and self._must_narrow(bands, width):
            return self.with_width(width / smearing_width.RATIO)
        return self

    def widened(self, bands: QuasiParticles) -> "MeshLattice":
        lattice = self
        while (width := lattice.occupations.width * smearing_width.RATIO) < 2 * self._widest:
            if self._must_narrow(bands, width):
                break
            lattice = self.with_width(width)
        return lattice

    def _must_narrow(self, bands: QuasiParticles, width: float) -> bool:
        return smearing_width.must_narrow(bands, width, is_reduced=2 * width < self._widest)

    def with_width(self, width: float) -> "MeshLattice":
        other = copy(self)
        other.occupations = replace(self.occupations, width=float(f"{width:.12g}"))
        other.integrator = make_integrator(other.occupations, self.mesh, self._cell)
        return other

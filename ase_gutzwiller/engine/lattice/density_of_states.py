"""Hopping that is given by a density of states.

The bands of h(e) = e Z + η, with Z = r·widths·r†, rise with e. The quadrature is split wherever
one of them crosses the Fermi level or a few widths beside it, so a few hundred nodes integrate
to rounding at any temperature.
"""

from functools import cached_property

import numpy as np

from ase_gutzwiller.engine.lattice.base import Hamiltonian, Lattice, QuasiParticles
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.models.density_of_states import ModelLattice
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.zone.fermi_level import find_root
from ase_gutzwiller.zone.filling import Filling
from ase_gutzwiller.zone.occupations import TETRAHEDRON, Occupations
from ase_gutzwiller.zone.smearing import SHAPES, filling_at

#: The Gaussian width that stands for zero temperature, in half band widths. It costs its square.
_SHARP = 1e-7
#: Where the integrand is split, in widths from the Fermi level.
_SPLITS = {"gaussian": [1.5, 3.2, 6.0], "fermi-dirac": [2.5, 6.0, 12.0, 22.0, 36.0]}


class DosLattice(Lattice):
    def __init__(
        self, layout: Layout, electrons: float, model: ModelLattice, occupations: Occupations
    ) -> None:
        super().__init__(layout, electrons, occupations)
        self._model = model
        widths = np.pad(model._widths, (0, layout.orbitals - len(model._widths)))
        self._widths = np.diag(np.tile(widths, layout.width // layout.orbitals))
        self._is_sharp = occupations.width == 0
        name = "gaussian" if self._is_sharp else occupations.name
        self._shape, self._splits = SHAPES[name], np.array(_SPLITS[name])
        self._width = max(occupations.width, _SHARP * self.half_bandwidth)

    @cached_property
    def band_edges(self) -> tuple[float, float]:
        lowest, highest = self._model._support
        return lowest * self._model._widths.max(), highest * self._model._widths.max()

    @property
    def rms_hopping(self) -> float:
        nodes, weights = self._model._quadrature(np.zeros(0))
        return float((weights @ nodes**2) ** 0.5 * self._model._widths.max())

    def band_extremes(self, bands: QuasiParticles) -> Array:
        eta, r = (each[:, None] for each in self.layout.matrices(bands.potentials))
        edges = np.array(self._model._support)[:, None, None]
        return np.linalg.eigvalsh(edges * (r @ self._widths @ dagger(r)) + eta)

    def with_ghosts(self, layout: Layout) -> "DosLattice":
        return DosLattice(layout, self.electrons, self._model, self.occupations)

    def at_zero_temperature(self) -> "DosLattice":
        return DosLattice(self.layout, self.electrons, self._model, Occupations(TETRAHEDRON))

    def solve(self, potentials: Array, near: QuasiParticles | None = None) -> QuasiParticles:
        layout = self.layout
        eta, r = layout.matrices(potentials)
        amplitudes = r @ np.sqrt(self._widths)[:, self._widths.any(axis=0)]
        bands = _Bands(amplitudes, eta)
        offsets = self._splits * self._width
        if bands.mix:
            # Eigenvectors turn quickly between close crossings, on any scale.
            decades = int(np.log10(self.half_bandwidth / offsets[-1]))
            offsets = np.append(offsets, offsets[-1] * 10.0 ** np.arange(1, decades + 1))
        offsets = np.concatenate([-offsets, [0], offsets])
        target = self.electrons / layout.degeneracy

        def quadrature(level: float) -> tuple[Array, Array]:
            crossings = bands.crossings(level + offsets)
            lowest, highest = self._model._support
            inside = crossings[(lowest < crossings) & (crossings < highest)]
            return self._model._quadrature(np.unique(np.round(inside, 13)))

        def excess(level: float) -> tuple[float, float]:
            nodes, weights = quadrature(level)
            x = (bands.energies(nodes) - level) / self._width
            count = self._shape.occupation(x).sum(axis=(0, 2)) @ weights
            return count - target, self._shape.delta(x).sum(axis=(0, 2)) @ weights / self._width

        edges = bands.energies(np.array(self._model._support))
        bottoms, tops = np.sort(edges[:, 0], axis=None), np.sort(edges[:, 1], axis=None)
        reach = self._splits[-1] * self._width
        bottoms, tops = (
            np.append(bottoms, tops[-1] + 4 * reach),
            np.append(bottoms[0] - 4 * reach, tops),
        )
        filled = round(target)
        if self.is_open:
            level = 0.0
        elif abs(target - filled) < 1e-13 and bottoms[filled] - tops[filled] > 2 * reach:
            level = (bottoms[filled] + tops[filled]) / 2
        else:
            guess = float(np.interp(target, [0, edges[:, 0].size], [bottoms[0], tops[-1]]))
            if near is not None:
                guess = near.filling.fermi_level
            level = find_root(excess, guess, tops[0], bottoms[-1], 1e-13)
        nodes, weights = quadrature(level)

        def occupy(energies: Array) -> Filling:
            degeneracy = layout.degeneracy * (not self._is_sharp)
            return filling_at(float(level), energies, weights, self._shape, self._width, degeneracy)

        hamiltonian = Hamiltonian(
            layout, potentials, lambda indices: nodes[None, indices, None, None] * self._widths
        )
        return self._fill(potentials, hamiltonian, weights, occupy)


class _Bands:
    """The eigenvalues of e A A† + η. With ghosts A has fewer columns than rows."""

    def __init__(self, amplitudes: Array, eta: Array) -> None:
        slopes = amplitudes @ dagger(amplitudes)
        self._amplitudes, self._slopes, self._eta = amplitudes[:, None], slopes, eta
        scale = np.abs(slopes).max()
        self.mix = bool(np.abs(slopes @ eta - eta @ slopes).max() > 1e-11 * scale**2)
        if not self.mix:
            vectors = np.linalg.eigh(eta + 0.6180339887 * slopes)[1]
            self._slopes, self._eta = (
                np.einsum("cab,cab->cb", vectors.conj(), matrix @ vectors).real
                for matrix in (slopes, eta)
            )

    def energies(self, nodes: Array) -> Array:
        """Shape (channel, node, band), in no particular order."""
        if self.mix:
            return np.linalg.eigvalsh(
                nodes[:, None, None] * self._slopes[:, None] + self._eta[:, None]
            )
        return nodes[:, None] * self._slopes[:, None] + self._eta[:, None]

    def crossings(self, levels: Array) -> Array:
        """The e at which each band has each level; shape (channel, level, band)."""
        if not self.mix:
            return (levels[:, None] - self._eta[:, None]) / np.maximum(self._slopes, 1e-100)[
                :, None
            ]
        # Seen from an e at which no band is likely to have that level.
        origin, unit = 0.3819660113, np.eye(self._eta.shape[-1])
        gaps = levels[:, None, None] * unit - (self._eta + origin * self._slopes)[:, None]
        columns = np.broadcast_to(self._amplitudes, (*gaps.shape[:-1], self._amplitudes.shape[-1]))
        inverses = np.linalg.eigvalsh(dagger(columns) @ np.linalg.solve(gaps, columns))
        return origin + 1 / np.where(inverses == 0, 1e-100, inverses)

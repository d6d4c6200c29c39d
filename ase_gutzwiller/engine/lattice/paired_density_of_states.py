"""Bogoliubov bands on a density of states."""

import numpy as np
from scipy import linalg

from ase_gutzwiller.engine.lattice.base import Hamiltonian, Lattice, QuasiParticles
from ase_gutzwiller.engine.lattice.density_of_states import DosLattice
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.models.density_of_states import ModelLattice
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.zone.filling import Filling
from ase_gutzwiller.zone.smearing import SHAPES

#: The least width, over the half band width, as for the normal state.
_SHARP = 1e-7
#: Each interval of the quadrature is this much longer than the one nearer to a singularity.
_GROWTH = 2.2


class PairedDosLattice(Lattice):
    """The integrand is singular where det(e Z + η) = 0, off the real axis by about the gap.

    The quadrature closes in on those points geometrically, down to the gap or the temperature.
    """

    def __init__(self, layout: Layout, normal: DosLattice, model: ModelLattice) -> None:
        super().__init__(layout, layout.degeneracy * layout.width / 2, normal.occupations)
        self._model, self._normal = model, normal
        widths = np.pad(model._widths, (0, layout.orbitals - len(model._widths)))
        self._widths = np.diag(np.kron([1 if part < 2 else -1 for part in layout.nambu], widths))
        scheme = self.occupations
        self._shape = SHAPES[scheme.name if scheme.width else "gaussian"]
        self._width = max(scheme.width, _SHARP * self.half_bandwidth)

    @property
    def band_edges(self) -> tuple[float, float]:
        return self._normal.band_edges

    def with_ghosts(self, layout: Layout) -> "PairedDosLattice":
        return PairedDosLattice(layout, self._normal, self._model)

    def solve(self, potentials: Array, near: QuasiParticles | None = None) -> QuasiParticles:
        layout = self.layout
        eta, r = layout.matrices(potentials)
        slopes = (r @ self._widths @ dagger(r))[0]
        roots = linalg.eigvals(-eta[0], slopes)
        # Ghosts add roots at infinity.
        roots = np.append(roots[np.abs(roots) < 1e6], [1e6] * bool(np.abs(roots).min() >= 1e6))
        roots = np.unique(np.round(roots.real + 1j * np.abs(roots.imag), 10))
        lowest, highest = self._model._support
        finest = np.hypot(roots.imag, self._width / np.abs(slopes).max()) / 2
        steps = np.arange(np.log((highest - lowest) / finest.min()) / np.log(_GROWTH) + 1)
        offsets = np.append(0, np.outer([-1, 1], _GROWTH**steps))
        breaks = (roots.real[:, None] + finest[:, None] * offsets).ravel()
        nodes, weights = self._model._quadrature(_thinned(breaks, roots, finest, lowest, highest))
        # Weightless nodes where the bands come nearest to zero give the smallest gap.
        nearest = np.clip(roots.real, lowest, highest)
        nodes, weights = np.append(nodes, nearest), np.append(weights, 0 * nearest)

        def occupy(energies: Array) -> Filling:
            x = energies / self._width
            entropy = self._shape.entropy(x).sum(axis=(0, 2)) @ weights * self.occupations.width
            slopes = self._shape.delta(x) / self._width
            return Filling(self._shape.occupation(x), slopes, 0.0, -layout.degeneracy * entropy)

        hamiltonian = Hamiltonian(
            layout, potentials, lambda indices: nodes[None, indices, None, None] * self._widths
        )
        return self._fill(potentials, hamiltonian, weights, occupy)


def _thinned(breaks: Array, roots: Array, finest: Array, lowest: float, highest: float) -> Array:
    """Those inside the band, without the ones that neighbouring roots have made twice."""
    breaks = np.sort(breaks[(lowest < breaks) & (breaks < highest)])
    needed = np.hypot(breaks[:, None] - roots.real, finest).min(axis=1, initial=np.inf)
    kept = [lowest]
    for value, distance in zip(breaks.tolist(), needed.tolist(), strict=True):
        if value - kept[-1] > 0.2 * distance:
            kept.append(value)
    return np.array(kept[1:])

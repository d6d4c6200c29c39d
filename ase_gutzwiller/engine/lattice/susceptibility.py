"""χ = ∂²Ω/∂x², the lattice's share of the Newton steps.

    χ_ij = Σ_k Σ_nm L_nm V^i_nm V^j_mn + 2 Re Σ_k Tr f δr_i ε δr_j†
    L_nm = (f_n − f_m)/(E_n − E_m)

with V^i = ∂h/∂x_i between the bands. It steers the iteration and never enters a result, so large
meshes are sampled and large cells take the cheaper route of `pair_susceptibility`.
"""

from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.lattice.base import QuasiParticles, batches
from ase_gutzwiller.engine.lattice.pair_susceptibility import pair_susceptibility
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.runtime.threads import shared_map, sum_over

#: Multiplications that the sum over band pairs may take before the mesh is sampled.
_BUDGET = 5e7
_FEWEST_POINTS = 200
_FERMI_POINTS = 3000


def has_many_sites(layout: Layout) -> bool:
    """Whether there are too many unknowns to sum over pairs of bands for each pair of them."""
    return (len(layout.sites) + len(layout.outside) > 3 and layout.size * layout.width > 6000) or (
        len(layout.sites) > 1 and layout.size > 300
    )


def susceptibility(state: QuasiParticles, with_r: bool = True) -> Array:
    """χ at fixed electron number; shape (P, P). Unless `with_r`, the rows of r may be zero."""
    layout = state.lattice.layout
    if not has_many_sites(layout):
        varied = np.ones(layout.size, bool)
        for part in layout.r:
            varied[part] = with_r
        directions = np.eye(layout.size)[varied]
        return directions.T @ along(state, directions) @ directions
    return pair_susceptibility(state, *sample(state.weights, _FEWEST_POINTS))


def response(state: QuasiParticles, direction: Array) -> Array:
    """χ·direction on the whole mesh, for a change of η alone, from one more pass."""
    length = 1e-6 * state.lattice.half_bandwidth / max(np.abs(direction).max(), 1e-100)
    moved = state.lattice.solve(state.potentials + length * direction, state)
    return (moved.densities - state.densities) / length


def along(state: QuasiParticles, directions: Array, whole_mesh: bool = False) -> Array:
    """χ between the given directions (p, P) in x; shape (p, p)."""
    layout = state.hamiltonian.layout
    count, width, rows = len(directions), layout.width, layout.shell_rows
    eta, r = layout.changes(directions).swapaxes(0, 1).swapaxes(1, 2)
    # V = U† M (U, ε r† U) + h.c., with M of shape (channel, p, n, n + shell rows).
    operators = np.concatenate([eta / 2, r[..., rows]], axis=-1)
    # Only the rows that some direction acts on take part.
    left, right = (np.flatnonzero(operators.any(axis=(0, 1, axis))) for axis in (3, 2))
    couple = _Couplings(operators[:, :, left[:, None], right], left, right)
    cost = layout.channels * count * width**2 * (3 * width + count)
    every = whole_mesh * len(state.weights)
    points, weights = sample(state.weights, max(_FEWEST_POINTS, int(_BUDGET / cost), every))
    shell_r = r[..., rows[:, None], rows]

    def between_bands(part: Array) -> tuple[Array, Array]:
        indices = points[part]
        vectors = state.eigenvectors(indices)
        strength = -2 * _lindhard(state, indices) * weights[part, None, None]
        # Pairs of bands that are both full or both empty add nothing.
        n, m = np.nonzero(np.triu((strength > 1e-14 * strength.max()).any(axis=(0, 1)), 1))
        half = couple.between(vectors)
        couplings = half[..., n, m] + half[..., m, n].conj()
        total = -_gram(couplings * np.sqrt(strength[..., n, m])[:, :, None])
        moved = np.zeros_like(shell_r)
        if shell_r.any():
            shell = vectors[:, :, rows]
            shares = state.filling.occupations[:, indices] * weights[part, None]
            density = (shell * shares[:, :, None]) @ dagger(shell)
            hopping = state.hamiltonian.hopping(indices)[..., rows[:, None], rows]
            moved = (density[:, :, None] @ shell_r[:, None] @ hopping[:, :, None]).sum(axis=1)
        return total, moved

    def summed(group: list[Array]) -> Array:
        total, moved = np.zeros((count, count)), np.zeros(shell_r.shape, complex)
        for first, second in map(between_bands, group):
            total, moved = total + first, moved + second
        return total + 2 * np.tensordot(moved, shell_r.conj(), ((0, 2, 3), (0, 2, 3))).real

    # With many directions the products dominate, and need several k-points to run well.
    elements = layout.channels * min(count, 60) * width**2
    total = sum_over(summed, state.by_owner(points, batches(len(points), elements)))
    total = total + _fermi_surface(state, couple, max(_FERMI_POINTS, every))
    return layout.degeneracy * (total + total.T) / 2


def kinetic_form(state: QuasiParticles, direction: Array) -> float:
    """T(δr) = Σ_k Tr f δr ε δr†, for the r of a direction (P,) in x."""
    layout = state.hamiltonian.layout
    rows = layout.shell_rows
    r = layout.changes(direction)[1][:, None, rows[:, None], rows]
    cost = layout.channels * layout.width**3
    points, weights = sample(state.weights, max(_FEWEST_POINTS, int(_BUDGET / 20 / cost)))

    def on_batch(part: Array) -> float:
        indices = points[part]
        moved = dagger(r) @ state.eigenvectors(indices)[:, :, rows]
        hopping = state.hamiltonian.hopping(indices)[..., rows[:, None], rows]
        energies = (moved.conj() * (hopping @ moved)).sum(axis=2).real
        return (energies * state.filling.occupations[:, indices]).sum(axis=(0, 2)) @ weights[part]

    parts = state.by_owner(points, batches(len(points), layout.channels * layout.width**2))
    return layout.degeneracy * float(sum(shared_map(on_batch, parts)))


class _Couplings(NamedTuple):
    """M (channel, p, left, right), on the rows `left` and `right` of the stacked eigenvectors."""

    operators: Array
    left: Array
    right: Array

    def _act(self, vectors: Array) -> Array:
        """(channel, k, row, band) -> (channel, k, p, left, band)."""
        channels, count, rows, _ = self.operators.shape
        product = self.operators.reshape(channels, 1, count * rows, -1) @ vectors[:, :, self.right]
        return product.reshape(channels, -1, count, rows, vectors.shape[-1])

    def between(self, vectors: Array) -> Array:
        """Half of V_nm; shape (channel, k, p, band, band)."""
        return dagger(vectors[:, :, None, self.left]) @ self._act(vectors)

    def diagonal(self, vectors: Array) -> Array:
        """V_nn; shape (channel, k, p, band)."""
        return 2 * (vectors[:, :, None, self.left].conj() * self._act(vectors)).sum(axis=3).real


def _gram(values: Array) -> Array:
    """Re Σ v_i v_j* over all axes but the third."""
    flat = np.ascontiguousarray(
        np.moveaxis(values, 2, 0).reshape(values.shape[2], -1 if values.size else 0)
    ).view(float)
    return flat @ flat.T


def _fermi_surface(state: QuasiParticles, couple: _Couplings, most: int) -> Array:
    """The terms n = m. The Fermi level follows their mean, so only their variance counts."""
    slopes = np.maximum(state.filling.slopes, 0)
    importance = slopes.sum(axis=(0, 2)) * state.weights
    count, width = couple.operators.shape[1:3]
    if not importance.any():
        return np.zeros((count, count))
    points, resampled = sample(importance, most)
    shares = slopes[:, points] * (state.weights[points] * (resampled / importance[points]))[:, None]
    bands = np.flatnonzero((shares > 1e-12 * shares.max()).any(axis=(0, 1)))

    def velocities(part: Array) -> Array:
        return couple.diagonal(state.eigenvectors(points[part])[..., bands])

    parts = state.by_owner(points, batches(len(points), len(slopes) * count * width * len(bands)))
    shifts = np.concatenate(shared_map(velocities, parts), axis=1)
    shares = shares[:, np.concatenate(parts)][:, :, None, bands]
    if not state.lattice.is_open:
        shifts -= (shifts * (shares / shares.sum())).sum(axis=(0, 1, 3), keepdims=True)
    return -_gram(shifts * np.sqrt(shares))


def _lindhard(state: QuasiParticles, indices: Array) -> Array:
    """L_nm ≤ 0; shape (channel, k, band, band)."""
    energies, filling = state.energies[:, indices], state.filling
    occupations, slopes = filling.occupations[:, indices], filling.slopes[:, indices]
    gaps = energies[..., :, None] - energies[..., None, :]
    slope = (slopes[..., :, None] + slopes[..., None, :]) / 2
    close = (np.abs(gaps * slope) < 1e-6 * (slope > 0.0)) & (np.abs(gaps) < 1e-4)
    close |= np.abs(gaps) < 1e-11
    ratios = (occupations[..., :, None] - occupations[..., None, :]) / np.where(close, 1, gaps)
    return np.minimum(np.where(close, -slope, ratios), 0)


def sample(weights: Array, count: int) -> tuple[Array, Array]:
    """At most `count` indices, drawn evenly along the cumulative weight, and their new weights."""
    present = np.flatnonzero(weights > 1e-14 * weights.max())
    if len(present) <= count:
        return present, weights[present]
    # A fixed shuffle keeps the stride from locking onto the rows of the mesh.
    present = np.random.default_rng(0).permutation(present)
    running = np.cumsum(weights[present])
    marks = (np.arange(count) + 0.5) * running[-1] / count
    drawn, times = np.unique(present[np.searchsorted(running, marks)], return_counts=True)
    return drawn, times * running[-1] / count

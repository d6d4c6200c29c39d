"""Model lattices that are given by a density of states."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.atom.harmonics import GROUPS, orbital_names
from ase_gutzwiller.atom.shell import MAX_ORBITALS
from ase_gutzwiller.numerics.arrays import Array, dagger, frozen, real_if_close

_SHELL_OF_SIZE = {1: "s", 2: "eg", 3: "t2g", 5: "d", 7: "f"}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class ModelLattice(ABC):
    """Orbitals that hop without mixing: ε_α = widths_α · e, with e drawn from one density.

    The mean of e is zero. `onsite` (n, n) holds the levels.
    """

    # Without slots, `lattice.half_width = 2` would be accepted and change nothing.
    __slots__ = ("_widths", "onsite", "orbitals")

    def __init__(
        self, orbitals: int | str | Sequence[str], widths: ArrayLike, onsite: ArrayLike | None
    ) -> None:
        self.orbitals = _names(orbitals)
        size = len(self.orbitals)
        scales = np.asarray(widths, float)
        if scales.shape not in ((), (size,)) or not np.all((scales > 0) & np.isfinite(scales)):
            raise ValueError(
                f"The band width must be one positive number, or one for each of the {size} "
                f"orbitals; got {widths!r}."
            )
        self._widths = frozen(np.broadcast_to(scales, size))
        self.onsite = frozen(_levels(onsite, size))

    @property
    @abstractmethod
    def _support(self) -> tuple[float, float]:
        """The lowest and highest e."""

    @abstractmethod
    def _quadrature(self, breaks: Array) -> tuple[Array, Array]:
        """Nodes e and weights for integrands that are smooth between the given values of e."""


class Semicircular(ModelLattice):
    """The density (2/πD²)√(D² − ε²) of the Bethe lattice, for each orbital.

    Parameters
    ----------
    orbitals
        A count, or names as in `Shell`. 1, 2, 3, 5 and 7 stand for s, eg, t2g, d and f.
    half_width
        D in eV: one number, or one for each orbital.
    onsite
        Levels in eV: one number, one for each orbital, or a Hermitian matrix.
    """

    __slots__ = ()

    def __init__(
        self,
        orbitals: int | str | Sequence[str],
        half_width: ArrayLike = 1.0,
        onsite: ArrayLike | None = None,
    ) -> None:
        super().__init__(orbitals, half_width, onsite)

    @property
    def _support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def _quadrature(self, breaks: Array) -> tuple[Array, Array]:
        # With e = sin θ the density's square root is gone.
        edges = np.union1d(np.arcsin(breaks), np.linspace(-np.pi / 2, np.pi / 2, 5))
        angles, weights = _panels(edges, _NODES, _WEIGHTS)
        weights = weights * np.cos(angles) ** 2
        return np.sin(angles), weights / weights.sum()

    def __repr__(self) -> str:
        return f"Semicircular({list(self.orbitals)}, half_width={self._widths.tolist()})"


class Tabulated(ModelLattice):
    """Any density of states, linear between its points and zero outside them.

    Parameters
    ----------
    orbitals, onsite
        As for `Semicircular`. The mean energy of the table adds to the levels.
    energies, density
        The table, with ascending energies in eV. It is normalised to one state per spin-orbital.
    scale
        Stretches the band about its mean: one factor, or one for each orbital.
    """

    __slots__ = ("_density", "_grid")

    def __init__(
        self,
        orbitals: int | str | Sequence[str],
        energies: ArrayLike,
        density: ArrayLike,
        onsite: ArrayLike | None = None,
        scale: ArrayLike = 1.0,
    ) -> None:
        super().__init__(orbitals, scale, onsite)
        grid, values = np.array(energies, float), np.array(density, float)
        if grid.ndim != 1 or grid.shape != values.shape or len(grid) < 2:
            raise ValueError(
                "energies and density must be two lists of the same length, at least 2; got "
                f"shapes {grid.shape} and {values.shape}."
            )
        if not np.isfinite([grid, values]).all() or np.any(np.diff(grid) <= 0):
            raise ValueError("The table must be finite, with strictly ascending energies: sort it.")
        if values.min() < 0 or values.max() == 0:
            raise ValueError("The density must be positive somewhere and nowhere negative.")
        present = np.flatnonzero(values)
        used = slice(max(present[0] - 1, 0), present[-1] + 2)
        self._grid, self._density = grid[used], values[used]
        nodes, weights = self._quadrature(np.zeros(0))
        mean = float(nodes @ weights)
        self._grid = self._grid - mean
        self.onsite = frozen(self.onsite + mean * np.eye(len(self.orbitals)))

    @property
    def _support(self) -> tuple[float, float]:
        return float(self._grid[0]), float(self._grid[-1])

    def _quadrature(self, breaks: Array) -> tuple[Array, Array]:
        edges = np.union1d(breaks, self._grid)
        # Only the short intervals of a fine table can do with two nodes.
        at_break = np.isin(edges, breaks)
        spans = np.diff(edges)
        plain = spans < 0.004 * (edges[-1] - edges[0])
        if len(breaks):
            nearest = np.abs(edges[:-1, None] - edges[at_break]).min(axis=1)
            plain &= (nearest > 20 * spans) & ~at_break[1:]
        rules = [(plain, np.polynomial.legendre.leggauss(2)), (~plain, (_NODES, _WEIGHTS))]
        parts = [[side[kind].ravel() for side in _grid(edges, *rule)] for kind, rule in rules]
        nodes, weights = (np.concatenate(side) for side in zip(*parts, strict=True))
        weights = weights * np.interp(nodes, self._grid, self._density)
        return nodes, weights / weights.sum()

    def __repr__(self) -> str:
        return f"Tabulated({list(self.orbitals)}, {len(self._grid)} points)"


def _grid(edges: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    """A Gauss rule on each interval; shapes (interval, node)."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights


def _panels(edges: Array, nodes: Array, weights: Array) -> tuple[Array, Array]:
    points, shares = _grid(edges, nodes, weights)
    return points.ravel(), shares.ravel()


def _names(orbitals: int | str | Sequence[str]) -> tuple[str, ...]:
    if isinstance(orbitals, Integral) and not isinstance(orbitals, bool):
        count = int(orbitals)
        if not 1 <= count <= MAX_ORBITALS:
            raise ValueError(f"Choose 1 to {MAX_ORBITALS} orbitals, got {count}.")
        if count in _SHELL_OF_SIZE:
            return GROUPS[_SHELL_OF_SIZE[count]]
        return tuple(f"orbital{index}" for index in range(count))
    if not isinstance(orbitals, str | Sequence):
        raise TypeError(f"orbitals must be a whole number or names such as 'd'; got {orbitals!r}.")
    return orbital_names(orbitals)


def _levels(onsite: ArrayLike | None, size: int) -> Array:
    levels = real_if_close(np.asarray(0.0 if onsite is None else onsite, complex))
    if levels.shape in ((), (size,)):
        levels = np.diag(np.broadcast_to(levels, size))
    valid = levels.shape == (size, size) and np.isfinite(levels).all()
    if not valid or np.abs(levels - dagger(levels)).max() > 1e-10:
        raise ValueError(
            f"onsite must be one level, {size} levels or a Hermitian {size}×{size} matrix; "
            f"got {onsite!r}."
        )
    return levels

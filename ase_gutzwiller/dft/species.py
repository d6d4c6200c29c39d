"""What a PAW setup says of one element, in eV and Å."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.atom.harmonics import real_harmonics
from ase_gutzwiller.numerics.arrays import Array

#: The wave numbers in 1/Å on which Fourier transforms are tabulated: up to a cut-off of 3400 eV.
WAVE_NUMBERS = np.linspace(0, 30, 3001)


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """f(r) Y_lm, by its table of 4π q^(−l) ∫ r² j_l(qr) f(r) dr on `WAVE_NUMBERS`."""

    ell: int
    table: Array

    @cached_property
    def _spline(self) -> Callable[[Array], Array]:
        from scipy.interpolate import CubicSpline

        return CubicSpline(WAVE_NUMBERS, self.table)

    def form_factors(self, vectors: Array) -> Array:
        """i^l ∫ f Y_lm exp(−iq·r) d³r at Cartesian q (G, 3). It is real, with shape (2l+1, G)."""
        radial = self._spline(np.linalg.norm(vectors, axis=1))
        return (
            real_harmonics(self.ell, vectors).T * radial * ((2 * self.ell + 1) / 4 / np.pi) ** 0.5
        )


class BoundState(NamedTuple):
    """An orbital of the free atom."""

    principal: int
    ell: int
    #: The function whose overlap with a pseudo wave function is that of the true ones.
    dual: RadialFunction
    #: The pseudo orbital, cut off near the first neighbours.
    confined: RadialFunction
    electrons: float

    @property
    def label(self) -> str:
        return f"{self.principal}{'spdf'[self.ell]}"


@dataclass(frozen=True, eq=False)
class Species:
    symbol: str
    #: The checksum of GPAW's file.
    fingerprint: str
    electrons: float
    projectors: tuple[RadialFunction, ...]
    #: ΔS between the projectors.
    overlap: Array
    states: tuple[BoundState, ...]

    def outermost(self, ell: int) -> BoundState | None:
        alike = [each for each in self.states if each.ell == ell]
        return max(alike, key=lambda each: each.principal, default=None)

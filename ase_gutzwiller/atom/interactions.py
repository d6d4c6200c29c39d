"""Coulomb interactions of a shell.

H = ½ Σ U_abcd c†_aσ c†_bσ′ c_dσ′ c_cσ, with U_abcd = ⟨ab|V|cd⟩ between real harmonics.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, Self

import numpy as np

from ase_gutzwiller.atom.harmonics import QUANTUM_NUMBERS, real_harmonics
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import finite_number, unknown, warn_of_unit


class _Default(float):
    """A ratio that was not given, so that an f shell can take its own."""


#: F4/F2 of d shells, and F4/F2 and F6/F2 of f shells.
_D_RATIO, _F_RATIOS = _Default(0.625), (0.668, 0.494)


@dataclass(frozen=True)
class Interaction(ABC):
    """The electron-electron interaction within one shell, in eV."""

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not field.default:
                name = f"{type(self).__name__}'s {field.name}"
                object.__setattr__(self, field.name, finite_number(value, name))

    @abstractmethod
    def _tensor(self, orbitals: Sequence[str]) -> Array:
        """U_abcd over the named orbitals; shape (n, n, n, n)."""

    def _for(self, orbitals: Sequence[str]) -> Self:
        """With the defaults that these orbitals have written out."""
        return self

    def todict(self) -> dict[str, Any]:
        """The parameters, for ASE's trajectories and databases."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values = {key: value if value is None else float(value) for key, value in values.items()}
        return {"name": type(self).__name__, **values}


@dataclass(frozen=True, repr=False)
class Slater(Interaction):
    """The spherical atom, from Slater integrals.

    U = F0. For p orbitals J = F2/5. For d orbitals J = (F2 + F4)/14 and `ratio` = F4/F2.
    For f orbitals J = (286 F2 + 195 F4 + 250 F6)/6435. There the defaults are
    `ratio` = 0.668 and `ratio6` = F6/F2 = 0.494.
    """

    U: float
    J: float = 0.0
    ratio: float = _D_RATIO
    ratio6: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ratio < 0:
            raise ValueError(f"Slater's ratio F4/F2 can't be negative, got {self.ratio}.")
        if (self.ratio6 or 0) < 0:
            raise ValueError(f"Slater's ratio6 F6/F2 can't be negative, got {self.ratio6}.")
        _warn_if_swapped(self)

    def todict(self) -> dict[str, Any]:
        return {key: value for key, value in super().todict().items() if value is not None}

    def __repr__(self) -> str:
        values = (f"{key}={value!r}" for key, value in self.todict().items() if key != "name")
        return f"Slater({', '.join(values)})"

    def _for(self, orbitals: Sequence[str]) -> Self:
        if _common_ell(self, orbitals) < 3:
            return self
        f4 = _F_RATIOS[0] if isinstance(self.ratio, _Default) else self.ratio
        return replace(self, ratio=f4, ratio6=_F_RATIOS[1] if self.ratio6 is None else self.ratio6)

    def _tensor(self, orbitals: Sequence[str]) -> Array:
        ell = _common_ell(self, orbitals)
        if ell == 3:
            own = self._for(orbitals)
            ratios = np.array([1, own.ratio, own.ratio6])
            f2 = 6435 * self.J / (ratios @ [286, 195, 250])
            return _spherical_tensor(ell, [self.U, *(f2 * ratios)], orbitals)
        if self.ratio6 is not None:
            raise ValueError(
                f"Only f orbitals have an F6: leave out ratio6 for {', '.join(orbitals)}."
            )
        f2 = 14 * self.J / (1 + self.ratio)
        integrals = ([self.U], [self.U, 5 * self.J], [self.U, f2, self.ratio * f2])[ell]
        return _spherical_tensor(ell, integrals, orbitals)


@dataclass(frozen=True)
class Racah(Interaction):
    """The spherical atom's d shell: F0 = A + 7C/5, F2 = 49B + 7C, F4 = 63C/5."""

    A: float
    B: float
    C: float

    def __post_init__(self) -> None:
        super().__post_init__()
        warn_of_unit(self.B, "Racah's B", 5, "meV or cm⁻¹")

    def _tensor(self, orbitals: Sequence[str]) -> Array:
        if _common_ell(self, orbitals) != 2:
            raise ValueError(
                f"Racah parameters describe d orbitals, not {', '.join(orbitals)}: "
                "use Slater(U, J) or Kanamori(U, J)."
            )
        integrals = [self.A + 1.4 * self.C, 49 * self.B + 7 * self.C, 12.6 * self.C]
        return _spherical_tensor(2, integrals, orbitals)


@dataclass(frozen=True)
class Kanamori(Interaction):
    """U within an orbital, U′ between orbitals, and J for exchange, spin flip and pair hopping.

    `U_prime` defaults to U − 2J, which makes the interaction rotationally invariant.
    """

    U: float
    J: float = 0.0
    U_prime: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _warn_if_swapped(self)

    def _tensor(self, orbitals: Sequence[str]) -> Array:
        between = self.U - 2 * self.J if self.U_prime is None else self.U_prime
        unit = np.eye(len(orbitals))
        pairs = np.einsum("ab,cd->abcd", unit, unit)
        tensor = between * pairs.transpose(0, 2, 1, 3)
        tensor += self.J * (pairs + pairs.transpose(0, 2, 3, 1))
        tensor[np.diag_indices(len(orbitals), 4)] = self.U
        return tensor


def interaction_from_dict(data: Mapping[str, Any]) -> Interaction:
    """The inverse of `Interaction.todict`."""
    kinds = {kind.__name__: kind for kind in (Racah, Slater, Kanamori)}
    values = dict(data)
    name = values.pop("name", None)
    if name not in kinds:
        raise ValueError(unknown("interaction", name, kinds))
    return kinds[name](**values)


def _warn_if_swapped(interaction: Slater | Kanamori) -> None:
    if 0 < interaction.U < interaction.J:
        warnings.warn(
            f"{interaction} has J above U, so electrons in different orbitals attract each other. "
            "U comes first: are the two swapped?",
            stacklevel=4,
        )


def _common_ell(interaction: Interaction, orbitals: Sequence[str]) -> int:
    ells = {QUANTUM_NUMBERS[name][0] if name in QUANTUM_NUMBERS else -1 for name in orbitals}
    if len(ells) > 1 or ells == {-1}:
        raise ValueError(
            f"{type(interaction).__name__} needs orbitals of one s, p, d or f shell, got "
            f"{', '.join(orbitals)}: name such orbitals, or use Kanamori(U, J)."
        )
    return ells.pop()


def _spherical_tensor(ell: int, integrals: Sequence[float], orbitals: Sequence[str]) -> Array:
    """U_abcd = Σ_k F^k a^k_abcd, cut down to the named orbitals."""
    keep = [QUANTUM_NUMBERS[name][1] for name in orbitals]
    return np.tensordot(integrals, _angular_integrals(ell), 1)[np.ix_(keep, keep, keep, keep)]


@cache
def _angular_integrals(ell: int) -> Array:
    """a^k_abcd = ∬ Y_a Y_c(1) P_k(cos θ₁₂) Y_b Y_d(2) for k = 0, 2, …, 2l.

    The product quadrature is exact for these polynomials of degree ≤ 4l.
    """
    rings, spokes = 2 * max(ell, 2) + 1, 4 * max(ell, 2) + 1
    heights, weights = np.polynomial.legendre.leggauss(rings)
    z, angle = (
        grid.ravel() for grid in np.meshgrid(heights, np.arange(spokes) * 2 * np.pi / spokes)
    )
    radius = np.sqrt(1 - z**2)
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=1)
    values = real_harmonics(ell, points)
    measure = (2 * ell + 1) * np.tile(weights, spokes) / (2 * spokes)
    densities = np.einsum("p,pa,pc->pac", measure, values, values)
    legendre = np.polynomial.legendre.legvander(points @ points.T, 2 * ell)[..., ::2]
    integrals = np.einsum("pac,pqk,qbd->kabcd", densities, legendre, densities, optimize=True)
    return np.where(np.abs(integrals) < 1e-14, 0.0, integrals)

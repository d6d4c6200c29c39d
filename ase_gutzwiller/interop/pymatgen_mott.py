"""pymatgen's bands and DOS for Mott states, whose quasi-particle bands don't show the gap.

`as_dict` stores the names of this module and its classes, so they must stay.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NoReturn, Self

from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
from pymatgen.electronic_structure.core import Spin
from pymatgen.electronic_structure.dos import CompleteDos


class _WithChargeGap:
    #: In eV; None if it did not converge.
    charge_gap: float | None = None
    efermi: float

    def _gap(self) -> float:
        if self.charge_gap is None:
            raise ValueError(
                "The bands of this Mott insulator don't show its gap, and calc.state.charge_gap "
                "did not converge or, for an f shell, had not been asked for. Ask for it first, or "
                "compare the Fermi levels of slightly doped states."
            )
        return self.charge_gap

    def _edge(self, side: int) -> float:
        gap = self._gap()
        warnings.warn(
            f"This is a Mott insulator with charge_gap = {gap:.4g} eV, and its bands don't show "
            "that gap. Only its size is known: the edges are put at equal distances from the "
            "Fermi level.",
            stacklevel=2,
        )
        return self.efermi + side * gap / 2

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(
            f"The flat bands of a Mott insulator give no {what}. Its gap is charge_gap, the jump "
            "of the chemical potential."
        )

    def as_dict(self) -> dict[str, Any]:
        # pymatgen stores the edges, but does not read them back.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This is a Mott insulator")
            return super().as_dict() | {"charge_gap": self.charge_gap}  # type: ignore[misc]

    @classmethod
    def from_dict(cls, dct: Mapping[str, Any]) -> Self:
        loaded: Self = super().from_dict(dct)  # type: ignore[misc]
        loaded.charge_gap = dct["charge_gap"]
        return loaded


class MottBandStructure(_WithChargeGap, BandStructureSymmLine):
    """Its gap is `charge_gap`."""

    def is_metal(self, efermi_tol: float = 1e-4) -> bool:
        return False

    def get_band_gap(self) -> dict[str, Any]:
        return {"energy": self._gap(), "direct": False, "transition": "Mott"}

    def get_vbm(self) -> dict[str, Any]:
        return self._flat_edge(-1)

    def get_cbm(self) -> dict[str, Any]:
        return self._flat_edge(1)

    def _flat_edge(self, side: int) -> dict[str, Any]:
        """It belongs to no band, and to no k-point more than to another."""
        return {
            "band_index": {},
            "kpoint_index": list(range(len(self.kpoints))),
            "kpoint": None,
            "energy": self._edge(side),
            "projections": {},
        }

    def get_direct_band_gap_dict(self) -> dict[Spin, dict[str, Any]]:
        self._refuse("direct gap")

    def apply_scissor(self, new_band_gap: float) -> Self:
        self._refuse("gap to widen")


class SelectiveMottBandStructure(BandStructureSymmLine):
    """A metal. pymatgen would miss that where the flat bands cut the others in two."""

    def is_metal(self, efermi_tol: float = 1e-4) -> bool:
        return True


class MottDos(_WithChargeGap, CompleteDos):
    """Its gap is `charge_gap`."""

    def get_gap(self, tol: float = 1e-4, abs_tol: bool = False, spin: Spin | None = None) -> float:
        if spin is not None and Spin.down in self.densities:
            self._refuse("gap for one spin")
        return self._gap()

    def get_interpolated_gap(
        self, tol: float = 1e-4, abs_tol: bool = False, spin: Spin | None = None
    ) -> tuple[float, float, float]:
        return self.get_gap(spin=spin), self._edge(1), self._edge(-1)

    def get_cbm_vbm(
        self, tol: float = 1e-4, abs_tol: bool = False, spin: Spin | None = None
    ) -> tuple[float, float]:
        return self.get_interpolated_gap(tol, abs_tol, spin)[1:]

    def get_normalized(self) -> Self:
        normalised = super().get_normalized()
        normalised.charge_gap = self.charge_gap
        return normalised

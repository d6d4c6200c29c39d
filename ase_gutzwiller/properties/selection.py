"""Values with a label for each orbital, and their sums by orbital, atom, element and spin."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.atom.harmonics import GROUPS, QUANTUM_NUMBERS, orbital_names
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.result import Frozen
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.plotting import ENERGY_LABEL, colours
from ase_gutzwiller.properties.projections import spin_directions
from ase_gutzwiller.runtime.checks import unknown

Names = str | Sequence[str] | None
Indices = int | Sequence[int] | None
#: What a plot shows: names of orbitals, or {label: arguments of `select`}.
Groups = Names | Mapping[str, Mapping[str, Any]]


class Label(NamedTuple):
    """An orbital's atom (an index), element and name. The first two are None off the atoms."""

    atom: int | None
    element: str | None
    name: str


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Projected(Frozen):
    """Something that is resolved by the orbitals and spins of the quasi-particle states."""

    #: The state's Fermi level in eV, on the scale of the eigenvalues.
    fermi_level: float
    labels: tuple[Label, ...]
    #: The weight, then its spin along each of `_directions`; shape (..., component, orbital).
    _values: Array
    _directions: Array
    #: What "up" means; None in a non-collinear state.
    _axis: Array | None
    #: The state, if it has Mott-localised orbitals. Its gap is found only when a plot needs it.
    _localised: State | None = None

    def select(
        self,
        orbitals: Names = None,
        *,
        atom: Indices = None,
        element: Names = None,
        spin: str | ArrayLike | None = None,
    ) -> Array:
        """The sum over the orbitals that meet all conditions; each may be a list.

        `orbitals` is "s", "p", "d", "f", "t2g", "eg" or a name from `labels`. `spin` is "up" or
        "down" along the moments' common axis, or a Cartesian direction; None sums both spins.
        """
        sums = self._values @ self._mask(orbitals, atom, element)
        if spin is None:
            return sums[..., 0]
        return (sums[..., 0] + sums[..., 1:] @ (self._directions @ self._direction(spin))) / 2

    def spin_vector(
        self, orbitals: Names = None, *, atom: Indices = None, element: Names = None
    ) -> Array:
        """⟨σ⟩ = 2⟨s⟩ on the same choice of orbitals, with a last axis for Cartesian x, y, z."""
        return (self._values @ self._mask(orbitals, atom, element))[..., 1:] @ self._directions

    @property
    def _has_two_spins(self) -> bool:
        return len(self._directions) > 0 and self._axis is not None

    def _select_group(self, arguments: Mapping[str, Any], spin: Any) -> Array:
        """A group's own spin goes before that of the plot."""
        own = arguments.get("spin")
        return self.select(**{**arguments, "spin": spin if own is None else own})

    def _side_of(self, arguments: Mapping[str, Any]) -> str | None:
        """Where a group with its own spin belongs in a plot that has "up" and "down" apart."""
        if arguments.get("spin") is None or self._axis is None:
            return None
        return "down" if self._direction(arguments["spin"]) @ self._axis < 0 else "up"

    def _mask(self, orbitals: Names, atom: Indices, element: Names) -> Array:
        mask = np.ones(len(self.labels), bool)
        conditions = {"atom": atom, "element": element, "orbital": orbitals}
        for (kind, given), column in zip(
            conditions.items(), zip(*self.labels, strict=True), strict=True
        ):
            if given is not None:
                wanted = _wanted(kind, given, column)
                mask &= [each in wanted for each in column]
        if not mask.any():
            raise ValueError(
                f"No orbital meets all of orbitals={orbitals!r}, atom={atom!r} and "
                f"element={element!r}. `labels` lists those that there are."
            )
        return mask

    def _direction(self, spin: str | ArrayLike) -> Array:
        if not isinstance(spin, str):
            return unit_vector(spin, 'spin, unless it is "up" or "down",')
        if spin not in ("up", "down"):
            raise ValueError(unknown("spin", spin, ("up", "down")))
        if self._axis is None:
            raise ValueError(
                f"The moments are not collinear, so {spin!r} has no meaning. Give a Cartesian "
                "direction, such as spin=(0, 0, 1)."
            )
        return self._axis if spin == "up" else -self._axis

    def _draw_curves(self, axes: Any, energies: Array, shown: Array, groups: Groups) -> None:
        """The total and each group against the energy. A magnet's spin down points downwards."""
        spins = {1: "up", -1: "down"} if self._has_two_spins else {1: None}
        chosen, energies = self._groups(groups), energies[shown]
        named: set[str] = set()
        for sign, spin in spins.items():
            total = sign * self.select(spin=spin)[shown]
            axes.fill_between(energies, total, color="0.85", label="total" if sign > 0 else None)
            for colour, (label, arguments) in zip(
                colours(len(chosen)), chosen.items(), strict=True
            ):
                if spin is None or self._side_of(arguments) in (None, spin):
                    curve = sign * self._select_group(arguments, spin)[shown]
                    axes.plot(
                        energies, curve, color=colour, label=None if label in named else label
                    )
                    named.add(label)
        axes.axvline(0, color="k", linestyle=":")
        axes.margins(x=0)
        axes.set(xlabel=ENERGY_LABEL)
        if self._has_two_spins:
            axes.margins(y=0.08)
            axes.text(0.02, 0.98, "spin up ↑", transform=axes.transAxes, va="top")
            axes.text(0.02, 0.02, "spin down ↓", transform=axes.transAxes, va="bottom")
            axes.yaxis.set_major_formatter(lambda value, _: f"{abs(round(value, 12)):g}")

    def _groups(self, groups: Groups) -> dict[str, dict[str, Any]]:
        """{label: arguments of `select`}. The default has one entry for each element and l."""
        if isinstance(groups, Mapping):
            return {label: dict(arguments) for label, arguments in groups.items()}
        if groups is not None:
            return {name: {"orbitals": name} for name in _as_list(groups)}
        found: dict[str, dict[str, Any]] = {}
        for _, element, name in self.labels:
            if name in QUANTUM_NUMBERS and element is not None:
                shell = "spdf"[QUANTUM_NUMBERS[name][0]]
                found[f"{element} {shell}"] = {"orbitals": shell, "element": element}
            else:
                found[f"{element or ''} {name}".strip()] = {"orbitals": name, "element": element}
        return found


def shared_fields(state: State) -> dict[str, Any]:
    """The fields of `Projected` other than its values."""
    symbols = state._atoms.get_chemical_symbols()
    labels = tuple(
        Label(None, None, each.name)
        if each.atom is None
        else Label(int(each.atom), symbols[each.atom], each.name)
        for each in state._hamiltonian.bare.projected_orbitals
    )
    return {
        "fermi_level": state.fermi_level,
        "labels": labels,
        "_directions": spin_directions(state),
        "_axis": state._axis,
        "_localised": state
        if state._is_localised and not (state._has_ghosts or state.kT)
        else None,
    }


def unit_vector(given: ArrayLike, name: str) -> Array:
    """A Cartesian direction, normalised."""
    vector = np.asarray(given)
    if vector.shape != (3,) or vector.dtype.kind not in "iuf" or not 0 < abs(vector).sum() < np.inf:
        raise ValueError(f"{name} must be three Cartesian components, not all 0; got {given!r}.")
    return vector / np.linalg.norm(vector)


def _as_list(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _wanted(kind: str, given: Any, column: Sequence[Any]) -> set[Any]:
    """The entries of `column` that `given` stands for. Each of its items must match something."""
    present = [each for each in dict.fromkeys(column) if each is not None]
    wanted: set[Any] = set()
    for item in _as_list(given):
        if isinstance(item, bool | np.bool_):
            raise TypeError(f"Choose each {kind} by its index or name, not by True or False.")
        meant = {item}
        if kind == "orbital" and (item in GROUPS or item not in present):
            with suppress(ValueError):
                meant = set(orbital_names(str(item)))
        if meant.isdisjoint(present):
            known = ", ".join(map(str, present)) or "none, since its orbitals sit on no atoms"
            raise ValueError(f"The model has nothing for {kind} {item!r}. Choose from: {known}.")
        wanted |= meant
    return wanted

"""The user's description of a correlated shell."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from math import ceil, floor
from numbers import Integral
from typing import Any

from ase.data import chemical_symbols

from ase_gutzwiller.atom.double_counting import DoubleCounting
from ase_gutzwiller.atom.harmonics import orbital_names
from ase_gutzwiller.atom.interactions import Interaction, interaction_from_dict
from ase_gutzwiller.runtime.checks import atom_index, finite_number, unknown, warn_of_unit

MAX_ORBITALS = 7


@dataclass(frozen=True)
class Shell:
    """Orbitals that interact, on the atoms of one element.

    Parameters
    ----------
    element
        Chemical symbol.
    orbitals
        "s", "p", "d", "f", "t2g", "eg" or a list of orbital names. Kept as a tuple of single names.
    interaction
        `Racah`, `Slater` or `Kanamori`.
    occupation
        Holds the shell's mean electron number per atom.
    moment
        Holds its mean spin moment per atom (μB), along each atom's initial moment.
    zeta
        The spin-orbit constant in eV. It acts when the calculator has `soc=True`.
    double_counting
        "fll", "amf", {"name": "nominal", "occupation": n}, or a potential in eV.
    atoms
        The indices of the atoms that have the shell. By default all of the element's do, except
        those that have no orbitals in the model. Kept as a sorted tuple.
    ghosts
        Further quasi-particle modes for each orbital, which give satellites and Hubbard bands.
    valences
        (lowest, highest) bounds the shell's electron number. By default a shell of up to five
        orbitals has all valences, and a larger one as many as have any weight.
    """

    element: str
    orbitals: str | Sequence[str]
    interaction: Interaction
    _: KW_ONLY
    occupation: float | None = None
    moment: float | None = None
    zeta: float = 0.0
    double_counting: Any = None
    atoms: Sequence[int] | None = None
    ghosts: int = 0
    valences: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.element not in chemical_symbols:
            raise ValueError(
                f"Unknown element {self.element!r}: use a symbol such as 'Ni', and atoms=[indices] "
                "to choose among its atoms."
            )
        names = orbital_names(self.orbitals)
        interaction = check_interaction(self.interaction, names)
        checked: dict[str, Any] = {"orbitals": names, "zeta": finite_number(self.zeta, "zeta")}
        checked["interaction"] = interaction
        for name in ("occupation", "moment"):
            if getattr(self, name) is not None:
                checked[name] = finite_number(getattr(self, name), name)
        if self.double_counting is not None:
            checked["double_counting"] = DoubleCounting.parse(self.double_counting)
        checked["ghosts"] = parse_ghosts(self.ghosts)
        checked["valences"] = parse_valences(self.valences, len(names), checked.get("occupation"))
        if self.atoms is not None:
            checked["atoms"] = _parse_atoms(self.atoms)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_held_values()
        warn_of_unit(self.zeta, "zeta", 5, "meV or cm⁻¹")

    def _check_held_values(self) -> None:
        size = len(self.orbitals)
        largest: float = size
        scheme = self.double_counting
        if scheme is not None and scheme.name == "nominal" and not 0 <= scheme.value <= 2 * size:
            raise ValueError(
                f"The nominal occupation {scheme.value:g} doesn't fit the {self.element} shell: "
                f"choose between 0 and {2 * size} electrons."
            )
        if self.occupation is not None:
            if not 0 <= self.occupation <= 2 * size:
                raise ValueError(
                    f"occupation={self.occupation:g} can't be reached: the {self.element} shell "
                    f"has {size} orbitals, so choose between 0 and {2 * size} electrons."
                )
            largest = min(self.occupation, 2 * size - self.occupation)
        if self.moment is not None and abs(self.moment) > largest + 1e-12:
            raise ValueError(
                f"moment={self.moment:g} can't be reached: the {self.element} shell carries at "
                f"most {largest:g} μB. Choose a smaller moment"
                + (
                    ", or an occupation nearer to half filling."
                    if abs(self.moment) <= size
                    else "."
                )
            )

    def todict(self) -> dict[str, Any]:
        """The arguments, for ASE's trajectories and databases."""
        return {
            "element": self.element,
            "orbitals": list(self.orbitals),
            "interaction": self.interaction.todict(),
            "occupation": self.occupation,
            "moment": self.moment,
            "zeta": self.zeta,
            "double_counting": self.double_counting and self.double_counting.todict(),
            **({} if self.atoms is None else {"atoms": list(self.atoms)}),
            **({"ghosts": self.ghosts} if self.ghosts else {}),
            **({} if self.valences is None else {"valences": list(self.valences)}),
        }

    @classmethod
    def fromdict(cls, data: Mapping[str, Any]) -> "Shell":
        """The inverse of `todict`."""
        known = [each.name for each in fields(cls)]
        for key in data:
            if key not in known:
                raise TypeError(unknown("key of a shell", key, known))
        interaction = data.get("interaction")
        if isinstance(interaction, Mapping):
            interaction = interaction_from_dict(interaction)
        return cls(**{**data, "interaction": interaction})


def parse_ghosts(given: Any) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral):
        raise TypeError(f"ghosts must be a whole number, such as 2; got {given!r}.")
    if int(given) < 0:
        raise ValueError(f"ghosts can't be negative: choose 0, 1, 2 or more; got {given!r}.")
    return int(given)


def parse_valences(given: Any, orbitals: int, occupation: float | None) -> tuple[int, int] | None:
    """The window, which must hold the `occupation` if that is known."""
    if given is None:
        return None
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(values) != 2 or any(isinstance(v, bool) or not isinstance(v, Integral) for v in values):
        raise TypeError(f"valences must be two whole numbers, such as (0, 3); got {given!r}.")
    low, high, modes = int(values[0]), int(values[1]), 2 * orbitals
    if not 0 <= low < high <= modes:
        raise ValueError(
            f"valences={given!r} must be a lower and a higher electron number between 0 and "
            f"{modes}. Electrons can't hop with fewer than two valences."
        )
    if occupation is not None and not holds(low, high, modes, occupation):
        around = max(ceil(occupation) - 2, 0), min(floor(occupation) + 2, modes)
        raise ValueError(
            f"valences={given!r} can't hold {occupation:g} electrons, which need a valence on "
            f"each side: use {around}, or leave valences out."
        )
    return low, high


def holds(low: float, high: float, modes: float, occupation: float) -> bool:
    """At an edge the number could not fluctuate, which is right only for a full or empty shell."""
    return low < occupation < high or occupation == low == 0 or occupation == high == modes


def _parse_atoms(given: Any) -> tuple[int, ...]:
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"A shell's atoms must be a list of indices such as [0, 2]; got {given!r}.")
    indices = sorted(atom_index(each, "Each of a shell's atoms") for each in given)
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"A shell's atoms must list at least one, and each once; got {indices}.")
    return tuple(indices)


def check_interaction(interaction: object, orbitals: Sequence[str]) -> Interaction:
    """With its defaults for these orbitals. Raises unless it can act on them."""
    if not isinstance(interaction, Interaction):
        raise TypeError(
            "The interaction must be Racah(A, B, C), Slater(U, J) or Kanamori(U, J); "
            f"got {interaction!r}."
        )
    if len(orbitals) > MAX_ORBITALS:
        raise ValueError(
            f"A shell holds at most {MAX_ORBITALS} orbitals, got "
            f"{len(orbitals)}: correlate fewer orbitals."
        )
    interaction._tensor(orbitals)
    return interaction._for(orbitals)

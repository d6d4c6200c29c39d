"""The checked, immutable parts of a set: species, pairs of species, and shells."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from ase_gutzwiller.atom.harmonics import GROUPS, ORBITALS, QUANTUM_NUMBERS, orbital_names
from ase_gutzwiller.atom.interactions import Interaction, Kanamori, Racah, Slater
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.models.two_centre import integral_names, mirrored
from ase_gutzwiller.numerics.arrays import Array, frozen
from ase_gutzwiller.runtime.checks import finite_number, unknown

LEVELS = tuple(name for name in dict.fromkeys([*GROUPS, *QUANTUM_NUMBERS]) if name[0] != "f")
INTEGRALS = tuple(name for a in range(3) for b in range(3) for name in integral_names(a, b))
INTERACTIONS: dict[str, type[Interaction]] = {
    "racah": Racah,
    "slater": Slater,
    "kanamori": Kanamori,
}


def element(label: object) -> str:
    """The chemical symbol in a label such as "Fe", "FE" or "Fe1"."""
    match = re.fullmatch(r"([A-Za-z]{1,2})(_?\d+)?", str(label).strip())
    if not match or match[1].capitalize() not in atomic_numbers:
        raise ValueError(f"Unknown element {label!r}: use a symbol such as 'Ni'.")
    return match[1].capitalize()


def check_no_f(names: Iterable[str]) -> None:
    if any(name.lower() in ("f", *GROUPS["f"]) for name in names):
        raise ValueError(
            "Slater–Koster sets have s, p and d orbitals only. For f shells, use a Wannier model "
            "or GPAW."
        )


def check_keys(given: object, known: Collection[str], owner: str) -> None:
    """Raise unless `given` is a mapping with no other keys than `known`."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{owner} must be a dict, got {given!r}.")
    for key in given:
        if key not in known:
            raise ValueError(f"{owner}: {unknown('key', key, known)}")


@dataclass(frozen=True)
class Species:
    """An element's on-site levels, by orbital or group of orbitals, and its valence electrons."""

    symbol: str
    levels: tuple[tuple[str, float], ...]
    electrons: float | None

    @classmethod
    def parse(cls, label: str, given: Mapping[str, Any]) -> "Species":
        symbol = element(label)
        check_no_f([str(key) for key in given] if isinstance(given, Mapping) else [])
        check_keys(given, ["electrons", *LEVELS], f"Species {symbol}")
        values = {key: finite_number(value, f"{symbol}'s {key}") for key, value in given.items()}
        electrons = values.pop("electrons", None)
        if electrons is not None and electrons < 0:
            raise ValueError(f"{symbol}'s electrons can't be negative, got {electrons:g}.")
        names = [name for key in values for name in orbital_names(key)]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{symbol} has two levels for {', '.join(repeated)}: keep one.")
        return cls(symbol, tuple((key, values[key]) for key in LEVELS if key in values), electrons)

    def todict(self) -> dict[str, float]:
        return ({} if self.electrons is None else {"electrons": self.electrons}) | dict(self.levels)

    @cached_property
    def energies(self) -> dict[str, float]:
        """The level of each orbital, in the order s, p, d and m = −l…l."""
        given = {name: level for key, level in self.levels for name in orbital_names(key)}
        return {name: given[name] for name in QUANTUM_NUMBERS if name in given}

    @cached_property
    def ells(self) -> tuple[int, ...]:
        return tuple(sorted({QUANTUM_NUMBERS[name][0] for name in self.energies}))

    def is_alike(self, orbitals: Collection[str]) -> bool:
        """Whether these orbitals all have one level, or are all absent."""
        return len({self.energies.get(name) for name in orbitals}) == 1

    @property
    def is_spherical(self) -> bool:
        return all(self.is_alike(names) for names in ORBITALS[:3])

    @property
    def is_cubic(self) -> bool:
        return all(self.is_alike(GROUPS[group]) for group in ("p", "t2g", "eg"))


def needed_integrals(first: Species, second: Species) -> list[str]:
    """The independent integrals of a pair. Between like atoms, "pss" is "sps" and so on."""
    return [
        name
        for a in first.ells
        for b in second.ells
        if a <= b or first.symbol != second.symbol
        for name in integral_names(a, b)
    ]


@dataclass(frozen=True)
class Hoppings:
    """Two-centre integrals from `first` to `second`, tabulated by neighbour distance."""

    first: str
    second: str
    distances: tuple[float, ...]
    integrals: tuple[tuple[str, tuple[float, ...]], ...]

    @classmethod
    def parse(cls, pair: str, given: Any, species: Mapping[str, Species]) -> "Hoppings":
        first, second = split_pair(pair, species)
        owner = f"Hopping {first}-{second}"
        check_keys(given, ["distance", *INTEGRALS], owner)
        if not given:
            return cls(first, second, (), ())
        needed = needed_integrals(species[first], species[second])
        if not needed:
            raise ValueError(f"{owner}: one of these species has no orbitals, so remove it.")
        if extra := [name for name in given if name not in ["distance", *needed]]:
            raise ValueError(
                f"{owner} has no use for {', '.join(extra)}: its orbitals need {', '.join(needed)}."
            )
        if missing := [name for name in ["distance", *needed] if name not in given]:
            raise ValueError(f"{owner} lacks {', '.join(missing)}. Give 0 for no hopping.")
        rows = {name: numbers(given[name], f"{owner}'s {name}") for name in ["distance", *needed]}
        distances = rows.pop("distance")
        if not distances or (np.diff([0, *distances]) <= 0).any():
            raise ValueError(f"{owner}: distances must be positive and rise, got {distances}.")
        for name, row in rows.items():
            if len(row) != len(distances):
                raise ValueError(
                    f"{owner}: {name} needs one value for each of the {len(distances)} "
                    f"distances, got {len(row)}."
                )
        return cls(first, second, distances, tuple(rows.items()))

    def todict(self) -> dict[str, list[float]]:
        rows = (("distance", self.distances), *self.integrals) if self.distances else ()
        return {name: list(row) for name, row in rows}

    def reversed(self) -> "Hoppings":
        """The same integrals, from `second` to `first`."""
        integrals = tuple((mirrored(name), row) for name, row in self.integrals)
        return Hoppings(self.second, self.first, self.distances, integrals)

    def nearest(self, lengths: Array) -> Array:
        """The index of the tabulated distance that is closest to each length."""
        return np.abs(lengths[:, None] / self.distances - 1).argmin(axis=1)

    def values(self, first: int, second: int, lengths: Array) -> Array:
        """V_ll′μ at these bond lengths; shape (bond, μ)."""
        table = [self._rows[name] for name in integral_names(first, second)]
        return np.transpose(table)[self.nearest(lengths)]

    @cached_property
    def _rows(self) -> dict[str, Array]:
        implied = self.reversed().integrals if self.first == self.second else ()
        return {name: frozen(row) for name, row in (*self.integrals, *implied)}


def both_ways(tables: Sequence[Hoppings]) -> dict[tuple[str, str], Hoppings]:
    """Each pair's table under both orders of its species."""
    mirrors = [table.reversed() for table in tables if table.first != table.second]
    return {(table.first, table.second): table for table in (*tables, *mirrors)}


def split_pair(
    pair: object, species: Mapping[str, Species], owner: str = "hopping"
) -> tuple[str, str]:
    """The two elements of "Ni-O"."""
    labels = pair if isinstance(pair, tuple) else re.split(r"[-\s]+", str(pair).strip())
    if len(labels) != 2:
        raise ValueError(f"Name a pair of species as in 'Ni-O', got {pair!r}.")
    first, second = map(element, labels)
    for symbol in (first, second):
        if symbol not in species:
            raise ValueError(
                f"{owner.capitalize()} {first}-{second} needs {symbol}: add it to the species."
            )
    return first, second


def numbers(given: Any, name: str) -> tuple[float, ...]:
    """One finite number or a list of them."""
    return tuple(finite_number(value, name) for value in (given if np.ndim(given) else [given]))


def parse_shell(given: Shell | Mapping[str, Any], species: Mapping[str, Species]) -> Shell:
    """A `Shell`, or the result of its `todict`, checked against the set's orbitals."""
    if isinstance(given, Mapping):
        given = Shell.fromdict(given)
    if not isinstance(given, Shell):
        raise TypeError(f"shells must be a list of Shell, got {given!r} in it.")
    if given.atoms is not None:
        raise ValueError(
            "A set's shells hold for every structure, so they can't name atoms: pass this shell "
            "to the calculator's shells= instead."
        )
    present = species[given.element].energies if given.element in species else {}
    if missing := [name for name in given.orbitals if name not in present]:
        raise ValueError(
            f"The {given.element} shell names {', '.join(missing)}, which the set lacks: "
            f"give species {given.element} a level for them."
        )
    return given

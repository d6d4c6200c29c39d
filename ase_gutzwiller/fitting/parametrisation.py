"""A set as a vector x of free parameters, in which H(k) = Σ_p x_p D_p(k) is linear."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product
from numbers import Integral
from typing import Any

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import GROUPS, QUANTUM_NUMBERS, orbital_names
from ase_gutzwiller.models.bonds import (
    CLOSEST,
    SHELL_WIDTH,
    find_bonds,
    neighbour_shells,
)
from ase_gutzwiller.models.slater_koster import SlaterKoster
from ase_gutzwiller.models.slater_koster.hamiltonian import assemble
from ase_gutzwiller.models.slater_koster.layout import Geometry, equivalent_orbitals
from ase_gutzwiller.models.slater_koster.orientation import cubic_axes
from ase_gutzwiller.models.slater_koster.parameters import (
    Hoppings,
    Species,
    both_ways,
    check_no_f,
    element,
    needed_integrals,
    split_pair,
)
from ase_gutzwiller.models.two_centre import LETTERS
from ase_gutzwiller.numerics.arrays import Array

#: Complex elements of all D_p(k) together: 1.6 GB.
_LARGEST_DESIGN = 10**8


@dataclass(frozen=True)
class Level:
    """The on-site energy that symmetry-equivalent orbitals share."""

    symbol: str
    orbitals: tuple[str, ...]

    @property
    def ends(self) -> tuple[tuple[str, int], tuple[str, int]]:
        """The element and l on either side of the matrix element."""
        end = self.symbol, QUANTUM_NUMBERS[self.orbitals[0]][0]
        return end, end


@dataclass(frozen=True)
class Hopping:
    """One two-centre integral of the neighbour shell number `shell`, counted from 0."""

    pair: tuple[str, str]
    name: str
    shell: int
    distance: float

    @property
    def ends(self) -> tuple[tuple[str, int], tuple[str, int]]:
        first, second = (LETTERS.index(letter) for letter in self.name[:2])
        return (self.pair[0], first), (self.pair[1], second)


class Parametrisation:
    """The levels that the symmetry of a crystal allows, and the integrals of its neighbours."""

    def __init__(self, atoms: Atoms, orbitals: Any, neighbours: Any) -> None:
        self.orbitals = _parse_orbitals(orbitals, atoms)
        species = {
            symbol: Species.parse(symbol, dict.fromkeys(names, 0.0))
            for symbol, names in self.orbitals.items()
        }
        self.distances = neighbour_shells(atoms, _parse_neighbours(neighbours, species))
        cutoff = max((row[-1] for row in self.distances.values() if row), default=CLOSEST)
        self.crystal, groups = _align(atoms, cutoff * (1 + SHELL_WIDTH))
        self.parameters: list[Level | Hopping] = [
            Level(symbol, present)
            for (symbol, names), group in product(self.orbitals.items(), groups)
            if (present := tuple(name for name in group if name in names))
        ]
        self.parameters += [
            Hopping(pair, name, shell, distance)
            for pair, row in self.distances.items()
            for name in needed_integrals(species[pair[0]], species[pair[1]])
            for shell, distance in enumerate(row)
        ]

    def model(self, x: Array, electrons: Mapping[str, float], **options: Any) -> SlaterKoster:
        """The set with these parameters."""
        species, hoppings = self._tables(x)
        for symbol, count in electrons.items():
            if element(symbol) not in species:
                raise ValueError(f"electrons names {symbol}, which is not in the structure.")
            species[element(symbol)]["electrons"] = count
        return SlaterKoster(species, hoppings, atoms=self.crystal, **options)

    def design(self, kpts: Array) -> Array:
        """D_p(k) = ∂H(k)/∂x_p; shape (k, p, n, n)."""
        count = len(self.parameters)
        if count * len(kpts) * len(self.labels) ** 2 > _LARGEST_DESIGN:
            raise ValueError(
                f"{count} parameters, {len(kpts)} k-points and {len(self.labels)} orbitals are "
                "too many to fit at once: use the primitive cell, or fewer k-points."
            )
        geometry = self.model(np.zeros(count), {})._form
        assert isinstance(geometry, Geometry)
        layout = geometry.lay_out(self.crystal)
        matrices = []
        for unit in np.eye(count):
            levels, hoppings = self._tables(unit)
            species = {symbol: Species.parse(symbol, levels[symbol]) for symbol in levels}
            tables = [Hoppings.parse(pair, table, species) for pair, table in hoppings.items()]
            matrices.append(assemble(layout, species, both_ways(tables)).bloch(kpts)[0])
        return np.stack(matrices, axis=1)

    @property
    def labels(self) -> list[tuple[str, str]]:
        """The element and the name of each orbital of the crystal."""
        return [(symbol, name) for symbol in self.crystal.symbols for name in self.orbitals[symbol]]

    def members(self, label: str) -> Array:
        return select_orbitals(label, self.labels)

    def _tables(self, x: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        keys = {names: key for key, names in GROUPS.items()}
        species: dict[str, Any] = {symbol: {} for symbol in self.orbitals}
        hoppings: dict[str, Any] = {
            "-".join(pair): {"distance": row} if row else {} for pair, row in self.distances.items()
        }
        for parameter, value in zip(self.parameters, x.tolist(), strict=True):
            if isinstance(parameter, Level):
                names = parameter.orbitals
                species[parameter.symbol] |= dict.fromkeys(
                    [keys[names]] if names in keys else names, value
                )
            else:
                hoppings["-".join(parameter.pair)].setdefault(parameter.name, []).append(value)
        return species, hoppings


def select_orbitals(label: str, orbitals: Sequence[tuple[str, str]]) -> Array:
    """Which of these (element, name) a label such as "Ni t2g", "O p" or "Ni" selects."""
    symbol, *groups = str(label).split() or [""]
    symbol, names = element(symbol), orbital_names(groups or list(QUANTUM_NUMBERS))
    return np.array([own == symbol and name in names for own, name in orbitals])


def _parse_orbitals(given: Any, atoms: Atoms) -> dict[str, tuple[str, ...]]:
    symbols = list(dict.fromkeys(atoms.symbols))
    if not isinstance(given, Mapping):
        given = dict.fromkeys(symbols, given)
    named = {element(label): value for label, value in given.items()}
    if set(named) != set(symbols):
        raise ValueError(
            f"orbitals must name each of {', '.join(symbols)} and no other element; got "
            f"{', '.join(named)}. Give '' for an element without orbitals."
        )
    orbitals = {symbol: _expand(named[symbol]) for symbol in symbols}
    if not any(orbitals.values()):
        raise ValueError("There are no orbitals to fit: give at least one element some.")
    return orbitals


def _expand(given: str | Sequence[str]) -> tuple[str, ...]:
    """The single orbitals of "spd", "s t2g" or a list, in the order of the Hamiltonian."""
    words = given.split() if isinstance(given, str) else list(given)
    groups = [part for word in words for part in (word if set(word) <= set("spdf") else [word])]
    names = orbital_names(groups) if groups else ()
    check_no_f(names)
    return tuple(name for name in QUANTUM_NUMBERS if name in names)


def _parse_neighbours(given: Any, species: dict[str, Species]) -> dict[tuple[str, str], int]:
    active = [symbol for symbol in species if species[symbol].levels]
    pairs = list(combinations_with_replacement(active, 2))
    if isinstance(given, Mapping):
        named = {frozenset(split_pair(pair, species)): count for pair, count in given.items()}
        if set(named) != set(map(frozenset, pairs)):
            needed = ", ".join("-".join(pair) for pair in pairs)
            raise ValueError(f"neighbours must name each of {needed}; got {list(given)}.")
    else:
        named = dict.fromkeys(map(frozenset, pairs), given)
    for count in named.values():
        if isinstance(count, bool) or not isinstance(count, Integral) or int(count) < 0:
            raise ValueError(f"neighbours counts shells: give 0, 1, 2, ...; got {count!r}.")
    if not any(named.values()):
        raise ValueError("There is no hopping to fit: give at least one pair a neighbour shell.")
    return {pair: int(named[frozenset(pair)]) for pair in pairs}


def _align(atoms: Atoms, cutoff: float) -> tuple[Atoms, list[tuple[str, ...]]]:
    """The crystal, on its cubic axes if more levels split there, and its groups of orbitals."""
    bonds = find_bonds(atoms, cutoff, CLOSEST)
    choices = []
    for axes in (np.eye(3), cubic_axes(bonds, SHELL_WIDTH)):
        if axes is not None:
            cell = atoms.cell.array @ axes.T
            turned = Atoms(atoms.numbers, atoms.positions @ axes.T, cell=cell, pbc=atoms.pbc)
            choices.append((turned, equivalent_orbitals(find_bonds(turned, cutoff, CLOSEST))))
    return max(choices, key=lambda choice: len(choice[1]))

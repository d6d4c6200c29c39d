"""Whether tabulated hoppings fit a structure, and where each of them goes."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import ORBITALS, rotation_matrix
from ase_gutzwiller.models.bonds import Bonds, connected_pieces, find_bonds
from ase_gutzwiller.models.slater_koster.orientation import Orientation, cubic_axes, orientations
from ase_gutzwiller.models.slater_koster.parameters import Hoppings, Species
from ase_gutzwiller.numerics.arrays import Array

#: Atoms overlap when they are nearer than this fraction of the shortest tabulated distance.
_OVERLAP = 0.25
#: Rounding must not decide the fate of a structure that lies right at a tolerance.
_ROUNDING = 1e-9
_REMEDY = (
    "Use the set's own geometry or a distance-dependent set, or fit a set to this structure with "
    "fit_slater_koster."
)


@dataclass(frozen=True, eq=False)
class MatchedBonds:
    """The bonds that carry hopping, the lengths to look up for them, and `axes` (atom, 3, 3).

    Bonded atoms share their axes.
    """

    symbols: tuple[str, ...]
    bonds: Bonds
    lengths: Array
    axes: Array


@dataclass(frozen=True, eq=False)
class Geometry:
    """The structures that a set is valid for. `hoppings` holds each pair in both orders."""

    species: Mapping[str, Species]
    hoppings: Mapping[tuple[str, str], Hoppings]
    crystal: Atoms | None
    tolerance: float
    distortion: float

    def lay_out(self, atoms: Atoms) -> MatchedBonds:
        """Place the hoppings on `atoms`, or raise ValueError with the reason why they don't fit."""
        bonds = self._find_bonds(atoms, self._margin)
        symbols = tuple(atoms.get_chemical_symbols())
        self.check_species(set(symbols))
        self._check_lengths(bonds)
        lengths, axes = bonds.lengths.copy(), np.tile(np.eye(3), (len(atoms), 1, 1))
        pieces = connected_pieces(bonds, len(atoms))
        for piece in np.unique(pieces):
            members, inside = np.flatnonzero(pieces == piece), pieces[bonds.first] == piece
            if not inside.any():
                self._check_lone_atom(atoms, int(members[0]))
            elif self.crystal is None:
                axes[members] = self._cubic_axes(bonds[inside], {symbols[i] for i in members})
            else:
                found = self._orient(bonds[inside])
                axes[members], lengths[inside] = found.axes, np.linalg.norm(found.ideal, axis=1)
        hopping = self._in_reach(bonds, lengths, self.tolerance)
        return MatchedBonds(symbols, bonds[hopping], lengths[hopping], axes)

    def check(self) -> None:
        """Raise unless the levels and the tabulated distances suit the set's own crystal."""
        if self.crystal is None:
            for species in self.species.values():
                if not species.is_cubic:
                    raise ValueError(
                        f"The levels of {species.symbol} are less symmetric than t2g and eg, so "
                        "the set needs a crystal that defines its axes."
                    )
            return
        if set(self.crystal.symbols) != set(self.species):
            raise ValueError(
                f"The crystal is {self.crystal.symbols}, but the species are "
                f"{', '.join(self.species)}: use the same elements in both."
            )
        self.check_species(set(self.species))
        self._check_tables(self.crystal_bonds)
        for pair, table in self.hoppings.items():
            lengths = self.crystal_bonds.lengths[self.crystal_bonds.by_pair.get(pair, [])]
            for distance in table.distances:
                if not (np.abs(lengths / distance - 1) <= self.tolerance + _ROUNDING).any():
                    raise ValueError(
                        f"The crystal has no {'-'.join(pair)} bond of {distance:.4f} Å. Its "
                        f"shortest are {_listed(lengths)} Å: check the distances and their unit."
                    )
        self._check_site_symmetry()

    @property
    def _margin(self) -> float:
        return self.tolerance + self.distortion + _ROUNDING

    @cached_property
    def crystal_bonds(self) -> Bonds:
        assert self.crystal is not None
        return self._find_bonds(self.crystal, 4 * self._margin)

    def _find_bonds(self, atoms: Atoms, margin: float) -> Bonds:
        distances = [value for table in self.hoppings.values() for value in table.distances] or [1]
        # A crystal's bond may itself be longer than its tabulated distance by the tolerance.
        cutoff = max(distances) * (1 + self.tolerance) * (1 + margin)
        return find_bonds(atoms, cutoff, _OVERLAP * min(distances))

    def _in_reach(self, bonds: Bonds, lengths: Array, margin: float) -> Array:
        """Which bonds are no longer than the last tabulated distance of their pair."""
        reach = np.zeros(len(bonds))
        for pair, indices in bonds.by_pair.items():
            if pair in self.hoppings:
                reach[indices] = max(self.hoppings[pair].distances, default=0.0)
        return lengths <= reach * (1 + margin + _ROUNDING)

    def check_species(self, symbols: set[str]) -> None:
        if foreign := sorted(symbols - set(self.species)):
            raise ValueError(
                f"The set has no parameters for {', '.join(foreign)}, only for "
                f"{', '.join(self.species)}. Choose another set, or fit one with fit_slater_koster."
            )
        active = sorted(symbol for symbol in symbols if self.species[symbol].levels)
        if not active:
            raise ValueError("None of these elements has orbitals: give a species some levels.")
        for pair in ((one, other) for one in active for other in active):
            if pair not in self.hoppings:
                raise ValueError(
                    f"The set has no hopping {'-'.join(pair)}. Add it, or say that there is none: "
                    f"'hopping {' '.join(pair)}' with the line 'none', or an empty dict."
                )

    def _check_tables(self, bonds: Bonds) -> None:
        bonds = bonds[self._in_reach(bonds, bonds.lengths, self.tolerance)]
        tables = {pair: table.distances for pair, table in self.hoppings.items()}
        self._compare_lengths(bonds, tables, self.tolerance + _ROUNDING)

    def _check_lengths(self, bonds: Bonds) -> None:
        if self.crystal is None:
            self._check_tables(bonds)
            return
        own = self.crystal_bonds
        allowed = {pair: np.unique(own.lengths[i].round(9)) for pair, i in own.by_pair.items()}
        self._compare_lengths(bonds, allowed, self._margin)

    def _compare_lengths(self, bonds: Bonds, allowed: Mapping[Any, Any], margin: float) -> None:
        misfits = np.empty(len(bonds))
        for pair, indices in bonds.by_pair.items():
            ratios = bonds.lengths[indices, None] / np.asarray(allowed.get(pair, []))
            misfits[indices] = np.abs(ratios - 1).min(axis=1, initial=np.inf)
        if (misfits > margin).any():
            bond = int(np.where(misfits > margin, bonds.lengths, np.inf).argmin())
            pair = next(pair for pair, indices in bonds.by_pair.items() if bond in indices)
            known = _listed(allowed.get(pair, []))
            raise ValueError(
                f"The set does not fit: {bonds.describe(bond)} are {bonds.lengths[bond]:.4f} Å "
                f"apart, but its {'-'.join(pair)} distances are {known} Å, each within "
                f"{self.tolerance:.1%}. {_REMEDY}"
            )

    def _orient(self, bonds: Bonds) -> Orientation:
        found = next(orientations(bonds, self.crystal_bonds, 4 * self._margin), None)
        if found is None:
            raise ValueError(
                "The set does not fit: the distances are those of its crystal, but the angles "
                f"between the bonds are not. {_REMEDY}"
            )
        if found.misfits.max() > self.distortion + _ROUNDING:
            bond = int(found.misfits.argmax())
            raise ValueError(
                f"The set does not fit: the structure is strained or its atoms are displaced. The "
                f"bond between {bonds.describe(bond)} is off by {found.misfits[bond]:.2%}, and "
                f"tabulated hoppings allow {self.distortion:.2%}. {_REMEDY}"
            )
        if abs(found.scale - 1) > self.tolerance + _ROUNDING:
            raise ValueError(
                f"The set does not fit: the distances differ from its crystal's by "
                f"{found.scale - 1:+.2%}, and it allows {self.tolerance:.2%}. {_REMEDY}"
            )
        return found

    def _cubic_axes(self, bonds: Bonds, symbols: set[str]) -> Array:
        axes = cubic_axes(bonds, self.tolerance)
        split = sorted(symbol for symbol in symbols if not self.species[symbol].is_spherical)
        if axes is None and split:
            raise ValueError(
                f"The set does not fit: {split[0]} tells t2g from eg, but the bonds around atom "
                f"{bonds.first[0]} define no cubic axes. Give it one d level, or a cubic structure."
            )
        return np.eye(3) if axes is None else axes

    def _check_lone_atom(self, atoms: Atoms, index: int) -> None:
        species = self.species[atoms.symbols[index]]
        hops = any(
            table.distances for pair, table in self.hoppings.items() if species.symbol in pair
        )
        if not species.is_spherical or (hops and (len(atoms) > 1 or atoms.pbc.any())):
            raise ValueError(
                f"The set does not fit: atom {index} ({species.symbol}) has no neighbour within "
                "its range, so it has neither hopping nor crystal axes. Check that the structure "
                "has a cell, in Å, and that atoms.pbc is set."
            )

    def _check_site_symmetry(self) -> None:
        """Split levels that lack a symmetry of the crystal would depend on how it is held."""
        split = [species for species in self.species.values() if not species.is_spherical]
        for group in equivalent_orbitals(self.crystal_bonds) if split else ():
            for species in split:
                if not species.is_alike(group):
                    raise ValueError(
                        f"The crystal's symmetry mixes {', '.join(group)}, so {species.symbol} "
                        "needs one level for them. Levels refer to the x, y and z of its cell."
                    )


def equivalent_orbitals(bonds: Bonds) -> list[tuple[str, ...]]:
    """The groups of orbitals that the point group of a crystal with these bonds mixes."""
    if not len(bonds):
        return list(ORBITALS[:3])
    rotations = np.array([found.rotation for found in orientations(bonds, bonds, 1e-3)])
    groups: list[tuple[str, ...]] = []
    for ell, names in enumerate(ORBITALS[:3]):
        mixes = np.abs(rotation_matrix(ell, rotations)).max(axis=0) > 1e-2
        joined = np.linalg.matrix_power(mixes, len(names))
        groups += dict.fromkeys(tuple(np.array(names)[row].tolist()) for row in joined)
    return groups


def _listed(lengths: Any) -> str:
    return ", ".join(f"{value:.4f}" for value in np.unique(np.round(lengths, 4))[:8]) or "no"

"""Tests the names that a user gives the orbitals: against the files, and against symmetry."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np

from ase_gutzwiller.atom.harmonics import QUANTUM_NUMBERS
from ase_gutzwiller.models.tight_binding import Orbital
from ase_gutzwiller.models.wannier.action import Action, space_group
from ase_gutzwiller.models.wannier.functions import (
    HARMONICS,
    SHELLS,
    WANNIER90_ORDER,
    Function,
    angular_vector,
)
from ase_gutzwiller.models.wannier.hoppings import Hoppings, aligned
from ase_gutzwiller.models.wannier.matching import POSITION_TOLERANCE
from ase_gutzwiller.models.wannier.placement import Crystal, sealed
from ase_gutzwiller.numerics.arrays import Array

#: Wannier90's order, that of m, and two Cartesian ones.
_CONVENTIONS = (
    WANNIER90_ORDER,
    HARMONICS,
    ("s", "px", "py", "pz", "dz2", "dx2-y2", "dxy", "dxz", "dyz", *SHELLS["f"]),
    ("s", "px", "py", "pz", "dxy", "dyz", "dxz", "dx2-y2", "dz2", *SHELLS["f"]),
)
#: The factor by which one naming must fit better than another, and in eV² a misfit that is none.
_CLEARLY, _NOISE = 10, 1e-5
_OPERATIONS, _TRANSLATIONS = 12, 125


class _SymmetryTest:
    """By how much the hoppings break the crystal's rotations, if the harmonics have these names.

    The mean over spin is used, which magnetism doesn't touch, and a sample of the rotations.
    """

    def __init__(self, crystal: Crystal) -> None:
        hamiltonian, atoms = crystal.hamiltonian, crystal.atoms
        assert atoms is not None
        self.rows = [i for i, each in enumerate(hamiltonian.orbitals) if _is_harmonic(each)]
        self.orbitals = [hamiltonian.orbitals[row] for row in self.rows]
        strongest = np.argsort(-(np.abs(hamiltonian.blocks) ** 2).sum(axis=(0, 2, 3)))
        strongest = strongest[:_TRANSLATIONS]
        blocks, rows = hamiltonian.blocks[:, strongest].real, np.array(self.rows, int)
        starts = range(0, blocks.shape[-1], len(hamiltonian.orbitals))
        mean = np.mean([blocks[:, :, i + rows[:, None], i + rows] for i in starts], axis=(0, 1))
        self.table = Hoppings(hamiltonian.translations[strongest], mean[None])
        self.atoms, self.sites = atoms, crystal.sites[rows]
        try:
            group = space_group(atoms, 2 * POSITION_TOLERANCE)
        except ValueError:
            group = (np.zeros((0, 3, 3)),) * 3
        first = np.unique(group[0].reshape(-1, 9), axis=0, return_index=True)[1]
        sample = np.random.default_rng(0).permutation(first)[:_OPERATIONS]
        self.operations = list(zip(*(each[sample] for each in group), strict=True))

    def misfit(self, names: Sequence[str], enough: float = np.inf) -> float:
        """Σ |g H g⁻¹ − H|², or any value above `enough`. `names` are those of all orbitals."""
        orbitals = [
            replace(o, name=names[i]) for i, o in zip(self.rows, self.orbitals, strict=True)
        ]
        crystal = Crystal(sealed(orbitals, self.table, "none"), self.atoms, self.sites)
        action, total = Action.on(crystal, self.atoms), _NOISE
        for operation in self.operations:
            if total <= enough and (turned := action.turned(*operation)):
                total += (np.subtract(*aligned([turned, self.table]).blocks) ** 2).sum()
        return total


def _is_harmonic(orbital: Orbital) -> bool:
    return orbital.atom is not None and orbital.name in QUANTUM_NUMBERS


def _names(crystal: Crystal) -> list[str]:
    return [orbital.name for orbital in crystal.hamiltonian.orbitals]


def more_symmetric(first: Crystal, second: Crystal) -> Crystal | None:
    """Of two namings of one Hamiltonian, the one that symmetry clearly prefers."""
    if _names(first) == _names(second):
        return first
    one, other = (_SymmetryTest(each).misfit(_names(each)) for each in (first, second))
    return first if _CLEARLY * one < other else second if _CLEARLY * other < one else None


def check_order(crystal: Crystal, statement: str) -> None:
    """Warn if the same names in another order give the Hamiltonian its crystal's symmetry."""
    names = _names(crystal)
    if not (
        others := [other for other in dict.fromkeys(_reorderings(crystal)) if [*other] != names]
    ):
        return
    test = _SymmetryTest(crystal)
    if (enough := test.misfit(names) / _CLEARLY) < _NOISE:
        return
    misfits = [test.misfit(other, enough) for other in others]
    if min(misfits) < enough:
        best = others[int(np.argmin(misfits))]
        orbitals = crystal.hamiltonian.orbitals
        atom = next(o.atom for o, name in zip(orbitals, best, strict=True) if o.name != name)
        rows = [row for row, orbital in enumerate(orbitals) if orbital.atom == atom]
        warnings.warn(
            f"{statement} gives atom {atom} the orbitals {[names[row] for row in rows]}, with "
            "which the hoppings break the crystal's symmetry. They have it in the order "
            f"{[best[row] for row in rows]}: list the orbitals one by one in orbitals=.",
            stacklevel=3,
        )


def _reorderings(crystal: Crystal) -> Iterator[tuple[str, ...]]:
    """The names in the orders of other programs; and each pair or triple in any order."""
    names = np.array(_names(crystal), object)
    shells: dict[tuple[int | None, int], list[int]] = {}
    for row, orbital in enumerate(crystal.hamiltonian.orbitals):
        if _is_harmonic(orbital):
            shells.setdefault((orbital.atom, QUANTUM_NUMBERS[orbital.name][0]), []).append(row)
    kinds = dict.fromkeys(tuple(names[rows]) for rows in shells.values())
    changes = [{kind: sorted(kind, key=order.index) for kind in kinds} for order in _CONVENTIONS]
    for kind in kinds:
        few = permutations(kind) if len(kind) <= 3 else ()
        changes += [{kind: list(new)} for new in (*few, *(each[kind] for each in changes[:4]))]
    for change in changes:
        other = names.copy()
        for rows in shells.values():
            other[rows] = change.get(tuple(names[rows]), names[rows])
        yield tuple(other)


def check_against(
    given: Sequence[Function], known: Sequence[Function], trusted: Array, witness: str
) -> bool:
    """Warn, and return False, if a `trusted` one of the `known` functions is another orbital."""
    for index, (ours, theirs) in enumerate(zip(given, known, strict=True)):
        vectors = [angular_vector(Orbital(None, f.name or "", f.axes)) for f in (ours, theirs)]
        if not trusted[index] or vectors[0] is None or vectors[1] is None:
            continue
        # The same projection several times only marks a site.
        if abs(vectors[0] @ vectors[1]) > 0.99 or sum(map(theirs.same_orbital, known)) > 1:
            continue
        other = "the same along other axes" if ours.name == theirs.name else theirs.name
        warnings.warn(
            f"orbitals= calls function {index + 1} {ours.name}, but by {witness} it is {other}. "
            "orbitals= is followed: correct it, or leave it out.",
            stacklevel=3,
        )
        return False
    return True

"""The free atoms' orbitals in a structure: their names and axes, and their functions."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
from ase import Atoms
from scipy import sparse

from ase_gutzwiller.atom.harmonics import ORBITALS, QUANTUM_NUMBERS
from ase_gutzwiller.dft.eigensolver import AtomicParts
from ase_gutzwiller.dft.plane_waves import AtomicFunction
from ase_gutzwiller.dft.site_axes import site_axes
from ase_gutzwiller.dft.species import BoundState, Species
from ase_gutzwiller.models.tight_binding import Orbital


def atomic_orbitals(atoms: Atoms, species: Sequence[Species]) -> tuple[Orbital, ...]:
    """The outermost state of each l has the harmonics' names. Others have one, such as "3p"."""
    axes = site_axes(atoms, [atom for atom, each in enumerate(species) if each.outermost(2)])
    orbitals = []
    for atom, each in enumerate(species):
        for state in each.states:
            is_named = state is each.outermost(state.ell)
            names = ORBITALS[state.ell] if is_named else [state.label] * (2 * state.ell + 1)
            own = axes.get(atom, np.eye(3)) if state.ell > 1 else np.eye(3)
            orbitals += [Orbital(atom, name, own) for name in names]
    return tuple(orbitals)


def quantum_numbers(
    species: Sequence[Species], orbitals: Sequence[Orbital]
) -> Iterator[tuple[BoundState, int]]:
    """Each orbital's state, and its position in the order m = −l…l."""
    seen: Counter[tuple[int, str]] = Counter()
    for each in orbitals:
        assert each.atom is not None
        if each.name in QUANTUM_NUMBERS:
            ell, position = QUANTUM_NUMBERS[each.name]
            state = species[each.atom].outermost(ell)
        else:
            state = next(s for s in species[each.atom].states if s.label == each.name)
            position = seen[each.atom, each.name]
            seen[each.atom, each.name] += 1
        assert state is not None
        yield state, position


def atomic_parts(
    species: Sequence[Species], orbitals: Sequence[Orbital], correlated: int
) -> AtomicParts:
    """The first `correlated` of the `orbitals` are those of the shells."""
    rows = list(zip(orbitals, quantum_numbers(species, orbitals), strict=True))

    def functions(count: int, kind: str) -> list[AtomicFunction]:
        found = []
        for (atom, state), group in groupby(rows[:count], lambda row: (row[0].atom, row[1][0])):
            members = list(group)
            positions = tuple(position for _, (_, position) in members)
            assert atom is not None
            found.append(AtomicFunction(atom, getattr(state, kind), positions, members[0][0].axes))
        return found

    return AtomicParts(
        [AtomicFunction(atom, p) for atom, each in enumerate(species) for p in each.projectors],
        sparse.csr_array(sparse.block_diag([each.overlap for each in species])),
        functions(correlated, "dual"),
        functions(len(rows), "confined"),
    )

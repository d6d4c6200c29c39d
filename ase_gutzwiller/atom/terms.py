"""The terms of a shell of up to five orbitals, by name."""

from collections.abc import Iterator, Sequence
from itertools import permutations, product

import numpy as np

from ase_gutzwiller.atom.fock import electron_numbers, one_body
from ase_gutzwiller.atom.harmonics import GROUPS, QUANTUM_NUMBERS, rotation_matrix
from ase_gutzwiller.atom.multiplets import LETTERS, SUPERSCRIPTS, half_integer
from ase_gutzwiller.atom.operators import orbital_moment, spin_moment
from ase_gutzwiller.numerics.arrays import Array, dagger

#: Characters of the cubic group's representations under the quarter and third turns.
_CUBIC = {"A1": (1, 1), "A2": (-1, 1), "E": (0, -1), "T1": (1, 0), "T2": (-1, 0)}
_CUBIC_DIMENSIONS = {"A1": 1, "A2": 1, "E": 2, "T1": 3, "T2": 3}


def term_spaces(names: Sequence[str], basis: Array) -> Iterator[tuple[int, str, Array, Array]]:
    """(N, name, the Fock states with N electrons, orthonormal columns that span the term).

    The columns of `basis` (2n, 2n) are the spin-orbitals on which the Fock states are built.
    Whole s, p and d shells have LS names (³F), t2g and eg shells cubic ones (³T1), and other
    sets of orbitals the spin alone (S=1). Terms of the same name come together.
    """
    numbers = electron_numbers(len(basis))
    kind = next((key for key, group in GROUPS.items() if set(group) == set(names)), None)
    spin_squared = _squared(dagger(basis) @ spin_moment(len(names)) @ basis / 2)
    if kind in ("t2g", "eg"):
        orbital, letters = _cubic_label(names, basis)
    elif kind is None:
        orbital, letters = 0 * spin_squared, {}
    else:
        orbital = _squared(dagger(basis) @ orbital_moment(names) @ basis)
        letters = {ell * (ell + 1.0): letter for ell, letter in enumerate(LETTERS)}
    # The spin's steps are so wide that one eigenvalue names both quantum numbers.
    label = 1000 * spin_squared + orbital
    for number in range(len(basis) + 1):
        states = np.flatnonzero(numbers == number)
        values, vectors = np.linalg.eigh(label[np.ix_(states, states)])
        values = np.round(values, 4)
        for value in np.unique(values):
            multiplicity = round(np.sqrt(1 + abs(value) / 250))
            rest = round(value - 250 * (multiplicity**2 - 1), 4)
            if letters:
                name = SUPERSCRIPTS[multiplicity] + letters[rest]
            else:
                name = f"S={half_integer(multiplicity - 1)}"
            yield number, name, states, vectors[:, values == value]


def _squared(components: Array) -> Array:
    """Σ_i Ô_i² on Fock space, from one-particle matrices (3, M, M)."""
    x, y, z = (one_body(component) for component in components)
    return (x @ x + y @ y + z @ z).toarray()


def _cubic_label(names: Sequence[str], basis: Array) -> tuple[Array, dict[float, str]]:
    """An operator whose eigenvalue tells the cubic representation, and the names of its values.

    The sum over a class of rotations has the eigenvalue (class size)·χ/dimension.
    """
    keep = [QUANTUM_NUMBERS[name][1] for name in names]
    modes = len(basis)
    filled = (np.arange(2**modes)[:, None] >> np.arange(modes)) & 1 == 1
    label = np.zeros((2**modes, 2**modes), complex)
    for rotation in cubic_rotations():
        weight = {1: 1.0, 0: 0.25}.get(round(np.trace(rotation)))
        if weight is None:
            continue
        orbital = rotation_matrix(2, rotation)[np.ix_(keep, keep)]
        single = dagger(basis) @ np.kron(np.eye(2), orbital) @ basis
        for number in range(modes + 1):
            states = np.flatnonzero(filled.sum(axis=1) == number)
            members = np.nonzero(filled[states])[1].reshape(len(states), number)
            minors = single[members[:, None, :, None], members[None, :, None, :]]
            label[np.ix_(states, states)] += weight * np.linalg.det(minors)
    values = {
        round((6 * quarter + 2 * third) / _CUBIC_DIMENSIONS[name], 4): name
        for name, (quarter, third) in _CUBIC.items()
    }
    return label, values


def cubic_rotations() -> Array:
    """The 24 proper rotations of the cube; shape (24, 3, 3)."""
    every = np.array(
        [
            np.eye(3)[list(order)] * signs
            for order in permutations(range(3))
            for signs in product((1, -1), repeat=3)
        ]
    )
    return every[np.linalg.det(every) > 0]

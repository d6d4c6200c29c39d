"""Which determinants matter, and what the others would add to the energy.

Both come from Epstein–Nesbet perturbation theory on the present state, as in CIPSI:

    c_a = ⟨a|H|ψ⟩ / (E − H_aa),   ΔE = Σ_a ⟨ψ|H|a⟩ c_a
"""

from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.determinants import DeterminantSpace, OneBody, locate
from ase_gutzwiller.numerics.arrays import Array

#: Terms H_ai c_i are left out if their square is below this share of a typical one.
_SCREENING = 1e-6


class Outside(NamedTuple):
    """The determinants that one step of H leads to, with their first-order coefficients."""

    states: Array
    coefficients: Array
    #: −ΔE.
    gain: float


def _summed(states: Array, values: Array) -> tuple[Array, Array]:
    order = np.argsort(states)
    states = states[order]
    firsts = np.flatnonzero(np.diff(states, prepend=-1))
    return states[firsts], np.add.reduceat(values[order], firsts) if len(firsts) else values


def perturbation(
    space: DeterminantSpace,
    hamiltonian: OneBody,
    energy: float,
    vector: Array,
    gap: float,
    interacting: bool = True,
) -> Outside:
    """`gap` is the least energy denominator."""
    model, parts = space.model, []
    least = _SCREENING * gap**2 / space.size
    for part in model.chunks(space.size):
        states, own = space.states[part], vector[part]
        source, images, terms = model.hops(states)
        values = hamiltonian.terms[terms] * own[source]
        if interacting:
            source, scattered, elements = model.scatterings(states)
            images = np.concatenate([images, scattered])
            values = np.concatenate([values, elements.conj() * own[source]])
        is_large = np.abs(values) ** 2 > least
        parts.append(_summed(images[is_large], values[is_large]))
    images, values = _summed(*map(np.concatenate, zip(*parts, strict=True)))
    is_new = ~locate(space.states, images)[1]
    images, values = images[is_new], values[is_new]
    diagonal = model.diagonal(hamiltonian, images) if interacting else hamiltonian.on(images)
    coefficients = -values / np.maximum(diagonal - energy, gap)
    return Outside(images, coefficients, float(-np.vdot(values, coefficients).real))


def selected(
    space: DeterminantSpace, vector: Array, outside: Outside, emphasis: OneBody, size: int
) -> tuple[DeterminantSpace, Array]:
    """The `size` weightiest determinants, old and new, and the state's estimate between them."""
    states = np.concatenate([space.states, outside.states])
    coefficients = np.concatenate([vector, outside.coefficients])
    kept = np.arange(len(states))
    if len(states) > size:
        weights = np.abs(coefficients) ** 2 * emphasis.on(states)
        # Determinants that symmetry makes alike are taken or left together.
        kept = kept[weights > np.partition(weights, -size)[-size] * (1 - 1e-4)]
    kept = kept[np.argsort(states[kept])]
    return DeterminantSpace(space.model, states[kept]), coefficients[kept]

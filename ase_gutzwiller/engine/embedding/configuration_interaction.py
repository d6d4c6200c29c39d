"""The embedding problem's ground state between determinants: all of them, or a selection.

A selection is made in the bath's natural orbitals, where few determinants matter. It stays frozen
until `refined` is called, so that the energy is a smooth function with an exact gradient.
"""

from dataclasses import dataclass, replace
from math import comb
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.base import AtomicState, Effort
from ase_gutzwiller.engine.embedding.determinants import (
    DeterminantSpace,
    ImpurityModel,
    OneBody,
    SparseHamiltonian,
    atomic_state,
    locate,
)
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem, EmbeddingState
from ase_gutzwiller.engine.embedding.selection import Outside, perturbation, selected
from ase_gutzwiller.numerics.arrays import Array, dagger, real_if_close
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.numerics.krylov import lowest_eigenvector, resolvent_form

#: Up to this size all eigenstates cost less than Davidson's method.
DENSE = 160
#: The error in the energy that a selection aims at, over the energy of a charge fluctuation.
TRUNCATION = 1.5e-4
#: The second-order energy is no bound. Against exact results the error was 1 to 3 times it.
_SAFETY = 3.0
#: The least energy denominator, in the same unit.
_GAP = 0.03
#: A bath mode with fewer electrons or holes than this has its determinants weighted up to it,
#: since r and η follow from the relative change of that number.
_RARE = 2e-3
#: Natural orbitals whose occupations differ by less than this may turn among themselves.
_CLUSTER = 0.05
#: Elements of H times parameters, up to which a response is worth its cost.
_AFFORDABLE = {Effort.REUSED: 0, Effort.LOW: 3e6, Effort.USUAL: 2e7, Effort.HIGH: np.inf}


class Sizes(NamedTuple):
    """Numbers of determinants."""

    #: A smaller sector is solved exactly from the start, and a smaller one than `exact` in the end.
    at_once: int = 15_000
    exact: int = 300_000
    #: The first selection, and the largest. Each is four times the one before.
    first: int = 5_000
    most: int = 320_000
    #: The most elements of H, which bounds a selection without symmetry.
    elements: float = 3e7


class NaturalOrbitals(NamedTuple):
    """The bath's modes in a selection, as columns."""

    orbitals: Array
    #: Their occupations in the bath, and a label that nearly equal ones of a family share.
    filling: Array
    clusters: Array

    @classmethod
    def of(cls, density: Array, family: Array) -> "NaturalOrbitals":
        """The j-th column belongs to the family of the j-th mode."""
        values, vectors = np.linalg.eigh(real_if_close(density, 1e-9) + np.diag(2.0 * family))
        clusters = np.cumsum(np.diff(values, prepend=0) > _CLUSTER)
        places = np.argsort(np.argsort(family, kind="stable"))
        return cls(vectors[:, places], 1 - (values[places] - 2 * family), clusters[places])

    def following(self, density: Array, family: Array) -> Array:
        """The nearest orbitals in which `density` is diagonal between the clusters."""
        vectors = self.of(density, family).orbitals
        overlap = dagger(vectors) @ self.orbitals * (self.clusters[:, None] == self.clusters)
        left, _, right = np.linalg.svd(overlap)
        return vectors @ left @ right


@dataclass(frozen=True, eq=False)
class DeterminantState(EmbeddingState):
    space: DeterminantSpace
    vector: Array
    #: The eigenvalue.
    energy: float
    #: None if the bath's modes are the problem's own.
    natural: NaturalOrbitals | None
    is_exact: bool


class ConfigurationInteraction:
    """Follows one state, which starts as the Slater determinant with the density matrix `guess`.

    That fixes the conserved numbers and the symmetry.
    """

    follows_density = False

    def __init__(self, model: ImpurityModel, guess: Array, sizes: Sizes | None = None) -> None:
        self.model, self.local, self.sizes = model, model.local, sizes or Sizes()
        self.guess = real_if_close(guess, 1e-9)

    def embed(self, problem: EmbeddingProblem, near: EmbeddingState | None) -> "_Embedding":
        return _Embedding(self, problem)

    def state(self, state: EmbeddingState) -> tuple[AtomicState, float]:
        assert isinstance(state, DeterminantState)
        many_body = state.space.shell_density(state.vector[None], np.ones(1))
        return atomic_state(self.model, many_body, state.physical_density)

    def resembles(self, other: object) -> bool:
        return isinstance(other, ConfigurationInteraction) and self.model.resembles(other.model)

    def allow_work(self, share: float) -> None:
        """Its work is bounded by the sizes."""

    def refined(self, state: EmbeddingState, grow: bool) -> tuple[EmbeddingState, bool]:
        """The state on a better selection if one is due, and whether that is so."""
        assert isinstance(state, DeterminantState)
        better = state if state.is_exact else _Embedding(self, state.problem).refined(state, grow)
        return better, better.space is not state.space


class _Embedding:
    def __init__(self, solver: ConfigurationInteraction, problem: EmbeddingProblem) -> None:
        self._solver, self._problem, self._model = solver, problem, solver.model
        self._gap, self._sizes = _GAP * problem.scale, solver.sizes
        self._family = self._model.family[self._model.physical :]

    def _operators(self, natural: NaturalOrbitals | None) -> OneBody:
        if natural is None:
            return self._model.operators
        orbitals = natural.following(self._problem.factors.density, self._family)
        return self._model.operators_in(orbitals)

    def _hamiltonian(self, state: DeterminantState) -> OneBody:
        parameters = self._model.parameters(self._problem, state.multipliers)
        return self._operators(state.natural).combined(parameters)

    def ground_state(
        self, multipliers: Array, near: EmbeddingState | None, tolerance: float
    ) -> DeterminantState:
        if isinstance(near, DeterminantState):
            start = near.space, near.vector, near.natural, near.is_exact
            return replace(self._solved(multipliers, *start, tolerance), truncation=near.truncation)
        model, guess = self._model, self._solver.guess
        limit = self._sizes.at_once if model.doubling == 1 else self._sizes.exact
        if (states := self._sector(_seed(model, guess), limit)) is None:
            return self._first_selection(multipliers, tolerance)
        space = DeterminantSpace(model, states)
        free = space.matrix(model.one_body(-guess.astype(model.dtype)), interacting=False)
        start = 1.0 * (states == _seed(model, guess))
        return self._solved(
            multipliers, space, _lowest(free, start, 1e-12, 0.3)[1], None, True, tolerance
        )

    def _sector(self, seed: int, limit: int) -> Array | None:
        """Symmetry rarely saves more than a factor of 16, so larger spaces are not tried."""
        fits = comb(self._model.modes, seed.bit_count()) <= 16 * limit
        return self._model.sector(seed, limit) if fits else None

    def _solved(
        self,
        multipliers: Array,
        space: DeterminantSpace,
        start: Array,
        natural: NaturalOrbitals | None,
        is_exact: bool,
        tolerance: float,
    ) -> DeterminantState:
        model, problem, operators = self._model, self._problem, self._operators(natural)
        matrix = space.matrix(operators.combined(model.parameters(problem, multipliers)))
        energy, vector = _lowest(matrix, start, tolerance, self._gap)
        values = space.expectations(operators, vector[None], np.ones(1))
        return DeterminantState(
            problem,
            multipliers,
            energy - float(multipliers @ problem.density),
            problem.scale * tolerance**2,
            model.onto_fields(problem) @ values,
            values[sum(model.bath.sizes) :],
            None,
            False,
            space,
            vector,
            energy,
            natural,
            is_exact,
            truncation=0.0 if is_exact else None,
        )

    def _emphasis(self, filling: Array) -> OneBody:
        """1 for every determinant, and more for each rare electron or hole that it has."""
        weights = _RARE / np.maximum(filling * (1 - filling), 1e-8)
        levels = np.append(np.zeros(self._model.physical), np.where(filling < 0.5, 1, -1) * weights)
        return OneBody(np.zeros(0), levels, 1 + weights @ (filling >= 0.5))

    def _first_selection(self, multipliers: Array, tolerance: float) -> DeterminantState:
        """Grows the guess from its largest determinant, which takes a round for each electron."""
        model, size = self._model, self._sizes.first
        natural = NaturalOrbitals.of(self._problem.factors.density, self._family)
        turn = np.eye(model.modes, dtype=model.dtype)
        turn[model.physical :, model.physical :] = natural.orbitals
        guess, emphasis = dagger(turn) @ self._solver.guess @ turn, self._emphasis(natural.filling)
        free = model.one_body(-guess)
        space, vector = DeterminantSpace(model, np.array([_seed(model, guess)])), np.ones(1)
        for _ in range(model.physical):
            energy, vector = _lowest(space.matrix(free, False), vector, 1e-3, 0.3)
            outside = perturbation(space, free, energy, vector, 0.3, interacting=False)
            space, vector = selected(space, vector, outside, emphasis, size // 2)
        state = self._solved(multipliers, space, vector, natural, False, 1e-4)
        for accuracy in 1e-4, 1e-4, tolerance:
            state = self._reselected(state, self._outside(state), size, accuracy)
        return state

    def _outside(self, state: DeterminantState) -> Outside:
        hamiltonian = self._hamiltonian(state)
        return perturbation(state.space, hamiltonian, state.energy, state.vector, self._gap)

    def _reselected(
        self, state: DeterminantState, outside: Outside, size: int, tolerance: float
    ) -> DeterminantState:
        assert state.natural is not None
        density = self._problem.factors.density
        orbitals = state.natural.following(density, self._family)
        filling = 1 - np.diag(dagger(orbitals) @ density @ orbitals).real
        space, start = selected(state.space, state.vector, outside, self._emphasis(filling), size)
        natural = state.natural._replace(orbitals=orbitals)
        return self._solved(state.multipliers, space, start, natural, False, tolerance)

    def refined(self, state: DeterminantState, grow: bool) -> DeterminantState:
        """On a new selection, or a larger one; or else with its `truncation` filled in."""
        sizes, size = self._sizes, state.space.size
        if not grow:
            is_first = size < 2 * sizes.first
            return (
                self._reselected(state, self._outside(state), sizes.first, 1e-4)
                if is_first
                else state
            )
        if size > 2 * sizes.first and state.truncation is None:
            states = self._sector(int(state.space.states[0]), sizes.exact)
            if states is not None:
                start = np.zeros(len(states), state.vector.dtype)
                start[locate(states, state.space.states)[0]] = state.vector
                space = DeterminantSpace(self._model, states)
                return self._solved(state.multipliers, space, start, state.natural, True, 1e-4)
        outside = self._outside(state)
        error = _SAFETY * outside.gain
        most = min(sizes.most, int(sizes.elements * size / state.space.elements))
        # A selection that has been accepted once serves for the next structure too.
        wanted = TRUNCATION * self._problem.scale * (1 if state.truncation is None else 1.5)
        if (size > 2 * sizes.first and error < wanted) or not len(outside.states):
            return replace(state, truncation=error)
        if size > 0.7 * most and error < 1.5 * (state.truncation or np.inf):
            return replace(state, truncation=min(error, 1.4 * (state.truncation or np.inf)))
        return self._reselected(state, outside, min(4 * size, most), 1e-4)

    def response(self, state: EmbeddingState, effort: Effort) -> Array | None:
        assert isinstance(state, DeterminantState)
        space, onto_fields = state.space, self._model.onto_fields(self._problem)
        if space.elements * len(onto_fields) > _AFFORDABLE[effort]:
            return None
        operators = self._operators(state.natural)
        matrix = space.matrix(self._hamiltonian(state))
        sources = space.applied(operators.combined(onto_fields), state.vector)
        accuracy = 1e-5 if state.is_exact and state.natural is None else 1e-4
        known = state.vector[None]
        return -2 * resolvent_beyond(matrix, state.energy, known, sources, self._gap, accuracy)

    def constrained_state(
        self, centre: Array, compliance: Array, near: EmbeddingState | None, tolerance: float
    ) -> EmbeddingState:
        raise ConvergenceError("Two levels of a shell cross, which selected CI can't follow.")


def _seed(model: ImpurityModel, density: Array) -> int:
    """The likeliest determinant that has the electrons of `density` in each family."""
    filling, family = np.diag(density).real[: model.modes], model.family[: model.modes]
    is_filled = np.zeros(model.modes, bool)
    for number in set(family.tolist()):
        modes = np.flatnonzero(family == number)
        is_filled[modes[np.argsort(-filling[modes])][: round(filling[modes].sum())]] = True
    # Electrons move between shell and bath until the shell has its likeliest number.
    window, in_shell = (
        model.window or range(model.physical + 1),
        np.arange(model.modes) < model.physical,
    )
    wanted = np.clip(round(filling[in_shell].sum()), window[0], window[-1])
    while excess := np.sign(is_filled[in_shell].sum() - wanted):
        sources, targets = (
            is_filled & (in_shell == (excess > 0)),
            ~is_filled & (in_shell == (excess < 0)),
        )
        is_possible = sources[:, None] & targets & (family[:, None] == family)
        if not is_possible.any():
            break
        gains = np.where(is_possible, filling - filling[:, None], -np.inf)
        is_filled[list(np.unravel_index(gains.argmax(), gains.shape))] ^= True
    return int(is_filled @ (1 << np.arange(model.modes)))


def _lowest(
    matrix: SparseHamiltonian, start: Array, tolerance: float, gap: float
) -> tuple[float, Array]:
    """The lowest state that is not orthogonal to `start`, and so has its symmetry."""
    start = start.astype(matrix.dtype) / np.linalg.norm(start)
    if len(start) <= DENSE:
        values, vectors = np.linalg.eigh(matrix.dense())
        overlaps = start @ vectors.conj()
        energy = values[np.argmax(np.abs(overlaps) > 0.02)]
        vector = vectors @ (overlaps * (np.abs(values - energy) < 1e-11 * gap))
        return float(energy + matrix.offset), vector / np.linalg.norm(vector)
    energy, vector = lowest_eigenvector(
        matrix.apply_to_reals, matrix.real_diagonal, start.view(float), tolerance, gap
    )
    return energy + matrix.offset, vector.view(matrix.dtype)


def resolvent_beyond(
    matrix: SparseHamiltonian,
    energy: float,
    known: Array,
    sources: Array,
    gap: float,
    tolerance: float,
) -> Array:
    """Re⟨s_p|(H − E)⁻¹|s_q⟩ outside the eigenvectors `known` (k, size); sources (p, size)."""
    energy -= matrix.offset
    sources = sources - sources @ dagger(known) @ known
    if len(matrix.diagonal) <= 3 * DENSE:
        shifted = matrix.dense() + 10 * gap * known.T @ known.conj()
        shifted[np.diag_indices_from(shifted)] -= energy - 1e-12 * gap
        return (sources.conj() @ np.linalg.solve(shifted, sources.T)).real

    def apply(rows: Array) -> Array:
        vectors = np.ascontiguousarray(rows).view(matrix.dtype)
        images = matrix.apply(vectors) - energy * vectors
        return (images + 10 * gap * (vectors @ dagger(known)) @ known).view(float)

    denominators = matrix.real_diagonal - min(energy, -gap)
    return resolvent_form(apply, denominators, known[0].view(float), sources.view(float), tolerance)

"""The embedding problem at a temperature: Boltzmann's mixture of its eigenstates.

With all electron numbers that is the grand-canonical state. With one number and a tiny temperature
it is the lowest multiplet of a Mott insulator, or the mixture of two that the solution pins to the
same energy.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.engine.embedding.base import AtomicState, Effort
from ase_gutzwiller.engine.embedding.configuration_interaction import resolvent_beyond
from ase_gutzwiller.engine.embedding.determinants import (
    DeterminantSpace,
    ImpurityModel,
    OneBody,
    SparseHamiltonian,
    atomic_state,
)
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem, EmbeddingState
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.numerics.krylov import lowest_eigenvectors

#: States beyond this many kT weigh less than 1e-11 each, and are left out.
_REACH = 25.0
#: A sector is diagonalised whole if it is smaller than this, or than 12 times the states needed.
_DENSE = 250
#: The largest that is ever diagonalised whole.
_LARGEST_DENSE = 5000
#: Sectors smaller than this are joined, since Python's time would outweigh that of LAPACK.
_JOINED = 40


class Spectrum(NamedTuple):
    """The lowest eigenstates of one sector, or all; the vectors are rows."""

    space: DeterminantSpace
    energies: Array
    vectors: Array
    #: The parameters at which they were found.
    parameters: Array


@dataclass(frozen=True, eq=False)
class EnsembleState(EmbeddingState):
    spectra: tuple[Spectrum, ...]
    weights: tuple[Array, ...]
    #: ⟨O⟩ for the parameters (Λ, D, levels).
    means: Array


def sectors(model: ImpurityModel, electrons: int | None) -> list[DeterminantSpace]:
    """The blocks of H, among the determinants with that many electrons or with any number."""
    shell, bath = np.arange(1 << model.physical), np.arange(1 << model.modes - model.physical)
    shell, parts = shell[model.is_allowed(shell)], []
    for count in range(model.physical + 1):
        fits = slice(None) if electrons is None else np.bitwise_count(bath) == electrons - count
        parts.append(bath[fits, None] << model.physical | shell[np.bitwise_count(shell) == count])
    states = np.sort(np.concatenate(parts, axis=None))
    whole = DeterminantSpace(model, states)
    ones = OneBody(np.ones(2 * model.terms), np.zeros(model.modes), np.zeros(()))
    labels = connected_components(sum(abs(each) for each in whole.matrix(ones).parts))[1]
    sizes = np.bincount(labels)
    small = np.flatnonzero(sizes < _JOINED)
    groups = np.arange(len(sizes))
    groups[small] = len(sizes) + np.cumsum(sizes[small]) // (2 * _JOINED)
    return [DeterminantSpace(model, states[groups[labels] == each]) for each in np.unique(groups)]


class Ensemble:
    follows_density = False

    def __init__(self, model: ImpurityModel, temperature: float, electrons: int | None) -> None:
        self.model, self.local, self.electrons = model, model.local, electrons
        #: With pairing the engine's energies are doubled.
        self.temperature = temperature * model.doubling
        self.spaces = sectors(model, electrons)

    def embed(self, problem: EmbeddingProblem, near: EmbeddingState | None) -> "_Embedding":
        return _Embedding(self, problem)

    def state(self, state: EmbeddingState) -> tuple[AtomicState, float]:
        assert isinstance(state, EnsembleState)
        parts = [
            each.space.shell_density(each.vectors[: len(weights)], weights)
            for each, weights in zip(state.spectra, state.weights, strict=True)
            if len(weights)
        ]
        return atomic_state(self.model, sparse.csr_array(sum(parts)), state.physical_density)

    def resembles(self, other: object) -> bool:
        is_alike = isinstance(other, Ensemble) and other.electrons == self.electrons
        return is_alike and self.model.resembles(other.model)  # type: ignore[attr-defined]

    def allow_work(self, share: float) -> None:
        """Its work is bounded by the size of the sectors."""

    def refined(self, state: EmbeddingState, grow: bool) -> tuple[EmbeddingState, bool]:
        return state, False

    def at(self, temperature: float) -> "Ensemble":
        other = copy(self)
        other.temperature = temperature * self.model.doubling
        return other


class _Embedding:
    def __init__(self, solver: Ensemble, problem: EmbeddingProblem) -> None:
        self._solver, self._problem, self._model = solver, problem, solver.model
        self._temperature, self._gap = solver.temperature, 0.03 * problem.scale

    def ground_state(
        self, multipliers: Array, near: EmbeddingState | None, tolerance: float
    ) -> EnsembleState:
        model, problem, temperature = self._model, self._problem, self._temperature
        parameters = model.parameters(problem, multipliers)
        spectra = self._spectra(parameters, near, tolerance)
        lowest = min(each.energies[0] for each in spectra if each.parameters is parameters)
        exponents = [
            (each.energies - lowest) / temperature if each.parameters is parameters else np.zeros(0)
            for each in spectra
        ]
        factors = [np.exp(-each[each < _REACH]) for each in exponents]
        total = sum(each.sum() for each in factors)
        weights = tuple(each / total for each in factors)
        means = sum(
            each.space.expectations(model.operators, each.vectors[: len(own)], own)
            for each, own in zip(spectra, weights, strict=True)
            if len(own)
        )
        assert isinstance(means, np.ndarray)
        return EnsembleState(
            problem,
            multipliers,
            float(lowest - temperature * np.log(total) - multipliers @ problem.density),
            problem.scale * tolerance**2,
            model.onto_fields(problem) @ means,
            means[sum(model.bath.sizes) :],
            None,
            False,
            tuple(spectra),
            weights,
            means,
            truncation=0.0,
            entropy_term=float(temperature * sum(each @ np.log(each) for each in weights)),
        )

    def _spectra(
        self, parameters: Array, near: EmbeddingState | None, tolerance: float
    ) -> list[Spectrum]:
        """A sector is passed over while the change of H can't have brought it within reach."""
        model, reach = self._model, _REACH * self._temperature
        hamiltonian = model.operators.combined(parameters)
        if not isinstance(near, EnsembleState):
            found = [
                self._lowest(space, hamiltonian, parameters, None, -np.inf, tolerance)
                for space in self._solver.spaces
            ]
            ceiling = min(each.energies[0] for each in found) + reach
            return [
                self._lowest(each.space, hamiltonian, parameters, each, ceiling, tolerance)
                if each.energies[-1] < ceiling and len(each.energies) < each.space.size
                else each
                for each in found
            ]
        found, lowest = list(near.spectra), np.inf
        bounds = [e.energies[0] + model.least_change(parameters - e.parameters) for e in found]
        # The last state's mean energy is an upper bound on the new lowest one.
        lowest = near.value + near.multipliers @ near.problem.density - near.entropy_term
        lowest += near.means @ (parameters - model.parameters(near.problem, near.multipliers))
        for index in np.argsort(bounds).tolist():
            if bounds[index] < lowest + reach or index == np.argmin(bounds):
                last = found[index]
                found[index] = self._lowest(
                    last.space, hamiltonian, parameters, last, lowest + reach, tolerance
                )
                lowest = min(lowest, found[index].energies[0])
        return found

    def _lowest(
        self,
        space: DeterminantSpace,
        hamiltonian: OneBody,
        parameters: Array,
        last: Spectrum | None,
        ceiling: float,
        tolerance: float,
    ) -> Spectrum:
        """All states below `ceiling`, and at least one more."""
        matrix = space.matrix(hamiltonian)
        start = np.zeros((0, space.size), matrix.dtype)
        if last is not None:
            start = last.vectors[
                : 1 + np.searchsorted(last.energies - last.energies[0], _REACH * self._temperature)
            ]
        count = max(len(start), 1)
        while space.size > _DENSE and (space.size > 12 * count or space.size > _LARGEST_DENSE):
            if count > _LARGEST_DENSE / 12:
                raise ConvergenceError(
                    f"At this temperature more than {count // 2} states count in a sector of "
                    f"{space.size} determinants. Lower kT, or use fewer ghosts or orbitals."
                )
            start = _completed(start, matrix, count)
            level = ceiling - matrix.offset
            energies, start = lowest_eigenvectors(
                matrix.apply, matrix.diagonal, start, tolerance, self._gap, level
            )
            if energies[-1] > level:
                return Spectrum(space, energies + matrix.offset, start, parameters)
            count = 2 * count + 1
        energies, vectors = np.linalg.eigh(matrix.dense())
        return Spectrum(space, energies + matrix.offset, vectors.T.copy(), parameters)

    def response(self, state: EmbeddingState, effort: Effort) -> Array:
        """Σ_ij (w_i − w_j)/(E_i − E_j) O_ij O_ji + ⟨O⟩⟨O⟩/T."""
        assert isinstance(state, EnsembleState)
        onto_fields, temperature = self._model.onto_fields(self._problem), self._temperature
        operators = self._model.operators.combined(onto_fields)
        # Fluctuations about the means, since their difference would lose digits at low T.
        operators = operators._replace(constant=operators.constant - state.expectations)
        total = np.zeros((len(onto_fields),) * 2)
        for (space, energies, vectors, parameters), weights in zip(
            state.spectra, state.weights, strict=True
        ):
            matrix: SparseHamiltonian | None = None
            # Known states count at any weight: a weak ghost's parameters magnify it 10⁹ times.
            for index, weight in enumerate(weights.tolist()):
                sources = space.applied(operators, vectors[index])
                # Each pair of states is counted from its lower one.
                elements = sources @ dagger(vectors[index:])
                gaps = np.maximum(energies[index:] - energies[index], 1e-9 * temperature)
                factors = 2 * weight * np.expm1(-gaps / temperature) / gaps
                factors[0] /= 2
                total += ((elements * factors) @ dagger(elements)).real
                if len(energies) < space.size and weight > 1e-5:
                    matrix = matrix or space.matrix(self._model.operators.combined(parameters))
                    arguments = energies[index], vectors, sources, self._gap, 1e-5
                    total -= 2 * weight * resolvent_beyond(matrix, *arguments)
        return total

    def constrained_state(
        self, centre: Array, compliance: Array, near: EmbeddingState | None, tolerance: float
    ) -> EmbeddingState:
        raise ConvergenceError("The multipliers of a thermal shell were not found.")


def _completed(vectors: Array, matrix: SparseHamiltonian, count: int) -> Array:
    """`count` rows, of which the new ones have every symmetry and favour low determinants."""
    random = np.random.default_rng(len(vectors)).normal(
        size=(count - len(vectors), vectors.shape[1])
    )
    width = np.partition(matrix.diagonal, 4 * count)[4 * count] + 1e-3 * matrix.diagonal.max()
    return np.vstack([vectors, random / (1 + (matrix.diagonal / width) ** 4)])

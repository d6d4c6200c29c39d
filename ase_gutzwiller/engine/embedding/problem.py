"""The embedding problem, and what a solver of it must offer.

    H φ = (H_at + λ·Ô) φ + φ Λ̂ + ½ Σ (D*_bα c†_α φ c_b + D_bα c_α φ c†_b),   D = g(ρ) Y

Read as a vector, φ is the ground state of an impurity with one bath mode for each quasi-particle
mode: the embedding Hamiltonian of Lanatà et al., Phys. Rev. X 5, 011008 (2015). The parameters
(Λ, D, λ) enter linearly, and their expectation values are (ρ′, m, ⟨O⟩). A space of φ that moves
with ρ adds ρ as a fourth group, whose "expectation value" is the derivative of the eigenvalue
through that motion.
"""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ase_gutzwiller.engine.embedding.atom import LocalHamiltonian
from ase_gutzwiller.engine.embedding.base import AtomicState, Effort
from ase_gutzwiller.engine.embedding.density_factors import DensityFactors
from ase_gutzwiller.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class EmbeddingProblem:
    """All parameters but Λ, in Hermitian or general coordinates."""

    local: LocalHamiltonian
    #: The operators O, (f, p_h), and their fields λ.
    operators: Array
    fields: Array
    #: The lattice's ρ and Y.
    density: Array
    kinetic: Array
    factors: DensityFactors
    #: The energy of a charge fluctuation.
    scale: float
    #: D. At zero temperature it follows from ρ and Y.
    amplitudes: Array

    @classmethod
    def at(
        cls, local: LocalHamiltonian, operators: Array, arguments: Array, scale: float
    ) -> "EmbeddingProblem":
        density, kinetic, fields = np.split(arguments, np.cumsum(local.bases.sizes))
        factors = DensityFactors(local.bases, density, kinetic)
        return cls(local, operators, fields, density, kinetic, factors, scale, factors.amplitudes)

    @property
    def levels(self) -> Array:
        """The one-particle part of H_at + λ·O."""
        return self.local.levels + self.fields @ self.operators


@dataclass(frozen=True, eq=False)
class EmbeddingState:
    """A ground state. Each solver adds what it needs to start from it."""

    problem: EmbeddingProblem
    multipliers: Array
    #: The dual function E(Λ) − ⟨Λ, ρ⟩, and an estimate of its error.
    value: float
    uncertainty: float
    #: The derivatives of E by (Λ, D, λ), and by ρ through a moving space.
    expectations: Array
    physical_density: Array
    #: For a moving space, the matrix W whose trace with ∂ ln √ρ̂₀/∂ρ gives that last group.
    space_force: Array | None
    is_mixed: bool
    _: KW_ONLY
    #: The energy that a selection of determinants has cost; None until it has been estimated.
    truncation: float | None = None
    #: The −TS of a mixture, which is part of `value`.
    entropy_term: float = 0.0

    @property
    def mismatch(self) -> Array:
        """ρ′ − ρ, the gradient of the dual function."""
        return self.expectations[: len(self.multipliers)] - self.problem.density


class Response(NamedTuple):
    """The derivatives of a state's expectation values by the parameters, exact or from a model."""

    matrix: Array
    #: The state for which they hold. A model has a state and a problem of its own.
    state: EmbeddingState
    is_model: bool = False


class Embedding(Protocol):
    """One problem, set up for a solver."""

    def ground_state(
        self, multipliers: Array, near: EmbeddingState | None, tolerance: float
    ) -> EmbeddingState:
        """At Λ, from the state `near` if there is one."""

    def response(self, state: EmbeddingState, effort: Effort) -> Array | None:
        """The exact response; None if the solver has none, or if it is not worth the `effort`."""

    def constrained_state(
        self, centre: Array, compliance: Array, near: EmbeddingState | None, tolerance: float
    ) -> EmbeddingState:
        """The state with ρ′ − ρ = C (Λ − Λ₀), where Newton steps on Λ fail. It may raise."""


class EmbeddingSolver(Protocol):
    local: LocalHamiltonian
    #: Whether the space of φ moves with ρ.
    follows_density: bool

    def embed(self, problem: EmbeddingProblem, near: EmbeddingState | None) -> Embedding: ...

    def state(self, state: EmbeddingState) -> tuple[AtomicState, float]:
        """The physical state of the shell, and its interaction energy."""

    def resembles(self, other: "EmbeddingSolver") -> bool:
        """Whether the other's states can start this one's."""

    def allow_work(self, share: float) -> None:
        """Start counting work anew, up to this share of the usual limit."""

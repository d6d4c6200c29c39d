"""What the solver asks of a shell.

A shell's energy is a function of the lattice's densities y = (ρ, Y) and of the constraints'
fields λ:

    F(ρ, Y, λ) = min_φ [⟨H_at + λ·O⟩ + ⟨r(φ), Y⟩],   with the density matrix ρ′ of φ†φ held at ρ.

Its gradient (η*, r*, ⟨O⟩) holds the output potentials. All matrices are passed as coordinates in
the site's invariant bases. In Bünemann et al.'s paper on nickel, ρ′ = ρ are the conditions of
Sect. 4.1, ⟨H_at⟩ is found in Sect. 5.1, and r is the q of Sect. 5.2.

With a proximal term, ρ′ may differ from ρ at the price ⟨Λ₀, ρ′ − ρ⟩ + ½ (ρ′ − ρ)·C⁻¹·(ρ′ − ρ):
an augmented Lagrangian. Λ₀ is the multiplier at which output and input potentials are equal, so
the term vanishes at self-consistency. Elsewhere it rounds the edges that F has near the Mott
transition.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.fock import electron_numbers
from ase_gutzwiller.numerics.arrays import Array


class Effort(IntEnum):
    """How much a site's response may cost."""

    #: That of a nearby solution will do.
    REUSED = 0
    #: The iteration is far from the solution, so it is soon out of date.
    LOW = 1
    #: It may serve for many steps.
    USUAL = 2
    #: Steps have failed on a model of it.
    HIGH = 3


class Proximal(NamedTuple):
    #: The input potentials (η, r), from which Λ₀ follows.
    centre: Array
    #: C ⪰ 0, (p_h, p_h), in 1/eV.
    compliance: Array


@dataclass(frozen=True, eq=False)
class SiteSolution:
    """F and its gradient at the arguments (ρ, Y, λ)."""

    arguments: Array
    energy: float
    gradient: Array
    #: The density matrix of the electrons, in Hermitian coordinates.
    density: Array
    #: The parts of `energy` beside ⟨H_at⟩: ⟨r(φ), Y⟩, and the terms of fields and multipliers.
    hopping: float = 0.0
    lagrange_terms: float = 0.0
    #: The largest component of ρ′ − ρ that the proximal term allows.
    slack: float = 0.0
    #: An estimate of the error of `energy`.
    uncertainty: float = 0.0
    #: Whether only a mixture of several φ has the lattice's ρ.
    is_mixed: bool = False
    #: Whatever starts the next solution from this one.
    internal: Any = None

    def for_other_ranks(self) -> "SiteSolution":
        """Without what only the rank that solves this site needs."""
        return replace(self, internal=None)


class SiteDerivatives(NamedTuple):
    """The derivatives of a solution's gradient. They only steer the iteration."""

    #: The solution, with its new proximal term and the response that was computed on the way.
    solution: SiteSolution
    #: By (ρ, Y, λ), and by the centre (η, r) of the proximal term.
    by_arguments: Array
    by_centre: Array
    #: Whether they come from a model of the response, which is good to some 20 %.
    is_rough: bool = False

    def for_other_ranks(self) -> "SiteDerivatives":
        return self._replace(solution=self.solution.for_other_ranks())


@dataclass(frozen=True, eq=False)
class AtomicState:
    """The correlated shell on its own."""

    #: ⟨c†_b c_a⟩ of the physical electrons, (M, M).
    density: Array
    #: φφ† on the Fock states that are built from the columns of `orbitals`.
    many_body: sparse.csr_array
    orbitals: Array
    #: The valences that were allowed; None for all.
    window: range | None = None

    @property
    def valence_probabilities(self) -> Array:
        return np.bincount(electron_numbers(len(self.orbitals)), self.many_body.diagonal().real)


class SiteEnergy(Protocol):
    """F of one site."""

    def solve(
        self,
        arguments: Array,
        guess: Array,
        previous: SiteSolution | None,
        tolerance: float,
        proximal: Proximal,
    ) -> SiteSolution:
        """F at (ρ, Y, λ), given a guess of (η*, r*) and a nearby solution."""

    def derivatives(
        self, solution: SiteSolution, compliance: Array | None, effort: Effort
    ) -> SiteDerivatives:
        """A `compliance` replaces that of the solution's proximal term, to first order."""

    def resembles(self, other: "SiteEnergy") -> bool:
        """Whether the other's solutions can start this one's."""

    def state(self, solution: SiteSolution) -> tuple[AtomicState, float]:
        """The physical state of the shell, and its interaction energy."""

    def allow_work(self, share: float) -> None:
        """Start counting work anew, up to this share of the usual limit."""

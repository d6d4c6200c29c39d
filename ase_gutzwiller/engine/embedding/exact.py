"""The embedding problem by exact diagonalisation, and its exact linear response."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ase_gutzwiller.engine.embedding.atom import FockAtom, LocalHamiltonian
from ase_gutzwiller.engine.embedding.base import AtomicState, Effort
from ase_gutzwiller.engine.embedding.operator import EmbeddingOperator
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem, EmbeddingState
from ase_gutzwiller.engine.embedding.sector import SymmetricSector
from ase_gutzwiller.engine.embedding.spaces import Frame, Space
from ase_gutzwiller.engine.embedding.subspace import Subspace
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.numerics.arrays import Array, largest
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.numerics.krylov import lowest_eigenvector, resolvent_form
from ase_gutzwiller.numerics.semidefinite import DEGENERATE

#: The response only steers the iteration.
_RESPONSE_TOLERANCE = 1e-3
#: Real elements of φ times parameters, beyond which the model stands in for the response. A
#: million take about half a second, and the model a fifth of one.
_AFFORDABLE = {Effort.LOW: 4e5, Effort.USUAL: 3e6, Effort.HIGH: 3e7}
#: With more elements than this, the response leaves out valences of this total weight, or of
#: a fifth of the smallest ρ(1−ρ).
_LARGE, _RARE = 30_000, 2e-3
#: In an f shell each further valence costs so much that it leaves out this weight.
_OUTER = 0.02
#: The work of one site in one calculation, in elements of φ that H is applied to: about six
#: minutes on one core. Each call also counts as `_CALL` elements, for Python's own time.
_WORK, _CALL = 1.2e9, 1500
#: A very large φ gets this many products with H instead.
_PRODUCTS = 5000
#: The levels of a mixture count as split by this share of a charge fluctuation.
_SPLITTING = 1e-5


@dataclass(frozen=True, eq=False)
class ExactState(EmbeddingState):
    space: Space
    frame: Frame
    #: The eigenvalue less the frame's offset.
    energy: float
    phi: Array
    #: Added to all excitation energies, so that the response is finite on a level crossing.
    shift: float = 0.0
    #: The states of a mixture, with their weights. Its own φ only starts the next solution.
    members: tuple[tuple[float, "ExactState"], ...] = ()


class ExactSolver:
    """Ground states in a space of φ on the Fock states of some valences. It counts its own work."""

    def __init__(
        self, local: LocalHamiltonian, space: type[Space], valences: range | None = None
    ) -> None:
        self.local, self.space, self._valences = local, space, valences
        self.follows_density = space.follows_density
        #: Made once a state of another symmetry has been met.
        self.sector: SymmetricSector | None = None
        self._work, self._share = 0.0, 1.0

    @cached_property
    def atom(self) -> FockAtom:
        return FockAtom.of(self.local, self._valences)

    def embed(self, problem: EmbeddingProblem, near: EmbeddingState | None) -> "ExactEmbedding":
        assert near is None or isinstance(near, ExactState)
        return ExactEmbedding(self, problem, near, self.atom)

    def state(self, state: EmbeddingState) -> tuple[AtomicState, float]:
        assert isinstance(state, ExactState)
        return self.atom.state(state.phi)

    def resembles(self, other: object) -> bool:
        if not isinstance(other, ExactSolver):
            return False
        mine, theirs = (
            (each.local.orbitals, each.local.bases.general, each.local.tensor)
            for each in (self, other)
        )
        return self.space is other.space and all(
            a.shape == b.shape and a.dtype == b.dtype and largest(a - b) < 1e-10
            for a, b in zip(mine, theirs, strict=True)
        )

    def refined(self, state: EmbeddingState, grow: bool) -> tuple[EmbeddingState, bool]:
        return state, False

    def allow_work(self, share: float) -> None:
        self._work, self._share = 0.0, share

    def count_work(self, elements: float) -> None:
        self._work += elements + _CALL
        if self._work > self._share * max(_WORK, _PRODUCTS * self.atom.blocks.size):
            raise ConvergenceError(
                "A shell has used up the work that it is allowed. Raise maxiter."
            )


class ExactEmbedding:
    def __init__(
        self,
        solver: ExactSolver,
        problem: EmbeddingProblem,
        near: ExactState | None,
        atom: FockAtom,
    ) -> None:
        self._solver, self._problem, self._atom = solver, problem, atom
        self.operator = operator = EmbeddingOperator(atom, problem, solver.count_work)
        if near is not None and near.problem is problem and near.space.atom is atom:
            self._space = near.space
        else:
            last = (
                near.space if near is not None and near.space.atom.blocks is atom.blocks else None
            )
            density = problem.factors.density
            self._space = solver.space(atom, operator.hamiltonian, density, last)

    def _start(self, near: EmbeddingState | None) -> Array:
        if isinstance(near, ExactState):
            return self._atom.blocks.taken_from(near.space.atom.blocks, near.phi)
        return self._atom.blocks.gaussian_root(self._problem.factors.density)

    def ground_state(
        self, multipliers: Array, near: EmbeddingState | None, tolerance: float
    ) -> ExactState:
        frame, start = self._space.frame(self.operator.bath(multipliers)), self._start(near)
        energy, phi = self._lowest(frame, start, tolerance)
        # A state of another symmetry is orthogonal to every symmetric one.
        if (
            self._solver.sector is None
            and self._atom is self._solver.atom
            and abs(np.vdot(start, phi)) < 0.3
        ):
            self._solver.sector = SymmetricSector(self._atom)
            energy, phi = self._lowest(frame, start, tolerance)
        return self._state(frame, multipliers, energy, phi, tolerance)

    def _lowest(self, frame: Frame, start: Array, tolerance: float) -> tuple[float, Array]:
        sector = self._solver.sector if self._atom is self._solver.atom else None
        is_large = self._atom.blocks.size > _LARGE and not self._space.follows_density
        energy, rows = lowest_eigenvector(
            lambda rows: self.operator.apply(frame, rows),
            frame.diagonal,
            frame.contract(start[None])[0],
            tolerance,
            self.operator.gap,
            None if sector is None else partial(_purified, sector, frame),
            partial(self.operator.apply_roughly, frame) if is_large else None,
        )
        return energy, frame.expand(rows[None])[0]

    def constrained_state(
        self, centre: Array, compliance: Array, near: EmbeddingState | None, tolerance: float
    ) -> ExactState:
        """One state or, if none has the lattice's ρ, a mixture of degenerate ones.

        A mixture is no Gutzwiller state, and never a result. But it gives the convex envelope of
        F, across which the iteration can reach a solution.
        """
        solver, scale = self._solver, self._problem.scale
        solver.sector = solver.sector or SymmetricSector(self._atom)
        subspace = Subspace(self.operator, self._space, centre, compliance, solver.sector.project)
        multipliers, levels, error = subspace.solve(self._start(near), tolerance)
        frame = self._space.frame(self.operator.bath(multipliers))
        shift = scale * (2 * DEGENERATE if len(levels) == 1 else _SPLITTING)
        weights, states = (
            [weight for weight, *_ in levels],
            [
                replace(
                    self._state(frame, multipliers, level - frame.offset, phi, error), shift=shift
                )
                for _, level, phi in levels
            ],
        )
        if len(states) == 1:
            return states[0]
        forces = [each.space_force for each in states]
        return replace(
            states[0],
            expectations=np.array(weights) @ [each.expectations for each in states],
            space_force=None if forces[0] is None else np.tensordot(weights, np.array(forces), 1),
            is_mixed=True,
            members=tuple(zip(weights, states, strict=True)),
        )

    def _state(
        self, frame: Frame, multipliers: Array, energy: float, phi: Array, error: float
    ) -> ExactState:
        problem, atom, blocks = self._problem, self._atom, self._atom.blocks
        parts = [
            atom.density(blocks.multiply(blocks.dagger(phi), phi)),
            (self.operator.pairs.conj() @ blocks.transfers.expectation(phi)).real,
        ]
        physical = atom.density(blocks.multiply(phi, blocks.dagger(phi)))
        parts.append(problem.operators @ physical)
        force = None
        if self._space.follows_density:
            # W with 2 Re⟨(H − E) φ|φ X̂⟩ = Re Tr W X.
            residual = _outside(frame, self._shifted(frame, multipliers, energy), phi)
            product = blocks.multiply(blocks.dagger(residual), phi)
            force = 2 / atom.local.doubling * blocks.density(product)
            parts.append(coordinates(problem.factors.generators, force.conj().T))
        value = energy + frame.offset - float(multipliers @ problem.density)
        common = problem, multipliers, value, problem.scale * error**2, np.concatenate(parts)
        return ExactState(
            *common, physical, force, False, self._space, frame, energy, phi, truncation=0.0
        )

    def _shifted(self, frame: Frame, multipliers: Array, energy: float) -> Callable[[Array], Array]:
        """H − E on rows (k, size), without projection onto the space."""
        bath = self.operator.bath(multipliers)
        bath[self._atom.blocks.diagonal] -= energy + frame.offset
        return lambda phi: self.operator.apply_unprojected(bath, phi)

    def response(self, state: EmbeddingState, effort: Effort) -> Array | None:
        assert isinstance(state, ExactState)
        problem, atom, phi = self._problem, self._atom, state.phi
        # Near the atomic limit the multiplets set the response, and only the exact one has them.
        is_itinerant = problem.factors.largest_amplitude > 0.005 * problem.scale
        if atom.local.doubling == 1 and is_itinerant:
            if atom.blocks.size > _LARGE and not state.shift:
                lost = min(_RARE, 0.2 * problem.factors.roots.min() ** 2)
                atom = atom.trimmed(phi, _OUTER if len(problem.local.orbitals) > 10 else lost)
            cost = atom.interaction.view(float).size * len(state.expectations)
            # The model has all valences, and for an f shell would be the costlier one.
            has_model = self._atom.blocks.valences is None and not self._space.follows_density
            if cost > _AFFORDABLE[effort] and has_model:
                return None
            if atom.blocks.size < 0.7 * self._atom.blocks.size:
                lighter = ExactEmbedding(self._solver, problem, None, atom)
                return lighter.second_order(
                    lighter.ground_state(
                        state.multipliers, state, 1e-3 * problem.factors.roots.min()
                    )
                )
        if not state.members:
            return self.second_order(state)
        # The members' own, and that of their weights, which any splitting of their levels tips.
        total = np.zeros((len(state.expectations),) * 2)
        for weight, member in state.members:
            spread = member.expectations - state.expectations
            total += weight * (self.second_order(member) - np.outer(spread, spread) / state.shift)
        return total

    def second_order(self, state: ExactState, tolerance: float = _RESPONSE_TOLERANCE) -> Array:
        """The response by second-order perturbation theory."""
        operator, atom, phi, frame = self.operator, self._atom, state.phi, state.frame
        blocks = atom.blocks
        sources = np.concatenate(
            [
                blocks.multiply(phi, atom.one_body(np.eye(len(state.multipliers)))),
                blocks.transfers.hermitian_action(operator.pairs, phi),
                blocks.multiply(atom.one_body(self._problem.operators), phi),
            ]
        )
        sources -= np.outer(_overlaps(sources, phi[None]), phi)
        direct: Array | float = 0.0
        if self._space.follows_density:
            sources, direct = self._with_moving_space(state, sources)
        form = resolvent_form(
            lambda rows: operator.apply(frame, rows) - (state.energy - state.shift) * rows,
            frame.diagonal - min(state.energy, -operator.gap) + state.shift,
            frame.contract(phi[None])[0],
            frame.contract(sources),
            tolerance,
        )
        return direct - 2 * form

    def _with_moving_space(self, state: ExactState, sources: Array) -> tuple[Array, Array]:
        """Add the changes φ -> φ X̂_a that ρ forces on φ: their sources, and first-order terms."""
        blocks, phi = self._atom.blocks, state.phi
        shifted = self._shifted(state.frame, state.multipliers, state.energy)
        residual = _outside(state.frame, shifted, phi)
        generators = blocks.one_body(self._problem.factors.generators)
        forced = blocks.multiply(phi, generators)
        means = _overlaps(forced, phi[None])
        forced -= means * phi
        turned = blocks.multiply(residual, blocks.dagger(generators))
        linear = len(sources)
        sources = np.concatenate([sources, shifted(forced) + turned - means * residual])
        direct = np.zeros((len(sources),) * 2)
        direct[:, linear:] = 2 * _overlaps(sources, forced)
        direct[linear:, :linear] = direct[:linear, linear:].T
        return sources, direct


def _purified(sector: SymmetricSector, frame: Frame, rows: Array) -> Array:
    return frame.contract(sector.project(frame.expand(rows)))


def _outside(frame: Frame, shifted: Callable[[Array], Array], phi: Array) -> Array:
    """(H − E) φ outside the space. Inside, 1/ρ would magnify the eigensolver's error."""
    residual = shifted(phi[None])
    return (residual - frame.expand(frame.contract(residual)))[0]


def _overlaps(first: Array, second: Array) -> Array:
    """Re⟨first_i|second_j⟩."""
    return first.view(float) @ second.view(float).T

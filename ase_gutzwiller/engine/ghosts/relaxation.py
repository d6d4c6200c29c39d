"""From one start to a stable solution, by pseudo-transient continuation.

Plain mixing follows dx/dt = x′ − x. It finds the solutions that are minima, but takes thousands of
steps near a transition. Newton's method is quick, but finds saddles too. Implicit Euler steps,

    (1/τ − J) δ = x′ − x,

begin as the first and end as the second (Kelley and Keyes, SIAM J. Numer. Anal. 35, 508, 1998).
τ grows while the equations stay nearly linear. Each unstable direction keeps a τ of its own, so
short that a saddle repels: the full and empty modes of an f shell have rates of 10⁴, and one τ for
all would leave the rest crawling.
"""

from collections.abc import Callable

import numpy as np

from ase_gutzwiller.engine.embedding.base import Effort
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.solver.descent import Settings, Step
from ase_gutzwiller.numerics.arrays import Array, largest
from ase_gutzwiller.numerics.errors import ConvergenceError

#: The accuracy of the embedding states at a start, and later their share of the error.
ROUGH, _SHARE = 1e-3, 1e-3
#: The pseudo-times that are tried. The 26th is cautious mixing. The shorter ones serve where two
#: multiplets cross, and the residual is nearly a step function.
_TIMES, _MIXING = 1e6 * 0.5 ** np.arange(38), 26
#: The first trust radius, and the largest.
_RADIUS, _LARGEST = 0.2, 0.6
#: Along soft directions the step may exceed the tolerance by this factor, since noise does.
_SOFT = 10
#: A step is taken if the next correction to it is less than this share of it; and the aim.
_ACCEPTED, _AIM = 0.8, 0.35
#: The distance after which a small selection of determinants is made anew, and the error below
#: which it grows.
_FAR, _SETTLED = 0.05, 2e-3
#: The mismatch below which the error of the energy is of second order, with ghosts and without.
_NEAR = 0.01, 0.06
_CREEPING = 5e-3
#: A change of a shell's free energy, in the unit of η, from which no iteration returns.
_DIVERGED = 100
_PATIENCE = 30
#: The trial steps that may miss their aim, before the responses are renewed at any cost.
_POOR = 2
#: The distance within which the equations count as linear.
_LINEAR = 0.02
#: The most that τ times a rate of growth may be. From 1 on, a saddle would attract.
_REPELLING = 0.7


class HigherStateError(ConvergenceError):
    """Ends a descent that can't get below a known solution."""


class LinearModel:
    """The residual's Jacobian without the gauge directions."""

    def __init__(self, iterate: GhostIterate, jacobian: Array) -> None:
        self._free = iterate.equations.free_directions(iterate)
        self.matrix = self._free.T @ jacobian @ self._free
        has_multiplets = any(each.mixes_multiplets for each in iterate.equations.modes)
        self.times = _TIMES if has_multiplets else _TIMES[:_MIXING]
        rates, vectors = np.linalg.eig(self.matrix)
        is_growing = rates.real > np.abs(rates.imag)
        #: The unstable directions, with their right and left eigenvectors.
        self._rates, self._right = rates[is_growing].real, vectors[:, is_growing]
        self._left = np.linalg.pinv(vectors)[is_growing] if is_growing.any() else self._right.T

    def step(self, time: float, residual: Array) -> Array:
        damping = np.maximum(self._rates / _REPELLING - 1 / time, 0)
        matrix = np.eye(len(self.matrix)) / time - self.matrix
        matrix += ((self._right * damping) @ self._left).real
        return self._free @ np.linalg.solve(matrix, residual @ self._free)

    def projected(self, residual: Array) -> Array:
        return self._free @ (residual @ self._free)


class _Jacobians:
    """They keep costly embedding responses, with Broyden's updates, until steps suffer from it."""

    def __init__(self) -> None:
        self._responses: list[Array] | None = None
        self._effort, self._are_new, self._poor_steps = Effort.USUAL, True, 0
        #: The last short steps: where each began, the step, and its change of the residual.
        self._secants: list[tuple[Array, Array, Array]] = []

    def at(self, iterate: GhostIterate) -> Array:
        equations = iterate.equations
        self._responses, self._are_new = equations.responses(iterate, self._effort, self._responses)
        jacobian = equations.jacobian(iterate, self._responses)
        if self._are_new:
            # A large shell's response leaves out valences, so the nearest steps still correct it.
            near = [each for each in self._secants if largest(each[0] - iterate.values) < _LINEAR]
            self._secants, self._poor_steps = near if self._effort == Effort.HIGH else [], 0
        for _, step, change in self._secants[-10:]:
            jacobian += np.outer(change - jacobian @ step, step) / (step @ step)
        return jacobian

    def add_secant(self, before: GhostIterate, after: GhostIterate, step: Array) -> None:
        self._secants.append((before.values, step, after.residual - before.residual))

    def judge(self, length: float, ratio: float) -> None:
        """By a trial step, and the share of it that the next correction has."""
        self._poor_steps += ratio > _AIM
        usual = Effort.USUAL if length > 0.01 else Effort.LOW
        self._effort = Effort.HIGH if self._poor_steps >= _POOR else usual

    @property
    def are_outdated(self) -> bool:
        return not self._are_new and self._effort == Effort.HIGH


class _Progress:
    """Stall detection: neither has the error halved, nor has the energy gone on falling.

    The error may halve since it last did, or against the oldest 15 of the last 20 steps. The second
    forgets how small the error was near a saddle that has been passed.
    """

    def __init__(self) -> None:
        self._errors, self._energies, self._idle = [np.inf], [np.inf], 0
        self._last_halved = np.inf

    def add(self, error: float, energy: float) -> None:
        self._energies.append(energy)
        recent = np.diff(self._energies[-4:])
        is_falling = (recent < 0).all() and energy < self._energies[-2] - 1e-6
        if error < max(self._last_halved, min(self._errors[-20:][:15])) / 2:
            self._idle, self._last_halved = 0, error
        else:
            self._idle += not is_falling
        self._errors.append(error)

    @property
    def has_stalled(self) -> bool:
        return self._idle > _PATIENCE


class Relaxation:
    """`adjust` is called with every iterate. It may raise, or return another to go on from."""

    def __init__(
        self,
        iterate: GhostIterate,
        settings: Settings,
        adjust: Callable[[GhostIterate], GhostIterate],
    ) -> None:
        self.iterate, self._settings, self._adjust = iterate, settings, adjust
        self._radius, self._number, self._selected_at = _RADIUS, 0, iterate.values
        #: An energy without smearing that this start's solution would not exceed.
        self.reached = self._error = np.inf
        self._accuracy, self._jacobians = ROUGH, _Jacobians()

    def run(self, tolerance: float, grow: bool, ceiling: float = np.inf) -> GhostIterate:
        """Unless `grow`, selections of determinants stay small. It gives up once the free energy
        is sure to end above `ceiling`, since the error of that is of second order."""
        is_final, error, progress = not grow, np.inf, _Progress()
        first, previous = self.iterate.free_energy, None
        while self._number < 2 * self._settings.maxiter and not progress.has_stalled:
            self._number += 1
            self.iterate = iterate = self._adjust(self.iterate)
            jacobian = self._jacobians.at(iterate)
            model = LinearModel(iterate, jacobian)
            newton = largest(iterate.weights @ model.step(model.times[0], iterate.residual))
            residual = largest(iterate.weights @ model.projected(iterate.residual))
            error = max(residual, newton / _SOFT, iterate.mismatch / _SOFT)
            self._error = error
            # A renewal of the responses takes no step, and must not count as an idle one.
            if iterate is not previous:
                progress.add(error, iterate.free_energy / iterate.equations.problem.scale)
            previous = iterate
            violation, weight = largest(iterate.violation), iterate.smallest_r**2
            self._settings.report(Step(self._number, iterate.free_energy, error, violation, weight))
            if grow:
                self._settings.observe(iterate, False)
            problem = iterate.equations.problem
            size = problem.scale * problem.copies.sum()
            reach = size * (error**2 + 0.01)
            is_square = all(each.is_square for each in iterate.equations.modes)
            if iterate.mismatch < _NEAR[is_square] and residual < 0.2:
                energy = iterate.free_energy + iterate.entropy_energy * (not problem.temperature)
                self.reached = min(
                    self.reached, energy + size * (residual**2 + iterate.mismatch**2)
                )
            if abs(iterate.free_energy - first) > _DIVERGED * size:
                raise ConvergenceError("The iteration has diverged.")
            if self._number > 3 and iterate.free_energy - reach > ceiling:
                raise HigherStateError("This start leads to a higher state.")
            was_accurate = self._accuracy <= 0.1 * max(error, tolerance)
            self._accuracy = min(self._accuracy, _SHARE * max(error, 10 * tolerance))
            if not was_accurate:
                self.iterate = iterate.equations.evaluate(iterate.values, iterate, self._accuracy)
                continue
            if not is_final and error < max(_SETTLED, tolerance):
                is_final = not self._refine(True)
                if not is_final:
                    progress = _Progress()
                    continue
            if error < tolerance:
                return self.iterate
            self._advance(model, jacobian)
            if np.linalg.norm(self.iterate.values - self._selected_at) > _FAR:
                self._selected_at = self.iterate.values
                self._refine(False)
        raise ConvergenceError(f"The error is still {error:.1e} after {self._number} steps.")

    @property
    def creeps(self) -> bool:
        """Whether the trust region has shrunk, although the solution is still far."""
        return self._radius < _CREEPING and self._error > _SETTLED

    def _refine(self, grow: bool) -> bool:
        self.iterate, is_new = self.iterate.equations.refined(self.iterate, grow, self._accuracy)
        return is_new

    def _advance(self, model: LinearModel, jacobian: Array) -> None:
        iterate, weights, radius = self.iterate, self.iterate.weights, self._radius
        for time in model.times.tolist():
            step, is_last = model.step(time, iterate.residual), time == model.times[-1]
            length = float(np.linalg.norm(weights @ step))
            if not is_last and (length > self._radius or largest(step) > _LARGEST):
                continue
            step *= min(1.0, _LARGEST / max(largest(step), 1e-300))
            trial = iterate.equations.evaluate(iterate.values + step, iterate, self._accuracy)
            missed = trial.residual - iterate.residual - jacobian @ step
            ratio = np.linalg.norm(weights @ model.step(time, missed)) / max(length, 1e-300)
            factor = float(np.clip(_AIM / max(ratio, 1e-9), 0.25, 4))
            self._radius = min(
                factor * length if ratio > _AIM else max(factor * length, self._radius), _LARGEST
            )
            self._jacobians.judge(length, ratio)
            if ratio < _ACCEPTED or is_last:
                if length < _LINEAR:
                    self._jacobians.add_secant(iterate, trial, step)
                self.iterate = trial
                return
            if self._jacobians.are_outdated:
                # No shorter step would mend an error of first order.
                self._radius = radius
                return

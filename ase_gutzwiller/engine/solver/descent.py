"""From one start to the nearest minimum: Newton's method in a trust region.

Each step solves the linearised equations, damped to fit the trust radius. It is taken if it lowers
the merit function, and otherwise the radius shrinks. Near the solution the Jacobian is kept, and
Anderson's extrapolation corrects it.

Beside nearly full or empty orbitals the descent is a continuation in the occupation floor. Where
such an orbital mixes with others, its energy goes as √(ρ(1−ρ)), so W has the
tip of a cone where that vanishes. A higher floor rounds the tip.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.base import Effort
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.lattice.base import QuasiParticles
from ase_gutzwiller.engine.solver.atomic_limit import atomic_limit, has_localised
from ase_gutzwiller.engine.solver.free_variables import FreeVariables
from ase_gutzwiller.engine.solver.newton import NewtonModel
from ase_gutzwiller.engine.solver.trial import trial_bands
from ase_gutzwiller.numerics.arrays import Array, largest
from ase_gutzwiller.numerics.errors import ConvergenceError

#: The loosest tolerance to which the sites are solved. Otherwise it is 2 % of the outer error.
ROUGH = 3e-3
#: Below this r, χ ∝ 1/r² changes quickly from step to step.
NARROW = 0.4
#: The first trust radius, and the least that a new step starts from. Lengths are in r, and in η
#: over the half band width.
_RADIUS, _LEAST_RADIUS = 0.6, 0.1
#: Shorter steps change the Jacobian by a few per cent at most. Below `NARROW` it shrinks with r.
_LINEAR = 0.02
#: A new proximal term is taken to first order, which fails where it would give a larger slack.
_SLACK = 0.15
#: Iterates that Anderson's extrapolation uses.
_HISTORY = 12
#: Trials of one step, each a third as long as the one before.
_TRIALS = 6
#: A step undoes the last one if it ends within this share of it from where that began.
_UNDONE = 0.4
#: Steps in which neither the merit nor the error has fallen, after which a descent has stalled.
_PATIENCE = 8
#: Changes of energy over the half band width: one that counts as progress, and the rise that a
#: step may bring if it halves the error. Tetrahedra and a sampled χ are no smoother than that.
_PROGRESS, _TOLERATED = 1e-6, 1e-5
#: Occupation floors of the continuation. The first moves ρ by less than a step does.
_FLOORS = 1e-3, 1e-5
#: The errors above which the continuation begins, and below which it moves on.
_FAR, _SETTLED = 0.3, 0.03


class Step(NamedTuple):
    """What the log shows of one iteration."""

    number: int
    free_energy: float
    #: The distance to the solution that Newton's step estimates.
    error: float
    violation: float
    smallest_weight: float


@dataclass(frozen=True)
class Settings:
    tolerance: float = 1e-6
    maxiter: int = 100
    report: Callable[[Step], None] = lambda step: None
    #: Called with the name of each descent, and of each stage of it.
    announce: Callable[[str], None] = lambda name: None
    #: Called with each iterate, and whether it has converged.
    observe: Callable[[Any, bool], None] = lambda iterate, converged: None
    #: Whether the smearing is a physical temperature, which may well decide the state.
    is_thermal: bool = False
    #: Whether valence windows grow once a minimum is found.
    widens: bool = True


class StalledError(ConvergenceError):
    """A descent that ended at `iterate`, short of a minimum."""

    def __init__(self, message: str, iterate: Iterate | None = None) -> None:
        super().__init__(message)
        self.iterate = iterate


def minimise(name: str, start: Callable[[], Iterate], settings: Settings) -> Iterate:
    """The minimum nearest to one start."""
    settings.announce(name)
    try:
        return Descent(start(), settings).run()
    except np.linalg.LinAlgError as error:
        raise ConvergenceError(f"The iteration broke down ({error}).") from error


def has_inactive_orbitals(iterate: Iterate, mixing: bool = False) -> bool:
    """Whether an orbital is so full or empty that a higher occupation floor would change it.

    With `mixing`, only shells count whose symmetry lets their orbitals mix.
    """
    return bool(iterate.functional.floor) and any(
        each.bare_roots.min() ** 2 < _FLOORS[0] and (site.invariants.can_mix or not mixing)
        for site, each in zip(iterate.functional.sites, iterate.inputs, strict=True)
    )


class Descent:
    """The state of the iteration. `model` may be that of a similar problem."""

    def __init__(self, iterate: Iterate, settings: Settings, model: NewtonModel | None = None):
        self._functional, self._settings = iterate.functional, settings
        self._scale = iterate.functional.lattice.half_bandwidth
        self.variables = FreeVariables(iterate.functional)
        self.model, self._radius = model, _RADIUS
        # A cold start's response was made before its multipliers were known. It serves only where
        # the first step is mostly a transfer of charge to uncorrelated orbitals.
        is_poor = iterate.accuracy >= ROUGH and iterate.functional.layout.all_correlated
        self._effort = Effort.LOW if is_poor else Effort.REUSED
        #: Steps taken with this model; their total length; and that since the proximal terms
        #: were made.
        self._age, self._moved, self._drift = int(model is not None), 0.0, 0.0
        #: For stall detection: the merit and the error to beat, and the steps that have not.
        self._best_merit, self._best_error, self._idle = np.inf, np.inf, 0
        self._last_accuracy = iterate.accuracy
        self._last_step: Array | None = None
        self._restart(iterate)

    def run(self) -> Iterate:
        settings, final_floor = self._settings, self._functional.floor
        tolerance, errors, localised, has_continued = settings.tolerance, [1.0], 0, False
        for number in range(1, settings.maxiter + 1):
            model = self._current_model(errors[-1])
            iterate, floor = self.iterate, self._functional.floor
            errors.append(error := self.variables.length(model.step(self.residual)))
            violation = max(largest(iterate.violation), iterate.slack)
            converged = max(error, violation) < tolerance and floor == final_floor
            weight = iterate.smallest_r**2
            settings.report(Step(number, iterate.free_energy, error, violation, weight))
            settings.observe(iterate, converged)

            localised = localised + 1 + converged if has_localised(iterate) else 0
            if localised >= 2 and (limit := self._lower_atomic_limit(converged)) is not None:
                settings.report(Step(number + 1, limit.free_energy, 0.0, 0.0, 0.0))
                return limit
            if iterate.is_mixed and error < max(tolerance, 1e-4):
                raise StalledError("No single correlator has the density matrix of the minimum.")
            if converged and iterate.accuracy <= 10 * tolerance:
                return replace(iterate, susceptibility=model.susceptibility)

            has_stalled = self._has_stalled(error)
            if converged:
                self._solve_again(tolerance)
            elif floor > final_floor and (error < _SETTLED or has_stalled):
                self._set_floor(max([final_floor, *(each for each in _FLOORS if each < floor)]))
            elif not has_continued and error > _FAR and has_inactive_orbitals(iterate, mixing=True):
                self._set_floor(_FLOORS[0])
                has_continued = True
            elif has_stalled:
                raise StalledError(f"The error stays at {error:.1e}.", iterate)
            else:
                self.advance(error, is_converging=errors[-3:] == sorted(errors[-3:], reverse=True))
        raise StalledError(
            f"Not converged in maxiter={settings.maxiter} steps "
            f"(error {max(error, violation):.1e}, wanted {tolerance:.1e}). Raise maxiter."
        )

    def _lower_atomic_limit(self, converged: bool) -> Iterate | None:
        """The closed form, unless the iterate already lies below it without smearing."""
        if (limit := atomic_limit(self.iterate)) is None or converged:
            return limit
        own, closed = (each.free_energy + each.smearing_energy for each in (self.iterate, limit))
        return limit if closed < own + _PROGRESS * self._scale / 10 else None

    def _has_stalled(self, error: float) -> bool:
        self._idle += 1
        if self._merit < self._best_merit - _PROGRESS * self._scale:
            self._best_merit, self._best_error, self._idle = self._merit, error, 0
        elif error < self._best_error / 2:
            self._best_error, self._idle = error, 0
        return self._idle > _PATIENCE

    def _restart(self, iterate: Iterate) -> None:
        self.iterate, self._merit = iterate, iterate.merit()
        self.residual = self.variables.residual(iterate)
        self.history = [(self.variables.position(iterate), self.residual)]

    def _solve_again(self, accuracy: float) -> None:
        self._restart(self._evaluate(self.iterate.bands, self.iterate.fields, 0.0, accuracy))

    def _set_floor(self, floor: float) -> None:
        self._settings.announce(f"With an occupation floor of {floor:.0e}")
        self._functional = self._functional.with_floor(floor)
        self.model, self._drift, self._best_merit = None, np.inf, np.inf
        self._solve_again(self.iterate.accuracy)

    @property
    def _linear(self) -> float:
        return _LINEAR * min(1.0, self.iterate.smallest_r / NARROW)

    def _is_outdated(self, model: NewtonModel, last_error: float) -> bool:
        """A model is kept while it works, since the sites' response is the costly part."""
        error, has_moved = (
            self.variables.length(model.step(self.residual)),
            self._moved > self._linear,
        )
        # An error is only as good as the solutions of the sites, which a warm start has roughly.
        last_error = max(last_error, self._last_accuracy)
        is_slow = error > 0.2 * last_error and (has_moved or self._age >= _HISTORY // 2)
        if model.is_rough:
            # A new one would be no better, unless it is for quite another state.
            is_slow &= self._moved > 5 * self._linear or self._age >= _HISTORY
        # An old model must not be the only witness of convergence.
        is_doubtful = error < self._settings.tolerance < 1e-3 * self.variables.length(self.residual)
        is_narrow = has_moved and self.iterate.smallest_r < NARROW
        return is_slow or is_doubtful or is_narrow or not model.is_stable

    def _current_model(self, last_error: float) -> NewtonModel:
        functional, settings = self._functional, self._settings
        proximal = True if functional.is_proximal and self._drift > self._linear else None
        if last_error < _LINEAR and not functional.correlator.has_gauge:
            # In a space of φ that moves, the proximal centre lags by a step and can't converge.
            proximal = False if any(each.any() for each in self.iterate.compliances) else None
        is_kept = self.model is not None and proximal is not False
        if self.model and is_kept and not (self._age and self._is_outdated(self.model, last_error)):
            return self.model
        linear = functional.linearise(self.iterate, proximal, self._effort)
        if proximal and linear.iterate.slack > max(_SLACK, 2 * self.iterate.slack):
            linear, proximal = functional.linearise(self.iterate, None, self._effort), None
        least = float(np.clip(0.02 * last_error, 1e-6, 0.02))
        self.model = NewtonModel(self.variables, linear, least, 0.3 * settings.tolerance)
        self.iterate, self._age, self._moved = linear.iterate, 0, 0.0
        if self._effort == Effort.REUSED:
            # It may be made of another state's responses, so it is renewed if it is slow.
            self._effort, self._moved = Effort.LOW, _LINEAR * (not linear.is_rough)
        if proximal is not None:
            self._restart(self.iterate)
            self._drift = 0.0
        return self.model

    def advance(self, error: float, is_converging: bool = True) -> bool:
        """Take one step, if any is acceptable. If not, the model is dropped."""
        model, length = self.model, self.variables.length
        assert model is not None
        # Extrapolation would lead onto a saddle. But the way off a true one has growing errors.
        if error > _LINEAR * (5 if model.is_rough else 1) or not (model.is_stable or is_converging):
            self.history = self.history[-1:]
        if len(self.history) > 1:
            step = model.accelerated(self.history)
            if length(step) < self._radius and self._take(model, step, 1.0, error):
                return True
        radius = min(self._radius, self._reversal_radius(model))
        for trial in range(_TRIALS):
            step, damping = model.step_within(self.residual, radius)
            if self._take(model, step, 1 / (1 + damping), error):
                grown = length(step) if trial else max(self._radius, 2 * length(step))
                self._radius = max(grown, _LEAST_RADIUS)
                return True
            if self._age:
                break
            if model.is_rough and self._effort < Effort.HIGH and error < _FAR:
                self._effort = Effort.HIGH
                break
            if trial == 0 and self._functional.correlator.renormalises:
                # The comparison may have failed on an iterate that was solved only roughly.
                self._solve_again(float(np.clip(0.01 * error, self._settings.tolerance, ROUGH)))
            radius = length(step) / 3
        else:
            self._best_merit, self._best_error, self._idle = -np.inf, 0.0, _PATIENCE
        self.model, self.history = None, self.history[-1:]
        return False

    def _reversal_radius(self, model: NewtonModel) -> float:
        """Half the last step, if the next would undo it.

        Where the model is half as stiff as W, steps cross the valley to and fro, and each is
        accepted for the little that it gains.
        """
        units, last = self.variables.units, self._last_step
        step = model.step(self.residual)[: len(units)] / units
        undoes = last is not None and np.linalg.norm(step + last) < _UNDONE * np.linalg.norm(last)
        return largest(step) / 2 if undoes else np.inf

    def _take(self, model: NewtonModel, step: Array, fraction: float, error: float) -> bool:
        """Move by `step`, which removes about that fraction of the residual, if that is better."""
        last, variables, length = self.iterate, self.variables, self.variables.length(step)
        unknowns, fields = np.split(step, [len(variables.units)])
        accuracy = float(np.clip(0.02 * min(error, 10 * length), self._settings.tolerance, ROUGH))
        try:
            bands = trial_bands(last, variables, unknowns @ variables.basis, model.susceptibility)
            trial = self._evaluate(bands, last.fields + fields, fraction, accuracy)
        except (ConvergenceError, np.linalg.LinAlgError):
            return False
        residual, merit = variables.residual(trial), trial.merit()
        remaining = variables.length(model.step(residual))
        is_closer = remaining < error - min(length, error) / 4 or error < self._settings.tolerance
        tolerated = _TOLERATED * (remaining < error / 2 and model.is_stable)
        if not self._is_better(trial, merit, length, tolerated if is_closer else None):
            return False
        self._last_accuracy, self._last_step = last.accuracy, unknowns / variables.units
        self._age += 1
        # The second-order correction of η may have gone much further than the step.
        position = variables.position(trial)
        length = max(length, variables.length(position - variables.position(last)))
        self._moved, self._drift = self._moved + length, self._drift + length
        self.iterate, self._merit, self.residual = trial, merit, residual
        self.history = [*self.history[-_HISTORY:], (position, residual)]
        return True

    def _is_better(
        self, trial: Iterate, merit: float, length: float, tolerated: float | None
    ) -> bool:
        """Lower in the merit, with an exact penalty for the constraints.

        A trial that is closer to the root may be higher by `tolerated` and the merit's noise.
        """
        last, scale = self.iterate, self._scale
        rise = merit - self._merit + trial.fields @ (trial.held - last.held)
        if trial.bands.lattice is not last.bands.lattice:
            rise -= last.smearing_energy
        penalty = 0.2 * scale * (np.abs(trial.violation).sum() - np.abs(last.violation).sum())
        # A straight step leaves curved constraints at second order, which the next one mends.
        penalty -= np.clip(penalty, 0, 0.2 * scale * len(last.violation) * length**2)
        noise = last.uncertainty + trial.uncertainty
        noise += scale * (1e-13 + self._functional.floor * length)
        if tolerated is not None:
            # The merit has a ridge at the edge of the barrier on r, which is no physical energy.
            noise += trial.barrier_work + 2 * trial.regularisation_second_order
            is_tolerated = rise + min(penalty, 0) < noise + tolerated * scale
            if is_tolerated or not self.variables.is_variational:
                return True
        return bool(rise + penalty < -noise / 4 * (length < _LINEAR))

    def _evaluate(
        self, bands: QuasiParticles, fields: Array, fraction: float, accuracy: float
    ) -> Iterate:
        """With the same proximal terms, so that merits and residuals compare."""
        last, basis = self.iterate, self.variables.basis
        difference = last.output - last.potentials
        varied = (basis @ self.variables.without_shift(difference)) @ basis
        guess = bands.potentials + difference - fraction * varied
        return self._functional.evaluate(
            bands, fields, guess, last.solutions, accuracy, last.compliances
        )

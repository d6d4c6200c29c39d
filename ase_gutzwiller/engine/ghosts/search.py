"""The search for the state with ghosts or at a temperature: its starts, and the choice."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.ghosts.active_modes import (
    LENIENT,
    STRICT,
    check_carriers,
    check_modes,
    has_doped_hubbard_band,
    with_fewer_modes,
    with_wider_windows,
)
from ase_gutzwiller.engine.ghosts.equations import Equations, GhostIterate
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, Start, has_alternative
from ase_gutzwiller.engine.ghosts.relaxation import ROUGH, HigherStateError, Relaxation
from ase_gutzwiller.engine.ghosts.seeds import seeds
from ase_gutzwiller.engine.ghosts.starts import start_from
from ase_gutzwiller.engine.lattice.base import Lattice
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import search
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.solver.starts import from_bare_bands
from ase_gutzwiller.engine.solver.warm_start import SMALLEST_R, WarmStart
from ase_gutzwiller.engine.solver.windows import described, warn_of_narrow_windows, window_errors
from ase_gutzwiller.engine.variables.ghosts import with_least_r
from ase_gutzwiller.numerics.arrays import Array, largest
from ase_gutzwiller.numerics.errors import ConvergenceError

#: Over the half band width, the temperatures at which a Mott insulator's multiplets mix in turn.
#: The last costs its square in the energy.
_ROUNDINGS = 1e-2, 1e-3, 1e-4
#: The error to which every start is followed; and the energy, over the unit of η, within which a
#: rival is followed to the end, with selected CI and without.
_COMPARED, _CLOSE = 1e-3, (5e-3, 1e-4)
_EQUAL = 1e-7
_ORIGIN_STEPS = 20
#: Short steps at a small r, after which the modes of small r are localised with it.
_FLAT_STEPS = 15
#: In eV.
_LARGE_TRUNCATION = 2e-3
_REMEDY = "No result is returned. Change the start, the smearing or any ghosts, or raise maxiter."


class _FewerModesError(Exception):
    """Ends a descent in which modes have become localised or idle."""

    def __init__(self, start: Start) -> None:
        self.start = start


class _NarrowError(Exception):
    def __init__(self, iterate: GhostIterate) -> None:
        self.iterate = iterate


class Descent:
    """One start on its way, which may lose modes and narrow its smearing."""

    def __init__(
        self,
        problem: GhostProblem,
        name: str,
        start: Start,
        settings: Settings,
        may_localise: bool = True,
    ) -> None:
        self._problem, self._name, self._settings = problem, name, settings
        self._start: Start | None = start
        self._may_localise, self._flat_steps = may_localise, 0
        self._has_resumed = False
        self._relaxation: Relaxation | None = None
        #: Where it was before it first lost modes.
        self._itinerant: Start | None = None
        self._reached = np.inf

    @property
    def reached(self) -> float:
        return min(self._reached, self._relaxation.reached if self._relaxation else np.inf)

    def run(self, tolerance: float, grow: bool, ceiling: float = np.inf) -> GhostIterate:
        self._settings.announce(self._name + ", to the end" * (self._start is None))
        while True:
            try:
                iterate = self._relaxed(tolerance, grow, ceiling)
                if has_doped_hubbard_band(iterate):
                    self._resume_before_localising()
                    continue
                check_modes(iterate)
                if self._has_resumed:
                    check_carriers(iterate)
                if (
                    not grow
                    or (wider := with_wider_windows(iterate, self._settings.widens)) is None
                ):
                    return iterate
                self._start = wider
                self._settings.announce(f"With the valences {described(wider.windows)}")
            except _FewerModesError as error:
                self._start = error.start
                self._settings.announce("Without the modes that have decoupled")
            except np.linalg.LinAlgError as error:
                raise ConvergenceError(f"The iteration broke down ({error}).") from error

    def _resume_before_localising(self) -> None:
        if self._itinerant is None:
            raise ConvergenceError("The Mott insulator has lost its gap.")
        self._start, self._itinerant, self._may_localise = self._itinerant, None, False
        self._has_resumed = True
        self._settings.announce("With those modes again, for the carriers")

    def _relaxed(self, tolerance: float, grow: bool, ceiling: float) -> GhostIterate:
        problem = self._problem
        roundings = [each * problem.lattice.half_bandwidth for each in _ROUNDINGS]
        if self._start is not None:
            # Soft constraints may pin two multiplets together, and a step then needs the rounding.
            is_warm = bool(self._start.solutions) and not problem.has_springs
            equations = Equations(problem, self._start, roundings[-1 if is_warm else 0])
            self._reached = self.reached
            first, self._start = equations.first(ROUGH), None
            self._relaxation = Relaxation(first, self._settings, self._adjusted)
        relaxation = self._relaxation
        assert relaxation is not None
        equations = relaxation.iterate.equations
        if not problem.temperature and any(each.mixes_multiplets for each in equations.modes):
            for rounding in (each for each in roundings if each < equations.rounding):
                iterate = relaxation.run(max(tolerance, _COMPARED), False, ceiling)
                equations = iterate.equations.with_rounding(rounding)
                relaxation.iterate = equations.evaluate(iterate.values, iterate, 1e-3 * ROUGH)
        return relaxation.run(tolerance, grow, ceiling)

    def _adjusted(self, iterate: GhostIterate) -> GhostIterate:
        assert self._relaxation is not None
        self._flat_steps += self._relaxation.creeps and iterate.smallest_r < LENIENT.least
        flatness = LENIENT if self._flat_steps > _FLAT_STEPS else STRICT
        is_paired, allowed = self._problem.is_paired, flatness if self._may_localise else None
        if not is_paired and (start := with_fewer_modes(iterate, allowed)):
            self._flat_steps, self._itinerant = 0, self._itinerant or start_from(iterate)
            raise _FewerModesError(start)
        lattice = iterate.bands.lattice
        while (narrower := lattice.resolved(iterate.bands)) is not lattice:
            lattice = narrower
            iterate = iterate.equations.on(lattice).evaluate(iterate.values, iterate, 1e-3 * ROUGH)
        return iterate


def magnetic_order(iterate: GhostIterate) -> MagneticOrder:
    sites = iterate.equations.problem.plain.sites
    return MagneticOrder.of_densities(sites, [each.physical_density for each in iterate.sites])


def _warn_if_smearing_decides(iterate: GhostIterate, settings: Settings) -> None:
    """A given width may have flattened a narrow band that zero temperature keeps."""
    problem, lattice = iterate.equations.problem, iterate.equations.problem.plain.lattice
    width = lattice.occupations.width * (not (lattice.adapts_width or problem.temperature))
    if not width or problem.is_paired or iterate.smallest_r > LOCALISED:
        return
    cold = problem.plain.on(lattice.at_zero_temperature())
    try:
        found = ghost_search(
            GhostProblem(cold, 0.0),
            Settings(_COMPARED, settings.maxiter),
            partial(origin_state, cold),
        )
    except ConvergenceError:
        outcome = "may have decided the state"
    else:
        has_fewer = (_localised(found) < _localised(iterate) - 0.5).any()
        if not has_fewer or found.free_energy > iterate.free_energy - 1e-6:
            return
        outcome = (
            "decides the state: zero temperature gives a lower one with fewer localised orbitals"
        )
    warnings.warn(f"The smearing of {width:g} eV {outcome}. Use a smaller width.", stacklevel=4)


def warn_of_ghost_surprises(iterate: GhostIterate, settings: Settings) -> None:
    _warn_if_smearing_decides(iterate, settings)
    order = magnetic_order(iterate)
    # Above the critical temperature a lost order is the answer, not a mishap.
    if not (order.is_kept or (order.has_collapsed and iterate.equations.problem.temperature)):
        warnings.warn(order.warning(), stacklevel=3)
    plain = iterate.equations.problem.plain
    if any(each.window for each in iterate.equations.modes):
        states = [state for state, _ in iterate.atomic_states()]
        warn_of_narrow_windows(plain.sites, states, plain.lattice.half_bandwidth)
    error = max(each.truncation or 0.0 for each in iterate.sites)
    if error > _LARGE_TRUNCATION:
        warnings.warn(
            f"The largest selection of determinants leaves an error of about {1e3 * error:.1f} meV "
            "in a shell's energy. Keep more symmetry, or use fewer ghosts or orbitals.",
            stacklevel=3,
        )


def ghost_search(
    problem: GhostProblem,
    settings: Settings,
    without_ghosts: Callable[[Settings], Iterate],
    warm: Start | None = None,
) -> GhostIterate:
    """The solution that `warm` leads to, or else the lowest that keeps the order of the start."""
    if warm is not None:
        with suppress(ConvergenceError):
            return Descent(problem, "From the last state", warm, settings).run(
                settings.tolerance, True
            )
    origin, bound = _origin(without_ghosts, settings)
    found: list[tuple[GhostIterate, Descent]] = []
    lost: list[tuple[float, ConvergenceError]] = []
    for name, start, is_needed in seeds(problem, origin):
        if is_needed or not found:
            descent = Descent(problem, name, start, settings)
            ordered = [each.free_energy for each, _ in found if magnetic_order(each).is_kept]
            try:
                rough = descent.run(
                    max(settings.tolerance, _COMPARED), False, min(ordered, default=np.inf)
                )
                found.append((rough, descent))
            except HigherStateError:
                pass
            except ConvergenceError as error:
                lost.append((descent.reached, error))
    finished: list[GhostIterate] = []
    bar = True, np.inf
    for rough, descent in sorted(found, key=lambda pair: _rank(pair[0])):
        (order, energy), is_exact = _rank(rough), all(s.truncation == 0 for s in rough.sites)
        energy -= (
            window_errors(problem.plain, [s for s, _ in rough.atomic_states()])
            if len(found) > 1 and any(m.window for m in rough.equations.modes)
            else 0.0
        )
        if (order, energy - problem.scale * _CLOSE[is_exact]) > bar:
            continue
        try:
            finished.append(_checked(descent.run(settings.tolerance, True), bound))
            bar = min(bar, _rank(rough))
        except ConvergenceError as error:
            lost.append((descent.reached, error))
    reached, failure = min(lost, key=lambda pair: pair[0], default=(np.inf, None))
    best = min(finished, key=_rank, default=None)
    if best is not None:
        # What has converged is not the ground state if a descent has been lower on its way.
        energy = best.free_energy + best.entropy_energy * (not problem.temperature)
        # One that has lost the order is no rival of one that keeps it.
        rivals = [descent for rough, descent in found if _rank(rough)[0] <= _rank(best)[0]]
        passed = min((each.reached for each in rivals), default=np.inf)
        margin = _CLOSE[False] * problem.scale * problem.copies.sum()
        if passed < energy - best.truncation - 2 * margin:
            failure = ConvergenceError("The iteration has passed a lower state, and lost it.")
        elif _is_doubtful(best, bool(lost)):
            failure = failure or ConvergenceError("A magnet's modes have localised.")
        elif reached > energy - best.truncation - margin / 5:
            failure = None
    if best is None or failure is not None:
        remedy = _REMEDY + " More k-points may help." * isinstance(problem.lattice, MeshLattice)
        if problem.is_attractive and not (problem.temperature or problem.is_paired):
            remedy += " Ghosts describe localised pairs only with pairing= or kT=."
        sites = problem.plain.sites
        has_ghosts = any(site.ghosts for site in sites)
        if not has_ghosts and any(site.is_large and site.moment.any() for site in sites):
            remedy += ' For an f magnet, correlator="hartree-fock" is a cruder but surer choice.'
        raise ConvergenceError(f"{failure} {remedy}")
    # A Mott insulator's gapped orbitals give the same energy with or without their central mode.
    order, energy = _rank(best)
    alike = [each for each in finished if _rank(each) < (order, energy + _EQUAL * problem.scale)]
    return max(alike, key=lambda each: _localised(each).sum()) if _localised(best).any() else best


def _is_doubtful(best: GhostIterate, has_failed: bool) -> bool:
    """Whether a localised state is better left to the other iteration."""
    problem, modes = best.equations.problem, best.equations.modes
    is_suspect = any(each.is_localised and (has_failed or each.site.moment.any()) for each in modes)
    return is_suspect and has_alternative(problem.plain, problem.temperature)


def roughly_followed(problem: GhostProblem, settings: Settings, warm: Start) -> GhostIterate | None:
    """The solution that `warm` leads to, or the step at which its r threatens to vanish.

    It is for a problem that is itself a step towards another, since localised modes don't come
    back by themselves.
    """

    def observe(iterate: GhostIterate, converged: bool) -> None:
        if iterate.smallest_r < SMALLEST_R:
            raise _NarrowError(iterate)

    shells = [
        with_least_r(site.plain, shell, 3 * SMALLEST_R)
        for site, shell in zip(problem.sites, warm.shells, strict=True)
    ]
    descent = Descent(problem, "", warm._replace(shells=shells), replace(settings, observe=observe))
    try:
        return descent.run(settings.tolerance, True)
    except _NarrowError as error:
        return error.iterate
    except ConvergenceError:
        return None


def is_better(rival: GhostIterate, iterate: GhostIterate) -> bool:
    """Whether it is lower by more than the errors of two rough solutions."""
    problem, (order, energy) = iterate.equations.problem, _rank(rival)
    margin = _CLOSE[True] * problem.scale * problem.copies.sum() + iterate.truncation
    return (order, energy + margin) < _rank(iterate)


def _localised(iterate: GhostIterate) -> Array:
    """The number of localised modes of each site."""
    return np.array([np.linalg.norm(each.start.localised) ** 2 for each in iterate.equations.modes])


def origin_state(
    plain: Functional,
    settings: Settings,
    guess: WarmStart | None = None,
    coarse: Lattice | None = None,
) -> Iterate:
    """The state without ghosts, or for an f shell a mean field.

    That would polarise the orbitals of a paramagnet, which is therefore left with its bare bands.
    """
    if not any(site.is_large for site in plain.sites):
        return search(plain, settings, guess=guess, coarse=coarse)
    mean_field = plain.with_correlator(HARTREE_FOCK)
    if any(site.moment.any() or site.density is not None for site in plain.sites):
        return search(mean_field, settings, coarse=coarse)
    return from_bare_bands(mean_field)


def _origin(
    without_ghosts: Callable[[Settings], Iterate], settings: Settings
) -> tuple[Iterate, float]:
    """The state without ghosts and its energy; or, if it is slow to come, a step towards it."""
    steps: list[Iterate] = []

    def observe(iterate: Iterate, converged: bool) -> None:
        settings.observe(iterate, converged)
        if iterate.functional.correlator.renormalises or not steps:
            steps[:] = [min([iterate, *steps], key=_rank_as_origin)]

    try:
        origin = without_ghosts(
            replace(settings, tolerance=1e-6, maxiter=_ORIGIN_STEPS, observe=observe, widens=False)
        )
    except ConvergenceError:
        if not steps:
            raise
        return steps[0], np.inf
    is_bound = origin.functional.correlator.renormalises
    return origin, origin.free_energy + origin.smearing_energy if is_bound else np.inf


def _rank_as_origin(step: Iterate) -> tuple[bool, float]:
    """A nearly empty orbital may be 100 eV from its output level, and the energy not feel it."""
    plain = step.functional
    reach = plain.lattice.half_bandwidth + max(site.interaction_scale for site in plain.sites)
    change = step.output - step.potentials
    change -= (plain.layout.shift @ change) * plain.layout.shift
    is_far = any(largest(change[part]) > 2 * reach for part in plain.layout.eta)
    return is_far, step.free_energy


def _checked(iterate: GhostIterate, bound: float) -> GhostIterate:
    """Ghosts can only lower the energy, so a solution that lies higher is the wrong one."""
    problem = iterate.equations.problem
    if problem.temperature or problem.is_paired:
        return iterate
    excess = iterate.free_energy - bound - iterate.truncation
    if excess > 1e-6 * problem.scale * problem.copies.sum():
        raise ConvergenceError(f"The solution with ghosts lies {excess:.1e} eV above that without.")
    return iterate


def _rank(iterate: GhostIterate) -> tuple[bool, float]:
    """F and E lie equally far from the value at zero width."""
    is_smeared = iterate.bands.lattice.adapts_width
    energy = iterate.free_energy + is_smeared * iterate.entropy_energy / 2
    return not magnetic_order(iterate).is_kept, energy

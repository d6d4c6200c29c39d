"""The Gutzwiller problem of each Kohn–Sham potential in turn."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ase_gutzwiller.crystal.symmetrised_guess import symmetrised_guess
from ase_gutzwiller.dft.problem import DFTProblem
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, has_alternative
from ase_gutzwiller.engine.ghosts.search import (
    ghost_search,
    is_better,
    magnetic_order,
    origin_state,
    roughly_followed,
)
from ase_gutzwiller.engine.ghosts.starts import start_of, warm_start
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import converge, is_beyond_doubt, lower_rival, search
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.solver.starts import check_total_moment
from ase_gutzwiller.engine.solver.warm_start import SMALLEST_R, WarmStart
from ase_gutzwiller.numerics.errors import ConvergenceError

#: The tolerance that belongs to a potential whose f levels may still be an eV off.
_CRUDE = 1e-3


class CorrelatedStep:
    """It follows one minimum, since a search through all starts costs as much as the whole loop.

    The search is made for the first potential, which is crude, and again for one that is nearly
    self-consistent if other minima are likely.
    """

    def __init__(self, start: WarmStart | None) -> None:
        self.start = start
        #: Whether the minimum was that of the last structure, after all searches.
        self._is_inherited = start is not None and bool(start.solutions)
        self._is_settled = self._has_failed = False

    def solve(
        self, problem: DFTProblem, tolerance: float, is_near: bool
    ) -> tuple[Iterate | GhostIterate, bool]:
        """The minimum, and whether it is another than the one that was followed so far."""
        settings = Settings(tolerance, problem.parameters.maxiter)
        is_large = any(site.is_large for site in problem.sites)
        is_due = is_near or is_large or (self.start and self.start.ghosts)
        if problem.needs_ghost_solver and is_due and not self._has_failed:
            try:
                return self._with_ghosts(problem, replace(settings, widens=is_near), is_near)
            except ConvergenceError:
                if not has_alternative(problem.functional, problem.parameters.temperature):
                    raise
                self.start, self._has_failed, self._is_settled = None, True, False
        return self._without_ghosts(problem, settings, is_near)

    def _with_ghosts(
        self, problem: DFTProblem, settings: Settings, is_near: bool
    ) -> tuple[GhostIterate, bool]:
        """They join once the density is nearly that of the state without them."""

        def origin(loose: Settings) -> Iterate:
            if any(site.is_large for site in problem.sites):
                return origin_state(problem.functional, loose)
            return self._without_ghosts(problem, loose, True)[0]

        own = self.start and replace(self.start, outside=np.zeros(problem.layout.orbitals))
        start, equations = (
            start_of(problem.functional, own),
            GhostProblem(problem.functional, problem.parameters.temperature),
        )
        is_due, was_inherited = is_near and not self._is_settled, self._is_inherited
        iterate, has_jumped = None, start is None
        is_crude = settings.tolerance > _CRUDE and not is_near
        if start and is_crude and not any(each.localised.any() for each in start.shells):
            iterate = roughly_followed(equations, settings, start)
        iterate = iterate or ghost_search(equations, settings, origin, start)
        # Localised modes never come back by themselves.
        is_safe = iterate.smallest_r > 0 and magnetic_order(iterate).is_kept
        if is_due and not has_jumped and not (was_inherited and is_safe):
            with suppress(ConvergenceError):
                rival = ghost_search(equations, replace(settings, widens=False), origin)
                if has_jumped := is_better(rival, iterate):
                    iterate = rival
        self.start, self._is_settled = warm_start(iterate), self._is_settled or is_near
        return iterate, has_jumped

    def _without_ghosts(
        self, problem: DFTProblem, settings: Settings, is_near: bool
    ) -> tuple[Iterate, bool]:
        functional = problem.functional
        iterate = None
        if self.start is not None and problem.sites:
            start = replace(self.start, outside=np.zeros(problem.layout.orbitals))
            with suppress(ConvergenceError):
                iterate = converge("", partial(start.iterate, functional), settings)
        if iterate is None:
            check_total_moment(functional)
            iterate = search(functional, settings, guess=symmetrised_guess(problem, settings))
            self._is_inherited, self._is_settled = False, is_near
        rival = None
        if is_near and not self._is_settled:
            is_followed = self._is_inherited and iterate.smallest_r > SMALLEST_R
            is_safe = is_followed and MagneticOrder.of(iterate).is_kept
            if not (is_safe or is_beyond_doubt(iterate)):
                rival = lower_rival(iterate, settings)
            self._is_settled = True
        self.start = WarmStart.of(rival or iterate)
        return rival or iterate, rival is not None

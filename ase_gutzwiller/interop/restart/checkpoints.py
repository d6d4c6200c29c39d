"""Restart files that a calculation writes by itself."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.interop.restart.archive import checked_destination, checked_path
from ase_gutzwiller.interop.restart.snapshot import Snapshot
from ase_gutzwiller.runtime.checks import finite_number, unknown
from ase_gutzwiller.runtime.mpi.team import is_writer

_KEYS = "path", "interval"


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    #: The least time in seconds between two files of one descent.
    interval: float = 60.0

    @classmethod
    def parse(cls, given: object) -> "Checkpoint | None":
        if given is None:
            return None
        options = given if isinstance(given, Mapping) else {"path": given}
        for key in options:
            if key not in _KEYS:
                raise ValueError(unknown("key of checkpoint", key, _KEYS))
        interval = finite_number(options.get("interval", cls.interval), "checkpoint['interval']")
        if interval < 0:
            raise ValueError(f"checkpoint['interval'] must be 0 or more seconds, got {interval:g}.")
        return cls(checked_path(options.get("path"), "checkpoint").absolute(), interval)

    def save(self, snapshot: Snapshot) -> None:
        """A full disk must not cost the calculation."""
        if not is_writer():
            return
        try:
            snapshot.write(checked_destination(self.path))
        except (OSError, MemoryError) as error:
            warnings.warn(
                f"The checkpoint {self.path} was not written ({error}). Any earlier one is intact, "
                "and the calculation goes on.",
                stacklevel=2,
            )

    def when_due(self, inputs: Snapshot) -> Callable[[Callable[[], LastSolution | None]], None]:
        """A function that saves the solution which it is offered, once in every interval."""
        if is_writer():
            checked_destination(self.path)
        written = monotonic()

        def offer(solution: Callable[[], LastSolution | None]) -> None:
            nonlocal written
            if monotonic() - written >= self.interval and (last := solution()) is not None:
                self.save(replace(inputs, last=last))
                written = monotonic()

        return offer

    def observer(self, inputs: Snapshot, problem: Problem) -> Callable[[Any, bool], None]:
        """Saves the steps towards the first minimum on the full mesh.

        Later descents are its rivals. A run that resumed from one of those would never see the
        first minimum, and might return a higher state.
        """
        main, offer, has_arrived = problem.functional, self.when_due(inputs), False

        def observe(iterate: Iterate | GhostIterate, converged: bool) -> None:
            nonlocal has_arrived
            if isinstance(iterate, GhostIterate):
                # Only the start that has won is observed.
                if not iterate.equations.problem.is_paired:
                    offer(partial(LastSolution.of, problem.atoms, iterate))
                return
            functional = iterate.functional
            is_main = (
                functional.lattice is main.lattice and functional.correlator is main.correlator
            )
            if has_arrived or not is_main:
                return
            has_arrived = converged and functional is main
            if has_arrived and inputs.parsed.pairing is not None:
                # The paired descent that follows is the longer one.
                replace(self, interval=0.0).when_due(inputs)(
                    partial(LastSolution.of, problem.atoms, iterate)
                )
            else:
                offer(partial(LastSolution.of, problem.atoms, iterate))

        return observe

"""The paired state with ghosts or at a temperature, and whether it beats the normal one."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import GhostProblem
from ase_gutzwiller.engine.ghosts.search import ghost_search
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.pairing import USUAL_GAP, paired_minimum, with_gap
from ase_gutzwiller.engine.solver.pairing import has_gap as has_plain_gap
from ase_gutzwiller.numerics.arrays import largest
from ase_gutzwiller.numerics.errors import ConvergenceError


def lower_with_ghosts(
    normal: Functional,
    paired: Functional,
    temperature: float,
    settings: Settings,
    without_ghosts: Callable[[Settings], Iterate],
) -> tuple[GhostIterate, GhostIterate | None]:
    """The lower state, and the normal one if that has converged."""
    plain = cache(without_ghosts)

    def paired_without_ghosts(loose: Settings) -> Iterate:
        with suppress(ConvergenceError):
            iterate = paired_minimum(normal, plain(loose), paired, loose)
            if has_plain_gap(paired, iterate, loose):
                return iterate
        return with_gap(plain(loose), USUAL_GAP * paired.lattice.half_bandwidth, paired)

    ordered = ghost_search(GhostProblem(paired, temperature), settings, paired_without_ghosts)
    try:
        reference = ghost_search(GhostProblem(normal, temperature), settings, plain)
    except ConvergenceError:
        if not _has_pairs(ordered, settings):
            raise
        warnings.warn(
            "The normal state did not converge, so there is no condensation energy, and the "
            "paired state is not known to lie lower.",
            stacklevel=2,
        )
        return ordered, None
    is_lower = ordered.free_energy < reference.free_energy + 1e-9 * paired.lattice.half_bandwidth
    return ordered if is_lower and _has_pairs(ordered, settings) else reference, reference


def _has_pairs(iterate: GhostIterate, settings: Settings) -> bool:
    """Read from the physical ⟨cc⟩, since a change of gauge gives η an anomalous part."""
    amplitudes = [
        np.split(site.plain.invariants.density(step.physical_density), 2)[0][
            :, site.physical_modes :
        ]
        for site, step in zip(iterate.equations.problem.sites, iterate.sites, strict=True)
    ]
    return max(map(largest, amplitudes)) > 100 * settings.tolerance

"""A solution with ghosts as plain matrices, which start another."""

from collections.abc import Mapping

import numpy as np

from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import Start
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.ghosts import (
    GhostShell,
    atomic_part,
    low_energy_modes,
)
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.engine.variables.site import Key, transported
from ase_gutzwiller.numerics.arrays import Array, dagger


def solution_shells(iterate: GhostIterate) -> list[GhostShell]:
    """Each site's first shell."""
    equations, shells = iterate.equations, []
    problem, level = equations.problem, iterate.fermi_level
    for index, (modes, step) in enumerate(zip(equations.modes, iterate.sites, strict=True)):
        eta, r = modes.split(iterate.potentials(index))
        eta, r = modes.outward(eta + problem.is_open * level * np.eye(len(eta)), r)
        plain, held = modes.site.plain, problem.held[index]
        applied = (iterate.fields[held] * (held < len(problem.plain.given))) @ problem.operators[
            index
        ]
        density = plain.invariants.density(step.physical_density)
        shells.append(
            modes.start._replace(
                eta=eta - atomic_part(plain, r),
                r=r,
                density=density,
                localised_density=modes.start.localised_density if modes.count else density,
                fields=combine(plain.invariants.hermitian, applied),
            )
        )
    return shells


def start_from(iterate: GhostIterate) -> Start:
    given = len(iterate.equations.problem.plain.given)
    solutions = list(zip(iterate.equations.solvers, (s.state for s in iterate.sites), strict=True))
    windows = [each.window for each in iterate.equations.modes]
    shells = solution_shells(iterate)
    return Start(shells, iterate.fields[:given], iterate.fermi_level, solutions, windows)


def warm_start(iterate: GhostIterate) -> WarmStart:
    """For any symmetry. Its plain matrices are those of the modes near the Fermi level."""
    problem, start = iterate.equations.problem, start_from(iterate)
    ghosts, shells = {}, {}
    for site, first in zip(problem.plain.sites, start.shells, strict=True):
        flat = start.fermi_level * first.localised @ dagger(first.localised)
        eta = first.eta + atomic_part(site, first.r) + flat + problem.scale * first.idle
        eta, r = low_energy_modes(eta, first.r, start.fermi_level, first)
        matrices = np.array([eta - site.hamiltonian, r, 0 * r, first.fields, first.density])
        for image in site.images:
            ghosts[image.atom, site.names] = first.transported(image.transform, len(site.names))
            shells[image.atom, site.names] = transported(image.transform, matrices)
    outside = np.diag(iterate.bands.hamiltonian.eta[0]).real[: problem.plain.layout.orbitals]
    solutions = dict(zip((site.key for site in problem.sites), start.solutions, strict=True))
    outside = outside + problem.is_open * start.fermi_level
    windows = dict(zip(solutions, start.windows, strict=True))
    return WarmStart(
        shells, outside, solutions, windows=windows, ghosts=ghosts, fermi_level=start.fermi_level
    )


def start_of(plain: Functional, warm: WarmStart | None) -> Start | None:
    """None unless it is a solution with these ghosts."""
    if warm is None or not all(
        site.key in warm.ghosts and len(warm.ghosts[site.key].r) == (1 + site.ghosts) * site.modes
        for site in plain.sites
    ):
        return None
    solutions = [warm.solutions.get(site.key) for site in plain.sites]
    start = start_for(plain, warm.ghosts, warm.outside, warm.fermi_level)
    return start._replace(
        solutions=solutions, windows=[warm.windows.get(s.key) for s in plain.sites]
    )


def start_for(
    plain: Functional, shells: Mapping[Key, GhostShell], outside: Array, level: float
) -> Start:
    """From shells that may have had another symmetry. `outside` is as in `WarmStart`."""
    layout, own = plain.layout, [shells[site.key] for site in plain.sites]
    applied, directions = np.zeros(layout.size), plain.field_directions[: len(plain.given)]
    for site, part, shell in zip(layout.sites, layout.eta, own, strict=True):
        applied[part] = coordinates(site.invariants.hermitian, shell.fields)
    WarmStart({}, outside).fill_outside(applied, directions, layout)
    return Start(own, np.linalg.lstsq(directions.T, applied)[0], level)

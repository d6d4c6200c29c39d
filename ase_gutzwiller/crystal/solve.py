"""The ground state of a structure, with its log."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.observables import make_state
from ase_gutzwiller.crystal.pairing import paired_problem, paired_state, warn_if_unresolved
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.crystal.symmetrised_guess import symmetrised_guess
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.pairing import lower_with_ghosts
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, has_alternative
from ase_gutzwiller.engine.ghosts.search import ghost_search, origin_state, warn_of_ghost_surprises
from ase_gutzwiller.engine.ghosts.starts import start_of
from ase_gutzwiller.engine.log import Log
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import ground_state
from ase_gutzwiller.engine.solver.pairing import lower_of_both
from ase_gutzwiller.engine.solver.starts import check_total_moment
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.numerics.errors import ConvergenceError


def solve(
    problem: Problem,
    log: Log,
    last: LastSolution | None = None,
    observe: Callable[[Any, bool], None] = Settings.observe,
) -> tuple[State, LastSolution | None]:
    """The state, and what the next calculation can start from."""
    log(header(problem))
    functional, parameters = problem.functional, problem.parameters
    check_total_moment(functional)
    log.constant = parameters.model.repulsion(problem.atoms)
    settings = replace(
        log.settings(parameters.tolerance, parameters.maxiter),
        observe=observe,
        is_thermal=bool(parameters.temperature),
    )
    ordered = None if parameters.pairing is None else paired_problem(problem)

    warm = last.start if last is not None and last.is_near(problem.atoms) else None
    if problem.needs_ghost_solver:
        try:
            return _solve_with_ghosts(problem, ordered, settings, log, warm)
        except ConvergenceError:
            if not has_alternative(functional, parameters.temperature):
                raise
            warm = None

    def solve_normal() -> Iterate:
        if warm is None:
            guess = symmetrised_guess(problem, settings)
            return ground_state(functional, settings, guess=guess, coarse=problem.coarse_lattice())
        return ground_state(functional, settings, warm=warm)

    normal: Iterate | None
    if ordered is None:
        normal = solve_normal()
        state = make_state(problem, normal)
    else:
        minima = lower_of_both(functional, ordered.paired_functional, settings, solve_normal)
        warn_if_unresolved(ordered, minima)
        normal = minima.normal
        state = (
            paired_state(ordered, minima.best, normal)
            if minima.is_paired
            else make_state(problem, minima.best)
        )
    report(problem, state, log)
    return state, None if normal is None else LastSolution.of(problem.atoms, normal)


def without_ghosts(problem: Problem, settings: Settings) -> Iterate:
    """The state from which one with ghosts starts."""
    guess = symmetrised_guess(problem, settings)
    return origin_state(problem.functional, settings, guess, problem.coarse_lattice())


def _solve_with_ghosts(
    problem: Problem, ordered: Problem | None, settings: Settings, log: Log, warm: WarmStart | None
) -> tuple[State, LastSolution | None]:
    functional, temperature = problem.functional, problem.parameters.temperature
    plain = partial(without_ghosts, problem)
    normal: GhostIterate | None
    if ordered is None:
        start = start_of(functional, warm)
        best = normal = ghost_search(GhostProblem(functional, temperature), settings, plain, start)
    else:
        paired = ordered.paired_functional
        best, normal = lower_with_ghosts(functional, paired, temperature, settings, plain)
    warn_of_ghost_surprises(best, settings)
    is_normal = ordered is None or best is normal
    state = (
        make_state(problem, best) if is_normal else paired_state(ordered or problem, best, normal)
    )
    report(problem, state, log)
    return state, None if normal is None else LastSolution.of(problem.atoms, normal)


def report(problem: Problem, state: State, log: Log) -> None:
    log.summary(state)
    _warn_if_reversed(problem, state)
    if state._scheme != problem.parameters.occupations:
        log(f"\nThe bands are narrow, so the smearing was reduced to {state._scheme.width:g} eV.")
    if problem.magnetism.spin != "paramagnet":
        vector = ", ".join(f"{component:z.5f}" for component in state.total_spin_moment)
        log(f"\nSpin moment of the cell: ({vector}) μB")
    log(f"\n{state._assumptions}")


def warn_if_integration_changed(last: State | None, state: State) -> None:
    """A mesh from a density changes in steps, and so does the default width, and the energy."""
    last = last or state
    before, now = last._scheme.width, state._scheme.width
    if before != now and max(each.energy - each.free_energy for each in (last, state)) > 1e-6:
        warnings.warn(
            f"The default smearing has followed the width of the bands, from {before:g} to {now:g} "
            "eV, so the free energy steps by a few meV for each atom. For a smooth curve, pass "
            f"occupations={{'name': 'gaussian', 'width': {min(before, now):g}}}.",
            stacklevel=2,
        )
    old, new = last._mesh.size, state._mesh.size
    if old != new:
        warnings.warn(
            f"The k-point mesh has changed with the cell, from {old} to {new}, so the energy steps "
            "by its integration error. For a smooth curve, give kpts a fixed size.",
            stacklevel=2,
        )


def _warn_if_reversed(problem: Problem, state: State) -> None:
    """Taking out more exchange than a polarised model holds leaves a field against its moment."""
    shells = {(shell.atom, shell.orbitals): shell for shell in state.shells}
    for site in problem.sites:
        shell = shells[site.key]
        if np.sum(np.conj(site.exchange) * shell.density_matrix).real > 1e-4:
            warnings.warn(
                f"The moment of atom {shell.atom} ({shell.element}) has turned against that of the "
                "spin-polarised model. Unless it is held so, the double counting takes out more "
                'exchange than the model holds: use "fll", a smaller J or a non-magnetic model.',
                stacklevel=2,
            )
            return


def header(problem: Problem, changes: Mapping[str, str] | None = None) -> str:
    parameters, mesh = problem.parameters, problem.mesh
    size = "listed" if mesh.size is None else "×".join(map(str, mesh.size))
    scheme = parameters.occupations
    rows = {
        "Atoms": f"{problem.atoms.get_chemical_formula()}, {problem.electrons:g} electrons in "
        f"{2 * problem.layout.orbitals} spin-orbitals",
        "Model": repr(parameters.model),
        "Correlator": parameters.correlator.name + ", restricted η" * parameters.restricted,
        "Spin": problem.magnetism.spin + ", spin-orbit coupling" * parameters.soc,
        "Shells": f"{len(problem.placements)}, of which {len(problem.sites)} inequivalent",
        "Held": ", ".join(each.name for each in problem.constraints[:6]) or "nothing",
        "k-points": f"{size}, {len(mesh.points)} irreducible, {len(problem.operations)} symmetries",
        "Occupations": scheme.name + (f", width {scheme.width:g} eV" if scheme.width else ""),
    }
    if parameters.spiral is not None:
        rows["Spin"] = f"spiral with q = {parameters.spiral.tolist()}"
    if counts := sorted({site.ghosts for site in problem.sites} - {0}):
        rows["Ghosts"] = f"{' or '.join(map(str, counts))} for each orbital"
    if parameters.temperature:
        rows["Occupations"] = f"at the temperature kT = {parameters.temperature:g} eV"
    rows |= changes or {}
    if len(problem.constraints) > 6:
        rows["Held"] += ", …"
    if any(np.any(site.exchange) for site in problem.sites):
        rows["Exchange"] = "the model's own splitting is taken out of the interaction"
    lines = [*rows.items(), *(("Note", note) for note in problem.notes)]
    return "\n".join(["Gutzwiller", *(f"  {name:<12} {text}" for name, text in lines)])

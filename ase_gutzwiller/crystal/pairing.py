"""A crystal's paired state, and whether the k-points will do for it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gutzwiller.crystal.observables import make_state
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.smallest_gap import smallest_gap
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.solver.free_variables import FreeVariables
from ase_gutzwiller.engine.solver.newton import NewtonModel
from ase_gutzwiller.engine.solver.pairing import Minima, largest_gap
from ase_gutzwiller.numerics.arrays import Array, largest
from ase_gutzwiller.zone.mesh import displaced_mesh

#: The share by which the gap may change on a displaced mesh.
_RESOLVED = 0.1


def paired_problem(normal: Problem) -> Problem:
    """The same problem with only the symmetry of the order parameter."""
    problem = Problem(normal.atoms, normal.parameters, for_pairing=True)
    if normal.mesh.size is None and not _reverses_k(normal):
        _check_partners(normal)
    return problem


def paired_state(problem: Problem, iterate: Any, normal: Any) -> State:
    state = make_state(problem, iterate, normal)
    gap = smallest_gap(state)
    # A gap that does not conserve S_z may turn the moments away from the start.
    axis = state._axis
    if axis is not None and problem.magnetism.spin != "spinor":
        axis = axis if largest(np.cross(state.spin_moments, axis)) < 1e-5 else None
    return replace(
        state, correlator=problem.parameters.correlator.name, smallest_gap=gap, _axis=axis
    )


def _check_partners(problem: Problem) -> None:
    """Pairs join k with −k, so the normal state must sample both. Meshes always do."""

    def sorted_keys(points: Array) -> Array:
        cells = np.rint(points[:, problem.atoms.pbc] * 2**20).astype(int) % 2**20
        return np.sort(cells @ 2 ** (20 * np.arange(cells.shape[1])))

    points = problem.mesh.full_points
    if not np.array_equal(sorted_keys(points), sorted_keys(-points)):
        raise ValueError(
            "Pairing joins k with −k, which no symmetry of this state relates, and the k-points "
            "lack some −k. Add them to the list, or give kpts a mesh."
        )


def _reverses_k(problem: Problem) -> bool:
    periodic = np.ix_(problem.atoms.pbc, problem.atoms.pbc)
    reversal = -np.eye(3)[periodic]
    return any((each.k_rotation[periodic] == reversal).all() for each in problem.operations)


def warn_if_unresolved(problem: Problem, minima: Minima) -> None:
    """Compare the gap with that on the mesh displaced by half a step.

    The displacement turns the sign of the mesh's leading error, so the two gaps bracket the true
    one. A Newton step, which needs no new atomic solution, estimates the second.
    """
    mesh, iterate, functional = problem.mesh, minima.paired, problem.paired_functional
    if iterate is None or mesh.size is None or not mesh.pbc.any():
        return
    gap = largest_gap(functional, iterate.potentials)
    change = abs(largest_gap(functional, _on_displaced_mesh(problem, iterate)) - gap)
    if change > _RESOLVED * gap:
        lost = "" if minima.is_paired else " The normal state lay lower, and is returned."
        warnings.warn(
            f"The k-point mesh is too coarse to resolve the gap of {gap:.2g} eV: displacing it by "
            f"half a step changes the gap by about {change:.2g} eV.{lost} Use more k-points.",
            stacklevel=2,
        )


def _on_displaced_mesh(problem: Problem, iterate: Iterate) -> Array:
    """The potentials that solve the problem there, to first order."""
    functional, variables = iterate.functional, FreeVariables(iterate.functional)
    lattice = problem.paired_lattice(functional.layout, displaced_mesh(problem.atoms, problem.mesh))
    bands = lattice.with_width(functional.lattice.occupations.width).solve(iterate.potentials)
    linear, size = functional.linearise(iterate), functional.layout.size
    change = linear.by_densities @ (bands.densities - iterate.bands.densities)
    residual = np.concatenate([variables.basis @ change[:size], change[size:]])
    step = NewtonModel(variables, linear, 1e-3).step(residual)
    return iterate.potentials + step[: len(variables.units)] @ variables.basis

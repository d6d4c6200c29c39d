"""A magnetic structure that turns rigidly, and the symmetry of its energy."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.sites import keeps_shells
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.zone.symmetry import find_operations


def turning(start: Array, end: Array) -> Array:
    """The rotation (3, 3) by the least angle that takes one unit vector to another."""
    from scipy.spatial.transform import Rotation

    # SciPy 1.13's `align_vectors` gives no rotation for opposite vectors.
    axis = np.cross(start, end)
    angle = np.arctan2(np.linalg.norm(axis), np.dot(start, end))
    if np.linalg.norm(axis) < 1e-12:
        axis = np.cross(start, np.eye(3)[np.abs(start).argmin()])
    return np.array(Rotation.from_rotvec(angle * axis / np.linalg.norm(axis)).as_matrix())


class Magnet:
    """The starting moments of `problem`, with the axis that stands for their direction."""

    def __init__(self, problem: Problem) -> None:
        parameters, magnetism = problem.parameters, problem.magnetism
        parameters.refuse_ghosts("magnetic_anisotropy")
        if parameters.has_windows:
            raise ValueError(
                "magnetic_anisotropy takes no f shell and no valences=. An f shell's anisotropy is "
                "large: compare the free energies for initial moments along each direction."
            )
        if not (problem.has_own_spinors or any(site.zeta for site in problem.sites)):
            raise ValueError(
                "There is no anisotropy without spin-orbit coupling: give the calculator soc=True "
                "and a Shell with a zeta."
            )
        if not (problem.sites and magnetism.moments.any()):
            raise ValueError(
                "No correlated shell has a moment to turn: call atoms.set_initial_magnetic_moments."
            )
        self.problem, self.moments = problem, magnetism.moments
        self._parameters = replace(parameters, hold_directions=True)
        self.is_collinear = magnetism.axis is not None
        total, lengths = self.moments.sum(axis=0), np.linalg.norm(self.moments, axis=1)
        if magnetism.axis is not None:
            axis = magnetism.axis
        else:
            is_compensated = np.linalg.norm(total) < 1e-3 * lengths.max()
            axis = self.moments[np.flatnonzero(lengths)[0]] if is_compensated else total
        self.axis = axis / np.linalg.norm(axis)

    def along(self, direction: Array) -> Problem:
        """The problem with all moments turned as the axis turns to `direction`, and held."""
        wanted = self.moments @ turning(self.axis, direction).T
        atoms = self.problem.atoms.copy()
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(np.where(np.abs(wanted) < 1e-14, 0.0, wanted))
        problem = Problem(atoms, self._parameters)
        if np.abs(np.cross(problem.magnetism.moments, wanted)).max() > 1e-6:
            raise ValueError(
                "These moments can't be turned rigidly: a magnetised spinor model, or fixed_moment "
                "on a compensated order, sets their direction. Use a non-magnetic or collinear "
                "model, and hold Shell(moment=...) instead."
            )
        return problem

    def direction_of(self, problem: Problem) -> Array:
        """Where the axis of a collinear magnet points in a problem from `along`."""
        direction = self.moments @ self.axis @ problem.magnetism.moments
        return direction / np.linalg.norm(direction)

    def without_spin_orbit(self) -> Problem | None:
        """The same magnet along z, with separate spins; None if they mix anyway."""
        if self.problem.has_own_spinors or not self.is_collinear:
            return None
        atoms = self.problem.atoms.copy()
        atoms.set_initial_magnetic_moments(None)
        atoms.set_initial_magnetic_moments(self.moments @ self.axis)
        return Problem(atoms, replace(self._parameters, soc=False))

    @cached_property
    def rotations(self) -> Array:
        """The proper Cartesian rotations (r, 3, 3) of the direction that keep the energy.

        They come from the model's operations that keep a collinear order or reverse it.
        """
        if not self.is_collinear:
            return np.eye(3)[None]
        problem = self.problem
        operations = find_operations(
            problem.atoms,
            problem.bare,
            np.zeros(len(problem.atoms)),
            soc=False,
            tolerance=self._parameters.symmetry.tolerance,
            accept=keeps_shells(problem.placements),
        )
        order = self.moments @ self.axis
        kept = np.array(
            [
                each.cartesian * np.linalg.det(each.cartesian)
                for each in operations
                if any(np.allclose(order[each.atom_map], sign * order, 0, 1e-6) for sign in (1, -1))
            ]
        )
        return kept[np.unique(np.rint(1e3 * kept).astype(int), axis=0, return_index=True)[1]]

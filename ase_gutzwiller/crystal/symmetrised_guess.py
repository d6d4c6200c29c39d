"""A start for shells of low symmetry, from a problem in which like shells are one cubic site.

At r = 1 such shells seem unstable towards orbital order, so the first Newton steps would be short,
and each is costly. The symmetrised problem takes those steps with a handful of unknowns.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ase_gutzwiller.atom.fock import rotate_tensor
from ase_gutzwiller.atom.harmonics import orbital_rotations
from ase_gutzwiller.atom.terms import cubic_rotations
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.engine.embedding.correlators import GENERAL
from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.solver.descent import ROUGH, Settings, minimise
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.solver.starts import from_bare_bands
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.constraints import spin_symmetries
from ase_gutzwiller.engine.variables.invariants import Transform
from ase_gutzwiller.engine.variables.layout import Layout, Spin
from ase_gutzwiller.engine.variables.site import Constraint, Image, Site
from ase_gutzwiller.models.bloch import BlochMatrices
from ase_gutzwiller.numerics.arrays import Array, real_if_close
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.zone.occupations import Occupations

#: With fewer unknowns than this the full problem is about as cheap.
_FEWEST_UNKNOWNS = 40
#: Orbitals times irreducible k-points that place the Fermi surface well enough.
_STATES = 2500


def symmetrised_guess(problem: Problem, settings: Settings) -> WarmStart | None:
    """None where it would not pay, would lose an orbital start, or fails."""
    has_large_shell = any(len(site.names) > 3 for site in problem.sites)
    is_costly = has_large_shell and problem.layout.size > _FEWEST_UNKNOWNS
    is_costly &= not any(site.is_large or site.valences for site in problem.sites)
    if not (is_costly and problem.parameters.correlator.renormalises):
        return None
    if problem.hamiltonian.spin == "spinor" or problem.parameters.initial_occupations is not None:
        return None
    axis = problem.magnetism.axis if problem.layout.spin == "spinor" else None
    start = partial(from_bare_bands, _symmetrised(problem, axis))
    loose = replace(settings, tolerance=ROUGH, maxiter=min(settings.maxiter, 20))
    try:
        iterate = minimise("With like shells as one cubic site", start, loose)
    except ConvergenceError:
        return None
    if not MagneticOrder.of(iterate).is_kept or iterate.smallest_r < 0.3:
        return None
    return WarmStart.of(iterate).turned(np.eye(3)[2] if axis is None else axis)


def _symmetrised(problem: Problem, axis: Array | None) -> Functional:
    """Spinors with a common `axis` become a collinear magnet along z."""
    spin, hopping, moments = problem.layout.spin, problem.hopping, problem.magnetism.moments
    removed = problem.layout.spinor_matrix(hopping.removed)
    if axis is not None:
        moments, size = np.outer(moments @ axis, [0, 0, 1]), problem.layout.orbitals
        spin = "collinear" if moments.any() else "paramagnet"
        hopping = BlochMatrices(problem.bare, "none", removed[None, :size, :size])
    shells = {(each.atom, each.shell.orbitals): each.shell for each in problem.placements}
    kinds: dict[int, list[Site]] = {}
    for site in problem.sites:
        kinds.setdefault(id(shells[site.key]), []).append(site)
    sites, constraints = [], []
    for members in kinds.values():
        images = [image for site in members for image in site.images]
        starts, which = np.unique(
            np.round([moments[i.atom] for i in images], 6), axis=0, return_inverse=True
        )
        shell = shells[members[0].key]
        for index, start in enumerate(starts):
            chosen = [image for image, kind in zip(images, which, strict=True) if kind == index]
            held = [(shell.occupation, np.eye(members[0].modes))]
            if start.any():
                direction = start / np.linalg.norm(start)
                held.append((shell.moment, members[0].spin_along(direction)))
                start = start if shell.moment is None else shell.moment * direction
            sites.append(_cubic_site(members[0], chosen, start, spin, removed))
            constraints += [
                Constraint("", len(chosen) * value, {len(sites) - 1: operator})
                for value, operator in held
                if value is not None
            ]
    layout = Layout(problem.layout.orbitals, spin, sites)
    factor = (len(problem.mesh.points) * layout.orbitals / _STATES) ** (
        1 / max(problem.atoms.pbc.sum(), 1)
    )
    mesh = problem.coarser_mesh(max(factor, 1)) or problem.mesh
    width = max(
        problem.parameters.occupations.width, 0.04 * problem.functional.lattice.half_bandwidth
    )
    scheme = Occupations("gaussian", width)
    lattice = MeshLattice(
        layout, problem.electrons, hopping, mesh, scheme, problem.atoms.cell.array
    )
    return Functional(lattice, GENERAL, constraints)


def _cubic_site(
    model: Site, images: list[Image], moment: Array, spin: Spin, removed: Array
) -> Site:
    """Without spin-orbit coupling, and with the mean levels of the images."""
    size = len(model.names)
    symmetries = spin_symmetries(size, spin)
    conjugation = np.eye(2 * size)
    if spin == "spinor":
        # The turn about the moment, and the reflection of spins in a plane through it.
        axis = moment / np.linalg.norm(moment) if moment.any() else np.eye(3)[2]
        across = np.linalg.svd(axis[None])[2][1]
        turns = [axis] if moment.any() else [axis, across]
        symmetries += [Transform(model.spin_along(each)) for each in turns]
        conjugation = model.spin_along(across) @ model.spin_along(np.eye(3)[1])
    symmetries.append(Transform(conjugation, True))
    for turn in orbital_rotations(model.names, cubic_rotations()):
        is_closed = np.abs(turn.T @ turn - np.eye(size)).max() < 1e-9
        if is_closed and np.abs(rotate_tensor(model.tensor, turn) - model.tensor).max() < 1e-9:
            symmetries.append(Transform(np.kron(np.eye(2), turn)))
    unturned = tuple(each._replace(transform=Transform(np.eye(2 * size))) for each in images)
    site = replace(model, symmetries=tuple(symmetries), images=unturned, zeta=0.0, moment=moment)
    rows = [np.append(each.orbitals, each.orbitals + len(removed) // 2) for each in images]
    levels = site.mean_over_images([removed[np.ix_(each, each)] for each in rows])
    return site.changed(levels=real_if_close(levels))

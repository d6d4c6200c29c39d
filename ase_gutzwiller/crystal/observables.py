"""Turns a converged iterate into a structure's state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gutzwiller.atom.harmonics import PAULI
from ase_gutzwiller.atom.operators import orbital_moment, spin_moment
from ase_gutzwiller.crystal.cubic_axes import with_cubic_orbitals
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.ghost_observables import ghost_bands, ghost_observables
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.lattice.base import QuasiParticles
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.observables import final_bands, observables
from ase_gutzwiller.engine.result import FrozenMap, ShellResult
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.models.bloch import BlochMatrices
from ase_gutzwiller.models.tight_binding import Orbital
from ase_gutzwiller.numerics.arrays import Array, dagger, frozen
from ase_gutzwiller.zone.symmetry import Operation


def make_state(
    problem: Problem, iterate: Iterate | GhostIterate, normal: Any = None, with_atoms: bool = True
) -> State:
    """`normal` is the normal minimum that belongs to a paired state.

    Without `with_atoms`, the values for each atom are those of its shells alone.
    """
    if isinstance(iterate, GhostIterate):
        shared, final = ghost_observables(iterate, normal), ghost_bands(iterate)
    else:
        shared, final = observables(iterate, normal), final_bands(iterate)
    lattice, plain, magnetism = iterate.bands.lattice, final.plain, problem.magnetism
    assert isinstance(plain, MeshLattice)
    assert isinstance(plain.hopping, BlochMatrices)
    if plain.layout.nambu:
        # Its spins are Cartesian already, and may have turned.
        magnetism = replace(magnetism, spin="spinor")
    found = {(shell.atom, shell.orbitals): shell for shell in shared["shells"]}
    shells = [found[each.atom, tuple(each.shell.orbitals)] for each in problem.placements]
    rows = lattice.layout.rows_of(plain.layout)
    orbitals, density = (
        problem.hamiltonian.orbitals,
        iterate.bands.matrices[0][:, rows[:, None], rows],
    )
    if with_atoms and problem.hamiltonian.projected_orbitals is not orbitals:
        orbitals, density = (
            problem.hamiltonian.projected_orbitals,
            _projected(problem, iterate.bands, rows),
        )
    density = plain.layout.spinor_matrix(density)
    populations, spins, orbital_moments = _atomic_values(problem, orbitals, density, shells)
    # Orbitals that sit on no atom add to the cell's moment only.
    unplaced = np.flatnonzero([orbital.atom is None for orbital in orbitals])
    turns = _spin_rotations(problem.operations).mean(axis=0)
    total = spins.sum(axis=0) + _spin(_block(density, unplaced)) @ turns
    shells = [replace(each, spin_moment=magnetism.cartesian(each.spin_moment)) for each in shells]
    shared["shells"] = with_cubic_orbitals(
        shells, problem.atoms, problem.hamiltonian, problem.parameters.model
    )
    repulsion = problem.parameters.model.repulsion(problem.atoms)
    shared["kT"] = problem.parameters.temperature
    shared["energy"] += repulsion
    shared["free_energy"] += repulsion
    shared["energy_terms"] = FrozenMap({**shared["energy_terms"], "repulsion": repulsion})
    return State(
        **shared,
        electrons=problem.electrons,
        eigenvalues=final.energies,
        occupations=final.occupations,
        populations=populations,
        spin_moments=magnetism.cartesian(spins),
        orbital_moments=orbital_moments,
        total_spin_moment=magnetism.cartesian(total),
        _atoms=problem.atoms.copy(),
        _parameters=problem.parameters,
        _hamiltonian=replace(plain.hopping, r=frozen(final.r), eta=frozen(final.eta)),
        _shell_orbitals=tuple(each.orbitals for each in problem.placements),
        _mesh=plain.mesh,
        _scheme=lattice.occupations if lattice.adapts_width else problem.parameters.occupations,
        _operations=tuple(problem.operations),
        _axis=magnetism.axis,
    )


def _projected(problem: Problem, bands: QuasiParticles, rows: Array) -> Array:
    """Σ_k w_k f(h) between the projected orbitals; shape (channel, n, n)."""
    mesh = problem.mesh
    vectors = bands.eigenvectors(np.arange(len(mesh.points)))[:, :, rows]
    vectors = problem.hamiltonian.in_projected_orbitals(mesh.points, vectors)
    shares = bands.filling.occupations * mesh.weights[:, None]
    return ((vectors * shares[:, :, None]) @ dagger(vectors)).sum(axis=1)


def _block(matrix: Array, orbitals: Array) -> Array:
    modes = np.concatenate([orbitals, orbitals + len(matrix) // 2])
    return matrix[np.ix_(modes, modes)]


def _spin(density: Array) -> Array:
    return coordinates(spin_moment(len(density) // 2), density)


def _atomic_values(
    problem: Problem, orbitals: Sequence[Orbital], density: Array, shells: Sequence[ShellResult]
) -> tuple[Array, Array, Array]:
    """Electrons, spin and orbital moment of each atom: its shells plus its other orbitals.

    The other orbitals count towards the orbital moment only if the model has spin-orbit
    coupling of its own.
    """
    count = len(problem.atoms)
    owners = np.array([-1 if each.atom is None else each.atom for each in orbitals])
    for each in problem.placements:
        owners[each.orbitals] = -1
    populations, spins, moments = np.zeros(count), np.zeros((count, 3)), np.zeros((count, 3))
    for atom in range(count):
        own = np.flatnonzero(owners == atom)
        block = _block(density, own)
        populations[atom], spins[atom] = np.trace(block).real, _spin(block)
        if problem.has_own_spinors and len(own):
            axes = np.array([orbitals[index].axes for index in own.tolist()])
            moments[atom] = coordinates(
                orbital_moment([orbitals[i].name for i in own.tolist()], axes), block
            )
    populations, spins, moments = _averaged(problem.operations, populations, spins, moments)
    for shell in shells:
        populations[shell.atom] += shell.occupation
        spins[shell.atom] += shell.spin_moment
        moments[shell.atom] += shell.orbital_moment
    return populations, spins, moments


def _averaged(
    operations: Sequence[Operation], populations: Array, spins: Array, moments: Array
) -> tuple[Array, Array, Array]:
    """The group average, which turns sums over the wedge into sums over the zone."""
    sources = np.argsort([each.atom_map for each in operations], axis=1)
    signs = np.array([-1 if each.antiunitary else 1 for each in operations])[:, None, None]
    rotations = np.array([each.cartesian for each in operations])
    axial = signs * rotations * np.linalg.det(rotations)[:, None, None]
    turned = spins[sources] @ _spin_rotations(operations)
    for each, origins, vectors in zip(operations, sources, turned, strict=True):
        if each.spin_turns is not None:
            across = (vectors[:, 0] + 1j * vectors[:, 1]) * np.exp(1j * each.spin_turns[origins])
            vectors[:, 0], vectors[:, 1] = across.real, across.imag
    return (
        populations[sources].mean(axis=0),
        turned.mean(axis=0),
        (moments[sources] @ axial.swapaxes(1, 2)).mean(axis=0),
    )


def _spin_rotations(operations: Sequence[Operation]) -> Array:
    """What each operation does to a spin, as a row vector; shape (g, 3, 3)."""
    matrices = np.array([each.spin for each in operations])[:, None]
    pauli = np.array([PAULI.conj() if each.antiunitary else PAULI for each in operations])
    return coordinates(PAULI, matrices @ pauli @ dagger(matrices)) / 2

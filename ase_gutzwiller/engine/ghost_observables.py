"""Turns a converged iterate with ghosts, or at a temperature, into what a result reports."""

from typing import Any

import numpy as np

from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.starts import solution_shells
from ase_gutzwiller.engine.observables import (
    FinalBands,
    local_terms,
    named_fields,
    shell_result,
)
from ase_gutzwiller.engine.result import FrozenMap, ShellResult
from ase_gutzwiller.engine.solver.windows import window_errors
from ase_gutzwiller.engine.variables.constraints import ELECTRONS
from ase_gutzwiller.engine.variables.ghosts import (
    GhostShell,
    GhostSite,
    atomic_part,
    low_energy_modes,
)
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.engine.variables.site import transported
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_function


def chemical_potential(iterate: GhostIterate) -> float:
    names = [each.name for each in iterate.equations.problem.constraints]
    return (
        -float(iterate.fields[names.index(ELECTRONS)])
        if ELECTRONS in names
        else iterate.fermi_level
    )


def ghost_observables(iterate: GhostIterate, normal: GhostIterate | None = None) -> dict[str, Any]:
    """As `observables`."""
    problem, states = iterate.equations.problem, iterate.atomic_states()
    energy = iterate.free_energy + iterate.entropy_energy
    own = solution_shells(iterate)
    found = {
        "correlator": problem.plain.correlator.name,
        "energy": energy,
        "free_energy": iterate.free_energy,
        "energy_terms": FrozenMap(_energy_terms(iterate, states, energy)),
        "fermi_level": chemical_potential(iterate),
        "constraint_fields": named_fields(problem.constraints, iterate.fields),
        "shells": tuple(
            shell
            for index, (state, _) in enumerate(states)
            for shell in _shells(iterate, index, own[index], state)
        ),
        "smallest_gap": 0.0,
        "condensation_energy": 0.0,
        "kT": problem.temperature,
        "truncation_error": iterate.truncation
        + window_errors(problem.plain, [state for state, _ in states]),
    }
    if problem.is_paired:
        found["smallest_gap"] = float(np.abs(iterate.bands.energies).min())
        found["condensation_energy"] = normal and normal.free_energy - iterate.free_energy
    return found


def _energy_terms(
    iterate: GhostIterate, states: list[tuple[AtomicState, float]], energy: float
) -> dict[str, float]:
    """The interaction gets what the residuals leave over, so that the terms add up."""
    problem, bands = iterate.equations.problem, iterate.bands
    levels, doubling = bands.potentials.copy(), problem.layout.doubling
    for part in problem.layout.r:
        levels[part] = 0
    kinetic = bands.free_energy - bands.filling.entropy_term - levels @ bands.densities
    terms = {
        "kinetic": float(kinetic + bands.lattice.trace) / doubling,
        **local_terms(problem.plain.sites, states),
        "charging": float(np.maximum(problem.compliances, 0) @ iterate.fields**2) / 2 / doubling,
    }
    # A charging energy that is part of the double counting has been counted there.
    own = (
        problem.compliances[len(problem.plain.given) :],
        iterate.fields[len(problem.plain.given) :],
    )
    terms["charging"] -= float(np.maximum(own[0], 0) @ own[1] ** 2) / 2
    terms["interaction"] += energy - sum(terms.values())
    return terms


def _hermitian_gauge(site: GhostSite, shell: GhostShell) -> Array:
    """Without ghosts, the turn of the modes that makes r positive, so that they are orbitals."""
    unit = np.eye(len(shell.r))
    if site.ghosts or site.plain.doubling > 1:
        return unit
    unreached = hermitian_function(dagger(shell.r) @ shell.r, lambda weights: weights < 1e-14)
    left, _, right = np.linalg.svd(shell.r + shell.localised @ unreached + 1e-9 * unit)
    return dagger(left @ right)


def _matrices(iterate: GhostIterate, index: int, shell: GhostShell) -> tuple[Array, Array]:
    """η and ρ over all of a site's modes. The localised ones lie at the Fermi level."""
    modes, link = iterate.equations.modes[index], shell.localised
    eta = shell.eta + atomic_part(modes.site.plain, shell.r)
    density = iterate.equations.problem.layout.site_density(index, iterate.bands.densities)
    parked = (
        iterate.equations.parked_level + iterate.fermi_level * iterate.equations.problem.is_open
    )
    flat = iterate.fermi_level * link @ dagger(link) + parked * shell.idle
    return eta + flat, density + link @ shell.localised_density @ dagger(link)


def _shells(
    iterate: GhostIterate, index: int, shell: GhostShell, atomic: AtomicState
) -> list[ShellResult]:
    problem, modes = iterate.equations.problem, iterate.equations.modes[index]
    site, plain, level = modes.site, modes.site.plain, chemical_potential(iterate)
    turn = _hermitian_gauge(site, shell)
    eta, density = turn @ np.array(_matrices(iterate, index, shell)) @ dagger(turn)
    shell = shell._replace(
        eta=turn @ shell.eta @ dagger(turn), r=turn @ shell.r, localised=turn @ shell.localised
    )
    r = shell.r
    low = low_energy_modes(eta, r, iterate.fermi_level, shell)[1]
    low = np.where(np.abs(low) < 1e-10, 0, low)
    carried = dagger(r) @ density @ r
    if problem.is_paired:
        eta = eta + level * np.eye(site.modes)
        carried = carried + (np.eye(plain.modes) - dagger(r) @ r) / 2
    physical = np.array([dagger(low) @ low, atomic.density, carried])
    shells = []
    for image, own in zip(plain.images, site.images, strict=True):
        moved = shell.transported(image.transform, len(site.names))
        weight, matrix, part = transported(image.transform, physical)
        levels, filling = transported(own.transform, np.array([eta, density]))
        matrices = moved.r, weight, levels, matrix, filling, part
        is_spinor = problem.layout.spin == "spinor"
        ghosts = None if problem.is_paired else moved
        shells.append(shell_result(plain, image, matrices, atomic, level, is_spinor, ghosts))
    return shells


def ghost_bands(iterate: GhostIterate) -> FinalBands:
    """With the localised modes as flat bands at the Fermi level, as without ghosts."""
    equations, bands = iterate.equations, iterate.bands
    problem, level = equations.problem, chemical_potential(iterate)
    layout, shift = problem.layout, level * (problem.is_open or problem.is_paired)
    potentials, flat, filled = bands.potentials.copy(), *np.zeros((2, layout.size))
    for site, part, shell in zip(problem.sites, layout.eta, equations.start.shells, strict=True):
        link, basis = shell.localised, site.invariants.hermitian
        flat[part] = coordinates(basis, link @ dagger(link))
        filled[part] = coordinates(basis, link @ shell.localised_density @ dagger(link))
    potentials += (level - shift - equations.parked_level) * flat
    for index, (site, shell) in enumerate(
        zip(problem.sites, solution_shells(iterate), strict=True)
    ):
        turn, bases = _hermitian_gauge(site, shell), site.invariants
        levels = turn @ combine(bases.hermitian, potentials[layout.eta[index]]) @ dagger(turn)
        potentials[layout.eta[index]] = coordinates(bases.hermitian, levels)
        potentials[layout.r[index]] = coordinates(
            bases.general, turn @ layout.site_r(index, potentials)
        )
    eta, r = layout.matrices(potentials)
    energies, occupations = bands.energies + shift, bands.filling.occupations.copy()
    for channel, (projector, density) in enumerate(
        zip(layout.changes(flat)[0], layout.changes(filled)[0], strict=True)
    ):
        if count := round(np.trace(projector).real):
            energies[channel, :, -count:] = level
            occupations[channel, :, -count:] = np.linalg.eigvalsh(density)[-count:]
    order = np.argsort(energies, axis=-1, kind="stable")
    return FinalBands(
        problem.plain.lattice,
        np.take_along_axis(energies, order, -1),
        np.take_along_axis(occupations, order, -1),
        eta + shift * np.eye(layout.width),
        r[..., layout.rows_of(problem.plain.layout)],
    )

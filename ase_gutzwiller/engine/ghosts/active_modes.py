"""Modes that leave the problem on the way to a solution, and come back.

A mode is localised if it is partly filled and has r = 0. A ghost is idle if its orbital is quite
full or empty. The equations leave the parameters of both undetermined.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.valences import NEGLIGIBLE, given_window, widened
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import Start
from ase_gutzwiller.engine.ghosts.seeds import PlainShell
from ase_gutzwiller.engine.ghosts.starts import start_from
from ase_gutzwiller.engine.solver.charge_gap import band_gap
from ase_gutzwiller.engine.variables.ghosts import GhostShell, GhostSite, atomic_part
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_function, largest
from ase_gutzwiller.numerics.errors import ConvergenceError


class Flatness(NamedTuple):
    #: A partly filled mode is localised below the first r, and those below the second go with it.
    least: float
    others: float
    #: How near their electrons must be to a whole number.
    slack: float


#: The second is for an iteration that only creeps. A mode's occupation in the embedding turns over
#: within an energy of order r², so that happens as r vanishes.
STRICT, LENIENT = Flatness(0.015, 0.06, 0.02), Flatness(0.06, 0.25, 0.15)
#: Modes without any carrier, which would give them an r of the order of its root.
_UNDOPED = Flatness(1e-3, 0.06, 1e-6)
#: An orbital's ghosts become idle with fewer carriers than the first, and are missed with a weight
#: above the second.
_IDLE, _MISSED = 1e-6, 1e-3
#: The weight at an edge that widens a window even on the way to a self-consistent density.
_PRESSING = 0.05
#: Electrons that are added to see where they go, and the share that makes a band a Hubbard band.
_PROBE, _HUBBARD_SHARE = 1e-6, 0.3


def with_fewer_modes(iterate: GhostIterate, flatness: Flatness | None) -> Start | None:
    """The start without the modes that have become localised or idle; None if there are none."""
    sites, is_cold = range(len(iterate.sites)), not iterate.equations.problem.temperature
    flat = [flatness and _flat_modes(iterate, index, flatness) for index in sites]
    empty = [_saturated_orbitals(iterate, index) if is_cold else None for index in sites]
    if all(each is None for each in flat + empty):
        return None
    start, shells, is_changed = start_from(iterate), [], False
    for site, shell, modes, orbitals in zip(
        iterate.equations.problem.sites, start.shells, flat, empty, strict=True
    ):
        changed = shell if modes is None else _localised(shell, *modes)
        changed = changed if orbitals is None else _idle(site, changed, orbitals)
        shells.append(changed)
        is_changed |= changed is not shell
    if not is_changed or iterate.equations.problem.electrons_in_bands(shells) is None:
        return None
    return start._replace(shells=shells, solutions=())


class _Eigenmodes(NamedTuple):
    r: Array
    density: Array
    #: The eigenvectors of η, their fillings, and their |r|, which is 1 for the full and empty.
    vectors: Array
    filling: Array
    sizes: Array


def _eigenmodes(iterate: GhostIterate, index: int) -> _Eigenmodes:
    modes, step = iterate.equations.modes[index], iterate.sites[index]
    eta, r = modes.split(iterate.potentials(index))
    density = modes.bases.density(step.densities[: modes.bases.sizes[0]])
    vectors = np.linalg.eigh(eta)[1]
    filling = np.diag(dagger(vectors) @ density @ vectors).real
    sizes = np.where(np.abs(filling - 0.5) < 0.499, np.linalg.norm(dagger(vectors) @ r, axis=1), 1)
    return _Eigenmodes(r, density, vectors, filling, sizes)


def _flat_modes(
    iterate: GhostIterate, index: int, flatness: Flatness
) -> tuple[Array, Array] | None:
    """The isometry from their orbitals to them, and their density matrix as seen from those."""
    r, density, vectors, filling, sizes = _eigenmodes(iterate, index)
    flat = sizes < flatness.others
    count, electrons = flat.sum(), filling[flat].sum()
    is_whole = abs(electrons - round(electrons)) < flatness.slack and 0 < round(electrons) < count
    if not (is_whole and sizes.min() < flatness.least):
        return None
    modes = iterate.equations.modes[index]
    projector = vectors[:, flat] @ dagger(vectors[:, flat])
    own, rows = modes.outward(projector @ density @ projector, projector @ r)
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    if count > len(values) or values[count - 1] < 1e-3 * values[0]:
        return None
    link = left[:, :count] @ right[:count]
    return link, dagger(link) @ own @ link * round(electrons) / electrons


def _localised(shell: GhostShell, link: Array, density: Array) -> GhostShell:
    if largest(shell.localised @ dagger(link)) > 0.1:
        raise ConvergenceError("The Mott insulator has lost its gap.")
    return shell._replace(
        localised=shell.localised + link,
        localised_density=shell.localised_density + density,
        embedded=shell.embedded - dagger(link) @ link + density,
    )


def _saturated_orbitals(iterate: GhostIterate, index: int) -> Array | None:
    """The projector on the full and empty orbitals that still have ghosts."""
    modes, step = iterate.equations.modes[index], iterate.sites[index]
    density = modes.site.plain.invariants.density(step.physical_density)
    projector = hermitian_function(density, lambda filling: np.abs(filling - 0.5) > 0.5 - _IDLE)
    projector = projector - projector @ modes.without_ghosts
    return projector if np.trace(projector).real > 0.5 else None


def _idle(site: GhostSite, shell: GhostShell, orbitals: Array) -> GhostShell:
    """Each of these orbitals keeps one mode, unless its modes mix with those of others."""
    own = site.over_copies(np.eye(1 + site.ghosts), orbitals)
    eta, rows = shell.eta + atomic_part(site.plain, shell.r), shell.r @ orbitals
    if largest(own @ eta - eta @ own) > 1e-6 or largest(own @ shell.r - rows) > 1e-6:
        return shell
    # The band at the Fermi level is the one whose carriers have just gone.
    is_empty = np.vdot(orbitals, shell.density).real < np.trace(orbitals).real / 2
    levels, vectors = np.linalg.eigh(eta)
    shares = np.linalg.norm(dagger(vectors) @ rows, axis=1) ** 2
    count = round(np.trace(orbitals).real)
    order = np.argsort(levels if is_empty else -levels)
    chosen = order[shares[order] > 0.02][:count]
    kept = vectors[:, chosen] @ dagger(vectors[:, chosen])
    if len(chosen) < count or largest(kept - own @ kept) > 1e-3:
        return shell
    rest = np.eye(len(own)) - own + kept
    r, others = rest @ shell.r, np.eye(len(orbitals)) - orbitals
    return shell._replace(
        eta=rest @ eta @ rest - atomic_part(site.plain, r),
        idle=shell.idle + own - kept,
        r=r,
        embedded=others @ shell.embedded @ others + orbitals,
    )


def with_wider_windows(iterate: GhostIterate, is_final: bool) -> Start | None:
    """The start with more valences where their edges have weight; None if no window grows."""
    modes = iterate.equations.modes
    if all(each.window == given_window(each.site) for each in modes):
        return None
    windows = [
        widened(
            each.site.plain,
            each.window,
            state.valence_probabilities,
            NEGLIGIBLE if is_final else _PRESSING,
        )
        for each, (state, _) in zip(modes, iterate.atomic_states(), strict=True)
    ]
    is_wider = windows != [each.window for each in modes]
    return start_from(iterate)._replace(windows=windows) if is_wider else None


def has_doped_hubbard_band(iterate: GhostIterate) -> bool:
    """Whether the Fermi level lies in a band of Mott-localised orbitals.

    That solves the equations, but carriers gain energy from bringing the localised modes back.
    """
    equations, bands = iterate.equations, iterate.bands
    problem, lattice = equations.problem, bands.lattice
    is_mott = any(each.is_localised and each.site.ghosts for each in equations.modes)
    filled = lattice.electrons / problem.layout.degeneracy
    if problem.temperature or not is_mott or not lattice.electrons:
        return False
    if band_gap(lattice.band_extremes(bands), filled, iterate.fermi_level, False):
        return False
    more = lattice.with_electrons(lattice.electrons + _PROBE).solve(bands.potentials, bands)
    # The added electrons' weight, and its part on the localised orbitals.
    total, part, change = _PROBE, 0.0, more.densities - bands.densities
    for index, (site, shell) in enumerate(zip(problem.sites, equations.start.shells, strict=True)):
        modes = problem.copies[index] * problem.layout.site_density(index, change)
        r = problem.layout.site_r(index, bands.potentials) @ site.first_copy
        weights = dagger(r) @ modes @ r
        total += np.trace(weights).real - np.trace(modes).real
        part += bool(site.ghosts) * np.vdot(shell.localised, shell.localised @ weights).real
    return bool(part > _HUBBARD_SHARE * total)


def check_carriers(iterate: GhostIterate) -> None:
    """Raise if modes that were kept for carriers have none. Their flat band would hide the gap."""
    if any(_flat_modes(iterate, index, _UNDOPED) for index in range(len(iterate.sites))):
        raise ConvergenceError("The Mott insulator has lost its gap.")


def check_modes(iterate: GhostIterate) -> None:
    """Raise if a solution needs modes that it has not."""
    problem = iterate.equations.problem
    for index, (modes, step) in enumerate(zip(iterate.equations.modes, iterate.sites, strict=True)):
        link, site = modes.start.localised, modes.site
        eta, r = modes.split(iterate.potentials(index))
        if site.ghosts and problem.is_attractive and not problem.temperature:
            if modes.is_localised:
                raise ConvergenceError("The localised modes hold single electrons.")
            if not problem.is_paired and (_eigenmodes(iterate, index).sizes < STRICT.least).any():
                raise ConvergenceError("The pairs have localised.")
        if modes.is_localised and not problem.temperature:
            levels, vectors = np.linalg.eigh(eta)
            amplitudes = dagger(vectors) @ r @ dagger(link @ modes.local.modes)
            at_fermi_level = np.abs(levels - iterate.fermi_level) < 1e-3 * problem.scale
            if largest(amplitudes[at_fermi_level]) > 0.3:
                raise ConvergenceError("The Mott insulator has lost its gap.")
        idle = modes.without_ghosts - modes.without_ghosts @ dagger(link) @ link
        if not site.ghosts or largest(idle) < 0.1:
            continue
        density, r = modes.outward(modes.bases.density(step.densities[: modes.bases.sizes[0]]), r)
        left, _, right = np.linalg.svd(r, full_matrices=False)
        turn, physical = dagger(left @ right), site.plain.invariants.density(step.physical_density)
        shell = PlainShell(
            0 * physical, turn @ r, turn @ density @ dagger(turn), physical, 0 * physical
        )
        both = site.ghosts > 1 or bool(problem.temperature)
        useless = shell.without_use_for_ghosts((both, both), _MISSED)
        if np.trace(idle - useless @ idle).real > 0.5:
            raise ConvergenceError("A full or empty orbital has gained carriers, and needs ghosts.")


def with_flat_modes_back(start: Start, sites: Sequence[GhostSite], r: float, level: float) -> Start:
    """The localised modes hop again, with this r and at this level."""
    shells = []
    for site, shell in zip(sites, start.shells, strict=True):
        link = shell.localised
        amplitudes, projector = shell.r + r * link, link @ dagger(link)
        eta = shell.eta + atomic_part(site.plain, shell.r)
        shells.append(
            shell._replace(
                eta=eta + level * projector - atomic_part(site.plain, amplitudes),
                r=amplitudes,
                localised=0 * link,
                localised_density=0 * shell.density,
                embedded=shell.embedded + dagger(link) @ link - shell.localised_density,
            )
        )
    return Start(shells, start.fields, level)

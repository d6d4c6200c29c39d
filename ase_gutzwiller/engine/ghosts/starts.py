"""Starts with ghosts: from the state without them, and from an earlier solution.

Without ghosts a shell's quasi-particles carry only r†ρr of its electrons. The rest is the weight
of a satellite or lower Hubbard band, and a filled ghost starts with it. Holes give an empty one.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, Start
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.ghosts import (
    GhostShell,
    GhostSite,
    atomic_part,
    low_energy_modes,
)
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.engine.variables.site import Key, transported
from ase_gutzwiller.numerics.arrays import Array, dagger, largest

#: Orbitals with a smaller r may be localised once there are ghosts.
_CORRELATED = 0.8
#: An orbital with fewer electrons or holes than this is not partly filled.
_PARTLY = 0.02
#: The r with which a localised orbital starts as a metal's.
_METALLIC = 0.4
#: A mode's r below which it is taken out, if it is partly filled.
_FLAT = 0.015


class _Plain(NamedTuple):
    """One shell without ghosts."""

    eta: Array
    r: Array
    quasiparticles: Array
    density: Array
    fields: Array


def _function(matrix: Array, function: np.ufunc) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values.clip(0))) @ dagger(vectors)


def _plain_shells(origin: Iterate) -> list[_Plain]:
    """In the gauge in which r is Hermitian and positive."""
    functional, shells = origin.functional, []
    layout, given = functional.layout, len(functional.given)
    applied = origin.fields[:given] @ functional.field_directions[:given]
    collapsed = MagneticOrder.of(origin).has_collapsed
    for index, (site, part) in enumerate(zip(layout.sites, layout.eta, strict=True)):
        basis = site.invariants.hermitian
        eta = combine(basis, origin.potentials[part]) + origin.common_shift * np.eye(site.modes)
        if collapsed and site.moment.any():
            # Ghosts may bring the order back.
            direction = site.moment / np.linalg.norm(site.moment)
            eta = eta - 0.02 * functional.lattice.half_bandwidth * site.spin_along(direction)
        r = layout.site_r(index, origin.potentials)
        left, sizes, right = np.linalg.svd(r)
        turn = dagger(left @ right) if sizes[-1] > LOCALISED else np.eye(len(r))
        own = layout.site_density(index, origin.bands.densities)
        density = site.invariants.density(origin.solutions[index].density)
        matrices = turn @ eta @ dagger(turn), turn @ r, turn @ own @ dagger(turn)
        shells.append(_Plain(*matrices, density, combine(basis, applied[part])))
    return shells


def _partly_filled(shell: _Plain, below: float) -> Array:
    """The projector on the partly filled orbitals whose r is `below` a value."""
    filling, orbitals = np.linalg.eigh(shell.quasiparticles)
    orbitals = orbitals[:, np.abs(filling - 0.5) < 0.5 - _PARTLY]
    sizes, mixtures = np.linalg.eigh(dagger(orbitals) @ shell.r @ dagger(shell.r) @ orbitals)
    orbitals = orbitals @ mixtures[:, sizes < below**2]
    return orbitals @ dagger(orbitals)


def _seeded(
    site: GhostSite, shell: _Plain, localised: Array, filled: int, level: float, width: float
) -> GhostShell:
    """With `filled` of the ghosts below the Fermi `level`; `width` is the half band width."""
    unit, ghosts, is_paired = np.eye(len(shell.r)), site.ghosts, site.plain.doubling > 1
    rest = unit - localised
    # An orbital that has no r of its own gets some, unless it is to be localised.
    sizes, orbitals = np.linalg.eigh(shell.r @ dagger(shell.r))
    lacking = (orbitals * (sizes < LOCALISED**2)) @ dagger(orbitals)
    r = rest @ (shell.r + _METALLIC * lacking) @ rest
    eta = rest @ shell.eta @ rest
    shares = np.trace(shell.density).real / len(unit)
    shares = 0.5 if localised.any() else float(np.clip(shares, 0.15, 0.85))
    lower = shell.density - dagger(r) @ shell.quasiparticles @ r
    # A trace on both sides lets every ghost grow that lowers the energy.
    trace = min(site.interaction_scale / width, 1.0) ** 2 * 1e-3 * unit
    weights = lower + trace, unit - dagger(r) @ r - lower + trace
    distances = width / 2 + site.interaction_scale * np.array([shares, 1 - shares])
    copies = np.eye(1 + ghosts)
    etas, rs = site.over_copies(np.diag(copies[0]), eta), site.over_copies(copies[:, :1], r)
    signs = np.diag(np.repeat([1, -1][: site.plain.doubling], site.plain.physical_modes))
    for number, row in enumerate(copies[1:]):
        side, count = int(number >= filled), filled if number < filled else ghosts - filled
        rank = number - side * filled
        amplitude = _function(weights[side], np.sqrt)
        if is_paired:
            # The holes of a filled ghost are an empty one.
            amplitude = np.where(
                signs.sum(1)[:, None] > 0, amplitude, _function(weights[1 - side], np.sqrt)
            )
        share = 0.3**rank / sum(0.3**each for each in range(count))
        energy = level * unit + (2 * side - 1) * distances[side] * 0.35**rank * signs
        etas = etas + site.over_copies(np.diag(row), energy)
        rs = rs + site.over_copies(row[:, None], share**0.5 * amplitude)
    own = localised @ shell.quasiparticles @ localised
    if localised.any():
        own = own * round(np.trace(own).real) / np.trace(own).real
    embedded = (1 + ghosts - filled) * unit - localised + own
    taken_out = site.over_copies(copies[:, :1], localised)
    etas = etas - atomic_part(site.plain, rs)
    return GhostShell(etas, rs, taken_out, own, embedded, shell.density, shell.fields)


def cold_starts(problem: GhostProblem, origin: Iterate) -> Iterator[tuple[str, Start, bool]]:
    """Names and starts, and whether each is needed even if an earlier one has converged."""
    shells, width = _plain_shells(origin), origin.functional.lattice.half_bandwidth
    level = 0.0 if problem.is_paired else origin.bands.filling.fermi_level + origin.common_shift
    fields = origin.fields[: len(origin.functional.given)]
    none = [0 * each.r.real for each in shells]
    choices = {"metal": (none, True)}
    if not problem.is_paired:
        known = [_partly_filled(each, LOCALISED) for each in shells]
        if any(each.any() for each in known):
            choices = {"insulator": (known, True), "metal": (none, bool(problem.temperature))}
        for name, below in ("orbital-selective insulator", 0.4), ("full insulator", _CORRELATED):
            likely = [_partly_filled(each, below) for each in shells]
            if all(
                largest(np.subtract(a, b)) > 0.1
                for a in [np.hstack([x.ravel() for x in likely])]
                for b in [np.hstack([x.ravel() for x in c]) for c, _ in choices.values()]
            ):
                choices[name] = likely, True
    for name, (localised, is_needed) in choices.items():
        if not _can_localise(problem, shells, localised):
            continue
        for side, filled in _fillings(problem, shells).items():
            seeded = [
                _seeded(*each, level, width)
                for each in zip(problem.sites, shells, localised, filled, strict=True)
            ]
            yield f"With ghosts{side}, from the {name}", Start(seeded, fields, level), is_needed


def _can_localise(
    problem: GhostProblem, shells: Sequence[_Plain], localised: Sequence[Array]
) -> bool:
    """Whether those orbitals hold nearly whole numbers of electrons, which the cell allows."""
    counts = np.array(
        [np.vdot(p, s.quasiparticles).real for p, s in zip(localised, shells, strict=True)]
    )
    sizes = np.array([np.trace(each).real for each in localised])
    is_taken, whole = sizes > 0.5, np.rint(counts)
    if (is_taken & ((np.abs(counts - whole) > 0.35) | (whole < 1) | (whole > sizes - 0.5))).any():
        return False
    is_all = problem.layout.all_correlated and all(
        largest(p - _partly_filled(s, np.inf)) < 0.1 for p, s in zip(localised, shells, strict=True)
    )
    electrons = problem.plain.lattice.electrons
    return not (is_all and is_taken.any()) or abs(electrons - round(electrons)) < 1e-9


def _fillings(problem: GhostProblem, shells: Sequence[_Plain]) -> dict[str, list[int]]:
    """How many of each site's ghosts are filled. An odd one out may be either."""
    fewer = [site.ghosts // 2 for site in problem.sites]
    more = [(site.ghosts + 1) // 2 for site in problem.sites]
    if fewer == more:
        return {"": fewer}
    choices = {" that are mostly filled": more, " that are mostly empty": fewer}
    is_full = [np.trace(each.density).real > len(each.r) / 2 for each in shells]
    mixed = np.where(is_full, more, fewer).tolist()
    return choices if mixed in choices.values() else choices | {" like their shells": mixed}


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
        shells.append(
            modes.start._replace(
                eta=eta - atomic_part(plain, r),
                r=r,
                density=plain.invariants.density(step.physical_density),
                fields=combine(plain.invariants.hermitian, applied),
            )
        )
    return shells


def start_from(iterate: GhostIterate) -> Start:
    given = len(iterate.equations.problem.plain.given)
    solutions = list(zip(iterate.equations.solvers, (s.state for s in iterate.sites), strict=True))
    return Start(solution_shells(iterate), iterate.fields[:given], iterate.fermi_level, solutions)


def warm_start(iterate: GhostIterate) -> WarmStart:
    """For any symmetry. Its plain matrices are those of the modes near the Fermi level."""
    problem, start = iterate.equations.problem, start_from(iterate)
    ghosts, shells = {}, {}
    for site, first in zip(problem.plain.sites, start.shells, strict=True):
        eta, r = low_energy_modes(
            first.eta + atomic_part(site, first.r), first.r, start.fermi_level
        )
        matrices = np.array([eta - site.hamiltonian, r, 0 * r, first.fields, first.density])
        for image in site.images:
            ghosts[image.atom, site.names] = first.transported(image.transform, len(site.names))
            shells[image.atom, site.names] = transported(image.transform, matrices)
    outside = np.diag(iterate.bands.hamiltonian.eta[0]).real[: problem.plain.layout.orbitals]
    solutions = dict(zip((site.key for site in problem.sites), start.solutions, strict=True))
    outside = outside + problem.is_open * start.fermi_level
    return WarmStart(shells, outside, solutions, ghosts=ghosts, fermi_level=start.fermi_level)


def start_of(plain: Functional, warm: WarmStart | None) -> Start | None:
    """None unless it is a solution with these ghosts."""
    if warm is None or not all(
        site.key in warm.ghosts and len(warm.ghosts[site.key].r) == (1 + site.ghosts) * site.modes
        for site in plain.sites
    ):
        return None
    solutions = [warm.solutions.get(site.key) for site in plain.sites]
    start = start_for(plain, warm.ghosts, warm.outside, warm.fermi_level)
    return start._replace(solutions=solutions)


def with_flat_modes_out(iterate: GhostIterate) -> Start | None:
    """The start without the partly filled modes whose r has vanished; None if there are none."""
    start, is_changed = None, False
    for index, (modes, step) in enumerate(zip(iterate.equations.modes, iterate.sites, strict=True)):
        eta, r = modes.split(iterate.potentials(index))
        density = modes.bases.density(step.densities[: modes.bases.sizes[0]])
        vectors = np.linalg.eigh(eta)[1]
        filling = np.diag(dagger(vectors) @ density @ vectors).real
        sizes = np.linalg.norm(dagger(vectors) @ r, axis=1)
        is_partial = np.abs(filling - 0.5) < 0.499
        if not (is_partial & (sizes < _FLAT)).any():
            continue
        flat = is_partial & (sizes < 4 * _FLAT)
        count = filling[flat].sum()
        if abs(count - round(count)) > 0.02 or not 0 < round(count) < flat.sum():
            continue
        projector = vectors[:, flat] @ dagger(vectors[:, flat])
        own, rows = modes.outward(projector @ density @ projector, projector @ r)
        left, values, right = np.linalg.svd(rows, full_matrices=False)
        if flat.sum() > len(values) or values[flat.sum() - 1] < 1e-3 * values[0]:
            continue
        link = left[:, : flat.sum()] @ right[: flat.sum()]
        start, is_changed = start or start_from(iterate), True
        shell, own = start.shells[index], dagger(link) @ own @ link * round(count) / count
        start.shells[index] = shell._replace(  # type: ignore[index]
            localised=shell.localised + link,
            localised_density=shell.localised_density + own,
            embedded=shell.embedded - dagger(link) @ link + own,
        )
    return start if is_changed else None


def with_flat_modes_back(start: Start, sites: Sequence[GhostSite], r: float, level: float) -> Start:
    """The localised modes hop again, with this r and at this level."""
    shells = []
    for site, shell in zip(sites, start.shells, strict=True):
        link = shell.localised
        amplitudes, projector = shell.r + r * link, link @ dagger(link)
        eta = shell.eta + atomic_part(site.plain, shell.r)
        rest = np.eye(len(eta)) - projector
        eta = rest @ eta @ rest + level * projector - atomic_part(site.plain, amplitudes)
        embedded = shell.embedded + dagger(link) @ link - shell.localised_density
        none = 0 * shell.density
        shells.append(GhostShell(eta, amplitudes, 0 * link, none, embedded, *shell[-2:]))
    return Start(shells, start.fields, level)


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

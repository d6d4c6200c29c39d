"""The starts that the state without ghosts gives.

There a shell's quasi-particles carry only r†ρr of its electrons. The rest is the weight of a
satellite or lower Hubbard band, and a filled ghost starts with it. Holes give an empty one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.isolated import removal_and_addition
from ase_gutzwiller.engine.embedding.valences import is_surely_localised
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, Start
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.variables.ghosts import GhostShell, GhostSite, atomic_part
from ase_gutzwiller.engine.variables.invariants import combine
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_function, largest

#: The r below which orbitals may be localised once there are ghosts: some, or all.
_SELECTIVE, _CORRELATED = 0.4, 0.8
#: An orbital with fewer electrons or holes than this is not partly filled.
_PARTLY = 0.02
#: The r with which a localised orbital starts as a metal's.
_METALLIC = 0.4
#: A weight or a number of carriers that counts as none.
NEGLIGIBLE = 1e-5


class PlainShell(NamedTuple):
    """A shell without ghosts, in the gauge in which r is positive."""

    eta: Array
    r: Array
    quasiparticles: Array
    density: Array
    fields: Array

    def partly_filled(self, below: float) -> Array:
        """The projector on the partly filled orbitals whose r is `below` a value."""
        filling, orbitals = np.linalg.eigh(self.quasiparticles)
        orbitals = orbitals[:, np.abs(filling - 0.5) < 0.5 - _PARTLY]
        sizes, mixtures = np.linalg.eigh(dagger(orbitals) @ self.r @ dagger(self.r) @ orbitals)
        orbitals = orbitals @ mixtures[:, sizes < below**2]
        return orbitals @ dagger(orbitals)

    def incoherent(self) -> tuple[Array, Array]:
        """The weights of electrons and of holes that the quasi-particles don't carry."""
        lower = self.density - dagger(self.r) @ self.quasiparticles @ self.r
        return lower, np.eye(len(lower)) - dagger(self.r) @ self.r - lower

    def without_use_for_ghosts(self, sides: tuple[bool, bool], least: float) -> Array:
        """The projector on the orbitals to which filled and empty ghosts, as `sides` has them,
        would add nothing. An empty band can only gain from a filled one, and the reverse."""
        orbitals = np.linalg.eigh(self.quasiparticles + 0.01 * self.density)[1]
        filling, lower, upper = (
            np.diag(dagger(orbitals) @ each @ orbitals).real
            for each in (self.quasiparticles, *self.incoherent())
        )
        gains = sides[0] & (lower > least) & (filling < 1 - least)
        gains |= sides[1] & (upper > least) & (filling > least)
        return (orbitals * ~gains) @ dagger(orbitals)


def _plain_shells(origin: Iterate) -> list[PlainShell]:
    functional, shells = origin.functional, []
    layout, given = functional.layout, len(functional.given)
    applied = origin.fields[:given] @ functional.field_directions[:given]
    has_collapsed = MagneticOrder.of(origin).has_collapsed
    for index, (site, part) in enumerate(zip(layout.sites, layout.eta, strict=True)):
        basis = site.invariants.hermitian
        eta = combine(basis, origin.potentials[part]) + origin.common_shift * np.eye(site.modes)
        if has_collapsed and site.moment.any():
            # Ghosts may bring the order back.
            direction = site.moment / np.linalg.norm(site.moment)
            eta = eta - 0.02 * functional.lattice.half_bandwidth * site.spin_along(direction)
        r = layout.site_r(index, origin.potentials)
        left, sizes, right = np.linalg.svd(r)
        turn = dagger(left @ right) if sizes[-1] > LOCALISED else np.eye(len(r))
        own = layout.site_density(index, origin.bands.densities)
        density = site.invariants.density(origin.solutions[index].density)
        matrices = turn @ eta @ dagger(turn), turn @ r, turn @ own @ dagger(turn)
        shells.append(PlainShell(*matrices, density, combine(basis, applied[part])))
    return shells


def _seeded(
    problem: GhostProblem,
    site: GhostSite,
    shell: PlainShell,
    localised: Array,
    filled: int,
    level: float,
) -> GhostShell:
    """With `filled` of the ghosts below the Fermi `level`."""
    unit, ghosts, width = np.eye(len(shell.r)), site.ghosts, problem.lattice.half_bandwidth
    rest, sides = unit - localised, (filled > 0, filled < ghosts)
    lacking = hermitian_function(shell.r @ dagger(shell.r), lambda sizes: sizes < LOCALISED**2)
    shell = shell._replace(r=rest @ (shell.r + _METALLIC * lacking) @ rest)
    idle = 0 * unit
    if not problem.temperature:
        # Isolated atoms have no fluctuations, which says nothing of their orbitals with ghosts.
        least = -1.0 if localised.any() else NEGLIGIBLE
        idle = rest @ shell.without_use_for_ghosts(sides, least) @ rest
    idle = hermitian_function(idle + localised * (not all(sides)), lambda each: each > 0.5)
    # A trace on both sides lets every ghost grow that lowers the energy.
    trace = 1e-3 * min(site.interaction_scale / width, 1.0) ** 2
    amplitudes = [
        (unit - idle)
        @ hermitian_function(each, lambda values: (values.clip(0) + trace) ** 0.5)
        @ (unit - idle)
        for each in shell.incoherent()
    ]
    share = (
        0.5 if localised.any() else np.clip(np.trace(shell.density).real / len(unit), 0.15, 0.85)
    )
    distances = width / 2 + site.interaction_scale * np.array([share, 1 - share])
    # With pairing, the holes of a filled ghost are an empty one.
    signs = np.repeat([1, -1][: site.plain.doubling], site.physical_modes)[:, None]
    copies = np.eye(1 + ghosts)
    eta = site.over_copies(np.diag(copies[0]), rest @ shell.eta @ rest)
    r = site.over_copies(copies[:, :1], shell.r)
    for number, row in enumerate(copies[1:]):
        side = int(number >= filled)
        rank, count = number - side * filled, (filled, ghosts - filled)[side]
        energy = level + (2 * side - 1) * distances[side] * 0.35**rank * signs
        weight = 0.3**rank / np.sum(0.3 ** np.arange(count))
        amplitude = np.where(signs > 0, amplitudes[side], amplitudes[1 - side])
        eta = eta + site.over_copies(np.diag(row), energy * (unit - idle))
        r = r + site.over_copies(row[:, None], weight**0.5 * amplitude)
    held = localised @ shell.quasiparticles @ localised
    if localised.any():
        held = held * round(np.trace(held).real) / np.trace(held).real
    return GhostShell(
        eta - atomic_part(site.plain, r),
        site.over_copies(np.diag(1 - copies[0]), idle),
        r,
        site.over_copies(copies[:, :1], localised),
        held,
        rest + held + (ghosts - filled) * (unit - idle),
        shell.density,
        shell.fields,
    )


def _unsaturated(shell: PlainShell, level: float, width: float) -> PlainShell:
    """With the full and empty bands that are near the Fermi level moved across it."""
    filling, orbitals = np.linalg.eigh(shell.quasiparticles + 1e-8 * shell.eta / width)
    levels, sizes = (np.diag(dagger(orbitals) @ m @ orbitals).real for m in (shell.eta, shell.r))
    signs = 1.0 * (filling < NEGLIGIBLE) - (filling > 1 - NEGLIGIBLE)
    signs *= np.abs(levels - level) < 2.5 * width
    sizes = np.minimum(sizes, 0.9) * np.abs(signs)
    moves = np.abs(signs) * (level - levels) + 0.6 * width * signs * sizes**2
    eta, carriers, r = (
        (orbitals * each) @ dagger(orbitals) for each in (moves, 0.1 * signs, sizes)
    )
    others = (orbitals * (signs == 0)) @ dagger(orbitals)
    return PlainShell(
        shell.eta + eta,
        others @ shell.r @ others + r,
        shell.quasiparticles + carriers,
        shell.density + carriers,
        shell.fields,
    )


class Seed(NamedTuple):
    name: str
    start: Start
    #: Whether it is tried even if an earlier one has converged.
    is_needed: bool


class _Choice(NamedTuple):
    name: str
    shells: Sequence[PlainShell]
    #: The projectors on each shell's localised orbitals.
    localised: Sequence[Array]
    level: float
    is_needed: bool = True
    windows: Sequence[range | None] = ()


def seeds(problem: GhostProblem, origin: Iterate) -> Iterator[Seed]:
    shells, fields = _plain_shells(origin), origin.fields[: len(origin.functional.given)]
    level = 0.0 if problem.is_paired else origin.bands.filling.fermi_level + origin.common_shift
    metal = _Choice("metal", shells, [0 * each.r.real for each in shells], level)
    # A paramagnet's mean field doesn't tell how near it is to the Mott state.
    is_unknown = not (
        origin.functional.correlator.renormalises or any(s.moment.any() for s in problem.sites)
    )
    if problem.is_paired:
        choices = [metal]
    elif is_unknown:
        choices = _from_mean_field(problem, metal)
    else:
        choices = _with_mott_states(problem, metal) + _with_unsaturated(problem, metal)
    for name, own, localised, level, is_needed, windows in choices:
        for side, filled in _fillings(problem, shells).items():
            each_site = zip(problem.sites, own, localised, filled, strict=True)
            seeded = [_seeded(problem, *each, level) for each in each_site]
            start = Start(seeded, fields, level, windows=windows)
            what = "kT" if problem.temperature else "correlations"
            what = f"ghosts{side}" if any(site.ghosts for site in problem.sites) else what
            yield Seed(f"With {what}, from the {name}", start, is_needed)


def _with_mott_states(problem: GhostProblem, metal: _Choice) -> list[_Choice]:
    choices, tried = [metal], [metal.localised]

    def add(name: str, localised: list[Array]) -> bool:
        is_new = all(max(map(largest, map(np.subtract, localised, e))) > 0.1 for e in tried)
        if is_added := is_new and _can_localise(problem, metal.shells, localised):
            tried.append(localised)
            choices.append(metal._replace(name=name, localised=localised))
        return is_added

    for below in LOCALISED, _SELECTIVE, _CORRELATED:
        if add("Mott state", [e.partly_filled(below) for e in metal.shells]) and below == LOCALISED:
            # Ghosts favour the insulator, so it stays one at zero temperature.
            choices[:] = choices[1], metal._replace(is_needed=bool(problem.temperature))
    if len(tried) > 1:
        # Isolated atoms fill one multiplet, but superexchange may mix it with others.
        add("Mott state of all orbitals", [np.eye(len(each.r)) for each in metal.shells])
    return choices


def _with_unsaturated(problem: GhostProblem, metal: _Choice) -> list[_Choice]:
    shells, plain = metal.shells, problem.plain
    moved = [_unsaturated(each, metal.level, problem.lattice.half_bandwidth) for each in shells]
    is_partial = 0 < plain.lattice.electrons < 2 * plain.layout.orbitals
    is_moved = any(largest(a.density - b.density) for a, b in zip(moved, shells, strict=True))
    is_needed = is_moved and is_partial and not problem.temperature
    return [metal._replace(name="metal without full or empty bands", shells=moved)] * is_needed


def _from_mean_field(problem: GhostProblem, metal: _Choice) -> list[_Choice]:
    """The mean field's Fermi level may lie U away from that of shells that are nearly atoms."""
    shells, width = metal.shells, problem.lattice.half_bandwidth
    every = [np.eye(len(each.r)) for each in shells]
    mott = metal._replace(name="Mott state of all orbitals", localised=every)
    can_localise, metals = (
        _can_localise(problem, shells, every),
        [metal, *_with_unsaturated(problem, metal)],
    )
    counts = np.array([np.trace(each.density).real for each in shells])
    numbers = np.rint(counts).astype(int).clip(1, [len(each) - 1 for each in every]).tolist()
    if not problem.layout.all_correlated:
        return [mott] * can_localise + metals
    pairs = list(zip((site.plain for site in problem.sites), numbers, strict=True))
    edges = np.array([removal_and_addition(*each) for each in pairs])
    # The double counting follows the mean occupation, and does not lower the gap.
    gaps = edges[:, 1] - edges[:, 0] + [site.double_counting.curvature for site, _ in pairs]
    rms_hopping = problem.plain.lattice.rms_hopping
    is_sure = all(
        is_surely_localised(site, count, gap, width, rms_hopping)
        for (site, count), gap in zip(pairs, gaps, strict=True)
    )
    if can_localise:
        mott = mott._replace(level=(edges[:, 0].max() + edges[:, 1].min()) / 2)
        return [mott] + metals * (not is_sure)
    doping = float(problem.copies @ (counts - numbers) / problem.copies.sum())
    level = edges[:, 1].min() if doping > 0 else edges[:, 0].max()
    r = min(max(2 * abs(doping) ** 0.5, 0.1), 1.0)
    narrow = [
        each._replace(eta=level * unit + r**2 * (each.eta - metal.level * unit), r=r * unit)
        for each, unit in zip(shells, every, strict=True)
    ]
    doped = metal._replace(name="doped Mott state", shells=narrow, level=level)
    if is_sure:
        doped = doped._replace(
            windows=[None if site.valences else range(n - 1, n + 2) for site, n in pairs]
        )
        return [doped, *(each._replace(is_needed=False) for each in metals)]
    return [*metals, doped._replace(is_needed=False)]


def _can_localise(
    problem: GhostProblem, shells: Sequence[PlainShell], localised: Sequence[Array]
) -> bool:
    """Whether those orbitals hold nearly whole numbers of electrons, which the cell allows."""
    pairs = list(zip(localised, shells, strict=True))
    for projector, shell in pairs:
        count, size = float(np.vdot(projector, shell.quasiparticles).real), np.trace(projector).real
        if size > 0.5 and (abs(count - round(count)) > 0.35 or not 0.5 < count < size - 0.5):
            return False
    is_all = all(
        largest((np.eye(len(own)) - own) @ s.partly_filled(np.inf)) < 0.1 for own, s in pairs
    )
    electrons = problem.plain.lattice.electrons
    return (
        not (is_all and problem.layout.all_correlated) or abs(electrons - round(electrons)) < 1e-9
    )


def _fillings(problem: GhostProblem, shells: Sequence[PlainShell]) -> dict[str, list[int]]:
    """How many of each site's ghosts are filled. An odd one out may be either."""
    fewer = [site.ghosts // 2 for site in problem.sites]
    more = [(site.ghosts + 1) // 2 for site in problem.sites]
    if fewer == more:
        return {"": fewer}
    choices = {" that are mostly filled": more, " that are mostly empty": fewer}
    is_full = [np.trace(each.density).real > len(each.r) / 2 for each in shells]
    mixed = np.where(is_full, more, fewer).tolist()
    return choices if mixed in choices.values() else choices | {" like their shells": mixed}

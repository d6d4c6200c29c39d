"""The search for the ground state: the starts, and the choice among their minima."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED, OCCUPATION_FLOOR
from ase_gutzwiller.engine.lattice.base import Lattice
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.lattice.smearing_width import is_narrow
from ase_gutzwiller.engine.solver.atomic_limit import AtomicLimit, atomic_limit, has_localised
from ase_gutzwiller.engine.solver.descent import (
    NARROW,
    Settings,
    StalledError,
    Step,
    has_inactive_orbitals,
    minimise,
)
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.solver.starts import (
    POLARISATION,
    from_bare_bands,
    from_iterate,
    with_scaled_moments,
)
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.solver.windows import (
    described,
    possible_gain,
    warn_of_narrow_windows,
    with_wider_windows,
)
from ase_gutzwiller.numerics.arrays import largest
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.zone.occupations import TETRAHEDRON

#: The occupation floor that serves, with a warning, where the usual one stalls.
_LAST_FLOOR = 1e-6
#: Below this r, other minima are common enough to look for.
_CORRELATED = 0.7
#: An iterate whose ρ and r are this close to a minimum's will end there.
_SAME = 0.01
#: Hartree–Fock's state is a start if it is less than this above the best, in half band widths.
_CLOSE = 0.05
#: Energies that are closer than this, over the half band width, are equal.
_EQUAL = 1e-7
_CUSPS = " Tetrahedra are not smooth where bands cross or are narrow: leave out occupations=."
_MESH = " More k-points may help."
_REMEDY = (
    "No result is returned. Start from other moments or occupations, and check that any held "
    "occupation or moment can be reached."
)


class _KnownMinimumError(Exception):
    """Ends a descent that has come close to an earlier one's minimum."""


def ground_state(
    functional: Functional,
    settings: Settings,
    *,
    warm: WarmStart | None = None,
    guess: WarmStart | None = None,
    coarse: Lattice | None = None,
) -> Iterate:
    """The result of `search`, with warnings on what a user would not expect of it."""
    best = search(functional, settings, warm, guess, coarse)
    warn_of_surprises(best, settings, "Leave out occupations=, or use a smaller width.")
    return best


def warn_of_surprises(best: Iterate, settings: Settings, smearing_remedy: str) -> None:
    if not (order := MagneticOrder.of(best)).is_kept:
        warnings.warn(order.warning(), stacklevel=3)
    warn_if_floor_is_raised(best)
    functional = best.functional
    if best.inputs and any(functional.windows) and functional.correlator.renormalises:
        states = [state for state, _ in best.atomic_states()]
        warn_of_narrow_windows(functional.sites, states, functional.lattice.half_bandwidth)
    _warn_if_smearing_decides(best, settings, smearing_remedy)


def is_beyond_doubt(minimum: Iterate) -> bool:
    """Whether it is weakly correlated and in the right order, so that no other start is needed."""
    return minimum.smallest_r > _CORRELATED and MagneticOrder.of(minimum).is_kept


def lower_rival(minimum: Iterate, settings: Settings) -> Iterate | None:
    """What a new search finds, if that is another state and a better one."""
    rough = replace(settings, tolerance=max(settings.tolerance, 1e-4))
    try:
        found = search(minimum.functional, rough)
    except ConvergenceError:
        return None
    return found if not _is_near(found, minimum) and _best([minimum, found]) is found else None


def search(
    functional: Functional,
    settings: Settings,
    warm: WarmStart | None = None,
    guess: WarmStart | None = None,
    coarse: Lattice | None = None,
) -> Iterate:
    """The lowest minimum that keeps the order of the start; if none does, the lowest of all.

    `warm` is the solution of the last step, whose minimum is followed. `guess` is merely nearer
    than the bare bands, and `coarse` is a cheaper integration for the first steps.
    """
    if functional.layout.size == 0:
        return from_bare_bands(functional)
    minima = _Minima(functional, settings)
    if warm is not None:
        minima.add("From the last state", partial(warm.iterate, functional))
    # A stored start may be a checkpoint, written before the other starts were tried.
    is_followed = warm is not None and bool(warm.solutions) and minima.keep_order
    if not minima.found and coarse is not None:
        start = partial(guess.iterate if guess else from_bare_bands, functional.on(coarse))
        rough = _roughly("On a coarse mesh", start, settings)
        # A coarse mesh may lose an order that the full one has, and it would not come back.
        if rough and MagneticOrder.of(rough).is_kept and rough.smallest_r > NARROW / 2:
            minima.add("On the full mesh", partial(from_iterate, functional, rough))
    if not minima.found and guess is not None:
        minima.add("From the guess", partial(guess.iterate, functional))
    if not minima.found:
        minima.add("From the bare bands", partial(from_bare_bands, functional))
    if not is_followed:
        minima.reverse_if_needed()
        _try_other_starts(functional, settings, minima)
        minima.reverse_if_needed()
    if not minima.found:
        remedy = _REMEDY
        if isinstance(lattice := functional.lattice, MeshLattice):
            remedy += _CUSPS if lattice.occupations.name == TETRAHEDRON else _MESH
        raise ConvergenceError(f"{minima.failures[0]} {remedy}")
    minima.widen_windows()
    # A first-order transition hides the insulator behind a barrier.
    best = _best(minima.found)
    limit = atomic_limit(best) if best.inputs else None
    if limit is not None and _best([*minima.found, limit], cold_limit=True) is limit:
        settings.announce("The atomic limit")
        settings.report(Step(1, limit.free_energy, 0.0, 0.0, 0.0))
        return limit
    return best


class _Minima:
    """What the descents of one search have found."""

    def __init__(self, functional: Functional, settings: Settings) -> None:
        functional.allow_work(settings.maxiter / Settings.maxiter)
        self.found: list[Iterate] = []
        self.failures: list[str] = []
        self._settings, self._has_reversed = settings, False

    @property
    def keep_order(self) -> bool:
        return any(MagneticOrder.of(each).is_kept for each in self.found)

    def add(self, name: str, start: Callable[[], Iterate]) -> None:
        watched = replace(self._settings, observe=self._observe, widens=False)
        try:
            self.found.append(converge(name, start, watched))
        except _KnownMinimumError:
            pass
        except ConvergenceError as error:
            self.failures.append(str(error))

    def widen_windows(self) -> None:
        """Of the minima that may then be the lowest. The others are dropped."""
        if not (self._settings.widens and any(self.found[0].functional.windows)):
            return
        best, gains = _best(self.found), [possible_gain(each) for each in self.found]
        rivals = [
            each
            for each, gain in zip(self.found, gains, strict=True)
            if each is best or _energy(each) - gain < _energy(best)
        ]
        self.found = [_in_full_windows(each, self._settings) for each in rivals]

    def reverse_if_needed(self) -> None:
        """Start from a minimum that has the order but for all its signs, turned back."""
        turned = [each for each in self.found if each.inputs and MagneticOrder.of(each).is_reversed]
        if turned and not (self.keep_order or self._has_reversed):
            self._has_reversed = True
            self.add("With the moments reversed", partial(with_scaled_moments, turned[0], -1.0))

    def _observe(self, iterate: Iterate, converged: bool) -> None:
        self._settings.observe(iterate, converged)
        if any(_is_near(iterate, each) for each in self.found):
            raise _KnownMinimumError


def _roughly(name: str, start: Callable[[], Iterate], settings: Settings) -> Iterate | None:
    with suppress(ConvergenceError):
        return minimise(name, start, replace(settings, tolerance=max(settings.tolerance, 1e-3)))
    return None


def _try_other_starts(functional: Functional, settings: Settings, minima: _Minima) -> None:
    """They are needed unless the first minimum is a weakly correlated one in the right order."""
    found = minima.found
    if found and is_beyond_doubt(_best(found)):
        return
    if functional.correlator.renormalises:
        # Ordered insulators lie near Hartree–Fock's, whose energy is also a bound.
        start = partial(from_bare_bands, functional.with_correlator(HARTREE_FOCK), saturated=True)
        if (mean_field := _roughly("In Hartree–Fock theory", start, settings)) is not None:
            order, margin = MagneticOrder.of(mean_field), _CLOSE * functional.lattice.half_bandwidth
            is_close = not found or _energy(mean_field) < _energy(_best(found)) + margin
            if is_close or (order.is_kept and not minima.keep_order):
                minima.add("From Hartree–Fock", partial(from_iterate, functional, mean_field))
            if found and (order.is_kept or order.has_collapsed):
                return
    if not minima.keep_order and _could_start_higher(functional, found):
        minima.add("From saturated moments", partial(from_bare_bands, functional, saturated=True))


def _could_start_higher(functional: Functional, found: list[Iterate]) -> bool:
    """Whether a shell has started with a moment that is short of saturation."""
    for index, site in enumerate(functional.sites):
        most = np.inf
        if found:
            count = np.trace(functional.layout.site_density(index, found[0].bands.densities)).real
            most = POLARISATION * min(count, site.modes - count)
        if 0 < np.linalg.norm(site.moment) < most:
            return True
    return False


def _is_near(iterate: Iterate, minimum: Iterate) -> bool:
    """In ρ, and in the r of partly filled orbitals."""
    layout = iterate.functional.layout
    if not minimum.inputs or iterate.functional.correlator is not minimum.functional.correlator:
        return False
    change = iterate.potentials - minimum.potentials
    return all(
        largest(each.density - other.density) < _SAME and other.largest_r(change[r], 0.1) < _SAME
        for each, other, r in zip(iterate.inputs, minimum.inputs, layout.r, strict=True)
    )


def _energy(iterate: Iterate) -> float:
    """What minima are compared by. F and E lie equally far from the value at zero width."""
    return (
        iterate.free_energy + iterate.functional.lattice.adapts_width * iterate.smearing_energy / 2
    )


def _best(found: list[Iterate], cold_limit: bool = False) -> Iterate:
    """The first of the lowest, among those that keep the order if any does.

    If the start itself has lost its moments, a state with moments must also be the lower one.
    """
    lattice = found[0].functional.lattice

    def energy(iterate: Iterate) -> float:
        # Smearing overrates the entropy of flat bands.
        is_cold = cold_limit and isinstance(iterate, AtomicLimit)
        return _energy(iterate) + is_cold * iterate.smearing_energy

    ordered = [each for each in found if MagneticOrder.of(each).is_kept]
    if not ordered or MagneticOrder.of(found[0]).has_collapsed:
        ordered += found
    ceiling = min(map(energy, ordered)) + _EQUAL * lattice.half_bandwidth
    # A saturated ferromagnet is a set of isolated atoms too, but its bands are not flat.
    return min(
        (each for each in ordered if energy(each) <= ceiling),
        key=lambda each: not each.inputs or has_localised(each),
    )


def converge(name: str, start: Callable[[], Iterate], settings: Settings) -> Iterate:
    """One descent, with a second one where W is not smooth, and with the valences and the
    smearing that it needs."""
    try:
        iterate = minimise(name, start, settings)
    except StalledError as error:
        if (last := error.iterate) is None:
            raise
        if not last.functional.layout.nambu and MagneticOrder.of(last).has_collapsed:
            # Tetrahedra give W a cusp where the folded bands of a lost order become degenerate.
            name, start = "Without moments", partial(with_scaled_moments, last, 0.0)
        elif has_inactive_orbitals(last):
            name = f"Ending at an occupation floor of {_LAST_FLOOR:.0e}"
            start = partial(from_iterate, last.functional.with_floor(_LAST_FLOOR), last)
        else:
            raise
        iterate = minimise(name, start, settings)
    iterate = _in_full_windows(iterate, settings)
    # Bands may have been narrower on the way than they are now.
    lattice = iterate.bands.lattice
    if iterate.inputs and (wider := lattice.widened(iterate.bands)) is not lattice:
        with suppress(ConvergenceError):
            start = partial(from_iterate, iterate.functional.on(wider), iterate)
            return minimise("With a wider smearing", start, settings)
    return iterate


def _in_full_windows(iterate: Iterate, settings: Settings) -> Iterate:
    while settings.widens and (larger := with_wider_windows(iterate)) is not None:
        start = partial(from_iterate, larger.on(iterate.bands.lattice), iterate)
        iterate = minimise(f"With the valences {described(larger.windows)}", start, settings)
    return iterate


def warn_if_floor_is_raised(iterate: Iterate) -> None:
    if iterate.functional.floor > OCCUPATION_FLOOR and iterate.inputs:
        warnings.warn(
            "The energy, the densities and the partly filled orbitals have converged, but the "
            "levels and quasi-particle weights of full or empty orbitals have not. Don't use "
            "their bands.",
            stacklevel=3,
        )


def _warn_if_smearing_decides(iterate: Iterate, settings: Settings, remedy: str) -> None:
    """Compare a given width with zero temperature, if bands are flat or the order is lost."""
    functional, lattice = iterate.functional, iterate.functional.lattice
    width = lattice.occupations.width
    if lattice.adapts_width or not width or not functional.sites or settings.is_thermal:
        return
    is_flat = not iterate.inputs or (
        iterate.smallest_r < NARROW and is_narrow(iterate.bands, width)
    )
    if not is_flat and MagneticOrder.of(iterate).is_kept:
        return
    quiet = Settings(max(settings.tolerance, 1e-4), settings.maxiter)
    try:
        cold = search(functional.on(lattice.at_zero_temperature()), quiet)
    except ConvergenceError:
        outcome = "may have decided the state"
    else:
        phases = _phase(iterate), _phase(cold)
        if phases[0] == phases[1]:
            return
        gain = iterate.free_energy + iterate.smearing_energy - cold.free_energy
        outcome = (
            f"decides the state: it gives {phases[0]}, while zero temperature gives {phases[1]} "
            f"that is {gain:.2g} eV lower"
        )
    warnings.warn(f"The smearing of {width:g} eV {outcome}. {remedy}", stacklevel=4)


def _phase(iterate: Iterate) -> str:
    layout = iterate.functional.layout
    localised = partly = 0
    for index in range(len(layout.sites)):
        filling, orbitals = np.linalg.eigh(layout.site_density(index, iterate.bands.densities))
        rows = orbitals[:, np.abs(filling - 0.5) < 0.45].conj().T
        sizes = np.linalg.svd(rows @ layout.site_r(index, iterate.potentials), compute_uv=False)
        localised, partly = localised + (sizes < LOCALISED).sum(), partly + len(sizes)
    order = MagneticOrder.of(iterate)
    magnetic = (
        "" if not len(order.started) else "non-magnetic " if order.has_collapsed else "magnetic "
    )
    if not localised:
        return f"a {magnetic}state without localised orbitals"
    return f"a {magnetic}" + (
        "Mott insulator" if localised == partly else "orbital-selective Mott state"
    )

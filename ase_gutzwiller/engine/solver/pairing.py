"""The paired state, and whether it beats the normal one."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.solver.descent import ROUGH, Settings, minimise
from ase_gutzwiller.engine.solver.ground_state import converge, search, warn_if_floor_is_raised
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.constraints import ELECTRONS
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.engine.variables.nambu import (
    PairedSite,
    nambu_amplitude,
    nambu_matrix,
)
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError

#: The first gap to start from and the later ones, over the half band width.
USUAL_GAP, _OTHER_GAPS = 0.3, (0.05, 1.0)
#: A normal state with a smaller r is too far from any paired one to start from.
_NARROW = 0.3


class Minima(NamedTuple):
    """The two minima. One of them may be missing."""

    #: None if it did not converge while the paired one did.
    normal: Iterate | None
    #: None if the gap closed.
    paired: Iterate | None
    is_paired: bool

    @property
    def best(self) -> Iterate:
        iterate = self.paired if self.is_paired else self.normal
        assert iterate is not None
        return iterate


def lower_of_both(
    normal: Functional, paired: Functional, settings: Settings, solve_normal: Callable[[], Iterate]
) -> Minima:
    """The paired state wins if it has a gap and lies lower."""
    capacity = 2 * normal.layout.orbitals
    if normal.lattice.electrons in (0, capacity):
        return Minima(solve_normal(), None, False)
    try:
        reference = solve_normal()
    except ConvergenceError:
        iterate = paired_minimum(normal, None, paired, settings)
        if not has_gap(paired, iterate, settings):
            raise
        warnings.warn(
            "The normal state did not converge, so there is no condensation energy, and the "
            "paired state is not known to lie lower.",
            stacklevel=2,
        )
        warn_if_floor_is_raised(iterate)
        return Minima(None, iterate, True)
    if normal.lattice.adapts_width and isinstance(paired.lattice, MeshLattice):
        paired = paired.on(paired.lattice.with_width(reference.bands.lattice.occupations.width))
    iterate = paired_minimum(normal, reference, paired, settings)
    if not has_gap(paired, iterate, settings):
        return Minima(reference, None, False)
    highest = reference.free_energy + 1e-9 * paired.lattice.half_bandwidth
    if is_lower := iterate.free_energy < highest:
        warn_if_floor_is_raised(iterate)
    return Minima(reference, iterate, is_lower)


def paired_minimum(
    normal: Functional, reference: Iterate | None, paired: Functional, settings: Settings
) -> Iterate:
    """The first minimum that a start leads to; `reference` is that of `normal`."""
    paired.allow_work(settings.maxiter / Settings.maxiter)
    failures = []
    for name, start in _starts(normal, reference, paired, settings):
        try:
            return converge(name, start, settings)
        except ConvergenceError as error:
            failures.append(error)
    raise ConvergenceError(
        f"{failures[0]} No result is returned for the paired state. Start from another gap "
        "matrix, or in a crystal use more k-points."
    )


def _starts(
    normal: Functional, reference: Iterate | None, paired: Functional, settings: Settings
) -> Iterator[tuple[str, Callable[[], Iterate]]]:
    """Weak pairing lies near the normal state, and strong pairing near mean-field theory."""
    is_near = reference is not None and reference.smallest_r > _NARROW
    if reference is None or not is_near:
        try:
            reference = search(normal.with_correlator(HARTREE_FOCK), settings)
        except ConvergenceError:
            if reference is None:
                raise
    scale = paired.lattice.half_bandwidth
    if is_near:
        yield "With pairing", partial(with_gap, reference, USUAL_GAP * scale, paired)
    if paired.correlator.renormalises:
        start = partial(
            with_gap, reference, USUAL_GAP * scale, paired.with_correlator(HARTREE_FOCK)
        )
        with suppress(ConvergenceError):
            loose = replace(settings, tolerance=ROUGH)
            iterate = minimise("With pairing, in mean field", start, loose)
            if has_gap(paired, iterate, loose):
                arguments = iterate.bands, iterate.fields, iterate.potentials, None, ROUGH
                yield "With pairing, from the mean field", partial(paired.evaluate, *arguments)
    for size in _OTHER_GAPS if is_near else (USUAL_GAP, *_OTHER_GAPS):
        start = partial(with_gap, reference, size * scale, paired)
        yield f"With pairing, from a gap of {size * scale:.2g} eV", start


def with_gap(origin: Iterate, size: float, paired: Functional) -> Iterate:
    """The potentials and fields of a normal state, with the starting gap scaled to `size`."""
    layout, known = paired.layout, WarmStart.of(origin)
    level = origin.bands.filling.fermi_level + origin.common_shift
    potentials, applied = np.zeros((2, layout.size))
    fields = np.zeros(len(paired.constraints))
    for index, site in enumerate(layout.sites):
        assert isinstance(site, PairedSite)
        levels, r, residual, field = known.on(site)
        eta = levels + site.normal.hamiltonian + residual - level * np.eye(len(r))
        matrices = np.array([nambu_matrix(eta, size * site.gap), nambu_matrix(field)])
        potentials[layout.eta[index]], applied[layout.eta[index]] = coordinates(
            site.invariants.hermitian, matrices
        )
        potentials[layout.r[index]] = coordinates(site.invariants.general, nambu_amplitude(r))
    number = [each.name for each in paired.constraints].index(ELECTRONS)
    directions = paired.field_directions
    known.fill_outside(applied, directions[:number], layout)
    fields[:number] = np.linalg.lstsq(directions[:number].T, applied)[0]
    fields[number] = -level
    for index, constraint in enumerate(paired.constraints[number + 1 :], start=number + 1):
        if constraint.compliance:
            (site_index,) = constraint.operators
            site = layout.sites[site_index]
            fields[index] = -site.normal.double_counting.curvature * known.occupation(site)
    outside = slice(layout.first_outside, None)
    potentials[outside] = (fields @ directions)[outside]
    return paired.evaluate(paired.lattice.solve(potentials), fields, potentials, None, ROUGH)


def largest_gap(functional: Functional, potentials: Array) -> float:
    """The largest singular value of the anomalous part of η on any site."""
    gaps = []
    for site, eta in zip(functional.sites, functional.layout.eta, strict=True):
        half = site.modes // 2
        gaps.append(combine(site.invariants.hermitian, potentials[eta])[:half, half:])
    return max(float(np.linalg.norm(gap, 2)) for gap in gaps)


def has_gap(functional: Functional, iterate: Iterate, settings: Settings) -> bool:
    least = 20 * settings.tolerance * functional.lattice.half_bandwidth
    return largest_gap(functional, iterate.potentials) > least

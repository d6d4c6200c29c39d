"""The charge gap: the jump of the chemical potential with the electron number."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.lattice.matching import match_densities
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import converge
from ase_gutzwiller.engine.solver.starts import from_bands, resolved_bands
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.site import Key
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.zone.fermi_level import widest_band_at

#: Carriers for each spin-orbital. r is about twice their square root, and must clear the barrier.
_DOPING = 5e-4
#: In eV. The barrier leaves a localised band 4e-4 of its bare width.
_FLAT = 0.02
_TOLERANCE = 1e-4


def band_gap(energies: Array, filled: float, level: float, is_localised: bool) -> float | None:
    """The gap above `filled` bands of (channel, k, band); None where only doping can tell.

    The Fermi `level` is dE/dN, and η and r are continuous at a gap's edges unless r vanishes.
    """
    count = round(filled)
    if is_localised:
        return 0.0 if widest_band_at(energies, level) > _FLAT else None
    if abs(filled - count) > 1e-9 or not 0 < count < energies[:, 0].size:
        return 0.0
    top = np.sort(energies.max(axis=1), axis=None)[count - 1]
    return max(float(np.sort(energies.min(axis=1), axis=None)[count] - top), 0.0)


def mott_gap(functional: Functional, shells: Mapping[Key, Array], maxiter: int) -> float:
    """`shells` holds (η, r, ρ) of the insulator. For one band the result is U √(1 − U_c/U)."""

    def doped_level(doped: Functional, doping: float) -> float:
        iterate = _doped_minimum(doped, shells, doping, maxiter)
        return iterate.bands.filling.fermi_level + iterate.common_shift

    return jump_of_fermi_level(functional, doped_level)


def jump_of_fermi_level(
    functional: Functional, doped_level: Callable[[Functional, float], float]
) -> float:
    """μ(N + 0) − μ(N − 0) at zero temperature, from two small dopings on each side."""
    lattice = functional.lattice
    if abs(lattice.electrons - round(lattice.electrons)) > 1e-9:
        return 0.0
    if not lattice.adapts_width and lattice.occupations.width:
        lattice = lattice.at_zero_temperature()
    edges, modes = [], functional.copies @ [site.modes for site in functional.sites]
    for sign in (1, -1):
        levels = []
        for doping in sign * _DOPING * np.array([1, 2]):
            doped = functional.on(lattice.with_electrons(lattice.electrons + doping * modes))
            levels.append(doped_level(doped, doping))
        edges.append(2 * levels[0] - levels[1])
    return max(edges[0] - edges[1], 0.0)


def _doped_minimum(
    functional: Functional, shells: Mapping[Key, Array], doping: float, maxiter: int
) -> Iterate:
    """Beside uncorrelated bands the carriers start in those, as in a charge-transfer insulator."""
    failures = []
    for share in (1.0,) if functional.layout.all_correlated else (0.0, 1.0):
        start = partial(_doped_start, functional, shells, share * doping)
        try:
            return converge("", start, Settings(_TOLERANCE, maxiter))
        except ConvergenceError as error:
            failures.append(error)
    raise ConvergenceError(
        f"The charge gap needs the Mott insulator with {doping:+g} electrons for each mode, which "
        f"did not converge. {failures[0]} Compare the Fermi levels at larger dopings instead."
    )


def _doped_start(functional: Functional, shells: Mapping[Key, Array], doping: float) -> Iterate:
    """The insulator's ρ with the carriers spread evenly, and the r that they would give."""
    layout = functional.layout
    potentials, targets = np.zeros((2, layout.size))
    for site, eta, part in zip(layout.sites, layout.eta, layout.r, strict=True):
        levels, r, density = shells[site.key]
        left, sizes, right = np.linalg.svd(r)
        sizes = np.where(sizes < LOCALISED, max(2 * abs(doping) ** 0.5, LOCALISED / 2), sizes)
        potentials[part] = coordinates(site.invariants.general, (left * sizes) @ right)
        room = np.eye(site.modes) - density if doping > 0 else density
        matrices = np.array(
            [levels, density + doping * site.modes * room / (np.trace(room).real or 1.0)]
        )
        potentials[eta], targets[eta] = coordinates(site.invariants.hermitian, matrices)
        targets[eta] *= len(site.images)
    directions = np.eye(layout.size)[np.r_[*layout.eta]]
    bands, scale = resolved_bands(functional.lattice, potentials), functional.lattice.half_bandwidth
    matched = match_densities(bands, directions, directions @ targets, _DOPING, 12, scale)
    return from_bands(functional, resolved_bands(functional.lattice, matched.potentials, matched))

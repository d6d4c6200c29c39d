"""The Mott insulator in closed form.

At r = 0 every shell is an isolated atom with a whole number of electrons, spread over its lowest
multiplet. The iteration would only creep towards that state, so it is written down. With an
attraction the atoms may instead mix two valences.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ase_gutzwiller.engine.embedding.base import AtomicState, SiteSolution
from ase_gutzwiller.engine.embedding.isolated import IsolatedShell, Valences, bound_pairs
from ase_gutzwiller.engine.embedding.valences import given_window
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.lattice.base import Hamiltonian, QuasiParticles
from ase_gutzwiller.engine.solver.magnetic_order import MagneticOrder
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger, largest
from ase_gutzwiller.zone.filling import Filling

#: A bias towards the start that leaves exp(−2 × this) of any but the most polarised states.
_POLARISING = 15.0


@dataclass(frozen=True, eq=False, kw_only=True)
class AtomicLimit(Iterate):
    #: Each site's atom and φ.
    shells: tuple[tuple[IsolatedShell, Array], ...]

    @property
    def smallest_r(self) -> float:
        return 0.0

    @property
    def lagrangian(self) -> float:
        return self.energy

    def atomic_states(self) -> list[tuple[AtomicState, float]]:
        return [shell.atom.state(phi) for shell, phi in self.shells]


def has_localised(iterate: Iterate) -> bool:
    """Whether r has sunk into the barrier on every partly filled orbital, or must do so.

    Brinkman and Rice have (r/r*)² = (U/U_c)² + r², so a small r whose output is lower by a share
    2r or more lies well beyond the transition.
    """
    largest = max((site.bare_roots.max() for site in iterate.inputs), default=None)
    if largest is None:
        return False
    for site, part in zip(iterate.inputs, iterate.functional.layout.r, strict=True):
        r, output = (
            site.largest_r(x[part], min(0.3 * largest, 3e-3))
            for x in (iterate.potentials, iterate.output)
        )
        if not (r < LOCALISED or (r < 0.3 and output < r * (1 - 2 * r))):
            return False
    return True


def atomic_limit(near: Iterate) -> AtomicLimit | None:
    """Bound pairs, or else isolated shells with the occupations nearest to those of `near`.

    None if neither is a solution. At zero temperature the states of a multiplet cost the same, so
    spins and orbitals keep the starting order if `near` has.
    """
    functional = near.functional
    if not (functional.layout.all_correlated and functional.correlator.renormalises):
        return None
    shells = [
        IsolatedShell(site, given_window(site) or window)
        for site, window in zip(functional.sites, functional.windows, strict=True)
    ]
    limit = _localised_pairs(functional, shells)
    if limit is not None or (valences := _whole_valences(shells, near)) is None:
        return limit
    if _is_cold(functional) and MagneticOrder.of(near).is_kept and _keeps_orbitals(near):
        limit = _limit(functional, shells, valences, _POLARISING)
    return limit or _limit(functional, shells, valences)


def _keeps_orbitals(near: Iterate) -> bool:
    return all(
        site.density is None or largest(site.density - each.density) < 0.3
        for site, each in zip(near.functional.sites, near.inputs, strict=True)
    )


def _is_cold(functional: Functional) -> bool:
    return functional.lattice.adapts_width or not functional.lattice.occupations.width


def _whole_valences(shells: Sequence[IsolatedShell], near: Iterate) -> Valences | None:
    functional = near.functional
    numbers = np.rint([np.trace(each.density).real for each in near.inputs]).astype(int)
    if abs(numbers @ functional.copies - functional.lattice.electrons) > 1e-9:
        return None
    windows = [shell.window(number) for shell, number in zip(shells, numbers, strict=True)]
    free = [w for w, site in zip(windows, functional.sites, strict=True) if site.occupation is None]
    lowest = max(window[0] for window in free or windows[:1])
    highest = min(window[1] for window in free or windows[:1])
    if not -np.inf < lowest < highest < np.inf:
        return None
    shares = [np.eye(len(each.energies))[n] for each, n in zip(shells, numbers, strict=True)]
    return Valences(shares, (lowest + highest) / 2, (highest - lowest) / 2)


def _localised_pairs(functional: Functional, shells: Sequence[IsolatedShell]) -> AtomicLimit | None:
    """Terms in the square of a mean occupation are no function of the valence, and rule it out."""
    sites = functional.sites
    if any(site.double_counting.curvature for site in sites) or any(
        each.compliance for each in functional.constraints
    ):
        return None
    energies, held = [shell.energies for shell in shells], [site.occupation for site in sites]

    def with_electrons(change: float) -> AtomicLimit | None:
        electrons = functional.lattice.electrons + change
        valences = bound_pairs(energies, functional.copies, held, electrons)
        return None if valences is None else _limit(functional, shells, valences)

    limit = with_electrons(0.0)
    if limit is None or _is_cold(functional):
        return limit
    # The entropy of the flat bands changes with their filling, which moves μ off them.
    fewer, more = with_electrons(-1e-6), with_electrons(1e-6)
    if fewer is None or more is None:
        return limit
    filling = replace(limit.bands.filling, fermi_level=(more.energy - fewer.energy) / 2e-6)
    return replace(limit, bands=replace(limit.bands, filling=filling))


def _limit(
    functional: Functional,
    shells: Sequence[IsolatedShell],
    valences: Valences,
    polarising: float = 0.0,
) -> AtomicLimit | None:
    states = _meet_constraints(functional, shells, valences.shares, polarising)
    if states is None:
        return None
    densities = [shell.density(phi) for shell, phi in zip(shells, states, strict=True)]
    bands = _flat_bands(functional, densities, valences)
    energies = [float(s @ shell.energies) for s, shell in zip(valences.shares, shells, strict=True)]
    nothing = np.zeros(len(functional.constraints))
    return AtomicLimit(
        functional,
        bands,
        fields=nothing,
        inputs=(),
        solutions=tuple(
            SiteSolution(nothing, energy, nothing, density)
            for energy, density in zip(energies, densities, strict=True)
        ),
        output=bands.potentials,
        held=nothing,
        violation=nothing,
        energy=float(functional.copies @ energies) + bands.filling.entropy_term,
        accuracy=0.0,
        shells=tuple(zip(shells, states, strict=True)),
    )


def _meet_constraints(
    functional: Functional,
    shells: Sequence[IsolatedShell],
    shares: Sequence[Array],
    polarising: float,
) -> list[Array] | None:
    """The most even mixtures that have the held values, which costs no energy."""
    layout, directions = functional.layout, functional.field_directions
    start = np.zeros(layout.size)
    for site, eta in zip(layout.sites, layout.eta, strict=True):
        along = site.spin_along(site.moment / (np.linalg.norm(site.moment) or 1.0))
        along = along + (0 if site.density is None else 2 * site.density)
        start[eta] = coordinates(site.invariants.hermitian, along)

    def states(biases: Array) -> list[Array]:
        bias = biases @ directions - polarising * start
        return [s.phi(w, bias[eta]) for s, w, eta in zip(shells, shares, layout.eta, strict=True)]

    def violation(biases: Array) -> Array:
        densities = np.zeros(layout.size)
        for index, phi in enumerate(states(biases)):
            densities[layout.eta[index]] = functional.copies[index] * shells[index].density(phi)
        return directions @ densities - functional.with_floor(0.0).targets

    biases = np.zeros(len(directions))
    for _ in range(60):
        missing = violation(biases) if len(biases) else biases
        if np.abs(missing).max(initial=0.0) < 1e-9:
            return states(biases)
        slopes = np.array([violation(biases + 1e-3 * row) - missing for row in np.eye(len(biases))])
        if np.abs(slopes).max() < 1e-14:
            break
        biases = biases - np.clip(np.linalg.lstsq(slopes.T / 1e-3, missing, 1e-9)[0], -1, 1)
    return None


def _flat_bands(
    functional: Functional, densities: Sequence[Array], valences: Valences
) -> QuasiParticles:
    """Partly filled orbitals lie at the Fermi level, full and empty ones at the gap's edges."""
    layout, lattice, level = functional.layout, functional.lattice, valences.chemical_potential
    potentials, filled = np.zeros((2, layout.size))
    for site, eta, density in zip(layout.sites, layout.eta, densities, strict=True):
        shares, orbitals = np.linalg.eigh(combine(site.invariants.hermitian, density))
        levels = level + valences.excitation * (1.0 * (shares < 1e-9) - (shares > 1 - 1e-9))
        matrix = (orbitals * levels) @ dagger(orbitals)
        potentials[eta], filled[eta] = coordinates(site.invariants.hermitian, matrix), density
    hamiltonian = Hamiltonian(layout, potentials, lattice.bloch)
    matrices = layout.changes(filled)
    occupations = np.clip(np.linalg.eigvalsh(matrices[0])[:, None, ::-1], 0, 1)
    shape = layout.channels, len(lattice.weights), layout.width
    entropy = layout.degeneracy * lattice.occupations.entropy_term(occupations).sum()
    entropy = 0.0 if _is_cold(functional) else float(entropy)
    filling = Filling(np.broadcast_to(occupations, shape), np.zeros(shape), level, entropy)
    energies = np.broadcast_to(np.linalg.eigvalsh(hamiltonian.eta)[:, None], shape)
    return QuasiParticles(
        lattice, potentials, hamiltonian, lattice.weights, energies, filling, matrices
    )

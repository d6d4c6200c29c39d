"""The first iterate of a descent."""

import numpy as np

from ase_gutzwiller.atom.harmonics import GROUPS
from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.lattice.base import Lattice, QuasiParticles
from ase_gutzwiller.engine.lattice.matching import match_densities
from ase_gutzwiller.engine.solver.descent import ROUGH
from ase_gutzwiller.engine.variables.invariants import Transform, combine, coordinates
from ase_gutzwiller.engine.variables.site import transported
from ase_gutzwiller.numerics.arrays import Array, dagger

#: A start is kept this far from full polarisation, where the lattice stops responding.
POLARISATION = 0.9


def resolved_bands(
    lattice: Lattice, potentials: Array, near: QuasiParticles | None = None
) -> QuasiParticles:
    """The bands, with as little smearing as they need if its width adapts."""
    bands = lattice.solve(potentials, near)
    while (narrower := bands.lattice.resolved(bands)) is not bands.lattice:
        bands = narrower.solve(potentials, bands)
    return bands


def starting_bands(functional: Functional, polarisation: float | None = None) -> QuasiParticles:
    """The bare bands, with the starting occupations, moments and density matrices of the sites.

    `polarisation` replaces the moments by that share of the largest possible ones.
    """
    lattice, layout = functional.lattice, functional.layout
    potentials = np.zeros(layout.size)
    for site, eta, part in zip(layout.sites, layout.eta, layout.r, strict=True):
        potentials[eta] = coordinates(site.invariants.hermitian, site.hamiltonian + site.exchange)
        potentials[part] = coordinates(site.invariants.general, site.bare_r)
    bands = resolved_bands(lattice, potentials)
    directions: list[Array] = []
    targets, tolerances = [], []
    rows: dict[tuple[object, ...], int] = {}

    def hold(
        kind: tuple[object, ...], index: int, operator: Array, value: float, error: float
    ) -> None:
        """Shells of one kind get the same potential, which keeps a large cell's start cheap."""
        site, row = layout.sites[index], rows.setdefault(kind, len(rows))
        if row == len(directions):
            directions.append(np.zeros(layout.size))
            targets.append(0.0)
            tolerances.append(0.0)
        directions[row][layout.eta[index]] = coordinates(site.invariants.hermitian, operator)
        targets[row] += len(site.images) * value
        tolerances[row] += len(site.images) * error

    for index, site in enumerate(layout.sites):
        kind = site.element, site.names, site.occupation, site.moment.tobytes()
        occupation = site.occupation
        if occupation is None:
            occupation = float(np.trace(layout.site_density(index, bands.densities)).real)
        if site.density is not None:
            basis = site.invariants.hermitian
            values = coordinates(basis, _off_the_edges(site.density))
            for number, (operator, value) in enumerate(zip(basis, values, strict=True)):
                hold((index, number), index, operator, value, 0.02)
            continue
        is_held = site.occupation is not None
        if (window := functional.windows[index]) and not is_held and not layout.all_correlated:
            # No φ has a number of electrons outside its window.
            inside = float(
                np.clip(
                    occupation,
                    window[0] + 0.3 * (window[0] > 0),
                    window[-1] - 0.3 * (window[-1] < site.modes),
                )
            )
            occupation, is_held = inside, inside != occupation
        if is_held:
            hold((*kind, "occupation"), index, np.eye(site.modes), occupation, 0.03)
        if length := float(np.linalg.norm(site.moment)):
            largest = min(occupation, site.modes - occupation)
            moment = min(length, POLARISATION * largest)
            moment = polarisation * largest if polarisation else moment
            error = 0.1 * min(moment, 5 * (largest - moment)) + 1e-9
            hold((*kind, "moment"), index, site.spin_along(site.moment / length), moment, error)
    if not directions:
        return bands
    arrays = np.array(directions), np.array(targets), np.array(tolerances)
    is_far = polarisation or any(site.density is not None for site in layout.sites)
    return match_densities(bands, *arrays, 12 if is_far else 4, lattice.half_bandwidth)


def _off_the_edges(density: Array) -> Array:
    """The density matrix, mixed with its mean so that no orbital is quite full or empty."""
    filling, orbitals = np.linalg.eigh(density)
    filling = POLARISATION * filling + (1 - POLARISATION) * filling.mean()
    return (orbitals * filling) @ dagger(orbitals)


def from_bare_bands(functional: Functional, saturated: bool = False) -> Iterate:
    return from_bands(functional, starting_bands(functional, POLARISATION if saturated else None))


def from_bands(functional: Functional, bands: QuasiParticles) -> Iterate:
    """With fields and a guess of x* from the mean field."""
    fields = np.zeros(len(functional.constraints))
    mean_field = Functional(functional.lattice, HARTREE_FOCK, functional.constraints)
    guess = mean_field.evaluate(bands, fields, bands.potentials, None, 0.0).output
    for site, eta in zip(functional.sites, functional.layout.eta, strict=True):
        # Correlations screen all of the mean field but its common part.
        potential = guess[eta] - coordinates(site.invariants.hermitian, site.hamiltonian)
        potential -= site.identity * (site.identity @ potential) / site.modes
        strength = site.interaction_scale / functional.lattice.half_bandwidth
        guess[eta] -= potential * strength / (1 + strength)
    # The fields take up what they can of the mean field, above all its Hartree shift.
    if functional.sites:
        fields = np.linalg.lstsq(functional.field_directions.T, bands.potentials - guess)[0]
    guess = guess + fields @ functional.field_directions
    return functional.evaluate(bands, fields, guess, None, ROUGH)


def from_iterate(functional: Functional, iterate: Iterate) -> Iterate:
    """The potentials of a solution for the same sites, on another lattice or correlator."""
    bands = resolved_bands(functional.lattice, iterate.potentials, iterate.bands)
    is_same = functional.correlator is iterate.functional.correlator
    previous = iterate.solutions if is_same else None
    fields, guess = iterate.fields, iterate.output
    if len(fields) < len(functional.constraints):
        # The field on the total N takes up the common shift.
        fields = np.append(fields, -iterate.common_shift)
        guess = guess + fields[-1] * functional.field_directions[-1]
    return functional.evaluate(bands, fields, guess, previous, ROUGH)


def with_scaled_moments(iterate: Iterate, factor: float) -> Iterate:
    """With the part of the potentials that is odd under time reversal multiplied by `factor`."""
    functional, potentials = iterate.functional, iterate.potentials.copy()
    layout = functional.layout
    for site, eta, r in zip(layout.sites, layout.eta, layout.r, strict=True):
        reversal = Transform(np.kron([[0, 1], [-1, 0]], np.eye(len(site.names))), True)
        for basis, part in (site.invariants.hermitian, eta), (site.invariants.general, r):
            matrix = combine(basis, potentials[part])
            odd = (matrix - transported(reversal, matrix)) / 2
            potentials[part] += (factor - 1) * coordinates(basis, odd)
    return from_bands(functional, iterate.bands.lattice.solve(potentials, iterate.bands))


def check_total_moment(functional: Functional) -> None:
    """Raise if a held total moment lies beyond what fully polarised shells give."""
    layout = functional.layout
    for index, constraint in enumerate(functional.constraints):
        if constraint.name != "total moment":
            continue
        electrons = functional.lattice.electrons
        limit = min(electrons, 2 * layout.orbitals - electrons)
        capacity = 0.0
        for site in layout.sites:
            filled = site.modes / 2 if site.occupation is None else site.occupation
            capacity += len(site.images) * min(filled, site.modes - filled)
        if constraint.outside is None:
            limit = min(limit, capacity)
        elif 0.9 * capacity < abs(constraint.target) <= limit:
            densities = starting_bands(functional, 0.999).densities
            limit = abs(functional.field_directions[index] @ densities + densities[-1])
        if any(site.zeta for site in layout.sites):
            # Orbital moments add at most l for each electron or hole.
            ell = 3 if any(site.names[0] in GROUPS["f"] for site in layout.sites) else 2
            limit += ell * capacity * (constraint.outside is None)
        if abs(constraint.target) > limit + 1e-9:
            raise ValueError(
                f"fixed_moment={constraint.target:g} can't be reached: fully polarised shells give "
                f"this cell about {limit:.3g} μB. Choose a smaller moment; it counts for the "
                "whole cell."
            )

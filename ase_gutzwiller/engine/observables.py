"""Turns a converged iterate into what a result reports."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.lattice.base import Lattice
from ase_gutzwiller.engine.result import FrozenMap, ShellResult
from ase_gutzwiller.engine.solver.windows import window_errors
from ase_gutzwiller.engine.variables.constraints import ELECTRONS
from ase_gutzwiller.engine.variables.ghosts import GhostShell, low_energy_modes
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.engine.variables.nambu import PHASE
from ase_gutzwiller.engine.variables.site import Constraint, Image, Site, transported
from ase_gutzwiller.numerics.arrays import Array, dagger, real_if_close

#: Fields that belong to the method, not to anything that the user holds.
_UNNAMED = "", ELECTRONS, PHASE


class FinalBands(NamedTuple):
    """The quasi-particle bands as a result shows them, with localised orbitals quite flat."""

    #: The lattice without ghosts.
    plain: Lattice
    energies: Array
    occupations: Array
    #: For each channel. With ghosts, r has more rows than columns.
    eta: Array
    r: Array


def final_bands(iterate: Iterate) -> FinalBands:
    bands, shift = iterate.bands, level_shift(iterate)
    layout, potentials = bands.hamiltonian.layout, iterate.potentials.copy()
    for site, part in zip(layout.sites, layout.r, strict=True):
        basis = site.invariants.general
        potentials[part] = coordinates(basis, _without_localised(combine(basis, potentials[part])))
    eta, r = layout.matrices(potentials)
    eta = eta + shift * np.eye(layout.width)
    return FinalBands(bands.lattice, bands.energies + shift, bands.filling.occupations, eta, r)


def named_fields(constraints: Sequence[Constraint], fields: Array) -> FrozenMap[str, float]:
    pairs = zip(constraints, fields.tolist(), strict=True)
    return FrozenMap({each.name: value for each, value in pairs if each.name not in _UNNAMED})


def level_shift(iterate: Iterate) -> float:
    """What the iteration leaves out of all levels. With pairing that is the chemical potential."""
    names = [each.name for each in iterate.functional.constraints]
    return (
        -float(iterate.fields[names.index(ELECTRONS)])
        if ELECTRONS in names
        else iterate.common_shift
    )


def observables(iterate: Iterate, normal: Iterate | None = None) -> dict[str, Any]:
    """The fields of a `Result`. Its shells come site by site, each with all its images.

    `normal` is the normal minimum that belongs to a paired state.
    """
    functional, bands, shift = iterate.functional, iterate.bands, level_shift(iterate)
    states, free_energy = iterate.atomic_states(), iterate.free_energy
    found = {
        "correlator": functional.correlator.name,
        "energy": free_energy + iterate.smearing_energy,
        "free_energy": free_energy,
        "energy_terms": FrozenMap(_energy_terms(iterate, states)),
        "fermi_level": shift + bands.filling.fermi_level,
        "constraint_fields": named_fields(functional.constraints, iterate.fields),
        "shells": tuple(
            shell
            for index, (state, _) in enumerate(states)
            for shell in _shells(iterate, index, shift, state)
        ),
        "smallest_gap": 0.0,
        "condensation_energy": 0.0,
        "truncation_error": window_errors(functional, [state for state, _ in states])
        * bool(iterate.inputs),
    }
    if functional.layout.nambu:
        found["fermi_level"], found["smallest_gap"] = shift, float(np.abs(bands.energies).min())
        found["condensation_energy"] = normal and normal.free_energy - free_energy
    return found


def _energy_terms(iterate: Iterate, states: list[tuple[AtomicState, float]]) -> dict[str, float]:
    """Each term as the expectation value of its own operator.

    Those have errors of first order in the residuals, which the energy has not. So the hopping is
    taken at the output r, and the interaction gets the Lagrange terms of the constraints.
    """
    functional, bands = iterate.functional, iterate.bands
    layout, doubling = functional.layout, functional.layout.doubling
    levels = iterate.potentials.copy()
    for part in layout.r:
        levels[part] = 0
    kinetic = bands.free_energy - bands.filling.entropy_term - levels @ bands.densities
    kinetic += functional.lattice.trace
    compliances = np.array([each.compliance for each in functional.constraints])
    charging = np.maximum(compliances, 0) @ iterate.fields**2 / 2
    lagrange = iterate.fields @ (iterate.bare_violation - iterate.held)
    outside = slice(layout.first_outside, None)
    lagrange += iterate.output[outside] @ bands.densities[outside]
    lagrange -= compliances @ iterate.fields**2
    for index, inputs in enumerate(iterate.inputs):
        copies, solution = functional.copies[index], iterate.solutions[index]
        eta, r = layout.eta[index], layout.r[index]
        density, hopping = np.split(inputs.densities, [eta.stop - eta.start])
        kinetic += copies * (solution.hopping - iterate.potentials[r] @ hopping)
        kinetic -= copies * inputs.barrier_work() / 2
        lagrange += copies * solution.lagrange_terms
        lagrange -= iterate.output[eta] @ (copies * density - bands.densities[eta])
    terms = {
        "kinetic": kinetic / doubling,
        **local_terms(functional.sites, states),
        "charging": charging / doubling,
    }
    for index, inputs in enumerate(iterate.inputs if doubling == 1 else ()):
        # The lattice has N more precisely, and without the occupation floor.
        site, density = functional.sites[index], layout.site_density(index, bands.densities)
        lattice, floored, atomic = (
            len(site.images) * site.double_counting.energy(float(np.trace(each).real))
            for each in (density, inputs.density, states[index][0].density)
        )
        lagrange += lattice - floored
        terms["double_counting"] += atomic - lattice
    terms["interaction" if functional.sites else "kinetic"] += lagrange / doubling
    return {name: float(value) for name, value in terms.items()}


def local_terms(sites: Sequence[Site], states: list[tuple[AtomicState, float]]) -> dict[str, float]:
    """The terms of the energy that the shells' own states give."""
    total = np.zeros(4)
    for each, (state, interaction) in zip(sites, states, strict=True):
        site, size = each.normal, each.physical_modes
        density = state.density[:size, :size]
        one_body = site.levels, site.zeta * site.spin_orbit, site.exchange + 0 * site.levels
        onsite, spin_orbit, exchange = coordinates(np.array(one_body), density)
        counted_twice = site.double_counting.energy(float(np.trace(density).real)) + exchange
        total += len(site.images) * np.array([onsite, spin_orbit, interaction, -counted_twice])
    names = "onsite", "spin_orbit", "interaction", "double_counting"
    return dict(zip(names, total.tolist(), strict=True))


def _shells(iterate: Iterate, index: int, shift: float, atomic: AtomicState) -> list[ShellResult]:
    layout = iterate.functional.layout
    site = layout.sites[index]
    is_paired = site.doubling > 1
    eta = combine(site.invariants.hermitian, iterate.potentials[layout.eta[index]])
    eta = eta + shift * np.eye(site.modes)
    r = _without_localised(layout.site_r(index, iterate.potentials))
    density = layout.site_density(index, iterate.bands.densities)
    physical, weight = atomic.density, dagger(r) @ r
    itinerant = dagger(r) @ density @ r
    if is_paired:
        itinerant += (np.eye(site.modes) - weight) / 2
    else:
        # What φ conserves is the same in both states, and the lattice has it more precisely.
        physical = physical + _conserved_part(density - physical, layout.spin)
    matrices = np.array([r, weight, eta, physical, density, itinerant])
    level = shift + iterate.bands.filling.fermi_level * (not is_paired)
    return [
        shell_result(
            site,
            image,
            transported(image.transform, matrices),
            atomic,
            level,
            layout.spin == "spinor",
        )
        for image in site.images
    ]


def shell_result(
    site: Site,
    image: Image,
    matrices: Sequence[Array] | Array,
    atomic: AtomicState,
    fermi_level: float,
    is_spinor: bool,
    ghosts: GhostShell | None = None,
) -> ShellResult:
    """From the image's r, Z, η, physical ρ, quasi-particle ρ and r†ρr; doubled with pairing."""
    normal, anomalous = [], []
    for matrix in matrices:
        blocks = np.split(np.split(matrix, site.doubling)[0], site.doubling, axis=1)
        normal.append(real_if_close(blocks[0]))
        anomalous.append(real_if_close(blocks[-1] * (site.doubling - 1)))
    size, plain = site.physical_modes, site.normal
    orbital = site.orbital_moment if image.orbital_moment is None else image.orbital_moment
    turn = image.transform._replace(matrix=image.transform.matrix[:size, :size])
    levels, spin_orbit = transported(
        turn, np.array([plain.levels + plain.zeta * plain.spin_orbit, is_spinor * plain.spin_orbit])
    )
    eta = low_energy_modes(normal[2], normal[0], fermi_level, ghosts)[0]
    return ShellResult(
        atom=image.atom,
        element=site.element,
        orbitals=site.names,
        spin_moment=coordinates(plain.spin_moment, normal[3]),
        orbital_moment=coordinates(orbital, normal[3]),
        renormalisation=normal[0],
        quasiparticle_weight=normal[1],
        onsite_energies=normal[2],
        density_matrix=normal[3],
        quasiparticle_density_matrix=normal[4],
        effective_zeta=float(
            np.vdot(spin_orbit, eta).real / (np.vdot(spin_orbit, spin_orbit).real or 1)
        ),
        anomalous_renormalisation=anomalous[0],
        gap_matrix=anomalous[2],
        pair_amplitude=anomalous[3],
        _atomic=atomic,
        _itinerant=normal[5],
        _levels=real_if_close(levels),
        _fermi_level=fermi_level,
        _ghosts=ghosts,
    )


def _conserved_part(matrix: Array, spin: str) -> Array:
    """The mean of the diagonal: within each spin, unless spins mix."""
    diagonal = np.diag(matrix).real.reshape(1 if spin == "spinor" else 2, -1)
    return np.diag(np.repeat(diagonal.mean(axis=1), diagonal.shape[1]))


def _without_localised(r: Array) -> Array:
    left, sizes, right = np.linalg.svd(r)
    return r if sizes[-1] >= LOCALISED else (left * np.where(sizes < LOCALISED, 0, sizes)) @ right

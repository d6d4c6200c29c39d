"""Groups equivalent shells into the engine's sites, and states their constraints."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.double_counting import Quadratic, stoner_parameter
from ase_gutzwiller.atom.fock import rotate_tensor
from ase_gutzwiller.atom.operators import spin_moment
from ase_gutzwiller.crystal.initial_occupations import DENSITY_TOLERANCE
from ase_gutzwiller.crystal.magnetism import Magnetism, moment_of
from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.placement import Placement
from ase_gutzwiller.engine.variables.constraints import (
    check_spin_orbit,
    direction_constraints,
    open_directions,
    spin_symmetries,
)
from ase_gutzwiller.engine.variables.gap import gap_phase
from ase_gutzwiller.engine.variables.invariants import Transform, combine, coordinates
from ase_gutzwiller.engine.variables.site import Constraint, Image, Site, transported
from ase_gutzwiller.numerics.arrays import Array, largest, real_if_close
from ase_gutzwiller.zone.symmetry import Operation


def keeps_shells(
    placements: Sequence[Placement], gaps: Sequence[Array] = (), tolerance: float = 1e-7
) -> Callable[[Operation], bool]:
    """Whether an operation maps every shell, with its interaction, onto its like.

    It must also keep the starting density matrices, and the gap matrices up to one phase for all.
    """
    find = {(each.atom, each.kind): each for each in placements}

    def accept(operation: Operation) -> bool:
        phases = []
        for index, each in enumerate(placements):
            image = find.get((operation.atom_map[each.atom], each.kind))
            if image is None or (each.density is None) != (image.density is None):
                return False
            block = orbital_map(operation, each, image)
            if not keeps_interaction(block, each.tensor, tolerance):
                return False
            if each.density is None and not gaps:
                continue
            transform = Transform(
                np.kron(operation.spin_on(each.atom), block), operation.antiunitary
            )
            if each.density is not None:
                change = transported(transform, each.density) - image.density
                if largest(change) > DENSITY_TOLERANCE:
                    return False
            if gaps:
                phases.append(gap_phase(transform, gaps[index]))
        return None not in phases and np.allclose(np.array(phases), np.array(phases[:1]), atol=1e-7)

    return accept


def keeps_interaction(block: Array, tensor: Array, tolerance: float = 1e-7) -> bool:
    """Whether a map between two shells' orbitals is orthogonal, and leaves their tensor alone."""
    is_closed = largest(block.T @ block - np.eye(len(block))) <= tolerance
    return is_closed and largest(rotate_tensor(tensor, block) - tensor) <= tolerance


def orbital_map(operation: Operation, source: Placement, image: Placement) -> Array:
    return operation.orbital_block(source.atom)[np.ix_(image.on_atom, source.on_atom)]


def make_sites(
    placements: Sequence[Placement],
    operations: Sequence[Operation],
    onsite: Array,
    magnetism: Magnetism,
    soc: bool,
    own: Array | None,
) -> tuple[list[Site], list[Placement]]:
    """The sites, and the first placement of each.

    `onsite` is the mean of H(k) over the irreducible k-points, between all spin-orbitals, and
    `own` (placement, 3) the moments that a spin-polarised model has by itself.
    """
    find = {(each.atom, each.kind): each for each in placements}
    shell_counts = Counter(each.atom for each in placements)
    sites, firsts, done = [], [], set()
    for index, first in enumerate(placements):
        if id(first) in done:
            continue
        shell, size = first.shell, len(first.orbitals)
        symmetries, images = spin_symmetries(size, magnetism.spin), []
        for operation in operations:
            image = find[operation.atom_map[first.atom], first.kind]
            if image is not first and id(image) in done:
                continue
            matrix = np.kron(operation.spin_on(first.atom), orbital_map(operation, first, image))
            transform = Transform(matrix, operation.antiunitary)
            if image is first:
                symmetries.append(transform)
            if id(image) not in done:
                images.append(Image(image.orbitals, transform, image.atom, image.orbital_moment))
                done.add(id(image))
        if soc and shell.zeta:
            check_spin_orbit(first.orbital_moment, shell.orbitals)
        moment = magnetism.moments[first.atom]
        if shell.moment is not None and moment.any():
            moment = moment / np.linalg.norm(moment) * shell.moment
        elif first.density is not None and shell_counts[first.atom] > 1:
            moment = moment_of(first.density)
        scheme = shell.double_counting
        counted = Quadratic() if scheme is None else scheme.quadratic(first.tensor)
        exchange: Array | float = 0.0
        if own is not None:
            # The tangent to −I M²/4 at the model's own moment, since its splitting is frozen.
            stoner = stoner_parameter(scheme, first.tensor)
            exchange = -stoner / 2 * np.tensordot(own[index], spin_moment(size), 1)
            counted = replace(
                counted, constant=counted.constant + stoner / 4 * own[index] @ own[index]
            )
        sites.append(
            Site(
                element=shell.element,
                names=tuple(shell.orbitals),
                levels=np.zeros((2 * size, 2 * size)),
                tensor=first.tensor,
                orbital_moment=first.orbital_moment,
                symmetries=tuple(symmetries),
                images=tuple(images),
                zeta=shell.zeta if soc else 0.0,
                double_counting=counted,
                exchange=exchange,
                moment=moment,
                occupation=shell.occupation,
                ghosts=shell.ghosts,
                valences=shell.valences,
            )
        )
        rows = [np.append(image.orbitals, image.orbitals + len(onsite) // 2) for image in images]
        levels = sites[-1].mean_over_images([onsite[np.ix_(each, each)] for each in rows])
        if first.density is not None:
            # Symmetry was granted within a tolerance, and the start must have it exactly.
            basis = sites[-1].invariants.hermitian
            density = real_if_close(combine(basis, coordinates(basis, first.density)))
            sites[-1] = replace(sites[-1], density=density)
        sites[-1] = sites[-1].changed(levels=real_if_close(levels))
        firsts.append(first)
    return sites, firsts


def make_constraints(
    sites: Sequence[Site],
    firsts: Sequence[Placement],
    magnetism: Magnetism,
    parameters: Parameters,
    orbitals: int,
    hold_directions: bool,
) -> list[Constraint]:
    constraints = []
    # If every orbital is in a held shell, the electron number holds the first of them.
    held = sum(len(site.images) * len(site.names) for site in sites if site.occupation is not None)
    for index, (site, first) in enumerate(zip(sites, firsts, strict=True)):
        shell, copies = first.shell, len(site.images)
        label = f"{shell.element}{first.atom}"
        if sum(other.atom == first.atom for other in firsts) > 1:
            label += f" {shell.orbitals[0]}"
        if shell.occupation is not None and (index > 0 or held < orbitals):
            operators = {index: np.eye(site.modes)}
            constraints.append(
                Constraint(f"{label} occupation", copies * shell.occupation, operators)
            )
        start = magnetism.moments[first.atom]
        if shell.moment == 0:
            # No direction is singled out, so neighbours must induce no moment along any.
            for number, axis in enumerate(open_directions(site, np.eye(3))):
                name = f"{label} moment" + f" {number + 1}" * (number > 0)
                constraints.append(Constraint(name, 0.0, {index: site.spin_along(axis)}))
        elif shell.moment is not None:
            operators = {index: site.spin_along(start / np.linalg.norm(start))}
            constraints.append(Constraint(f"{label} moment", copies * shell.moment, operators))
        if magnetism.spin == "spinor" and hold_directions:
            constraints += direction_constraints(site, index, label)
    if parameters.fixed_moment is not None:
        constraints += _total_moment(sites, magnetism.total_direction, parameters, orbitals)
    return constraints


def _total_moment(
    sites: Sequence[Site], direction: Array, parameters: Parameters, orbitals: int
) -> list[Constraint]:
    """The cell's moment, unless symmetry already makes it zero."""
    operators = {}
    uncorrelated = np.ones(orbitals)
    for index, site in enumerate(sites):
        moments = []
        for image in site.images:
            assert image.orbital_moment is not None
            moment = site.spin_moment + image.orbital_moment * parameters.soc
            moments.append(np.tensordot(direction, moment, 1))
            uncorrelated[image.orbitals] = 0
        operators[index] = site.mean_over_images(moments)
    if max(np.abs(operator).max() for operator in operators.values()) < 1e-9:
        return []
    outside = None
    if uncorrelated.any():
        spin = np.tensordot(direction, spin_moment(1), 1)
        outside = sparse.csr_array(sparse.kron(spin, sparse.diags_array(uncorrelated)))
    assert parameters.fixed_moment is not None
    return [Constraint("total moment", parameters.fixed_moment, operators, outside)]

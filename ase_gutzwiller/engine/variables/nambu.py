"""Pairing, as the same problem on the Nambu spinors Ψ = (c, c†).

Ψ†hΨ counts every term twice, so the engine works with twice the energy and needs no other
factor. Matrices of levels become diag(h, −h*), r becomes diag(r, r*), and coordinates of a
density matrix count from ½. The Fermi level of the doubled bands is zero; the chemical potential
is the field that holds the physical electron number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ase_gutzwiller.atom.double_counting import Quadratic
from ase_gutzwiller.atom.operators import spin_moment
from ase_gutzwiller.engine.variables.constraints import charging_fields, electron_number
from ase_gutzwiller.engine.variables.gap import free_spin_rotations, gap_phase, keeps_spins_alike
from ase_gutzwiller.engine.variables.invariants import Invariants, Transform, coordinates
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.engine.variables.site import Constraint, Site
from ase_gutzwiller.numerics.arrays import Array, real_if_close

PHASE = "phase"


def nambu_matrix(matrix: Array, gap: Array | float = 0.0) -> Array:
    """[[h, Δ], [−Δ*, −h*]]."""
    gap = gap + np.zeros(matrix.shape)
    return np.block([[matrix, gap], [-gap.conj(), -matrix.conj()]])


def nambu_amplitude(matrix: Array) -> Array:
    """diag(U, U*), for r and for changes of basis."""
    return linalg.block_diag(matrix, matrix.conj())


@dataclass(frozen=True, eq=False, kw_only=True)
class PairedSite(Site):
    """`levels`, `tensor` and `orbital_moment` stay those of the normal site."""

    unpaired: Site
    gap: Array

    doubling = 2

    @classmethod
    def of(cls, site: Site, gap: Array, spin_rotations: Array) -> "PairedSite":
        """A symmetry that changes Δ by a phase is kept, together with the gauge that undoes it."""

        def doubled(transform: Transform) -> Transform | None:
            phase = gap_phase(transform, gap)
            if phase is None:
                return None
            matrix = nambu_amplitude(np.sqrt(phase) * transform.matrix)
            return Transform(real_if_close(matrix), transform.antiunitary)

        turns = [Transform(np.kron(each, np.eye(len(site.names)))) for each in spin_rotations]
        candidates = map(doubled, [*site.symmetries, *turns])
        values: dict[str, Any] = {each.name: getattr(site, each.name) for each in fields(site)}
        values |= {
            "symmetries": tuple(each for each in candidates if each is not None),
            "images": tuple(
                each._replace(transform=doubled(each.transform))  # type: ignore[arg-type]
                for each in site.images
            ),
            "double_counting": Quadratic(),
        }
        return cls(**values, unpaired=site, gap=gap)

    @property
    def normal(self) -> Site:
        return self.unpaired

    @cached_property
    def spin_moment(self) -> Array:
        return np.array([nambu_matrix(each) for each in spin_moment(len(self.names))])

    @cached_property
    def hamiltonian(self) -> Array:
        return nambu_matrix(self._levels)

    @cached_property
    def _levels(self) -> Array:
        site = self.unpaired
        return site.hamiltonian - site.double_counting.potential * np.eye(site.modes)

    @property
    def constant(self) -> float:
        """The energy that ½ Ψ†hΨ leaves out."""
        return float(np.trace(self._levels).real) / 2 - self.unpaired.double_counting.constant

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants.of(self.symmetries, self.modes, paired=True)


def nambu_problem(
    layout: Layout,
    constraints: Sequence[Constraint],
    gaps: Sequence[Array],
    electrons: float,
    hopping_spins: Array,
) -> tuple[Layout, list[Constraint]]:
    """The constraints keep their order. The electron number's follows them.

    The rows of `hopping_spins` (m, 3) span the spin directions on which the hopping depends.
    """
    turns = free_spin_rotations(layout.sites, gaps, hopping_spins)
    sites = [PairedSite.of(site, gap, turns) for site, gap in zip(layout.sites, gaps, strict=True)]
    every = [*constraints, electron_number(layout, electrons), *charging_fields(layout.sites)]
    doubled = [_nambu_constraint(each, layout.sites) for each in every]
    # An antiunitary symmetry fixes the phase; without one, the first site's is held.
    phase = nambu_matrix(np.zeros_like(gaps[0]), 1j * gaps[0])
    if np.abs(coordinates(sites[0].invariants.hermitian, phase)).max() > 1e-7:
        doubled.append(Constraint(PHASE, 0.0, {0: phase}))
    is_halved = layout.spin == "paramagnet" and all(map(keeps_spins_alike, gaps))
    operators = [each.outside for each in doubled if each.outside is not None]
    nambu = (0, 3) if is_halved else (0, 1, 2, 3)
    return Layout(layout.orbitals, layout.spin, sites, operators, nambu), doubled


def _nambu_constraint(constraint: Constraint, sites: Sequence[Site]) -> Constraint:
    """⟨Ψ†OΨ⟩ = 2⟨O⟩ − Tr O."""
    trace = sum(len(sites[i].images) * np.trace(each) for i, each in constraint.operators.items())
    outside = constraint.outside
    if outside is not None:
        trace += outside.trace()
        outside = sparse.csr_array(sparse.block_diag([outside, -outside.conj()]))
    return replace(
        constraint,
        target=2 * constraint.target - float(np.real(trace)),
        operators={index: nambu_matrix(each) for index, each in constraint.operators.items()},
        outside=outside,
        compliance=2 * constraint.compliance,
    )

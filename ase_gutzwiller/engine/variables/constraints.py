"""Constraints that the method adds: spin structure, held directions and electron numbers."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.harmonics import PAULI
from ase_gutzwiller.engine.variables.invariants import Transform, coordinates
from ase_gutzwiller.engine.variables.layout import Layout, Spin
from ase_gutzwiller.engine.variables.site import Constraint, Site
from ase_gutzwiller.numerics.arrays import Array

ELECTRONS = "electrons"


def spin_symmetries(orbitals: int, spin: Spin) -> list[Transform]:
    """σz keeps the spins apart; σx as well makes them alike."""
    kept = {"paramagnet": [2, 0], "collinear": [2], "spinor": []}[spin]
    return [Transform(np.kron(PAULI[axis].real, np.eye(orbitals))) for axis in kept]


def open_directions(site: Site, directions: Array) -> Array:
    """The mixtures of orthonormal `directions` (m, 3) along which symmetry allows a spin."""
    allowed = directions @ coordinates(site.invariants.hermitian, site.spin_moment)
    mixtures, sizes, _ = np.linalg.svd(allowed, full_matrices=False)
    axes = mixtures.T[sizes > 1e-5] @ directions
    # The signs of the reported fields must not be left to the decomposition.
    return axes * np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]


def direction_constraints(site: Site, index: int, label: str) -> list[Constraint]:
    """No spin across the starting moment, in those directions that symmetry leaves open."""
    if not site.moment.any():
        return []
    across = np.linalg.svd(site.moment[None])[2][1:]
    return [
        Constraint(f"{label} transverse spin {number}".strip(), 0.0, {index: site.spin_along(axis)})
        for number, axis in enumerate(open_directions(site, across), start=1)
    ]


def electron_number(layout: Layout, electrons: float) -> Constraint:
    """The physical number, where the quasi-particles have another. Its field is −μ."""
    uncorrelated = np.ones(layout.orbitals)
    uncorrelated[layout.shell_rows % layout.orbitals] = 0
    outside = sparse.diags_array(np.tile(uncorrelated, 2)).tocsr() if uncorrelated.any() else None
    numbers = {index: np.eye(site.modes) for index, site in enumerate(layout.sites)}
    return Constraint(ELECTRONS, electrons, numbers, outside, acts_outside=True)


def charging_fields(sites: Sequence[Site]) -> list[Constraint]:
    """The double counting's −½ c N², as fields, where ρ has not the physical electron number."""
    return [
        Constraint("", 0.0, {index: np.eye(site.modes)}, compliance=-len(site.images) / curvature)
        for index, site in enumerate(sites)
        if (curvature := site.double_counting.curvature)
    ]


def check_spin_orbit(orbital_moment: Array, names: Sequence[str]) -> None:
    if np.abs(orbital_moment).max() < 1e-9:
        raise ValueError(
            f"l vanishes among the orbitals {', '.join(names)}, so zeta would do nothing: set it "
            "to 0, or correlate a whole p, t2g or d shell."
        )

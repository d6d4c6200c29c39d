"""A solution as plain matrices on each shell, which start another whatever its symmetry."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ase_gutzwiller.atom.harmonics import PAULI
from ase_gutzwiller.engine.embedding.base import SiteSolution
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.solver.starts import resolved_bands
from ase_gutzwiller.engine.variables.ghosts import GhostShell
from ase_gutzwiller.engine.variables.invariants import Transform, combine, coordinates
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.engine.variables.site import Key, Site, transported
from ase_gutzwiller.numerics.arrays import Array

#: Localised orbitals have forgotten how they hop, so a state with a smaller r is no start.
SMALLEST_R = 0.1
#: The start is near the solution, so its sites are solved closely.
_ACCURACY = 1.5e-3


@dataclass(frozen=True, eq=False)
class WarmStart:
    #: For each shell, shape (5, M, M): η less the atomic levels, r, η* − η, the constraints'
    #: fields, and ρ.
    shells: dict[Key, Array]
    #: The potential on each spatial orbital.
    outside: Array
    #: The sites' solutions and their solvers, which are not stored in files.
    solutions: dict[Key, tuple[Any, Any]] = field(default_factory=dict)
    #: The χ that steered it, which serves again for the same sites.
    susceptibility: Array | None = None
    #: The valences to which each shell's window has grown.
    windows: dict[Key, range | None] = field(default_factory=dict)
    #: With ghosts or at a temperature, the whole of each shell's solution, and the Fermi level.
    ghosts: dict[Key, GhostShell] = field(default_factory=dict)
    fermi_level: float = 0.0

    def stored(self) -> "WarmStart":
        """Only what a file holds."""
        return replace(self, solutions={}, susceptibility=None, windows={})

    @classmethod
    def of(cls, iterate: Iterate) -> "WarmStart":
        functional, potentials = iterate.functional, iterate.potentials
        layout, fields = functional.layout, iterate.fields @ functional.field_directions
        shells = {}
        for index, (site, eta) in enumerate(zip(layout.sites, layout.eta, strict=True)):
            values = np.array([potentials, iterate.output - potentials, fields])[:, eta]
            levels, residual, applied = combine(site.invariants.hermitian, values)
            r = layout.site_r(index, potentials)
            density = layout.site_density(index, iterate.bands.densities)
            matrices = np.array([levels - site.hamiltonian, r, residual, applied, density])
            for image in site.images:
                shells[image.atom, site.names] = transported(image.transform, matrices)
        pairs = zip(functional.site_energies, iterate.solutions, strict=True)
        return cls(
            shells,
            np.diag(iterate.bands.hamiltonian.eta[0]).real[: layout.orbitals],
            {site.key: pair for site, pair in zip(layout.sites, pairs, strict=True)},
            iterate.susceptibility,
            {
                (image.atom, site.names): window
                for site, window in zip(layout.sites, functional.windows, strict=True)
                for image in site.images
            },
        )

    def turned(self, direction: Array) -> "WarmStart":
        """With all spins turned as z turns to the unit vector `direction`.

        η is kept less the atomic levels, so those of the new problem bring their ζ l·s with them.
        """
        polar, azimuth = (
            np.arccos(np.clip(direction[2], -1, 1)),
            np.arctan2(direction[1], direction[0]),
        )
        axis = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        spin = np.cos(polar / 2) * np.eye(2) - 1j * np.sin(polar / 2) * np.tensordot(axis, PAULI, 1)
        shells = {
            key: transported(Transform(np.kron(spin, np.eye(len(key[1])))), matrices)
            for key, matrices in self.shells.items()
        }
        return WarmStart(shells, self.outside, windows=self.windows)

    def on(self, site: Site) -> Array:
        """The first four matrices of the site's first shell."""
        return self.shells[site.key][:4]

    def occupation(self, site: Site) -> float:
        return float(np.trace(self.shells[site.key][4]).real)

    def fill_outside(self, potentials: Array, directions: Array, layout: Layout) -> None:
        """Set, in place, the outside potentials on which the fields' `directions` act."""
        for index, operator in enumerate(layout.outside, start=layout.first_outside):
            if directions[:, index].any():
                diagonal = operator.diagonal()[: layout.orbitals].real
                potentials[index] = diagonal @ self.outside / (diagonal @ diagonal)

    def iterate(self, functional: Functional) -> Iterate:
        pairs = zip(functional.sites, functional.windows, strict=True)
        functional = functional.with_windows(
            tuple(self.windows.get(site.key) or own for site, own in pairs)
        )
        layout = functional.layout
        potentials, residual, applied = np.zeros((3, layout.size))
        previous: list[SiteSolution | None] = []
        for index, (site, eta) in enumerate(zip(layout.sites, layout.eta, strict=True)):
            levels, r, *rest = self.on(site)
            values = coordinates(
                site.invariants.hermitian, np.array([levels + site.hamiltonian, *rest])
            )
            potentials[eta], residual[eta], applied[eta] = values
            potentials[layout.r[index]] = coordinates(site.invariants.general, r)
            solver, solution = self.solutions.get(site.key, (None, None))
            fits = solver is not None and functional.site_energies[index].resembles(solver)
            previous.append(solution if fits else None)
        directions = functional.field_directions
        self.fill_outside(applied, directions, layout)
        potentials[layout.first_outside :] = applied[layout.first_outside :]
        fields = np.linalg.lstsq(directions.T, applied)[0]
        bands = resolved_bands(functional.lattice, potentials)
        chi, is_same = (
            self.susceptibility,
            None not in previous and len(previous) == len(self.solutions),
        )
        if not is_same or (chi is not None and len(chi) != layout.size):
            chi = None
        return functional.evaluate(
            bands, fields, potentials + residual, previous, _ACCURACY, chi=chi
        )

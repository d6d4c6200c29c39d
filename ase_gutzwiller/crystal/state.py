"""The frozen result of a calculation on a structure."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.engine.ghosts.charge_gap import ghost_mott_gap
from ase_gutzwiller.engine.lattice.physical_density import physical_density
from ase_gutzwiller.engine.result import Result
from ase_gutzwiller.engine.solver.charge_gap import band_gap, mott_gap
from ase_gutzwiller.models.bloch import BlochMatrices
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.numerics.zone_minimum import zone_minimum
from ase_gutzwiller.runtime.mpi.team import alone
from ase_gutzwiller.runtime.threads import own_threads
from ase_gutzwiller.zone.mesh import Mesh
from ase_gutzwiller.zone.occupations import Occupations
from ase_gutzwiller.zone.symmetry import Operation

#: In eV. The search for a band's edge is no more precise where two bands cross.
_TOUCHING = 5e-4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State(Result):
    """A `Result` with the structure, its quasi-particle bands, and values for each atom."""

    electrons: float
    #: On the irreducible k-points, (channel, k, band): one channel for a paramagnet or for
    #: spinors, and two for a collinear magnet. Occupations run from 0 to 1.
    eigenvalues: Array
    occupations: Array
    #: Electrons on each atom, (N,).
    populations: Array
    #: Cartesian vectors in μB: (N, 3), (N, 3), and the cell's spin moment (3,).
    spin_moments: Array
    orbital_moments: Array
    total_spin_moment: Array

    _atoms: Atoms
    _parameters: Parameters
    #: r ε(k) r† + η.
    _hamiltonian: BlochMatrices
    #: The spatial orbitals of each shell in that Hamiltonian.
    _shell_orbitals: tuple[Array, ...]
    _mesh: Mesh
    _scheme: Occupations
    _operations: tuple[Operation, ...]
    #: The direction along which scalar moments count; None for a non-collinear state.
    _axis: Array | None

    def __str__(self) -> str:
        moment = ", ".join(f"{component:z.5f}" for component in self.total_spin_moment)
        return (
            f"{self._atoms.get_chemical_formula()}, {self.correlator}: "
            f"{self.electrons:g} electrons, {len(self.kpoints)} irreducible k-points\n"
            f"Spin moment of the cell: ({moment}) μB\n\n{super().__str__()}\n\n{self._assumptions}"
        )

    @property
    def _assumptions(self) -> str:
        spins = {
            "none": "no spin polarisation",
            "collinear": "collinear spins",
            "spinor": "the start's spin structure",
        }
        is_testable = self._hamiltonian.spin != "spinor" and not self._hamiltonian.nambu
        is_testable &= not (self._has_ghosts or self.kT or self._parameters.has_windows)
        advice = (
            "see instabilities(atoms)"
            if is_testable
            else "instabilities tests collinear normal states only, without ghosts, kT or windows"
        )
        return (
            f"Assumed: this cell's periodicity, {spins[self._hamiltonian.spin]}, and "
            f"{len(self._operations)} symmetry operation(s). An order that breaks them may lie "
            f"lower: {advice}."
        )

    @property
    def _filled(self) -> float:
        if self._has_ghosts:
            return float(self.occupations.sum(axis=(0, 2)) @ self.kpoint_weights)
        return self.electrons / (2 if self._hamiltonian.spin == "none" else 1)

    @property
    def _band_gap(self) -> float | None:
        """None for a Mott insulator, whose flat bands don't show its gap."""
        if self._hamiltonian.nambu:
            return 0.0
        return band_gap(self.eigenvalues, self._filled, self.fermi_level, self._is_localised)

    @property
    def charge_gap(self) -> float:
        """The jump of the chemical potential at zero temperature, in eV; 0 in a metal."""
        self._check_zero_temperature()
        if isinstance(gap := self._gap_or_failure, str):
            raise ConvergenceError(gap)
        return gap

    @cached_property
    def _gap_or_failure(self) -> float | str:
        """A failure is kept too: it takes longest, and every plot asks again."""
        if (gap := self._band_gap) is not None:
            return 0.0 if gap and self._bands_touch() else gap
        # Each rank that asks does the work by itself, since the others may not ask.
        with alone(), own_threads():
            functional = self._problem().functional
            maxiter = self._parameters.maxiter
            try:
                if self._ghost_shells:
                    bands = self.eigenvalues, self.fermi_level
                    return ghost_mott_gap(functional, self._ghost_shells, *bands, maxiter)
                return mott_gap(functional, self._shell_matrices(), maxiter)
            except ConvergenceError as error:
                return str(error)

    def _problem(self) -> Problem:
        return Problem(self._atoms, self._parameters)

    @property
    def _complete_up_to(self) -> float:
        """The energy from the Fermi level above which bands are missing."""
        return np.inf

    def _physical_density(self, part: Array) -> Array:
        """Γ summed over spin, at some irreducible k-points; shape (k, n, n)."""
        return self._spin_densities(part).sum(axis=0)

    def _spin_densities(self, part: Array) -> Array:
        """Γ↑↑ and Γ↓↓, or their sum if they are alike; shape (2 or 1, k, n, n)."""
        hamiltonian = self._hamiltonian
        assert hamiltonian.r is not None
        size = len(hamiltonian.orbitals)
        densities = physical_density(
            np.linalg.eigh(hamiltonian.bloch(self.kpoints[part]))[1],
            self.occupations[:, part],
            hamiltonian.r,
            [
                (rows, shell.density_matrix - shell._itinerant)
                for shell, rows in zip(self.shells, self._shell_orbitals, strict=True)
            ],
            is_spinor=hamiltonian.spin == "spinor",
            is_paired=bool(hamiltonian.nambu),
        )
        channels, spins = len(densities), densities.shape[-1] // size
        blocks = densities.reshape(channels, -1, spins, size, spins, size)
        diagonal = np.einsum("cksasb->cskab", blocks) * (2 / (channels * spins))
        return diagonal.reshape(channels * spins, -1, size, size)

    def _bands_touch(self) -> bool:
        """Whether the mesh's full and empty bands meet between its points, as a metal's do."""
        axes, bands = np.eye(3)[self._mesh.pbc], self.eigenvalues.shape[2]
        tops = self.eigenvalues.max(axis=1, keepdims=True)
        is_empty = tops > np.sort(tops, axis=None)[round(self._filled) - 1]

        def edge(sign: int) -> float:
            """The bottom of the empty bands, or minus the top of the full ones."""

            def nearest(levels: Array) -> Array:
                return np.where(is_empty == (sign > 0), sign * levels, np.inf).min(axis=(0, 2))

            def at(points: Array) -> Array:
                matrices = self._hamiltonian.bloch(points.reshape(-1, len(axes)) @ axes)
                return nearest(np.linalg.eigvalsh(matrices)).reshape(points.shape[:-1])

            return zone_minimum(at, axes @ self.kpoints[nearest(self.eigenvalues).argmin()], bands)

        return bool(len(axes)) and edge(1) + edge(-1) < _TOUCHING

    @property
    def atoms(self) -> Atoms:
        """A copy of the structure."""
        return self._atoms.copy()

    @property
    def kpoints(self) -> Array:
        """The irreducible k-points, fractional; shape (k, 3)."""
        return self._mesh.points

    @property
    def kpoint_weights(self) -> Array:
        return self._mesh.weights

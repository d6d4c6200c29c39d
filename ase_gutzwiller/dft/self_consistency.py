"""The loop over the density.

    F[ρ] = F_Gutzwiller[H(V[ρ])] − ∫ V ρ + E_H[ρ] + E_xc[ρ] + E_ions

Without an interaction it is Harris and Foulkes's form of the Kohn–Sham energy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.observables import make_state
from ase_gutzwiller.crystal.solve import header, report
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.bands import FixedPotential, KohnShamBands, WindowError, check_window
from ase_gutzwiller.dft.charge_descent import ChargeDescent
from ase_gutzwiller.dft.correlated_step import CorrelatedStep
from ase_gutzwiller.dft.forces import band_gradient
from ase_gutzwiller.dft.gpaw_interface import Density, DensityFunctional
from ase_gutzwiller.dft.hartree import over_spin, shell_charges
from ase_gutzwiller.dft.mesh_bands import MeshBands
from ase_gutzwiller.dft.orbitals import quantum_numbers
from ase_gutzwiller.dft.problem import DFTProblem
from ase_gutzwiller.dft.state import DFTState
from ase_gutzwiller.dft.window import LocalOrbitals
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.search import warn_of_ghost_surprises
from ase_gutzwiller.engine.log import Log
from ase_gutzwiller.engine.solver.descent import Settings, Step
from ase_gutzwiller.engine.solver.ground_state import warn_of_surprises
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.site import Key
from ase_gutzwiller.numerics.arrays import Array, dagger, largest
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.runtime.mpi.team import from_first
from ase_gutzwiller.zone.occupations import make_integrator
from ase_gutzwiller.zone.symmetry import averaged_gradient

#: Errors of the density, for each electron: the most that is assumed, that assumed after a step of
#: the atoms, and that at which the bands are those of the final state to some 10 meV.
_COLD, _WARM, _NEAR = 3e-2, 3e-4, 1e-3
#: The residuals of the bands in eV, and the error of the shells, over that of the density.
_BAND_SHARE, _SHELL_SHARE = 2.0, 0.5
#: The mixer's first step is short, so noise must be that much smaller if it is not to hide it.
_FIRST_SHARE = 0.3
#: Noise may be what keeps the error from falling. So each step allows less, down to this share.
_TIGHTENING, _TIGHTEST = 0.6, 0.05
#: If the error grows by this factor, the shells have changed their state.
_JUMP = 8
_COLUMNS = "density", "bands/eV²"

#: Called after each step with a function that gives the solution so far.
Observer = Callable[[Callable[[], LastSolution]], None]


@dataclass(frozen=True, eq=False)
class LastDFTSolution(LastSolution):
    density: Density
    #: Each shell's density matrix, summed over spin.
    charges: Mapping[Key, Array]
    #: The loop that found it, with its wave functions. No file or copy holds that.
    loop: "Loop | None" = None

    @property
    def is_stored(self) -> bool:
        return self.loop is None

    def stored(self) -> "LastDFTSolution":
        return replace(self, start=self.start.stored(), loop=None)


class Loop:
    """One structure's density, bands and shells."""

    def __init__(self, problem: DFTProblem, last: LastDFTSolution | None) -> None:
        self._problem, self._criteria = problem, problem.model._criteria
        self._functional = DensityFunctional(
            problem.model._keywords,
            problem.atoms,
            problem.gpaws_group,
            problem.density_symmetries,
            last.density if last else None,
        )
        problem.electrons = self._functional.electrons
        self._bands: MeshBands = MeshBands(
            problem, last.loop._bands if last and last.loop else None
        )
        self._shells = CorrelatedStep(last.start if last and last.start.shells else None)
        #: The shells' charges in the last output, and as the Hartree term has them in the input.
        self._charges, self._centre = last.charges if last else {}, np.zeros(0)
        #: The error of the density: as last measured, and as the next step is to assume.
        self._error, self._expected = np.inf, _WARM if last else _COLD
        self._is_waiting = self._has_waited = False
        self._take_potential()

    def run(self, log: Log, observe: Observer) -> DFTState:
        problem, criteria = self._problem, self._criteria
        is_wanted = problem.parameters.charge_self_consistent
        log.announce("Towards the density" + " of plain DFT" * (not is_wanted), _COLUMNS)
        energies, forces, was_correlated = [], np.full(3, np.inf), None
        for number in range(1, problem.model._maxiter + 1):
            self._local = self._bands.solve(self._potential, (_BAND_SHARE * self._expected) ** 2)
            is_correlated = self._is_ready() and is_wanted
            if is_correlated != was_correlated:
                self._begin(is_correlated)
            free_energy, weight = self._correlate() if is_correlated else (self._occupy(), 1.0)
            was_correlated = is_correlated
            energies.append(free_energy + self._energy)
            log.report(Step(number, energies[-1], self._error, self._bands.error, weight))
            is_converged = (
                is_correlated == is_wanted
                and self._error < criteria["density"]
                and self._bands.error < criteria["eigenstates"]
                and np.ptp(energies[-3:]) < criteria["energy"] * problem.electrons
            )
            if is_converged and is_wanted and criteria["forces"] < np.inf:
                last, forces = forces, self.gradient(with_stress=False)["forces"]
                is_converged = largest(forces - last) < criteria["forces"]
            if is_converged:
                return self._finish(log)
            self._mix(is_correlated, energies[-1])
            observe(self.solution)
        raise ConvergenceError(
            f"The density has not converged in GPAW's maxiter={problem.model._maxiter} steps "
            f"(error {self._error:.1e}, wanted {criteria['density']:.1e}; of the bands "
            f"{self._bands.error:.1e}, wanted {criteria['eigenstates']:.1e}). No result is "
            "returned. Raise maxiter, or give GPAW more k-points, a wider smearing or a gentler "
            "mixer."
        )

    def _take_potential(self) -> None:
        """Every rank has the density, and rank 0's rounding counts."""
        own = self._functional
        self._potential, self._energy = from_first(lambda: (own.potential, own.energy))

    def _begin(self, is_correlated: bool) -> None:
        """The shells' charges start as the last state's, as the user's, or else as plain DFT's."""
        self._centre, self._descent = np.zeros(0), ChargeDescent()
        if is_correlated:
            self._centre = self._problem.hartree.components(self._charges or self._first_charges())
        self._restart_mixer()

    def _restart_mixer(self) -> None:
        self._functional.restart_mixer(self._centre)
        self._error = np.inf

    def _mix(self, is_correlated: bool, energy: float) -> None:
        """Go to the next density."""
        hartree, last_error, centre = self._problem.hartree, self._error, self._centre
        output = hartree.components(self._charges) if is_correlated else centre
        density = self._bands.density(self._matrices[0], self._potential.local.shape)
        error, mixed = self._functional.mix(*density, centre if self._descent.holds else output)
        found = error, float(hartree.copies[: len(output)] @ np.abs(output - centre))
        errors, self._centre, residual = from_first(lambda: (found, mixed, output - centre))
        self._error = max(errors) / self._problem.electrons
        self._take_potential()
        expected = self._error * (_FIRST_SHARE if last_error == np.inf else 1)
        expected = max(min(expected, _TIGHTENING * self._expected), _TIGHTEST * self._error)
        least = min(self._criteria["density"], self._criteria["eigenstates"] ** 0.5) / 30
        self._expected = float(np.clip(expected, least, _COLD))
        if (moved := self._descent.next_centre(energy, errors, centre, residual)) is not None:
            self._centre = moved
            self._restart_mixer()
        elif self._error > max(_JUMP * last_error, _NEAR):
            # What the mixer has learnt would hold it to tiny steps.
            self._restart_mixer()

    def _check_window(self) -> None:
        problem = self._problem
        check_window(
            self._local, problem.window, problem.mesh.points, problem.atoms, problem.orbitals
        )

    def _is_ready(self) -> bool:
        """Whether the shells' orbitals can be made.

        The first bands may lie eV off. So if they leave the window, plain DFT is nearly converged
        before that counts as an error.
        """
        if self._is_waiting and self._error > _NEAR:
            return False
        try:
            self._check_window()
        except WindowError:
            if self._has_waited:
                raise
            self._is_waiting = self._has_waited = True
            self._shells, self._charges = CorrelatedStep(None), {}
            return False
        self._is_waiting = False
        return True

    def _occupy(self) -> float:
        """The step of plain DFT. Returns the free energy of the bands."""
        problem, energies = self._problem, self._local.energies
        integrator = make_integrator(
            problem.parameters.occupations, problem.mesh, problem.atoms.cell
        )
        filling = integrator.fill(energies[None], problem.electrons, 2)
        filled = 2 * problem.mesh.weights[:, None] * filling.occupations[0]
        self._matrices: tuple[Array, ...] = (filled[..., None] * np.eye(energies.shape[1]),)
        return float((filled * energies).sum() + filling.entropy_term)

    def _first_charges(self) -> dict[Key, Array]:
        self._occupy()
        basis = self._local.basis
        filled = self._matrices[0][:, : basis.shape[1], : basis.shape[1]]
        whole = (dagger(basis) @ filled @ basis).sum(axis=0).real
        rows = {site.key: site.images[0].orbitals for site in self._problem.sites}
        given = {
            site.key: over_spin(site.density)
            for site in self._problem.sites
            if site.density is not None
        }
        found = {key: whole[np.ix_(own, own)] for key, own in rows.items()}
        return found | self._problem.atomic_f_charges() | given

    def _correlate(self) -> tuple[float, float]:
        """Returns the free energy of the bands and shells, and the least Z."""
        problem, local = self._problem, self._local
        source = FixedPotential(
            problem.model,
            problem.atoms,
            problem.orbitals,
            problem.correlated,
            self._potential,
            problem.window,
            self._bands.level,
            tuple(each.fingerprint for each in problem.model._species(problem.atoms)),
        )
        self._table = KohnShamBands.of(source, problem.mesh.points, local.hamiltonian)
        is_one_shot = not problem.parameters.charge_self_consistent
        self._solved = problem.with_bands(self._table, None if is_one_shot else self._centre)
        wanted = self._criteria["density"]
        tolerance = max(_SHELL_SHARE * self._expected, wanted / 3)
        if self._error < wanted:
            tolerance = min(tolerance, problem.parameters.tolerance)
        is_near = self._error < max(_NEAR, wanted)
        self._iterate, has_jumped = self._shells.solve(self._solved, tolerance, is_near)
        if has_jumped:
            self._restart_mixer()
        state = make_state(self._solved, self._iterate, with_atoms=False)
        self._charges = shell_charges(state)
        physical = state._physical_density(np.arange(len(problem.mesh.points)))
        self._matrices = local.derivatives(physical, problem.mesh.weights, self._bands.by_level)
        return state.free_energy, self._iterate.smallest_r**2

    def _finish(self, log: Log) -> DFTState:
        problem, parameters = self._problem, self._problem.parameters
        if not parameters.charge_self_consistent:
            self._check_window()
            free_energy, weight = self._correlate()
            log.announce("With the shells, at that density", _COLUMNS)
            log.report(Step(1, free_energy + self._energy, 0.0, self._bands.error, weight))
        self._table.amplitudes.update(self._bands.other_amplitudes(self._local))
        state = DFTState.of(make_state(self._solved, self._iterate), self._energy)
        log("\n" + _orbital_table(problem, self._local, len(self._table.orbitals)))
        report(self._solved, state, log)
        settings = Settings(parameters.tolerance, parameters.maxiter, is_thermal=bool(state.kT))
        if isinstance(self._iterate, GhostIterate):
            warn_of_ghost_surprises(self._iterate, settings)
        else:
            warn_of_surprises(self._iterate, settings, "Give GPAW's occupations a smaller width.")
        return state

    def solution(self) -> LastDFTSolution:
        start = self._shells.start or WarmStart({}, np.zeros(0))
        return LastDFTSolution(
            self._problem.atoms, start, self._functional.density, self._charges, self
        )

    def _band_gradient(self) -> tuple[Array, Array]:
        density, by_amplitudes = self._matrices
        matrices = density, self._local.energy_weighted(density, by_amplitudes), by_amplitudes
        return band_gradient(self._problem, self._bands, self._potential, matrices)

    def gradient(self, with_stress: bool) -> dict[str, Array]:
        """The forces in eV/Å, and perhaps the stress in eV/Å³."""
        forces, stress = self._band_gradient()
        forces = forces + from_first(self._functional.forces)
        stress = stress + (from_first(self._functional.stress) if with_stress else 0)
        forces, stress = averaged_gradient(
            self._problem.operations, forces, voigt_6_to_full_3x3_stress(stress)
        )
        return {"forces": forces} | (
            {"stress": full_3x3_to_voigt_6_stress(stress)} if with_stress else {}
        )


def solve_dft(
    problem: DFTProblem,
    log: Log,
    last: LastSolution | None = None,
    observe: Observer = lambda solution: None,
) -> tuple[State, LastDFTSolution]:
    """The state, and what the next calculation can start from."""
    rows = {
        "Atoms": f"{problem.atoms.get_chemical_formula()}, {problem.electrons:g} valence electrons",
        "Window": f"{problem.window} eV from the Fermi level of the DFT bands",
    }
    log(header(problem, rows))
    is_start = last is not None and last.is_near(problem.atoms)
    loop = Loop(problem, last if is_start and isinstance(last, LastDFTSolution) else None)
    return loop.run(log, observe), loop.solution()


def _orbital_table(problem: DFTProblem, local: LocalOrbitals, bands: int) -> str:
    """Which orbitals were made, and how much of the free atom's the window holds."""
    species, lines = problem.model._species(problem.atoms), [f"Orbitals, from {bands} bands"]
    for site in problem.sites:
        rows, atom = site.images[0].orbitals, site.images[0].atom
        held, axes = local.held[:, rows], problem.orbitals[rows[0]].axes
        labels = {
            state.label: None
            for state, _ in quantum_numbers(species, [problem.orbitals[row] for row in rows])
        }
        lines.append(
            f"  {site.element}{atom} {' '.join(labels)} ({' '.join(site.names)}): the window holds "
            f"{(problem.mesh.weights @ held).mean():.1%} of the free atom's, and at least "
            f"{held.min():.1%}"
        )
        if largest(axes - np.eye(3)) > 1e-3:
            lines.append(f"    with x, y and z along {(axes.round(3) + 0).tolist()}")
    return "\n".join(lines)

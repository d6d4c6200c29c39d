"""The map from the potentials x = (η, r) to their output, and its derivative.

    x  →  the lattice's (ρ, Y)  →  the bath (Λ, D)  →  the embedding's (ρ′, m)  →  x′

A solution has x′ = x, and meets its constraints. There the free energy
Ω_lattice + Ω_embedding − Ω_free is stationary. `free_embedding.py` has the second and last arrow.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from ase_gutzwiller.engine.embedding.base import AtomicState, Effort
from ase_gutzwiller.engine.embedding.ensemble import Ensemble
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem, EmbeddingState
from ase_gutzwiller.engine.functional.regularisation import OCCUPATION_FLOOR
from ase_gutzwiller.engine.ghosts.free_embedding import ColdMatch, ThermalMatch
from ase_gutzwiller.engine.ghosts.modes import Modes, Solver
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, Start
from ase_gutzwiller.engine.lattice.base import Lattice, QuasiParticles
from ase_gutzwiller.engine.lattice.susceptibility import along
from ase_gutzwiller.engine.variables.ghosts import low_energy_modes
from ase_gutzwiller.engine.variables.invariants import combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_function, largest
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.runtime.threads import on_owners, thread_map
from ase_gutzwiller.zone.occupations import TETRAHEDRON

#: The modes that are taken out wait empty, this many times η's unit + 4 kT above μ.
_PARKED = 10.0
#: A mode whose √(ρ(1−ρ)) is below this counts that much less in the error.
_RARE = 1e-2
#: Occupations are kept this far from 0 and 1, where rounding takes over.
_MARGIN = 1e-13
#: η′ gains this share of its unit times ρ − ρ′. Otherwise a mode with r = 0 would pass for solved
#: whatever its bath mode holds.
_PULL = 0.2
Match = ColdMatch | ThermalMatch


class SiteStep(NamedTuple):
    """One site's way from the lattice's densities to its output."""

    #: (ρ, Y) of one shell, with the occupation floor.
    densities: Array
    bath: Match
    output: Match
    #: Those of the embedding state: (ρ′, m, ⟨O⟩), and the physical density matrix.
    expectations: Array
    physical_density: Array
    #: Ω_embedding − Ω_free, and the −TS in it.
    energy: float
    entropy_term: float
    truncation: float | None
    #: None on the other MPI ranks.
    state: EmbeddingState | None

    def for_other_ranks(self) -> "SiteStep":
        return self._replace(state=None)


@dataclass(frozen=True, eq=False)
class GhostIterate:
    equations: "Equations"
    #: x of each site and then the fields, in the equations' units; and their outputs less them.
    values: Array
    residual: Array
    bands: QuasiParticles
    sites: tuple[SiteStep, ...]
    violation: Array
    #: The stationary quantity, doubled if there is pairing.
    lagrangian: float

    @property
    def fields(self) -> Array:
        return (self.values * self.equations.units)[self.equations.fields]

    def potentials(self, index: int) -> Array:
        return (self.values * self.equations.units)[self.equations.parts[index]]

    def _summed(self, name: str) -> float:
        problem = self.equations.problem
        values = [getattr(each, name) or 0.0 for each in self.sites]
        return float(problem.copies @ values) / problem.layout.doubling

    @property
    def free_energy(self) -> float:
        """At zero temperature a multiplet's entropy is no part of it."""
        problem = self.equations.problem
        constants = [s.plain.constant - s.plain.double_counting.constant for s in problem.sites]
        total = (self.lagrangian + self.bands.lattice.trace) / problem.layout.doubling
        total -= 0.0 if problem.temperature else self._summed("entropy_term")
        return float(total + problem.copies @ constants)

    @property
    def entropy_energy(self) -> float:
        """TS: of the smearing, or at a temperature the physical one."""
        problem = self.equations.problem
        lattice = self.bands.filling.entropy_term / problem.layout.doubling
        return -lattice - bool(problem.temperature) * self._summed("entropy_term")

    @cached_property
    def fermi_level(self) -> float:
        """With pairing it is zero, like that of the Bogoliubov bands."""
        equations, level = self.equations, self.bands.filling.fermi_level
        if equations.problem.is_open:
            return -float(self.fields[-1])
        # A gap has no middle if the only bands on one side are those taken out.
        is_band = self.bands.energies < equations.parked_level - equations.problem.scale
        sides = [(is_band & (sign * (self.bands.energies - level) > 0)).any() for sign in (-1, 1)]
        has_middle = all(sides) or not any(each.start.taken_out.any() for each in equations.modes)
        return level if has_middle else equations.start.fermi_level

    @cached_property
    def smallest_r(self) -> float:
        """The root of the least Z."""
        if any(each.is_localised for each in self.equations.modes):
            return 0.0
        level = self.fermi_level * (not self.equations.problem.is_open)
        return min(
            np.linalg.svd(low_energy_modes(*modes.split(self.potentials(index)), level)[1])[1][-1]
            for index, modes in enumerate(self.equations.modes)
        )

    @property
    def truncation(self) -> float:
        return self._summed("truncation")

    @property
    def mismatch(self) -> float:
        """How far the densities are from those of the equations, whatever x′ − x may say.

        A selection of determinants is not quite free of the gauge, and can't meet them all.
        """
        errors = [0.0]
        for modes, step in zip(self.equations.modes, self.sites, strict=True):
            count = modes.bases.sizes[0]
            if self.equations.problem.temperature:
                errors += [step.bath.mismatch, step.output.mismatch]
            else:
                excess = largest(step.densities[:count] - step.expectations[:count])
                errors.append(excess - (0 if step.truncation == 0 else 2e-2))
        return max(errors)

    @cached_property
    def weights(self) -> Array:
        """The matrix by which a change of the values is measured."""
        blocks = []
        for modes, step in zip(self.equations.modes, self.sites, strict=True):
            bases, count = modes.bases, modes.bases.sizes[0]
            filling, orbitals = np.linalg.eigh(bases.density(step.densities[:count]))
            shares = np.minimum(np.sqrt(np.abs(filling * (1 - filling))) / _RARE, 1)
            root, whole = ((orbitals * shares**power) @ dagger(orbitals) for power in (0.5, 1))
            blocks.append(coordinates(bases.hermitian, root @ bases.hermitian @ root))
            blocks.append(coordinates(bases.general, whole @ bases.general))
        return linalg.block_diag(*blocks, np.eye(len(self.violation)))

    def atomic_states(self) -> list[tuple[AtomicState, float]]:
        """Each site's physical state and interaction energy. Collective under MPI."""

        def of(index: int) -> tuple[AtomicState, float]:
            state = self.sites[index].state
            assert state is not None
            return self.equations.solvers[index].state(state)

        return on_owners(lambda own: [of(index) for index in own], len(self.sites))


class Equations:
    """For one choice of the modes that take part."""

    def __init__(self, problem: GhostProblem, start: Start, rounding: float) -> None:
        """`rounding` is the temperature at which the multiplets of a Mott insulator mix."""
        self.problem, self.start, self.rounding, layout = problem, start, rounding, problem.layout
        windows = start.windows or [None] * len(start.shells)
        self.modes = [
            Modes(*each) for each in zip(problem.sites, start.shells, windows, strict=True)
        ]
        ends = np.cumsum([0] + [sum(each.bases.sizes) for each in self.modes]).tolist()
        #: Each site's place among the values, and that of the fields.
        self.parts, self.fields = [slice(*pair) for pair in pairwise(ends)], slice(ends[-1], None)
        units = [np.repeat([problem.scale, 1.0], each.bases.sizes) for each in self.modes]
        self.units = np.concatenate([*units, np.full(len(problem.constraints), problem.scale)])
        #: From x and the outside potentials to the lattice's potentials.
        self._lift = linalg.block_diag(*(m.lift for m in self.modes), np.eye(len(layout.outside)))
        self._parked = np.zeros(layout.size)
        height = _PARKED * (problem.scale + 4 * problem.temperature)
        self.parked_level = start.fermi_level * (not problem.is_open) + height
        for site, shell, eta in zip(layout.sites, start.shells, layout.eta, strict=True):
            self._parked[eta] = self.parked_level * coordinates(
                site.invariants.hermitian, shell.taken_out
            )
        electrons = (
            layout.degeneracy * layout.width / 2
            if problem.is_paired
            else problem.electrons_in_bands(start.shells)
        )
        if electrons is None:
            raise ConvergenceError("The localised orbitals leave no room for the doping.")
        self.lattice = problem.lattice.with_electrons(electrons)
        # A field without a compliance moves as if it had this one.
        shells = [sum(problem.copies[list(each.operators)]) or 1 for each in problem.constraints]
        self._compliances = (
            problem.compliances + (problem.compliances >= 0) * shells / problem.scale
        )
        self._pulls = [problem.scale * (not problem.temperature) * _pull(m) for m in self.modes]
        self.solvers: list[Solver] = []

    def on(self, lattice: Lattice) -> Self:
        other = copy(self)
        other.lattice = lattice
        return other

    def with_rounding(self, rounding: float) -> Self:
        other = copy(self)
        other.rounding = rounding
        other.solvers = [
            each.at(rounding) if isinstance(each, Ensemble) else each for each in self.solvers
        ]
        return other

    def first(self, accuracy: float) -> GhostIterate:
        """The iterate at the start."""
        problem, start = self.problem, self.start
        level = start.fermi_level * problem.is_open
        own = [m.potentials(each, level) for m, each in zip(self.modes, start.shells, strict=True)]
        values = np.concatenate([*own, problem.all_fields(start)]) / self.units
        bands, states = self._bands(values, None), []
        for index, modes in enumerate(self.modes):
            density = modes.bases.density(self._densities(index, bands)[: modes.bases.sizes[0]])
            r = modes.split(own[index])[1]
            self.solvers.append(modes.solver(problem.temperature, self.rounding, density, r))
            solver, state = (start.solutions and start.solutions[index]) or (None, None)
            states.append(state if self.solvers[index].resembles(solver) else None)
        return self._evaluated(values, bands, states, None, accuracy)

    def evaluate(self, values: Array, near: GhostIterate, accuracy: float) -> GhostIterate:
        is_same = values is near.values and near.bands.lattice is self.lattice
        bands = near.bands if is_same else self._bands(values, near.bands)
        return self._evaluated(values, bands, [each.state for each in near.sites], near, accuracy)

    def refined(
        self, iterate: GhostIterate, grow: bool, accuracy: float
    ) -> tuple[GhostIterate, bool]:
        """With new selections of determinants where they are due, and whether there are any."""

        def refine(index: int) -> tuple[EmbeddingState | None, float | None, bool]:
            state = iterate.sites[index].state
            assert state is not None
            better, is_new = self.solvers[index].refined(state, grow)
            return better, better.truncation, is_new

        found = on_owners(
            lambda own: thread_map(refine, own),
            len(self.modes),
            lambda each: (None, each[1], each[2]),
        )
        sites = [
            step._replace(state=state, truncation=truncation)
            for step, (state, truncation, _) in zip(iterate.sites, found, strict=True)
        ]
        iterate, is_new = replace(iterate, sites=tuple(sites)), any(each[2] for each in found)
        return self.evaluate(iterate.values, iterate, accuracy) if is_new else iterate, is_new

    def _bands(self, values: Array, near: QuasiParticles | None) -> QuasiParticles:
        x, fields = np.split(values * self.units, [self.fields.start])
        potentials = self._parked + self._lift @ np.append(x, fields @ self.problem.acting)
        return self.lattice.solve(potentials, near)

    def _densities(self, index: int, bands: QuasiParticles) -> Array:
        own = bands.densities[self.problem.layout.both[index]]
        return own @ self.modes[index].lift / self.problem.copies[index]

    def _carriers(self, index: int, x: Array, densities: Array, bands: QuasiParticles) -> Array:
        """What the occupation floor adds to (ρ, Y), for one x or for several rows.

        It gives a full or empty band the η and r of a first carrier, whose weight on the modes is
        r r†. That carrier lies at the Fermi level, so that Z is the slope of Σ there. With ghosts
        or in a magnet it lies at the band's edge mirrored in that level: rare modes couple to
        others there, and their solution could lie above the embedding's ground state.
        """
        bases, floor = self.modes[index].bases, OCCUPATION_FLOOR * (not self.problem.temperature)
        count, unit = bases.sizes[0], np.eye(self.modes[index].count)
        eta, r = combine(bases.hermitian, x[..., :count]), combine(bases.general, x[..., count:])
        depth = hermitian_function(eta - bands.filling.fermi_level * unit, np.abs)
        weights = r @ dagger(r)
        if (site := self.modes[index].site).ghosts or site.moment.any():
            depth = depth + hermitian_function(
                depth - self.lattice.half_bandwidth * weights, np.abs
            )
        carriers = (unit - 2 * bases.density(densities[:count])) @ weights
        parts = coordinates(bases.hermitian, carriers), coordinates(bases.general, -2 * depth @ r)
        return floor * np.concatenate(parts, axis=-1)

    def _evaluated(
        self,
        values: Array,
        bands: QuasiParticles,
        states: Sequence[EmbeddingState | None],
        near: GhostIterate | None,
        accuracy: float,
    ) -> GhostIterate:
        problem, plain = self.problem, values * self.units
        fields = plain[self.fields]

        def solve(index: int) -> SiteStep:
            x, densities = plain[self.parts[index]], self._densities(index, bands)
            densities = densities + self._carriers(index, x, densities, bands)
            last = None if near is None else near.sites[index]
            own = fields[problem.held[index]]
            return self._site_step(index, x, densities, own, states[index], last, accuracy)

        sites = on_owners(lambda own: thread_map(solve, own), len(states), SiteStep.for_other_ranks)
        outside = bands.densities[problem.layout.first_outside :]
        violation = problem.measured @ outside - problem.targets - problem.compliances * fields
        unheld = (problem.measured - problem.acting) @ outside
        energy = bands.free_energy + fields @ (unheld - problem.targets)
        energy -= problem.compliances @ fields**2 / 2
        for copies, held, step, part in zip(
            problem.copies, problem.held, sites, self.parts, strict=True
        ):
            violation[held] += copies * step.expectations[part.stop - part.start :]
            energy += copies * step.energy
        outputs = [
            each.output.partner + pull @ (each.densities - each.expectations[: len(pull)])
            for each, pull in zip(sites, self._pulls, strict=True)
        ]
        output = np.concatenate([*outputs, fields + violation / self._compliances])
        residual = (output - plain) / self.units
        return GhostIterate(self, values, residual, bands, tuple(sites), violation, float(energy))

    def _site_step(
        self,
        index: int,
        x: Array,
        densities: Array,
        fields: Array,
        state: EmbeddingState | None,
        last: SiteStep | None,
        accuracy: float,
    ) -> SiteStep:
        modes, temperature, scale = self.modes[index], self.problem.temperature, self.problem.scale
        bases, count, units = modes.bases, modes.bases.sizes[0], self.units[self.parts[index]]
        cold = ColdMatch(bases, x, densities, _MARGIN)
        bath: Match = cold
        if temperature:
            start = cold.partner if last is None else last.bath.partner
            bath = ThermalMatch(bases, x, densities, start, temperature, 0 * units + scale)
        multipliers, amplitudes = np.split(bath.partner, [count])
        problem = EmbeddingProblem(
            modes.local,
            self.problem.operators[index],
            fields,
            cold.density,
            densities[count:],
            cold.factors,
            self.lattice.half_bandwidth + modes.site.interaction_scale,
            amplitudes,
        )
        # An error in the state reaches η and r divided by its smallest components.
        tolerance = max(accuracy * max(cold.factors.roots.min(initial=0.5), 0.1 * _RARE), 1e-13)
        state = (
            self.solvers[index].embed(problem, state).ground_state(multipliers, state, tolerance)
        )
        found = state.expectations[: len(x)]
        energy, entropy = state.value - x @ densities, state.entropy_term
        output: Match
        if temperature:
            assert isinstance(bath, ThermalMatch)
            output = ThermalMatch(bases, bath.partner, found, x, temperature, units)
            energy = state.value + multipliers @ cold.density - bath.state.energy
            entropy -= bath.state.entropy_term
        else:
            output = ColdMatch(bases, bath.partner, found, _MARGIN)
        known = state.expectations, state.physical_density, float(energy), entropy, state.truncation
        return SiteStep(densities, bath, output, *known, state)

    def responses(
        self, iterate: GhostIterate, effort: Effort, last: Sequence[Array] | None
    ) -> tuple[list[Array], bool]:
        """Each embedding's response, or the `last` where it costs too much; and if all are new."""

        def respond(index: int) -> Array | None:
            state = iterate.sites[index].state
            assert state is not None
            if last is not None and effort == Effort.LOW and self.modes[index].is_square:
                return None
            embedding = self.solvers[index].embed(state.problem, state)
            return embedding.response(state, Effort.HIGH if last is None else effort)

        found = on_owners(lambda own: thread_map(respond, own), len(self.modes))
        kept = [(last or ())[i] if each is None else each for i, each in enumerate(found)]
        return kept, all(each is not None for each in found)

    def jacobian(self, iterate: GhostIterate, responses: Sequence[Array]) -> Array:
        """∂residual/∂values."""
        problem, size = self.problem, len(self.units)
        unit, first = np.eye(size), self.fields.start
        chi = self._lattice_response(iterate.bands)
        chi = np.hstack([chi[:, :first], chi[:, first:] @ problem.acting.T])
        outputs = np.zeros((size, size))
        violation = problem.measured @ chi[first:] - problem.compliances[:, None] * unit[first:]
        for index, (step, part) in enumerate(zip(iterate.sites, self.parts, strict=True)):
            modes, held = self.modes[index], problem.held[index]
            x, steps = iterate.potentials(index), 1e-6 * np.eye(part.stop - part.start)
            added = self._carriers(index, np.vstack([x, x + steps]), step.densities, iterate.bands)
            densities = (
                chi[part] / problem.copies[index] + (added[1:] - added[0]).T @ unit[part] / 1e-6
            )
            by_own, by_densities = step.bath.derivatives()
            bath = by_own @ unit[part] + by_densities @ densities
            count, length = modes.bases.sizes[0], len(bath)
            # A selection of determinants turns with the natural orbitals, and does not feel that.
            turns = _least_squares(modes.turned(step.densities)[:count], densities[:count])
            felt = bath - modes.turned(step.bath.partner) @ turns
            found = responses[index] @ np.vstack([felt, unit[first + held]])
            found[:length] += modes.turned(step.expectations[:length]) @ turns
            by_own, by_densities = step.output.derivatives()
            outputs[part] = by_own @ bath + by_densities @ found[:length]
            outputs[part] += self._pulls[index] @ (densities - found[:length])
            violation[held] += problem.copies[index] * found[length:]
        outputs[first:] = unit[first:] + violation / self._compliances[:, None]
        return (outputs - unit) * self.units / self.units[:, None]

    def _lattice_response(self, bands: QuasiParticles) -> Array:
        """It must be exact: the equations have directions that are a thousand times softer."""
        lattice, lift = bands.lattice, self._lift
        if not lift.shape[1]:
            return np.zeros((0, 0))
        if lattice.occupations.name != TETRAHEDRON or len(lattice.weights) == 1:
            return along(bands, lift.T, whole_mesh=True)
        moved = [lattice.solve(bands.potentials + 1e-7 * each, bands).densities for each in lift.T]
        return lift.T @ (np.array(moved) - bands.densities).T / 1e-7

    def free_directions(self, iterate: GhostIterate) -> Array:
        """Orthonormal columns for the changes of the values that are no change of gauge."""
        blocks = []
        for index, (modes, part) in enumerate(zip(self.modes, self.parts, strict=True)):
            turned = modes.turned(iterate.potentials(index)) / self.units[part, None]
            left, sizes, _ = np.linalg.svd(turned)
            blocks.append(left[:, (sizes > 1e-8).sum() :])
        return linalg.block_diag(*blocks, np.eye(len(iterate.violation)))


def _pull(modes: Modes) -> Array:
    """The matrix from (ρ − ρ′, 0) to the change of (η′, r′), in the unit of η.

    A shell's charge is stiff, so its part is larger. It then settles before all else.
    """
    count, general = modes.bases.sizes
    identity = coordinates(modes.bases.hermitian, np.eye(modes.count))
    return np.pad(_PULL * np.eye(count) + np.outer(identity, identity), (0, general))


def _least_squares(matrix: Array, columns: Array) -> Array:
    """Without the directions in which occupations differ too little to define a turn."""
    left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
    return right.T * np.where(sizes > 0.01, 1 / np.maximum(sizes, 0.01), 0) @ (left.T @ columns)

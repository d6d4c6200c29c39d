"""The energy as a function of the quasi-particle potentials x = (η, r).

    W(x) = Ω(x) − x·y + Σ_sites F(y),   y = ∂Ω/∂x,   ∂W/∂x = χ (x* − x),   x* = ∂F/∂y

W is stationary where the shells' output x* equals the input x, and the ground state is the lowest
such point. W is the Lagrangian E_c of Bünemann et al.'s paper on nickel, Sect. 6.2.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ase_gutzwiller.engine.embedding.base import (
    AtomicState,
    Effort,
    Proximal,
    SiteDerivatives,
    SiteEnergy,
    SiteSolution,
)
from ase_gutzwiller.engine.embedding.correlators import Correlator
from ase_gutzwiller.engine.embedding.valences import first_window
from ase_gutzwiller.engine.functional.regularisation import OCCUPATION_FLOOR, Regularised
from ase_gutzwiller.engine.lattice.base import Lattice, QuasiParticles
from ase_gutzwiller.engine.lattice.susceptibility import kinetic_form, susceptibility
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.site import Constraint
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.threads import on_owners, thread_map

#: The proximal term's compliance over the lattice's own, −∂ρ/∂η. W has a minimum at the solution
#: for any share below 1.
_PROXIMAL_SHARE = 0.3
#: Its limit, in √(ρ(1−ρ)) for each half band width. Narrow bands are softer, but then steps
#: stray further than they gain.
_SOFTEST = 1.5
#: The slack in N for an error of U in that shift, where all orbitals are correlated.
_CHARGE_SLACK = 0.1
#: A site whose ρ is this close to a like site's starts from that one's solution.
_ALIKE = 0.1


@dataclass(frozen=True, eq=False)
class Iterate:
    """Everything that is known at one x and one set of constraint fields."""

    functional: "Functional"
    bands: QuasiParticles
    fields: Array
    #: Each site's (ρ, Y) as it enters F, and F there.
    inputs: tuple[Regularised, ...]
    solutions: tuple[SiteSolution, ...]
    #: x*.
    output: Array
    #: The shells' part of each held quantity, and the whole less its target.
    held: Array
    violation: Array
    #: W, without the energy of the fields.
    energy: float
    #: The tolerance to which the sites were solved.
    accuracy: float
    #: Each site's proximal compliance, and χ if it is known, here or nearby.
    compliances: tuple[Array, ...] = ()
    susceptibility: Array | None = None

    @property
    def potentials(self) -> Array:
        return self.bands.potentials

    @property
    def slack(self) -> float:
        return max((each.slack for each in self.solutions), default=0.0)

    @property
    def is_mixed(self) -> bool:
        return any(each.is_mixed for each in self.solutions)

    @property
    def smallest_r(self) -> float:
        return min((site.smallest_r for site in self.inputs), default=1.0)

    @property
    def uncertainty(self) -> float:
        """How far unfinished embedding solutions and rounding may have moved the energy."""
        errors = [each.uncertainty for each in self.solutions]
        return 2e-15 * abs(self.energy) + float(self.functional.copies @ errors)

    @property
    def barrier_work(self) -> float:
        return float(self.functional.copies @ [each.barrier_work() for each in self.inputs])

    @property
    def regularisation_second_order(self) -> float:
        """V″(r) (r* − r)²/2 over all sites, where it is positive."""
        change, parts = self.output - self.potentials, self.functional.layout.r
        terms = [each.second_order(change[r]) for each, r in zip(self.inputs, parts, strict=True)]
        return float(self.functional.copies @ np.maximum(terms, 0))

    def merit(self) -> float:
        """What the steps lower: the regularised W, as an upper bound. Collective under MPI.

        W counts the hopping to first order in r* − r. Where the second order is positive, as in
        insulators, twice that term makes the solution a minimum.
        """
        functional, change = self.functional, self.output - self.potentials
        if not functional.correlator.renormalises:
            return self.energy
        total = self.energy - 2 * functional.floor * self.bands.free_energy
        second_order = max(kinetic_form(self.bands, change), 0.0) + self.regularisation_second_order
        layout = functional.layout
        for site, eta, each in zip(layout.sites, layout.eta, self.inputs, strict=True):
            levels = functional.floor * float(site.identity @ self.potentials[eta])
            total += len(site.images) * (each.potential() + levels)
        return total + 2 * second_order

    @property
    def bare_violation(self) -> Array:
        """Against the targets that hold without the occupation floor."""
        return self.violation + self.functional.targets - self.functional.with_floor(0.0).targets

    @property
    def lagrangian(self) -> float:
        """W with the constraints and without the regularisation; its error is of second order."""
        layout, total = self.functional.layout, self.energy + self.fields @ self.bare_violation
        total -= self.barrier_work / 2
        for site, eta, each in zip(layout.sites, layout.eta, self.inputs, strict=True):
            # The floor also changes N, whose price is the common shift by which η* exceeds η.
            raised = len(site.images) * each.densities[: eta.stop - eta.start]
            total -= (self.output - self.potentials)[eta] @ (raised - self.bands.densities[eta])
        return float(total)

    @property
    def free_energy(self) -> float:
        """That of the cell, without the doubling that pairing brings."""
        functional = self.functional
        constants = functional.copies @ [site.constant for site in functional.sites]
        return float(
            (self.lagrangian + functional.lattice.trace) / functional.layout.doubling + constants
        )

    @property
    def smearing_energy(self) -> float:
        """TS."""
        return -self.bands.filling.entropy_term / self.functional.layout.doubling

    @property
    def common_shift(self) -> float:
        """What the iteration leaves out of all levels: the mean η* − η, if all are correlated."""
        modes = sum(site.modes for site in self.functional.sites)
        shift = self.functional.layout.shift @ (self.output - self.potentials)
        index = self.functional.shift_field
        return float(shift / (modes or 1) ** 0.5 - (0 if index is None else self.fields[index]))

    def atomic_states(self) -> list[tuple[AtomicState, float]]:
        """Each site's physical state and interaction energy. Collective under MPI."""
        energies = self.functional.site_energies
        return on_owners(
            lambda own: [energies[i].state(self.solutions[i]) for i in own], len(energies)
        )


class Linearisation(NamedTuple):
    #: The same iterate, with χ and the sites' responses, which later solutions can start from.
    iterate: Iterate
    #: The derivatives of (x*, violation) by y, by λ, and by x through the proximal terms.
    by_densities: Array
    by_fields: Array
    by_potentials: Array
    is_rough: bool


class Functional:
    """The lattice, the sites and the constraints, joined.

    With `restricted`, η is varied along a few operators only.
    """

    def __init__(
        self,
        lattice: Lattice,
        correlator: Correlator,
        constraints: Sequence[Constraint],
        restricted: bool = False,
        windows: tuple[range | None, ...] | None = None,
    ) -> None:
        self.lattice, self.layout, self.sites = lattice, lattice.layout, lattice.layout.sites
        self.correlator, self.restricted = correlator, restricted
        self.given = tuple(constraints)
        #: Each site's valences; None for all.
        self.windows = windows or tuple(map(first_window, self.sites))
        # A restricted η never equals its output, so it can't be the centre of a proximal term.
        self.is_proximal = correlator.renormalises and not restricted
        #: The field on the shells' total N, which is their common shift where each N has slack.
        self.shift_field = None
        if self.is_proximal and self.layout.all_correlated and len(self.sites) > 1:
            numbers = {index: np.eye(site.modes) for index, site in enumerate(self.sites)}
            self.shift_field = len(constraints)
            constraints = [*constraints, Constraint("", lattice.electrons, numbers)]
        self.constraints = tuple(constraints)
        self.floor = OCCUPATION_FLOOR * correlator.renormalises
        self.copies = np.array([len(site.images) for site in self.sites])
        #: For each site, the constraints that act on it.
        self._acting = [
            np.array([i for i, each in enumerate(constraints) if index in each.operators], int)
            for index in range(len(self.sites))
        ]
        #: Picks each constraint's outside density from y; and the same where the field acts there.
        self.measured_outside = np.zeros((len(constraints), self.layout.size))
        measured = [i for i, each in enumerate(constraints) if each.outside is not None]
        self.measured_outside[measured, self.layout.first_outside + np.arange(len(measured))] = 1
        acts = np.array([each.acts_outside for each in constraints]).reshape(-1, 1)
        self.acting_outside = self.measured_outside * acts
        #: Each constraint's operator as a direction in η; shape (q, P).
        self.field_directions = self.acting_outside.copy()
        self.site_energies: list[SiteEnergy] = []
        for index, (site, acting) in enumerate(zip(self.sites, self._acting, strict=True)):
            listed = [constraints[i].operators[index] for i in acting]
            operators = np.reshape(listed, (-1, site.modes, site.modes))
            values = coordinates(site.invariants.hermitian, operators)
            self.field_directions[acting, self.layout.eta[index]] = values
            self.site_energies.append(
                correlator.site_energy(site, operators, lattice.half_bandwidth, self.windows[index])
            )
        self._compliances = np.array([each.compliance for each in constraints])

    @property
    def targets(self) -> Array:
        targets = np.array([each.target for each in self.constraints])
        if self.shift_field is not None:
            # The sites see the lattice's electrons through the occupation floor.
            modes = 2 * self.layout.orbitals
            targets[self.shift_field] = (
                self.lattice.electrons * (1 - 2 * self.floor) + self.floor * modes
            )
        return targets

    def on(self, lattice: Lattice) -> Self:
        """The same sites, on a lattice with another integration or electron number."""
        other = copy(self)
        other.lattice = lattice
        return other

    def with_floor(self, floor: float) -> Self:
        other = copy(self)
        other.floor = floor
        return other

    def with_correlator(self, correlator: Correlator) -> Self:
        return type(self)(self.lattice, correlator, self.given, self.restricted, self.windows)

    def with_windows(self, windows: tuple[range | None, ...]) -> Self:
        if windows == self.windows:
            return self
        other = type(self)(self.lattice, self.correlator, self.given, self.restricted, windows)
        return other.with_floor(self.floor)

    def allow_work(self, share: float) -> None:
        """Give each site this share of the usual limit on its work, or all of it at least."""
        for each in self.site_energies:
            each.allow_work(max(share, 1.0))

    def evaluate(
        self,
        bands: QuasiParticles,
        fields: Array,
        guess: Array,
        previous: Sequence[SiteSolution | None] | None,
        accuracy: float,
        compliances: tuple[Array, ...] | None = None,
        chi: Array | None = None,
    ) -> Iterate:
        """Solve the sites for the densities of `bands`; `guess` estimates x*.

        Without `compliances`, those of the proximal terms follow from `chi`, which is the bands'
        own χ unless a nearby one is given.
        """
        layout, potentials = self.layout, bands.potentials
        inputs = tuple(Regularised(bands, index, self.floor) for index in range(len(self.sites)))
        if compliances is None:
            if chi is None and self.is_proximal and inputs:
                chi = susceptibility(bands)
            compliances = self._proximal_compliances(inputs, chi)
        nearby = list(previous or [None] * len(self.sites))

        def solve(index: int) -> SiteSolution:
            part = layout.both[index]
            arguments = np.concatenate([inputs[index].densities, fields[self._acting[index]]])
            offset = self._double_counting(index, arguments)[1]
            proximal = Proximal(potentials[part] + offset, compliances[index])
            return self.site_energies[index].solve(
                arguments, guess[part] + offset, nearby[index], accuracy, proximal
            )

        donors = self._donors(inputs, [each is None for each in nearby])

        def solve_own(own: range) -> list[SiteSolution]:
            """Each MPI rank solves its sites' donors itself, so nothing heavy is sent."""
            leaders = sorted({donors[index] for index in own if index in donors})
            found = dict(zip(leaders, thread_map(solve, leaders), strict=True))
            for index in donors.keys() & own:
                nearby[index] = found[donors[index]]
            rest = [index for index in own if index not in found]
            found.update(zip(rest, thread_map(solve, rest, "Shells"), strict=True))
            return [found[index] for index in own]

        solutions = on_owners(solve_own, len(self.sites), SiteSolution.for_other_ranks)
        return self._joined(bands, fields, inputs, solutions, accuracy, compliances, chi)

    def _joined(
        self,
        bands: QuasiParticles,
        fields: Array,
        inputs: tuple[Regularised, ...],
        solutions: Sequence[SiteSolution],
        accuracy: float,
        compliances: tuple[Array, ...],
        chi: Array | None,
    ) -> Iterate:
        layout, potentials = self.layout, bands.potentials
        output = fields @ self.acting_outside
        held = self.acting_outside @ bands.densities - self._compliances * fields
        outside = slice(layout.first_outside, None)
        energy = bands.free_energy + (output - potentials)[outside] @ bands.densities[outside]
        energy -= self._compliances @ fields**2 / 2
        for index, (each, solution) in enumerate(zip(inputs, solutions, strict=True)):
            copies, part, size = self.copies[index], layout.both[index], len(each.densities)
            counted_twice, potential = self._double_counting(index, solution.arguments)
            output[part] = solution.gradient[:size] - potential
            held[self._acting[index]] += copies * solution.gradient[size:]
            energy += copies * (solution.energy - counted_twice - potentials[part] @ each.densities)
        unheld = (self.measured_outside - self.acting_outside) @ bands.densities
        return Iterate(
            self,
            bands,
            fields,
            inputs,
            tuple(solutions),
            output,
            held,
            held + unheld - self.targets,
            float(energy - fields @ held),
            accuracy,
            compliances,
            chi,
        )

    def _donors(self, inputs: Sequence[Regularised], in_need: Sequence[bool]) -> dict[int, int]:
        """For the sites in need of a start, a like site that is solved first."""
        donors: dict[int, int] = {}
        leaders: list[int] = []
        for index in np.flatnonzero(in_need).tolist():
            alike = (
                leader
                for leader in leaders
                if self.site_energies[index].resembles(self.site_energies[leader])
                and np.abs(inputs[index].density - inputs[leader].density).max() < _ALIKE
            )
            if (donor := next(alike, None)) is None:
                leaders.append(index)
            else:
                donors[index] = donor
        return donors

    def _proximal_compliances(
        self, inputs: Sequence[Regularised], chi: Array | None
    ) -> tuple[Array, ...]:
        if chi is None or not self.is_proximal:
            return tuple(np.zeros((site.invariants.sizes[0],) * 2) for site in self.sites)
        return tuple(self._compliance(index, chi, each) for index, each in enumerate(inputs))

    def _compliance(self, index: int, chi: Array, inputs: Regularised) -> Array:
        """C of the proximal term: the site may move ρ about as easily as the lattice can."""
        site, eta = self.sites[index], self.layout.eta[index]
        basis = site.invariants.hermitian
        quarter = (inputs.orbitals * inputs.roots**0.5) @ inputs.orbitals.conj().T
        units = coordinates(basis, quarter @ basis @ quarter)
        inverse = np.linalg.inv(units)
        own = -_PROXIMAL_SHARE * chi[eta, eta] / len(site.images)
        values, vectors = np.linalg.eigh(inverse @ own @ inverse)
        softest = _SOFTEST / self.lattice.half_bandwidth
        root = units @ vectors * np.sqrt(np.clip(values, 0, softest))
        if (stiffness := -site.double_counting.curvature) > 0:
            # A charging energy beside F makes the lattice that much stiffer.
            number = site.identity @ root
            kept = (1 + stiffness * (number @ number) / _PROXIMAL_SHARE) ** -0.5
            root = root - (1 - kept) * np.outer(root @ number, number) / (number @ number or 1.0)
        # A change of N alone: δρ ∝ ρ(1−ρ), with the compliance `number`.
        charge = units @ units @ site.identity
        charge, number = charge / (site.identity @ charge or 1.0), site.identity @ root
        if site.invariants.can_mix and not self.correlator.has_gauge:
            # A space of φ that turns with ρ would magnify any other slack.
            root = np.outer(charge, number)
        if self.layout.all_correlated:
            # Only the other sites can take up N, and the common shift of the levels is a guess.
            most = _CHARGE_SLACK / (self.lattice.half_bandwidth + site.interaction_scale)
            kept = min(float(number @ number), most) * (self.shift_field is not None)
            root = np.column_stack([root - np.outer(charge, number), charge * kept**0.5])
        return root @ root.T

    def _double_counting(self, index: int, arguments: Array) -> tuple[float, Array]:
        """E_dc and its derivative by the site's (ρ, Y). φ keeps N, so ρ has the physical one."""
        site = self.sites[index]
        count, term = len(site.identity), site.double_counting
        occupation = float(site.identity @ arguments[:count])
        potential = np.zeros(sum(site.invariants.sizes))
        potential[:count] = term.slope(occupation) * site.identity
        return term.energy(occupation), potential

    def linearise(
        self, iterate: Iterate, proximal: bool | None = None, effort: Effort = Effort.LOW
    ) -> Linearisation:
        """Rows are x* followed by the violations.

        `proximal` fits the proximal terms to this χ, or if False takes them away.
        """
        chi, compliances = iterate.susceptibility, iterate.compliances
        chi = susceptibility(iterate.bands, self.correlator.renormalises) if chi is None else chi
        renews = proximal is not None and self.is_proximal
        if renews:
            compliances = self._proximal_compliances(iterate.inputs, chi if proximal else None)

        def differentiate(index: int) -> SiteDerivatives:
            compliance = compliances[index] if renews else None
            return self.site_energies[index].derivatives(
                iterate.solutions[index], compliance, effort
            )

        size, count = self.layout.size, len(self.constraints)
        matrix, by_potentials = np.zeros((size + count,) * 2), np.zeros((size + count, size))
        matrix[size:, :size], matrix[:size, size:] = self.measured_outside, self.acting_outside.T
        matrix[size:, size:] = -np.diag(self._compliances)
        derivatives = on_owners(
            lambda own: thread_map(differentiate, own),
            len(self.sites),
            SiteDerivatives.for_other_ranks,
        )
        for index, (site, (_, hessian, by_centre, _)) in enumerate(
            zip(self.sites, derivatives, strict=True)
        ):
            part, eta = self.layout.both[index], slice(len(site.identity))
            where = np.concatenate([np.arange(part.start, part.stop), size + self._acting[index]])
            counted_twice = site.double_counting.curvature * np.outer(site.identity, site.identity)
            block = np.hstack([hessian, by_centre])
            block[:, eta] += by_centre[:, eta] @ counted_twice
            block[eta, eta] -= counted_twice
            # y and the held quantities are sums over the images; x* and λ are each image's.
            block[:, : part.stop - part.start] /= len(site.images)
            block[part.stop - part.start :] *= len(site.images)
            matrix[np.ix_(where, where)] += block[:, : len(where)]
            by_potentials[where, part] = block[:, len(where) :]
        solutions = [each.solution for each in derivatives]
        known = iterate.bands, iterate.fields, iterate.inputs
        iterate = self._joined(*known, solutions, iterate.accuracy, compliances, chi)
        is_rough = any(each.is_rough for each in derivatives)
        return Linearisation(iterate, matrix[:, :size], matrix[:, size:], by_potentials, is_rough)

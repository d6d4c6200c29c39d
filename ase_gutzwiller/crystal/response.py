"""The linear response of a collinear state: its Hessian at any q, with the symmetry of that q."""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from threading import Lock
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.harmonics import ORBITALS
from ase_gutzwiller.crystal.placement import Placement
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.sites import orbital_map
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.functional.regularisation import LOCALISED
from ase_gutzwiller.engine.response.hessian import HELD, Hessian, ShellPart
from ase_gutzwiller.engine.response.lindhard import (
    BandResponse,
    Operators,
    QuasiParticleBands,
    Wedge,
    band_response,
)
from ase_gutzwiller.engine.response.shell import ShellResponse, lattice_variables
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import converge, search
from ase_gutzwiller.engine.solver.polish import polished
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.site import transported
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_part, largest, real_if_close
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.runtime.memory import require_memory
from ase_gutzwiller.runtime.threads import on_owners, worker_count
from ase_gutzwiller.zone.space_group import trivial_group
from ase_gutzwiller.zone.symmetry import Operation
from ase_gutzwiller.zone.wedge import WeightedPoints

#: The spins (from, to) between which a wave acts: one that lowers S_z, and one that keeps it.
Channel = tuple[tuple[int, int], ...]
TRANSVERSE: Channel = ((0, 1),)
LONGITUDINAL: Channel = ((0, 0), (1, 1))
STATIC = np.zeros(1, complex)
#: An antiferromagnet's Goldstone mode has the root of the state's error.
_TOLERANCE = 1e-10
#: The wedges whose bands are kept. The points of a path come line by line.
_WEDGES = 2


def spin_block(spins: tuple[int, int], matrices: Array) -> Array:
    """Matrices over orbitals as ones over spin-orbitals, from the first spin to the second."""
    return np.kron(np.outer(np.eye(2)[spins[1]], np.eye(2)[spins[0]]), matrices)


def q_rotation(operation: Operation) -> Array:
    """Where it takes the q of a transverse wave. A flip turns S⁻ into S⁺, and so q into −q."""
    return -operation.k_rotation if operation.flips_spin else operation.k_rotation


class Wave(NamedTuple):
    hessian: Hessian
    #: The field of the whole cell's S⁻.
    cell_spin: Array
    transitions_per_peak: float


def _iterate_of(problem: Problem, state: State, start: WarmStart | None) -> Iterate:
    """The state as an iterate, with more digits. A result or a file holds no φ."""
    if min(np.linalg.svd(each.renormalisation)[1][-1] for each in state.shells) < LOCALISED:
        raise ValueError(
            "Mott-localised orbitals have no linear response: nothing hops, and their spins and "
            "orbitals are free. Such a state gains by almost any order, so start from one, such "
            "as an antiferromagnet."
        )
    given = problem.parameters
    lattice = problem.lattice(problem.mesh, state._scheme)
    functional = Functional(lattice, given.correlator, problem.constraints)
    settings = Settings(given.tolerance, given.maxiter)
    iterate = None
    if start is not None:
        with suppress(ConvergenceError):
            iterate = converge("", partial(start.iterate, functional), settings)
    iterate = iterate or search(functional, settings)
    energy = iterate.free_energy + given.model.repulsion(problem.atoms)
    if abs(energy - state.free_energy) > 1e-5 * len(problem.atoms):
        raise ConvergenceError(
            f"Solved again for its response, the state moved by {energy - state.free_energy:.1e} "
            "eV, so it is one of several minima. Start from other moments or occupations."
        )
    return polished(iterate, _TOLERANCE)


class LinearResponse:
    """Collective under MPI when it is made. Its waves are each one rank's work."""

    def __init__(
        self, state: State, start: WarmStart | None, channels: Sequence[Channel], is_dynamic: bool
    ) -> None:
        self.state, self.problem = state, state._problem()
        self.shells = self.problem.placements
        self._iterate = iterate = _iterate_of(self.problem, state, start)
        sites = iterate.functional.sites

        def respond(index: int) -> ShellResponse:
            units = _units(len(sites[index].names))
            operators = [spin_block(spins, units) for channel in channels for spins in channel]
            return ShellResponse.of(iterate, index, np.concatenate(operators), is_dynamic)

        responses = on_owners(lambda own: [respond(index) for index in own], len(sites))
        images = {
            (image.atom, site.names): (index, image.transform)
            for index, site in enumerate(sites)
            for image in site.images
        }
        self._images = [images[each.atom, tuple(each.shell.orbitals)] for each in self.shells]
        self._responses = [responses[index] for index, _ in self._images]
        self._kinds = lattice_variables(iterate.functional.correlator)
        #: The atoms' fractional places.
        self.places = trivial_group(self.problem.atoms).positions
        owners = [-1 if each.atom is None else each.atom for each in self.problem.bare.orbitals]
        self._owners, self._is_outside = np.array(owners), np.ones(len(owners), bool)
        self._is_outside[iterate.functional.layout.shell_rows] = False
        # An orbital on no atom counts as at the origin.
        self._orbital_places = np.vstack([self.places, np.zeros(3)])[self._owners]
        is_odd = np.array(
            [each.name in ORBITALS[1] + ORBITALS[3] for each in self.problem.bare.orbitals]
        )
        self._bands = QuasiParticleBands(iterate.bands, self._orbital_places, is_odd)
        self._wedges: OrderedDict[tuple[bool, bytes], Wedge] = OrderedDict()
        self._lock, self._points = Lock(), {False: self._symmetric(np.zeros(3))}
        #: Each shell's physical density matrix, with spin along z, and its moment.
        self.densities = [
            transported(
                transform, sites[index].invariants.density(iterate.solutions[index].density)
            )
            for index, transform in self._images
        ]
        self.moments = np.array([_along_z(each) for each in self.densities])

    @property
    def points(self) -> WeightedPoints:
        """All k-points of the sums."""
        return self._points[False]

    @cached_property
    def _rotations(self) -> Array:
        rotations = np.unique([each.k_rotation for each in self.problem.operations], axis=0)
        pbc = self.problem.atoms.pbc
        return np.where(np.outer(pbc, pbc), rotations, np.eye(3, dtype=int))

    def _symmetric(self, shift: Array) -> WeightedPoints:
        return WeightedPoints.symmetric(self.problem.mesh.full_points + shift, self._rotations)

    def _wedge(self, group: Sequence[Operation], is_displaced: bool) -> Wedge:
        mesh = self.problem.mesh
        rotations = np.array([each.k_rotation for each in group])
        with self._lock:
            if is_displaced not in self._points:
                assert mesh.size is not None
                self._points[True] = self._symmetric(mesh.pbc / (2 * np.array(mesh.size)))
            if (key := (is_displaced, rotations.tobytes())) not in self._wedges:
                self._wedges[key] = Wedge(self._bands, self._points[is_displaced].wedge(rotations))
            self._wedges.move_to_end(key)
            if len(self._wedges) > _WEDGES:
                self._wedges.popitem(last=False)
            return self._wedges[key]

    def shortest(self, q: Array) -> Array:
        """The equivalent of q in the first zone."""
        atoms = self.problem.atoms
        steps = np.array(list(product(*[(0, -1, 1) if each else (0,) for each in atoms.pbc])))
        images = np.vstack([q, q - np.rint(q) + steps])
        lengths = np.linalg.norm(images @ atoms.cell.complete().reciprocal(), axis=1)
        return images[np.argmax(lengths <= lengths.min() * (1 + 1e-7) + 1e-12)]

    def _little_group(self, vectors: Array, fixes_shells: bool) -> list[Operation]:
        """One operation for each rotation that keeps the spins, and the phases of the `vectors`."""

        def keeps_phases(operation: Operation) -> bool:
            steps = vectors @ operation.k_rotation.T - vectors
            cycles = np.hstack([steps, steps @ (self._orbital_places - self._orbital_places[0]).T])
            return largest(cycles - np.rint(cycles)) < 1e-10

        hosts = [each.atom for each in self.shells] * fixes_shells
        found = {
            each.k_rotation.tobytes(): each
            for each in reversed(self.problem.operations)
            if not (each.antiunitary or each.flips_spin)
            and keeps_phases(each)
            and (each.atom_map[hosts] == hosts).all()
        }
        return list(found.values())

    def spin_wave(self, q: Array, frequencies: Array = STATIC, displaced: bool = False) -> Wave:
        """The part of the transverse Hessian that the atoms' spins couple to.

        `displaced` moves the mesh by half a step. Shells have the phases of `shortest(q)`.
        """
        short = self.shortest(q)
        group = self._little_group(np.array([short, q]), fixes_shells=True)
        bases = [_invariants([orbital_map(g, each, each) for g in group]) for each in self.shells]
        phases = np.exp(2j * np.pi * self._orbital_places @ (q - short))
        operators = self._operators(bases, real_if_close(phases * self._is_outside)[None])
        hessian = self._hessian(TRANSVERSE, operators, frequencies)
        found = self._add_bands(hessian, TRANSVERSE, short, operators, group, displaced)
        cell = hessian.outside(0) + sum(
            phases[each.orbitals[0]] * self.lowering(hessian, index)
            for index, each in enumerate(self.shells)
        )
        return Wave(hessian, cell, found.transitions_per_peak)

    def static_wave(self, q: Array, channel: Channel) -> Hessian:
        """The whole static Hessian of a channel, at a q of the first zone."""
        group, problem = self._little_group(q[None], fixes_shells=False), self.problem
        charging = problem.parameters.model._charging_energies(problem.atoms)
        charging = np.zeros(0) if charging is None or channel == TRANSVERSE else charging
        count = len(charging)
        diagonals = (self._owners == np.arange(count)[:, None]) & self._is_outside
        # At q = 0 the chemical potential is one more variable.
        is_uniform = channel == LONGITUDINAL and not q.any()
        diagonals = np.vstack([diagonals, np.ones((int(is_uniform), len(self._owners)))])
        operators = self._operators([_units(len(each.orbitals)) for each in self.shells], diagonals)
        hessian = self._hessian(channel, operators, STATIC)
        maps = [self._representation(each, operators, count) for each in group]
        self._add_bands(hessian, channel, q, operators, group, False, maps)
        if is_uniform:
            hessian.add_spring(hessian.outside(count), HELD)
        for atom in np.flatnonzero(charging).tolist():
            own = [i for i, each in enumerate(self.shells) if each.atom == atom]
            field = sum((self._number(hessian, i) for i in own), hessian.outside(atom))
            hessian.add_spring(field, max(1 / charging[atom], HELD))
        return hessian

    def lowering(self, hessian: Hessian, shell: int) -> Array:
        """The field of a shell's S⁻."""
        return hessian.on_shell(shell, spin_block((0, 1), np.eye(len(self.shells[shell].orbitals))))

    def _number(self, hessian: Hessian, shell: int, signs: tuple[int, int] = (1, 1)) -> Array:
        return hessian.on_shell(shell, np.diag(np.repeat(signs, len(self.shells[shell].orbitals))))

    def _operators(self, bases: Sequence[Array], diagonals: Array) -> Operators:
        shells = [(each.orbitals, basis) for each, basis in zip(self.shells, bases, strict=True)]
        return Operators(shells, self._kinds, diagonals)

    def _hessian(self, channel: Channel, operators: Operators, frequencies: Array) -> Hessian:
        """With the shells and what is held on them, and without the bands."""
        size = 8 * len(channel) * sum(len(basis) for _, basis in operators.shells)
        needed = 16.0 * worker_count() * (5 * size**2 + 3 * len(frequencies) * operators.size**2)
        remedy = "Use the primitive cell" + ", or fewer energies" * (len(frequencies) > 1) + "."
        require_memory({(f"the response of {len(self.shells)} shells", remedy): needed})
        parts = []
        for (_, basis), response, image in zip(
            operators.shells, self._responses, self._images, strict=True
        ):
            own = np.concatenate([spin_block(spins, basis) for spins in channel])
            parts.append(ShellPart(response.kernel(own, image[1]), own))
        hessian = Hessian(parts, len(operators.diagonals), frequencies)
        for index, each in enumerate(self.shells):
            self._hold(hessian, channel, index, each)
        return hessian

    def _hold(self, hessian: Hessian, channel: Channel, index: int, shell: Placement) -> None:
        if channel == LONGITUDINAL:
            for value, signs in (shell.shell.occupation, (1, 1)), (shell.shell.moment, (1, -1)):
                if value is not None:
                    hessian.add_spring(self._number(hessian, index, signs), HELD)
        elif shell.shell.moment == 0:
            hessian.add_spring(self.lowering(hessian, index), HELD)
        elif shell.shell.moment is not None:
            # The holding field b turns with the moment m: b (|m| − m_z) = 2 b |S⁺|²/m.
            functional, (site, transform) = self._iterate.functional, self._images[index]
            values = (self._iterate.fields @ functional.field_directions)[
                functional.layout.eta[site]
            ]
            applied = transported(transform, functional.sites[site].invariants.density(values))
            if abs(field := _along_z(applied) / len(applied)) > 1e-12:
                hessian.add_spring(self.lowering(hessian, index), self.moments[index] / (2 * field))

    def _representation(
        self, operation: Operation, operators: Operators, atoms: int
    ) -> sparse.csr_array:
        """Its action on the bands' variables. The first `atoms` diagonals belong to atoms."""
        find = {(each.atom, each.kind): index for index, each in enumerate(self.shells)}
        blocks = [[None] * (len(self.shells) + 1) for _ in range(len(self.shells) + 1)]
        for index, each in enumerate(self.shells):
            image = find[operation.atom_map[each.atom], each.kind]
            turn = orbital_map(operation, each, self.shells[image])
            blocks[image][index] = sparse.kron(np.eye(self._kinds), np.kron(turn, turn))
        order = np.arange(len(operators.diagonals))
        order[:atoms] = operation.atom_map[:atoms]
        blocks[-1][-1] = sparse.coo_array(np.eye(len(order))[:, order])
        return sparse.block_array(blocks, format="csr")

    def _add_bands(
        self,
        hessian: Hessian,
        channel: Channel,
        q: Array,
        operators: Operators,
        group: Sequence[Operation],
        displaced: bool,
        maps: Sequence[sparse.csr_array] = (),
    ) -> BandResponse:
        """`maps` are those of `group` on the operators, unless these are invariant."""
        steps = self._rotations @ q * (self.problem.mesh.size or np.pi)
        is_on_mesh = largest(steps - np.rint(steps)) < 1e-9 and not displaced
        is_polarised = self.problem.layout.channels == 2
        must_correct = channel == TRANSVERSE and is_polarised and not is_on_mesh
        wedge, sums = self._wedge(group, displaced), {}
        for block, spins in enumerate(channel):
            if (key := spins if is_polarised else (0, 0)) not in sums:
                sums[key] = band_response(
                    self._bands, wedge, key, q, operators, hessian.frequencies, must_correct
                )
            matrices = sums[key].matrices
            if must_correct:
                matrices = matrices - self._mesh_error(sums[key], operators)
            if maps:
                matrices = np.mean([each.T @ matrices[0] @ each for each in maps], axis=0)[None]
            variables = [
                start + len(basis) * (kind * len(channel) + block) + np.arange(len(basis))
                for start, (_, basis) in zip(hessian.starts, operators.shells, strict=False)
                for kind in range(self._kinds)
            ]
            variables.append(np.arange(hessian.starts[-1], hessian.size))
            hessian.add_bands(
                np.concatenate(variables), (1 - 2 * self._iterate.functional.floor) * matrices
            )
        return sums[key]

    def _mesh_error(self, found: BandResponse, operators: Operators) -> Array:
        """The error that χ has along a rigid turn of all spins, if k + q is not on the mesh.

        Turning (η, r) must turn the state's (ρ, Y), but χ turns those of the points that it was
        summed on. The difference is an integration error, yet it would swamp a small q².
        """
        bands, layout = self._iterate.bands, self.problem.layout
        per_image = np.zeros(layout.size)
        for site, part in zip(layout.sites, layout.both, strict=True):
            per_image[part] = bands.densities[part] / len(site.images)
        densities, potentials = layout.changes(per_image), layout.changes(bands.potentials)

        def vector(shells: Sequence[Array], scale: float = 1.0) -> Array:
            parts = []
            for (eta, r), (_, basis) in zip(shells, operators.shells, strict=True):
                matrices = hermitian_part(np.array([eta, scale * r, -1j * scale * r]))
                parts.append(
                    np.tensordot(matrices[: self._kinds], basis.conj(), ((1, 2), (1, 2))).ravel()
                )
            return np.concatenate([*parts, np.zeros(len(operators.diagonals))])

        def splittings(matrices: Array) -> list[Array]:
            return [
                (matrices[:, 0] - matrices[:, 1])[:, rows[:, None], rows]
                for rows, _ in operators.shells
            ]

        turn = vector(splittings(potentials))
        dual = vector(splittings(potentials), bands.lattice.half_bandwidth**2)
        if (norm := np.vdot(turn, dual).real) < 1e-8:
            return np.zeros((operators.size,) * 2)
        error, dual = vector(found.differences) - vector(splittings(densities)), dual / norm
        half = np.outer(error, dual.conj())
        twice = np.vdot(turn, error).real - found.twist_error
        return half + dagger(half) - twice * np.outer(dual, dual.conj())


def _along_z(matrix: Array) -> float:
    """Tr σ_z M."""
    up, down = matrix.diagonal().real.reshape(2, -1).sum(axis=1)
    return float(up - down)


def _units(size: int) -> Array:
    return np.eye(size**2).reshape(-1, size, size)


def _invariants(turns: Sequence[Array]) -> Array:
    """An orthonormal basis of the matrices that a group of orbital maps leaves unchanged."""
    values, vectors = np.linalg.eigh(np.mean([np.kron(each, each) for each in turns], axis=0))
    return vectors[:, values > 0.5].T.reshape(-1, *turns[0].shape)

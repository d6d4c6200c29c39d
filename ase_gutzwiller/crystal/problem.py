"""Sets up the variational problem of a structure."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import PAULI
from ase_gutzwiller.atom.operators import spin_moment
from ase_gutzwiller.crystal.approximate_symmetry import (
    near_symmetry_note,
    with_generators,
    without_rounding,
)
from ase_gutzwiller.crystal.charging import charging_constraints
from ase_gutzwiller.crystal.cubic_axes import check_axes, in_cubic_axes
from ase_gutzwiller.crystal.magnetism import find_magnetism, with_spin_structure
from ase_gutzwiller.crystal.memory_estimate import MemoryEstimate
from ase_gutzwiller.crystal.occupancy import (
    check_hopping,
    check_hybridisation,
    check_occupations,
    count_electrons,
    free_atom_remedy,
    has_sharp_levels,
)
from ase_gutzwiller.crystal.parameters import Parameters, follows_atoms
from ase_gutzwiller.crystal.placement import Placement, atom_kinds, passed_over, place_shells
from ase_gutzwiller.crystal.sites import keeps_shells, make_constraints, make_sites
from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK
from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.functional.paired import PairedFunctional
from ase_gutzwiller.engine.ghosts.problem import needs_ghost_solver
from ase_gutzwiller.engine.lattice.base import batches
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.options import checked_correlator
from ase_gutzwiller.engine.variables.gap import check_unpolarised, starting_gap
from ase_gutzwiller.engine.variables.ghosts import ghost_layout
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.engine.variables.nambu import nambu_problem
from ase_gutzwiller.engine.variables.site import Site, transported
from ase_gutzwiller.models.bloch import BlochMatrices
from ase_gutzwiller.models.bonds import check_structure
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.numerics.arrays import Array, hermitian_part, real_if_close
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.runtime.threads import shared_map
from ase_gutzwiller.zone.mesh import Mesh, coarser_mesh, make_mesh
from ase_gutzwiller.zone.occupations import Occupations
from ase_gutzwiller.zone.spiral_symmetry import spiral_operations
from ase_gutzwiller.zone.symmetry import Operation, SymmetrySearch

#: A pass over the mesh with fewer multiplications than this needs no coarse start.
_CHEAP_PASS = 1e7


class Problem:
    """Atoms and parameters, checked against each other and turned into arrays."""

    def __init__(self, atoms: Atoms, parameters: Parameters, for_pairing: bool = False) -> None:
        """`for_pairing` keeps only the symmetry of the order parameter."""
        check_structure(atoms)
        parameters.model._check_cell(atoms)
        # A spiral's moments belong to the atoms where they are.
        self.atoms = atoms = (
            _near_home(atoms, parameters.model) if parameters.spiral is None else atoms
        )
        self.parameters = parameters
        search = SymmetrySearch(atoms, self._model_hamiltonian())
        bare, changes, is_nearly_symmetric = hamiltonian_in_use(search, parameters)
        #: The model's Hamiltonian as it is used, in the model's own spin structure.
        self.bare = bare
        self.placements = place_shells(atoms, bare, parameters)
        pairing = parameters.pairing if for_pairing else None
        for name, value in ("Pairing", parameters.pairing), ("A spiral", parameters.spiral):
            if value is not None and not self.placements:
                raise ValueError(
                    f"{name} needs a correlated shell with an interaction: pass shells=."
                )
        if pairing is not None:
            largest = max(len(each.orbitals) for each in self.placements)
            self._paired_correlator = parameters.correlator.with_pairing(largest)
        #: The gap matrix from which each placement starts.
        self.gaps = [
            starting_gap(pairing, each.shell.orbitals)
            for each in self.placements
            if pairing is not None
        ]
        if parameters.soc and bare.spin != "spinor":
            _warn_without_zeta(self.placements, parameters)
        self.electrons = count_electrons(atoms, bare, parameters)
        #: Sentences for the log.
        self.notes = parameters.model._notes(atoms, parameters.electrons is None)
        self.notes += changes + passed_over(atoms, self.placements)
        orbitals = len(bare.orbitals)
        check_occupations(self.placements, orbitals, self.electrons)
        self._check_hopping()
        own = self._own_moments(bare) if bare.spin != "none" and self.placements else None
        self.magnetism, self.placements = find_magnetism(
            atoms, bare, self.placements, parameters, own
        )
        self.has_own_spinors = bare.spin == "spinor"
        is_plain = bare.spin == "none" and parameters.spiral is None
        self.hamiltonian = bare if is_plain else with_spin_structure(bare, self.magnetism)
        if own is not None and bare.spin == "collinear" and self.magnetism.spin == "spinor":
            own = own[:, 2:] * self.magnetism.axis
        search = search.of(self.hamiltonian if parameters.spiral is None else bare)
        keeps = keeps_shells(self.placements, self.gaps)
        find = self._finder(search)
        self.operations, tried = with_generators(find, keeps)
        if not for_pairing:
            self.notes += check_axes(atoms, bare, self.placements, parameters, tried)
        if is_nearly_symmetric and not for_pairing:
            # Axes that were fitted to a noisy model, or a rattled cell, are a little off.
            keeps = keeps_shells(self.placements, tolerance=1e-3)
            self.notes += near_symmetry_note(search, find, keeps, parameters, len(self.operations))
        spin = self.magnetism.spin
        self.memory_estimate = MemoryEstimate(
            atoms, self.hamiltonian, parameters.kpts, parameters.occupations, self._for_reduction
        )
        self.memory_estimate.check(Layout(orbitals, spin, ()))
        self.mesh = make_mesh(atoms, parameters.kpts, self._for_reduction)
        onsite = (
            _mesh_mean(self.hamiltonian, self.mesh) if self.placements else self.hamiltonian.onsite
        )
        onsite = Layout(
            orbitals, "spinor" if self.hamiltonian.spin == "spinor" else "collinear", ()
        ).spinor_matrix(onsite)
        self.trace = float(np.trace(onsite).real)
        self.sites, self._firsts = make_sites(
            self.placements, self.operations, onsite, self.magnetism, parameters.soc, own
        )
        # A restricted η can't turn, and a magnetised spinor model fixes the directions itself.
        hold = parameters.hold_directions and not parameters.restricted
        hold &= not (self.has_own_spinors and own is not None and np.abs(own).max() > 0.02)
        self._holds_directions = hold
        self.sites = self._with_likely_occupations()
        correlator = checked_correlator(
            parameters.correlator, self.sites, parameters.pairing is not None
        )
        if correlator is not parameters.correlator:
            self.parameters = parameters = replace(parameters, correlator=correlator)
        self._lay_out()
        self.needs_ghost_solver = needs_ghost_solver(
            self.sites,
            parameters.correlator,
            parameters.temperature,
            parameters.restricted,
            parameters.pairing is not None,
        )
        layout = ghost_layout(self.layout, ()) if self.needs_ghost_solver else self.layout
        self.memory_estimate.check(Layout(layout.orbitals, spin, ()))
        is_selected = self.needs_ghost_solver and any(site.is_large for site in self.sites)
        self.memory_estimate.check(self.layout, HARTREE_FOCK if is_selected else correlator)

    def _with_likely_occupations(self) -> list[Site]:
        """Large shells need one for their valence window."""
        if not any(site.is_large for site in self.sites):
            return self.sites
        sites = []
        for site, first, bare in zip(
            self.sites, self._firsts, self._bare_occupations(), strict=True
        ):
            scheme = first.shell.double_counting
            nominal = scheme.value if scheme and scheme.name == "nominal" else None
            started = None if site.density is None else float(np.trace(site.density).real)
            known = [each for each in (site.occupation, started, nominal) if each is not None]
            sites.append(site.changed(likely_occupation=round([*known, bare][0], 9)))
        return sites

    def _bare_occupations(self) -> list[float]:
        spin = "paramagnet" if self.hamiltonian.spin == "none" else self.hamiltonian.spin
        layout = Layout(len(self.bare.orbitals), spin, ())
        scheme, cell = Occupations("gaussian", 0.1), self.atoms.cell.array
        lattice = MeshLattice(layout, self.electrons, self.hamiltonian, self.mesh, scheme, cell)
        filling = np.diag(layout.spinor_matrix(lattice.solve(np.zeros(0)).matrices[0])).real
        filling = filling.reshape(2, -1).sum(axis=0)
        return [
            float(np.mean([filling[image.orbitals].sum() for image in site.images]))
            for site in self.sites
        ]

    def _model_hamiltonian(self) -> TightBinding:
        return self.parameters.model._tight_binding(self.atoms)

    def _check_hopping(self) -> None:
        check_hybridisation(self.placements, self.bare, self.electrons)
        check_hopping(self.placements, self.bare, self.parameters.model)

    def _lay_out(self) -> None:
        """The constraints and the layout of the sites, in the orbitals of `bare`."""
        sites, parameters, orbitals = self.sites, self.parameters, self.bare.orbitals
        self.constraints = make_constraints(
            sites, self._firsts, self.magnetism, parameters, len(orbitals), self._holds_directions
        )
        self.constraints += charging_constraints(
            parameters.model, self.atoms, orbitals, self.electrons, sites, self.operations
        )
        outside = [each.outside for each in self.constraints if each.outside is not None]
        self.layout = Layout(len(orbitals), self.magnetism.spin, sites, outside)

    def _finder(self, search: SymmetrySearch) -> Callable[..., list[Operation]]:
        symmetry = self.parameters.symmetry
        if self.parameters.spiral is not None:
            return partial(self._spiral_group, search, tolerance=symmetry.tolerance)
        is_spinor = self.magnetism.spin == "spinor"
        has_start = self.parameters.initial_occupations is not None
        return partial(
            search.operations,
            self.magnetism.for_symmetry,
            soc=is_spinor,
            point_group=symmetry.point_group,
            # A real Hamiltonian keeps a collinear state real whether or not the mesh is reduced.
            time_reversal=symmetry.time_reversal or not is_spinor,
            kinds=atom_kinds(self.placements, len(self.atoms)),
            polarised=has_start and self.magnetism.spin == "collinear",
            tolerance=symmetry.tolerance,
        )

    def _spiral_group(
        self, search: SymmetrySearch, accept: Callable[[Operation], bool], **tolerances: float
    ) -> list[Operation]:
        symmetry, q = self.parameters.symmetry, self.parameters.spiral
        assert q is not None
        spinless = search.operations(
            np.zeros(len(self.atoms)),
            soc=False,
            point_group=symmetry.point_group,
            time_reversal=symmetry.time_reversal,
            kinds=atom_kinds(self.placements, len(self.atoms)),
            **tolerances,  # type: ignore[arg-type]
        )
        return list(
            filter(accept, spiral_operations(self.atoms, spinless, self.magnetism.moments, q))
        )

    def _may_reduce(self, operation: Operation) -> bool:
        return self.parameters.symmetry.time_reversal or not operation.antiunitary

    @property
    def _for_reduction(self) -> list[Operation]:
        return [each for each in self.operations if self._may_reduce(each)]

    def coarser_mesh(self, factor: float) -> Mesh | None:
        return coarser_mesh(self.atoms, self.mesh, self._for_reduction, factor)

    def _own_moments(self, bare: TightBinding) -> Array:
        """Each shell's spin moment in the bare bands; shape (placement, 3)."""
        assert bare.spin != "none"
        layout = Layout(len(bare.orbitals), bare.spin, ())
        scheme, cell = self.parameters.occupations, self.atoms.cell.array
        MemoryEstimate(self.atoms, bare, self.parameters.kpts, scheme, []).check(layout)
        mesh = make_mesh(self.atoms, self.parameters.kpts, [])
        bands = MeshLattice(layout, self.electrons, bare, mesh, scheme, cell).solve(np.zeros(0))
        density = layout.spinor_matrix(bands.matrices[0])
        moments = []
        for each in self.placements:
            modes = each.modes(layout.orbitals)
            moments.append(
                coordinates(spin_moment(len(each.orbitals)), density[np.ix_(modes, modes)])
            )
        return np.array(moments)

    @cached_property
    def hopping(self) -> BlochMatrices:
        """ε: the Hamiltonian less each shell's on-site block."""
        count, spin = self.layout.orbitals, self.magnetism.spin
        removed = np.zeros((2 * count, 2 * count), complex)
        for site in self.sites:
            for image in site.images:
                rows = np.append(image.orbitals, image.orbitals + count)
                removed[np.ix_(rows, rows)] = transported(image.transform, site.levels)
        if spin == "spinor":
            return BlochMatrices(self.hamiltonian, spin, real_if_close(removed[None]))
        channels = np.array([removed[:count, :count], removed[count:, count:]])
        kept = real_if_close(channels[: len(self.hamiltonian.blocks)])
        return BlochMatrices(self.hamiltonian, "none" if spin == "paramagnet" else spin, kept)

    def lattice(self, mesh: Mesh, occupations: Occupations, adapts: bool = False) -> MeshLattice:
        cell = self.atoms.cell.array
        layout, electrons = self.layout, self.electrons
        return MeshLattice(layout, electrons, self.hopping, mesh, occupations, cell, adapts)

    @cached_property
    def functional(self) -> Functional:
        given = self.parameters
        lattice = self.lattice(self.mesh, given.occupations, given.adapts_width)
        return Functional(lattice, given.correlator, self.constraints, given.restricted)

    @cached_property
    def paired_functional(self) -> Functional:
        atoms = [(each.atom, each.shell.orbitals) for each in self.placements]
        gaps = [self.gaps[atoms.index(site.key)] for site in self.sites]
        for each, gap in zip(self.placements, self.gaps, strict=True):
            holds_zero = 0 in (self.parameters.fixed_moment, each.shell.moment)
            if holds_zero and self.magnetism.spin == "paramagnet":
                check_unpolarised(gap)
        layout, constraints = nambu_problem(
            self.layout, self.constraints, gaps, self.electrons, _spin_directions(self.hamiltonian)
        )
        correlator = self._paired_correlator
        self.memory_estimate.check(layout, correlator)
        return PairedFunctional(self.paired_lattice(layout, self.mesh), correlator, constraints)

    def paired_lattice(self, layout: Layout, mesh: Mesh) -> MeshLattice:
        """Bogoliubov bands are gapped, so at zero temperature the plain sum replaces tetrahedra."""
        hopping = replace(self.hopping, nambu=layout.nambu)
        if len(layout.nambu) == 4 and hopping.spin != "spinor":
            removed = self.layout.spinor_matrix(hopping.removed)[None]
            hopping = replace(hopping, spin="spinor", removed=removed)
        scheme = self.parameters.occupations
        scheme = scheme if scheme.width else Occupations("gaussian", 0.0)
        half = layout.degeneracy * layout.width / 2
        lattice = MeshLattice(layout, half, hopping, mesh, scheme, self.atoms.cell.array)
        lattice.trace = self.trace - sum(
            len(site.images) * float(np.trace(site.levels).real) for site in self.sites
        )
        return lattice

    def coarse_lattice(self) -> MeshLattice | None:
        """A mesh of a few hundred points for the first steps, if the full one is costly."""
        points = len(self.mesh.points)
        if points * self.layout.channels * self.layout.width**3 < _CHEAP_PASS or points < 3000:
            return None
        factor = (points / 600) ** (1 / self.atoms.pbc.sum())
        if (mesh := self.coarser_mesh(factor)) is None:
            return None
        scheme = self.parameters.occupations
        width = max(scheme.width, 0.02 * self.functional.lattice.half_bandwidth)
        return self.lattice(mesh, Occupations(scheme.name if scheme.width else "gaussian", width))


@contextmanager
def explained_if_free(problem: Problem) -> Iterator[None]:
    """Free atoms may converge. If they don't, the solver's advice on k-points and steps is idle."""
    try:
        yield
    except ConvergenceError as error:
        if not has_sharp_levels(problem.placements, problem.bare):
            raise
        raise ConvergenceError(
            "The calculation did not converge, since no atom has a neighbour within the model's "
            "range: between the sharp levels of free atoms a shell's occupation jumps. "
            + free_atom_remedy(problem.parameters.model)
        ) from error


def hamiltonian_in_use(
    search: SymmetrySearch, parameters: Parameters
) -> tuple[TightBinding, list[str], bool]:
    """The Hamiltonian, sentences on how it differs from the model's, and if it has near symmetries.

    `search` holds the model's own. The result does not depend on the moments, so that the energies
    of different orders can be compared.
    """
    bare, averaged, is_nearly_symmetric = without_rounding(search, parameters.symmetry)
    bare, turned = in_cubic_axes(search.atoms, bare, parameters)
    return bare, averaged + turned, is_nearly_symmetric


def _warn_without_zeta(placements: Sequence[Placement], parameters: Parameters) -> None:
    if not placements:
        warnings.warn(
            "soc=True does nothing without shells, since they carry zeta. For plain tight "
            "binding with it, use Shell(element, orbitals, Kanamori(0), zeta=...).",
            stacklevel=3,
        )
    elif not any(each.shell.zeta for each in placements):
        replace_own = any(shell.zeta for shell in parameters.model.shells or ())
        warnings.warn(
            "soc=True does nothing, since no shell has a zeta"
            + ". Shells that you pass replace the set's own, with its zeta" * replace_own
            + ": use Shell(..., zeta=...).",
            stacklevel=3,
        )


def _spin_directions(hamiltonian: TightBinding) -> Array:
    """Orthonormal rows (m, 3) that span the spin directions on which the Hamiltonian depends."""
    if hamiltonian.spin != "spinor":
        return np.eye(3)[2:] if hamiltonian.spin == "collinear" else np.zeros((0, 3))
    size = len(hamiltonian.orbitals)
    parts = np.einsum("xts,rsatb->xrab", PAULI, hamiltonian.blocks.reshape(-1, 2, size, 2, size))
    parts = np.ascontiguousarray(parts.reshape(3, -1), complex).view(float)
    directions, sizes, _ = np.linalg.svd(parts, full_matrices=False)
    return directions.T[sizes > 1e-9]


def _mesh_mean(hamiltonian: TightBinding, mesh: Mesh) -> Array:
    """Σ_k w_k H(k); shape (spin, n, n).

    On the shells, and averaged over the group, it is the on-site block: that of the Löwdin
    orbitals if there is an overlap, and with whatever a very coarse mesh folds back onto R = 0.
    """
    parts = batches(len(mesh.points), len(hamiltonian.translations))
    if hamiltonian.overlap is None:
        phases = sum(
            mesh.weights[part] @ np.exp(2j * np.pi * mesh.points[part] @ hamiltonian.translations.T)
            for part in parts
        )
        return hermitian_part(np.tensordot(phases, hamiltonian.blocks, (0, 1)))
    return np.sum(
        shared_map(
            lambda part: np.tensordot(
                mesh.weights[part], hamiltonian.bloch(mesh.points[part]), (0, 1)
            ),
            batches(len(mesh.points), hamiltonian.onsite.size),
        ),
        axis=0,
    )


def _near_home(atoms: Atoms, model: Model) -> Atoms:
    """Atoms that have diffused far are wrapped, since every cell they span costs a block of H."""
    fractions = atoms.cell.scaled_positions(atoms.positions)[:, atoms.pbc]
    if fractions.size == 0 or np.ptp(fractions, axis=0).max() < 2 or not follows_atoms(model):
        return atoms
    wrapped = atoms.copy()
    wrapped.wrap()
    return wrapped

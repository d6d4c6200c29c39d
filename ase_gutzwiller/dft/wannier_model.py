"""The window of a DFT+Gutzwiller state as a model in Wannier functions.

At each k the model's space is that of the leading eigenvectors of P + f(H), where P projects on the
shells' orbitals and the other atomic ones. f is large for low bands, which it keeps, and falls
smoothly to zero below the first band that those orbitals can't describe. The projections are then
orthonormalised, the shells' first. No step iterates, and all are smooth in k and keep the symmetry.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ase_gutzwiller.atom.double_counting import Quadratic
from ase_gutzwiller.atom.harmonics import ORBITALS
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.dft.bands import FixedPotential
from ase_gutzwiller.dft.eigensolver import Subspace
from ase_gutzwiller.dft.orbitals import quantum_numbers
from ase_gutzwiller.dft.state import DFTState
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.models.wannier.filling import FermiLevel
from ase_gutzwiller.models.wannier.hoppings import Hoppings, spread_points
from ase_gutzwiller.models.wannier.minimal_distance import shortest_bonds
from ase_gutzwiller.models.wannier.model import WannierModel, assemble
from ase_gutzwiller.models.wannier.placement import Crystal
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.runtime.threads import shared_map
from ase_gutzwiller.zone.kpts import default_size, parse_kpts
from ase_gutzwiller.zone.mesh import Mesh, make_mesh
from ase_gutzwiller.zone.space_group import enclosing_cell
from ase_gutzwiller.zone.symmetry import Operation, SymmetrySearch

#: In Å. The default mesh has hoppings out to half of this.
_PERIOD = 17.0
#: A band is described if this much of it lies in the orbitals.
_DESCRIBED = 0.7
#: f = ((end − ε)/_SCALE)³, in eV.
_SCALE = 1.5
#: In eV. The orbitals' parts far above this are damped, which halves the error of interpolation.
_SOFT = 15.0
#: In eV: the bands up to here above the Fermi level are checked, and may be off by so much.
_CHECKED, _TOLERATED = 1.0, 0.1


class _States(NamedTuple):
    """At one k-point, the bands and then all that the orbitals add to them."""

    energies: Array
    #: ⟨state|orbital⟩ for orthonormal orbitals, the shells' first.
    amplitudes: Array


def wannier_model(state: DFTState, kpts: Any) -> tuple[WannierModel, float]:
    """The model, and by how much its low bands miss the true ones between the mesh's points."""
    source, atoms = state._bands.source, state._atoms
    group, mesh = _symmetric_mesh(state, kpts)
    count = int(state.electrons // 2) + 1
    found = shared_map(lambda kpt: _states(source, kpt, count), list(mesh.points), "Bands")
    first = _bands_below(source, found)
    chosen = _chosen_orbitals(source, found, mesh.weights, first)
    found = [_States(each.energies[first:], each.amplitudes[first:, chosen]) for each in found]
    end = _first_undescribed(source, found)
    matrices = np.array([_hamiltonian(source, each, end) for each in found])

    numbers = list(quantum_numbers(source.model._species(atoms), source.orbitals))
    orbitals = tuple(
        replace(source.orbitals[row], name=ORBITALS[numbers[row][0].ell][numbers[row][1]])
        for row in chosen
    )
    sites = atoms.positions[[each.atom for each in orbitals]]
    assert mesh.size is not None
    cells = np.array(list(product(*map(range, mesh.size))))
    phases = np.exp(-2j * np.pi * cells @ mesh.points.T) * mesh.weights
    # The real part and the group's mean turn the sum over the wedge into that over the zone.
    table = Hoppings(cells, np.tensordot(phases, matrices, 1).real[None])
    table = shortest_bonds(table, enclosing_cell(atoms), np.array(mesh.size), sites, 1e-3)
    hamiltonian = SymmetrySearch(atoms, TightBinding(orbitals, *table)).average(group)
    level = FermiLevel(source.level, "GPAW", state.electrons - 2 * first)
    model = assemble(
        Crystal(hamiltonian, atoms.copy(), sites), "GPAW", fermi_level=level, shells=_shells(state)
    )
    return model, _band_error(source, hamiltonian, first, count)


def _symmetric_mesh(state: DFTState, kpts: Any) -> tuple[list[Operation], Mesh]:
    """A Γ-centred mesh, and the spatial operations of the density that keep it."""
    atoms = state._atoms
    if kpts is None:
        size = np.maximum(default_size(atoms, _PERIOD), state._mesh.size or 1)
    elif isinstance(parsed := parse_kpts(atoms, kpts), tuple):
        size = parsed[0]
    else:
        raise ValueError("A model needs a mesh of k-points: give kpts as a size or a density.")
    spatial = {
        (each.rotation.tobytes(), each.atom_map.tobytes()): replace(
            each,
            antiunitary=False,
            flips_spin=False,
            k_rotation=-each.k_rotation if each.antiunitary else each.k_rotation,
        )
        for each in state._operations
    }.values()
    both = [*spatial, *(replace(each, k_rotation=-each.k_rotation) for each in spatial)]
    mesh = make_mesh(atoms, {"size": tuple(size.tolist()), "gamma": True}, both)
    kept = {each.tobytes() for each in mesh.k_rotations}
    periodic = np.outer(atoms.pbc, atoms.pbc)
    in_zone = {each: np.where(periodic, each.k_rotation, np.eye(3, dtype=int)) for each in spatial}
    return [each for each in spatial if in_zone[each].tobytes() in kept], mesh


def _states(source: FixedPotential, kpt: Array, bands: int) -> _States:
    point, local = source.solve(kpt, bands, None)
    atomic = point.basis.bloch_sums(source.parts.orbitals)
    space = Subspace(point.basis, source.parts, source.potential)
    space.add(point.waves)
    space.add(atomic)
    energies, vectors = space.ritz_pairs()
    shells = local.basis[0][:, : source.correlated].T @ point.waves
    trials = np.vstack([shells, atomic[source.correlated :]])
    return _States(energies, dagger(space.overlaps(trials) @ vectors))


def _orthonormal(amplitudes: Array, first: int) -> Array:
    """Löwdin's orbitals of the first columns, and of what the others have beside those."""

    def nearest(columns: Array) -> Array:
        left, _, right = np.linalg.svd(columns, full_matrices=False)
        return left @ right

    shells, others = nearest(amplitudes[:, :first]), amplitudes[:, first:]
    return np.hstack([shells, nearest(others - shells @ (dagger(shells) @ others))])


def _bands_below(source: FixedPotential, found: Sequence[_States]) -> int:
    """How many bands lie below the window, parted from the others by a gap."""
    size = min(len(each.energies) for each in found)
    energies = np.array([each.energies[:size] for each in found])
    shares = np.array([np.abs(each.amplitudes[:size, : source.correlated]) ** 2 for each in found])
    is_below = energies.max(axis=0)[:-1] < source.level + source.window.low
    is_below &= shares.sum(axis=2).cumsum(axis=1).max(axis=0)[:-1] < 0.02
    is_parted = energies.min(axis=0)[1:] - energies.max(axis=0)[:-1] > 0.3
    return int(np.flatnonzero(is_below & is_parted).max(initial=-1)) + 1


def _chosen_orbitals(
    source: FixedPotential, found: Sequence[_States], weights: Array, first: int
) -> Array:
    """The shells' alone if those hold all occupied bands, or else all above `first`."""
    correlated = source.correlated
    shares = [np.abs(_orthonormal(each.amplitudes, correlated)) ** 2 for each in found]
    if all(
        (own[first:, :correlated].sum(axis=1)[each.energies[first:] < source.level] > 0.95).all()
        for each, own in zip(found, shares, strict=True)
    ):
        return np.arange(correlated)
    below = weights @ [each[:first].sum(axis=0) for each in shares]
    species = source.model._species(source.atoms)
    states = [state for state, _ in quantum_numbers(species, source.orbitals)]
    # All orbitals of one state go together, on all atoms of its element.
    is_deep = {each: below[[s is each for s in states]].mean() > 0.5 for each in set(states)}
    is_chosen = [not is_deep[each] for each in states]
    return np.flatnonzero(is_chosen | (np.arange(len(states)) < correlated))


def _first_undescribed(source: FixedPotential, found: Sequence[_States]) -> float:
    """The energy at which f ends."""
    end = source.level + source.window.top
    for each in found:
        shares = (np.abs(_orthonormal(each.amplitudes, source.correlated)) ** 2).sum(axis=1)
        end = min(end, each.energies[shares < _DESCRIBED].min(initial=end))
    return end


def _hamiltonian(source: FixedPotential, states: _States, end: float) -> Array:
    correlated, amplitudes = source.correlated, states.amplitudes.copy()
    amplitudes[:, correlated:] /= (
        1 + ((states.energies[:, None] - source.level).clip(0) / _SOFT) ** 2
    )
    trials = _orthonormal(amplitudes, correlated)
    kept = ((end - states.energies).clip(0) / _SCALE) ** 3
    space = np.linalg.eigh(trials @ dagger(trials) + np.diag(kept))[1][:, -trials.shape[1] :]
    orbitals = space @ _orthonormal(dagger(space) @ trials, correlated)
    return dagger(orbitals) * states.energies @ orbitals


def _shells(state: DFTState) -> tuple[Shell, ...]:
    """With the double counting of the self-consistent state, as a fixed potential.

    The model's levels don't follow its charge, so "fll" and "amf" would let that run away.
    """
    shells = []
    for shell in state._parameters.shells or ():
        scheme, tensor = shell.double_counting, shell.interaction._tensor(shell.orbitals)
        counted = Quadratic() if scheme is None else scheme.quadratic(tensor)
        hosts = {atom % len(state._atoms) for atom in shell.atoms or range(len(state._atoms))}
        by_potential: dict[float, list[int]] = {}
        for each in state.shells:
            if (each.element, each.orbitals) == (
                shell.element,
                shell.orbitals,
            ) and each.atom in hosts:
                own = counted.slope(each.occupation)
                alike = next((known for known in by_potential if abs(known - own) < 1e-3), own)
                by_potential.setdefault(alike, []).append(each.atom)
        for potential, atoms in by_potential.items():
            chosen = atoms if len(by_potential) > 1 or shell.atoms else None
            shells.append(replace(shell, double_counting=scheme and potential, atoms=chosen))
    return tuple(shells)


def _band_error(source: FixedPotential, hamiltonian: TightBinding, first: int, bands: int) -> float:
    kpts = spread_points(0, 4) * source.atoms.pbc

    def error(kpt: Array) -> float:
        true = source.solve(kpt, bands, None)[1].energies[0, first:]
        own = np.linalg.eigvalsh(hamiltonian.bloch(kpt[None]))[0, 0, : len(true)]
        is_checked = np.minimum(own, true[: len(own)]) < source.level + _CHECKED
        return float(np.abs(own - true[: len(own)])[is_checked].max(initial=0.0))

    worst = max(shared_map(error, list(kpts)))
    if worst > _TOLERATED:
        warnings.warn(
            f"Between the points of its mesh, the model's bands are off by up to {worst:.2g} eV. "
            "Give wannier_model more kpts. If that does not help, the atoms' s, p and d orbitals "
            "lack a band near the Fermi level.",
            stacklevel=4,
        )
    return worst

"""The section "result": a converged state."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from scipy.linalg import block_diag

from ase_gutzwiller.atom.operators import spin_orbit
from ase_gutzwiller.crystal.cubic_axes import with_cubic_orbitals
from ase_gutzwiller.crystal.magnetism import Magnetism, with_spin_structure
from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.placement import place_shells
from ase_gutzwiller.crystal.problem import hamiltonian_in_use
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.bands import KohnShamBands
from ase_gutzwiller.dft.model import DFTModel
from ase_gutzwiller.dft.state import DFTState
from ase_gutzwiller.engine.result import FrozenMap
from ase_gutzwiller.interop.restart import dft
from ase_gutzwiller.interop.restart.archive import array_of
from ase_gutzwiller.interop.restart.shells import load_shells, store_shells
from ase_gutzwiller.models.bloch import BlochMatrices
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.numerics.arrays import Array, frozen, largest
from ase_gutzwiller.zone.invariance import OrbitalFrames
from ase_gutzwiller.zone.mesh import Mesh
from ase_gutzwiller.zone.occupations import parse_occupations
from ase_gutzwiller.zone.symmetry import Operation, SymmetrySearch

#: Stored under the names that `State` has for them, which are public.
_NUMBERS = "energy", "free_energy", "fermi_level", "electrons", "smallest_gap"
_PROBE_POINT = np.array([[0.137, 0.289, 0.411]])
#: In eV. Other machines round differently.
_SAME_MODEL = 1e-8


def store_result(state: State) -> dict[str, Any]:
    hamiltonian = state._hamiltonian
    return {
        "correlator": state.correlator,
        **{name: getattr(state, name) for name in _NUMBERS},
        "condensation_energy": state.condensation_energy,
        "truncation_error": state.truncation_error,
        "energy_terms": state.energy_terms,
        "constraint_fields": state.constraint_fields,
        "positions": state._atoms.positions,
        "populations": state.populations,
        "spin_moments": state.spin_moments,
        "orbital_moments": state.orbital_moments,
        "total_spin_moment": state.total_spin_moment,
        "spin_axis": state._axis,
        "eigenvalues": state.eigenvalues,
        "occupations": state.occupations,
        "integration": state._scheme.todict(),
        "kpoints": _store_mesh(state._mesh),
        "symmetry": _store_operations(state._operations),
        "hamiltonian": {
            "spin": hamiltonian.spin,
            "nambu": hamiltonian.nambu,
            "r": hamiltonian.r,
            "eta": hamiltonian.eta,
            "removed": hamiltonian.removed,
            "model_spin": hamiltonian.bare.spin,
            "model_probe": None if isinstance(state, DFTState) else _probe(hamiltonian.bare),
        },
        **store_shells(state),
        **({"dft": dft.store_bands(state)} if isinstance(state, DFTState) else {}),
    }


def load_result(section: Mapping[str, Any], given: Atoms, parameters: Parameters) -> State | None:
    """None if the model no longer gives the Hamiltonian that the state belongs to."""
    atoms, count, model = given.copy(), len(given), parameters.model
    atoms.positions = array_of(section, "positions", count, 3)
    axis = None if section["spin_axis"] is None else array_of(section, "spin_axis", 3)
    mesh = _load_mesh(section["kpoints"], atoms.pbc)
    bare = (
        dft.load_bands(section["dft"], model, atoms, mesh.points)
        if isinstance(model, DFTModel)
        else model._tight_binding(atoms)
    )
    hamiltonian = _load_hamiltonian(section["hamiltonian"], bare, axis, parameters.spiral)
    if hamiltonian is None:
        in_use = hamiltonian_in_use(SymmetrySearch(atoms, bare), parameters)[0]
        hamiltonian = _load_hamiltonian(section["hamiltonian"], in_use, axis, parameters.spiral)
    terms = {name: float(value) for name, value in section["energy_terms"].items()}
    if (
        hamiltonian is None
        or abs(model.repulsion(atoms) - terms["repulsion"]) > count * _SAME_MODEL
    ):
        return None
    assert hamiltonian.eta is not None
    shape = len(hamiltonian.eta), len(mesh.points), hamiltonian.eta.shape[-1]
    shells, shell_orbitals = load_shells(
        section, partial(_atomic_levels, atoms, hamiltonian, parameters)
    )
    numbers: dict[str, Any] = {name: float(section[name]) for name in _NUMBERS}
    state = State(
        correlator=section["correlator"],
        **numbers,
        condensation_energy=section["condensation_energy"],
        kT=parameters.temperature,
        truncation_error=float(section.get("truncation_error", 0.0)),
        energy_terms=FrozenMap(terms),
        constraint_fields=FrozenMap(section["constraint_fields"]),
        shells=with_cubic_orbitals(shells, atoms, hamiltonian.bare, model),
        eigenvalues=array_of(section, "eigenvalues", *shape),
        occupations=array_of(section, "occupations", *shape),
        populations=array_of(section, "populations", count),
        spin_moments=array_of(section, "spin_moments", count, 3),
        orbital_moments=array_of(section, "orbital_moments", count, 3),
        total_spin_moment=array_of(section, "total_spin_moment", 3),
        _atoms=atoms,
        _parameters=parameters,
        _hamiltonian=hamiltonian,
        _shell_orbitals=shell_orbitals,
        _mesh=mesh,
        _scheme=parse_occupations(section["integration"]),
        _operations=_load_operations(section["symmetry"], hamiltonian.bare, count),
        _axis=axis,
    )
    return dft.with_gradient(state, section["dft"]) if isinstance(model, DFTModel) else state


def _atomic_levels(
    atoms: Atoms, hamiltonian: BlochMatrices, parameters: Parameters, rows: Array
) -> Array:
    """A shell's on-site block with ζ l·s, for the files that don't hold it."""
    removed, size = hamiltonian.removed, len(hamiltonian.orbitals)
    whole = removed[0] if hamiltonian.spin == "spinor" else block_diag(removed[0], removed[-1])
    modes = np.append(rows, rows + size)
    levels = whole[np.ix_(modes, modes)]
    for each in place_shells(atoms, hamiltonian.bare, parameters) if parameters.soc else ():
        if np.array_equal(each.orbitals, rows):
            levels = levels + each.shell.zeta * spin_orbit(each.orbital_moment)
    return levels


def _probe(bare: TightBinding) -> Array:
    """H(k)·v at a general k, with v_j = cos j. It stands for the blocks, which may be huge."""
    matrices = bare.bloch(_PROBE_POINT)[:, 0]
    return matrices @ np.cos(np.arange(matrices.shape[-1]))


def _load_hamiltonian(
    section: Mapping[str, Any], bare: TightBinding, axis: Array | None, spiral: Array | None
) -> BlochMatrices | None:
    if section["model_spin"] == "spinor":
        bare = with_spin_structure(bare, Magnetism("spinor", axis, np.zeros((0, 3)), spiral))
    if not isinstance(bare, KohnShamBands):
        then, now = array_of(section, "model_probe", None, None), _probe(bare)
        if then.shape != now.shape or largest(then - now) > _SAME_MODEL:
            return None
    spin, nambu = section["spin"], tuple(section["nambu"])
    channels, components = {"none": (1, 1), "collinear": (2, 1), "spinor": (1, 2)}[spin]
    size, width = components * len(bare.orbitals), (len(nambu) or components) * len(bare.orbitals)
    r = array_of(section, "r", 1 if nambu else channels, None, width)
    eta = array_of(section, "eta", len(r), r.shape[1], r.shape[1])
    return BlochMatrices(bare, spin, array_of(section, "removed", None, size, size), r, eta, nambu)


def _store_mesh(mesh: Mesh) -> dict[str, Any]:
    return {
        "points": mesh.points,
        "weights": mesh.weights,
        "size": mesh.size,
        "offset": mesh.offset,
        "full_to_irreducible": mesh.full_to_irreducible,
        "rotations": mesh.k_rotations,
    }


def _load_mesh(section: Mapping[str, Any], pbc: Array) -> Mesh:
    points, size = array_of(section, "points", None, 3), section["size"]
    total = len(points) if size is None else int(np.prod(size))
    return Mesh(
        points=points,
        weights=array_of(section, "weights", len(points)),
        size=size and tuple(size),
        offset=None if size is None else array_of(section, "offset", 3),
        full_to_irreducible=array_of(section, "full_to_irreducible", total),
        pbc=frozen(pbc),
        k_rotations=array_of(section, "rotations", None, 3, 3),
    )


#: Names in the file -> the fields of `Operation`, with their shapes; None is the number of atoms.
_OPERATIONS: dict[str, tuple[str, tuple[int | None, ...]]] = {
    "rotations": ("rotation", (3, 3)),
    "cartesian_rotations": ("cartesian", (3, 3)),
    "k_rotations": ("k_rotation", (3, 3)),
    "spin_rotations": ("spin", (2, 2)),
    "atom_maps": ("atom_map", (None,)),
    "antiunitary": ("antiunitary", ()),
    "flips_spin": ("flips_spin", ()),
}


def _store_operations(operations: Sequence[Operation]) -> dict[str, Any]:
    section = {
        name: np.array([getattr(each, field) for each in operations])
        for name, (field, _) in _OPERATIONS.items()
    }
    turns = [each.spin_turns for each in operations]
    if any(each is not None for each in turns):
        none = np.zeros(len(operations[0].atom_map))
        section["spin_turns"] = np.array([none if each is None else each for each in turns])
    return section


def _load_operations(
    section: Mapping[str, Any], bare: TightBinding, atoms: int
) -> tuple[Operation, ...]:
    count, frames = len(section["rotations"]), OrbitalFrames(bare.projected_orbitals, atoms)
    columns: dict[str, Any] = {}
    for name, (field, shape) in _OPERATIONS.items():
        values = array_of(section, name, count, *(length or atoms for length in shape))
        columns[field] = values if shape else values.tolist()
    if "spin_turns" in section:
        turns = array_of(section, "spin_turns", count, atoms)
        columns["spin_turns"] = [each if each.any() else None for each in turns]
    return tuple(
        Operation(**{field: values[index] for field, values in columns.items()}, _frames=frames)
        for index in range(count)
    )

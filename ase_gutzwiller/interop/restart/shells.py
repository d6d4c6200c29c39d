"""What a file holds for each correlated shell: its results, and the section "start"."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from scipy import sparse

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.self_consistency import LastDFTSolution
from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.result import ShellResult
from ase_gutzwiller.engine.solver.warm_start import WarmStart
from ase_gutzwiller.engine.variables.ghosts import GhostShell
from ase_gutzwiller.interop.restart import dft
from ase_gutzwiller.interop.restart.archive import array_of
from ase_gutzwiller.numerics.arrays import Array

#: Names in the file -> fields of `ShellResult`. Only the right-hand sides may ever change.
_MATRICES = {
    "renormalisation": "renormalisation",
    "anomalous_renormalisation": "anomalous_renormalisation",
    "quasiparticle_weight": "quasiparticle_weight",
    "onsite_energies": "onsite_energies",
    "density_matrix": "density_matrix",
    "quasiparticle_density_matrix": "quasiparticle_density_matrix",
    "itinerant_density_matrix": "_itinerant",
    "gap_matrix": "gap_matrix",
    "pair_amplitude": "pair_amplitude",
}
#: Those whose rows are quasi-particle modes, of which ghosts add more.
_BETWEEN_MODES = "onsite_energies", "quasiparticle_density_matrix", "gap_matrix"
_TO_MODES = "renormalisation", "anomalous_renormalisation"
#: In the order of `GhostShell`.
_GHOSTS = (
    "level_shifts",
    "idle_modes",
    "renormalisation",
    "localised_modes",
    "localised_density_matrix",
    "embedded_electrons",
    "density_matrix",
    "fields",
)
#: In the order of `WarmStart.shells`.
_START = "level_shifts", "renormalisation", "level_residual", "fields", "density_matrix"


def store_shells(state: State) -> dict[str, Any]:
    """Equivalent shells share one atomic state."""
    shared = list({id(shell._atomic): shell._atomic for shell in state.shells}.values())
    return {
        "shells": [
            {
                "atom": shell.atom,
                "element": shell.element,
                "orbitals": shell.orbitals,
                "orbital_indices": indices.tolist(),
                "spin_moment": shell.spin_moment.tolist(),
                "orbital_moment": shell.orbital_moment.tolist(),
                "effective_zeta": shell.effective_zeta,
                "atomic_state": shared.index(shell._atomic),
                **{name: getattr(shell, field) for name, field in _MATRICES.items()},
                "atomic_levels": shell._levels,
                **({} if shell._ghosts is None else {"ghosts": _store_ghosts(shell._ghosts)}),
            }
            for shell, indices in zip(state.shells, state._shell_orbitals, strict=True)
        ],
        "atomic_states": [_store_atomic(each) for each in shared],
    }


def load_shells(
    result: Mapping[str, Any], atomic_levels: Callable[[Array], Array]
) -> tuple[tuple[ShellResult, ...], tuple[Array, ...]]:
    """The shells, and the places of their orbitals in the Hamiltonian.

    `atomic_levels` gives those of the shell on some orbitals, where a file has none.
    """
    shared = [_load_atomic(each) for each in result["atomic_states"]]
    shells, indices = [], []
    for each in result["shells"]:
        size = len(each["orbitals"])
        indices.append(array_of(each, "orbital_indices", size))
        modes = len(each["onsite_energies"])
        if modes % (2 * size):
            raise ValueError(f"a shell of {size} orbitals has {modes} modes")
        shapes = dict.fromkeys(_MATRICES, (2 * size, 2 * size))
        shapes |= dict.fromkeys(_BETWEEN_MODES, (modes, modes))
        shapes |= dict.fromkeys(_TO_MODES, (modes, 2 * size))
        is_stored = "atomic_levels" in each
        shells.append(
            ShellResult(
                atom=each["atom"],
                element=each["element"],
                orbitals=tuple(each["orbitals"]),
                spin_moment=array_of(each, "spin_moment", 3),
                orbital_moment=array_of(each, "orbital_moment", 3),
                effective_zeta=float(each["effective_zeta"]),
                _atomic=shared[each["atomic_state"]],
                _levels=array_of(each, "atomic_levels", 2 * size, 2 * size)
                if is_stored
                else atomic_levels(indices[-1]),
                _fermi_level=float(result["fermi_level"]),
                _ghosts=_load_ghosts(each),
                **{to: array_of(each, name, *shapes[name]) for name, to in _MATRICES.items()},
            )
        )
    return tuple(shells), tuple(indices)


def _store_ghosts(shell: GhostShell) -> dict[str, Array]:
    return dict(zip(_GHOSTS, shell, strict=True))


def _load_ghosts(shell: Mapping[str, Any]) -> GhostShell | None:
    if "ghosts" not in shell:
        return None
    section, size = shell["ghosts"], 2 * len(shell["orbitals"])
    modes = len(section["renormalisation"])
    shapes = [(modes, modes)] * 2 + [(modes, size)] * 2 + [(size, size)] * 4
    return GhostShell(*(array_of(section, n, *s) for n, s in zip(_GHOSTS, shapes, strict=True)))


def _store_atomic(atomic: AtomicState) -> dict[str, Any]:
    entries = atomic.many_body.tocoo()
    return {
        "basis": atomic.orbitals,
        "density_matrix": atomic.density,
        "rows": entries.row.astype(np.int32),
        "columns": entries.col.astype(np.int32),
        "values": entries.data,
        **({} if atomic.window is None else {"valences": [atomic.window[0], atomic.window[-1]]}),
    }


def _load_atomic(section: Mapping[str, Any]) -> AtomicState:
    basis, values = array_of(section, "basis", None, None), array_of(section, "values", None)
    where = tuple(array_of(section, name, len(values)) for name in ("rows", "columns"))
    many_body = sparse.csr_array((values, where), shape=(2 ** len(basis),) * 2)
    low, high = section.get("valences", (0, -1))
    density = array_of(section, "density_matrix", None, None)
    return AtomicState(density, many_body, basis, range(low, high + 1) or None)


def store_start(last: LastSolution) -> dict[str, Any]:
    ghosts = {key: {"ghosts": _store_ghosts(each)} for key, each in last.start.ghosts.items()}
    return {
        "shells": [
            {"atom": key[0], "orbitals": key[1], **dict(zip(_START, matrices, strict=True))}
            | ghosts.get(key, {})
            for key, matrices in last.start.shells.items()
        ],
        **({"fermi_level": last.start.fermi_level} if ghosts else {}),
        "orbital_potentials": last.start.outside,
        **({"density": dft.store_density(last)} if isinstance(last, LastDFTSolution) else {}),
    }


def load_start(section: Mapping[str, Any], atoms: Atoms) -> LastSolution:
    shells = {
        (each["atom"], tuple(each["orbitals"])): np.array(
            [array_of(each, name, *[2 * len(each["orbitals"])] * 2) for name in _START]
        )
        for each in section["shells"]
    }
    found = zip(shells, map(_load_ghosts, section["shells"]), strict=True)
    start = WarmStart(
        shells,
        array_of(section, "orbital_potentials", None),
        ghosts={key: each for key, each in found if each is not None},
        fermi_level=float(section.get("fermi_level", 0.0)),
    )
    last = LastSolution(atoms, start)
    return dft.with_density(last, section["density"]) if "density" in section else last

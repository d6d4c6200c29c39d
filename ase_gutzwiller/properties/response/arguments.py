"""The checks that all functions of the response share, and their meshes of q."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath

from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.response import Channel, LinearResponse
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.paths import resolve_path
from ase_gutzwiller.runtime.threads import own_threads
from ase_gutzwiller.zone.kpts import default_size, parse_kpts

#: Points per Å⁻¹ on a path that is given by names. Each costs a pass over the mesh.
_DENSITY = 8
#: A default mesh of q stands for a crystal of this length in Å, and has at most so many points.
_PERIOD, _FINEST = 19.0, 12
_HOLD = "Leave it out, or hold Shell(moment=...), whose field turns with the moment."


def calculator_of(atoms: Atoms, name: str) -> Any:
    """Raises, before any work, if its parameters allow no response."""
    calc = atoms.calc if isinstance(atoms, Atoms) else None
    if calc is None or not isinstance(getattr(calc, "_parsed", None), Parameters):
        raise TypeError(f"{name} needs atoms with a calculator: set atoms.calc = Gutzwiller(...).")
    calc._adopt_edits()
    given: Parameters = calc._parsed
    given.model._check_hoppings(name)
    if not atoms.pbc.any():
        raise ValueError(f"{name} needs a crystal, and these atoms have no periodic axis.")
    refused = {
        "soc=True": given.soc,
        "spiral=": given.spiral is not None,
        "pairing=": given.pairing is not None,
        'external_parameters="restricted"': given.restricted,
    }
    if keyword := next((key for key, is_given in refused.items() if is_given), None):
        raise ValueError(
            f"{name} needs a variational, collinear normal state without spin-orbit coupling: "
            f"leave out {keyword}."
        )
    given.refuse_ghosts(name)
    if given.has_windows:
        raise ValueError(
            f"{name} needs all valences of each shell, so it takes no f shell and no valences=. "
            "Compare the energies of orders, or of spirals, instead."
        )
    if given.fixed_moment:
        raise ValueError(_fixed_field(name))
    return calc


def _fixed_field(name: str) -> str:
    return (
        f"fixed_moment is held by a field along z, which breaks the spins' rotational symmetry and "
        f"so spoils Goldstone's theorem in {name}. {_HOLD}"
    )


def checked_state(atoms: Atoms, name: str) -> State:
    atoms.get_potential_energy()
    state: State = atoms.calc.state
    if not state.shells:
        raise ValueError(f"{name} needs a correlated shell: pass shells=.")
    if state._hamiltonian.bare.spin != "none":
        raise ValueError(
            f"The model depends on spin. Its fixed exchange field or spin-orbit coupling spoils "
            f"Goldstone's theorem in {name}: use a non-magnetic model."
        )
    if state._hamiltonian.spin == "spinor":
        raise ValueError(
            f"{name} needs a collinear state: start from parallel or opposite moments."
        )
    if abs(state.constraint_fields.get("total moment", 0.0)) > 1e-6:
        raise ValueError(_fixed_field(name))
    if not state._scheme.width and state._band_gap == 0:
        raise ValueError(
            f"{name} of a metal needs a smearing, since it takes occupations at k + q. Leave out "
            "occupations=, or give it a width."
        )
    return state


@contextmanager
def responding(
    atoms: Atoms, channels: Sequence[Channel], *arguments: Any, is_dynamic: bool = False
) -> Iterator[LinearResponse]:
    """Ranks and threads share the work inside. They must agree on the `arguments`."""
    calc = atoms.calc
    state = calc.state
    with calc._sharing(atoms, *arguments), own_threads():
        yield LinearResponse(state, calc._last and calc._last.start, channels, is_dynamic)


def path_of(atoms: Atoms, path: BandPath | str | None) -> BandPath:
    return resolve_path(atoms, path, atoms.calc._harmless["bandpath"], _DENSITY)


def _own_size(atoms: Atoms) -> Array | None:
    own = parse_kpts(atoms, atoms.calc._parsed.kpts)
    return own[0] if isinstance(own, tuple) else None


def default_qpts(atoms: Atoms) -> Array:
    size, finest = np.clip(default_size(atoms, _PERIOD), 1 + atoms.pbc, _FINEST), _own_size(atoms)
    return size if finest is None else np.array(list(map(_near_divisor, size, finest)))


def parse_qpts(atoms: Atoms, qpts: Any) -> tuple[Array | None, Array]:
    """The size of a Γ-centred mesh, or None for a list, and the points."""
    finest = _own_size(atoms)
    if qpts is None:
        size = default_qpts(atoms)
    else:
        try:
            parsed = parse_kpts(atoms, qpts.kpts if isinstance(qpts, BandPath) else qpts)
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("kpts", "qpts")) from None
        if not isinstance(parsed, tuple):
            return None, parsed
        size = parsed[0]
    if finest is not None and (size > finest).any():
        raise ValueError(
            f"The k-point mesh {tuple(finest.tolist())} is too coarse for qpts="
            f"{tuple(size.tolist())}. Give kpts a multiple of qpts."
        )
    return size, np.indices(tuple(size)).reshape(3, -1).T / size


def _near_divisor(wanted: int, size: int) -> int:
    """With an even divisor, k + q stays on the mesh, and q reaches the zone's boundary."""
    if size <= wanted:
        return size
    divisors = [each for each in range(min(wanted, 4), 2 * wanted, 2) if size % each == 0]
    return min(reversed(divisors), key=lambda each: abs(each - wanted), default=wanted)

"""Mott-localised orbitals in spectra.

Their quasi-particle bands are flat, have no weight (Z = 0), and lie at the Fermi level. They hold
the localised electrons, but are no excitations. Only ghosts give the Hubbard bands.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.numerics.arrays import dagger
from ase_gutzwiller.numerics.errors import ConvergenceError

#: In eV: beyond every band.
_FAR = 1e4
_BOX = {"facecolor": "white", "edgecolor": "0.7", "alpha": 0.9}
_NOTE = {"ha": "right", "va": "top", "fontsize": "small", "bbox": _BOX, "zorder": 6}


def explanation(state: State) -> str:
    """Why the bands of a state with localised orbitals mislead, and what to read instead."""
    if state._band_gap is None and state._has_ghosts:
        return (
            "This state is a Mott insulator. Its flat bands have no weight, and the gap between "
            "its Hubbard bands is larger than its charge gap, which is calc.state.charge_gap."
        )
    if state._band_gap is None:
        return (
            "This state is a Mott insulator. The flat bands of its localised orbitals have no "
            "quasi-particle weight and don't show its gap, which is calc.state.charge_gap."
        )
    return (
        "This metal has Mott-localised orbitals. Their flat bands have no quasi-particle weight, "
        "and take no part in conduction."
    )


def known_gap(state: State) -> float | None:
    """`charge_gap`, or None with a warning, since a spectrum is of use without it.

    That of a partly localised f shell takes minutes, so it is used only once it has been asked for.
    """
    is_partly = any(len(s.orbitals) > 5 and s.renormalisation.any() for s in state.shells)
    is_costly = is_partly and state._band_gap is None
    if state.kT or (is_costly and "_gap_or_failure" not in vars(state)):
        return None
    try:
        return state.charge_gap
    except ConvergenceError as error:
        warnings.warn(str(error), stacklevel=3)
        return None


def mark_localised(axes: Any, state: State, energy_axis: str, fermi_level: float = 0.0) -> None:
    """Name the state in a plot, and draw a bar as long as its charge gap along axis "x" or "y".

    Only the gap's size is known, so the bar is a scale and not a pair of band edges.
    """
    gap = known_gap(state)
    name = "Metal with Mott-localised orbitals" if gap == 0 else "Mott insulator"
    size = f", charge gap {gap:.3g} eV" if gap else ""
    flat = "peak" if energy_axis == "x" else "flat bands"
    axes.text(
        0.97,
        0.97,
        f"{name}{size}\n{flat} at $E_\\mathrm{{F}}$: localised electrons, Z = 0",
        transform=axes.transAxes,
        **_NOTE,
    )
    if not gap:
        return
    ends, style = fermi_level + gap * np.array([-0.5, 0.5]), {"color": "k", "markersize": 8}
    if energy_axis == "x":
        place, marker, transform = (ends, [0.75] * 2), "|-", axes.get_xaxis_transform()
    else:
        place, marker, transform = ([0.05] * 2, ends), "_-", axes.get_yaxis_transform()
    axes.plot(*place, marker, transform=transform, label="size of the charge gap", **style)


def mark_ghosts(axes: Any, state: State) -> None:
    """Say that bands with ghosts are not all of the same weight."""
    flat = "\nflat bands at $E_\\mathrm{F}$: localised electrons, no weight" * state._is_localised
    text = f"with ghosts: spectral_function has the weights{flat}"
    axes.text(0.97, 0.97, text, transform=axes.transAxes, **_NOTE)


def without_flat_bands(state: State, level: float) -> State:
    """With the localised orbitals moved far from `level`, so the other bands cross it smoothly.

    Each stays on its side, which keeps the indices of the bands there.
    """
    hamiltonian = state._hamiltonian
    if not state._is_localised:
        return state
    assert hamiltonian.r is not None
    assert hamiltonian.eta is not None
    moved = []
    for r, eta in zip(hamiltonian.r, hamiltonian.eta, strict=True):
        # Ghosts lie outside the range of r too, but not at the Fermi level.
        shifted = (eta - state.fermi_level * np.eye(len(eta))) * state._has_ghosts
        weights, orbitals = np.linalg.eigh(r @ dagger(r) + shifted @ shifted)
        flat = orbitals[:, weights < 1e-9]
        levels, mixtures = np.linalg.eigh(dagger(flat) @ eta @ flat)
        flat = flat @ mixtures
        moved.append(eta + flat * np.where(levels < level, -_FAR, _FAR) @ dagger(flat))
    return replace(state, _hamiltonian=replace(hamiltonian, eta=np.array(moved)))

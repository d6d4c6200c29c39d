"""The growth of the shells' valence windows, and the warning when one stays too narrow."""

import warnings
from collections.abc import Sequence

import numpy as np

from ase_gutzwiller.engine.embedding.base import AtomicState
from ase_gutzwiller.engine.embedding.valences import (
    edge_weights,
    given_window,
    widened,
    window_error,
)
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.variables.site import Site

#: A weight at an edge that is worth a warning.
_MUCH = 1e-2


def with_wider_windows(iterate: Iterate) -> Functional | None:
    """None if no window needs to grow, or none can. Collective under MPI."""
    functional = iterate.functional
    pairs = list(zip(functional.sites, functional.windows, strict=True))
    if not iterate.inputs or all(window == given_window(site) for site, window in pairs):
        return None
    windows = tuple(
        widened(site, window, state.valence_probabilities)
        for (site, window), (state, _) in zip(pairs, iterate.atomic_states(), strict=True)
    )
    return None if windows == functional.windows else functional.with_windows(windows)


def possible_gain(iterate: Iterate) -> float:
    """What wider windows may take off the energy of the cell. Collective under MPI."""
    if not (iterate.inputs and any(iterate.functional.windows)):
        return 0.0
    return window_errors(iterate.functional, [state for state, _ in iterate.atomic_states()])


def window_errors(functional: Functional, states: Sequence[AtomicState]) -> float:
    width = functional.lattice.half_bandwidth
    errors = [
        window_error(site, state.window, state.valence_probabilities, width)
        if state.window
        else 0.0
        for site, state in zip(functional.sites, states, strict=True)
    ]
    return float(functional.copies @ errors)


def described(windows: Sequence[range | None]) -> str:
    return ", ".join(dict.fromkeys(f"{each[0]} to {each[-1]}" for each in windows if each))


def warn_of_narrow_windows(
    sites: Sequence[Site], states: Sequence[AtomicState], half_bandwidth: float
) -> None:
    for site, state in zip(sites, states, strict=True):
        window, probabilities = state.window, state.valence_probabilities
        weights = edge_weights(probabilities, window)
        if window is None or max(weights) < _MUCH:
            continue
        side = int(np.argmax(weights))
        wider = window[0] - (weights[0] > _MUCH), window[-1] + (weights[1] > _MUCH)
        remedy = (
            f"Widen it to valences={wider}, or leave valences out."
            if site.valences
            else f"A wider one would be very large: valences={wider} asks for it all the same."
        )
        warnings.warn(
            f"The {site.element + ' ' * bool(site.element)}shell has {weights[side]:.1%} of its "
            f"weight in the valence {window[-side]}, at the edge of its window. The energy may be "
            f"too high by {window_error(site, window, probabilities, half_bandwidth):.2g} eV. "
            + remedy,
            stacklevel=4,
        )
        return

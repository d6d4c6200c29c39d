"""Estimates of the memory that the shells take on one rank, made before anything big exists.

The factors count the arrays that are alive at once, and are fitted to measured peaks.
"""

from collections.abc import Callable
from math import comb
from typing import Any

import numpy as np

from ase_gutzwiller.engine.embedding.correlators import Correlator
from ase_gutzwiller.engine.embedding.valences import (
    first_window,
    given_window,
    most_phi_size,
    phi_size,
)
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.runtime.memory import memory_limit, ranks_here, require_memory
from ase_gutzwiller.runtime.threads import rank_count, worker_count

#: (purpose, remedy) -> bytes.
Needs = dict[tuple[str, str], float]


def check_memory(layout: Layout, correlator: Correlator, others: Needs, copies: int = 1) -> None:
    """Raise unless `copies` of the layout's shells fit, together with `others`."""
    most = others | _shells(layout, correlator, _most_phi_bytes)
    if copies * sum(most.values()) <= memory_limit():
        return
    needs = others | _shells(
        layout,
        correlator,
        lambda site: 8 * phi_size(site, given_window(site) or first_window(site)),
    )
    require_memory({reason: copies * size for reason, size in needs.items()})


def _shells(layout: Layout, correlator: Correlator, phi_bytes: Callable[[Site], int]) -> Needs:
    sites = layout.sites
    if not sites:
        return {}
    kinds: dict[tuple[Any, ...], list[Site]] = {}
    for site in sites:
        kinds.setdefault((site.names, *site.invariants.sizes), []).append(site)
    # A machine's memory is common to its ranks, so a site counts by its share of them.
    local = ranks_here()
    solved_here = min(len(sites), -(-len(sites) // rank_count()) * local)
    owned, busy = solved_here / len(sites) / local, min(solved_here / local, worker_count())
    held = working = 0.0
    for first, *others in kinds.values():
        phi = phi_bytes(first) if correlator.renormalises or not first.is_large else 0
        held += (1 + len(others)) * phi * (3 + 20 * owned * correlator.renormalises)
        if correlator.renormalises:
            response = 7 * sum(first.invariants.sizes) * _common_valences(first)
            working = max(working, busy * phi * (150 + response))
    kind = "paired shell" if layout.nambu else "shell"
    label = f"{len(sites)} inequivalent {kind}{'s' * (len(sites) > 1)}"
    keep_symmetry = "Keep more symmetry, or correlate fewer atoms or orbitals (t2g in place of d)."
    if any(site.is_large for site in sites):
        keep_symmetry = 'Keep more symmetry, give fewer valences=, or use correlator="general".'
    return {
        (f"the atomic states of {label}", keep_symmetry): held + working,
        (f"the {layout.size} unknowns of {label}", keep_symmetry): 50.0 * layout.size**2,
    }


def _most_phi_bytes(site: Site) -> int:
    """A complex φ that keeps only N, or with pairing its parity. Its true blocks take time."""
    return 8 * (
        4**site.physical_modes
        if site.doubling > 1
        else most_phi_size(site, given_window(site) or first_window(site))
    )


def _common_valences(site: Site) -> float:
    """The share of φ that the response keeps when it leaves out the rare valences."""
    if site.doubling > 1 or site.is_large:
        return 1.0
    if site.occupation is None:
        return 0.7
    sizes = np.array([comb(site.modes, count) ** 2 for count in range(site.modes + 1)])
    return sizes[np.abs(np.arange(len(sizes)) - site.occupation) < 2.5].sum() / sizes.sum()

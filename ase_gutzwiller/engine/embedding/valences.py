"""Valence windows: the electron numbers that φ may have, and what leaving out the others costs.

Shells of up to five orbitals keep every valence. A larger one starts with those beside its
occupation, and gains more until its edges have a negligible weight.
"""

from math import comb

import numpy as np

from ase_gutzwiller.atom.blocks import block_sizes
from ase_gutzwiller.atom.double_counting import mean_interactions
from ase_gutzwiller.engine.embedding.atom import LocalHamiltonian
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.memory import memory_limit

#: The probability of an outermost valence that counts as negligible.
NEGLIGIBLE = 1e-3
#: Real numbers in φ up to which a window grows. A solution then takes minutes.
LARGEST_PHI = 1.5e6
#: Those of a magnet up to which an exact solution is the first choice, and a second one.
_LARGEST_MAGNET, _LARGEST_MAGNET_AS_FALLBACK = 1e5, 3e5
#: The copies of φ that a solution and its response hold at once.
_COPIES = 300


def given_window(site: Site) -> range | None:
    return None if site.valences is None else range(site.valences[0], site.valences[1] + 1)


def first_window(site: Site) -> range | None:
    """None stands for all valences. A large shell reaches even a given window from a narrower."""
    given = given_window(site)
    if not site.is_large:
        return given
    modes, count = site.physical_modes, site.likely_occupation
    count = modes / 2 if count is None else count
    # Few states have very few electrons or holes, so those valences cost nothing.
    low, high = int(np.floor(count + 0.15)) - 1, int(np.ceil(count - 0.15)) + 1
    low, high = 0 if low < 3 else low, modes if high > modes - 3 else high
    low, high = min(low, modes - 3), max(high, 3)
    if given is None:
        return range(low, high + 1)
    inside = range(max(low, given[0]), min(high, given[-1]) + 1)
    return inside if len(inside) > 2 else given


def phi_size(site: Site, window: range | None) -> int:
    """The real numbers in φ, counted without making it."""
    local = LocalHamiltonian.of(site)
    sizes = block_sizes(local.allowed, local.tensor != 0, window)
    return int(sizes @ sizes) * (2 if np.iscomplexobj(local.bases.general) else 1)


def most_phi_size(site: Site, window: range | None) -> int:
    """The same without any symmetry, which takes no time."""
    modes = site.physical_modes
    return 2 * sum(comb(modes, count) ** 2 for count in window or range(modes + 1))


def fits_exactly(site: Site, window: range | None, as_fallback: bool = False) -> bool:
    """Otherwise selected CI is better, and soon so for a magnet, which has few determinants."""
    magnet = _LARGEST_MAGNET_AS_FALLBACK if as_fallback else _LARGEST_MAGNET
    most = min(magnet if site.moment.any() else LARGEST_PHI, memory_limit() / 8 / _COPIES)
    return most_phi_size(site, window) <= most or phi_size(site, window) <= most


def edge_weights(probabilities: Array, window: range | None) -> tuple[float, float]:
    """Those of the lowest and highest valence; 0 where the shell has none beyond."""
    if window is None:
        return 0.0, 0.0
    low, high = probabilities[[window[0], window[-1]]].tolist()
    return low * (window[0] > 0), high * (window[-1] < len(probabilities) - 1)


def widened(
    site: Site, window: range | None, probabilities: Array, negligible: float = NEGLIGIBLE
) -> range | None:
    """One more valence at each edge that has weight, the heavier first, as far as φ fits."""
    if window is None or site.valences is not None:
        return given_window(site)
    weights, most = (
        edge_weights(probabilities, window),
        min(LARGEST_PHI, memory_limit() / 8 / _COPIES),
    )
    for side in np.argsort(weights)[::-1].tolist():
        wider = range(window.start - (side == 0), window.stop + (side == 1))
        if weights[side] > negligible and phi_size(site, wider) <= most:
            window = wider
    return window


def window_error(
    site: Site, window: range | None, probabilities: Array, half_bandwidth: float
) -> float:
    """An estimate from above of what further valences would gain, in eV.

    Probabilities fall ever faster away from the mean, so the next is below p_edge²/p_inner. A state
    that lies ΔE higher and has the weight p gains p ΔE. The window itself lowers p_edge, hence a 3.
    """
    if window is None:
        return 0.0
    mean, total = probabilities @ np.arange(len(probabilities)), 0.0
    repulsion = abs(mean_interactions(site.tensor)[0])
    for weight, edge, inward in zip(
        edge_weights(probabilities, window), (window[0], window[-1]), (1, -1), strict=True
    ):
        distance = abs(edge - inward - mean)
        excitation = repulsion * distance**2 / 2 + 2 * half_bandwidth * distance
        total += (
            weight * min(1.0, 3 * weight / max(probabilities[edge + inward], 1e-300)) * excitation
        )
    return float(total)


def is_surely_localised(
    site: Site, count: int, gap: float, half_bandwidth: float, rms_hopping: float
) -> bool:
    """Whether a paramagnet with `count` electrons in each shell is beyond the Mott transition.

    m equal modes, filled to x = n/m, have U_c = |e| [√(n(m−n+1)) + √((n+1)(m−n))]² / m x(1−x). In
    bands within ±W the kinetic energy of one is |e| ≤ W min(x, 1−x), and by Schwarz's inequality
    |e|² ≤ ⟨ε²⟩ x(1−x). Multiplets only lower U_c, and a crystal field leaves fewer modes or
    electrons. U is the atom's `gap`, or less where its further valences lie closer.
    """
    modes, (u, j) = site.physical_modes, mean_interactions(site.tensor)

    def critical(n: int, m: int) -> float:
        x, steps = n / m, (n * (m - n + 1)) ** 0.5 + ((n + 1) * (m - n)) ** 0.5
        by_variance = rms_hopping * (x * (1 - x)) ** 0.5
        return min(half_bandwidth * min(x, 1 - x), by_variance) * steps**2 / (m * x * (1 - x))

    subsets = ((n, m) for n in range(1, count + 1) for m in range(n + 1, n + modes - count + 1))
    return bool(
        min(gap, u - 2 * abs(j)) > max((critical(*each) for each in subsets), default=np.inf)
    )

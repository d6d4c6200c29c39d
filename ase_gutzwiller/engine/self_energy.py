"""The self-energy that quasi-particle modes stand for.

    G(k, ω) = r† [ω + μ − r ε(k) r† − η]⁻¹ r = [g(ω)⁻¹ − ε(k)]⁻¹,   g(ω) = r† (ω + μ − η)⁻¹ r

So Σ(ω) = ω + μ − levels − g(ω)⁻¹. It is linear in ω, and has a pole for each ghost.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.runtime.checks import energy_grid, finite_number


def checked_energies(energies: ArrayLike) -> Array:
    values = np.atleast_1d(np.asarray(energies))
    if values.ndim != 1 or values.dtype.kind not in "iufc" or not np.isfinite(values).all():
        raise ValueError(
            "energies must list finite real or complex values in eV from the Fermi level, such as "
            f"numpy.linspace(-5, 5, 1001) + 0.05j; got {energies!r}."
        )
    return values


def checked_spectrum(energies: ArrayLike, broadening: float) -> tuple[Array, float]:
    grid = energy_grid(energies, " from the Fermi level", "numpy.linspace(-10, 5, 1001)")
    if (width := finite_number(broadening, "broadening")) <= 0:
        raise ValueError(f"broadening must be a positive half width in eV, got {broadening!r}.")
    if len(grid) > 1 and (step := float(np.median(np.diff(np.sort(grid))))) > 2 * width:
        warnings.warn(
            f"The energies lie {step:.2g} eV apart, so they miss peaks of half width {width:g} eV. "
            "Use more energies, or a larger broadening.",
            stacklevel=3,
        )
    return grid, width


def inverse_propagator(eta: Array, r: Array, energies: Array) -> Array:
    """g⁻¹ for η counted from the Fermi level; (m, m), (m, M), (energy,) -> (energy, M, M).

    It stays finite at the poles of g, which lie at the Fermi level of a symmetric metal.
    """
    size = r.shape[1]
    left, sizes, right = np.linalg.svd(r)
    if sizes[-1] < 1e-7:
        raise ValueError(
            "Without ghosts, a Mott-localised orbital has r = 0 and an infinite self-energy. Use "
            "ghosts=2, which gives it Hubbard bands."
        )
    own, ghosts = left[:, :size], left[:, size:]
    poles, vectors = np.linalg.eigh(dagger(ghosts) @ eta @ ghosts)
    couplings = dagger(own) @ eta @ ghosts @ vectors
    # Modes that are localised or idle have no weight, and must not give 0/0.
    is_coupled = np.linalg.norm(couplings, axis=0) > 1e-9
    poles, couplings = poles[is_coupled], couplings[:, is_coupled]
    with np.errstate(divide="ignore", invalid="ignore"):
        delayed = (couplings / (energies[:, None, None] - poles)) @ dagger(couplings)
        inner = energies[:, None, None] * np.eye(size) - dagger(own) @ eta @ own - delayed
        inverse = dagger(right) / sizes
        return inverse @ inner @ dagger(inverse)


def green_function(eta: Array, r: Array, hoppings: Array, energies: Array) -> Array:
    """The diagonal of G for matrices ε (point, M, M); shape (point, energy, M)."""
    levels, vectors = np.linalg.eigh(r @ hoppings @ dagger(r) + eta)
    weights = np.abs(dagger(vectors) @ r) ** 2
    return 1 / (energies[:, None] - levels[:, None]) @ weights

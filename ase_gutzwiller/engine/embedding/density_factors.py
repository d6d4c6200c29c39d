"""g(ρ) = [ρ(1−ρ)]^(−1/2) and s(ρ) = ρ g(ρ), with their first two derivatives.

Derivatives of matrix functions are divided differences in the eigenbasis of ρ (Daleckii–Krein).
Those of x^(−1/2) have closed forms, so degenerate occupations need no special case.
"""

from functools import cached_property

import numpy as np

from ase_gutzwiller.engine.variables.invariants import (
    Invariants,
    combine,
    coordinates,
)
from ase_gutzwiller.numerics.arrays import Array, dagger, largest


class DensityFactors:
    """How the atom's amplitudes D = g(ρ) Y and its Gaussian state depend on (ρ, Y)."""

    def __init__(self, bases: Invariants, density: Array, kinetic: Array) -> None:
        self.density = bases.density(density)
        self._filling, self._orbitals = np.linalg.eigh(self.density)
        self._hermitian = self._inward(bases.hermitian)
        self._general = dagger(self._orbitals) @ bases.general
        self._kinetic = combine(self._general, kinetic)
        self.roots = np.sqrt(self._filling * (1 - self._filling))
        a, b = self.roots[:, None], self.roots
        self._inner = 1 - self._filling[:, None] - self._filling
        self._outer = -1 / (a * b * (a + b))
        self._first = self._outer * self._inner
        self._changes = self._first * self._hermitian
        #: ∂D/∂Y, symmetric, (p_r, p_r).
        self.by_kinetic = coordinates(self._general, self._general / a)
        #: ∂D/∂ρ, (p_r, p_h).
        self.by_density = coordinates(self._general, self._changes @ self._kinetic).T
        #: D, (p_r,).
        self.amplitudes = self.by_kinetic @ kinetic
        self.largest_amplitude = largest(combine(bases.general, self.amplitudes)) / 2
        #: ∂m/∂r for m = g⁻¹ r, (p_r, p_r).
        self.transfer_by_r = coordinates(self._general, self._general * a)

    def _inward(self, matrices: Array) -> Array:
        return dagger(self._orbitals) @ matrices @ self._orbitals

    @cached_property
    def is_delicate(self) -> bool:
        """Whether a nearly full or empty orbital may turn, which outdates any response at once."""
        extreme = self.roots < 0.02
        apart = np.abs(self._filling[extreme, None] - self._filling) > 1e-3
        return bool(
            (np.abs(self._hermitian[:, extreme]).max(axis=0, initial=0) * apart > 1e-6).any()
        )

    def inactive(self, below: float) -> tuple[Array, int]:
        """+1 on the orbitals that are empty to within `below`, −1 on full ones; and how many."""
        signs = 1.0 * (self._filling < below) - (self._filling > 1 - below)
        return (self._orbitals * signs) @ dagger(self._orbitals), int(np.abs(signs).sum())

    @cached_property
    def _generators(self) -> Array:
        change = (self._filling[:, None] * self._first + 1 / self.roots) * self._hermitian
        return change * (self.roots / self._filling)[:, None]

    @cached_property
    def generators(self) -> Array:
        """X_a = s⁻¹ ∂s/∂ρ_a, with which ∂√ρ̂₀/∂ρ_a ∝ √ρ̂₀ X̂_a; shape (p_h, M, M)."""
        return self._orbitals @ self._generators @ dagger(self._orbitals)

    @cached_property
    def _second(self) -> Array:
        """g[i, k, j], by the chain rule for divided differences."""
        a, b, c = np.ix_(self.roots, self.roots, self.roots)
        outer = (a + b + c) / (a * b * c * (a + b) * (b + c) * (a + c))
        return outer * self._inner[:, :, None] * self._inner - self._outer[:, None, :]

    def _paired(self, differences: Array, weight: Array) -> Array:
        """Re Tr(weight ∂²f/∂ρ_a∂ρ_b) from second divided differences of f; shape (p_h, p_h)."""
        half = np.einsum("aik,ikj->akj", self._hermitian, differences * weight.T[:, None, :])
        product = coordinates(self._hermitian.conj(), half)
        return product + product.T

    def amplitude_curvature(self, transfer: Array) -> tuple[Array, Array]:
        """The ρρ and ρY second derivatives of ⟨m, g(ρ) Y⟩ at fixed m."""
        matrix = combine(self._general, transfer)
        mixed = coordinates(self._general, self._changes @ matrix)
        return self._paired(self._second, self._kinetic @ dagger(matrix)), mixed

    def generator_curvature(self, weight: Array) -> Array:
        """∂/∂ρ_b of Re Tr(weight X_a) at fixed weight (M, M); shape (p_h, p_h)."""
        weight = self._inward(weight)
        second = self._filling[:, None, None] * self._second + self._first
        direct = self._paired(second, weight * (self.roots / self._filling))
        return direct - coordinates(dagger(self._generators), self._generators @ weight)


def straightened(bases: Invariants, found: Array, target: Array) -> Array:
    """ρ′ − ρ as u′(ρ′)⁻¹ [u(ρ′) − u(ρ)], with u = (2ρ − 1) g(ρ); all in coordinates (p_h,).

    Without interaction u is linear in Λ, even where ρ′ changes by orders of magnitude.
    """
    fillings, orbitals = np.linalg.eigh(bases.density(np.array([found, target])))
    if np.abs(fillings[1] - 0.5).max() >= 0.5:
        return found - target
    fillings = np.clip(fillings, 1e-14, 1 - 1e-14)
    roots = np.sqrt(fillings * (1 - fillings))
    values, overlap = (2 * fillings - 1) / roots, dagger(orbitals[0]) @ orbitals[1]
    # With ρ = sin²θ, u = −2 cot 2θ, and its divided differences are these.
    a, b = np.sqrt(fillings[0]), np.sqrt(1 - fillings[0])
    cosine, sine = np.outer(b, b) + np.outer(a, a), np.outer(a, b) + np.outer(b, a)
    slopes = cosine / (sine * np.outer(roots[0], roots[0]))
    change = (np.diag(values[0]) - (overlap * values[1]) @ dagger(overlap)) / slopes
    return coordinates(bases.hermitian, orbitals[0] @ change @ dagger(orbitals[0]))

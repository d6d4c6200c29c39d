"""The free Hamiltonian that joins the lattice's modes to the embedding's bath.

    H₀ = [[η, r D†/2], [D r†/2, −Λ]]

A solution has the lattice's (ρ, Y) and the embedding's (ρ′, m) in H₀ too. Exchanging (η, r) with
(Λ, D) exchanges those two pairs. So one function gives the bath that matches the lattice, and the
potentials that match the embedding. At zero temperature it has a closed form: Lanatà, Lee, Yao and
Dobrosavljević, Phys. Rev. B 96, 195126 (2017).
"""

from typing import NamedTuple

import numpy as np

from ase_gutzwiller.engine.embedding.density_factors import DensityFactors
from ase_gutzwiller.engine.variables.invariants import Invariants, combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger
from ase_gutzwiller.zone.smearing import FermiDirac

_STEPS = 25
#: Combinations of parameters that move the densities less than this share don't count.
_RANK = 1e-10


class Derivatives(NamedTuple):
    """Of a partner by the given potentials, and by the given densities."""

    by_own: Array
    by_densities: Array


def inside(bases: Invariants, density: Array, margin: float) -> Array:
    """Coordinates of ρ with its occupations kept a `margin` away from 0 and 1."""
    filling, orbitals = np.linalg.eigh(bases.density(density))
    change = np.clip(filling, margin, 1 - margin) - filling
    if not change.any():
        return density
    return density + coordinates(bases.hermitian, (orbitals * change) @ dagger(orbitals))


class ColdMatch:
    """D = g(ρ) Y and Λ = ∂⟨g⁻¹r, g(ρ) Y⟩/∂ρ − η, for `own` = (η, r) and `densities` = (ρ, Y)."""

    mismatch = 0.0

    def __init__(self, bases: Invariants, own: Array, densities: Array, margin: float) -> None:
        count = bases.sizes[0]
        self.density = inside(bases, densities[:count], margin)
        self.factors = factors = DensityFactors(bases, self.density, densities[count:])
        self._transfer = factors.transfer_by_r @ own[count:]
        levels = factors.by_density.T @ self._transfer - own[:count]
        self.partner = np.concatenate([levels, factors.amplitudes])

    def derivatives(self) -> Derivatives:
        factors, count = self.factors, len(self.density)
        twice, mixed = factors.amplitude_curvature(self._transfer)
        by_r = factors.by_density.T @ factors.transfer_by_r
        by_own = np.zeros((len(self.partner),) * 2)
        by_own[:count] = np.hstack([-np.eye(count), by_r])
        return Derivatives(
            by_own,
            np.block([[twice - by_r @ mixed.T, mixed], [factors.by_density, factors.by_kinetic]]),
        )


class FreeState:
    """H₀ at a temperature, for `own` = (η, r) and `partner` = (Λ, D)."""

    def __init__(self, bases: Invariants, own: Array, partner: Array, temperature: float) -> None:
        self._bases, self._temperature, count = bases, temperature, bases.sizes[0]
        eta, levels = combine(bases.hermitian, np.array([own[:count], partner[:count]]))
        self._r, self._d = combine(bases.general, np.array([own[count:], partner[count:]]))
        coupling, size = self._r @ dagger(self._d) / 2, len(eta)
        matrix = np.block([[eta, coupling], [dagger(coupling), -levels]])
        self._energies, self._vectors = np.linalg.eigh(matrix)
        self._filling = FermiDirac.occupation(self._energies / temperature)
        density = (self._vectors * self._filling) @ dagger(self._vectors)
        self._across = density[:size, size:]
        #: (ρ, Y).
        self.densities = np.concatenate(
            [
                coordinates(bases.hermitian, density[:size, :size]),
                coordinates(bases.general, self._across @ self._d),
            ]
        )
        #: −TS, and Ω₀ with the constant Tr Λ that the embedding Hamiltonian has too.
        self.entropy_term = -temperature * FermiDirac.entropy(self._energies / temperature).sum()
        self.energy = self._filling @ self._energies + self.entropy_term + np.trace(levels).real

    def hessians(self) -> tuple[Array, Array]:
        """∂(ρ, Y) by `own`, and by `partner`."""
        bases, (upper, lower) = self._bases, np.split(self._vectors, 2)
        halves = (
            dagger(upper) @ bases.general @ (dagger(self._d) @ lower) / 2,
            dagger(lower) @ bases.general @ (dagger(self._r) @ upper) / 2,
        )
        levels = dagger(upper) @ bases.hermitian @ upper, -dagger(lower) @ bases.hermitian @ lower
        own, partner = (
            np.concatenate([each, half + dagger(half)])
            for each, half in zip(levels, halves, strict=True)
        )
        # (f_n − f_m)/(E_n − E_m), in a form that is accurate for close levels and in the tails.
        gaps = np.maximum(np.abs(self._energies[:, None] - self._energies), 1e-300)
        lowest = np.minimum(self._energies[:, None], self._energies) / self._temperature
        highest = np.maximum(self._energies[:, None], self._energies) / self._temperature
        shares = FermiDirac.occupation(lowest) * FermiDirac.occupation(-highest)
        weighted = own * (shares * np.expm1(-gaps / self._temperature) / gaps)
        mixed, count = coordinates(partner, weighted), bases.sizes[0]
        mixed[count:, count:] += coordinates(bases.general, self._across @ bases.general).T
        return coordinates(own, weighted), mixed


class ThermalMatch:
    """The partner at which H₀ has `densities`, by Levenberg–Marquardt steps from `start`.

    If there is none, `mismatch` tells how near the best one comes.
    """

    def __init__(
        self,
        bases: Invariants,
        own: Array,
        densities: Array,
        start: Array,
        temperature: float,
        units: Array,
    ) -> None:
        """`units` are the typical sizes of the partner's coordinates."""
        self._units, self.partner = units, start
        self.state = FreeState(bases, own, start, temperature)
        #: Y is an energy where the partner is the bath, and then D is one too.
        self._weights = np.where(np.arange(len(units)) < bases.sizes[0], 1, 1 / units)
        missing, radius = self._weights * (densities - self.state.densities), 0.3
        for _ in range(_STEPS * bool(len(units))):
            left, values, right = self._decomposed(self.state.hessians()[1])
            along = left.T @ missing
            if np.linalg.norm(along / values) < 1e-11 or np.linalg.norm(along) < 1e-15:
                break
            while radius > 1e-12:
                step = _bounded(values, along, radius)
                partner = self.partner + units * (step @ right)
                state = FreeState(bases, own, partner, temperature)
                left_over = self._weights * (densities - state.densities)
                # Newton's next step, since the densities hardly feel the remoter levels.
                damping = along / np.where(step == 0, 1, step)
                again = (left.T @ left_over - along + values * step) / np.where(
                    step == 0, 1, damping
                )
                length, ratio = np.linalg.norm(step), np.linalg.norm(again) / np.linalg.norm(step)
                radius = min(length * np.clip(0.4 / (ratio + 1e-9), 0.2, 4), 1.0)
                if ratio < 0.8:
                    self.partner, self.state, missing = partner, state, left_over
                    break
                if length < 1e-7:
                    radius = 0.0
            if radius < 1e-12:
                break
        self.mismatch = float(np.abs(missing).max(initial=0.0))

    def _decomposed(self, mixed: Array) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(self._weights[:, None] * mixed * self._units)
        kept = values > max(_RANK * values.max(initial=0.0), 1e-14)
        return left[:, kept], values[kept], right[kept]

    def derivatives(self) -> Derivatives:
        by_own, mixed = self.state.hessians()
        left, values, right = self._decomposed(mixed)
        inverse = self._units[:, None] * (right.T / values @ left.T) * self._weights
        return Derivatives(-inverse @ by_own, inverse)


def _bounded(values: Array, along: Array, radius: float) -> Array:
    """The least damped solution of values·step = along that is no longer than `radius`."""
    least, most = values[-1] ** 2, max(np.linalg.norm(values * along) / radius, values[-1] ** 2)
    steps = values * along / (values**2 + np.append(0, np.geomspace(least, 2 * most, 60))[:, None])
    return steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius)]

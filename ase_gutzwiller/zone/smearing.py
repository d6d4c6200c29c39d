"""Gaussian and Fermi–Dirac smearing, as functions of x = (ε − μ)/width."""

import numpy as np

from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import finite_number, unknown
from ase_gutzwiller.zone.fermi_level import (
    COUNT_TOLERANCE,
    fill_sharply,
    find_root,
    last_occupied_level,
    rounding_noise,
    weighted_count,
)
from ase_gutzwiller.zone.filling import Filling
from ase_gutzwiller.zone.integrator import Integrator, grid_points_between


class Gaussian:
    """f(x) = ½ erfc(x)."""

    #: The tails are below 1e-26 beyond this |x|.
    reach = 8.0

    @staticmethod
    def occupation(x: Array) -> Array:
        """f(x)."""
        from scipy.special import erfc

        return erfc(x) / 2

    @staticmethod
    def delta(x: Array) -> Array:
        """−f′(x) = exp(−x²)/√π."""
        return np.exp(-np.square(x)) / np.pi**0.5

    @staticmethod
    def entropy(x: Array) -> Array:
        """s(x) = exp(−x²)/(2√π), which obeys s′ = x f′; a state adds −width·s to the energy."""
        return Gaussian.delta(x) / 2

    @staticmethod
    def log_tail(x: Array) -> tuple[Array, Array]:
        """ln f and −d ln f/dx for x > −20, without underflow."""
        from scipy.special import erfcx

        scaled = erfcx(x)
        return np.log(scaled / 2) - x**2, 2 / (np.pi**0.5 * scaled)


class FermiDirac:
    """f(x) = 1/(1 + exp(x))."""

    reach = 60.0

    @staticmethod
    def occupation(x: Array) -> Array:
        """f(x)."""
        tail = np.exp(-np.abs(x))
        return np.where(np.greater(x, 0), tail, 1) / (1 + tail)

    @staticmethod
    def delta(x: Array) -> Array:
        """−f′(x) = f(1 − f)."""
        tail = np.exp(-np.abs(x))
        return tail / (1 + tail) ** 2

    @staticmethod
    def entropy(x: Array) -> Array:
        """s(x) = −f ln f − (1 − f) ln(1 − f); a state adds −width·s to the energy."""
        tail = np.exp(-np.abs(x))
        return np.log1p(tail) + np.abs(x) * tail / (1 + tail)

    @staticmethod
    def log_tail(x: Array) -> tuple[Array, Array]:
        """ln f and −d ln f/dx, without underflow."""
        return -np.logaddexp(0, x), FermiDirac.occupation(-x)


SHAPES: dict[str, type[Gaussian] | type[FermiDirac]] = {
    "fermi-dirac": FermiDirac,
    "gaussian": Gaussian,
}


def filling_at(
    level: float,
    energies: Array,
    weights: Array,
    shape: type[Gaussian] | type[FermiDirac],
    width: float,
    degeneracy: float,
) -> Filling:
    """The occupations at a given Fermi level. A `degeneracy` of 0 leaves out the entropy."""
    x = (energies - level) / width
    entropy = float(shape.entropy(x).sum(axis=(0, 2)) @ weights)
    return Filling(
        shape.occupation(x), shape.delta(x) / width, level, -degeneracy * width * entropy
    )


class Smearing(Integrator):
    """Occupations f((ε − μ)/width) on any weighted points; width 0 is a sharp step."""

    def __init__(self, name: str, width: float, weights: Array) -> None:
        super().__init__(weights)
        if name not in SHAPES:
            raise ValueError(unknown("smearing", name, SHAPES))
        if finite_number(width, "The smearing width") < 0:
            raise ValueError(f"The smearing width must not be negative, got {width!r}.")
        self.name, self.width, self._shape = name, float(width), SHAPES[name]
        self.occupation = self._shape.occupation
        self.delta = self._shape.delta
        self.entropy = self._shape.entropy

    @property
    def reach(self) -> float:
        return self._shape.reach * self.width

    def _fill_partly(
        self, energies: Array, target: float, degeneracy: float, guess: float | None
    ) -> Filling:
        if self.width <= 100 * rounding_noise(energies):
            return fill_sharply(energies, self.weights, target)
        weights = np.broadcast_to(self.weights[:, None], energies.shape)

        def split(level: float) -> tuple[Array, Array, Array]:
            """Masks of the full and the partly filled states, and x of the latter."""
            full = energies < level - self.reach
            near = (energies <= level + self.reach) & ~full
            return full, near, (energies[near] - level) / self.width

        def excess(level: float) -> tuple[float, float]:
            full, near, x = split(level)
            shares = weights[near]
            count = weighted_count(full, self.weights) + (shares * self.occupation(x)).sum()
            return float(count - target), float(shares @ self.delta(x)) / self.width

        level = self._level_in_gap(energies, target)
        if level is None:
            if guess is None or not np.isfinite(guess):
                guess = last_occupied_level(energies, self.weights, target)
            bracket = float(energies.min()) - self.reach, float(energies.max()) + self.reach
            level = find_root(excess, float(guess), *bracket, COUNT_TOLERANCE * target)

        full, near, x = split(level)
        occupations, slopes = full.astype(float), np.zeros(energies.shape)
        occupations[near], slopes[near] = self.occupation(x), self.delta(x) / self.width
        missing = target - weighted_count(occupations, self.weights)
        total_slope = weighted_count(slopes, self.weights)
        if COUNT_TOLERANCE * target < abs(missing) < 1e-3 * self.width * total_slope:
            # The rest of the way is shorter than the spacing of floats near the Fermi level.
            occupations += slopes * (missing / total_slope)
        entropy = float((weights[near] * self.entropy(x)).sum())
        return Filling(occupations, slopes, level, -degeneracy * self.width * entropy)

    def _level_in_gap(self, energies: Array, target: float) -> float | None:
        """Where electrons and holes balance, if whole bands are filled up to a gap.

        The tails there are lost in the rounding of the electron number, so their logarithms are
        compared.
        """
        filled = round(target)
        if abs(target - filled) > COUNT_TOLERANCE * target:
            return None
        top = np.sort(energies.max(axis=1), axis=None)[filled - 1]
        bottom = np.sort(energies.min(axis=1), axis=None)[filled]
        if bottom - top < self.width:
            return None
        weights = np.broadcast_to(self.weights[:, None], energies.shape)
        margin = 2 * self.reach
        valence = (top - margin <= energies) & (energies <= top) & (weights > 0)
        conduction = (bottom <= energies) & (energies <= bottom + margin) & (weights > 0)
        if not (valence.any() and conduction.any()):
            return float(top + bottom) / 2

        def log_carriers(states: Array, sign: int, level: float) -> tuple[float, float]:
            logs, rates = self._shape.log_tail(sign * (energies[states] - level) / self.width)
            terms = weights[states] * np.exp(logs - logs.max())
            return logs.max() + np.log(terms.sum()), terms @ rates / (terms.sum() * self.width)

        def imbalance(level: float) -> tuple[float, float]:
            electrons, rise = log_carriers(conduction, 1, level)
            holes, fall = log_carriers(valence, -1, level)
            return float(electrons - holes), float(rise + fall)

        bracket = float(top) - self.reach, float(bottom) + self.reach
        return find_root(imbalance, float(top + bottom) / 2, *bracket, COUNT_TOLERANCE)

    def _density(self, energies: Array, grid: Array, projections: Array) -> Array:
        from scipy.sparse import coo_array

        if self.width == 0:
            raise ValueError(
                "Discrete levels have no density of states at zero width: give a positive width."
            )
        levels = energies.ravel()
        shares = (projections * self.weights[:, None, None]).reshape(len(levels), -1)
        density = np.zeros((len(grid), shares.shape[1]))
        for states, points in grid_points_between(grid, levels - self.reach, levels + self.reach):
            peaks = self.delta((levels[states] - grid[points]) / self.width) / self.width
            density += coo_array((peaks, (points, states)), (len(grid), len(levels))) @ shares
        return density

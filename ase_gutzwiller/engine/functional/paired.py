"""The functional of a paired state, which keeps its electron number within reach."""

from collections.abc import Sequence

import numpy as np

from ase_gutzwiller.engine.embedding.base import SiteSolution
from ase_gutzwiller.engine.functional.energy import Functional, Iterate
from ase_gutzwiller.engine.lattice.base import QuasiParticles
from ase_gutzwiller.engine.variables.constraints import ELECTRONS
from ase_gutzwiller.numerics.arrays import Array

#: The share of the electrons, or holes, that may be amiss before μ is sought, and after.
_STRAYED, _MET = 0.25, 0.02
_TRIALS = 25


class PairedFunctional(Functional):
    """Tightly bound electrons fill or empty a shell within a tiny range of μ.

    Outside it Newton's step has no slope to follow. So where the number has strayed, μ is first
    found at fixed bands, as the maximum of the concave Lagrangian.
    """

    def evaluate(
        self,
        bands: QuasiParticles,
        fields: Array,
        guess: Array,
        previous: Sequence[SiteSolution | None] | None,
        accuracy: float,
        compliances: tuple[Array, ...] | None = None,
        chi: Array | None = None,
    ) -> Iterate:
        iterate = super().evaluate(bands, fields, guess, previous, accuracy, compliances, chi)
        index = [each.name for each in self.constraints].index(ELECTRONS)
        constraint = self.constraints[index]
        carriers = 2 * self.layout.orbitals - abs(constraint.target)
        # At fixed bands μ moves neither a mean field's electrons nor uncorrelated ones.
        if not self.correlator.renormalises or constraint.outside is not None:
            return iterate
        if abs(iterate.violation[index]) < _STRAYED * carriers:
            return iterate
        step, sides = 0.03 * self.lattice.half_bandwidth, {}
        finest = 1e-9 * self.lattice.half_bandwidth
        for _ in range(_TRIALS):
            sides[iterate.violation[index] > 0] = iterate
            fields = iterate.fields.copy()
            if len(sides) == 2:
                if sides[False].fields[index] - sides[True].fields[index] < finest:
                    break
                fields[index] = _crossing(sides[True], sides[False], index)
            else:
                fields[index] += np.sign(iterate.violation[index]) * step
                step *= 3
            iterate = super().evaluate(
                bands, fields, iterate.output, iterate.solutions, accuracy, iterate.compliances
            )
            if abs(iterate.violation[index]) < _MET * carriers:
                break
        return iterate


def _crossing(rising: Iterate, falling: Iterate, index: int) -> float:
    """The field at which the tangents to the Lagrangian meet, kept well between the two."""
    width = falling.fields[index] - rising.fields[index]
    up, down = rising.violation[index], falling.violation[index]
    share = (falling.lagrangian - rising.lagrangian - down * width) / ((up - down) * width)
    return float(rising.fields[index] + np.clip(share, 0.05, 0.95) * width)

"""Whether a state has the magnetic order of its start, and the name of an order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.site import Site, transported
from ase_gutzwiller.numerics.arrays import Array, largest, normalised

#: A moment below this share of its start, or of 1 μB if that is less, has collapsed.
_COLLAPSED = 0.02
#: Two moments have turned against each other if their cosine has changed by this much.
_TURNED = 0.5
_SHOWN = 12


@dataclass(frozen=True, eq=False)
class MagneticOrder:
    """The spins (shell, 3) of the shells that started with one, in the order of their atoms.

    Spins that are free to turn may do so together, so the angles between them count.
    """

    started: Array
    found: Array

    @classmethod
    def of(cls, iterate: Iterate) -> "MagneticOrder":
        densities = [each.density for each in iterate.solutions]
        return cls.of_densities(iterate.functional.sites, densities)

    @classmethod
    def of_densities(cls, sites: Sequence[Site], densities: Sequence[Array]) -> "MagneticOrder":
        """From each site's physical density matrix, in Hermitian coordinates."""
        atoms, spins = [], []
        for site, density in zip(sites, densities, strict=True):
            if site.moment.any():
                start = site.spin_along(site.moment) / site.modes
                matrices = np.array([start, site.invariants.density(density)])
                for image in site.images:
                    atoms.append(image.atom)
                    moved = transported(image.transform, matrices)
                    spins.append(coordinates(site.spin_moment, moved) / [[1], [site.doubling]])
        ordered = np.reshape(spins, (-1, 2, 3))[np.argsort(atoms, kind="stable")]
        return cls(ordered[:, 0], ordered[:, 1])

    @property
    def _survives(self) -> Array:
        started, found = np.linalg.norm([self.started, self.found], axis=2)
        return found > _COLLAPSED * np.minimum(started, 1)

    @property
    def has_collapsed(self) -> bool:
        return bool(len(self.started) and not self._survives.any())

    @property
    def _keeps_angles(self) -> bool:
        if not self._survives.all():
            return False
        started, found = normalised(self.started), normalised(self.found)
        return largest(started @ started.T - found @ found.T) < _TURNED

    @property
    def is_reversed(self) -> bool:
        """Whether it is the starting order with every sign turned."""
        if not (len(self.started) and self._keeps_angles):
            return False
        return bool((normalised(self.started) * normalised(self.found)).sum(axis=1).max() < -0.99)

    @property
    def is_kept(self) -> bool:
        return self._keeps_angles and not self.is_reversed

    def warning(self) -> str:
        """Names both orders."""
        if self.has_collapsed:
            return (
                f"The {_name(self.started)} start has lost its moments: the result is "
                "non-magnetic. If that is expected, start without moments. Otherwise hold them "
                "with Shell(moment=...), or try larger starting moments or a smaller smearing."
            )
        found = self.found * self._survives[:, None]
        along = (found * normalised(self.started[:1])).sum(axis=1)
        listed = ", ".join(f"{value:+z.2f}" for value in along[:_SHOWN])
        return (
            f"The {_name(self.started)} start has turned into another order: the result is "
            f"{_name(found)}{' but reversed' * self.is_reversed}, "
            f"with shell moments of {listed}{', …' * (len(along) > _SHOWN)} μB "
            "along the first starting one. Don't take its energy for that of the start. "
            "Shell(moment=...) holds an order that is not a solution by itself."
        )


def _name(spins: Array) -> str:
    lengths = np.linalg.norm(spins, axis=1)
    directions = normalised(spins[lengths > 0])
    cosines = directions @ directions[0]
    if np.abs(cosines).min() < 0.9:
        return "non-collinear"
    if cosines.min() > 0:
        return "ferromagnetic" if lengths.all() else "ferromagnetic on some shells only"
    is_compensated = np.linalg.norm(spins.sum(axis=0)) < 0.05 * lengths.sum()
    return "antiferromagnetic" if is_compensated else "ferrimagnetic"

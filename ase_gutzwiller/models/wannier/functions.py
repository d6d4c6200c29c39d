"""What a Wannier function is said to be, in Wannier90's names for angular functions."""

from dataclasses import dataclass, field

import numpy as np

from ase_gutzwiller.atom.harmonics import ORBITALS, QUANTUM_NUMBERS, rotation_matrix
from ase_gutzwiller.models.tight_binding import Orbital
from ase_gutzwiller.numerics.arrays import Array

#: Names for each l of the Wannier90 user guide, in the order of its index mr.
SHELLS = {
    "sp3d2": tuple(f"sp3d2-{mr}" for mr in range(1, 7)),
    "sp3d": tuple(f"sp3d-{mr}" for mr in range(1, 6)),
    "sp3": tuple(f"sp3-{mr}" for mr in range(1, 5)),
    "sp2": tuple(f"sp2-{mr}" for mr in range(1, 4)),
    "sp": ("sp-1", "sp-2"),
    "s": ("s",),
    "p": ("pz", "px", "py"),
    "d": ("dz2", "dxz", "dyz", "dx2-y2", "dxy"),
    "f": ("fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"),
}
NAMES_BY_ELL = dict(enumerate(SHELLS.values(), -5))
#: Within one line of projections Wannier90 sorts by l and mr, whatever order is written.
WANNIER90_ORDER = tuple(name for names in SHELLS.values() for name in names)
HARMONICS = tuple(name for names in ORBITALS for name in names)

_TRIGONAL = (
    {"s": 3**-0.5, "px": -(6**-0.5), "py": 2**-0.5},
    {"s": 3**-0.5, "px": -(6**-0.5), "py": -(2**-0.5)},
    {"s": 3**-0.5, "px": 2 * 6**-0.5},
)
_HYBRID_SETS = {
    "sp": [{"s": 2**-0.5, "px": sign * 2**-0.5} for sign in (1, -1)],
    "sp2": list(_TRIGONAL),
    "sp3": [
        {"s": 0.5, "px": x / 2, "py": y / 2, "pz": x * y / 2} for x in (1, -1) for y in (1, -1)
    ],
    "sp3d": [*_TRIGONAL, *({"pz": sign * 2**-0.5, "dz2": 2**-0.5} for sign in (1, -1))],
    "sp3d2": [
        {"s": 6**-0.5, axis: sign * 2**-0.5, "dz2": dz2, "dx2-y2": planar}
        for axis, dz2, planar in (
            ("px", -(12**-0.5), 0.5),
            ("py", -(12**-0.5), -0.5),
            ("pz", 3**-0.5, 0.0),
        )
        for sign in (-1, 1)
    ],
}
#: Each hybrid in real harmonics, from the user guide's table.
HYBRIDS = {
    name: weights
    for family, members in _HYBRID_SETS.items()
    for name, weights in zip(SHELLS[family], members, strict=True)
}


@dataclass(frozen=True, eq=False)
class Function:
    """One Wannier function: on an `atom`, or on a Cartesian `site`, or of unknown place.

    `spin` is ±1 for the component of a spinor. `slack` is how far, in Å, `site` may lie from the
    atom that it means.
    """

    name: str | None = None
    site: Array | None = None
    axes: Array = field(default_factory=lambda: np.eye(3))
    atom: int | None = None
    spin: int = 0
    slack: float = 0.1

    def same_orbital(self, other: "Function") -> bool:
        """Whether the two differ in nothing but spin."""
        if self.site is None or other.site is None:
            same_site = self.site is other.site
        else:
            same_site = np.allclose(self.site, other.site, atol=1e-4)
        same_name = (self.name, self.atom) == (other.name, other.atom)
        return same_name and same_site and np.allclose(self.axes, other.axes, atol=1e-4)


def angular_vector(orbital: Orbital) -> Array | None:
    """The orbital in the 16 Cartesian harmonics from s to f, or None if it is none of these."""
    name = orbital.name.partition("#")[0]
    weights = {name: 1.0} if name in QUANTUM_NUMBERS else HYBRIDS.get(name)
    if weights is None:
        return None
    return harmonics_rotation(orbital.axes.T) @ [weights.get(each, 0.0) for each in HARMONICS]


def harmonics_rotation(rotation: Array) -> Array:
    """D(R) on all those harmonics together; shape (16, 16)."""
    matrix = np.zeros((len(HARMONICS),) * 2)
    for ell in range(len(ORBITALS)):
        span = slice(ell**2, (ell + 1) ** 2)
        matrix[span, span] = rotation_matrix(ell, rotation)
    return matrix

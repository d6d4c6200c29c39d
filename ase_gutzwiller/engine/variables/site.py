"""A correlated shell as the engine sees it: matrices over its spin-orbitals, up before down."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.double_counting import Quadratic
from ase_gutzwiller.atom.operators import spin_moment, spin_orbit
from ase_gutzwiller.engine.variables.invariants import Invariants, Transform, combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger

#: A shell's atom and orbitals.
Key = tuple[int, tuple[str, ...]]


class Image(NamedTuple):
    """One copy of a site: its spatial orbitals in the lattice, and the map from the first copy."""

    orbitals: Array
    transform: Transform
    atom: int = 0
    #: l between its own orbitals, where their axes differ from the first copy's.
    orbital_moment: Array | None = None


@dataclass(frozen=True, eq=False)
class Site:
    """A set of equivalent shells, described by the first of them."""

    element: str
    names: tuple[str, ...]
    #: The on-site block of the model, (2n, 2n), without ζ l·s.
    levels: Array
    #: The Coulomb tensor over spatial orbitals, (n, n, n, n).
    tensor: Array
    #: l in Cartesian components, (3, 2n, 2n).
    orbital_moment: Array
    #: Generators of the symmetry that the state keeps.
    symmetries: tuple[Transform, ...]
    images: tuple[Image, ...]
    zeta: float = 0.0
    double_counting: Quadratic = field(default_factory=Quadratic)
    #: The exchange potential of a spin-polarised model, which is counted twice as well.
    exchange: Array | float = 0.0
    #: The spin moment to start from, a vector in μB.
    moment: Array = field(default_factory=lambda: np.zeros(3))
    #: The electron number to start from, where it is known.
    occupation: float | None = None
    #: The density matrix ⟨c†_b c_a⟩ to start from, (2n, 2n). It replaces the two above.
    density: Array | None = None
    #: Further quasi-particle modes for each spin-orbital. Only a `GhostSite` has them as modes.
    ghosts: int = 0
    #: The lowest and highest electron number that the user allows.
    valences: tuple[int, int] | None = None
    #: An estimate of the electron number, around which a large shell's window starts.
    likely_occupation: float | None = None

    #: 2 where the modes are doubled to (c, c†) for pairing, which also doubles the energy.
    doubling: ClassVar[int] = 1

    @property
    def physical_modes(self) -> int:
        """The electrons' spin-orbitals, on which the atomic Hamiltonian acts."""
        return len(self.levels)

    @property
    def is_large(self) -> bool:
        """Whether φ can't have all valences: six orbitals have 15 times the elements of five."""
        return len(self.names) > 5

    @property
    def modes(self) -> int:
        """The quasi-particles' modes: the rows of η, ρ and r."""
        return self.doubling * self.physical_modes

    @property
    def bare_r(self) -> Array:
        """r without correlations; shape (modes, doubling × physical modes)."""
        return np.eye(self.modes, self.doubling * self.physical_modes)

    @property
    def key(self) -> Key:
        return self.images[0].atom, self.names

    @property
    def normal(self) -> "Site":
        """The site without pairing."""
        return self

    @property
    def constant(self) -> float:
        """An energy that the functional leaves out."""
        return 0.0

    @cached_property
    def spin_moment(self) -> Array:
        return spin_moment(len(self.names))

    @cached_property
    def spin_orbit(self) -> Array:
        return spin_orbit(self.orbital_moment)

    @cached_property
    def hamiltonian(self) -> Array:
        """The one-particle part of the atomic Hamiltonian."""
        return self.levels - self.exchange + self.zeta * self.spin_orbit

    @cached_property
    def invariants(self) -> Invariants:
        return Invariants.of(self.symmetries, self.modes)

    @cached_property
    def identity(self) -> Array:
        """The unit matrix, in Hermitian coordinates."""
        return coordinates(self.invariants.hermitian, np.eye(self.modes))

    @cached_property
    def interaction_scale(self) -> float:
        return float(np.abs(self.tensor).max())

    def mean_over_images(self, matrices: Sequence[Array]) -> Array:
        """The group average of one Hermitian matrix on each image, as seen from the first."""
        pulled_back = [
            transported(Transform(matrix.T if anti else dagger(matrix), anti), each)
            for (_, (matrix, anti), *_), each in zip(self.images, matrices, strict=True)
        ]
        basis = self.invariants.hermitian
        return combine(basis, coordinates(basis, np.mean(pulled_back, axis=0)))

    def changed(self, **changes: Any) -> "Site":
        """With changes that keep the symmetry, so that its allowed matrices carry over."""
        site = replace(self, **changes)
        vars(site)["invariants"] = self.invariants
        return site

    def spin_along(self, direction: Array) -> Array:
        return np.tensordot(direction, self.spin_moment, 1)


@dataclass(frozen=True, eq=False)
class Constraint:
    """Holds Σ_sites ⟨operator⟩ + ⟨outside⟩ at `target` with a field on the physical operators.

    `operators` maps a site's index to its matrix; every image counts. `outside` is a sparse matrix
    over the lattice's spin-orbitals that vanishes on the shells. It is measured, and feels the
    field only if `acts_outside`. With a `compliance` C the constraint is the energy
    (value − target)²/2C instead.
    """

    name: str
    target: float
    operators: dict[int, Array]
    outside: sparse.csr_array | None = None
    acts_outside: bool = False
    compliance: float = 0.0


def transported(transform: Transform, matrices: Array) -> Array:
    """U M U†, or U M* U† for an antiunitary transform."""
    moved = matrices.conj() if transform.antiunitary else matrices
    return transform.matrix @ moved @ dagger(transform.matrix)

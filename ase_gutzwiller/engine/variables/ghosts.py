"""Ghost orbitals: B = 1 + ghosts quasi-particle modes for each spin-orbital of a shell.

The lattice gets them as further orbitals that have no hopping of their own, so there r stays square
and has columns of zeros. A site's modes run over spin, then over the B copies, then over orbitals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ase_gutzwiller.engine.variables.invariants import Invariants, Transform, skew_levels
from ase_gutzwiller.engine.variables.layout import Layout
from ase_gutzwiller.engine.variables.site import Site, transported
from ase_gutzwiller.numerics.arrays import Array, dagger


def over_copies(between: Array, matrices: Array, orbitals: int) -> Array:
    """between ⊗ matrices, in the order of a site's modes; (B, C), (..., M, M) -> (..., BM, CM)."""
    lead, parts = matrices.shape[:-2], matrices.shape[-1] // orbitals
    blocks = matrices.reshape(*lead, parts, orbitals, parts, orbitals)
    shape = (parts * orbitals * count for count in between.shape)
    return np.einsum("bc,...sitj->...sbitcj", between, blocks).reshape(*lead, *shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class GhostSite(Site):
    """Only its modes, its images and its allowed matrices differ from those of `plain`."""

    plain: Site

    @classmethod
    def of(cls, site: Site, first_orbital: int) -> "GhostSite":
        """The ghosts of its images are the lattice's orbitals from `first_orbital` on."""
        size, unit = len(site.names), np.eye(1 + site.ghosts)
        added = first_orbital + np.arange(len(site.images) * site.ghosts * size)
        values: dict[str, Any] = {each.name: getattr(site, each.name) for each in fields(Site)}
        values["images"] = tuple(
            image._replace(
                orbitals=np.append(image.orbitals, own),
                transform=image.transform._replace(
                    matrix=over_copies(unit, image.transform.matrix, size)
                ),
            )
            for image, own in zip(site.images, np.split(added, len(site.images)), strict=True)
        )
        return cls(**values, plain=site)

    @property
    def modes(self) -> int:
        return (1 + self.ghosts) * self.plain.modes

    def over_copies(self, between: Array, matrices: Array) -> Array:
        return over_copies(between, matrices, len(self.names))

    @cached_property
    def first_copy(self) -> Array:
        """The modes whose orbitals have the hopping, as columns; shape (BM, M)."""
        return self.over_copies(np.eye(1 + self.ghosts)[:, :1], np.eye(self.plain.modes))

    def _joined(self, symmetric: Array, antisymmetric: Array) -> Array:
        """An orthonormal basis, from those that go with either kind of matrix between copies."""
        unit = np.eye(1 + self.ghosts)
        parts = [self.over_copies(np.diag(row), symmetric) for row in unit]
        for first, second in combinations(unit, 2):
            pair = np.outer(first, second) / 2**0.5
            parts.append(self.over_copies(pair + pair.T, symmetric))
            parts.append(self.over_copies(pair - pair.T, antisymmetric))
        return np.concatenate(parts)

    @cached_property
    def invariants(self) -> Invariants:
        own, unit = self.plain.invariants, np.eye(1 + self.ghosts)
        hermitian = self._joined(own.hermitian, skew_levels(own, self.plain.symmetries))
        general = [self.over_copies(np.outer(row, unit[0]), own.general) for row in unit]
        return Invariants(hermitian, np.concatenate(general), own.is_paired)

    @cached_property
    def gauge_generators(self) -> Array:
        """The allowed anti-Hermitian K. Turning the modes by exp(K) changes nothing physical."""
        own = self.plain.invariants
        return self._joined(own.general[own.hermitian_r :], own.general[: own.hermitian_r])


def ghost_layout(plain: Layout, outside: Sequence[sparse.csr_array]) -> Layout:
    """`outside` are operators between the orbitals of `plain`."""
    sites, orbitals = [], plain.orbitals
    for site in plain.sites:
        sites.append(GhostSite.of(site, orbitals))
        orbitals += len(site.images) * site.ghosts * len(site.names)
    parts = sparse.eye_array(2 * plain.doubling)
    spread = sparse.kron(parts, sparse.eye_array(orbitals, plain.orbitals), format="csr")
    padded = [sparse.csr_array(spread @ operator @ spread.T) for operator in outside]
    return Layout(orbitals, plain.spin, sites, padded, plain.nambu)


class GhostShell(NamedTuple):
    """A shell's solution as plain matrices, which start another whatever its symmetry.

    Mott-localised modes and idle ghosts are taken out of the problem. They have no η and no r.
    """

    #: η less the atomic levels as `atomic_part` gives them, and the projector on the idle ghosts:
    #: those of orbitals that are quite full, empty or free. Both are (BM, BM).
    eta: Array
    idle: Array
    #: (BM, M).
    r: Array
    #: The isometry from the localised orbitals to their modes, (BM, M).
    localised: Array
    #: The density matrix of those modes, seen from their orbitals; (M, M), like the rest.
    localised_density: Array
    #: Its trace over any set of orbitals that mix is the number of electrons that they and their
    #: bath hold together.
    embedded: Array
    #: The physical density matrix, and the operator of the constraints' fields.
    density: Array
    fields: Array

    @property
    def taken_out(self) -> Array:
        """The projector on the localised and the idle modes."""
        return self.localised @ dagger(self.localised) + self.idle

    def transported(self, transform: Transform, orbitals: int) -> "GhostShell":
        """As seen from the image to which `transform` (M, M) leads."""
        right = transform.matrix
        left = over_copies(np.eye(len(self.r) // len(right)), right, orbitals)
        r, localised = (
            left @ (each.conj() if transform.antiunitary else each) @ dagger(right)
            for each in (self.r, self.localised)
        )
        eta, idle = transported(transform._replace(matrix=left), np.array(self[:2]))
        return GhostShell(eta, idle, r, localised, *transported(transform, np.array(self[4:])))


def atomic_part(site: Site, r: Array) -> Array:
    """What η owes to the levels of `site`, so that a start follows them when they move."""
    mean = np.trace(site.hamiltonian).real / site.modes
    return r @ (site.hamiltonian - mean * np.eye(site.modes)) @ dagger(r) + mean * np.eye(len(r))


def low_energy_modes(
    eta: Array, r: Array, level: float, shell: GhostShell | None = None
) -> tuple[Array, Array]:
    """The η and r of a shell without ghosts that has the same Σ near `level`, to first order.

    Its modes are those in which a pole of Σ follows the electron without delay: (η − level) maps
    them into the range of r. Then r†r = (1 − ∂Σ/∂ω)⁻¹. Shapes (m, m), (m, M) -> (M, M), twice.
    The modes that `shell` has localised must lie at `level`, and stand for their orbitals.
    """
    size, linked = r.shape[1], r if shell is None else r + shell.localised
    if len(r) <= size:
        return eta, r
    ghosts = np.linalg.svd(linked)[0][:, size:]
    modes = np.linalg.svd(dagger(ghosts) @ (eta - level * np.eye(len(r))))[2][-size:]
    left, _, right = np.linalg.svd(modes @ linked)
    modes = dagger(left @ right) @ modes
    return modes @ eta @ dagger(modes), modes @ r


def with_least_r(site: Site, shell: GhostShell, least: float) -> GhostShell:
    """With the smaller singular values of r raised, and η as it was."""
    left, sizes, right = np.linalg.svd(shell.r, full_matrices=False)
    r = (left * sizes.clip(least)) @ right
    return shell._replace(r=r, eta=shell.eta + atomic_part(site, shell.r) - atomic_part(site, r))

"""The one-particle matrices that a site's symmetry allows, and orbitals that suit them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ase_gutzwiller.numerics.arrays import Array, dagger, largest, real_if_close

_TOLERANCE = 1e-7


class Transform(NamedTuple):
    """M -> U M U†, or U M* U† if antiunitary."""

    matrix: Array
    antiunitary: bool = False


@dataclass(frozen=True, eq=False)
class Invariants:
    """Real-linear bases of invariant matrices, orthonormal under ⟨A, B⟩ = Re Tr A†B.

    `hermitian` (p_h, M, M) spans η and ρ, and begins with the identity unless there is pairing.
    `general` (p_r, M, M) spans r, and begins with its Hermitian members.
    The engine's unknowns are coordinates in these bases, so no step can break the symmetry.
    """

    hermitian: Array
    general: Array
    #: With pairing the basis is traceless, and the coordinates of ρ count from ½.
    is_paired: bool = False

    @classmethod
    def of(cls, symmetries: Sequence[Transform], modes: int, paired: bool = False) -> "Invariants":
        hermitian = _hermitian_units(modes)
        if not paired:
            even = _identity_first(_fixed(hermitian, symmetries))
            odd = _fixed(1j * hermitian, symmetries)
            return cls(real_if_close(even), real_if_close(np.concatenate([even, odd])))
        like_r, like_eta = _nambu_kinds(hermitian)
        general = [_fixed(basis, symmetries) for basis in (like_r, 1j * like_eta)]
        return cls(
            real_if_close(_fixed(like_eta, symmetries)),
            real_if_close(np.concatenate(general)),
            True,
        )

    def density(self, values: Array) -> Array:
        """ρ from its coordinates."""
        half = self.is_paired * np.eye(self.hermitian.shape[-1]) / 2
        return combine(self.hermitian, values) + half

    @cached_property
    def hermitian_r(self) -> int:
        """How many members of `general` are Hermitian."""
        return int((np.abs(self.general - dagger(self.general)).max(axis=(1, 2)) < 1e-6).sum())

    @cached_property
    def can_mix(self) -> bool:
        """Whether the natural orbitals can turn: the allowed matrices don't all commute."""
        first, second = combine(
            self.hermitian, np.cos(np.outer([1, 2], 1.0 + np.arange(len(self.hermitian)) ** 2))
        )
        return largest(first @ second - second @ first) > _TOLERANCE

    @cached_property
    def sizes(self) -> tuple[int, int]:
        return len(self.hermitian), len(self.general)

    def in_basis(self, orbitals: Array) -> "Invariants":
        """The same bases, written between the columns of `orbitals`."""
        turned = [dagger(orbitals) @ basis @ orbitals for basis in (self.hermitian, self.general)]
        hermitian, general = (real_if_close(basis, 1e-9) for basis in turned)
        return Invariants(hermitian, general, self.is_paired)


def _hermitian_units(modes: int) -> Array:
    units = np.eye(modes**2).reshape(-1, modes, modes)
    upper = np.triu(np.ones((modes, modes), bool)).ravel()
    hermitian = np.where(upper[:, None, None], units + dagger(units), 1j * (units - dagger(units)))
    return hermitian / np.linalg.norm(hermitian, axis=(1, 2), keepdims=True)


def _nambu_kinds(hermitian: Array) -> tuple[Array, Array]:
    """Those that exchanging particles and holes keeps, like r, and those it negates, like η."""
    modes = hermitian.shape[-1]
    exchange = Transform(np.roll(np.eye(modes), modes // 2, axis=0), True)
    return _fixed(hermitian, [exchange]), -1j * _fixed(1j * hermitian, [exchange])


def skew_levels(own: Invariants, symmetries: Sequence[Transform]) -> Array:
    """The anti-Hermitian matrices that η may have between two copies of a site's modes."""
    if not own.is_paired:
        return own.general[own.hermitian_r :]
    like_r = _nambu_kinds(_hermitian_units(own.hermitian.shape[-1]))[0]
    return real_if_close(_fixed(1j * like_r, symmetries))


def coordinates(basis: Array, matrices: Array) -> Array:
    """⟨basis_i, matrix⟩; (p, M, M), (..., M, M) -> (..., p)."""
    size = basis.shape[-1] * basis.shape[-2]
    flat = matrices.reshape(*matrices.shape[:-2], size)
    return (flat @ basis.reshape(len(basis), size).conj().T).real


def combine(basis: Array, values: Array) -> Array:
    """Σ_i values_i basis_i; (p, M, M), (..., p) -> (..., M, M)."""
    flat = values @ basis.reshape(len(basis), prod(basis.shape[1:]))
    return flat.reshape(*values.shape[:-1], *basis.shape[1:])


def _fixed(basis: Array, symmetries: Sequence[Transform]) -> Array:
    """The combinations of an orthonormal basis that every transform leaves unchanged."""
    for matrix, antiunitary in symmetries:
        change = matrix @ (basis.conj() if antiunitary else basis) @ dagger(matrix) - basis
        if np.abs(change).max(initial=0.0) > _TOLERANCE:
            values, vectors = np.linalg.eigh(coordinates(change, change))
            basis = combine(basis, vectors[:, values < 1e-9].T)
    return basis


def _identity_first(basis: Array) -> Array:
    """Reflect the basis so that it begins with the identity.

    Near the Mott transition charge is 10¹² times stiffer than other densities; with a
    coordinate of its own, scaling by the diagonal removes that.
    """
    normal = coordinates(basis, np.eye(basis.shape[-1]) / np.sqrt(basis.shape[-1]))
    sign = 1.0 if normal[0] >= 0 else -1.0
    normal[0] += sign
    reflection = np.eye(len(basis)) - 2 * np.outer(normal, normal) / (normal @ normal)
    return combine(basis, -sign * reflection)


def adapted_orbitals(symmetries: Sequence[Transform], modes: int) -> Array:
    """Spin-orbitals (columns) in which Fock space falls into small and, if possible, real blocks.

    They are common eigenvectors of commuting symmetries, and fixed by an antiunitary symmetry
    whose square is one.
    """
    unit = np.eye(modes)
    unitary = np.array([unit] + [matrix for matrix, anti in symmetries if not anti])
    # Diagonal ones first, since the model's own orbitals keep the interaction sparse.
    spread = [len(np.unique(np.round(values, 5))) for values in np.linalg.eigvals(unitary)]
    mixing = np.abs(unitary * (1 - unit)).max(axis=(1, 2)) > _TOLERANCE
    unitary = unitary[np.lexsort((mixing, -np.array(spread)))]
    best, conjugation, chosen = -1.0, None, unitary
    for matrix, antiunitary in symmetries:
        if antiunitary and np.abs(matrix - matrix.T).max() < _TOLERANCE:
            image = matrix @ unitary.conj() @ dagger(matrix)
            keep = np.abs(image - dagger(unitary)).max(axis=(1, 2)) < _TOLERANCE
            score = np.sort(spread)[::-1][keep].max() + 0.5 * np.allclose(matrix, unit)
            if score > best:
                best, conjugation, chosen = score, matrix, unitary[keep]
    label = _generic_label(chosen)
    if conjugation is None:
        return _eigenvectors(label)
    # A symmetric unitary matrix is O exp(iθ) Oᵀ with real O; its root makes the symmetry K.
    real = _eigenvectors(conjugation.real + 0.6180339887 * conjugation.imag)
    root = real * np.sqrt(np.diag(real.T @ conjugation @ real).astype(complex))
    return real_if_close(root @ _eigenvectors((dagger(root) @ label @ root).real))


def _generic_label(unitary: Array) -> Array:
    """A Hermitian matrix that tells apart the joint eigenspaces of a commuting subset."""
    label = np.zeros(unitary.shape[1:], complex)
    phases = np.random.default_rng(0).normal(size=(len(unitary), 2)) @ [1, 1j]
    for phase in phases:
        if len(unitary) == 0:
            break
        first, rest = unitary[0], unitary[1:]
        label += phase * first
        unitary = rest[np.abs(rest @ first - first @ rest).max(axis=(1, 2)) < _TOLERANCE]
    return label + dagger(label)


def _eigenvectors(matrix: Array) -> Array:
    if np.abs(matrix - np.diag(np.diag(matrix))).max() < 1e-12:
        return np.eye(len(matrix))
    return np.linalg.eigh(matrix)[1]

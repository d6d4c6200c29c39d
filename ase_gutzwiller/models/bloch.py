"""A model's Hamiltonian at any k-point, as the quasi-particle problem needs it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from ase_gutzwiller.models.tight_binding import Orbital, TightBinding
from ase_gutzwiller.numerics.arrays import Array, dagger, frozen, real_if_close


@dataclass(frozen=True, eq=False)
class BlochMatrices:
    """r [H(k) − removed] r† + η, with H between Löwdin orbitals if the model has an overlap.

    `removed`, `r` and `eta` have shape (channel or 1, n, n). `spin` may be richer than the
    model's own. With pairing, `nambu` lists the parts of (↑, ↓, ↑†, ↓†) that the rows run over,
    and r and η act on those rows: all four for spinors, and (↑, ↓†) for `spin="none"`. With
    ghosts r has more rows than columns: in each part, the ghosts follow the orbitals.
    """

    bare: TightBinding
    spin: Literal["none", "collinear", "spinor"]
    removed: Array
    r: Array | None = None
    eta: Array | None = None
    nambu: tuple[int, ...] = ()

    @property
    def orbitals(self) -> tuple[Orbital, ...]:
        return self.bare.orbitals

    def _widened(self, matrices: Array) -> Array:
        if self.spin != "spinor" or self.bare.spin == "spinor":
            return matrices
        return _block_diagonal([matrices[0], matrices[-1]])[None]

    def _hopping(self, kpts: Array) -> Array:
        return self._widened(self.bare.bloch(kpts)) - self.removed[:, None]

    def _with_holes(self, kpts: Array) -> Array:
        """diag(ε(k), −ε(−k)*)."""
        particles = self._hopping(kpts)
        is_real = not (np.iscomplexobj(self.bare.blocks) or np.iscomplexobj(self.removed))
        holes = -particles if is_real else -self._hopping(-kpts).conj()
        return _block_diagonal([particles[0], holes[-1]])[None]

    def bloch(self, kpts: Array) -> Array:
        """At fractional k-points (k, 3); shape (channel, k, n, n)."""
        matrices = self._with_holes(kpts) if self.nambu else self._hopping(kpts)
        if self.r is None or self.eta is None:
            return matrices
        return sandwich(self.r, matrices) + self.eta[:, None]

    def in_real_space(self) -> TightBinding:
        """The same as hoppings, which have a finite range only without an overlap."""
        assert self.r is not None
        assert self.eta is not None
        translations, blocks = self.bare.translations, self._widened(self.bare.blocks)
        if translations.any(axis=1).all():
            translations = np.vstack([translations, np.zeros(3, int)])
            blocks = np.concatenate([blocks, np.zeros_like(blocks[:, :1])], axis=1)
        home = (np.abs(translations).sum(axis=1) == 0)[:, None, None]
        blocks = sandwich(self.r, blocks - home * self.removed[:, None]) + home * self.eta[:, None]
        ghosts = len(self.orbitals) * self.r.shape[1] // self.r.shape[2] - len(self.orbitals)
        orbitals = self.orbitals + (Orbital(None, "ghost"),) * ghosts
        return TightBinding(orbitals, translations, frozen(real_if_close(blocks)), self.spin)


def sandwich(r: Array, matrices: Array) -> Array:
    """r M r† for a nearly diagonal r (channel, n, n) and M (channel or 1, m, n, n)."""
    products = []
    for channel, factor in enumerate(dagger(r)):
        right = sparse.csc_array(factor) if len(factor) > 100 else factor
        product = matrices[channel % len(matrices)]
        for _ in range(2):
            rows = product.reshape(-1, len(factor)) @ right
            product = dagger(rows.reshape(*product.shape[:-1], -1))
        products.append(product)
    return np.array(products)


def _block_diagonal(blocks: list[Array]) -> Array:
    size = blocks[0].shape[-1]
    whole = np.zeros((*blocks[0].shape[:-2], *[len(blocks) * size] * 2), np.result_type(*blocks))
    for index, block in enumerate(blocks):
        part = slice(index * size, (index + 1) * size)
        whole[..., part, part] = block
    return whole

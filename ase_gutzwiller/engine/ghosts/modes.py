"""The modes of one site that take part, and the solver of its embedding problem.

In a Mott insulator a mode of each localised orbital has r = 0, and only holds the local moment. It
is taken out, and the embedding problem then has a degenerate multiplet in place of a singlet.
"""

from dataclasses import replace
from functools import cached_property
from math import comb

import numpy as np
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.engine.embedding.atom import LocalHamiltonian
from ase_gutzwiller.engine.embedding.configuration_interaction import ConfigurationInteraction
from ase_gutzwiller.engine.embedding.determinants import ImpurityModel
from ase_gutzwiller.engine.embedding.ensemble import Ensemble
from ase_gutzwiller.engine.embedding.exact import ExactSolver
from ase_gutzwiller.engine.embedding.spaces import GeneralSpace
from ase_gutzwiller.engine.embedding.valences import first_window, fits_exactly, given_window
from ase_gutzwiller.engine.variables.ghosts import GhostShell, GhostSite, atomic_part
from ase_gutzwiller.engine.variables.invariants import Invariants, combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_function, real_if_close

#: A localised shell with more determinants than this follows one state of its multiplet.
_WHOLE_MULTIPLET = 50_000
Solver = ConfigurationInteraction | Ensemble | ExactSolver


class Modes:
    """Its matrices are written between symmetry-adapted orbitals, as `LocalHamiltonian`'s are."""

    def __init__(self, site: GhostSite, start: GhostShell, window: range | None) -> None:
        """`window` has the valences that an earlier solution has grown to."""
        self.site, self.start, plain = site, start, site.plain
        local = LocalHamiltonian.of(plain)
        potential = plain.double_counting.potential * plain.identity
        self.local = replace(local, levels=local.levels - potential)
        unit, orbitals = np.eye(1 + site.ghosts), local.modes
        #: The modes that take part, as columns; shape (BM, m).
        self.frame = site.over_copies(unit, orbitals)
        family = np.diag(site.over_copies(unit, np.diag(connected_components(local.allowed)[1])))
        self.is_localised = bool(np.abs(start.localised).max() > 1e-6)
        if np.abs(start.taken_out).max() > 1e-6:
            shares = real_if_close(dagger(self.frame) @ start.taken_out @ self.frame, 1e-6)
            values, vectors = np.linalg.eigh(shares + np.diag(2 * family))
            self.frame = self.frame @ vectors[:, (values + 0.5) % 2 < 1]
        whole, inward = site.invariants, dagger(self.frame)
        hermitian, by_eta = _independent(inward @ whole.hermitian @ self.frame)
        general, by_r = _independent(inward @ whole.general @ (site.first_copy @ orbitals))
        self.bases = Invariants(hermitian, general, whole.is_paired)
        self.gauge = _independent(inward @ site.gauge_generators @ self.frame)[0]
        #: From its coordinates of (η, r) to the site's.
        self.lift = np.zeros((sum(whole.sizes), sum(self.bases.sizes)))
        self.lift[: len(by_eta), : len(hermitian)] = by_eta
        self.lift[len(by_eta) :, len(hermitian) :] = by_r
        self.count = self.frame.shape[1]
        #: The electrons of the embedding problem at zero temperature.
        self.electrons = round(float(np.trace(start.embedded).real))
        may_grow, given = site.is_large and not site.ghosts, given_window(plain)
        growing = window or first_window(plain)
        #: Whether φ is solved as without ghosts.
        self.is_square = may_grow and self.count == plain.modes
        self.is_square = self.is_square and fits_exactly(plain, given or first_window(plain))
        # Exact solvers need a window that grows, and selected CI needs none.
        is_whole = self._determinants(growing) <= _WHOLE_MULTIPLET < self._determinants(given)
        is_exact = self.is_square or (may_grow and self.is_localised and is_whole)
        self.window = growing if is_exact else given

    def _determinants(self, window: range | None) -> int:
        modes, electrons = self.site.plain.modes, self.electrons
        counts = [each for each in window or range(modes + 1) if each <= electrons]
        return sum(comb(modes, each) * comb(self.count, electrons - each) for each in counts)

    @cached_property
    def without_ghosts(self) -> Array:
        """The projector on the site's orbitals that have no ghosts, or only idle ones."""
        site = self.site
        copies = [
            site.over_copies(row[:, None], np.eye(site.plain.modes))
            for row in np.eye(1 + site.ghosts)
        ]
        counts = np.sum([each.T @ self.start.idle @ each for each in copies], axis=0)
        return hermitian_function(counts, lambda values: values > site.ghosts - 0.5)

    def potentials(self, shell: GhostShell, level: float) -> Array:
        """The coordinates of (η − level, r)."""
        eta = shell.eta + atomic_part(self.site.plain, shell.r) - level * np.eye(len(shell.r))
        inward = dagger(self.frame)
        return np.concatenate(
            [
                coordinates(self.bases.hermitian, inward @ eta @ self.frame),
                coordinates(self.bases.general, inward @ shell.r @ self.local.modes),
            ]
        )

    def split(self, values: Array) -> tuple[Array, Array]:
        """Coordinates as two matrices, (m, m) and (m, M)."""
        count = self.bases.sizes[0]
        return combine(self.bases.hermitian, values[:count]), combine(
            self.bases.general, values[count:]
        )

    def outward(self, square: Array, rectangular: Array) -> tuple[Array, Array]:
        """The two between the site's own modes and orbitals."""
        moved = self.frame @ square @ dagger(self.frame)
        return moved, self.frame @ rectangular @ dagger(self.local.modes)

    def turned(self, values: Array) -> Array:
        """The change of (η, r), or of a like pair, under each gauge generator; (coordinate, g)."""
        square, rectangular = self.split(values)
        commutators = self.gauge @ square - square @ self.gauge
        parts = (
            coordinates(self.bases.hermitian, commutators),
            coordinates(self.bases.general, self.gauge @ rectangular),
        )
        return np.hstack(parts).T

    @cached_property
    def model(self) -> ImpurityModel:
        return ImpurityModel(self.local, self.bases, self.window)

    @property
    def mixes_multiplets(self) -> bool:
        return self.is_localised and self._determinants(self.window) <= _WHOLE_MULTIPLET

    def solver(self, temperature: float, rounding: float, density: Array, r: Array) -> Solver:
        """`rounding` is the temperature that stands for zero; ρ and r are those of the start."""
        if temperature:
            return Ensemble(self.model, temperature, None)
        if self.is_square:
            return ExactSolver(self.local, GeneralSpace, self.window)
        if self.mixes_multiplets:
            return Ensemble(self.model, rounding, self.electrons)
        return ConfigurationInteraction(self.model, self._guess(density, r))

    def _guess(self, density: Array, r: Array) -> Array:
        """The density matrix of the Slater determinant that is nearest to a solution's."""
        model, orbitals = self.model, self.local.modes
        filling, natural = np.linalg.eigh(density)
        across = (natural * np.sqrt(np.abs(filling * (1 - filling)))) @ dagger(natural) @ r
        spin = dagger(orbitals) @ self.site.plain.spin_moment[2] @ orbitals
        shell = dagger(orbitals) @ self.start.density @ orbitals + 0.01 * self.is_localised * spin
        wanted = np.block([[shell, dagger(across)], [across, np.eye(self.count) - density]])
        wanted = wanted[np.ix_(model.order, model.order)] * (model.family[:, None] == model.family)
        wanted = wanted if model.dtype.kind == "c" else wanted.real
        if model.doubling > 1:
            values, vectors = np.linalg.eigh(wanted)
            return (vectors * (values > 0.5)) @ dagger(vectors)
        own = model.family[: model.physical]
        counts = np.bincount(own, np.diag(dagger(orbitals) @ self.start.embedded @ orbitals).real)
        whole = np.floor(counts + 1e-3)
        # The localised electrons follow Hund's first rule.
        priority = (counts - whole > 1e-3) * (2 + np.sign(np.bincount(own, np.diag(spin).real)))
        order = np.argsort(-priority - 0.9 * (counts - whole), kind="stable")
        whole[order[: self.electrons - int(whole.sum())]] += 1
        projector = np.zeros_like(wanted)
        for number, count in enumerate(whole.astype(int).tolist()):
            block = np.ix_(*[np.flatnonzero(model.family == number)] * 2)
            vectors = np.linalg.eigh(-wanted[block])[1][:, :count]
            projector[block] = vectors @ dagger(vectors)
        return projector


def _independent(matrices: Array) -> tuple[Array, Array]:
    """An orthonormal basis from the projection of one, and its coefficients (old, new)."""
    matrices = real_if_close(matrices, 1e-9)
    overlaps = coordinates(matrices, matrices)
    if np.abs(overlaps - np.eye(len(overlaps))).max(initial=0.0) < 1e-9:
        return matrices, np.eye(len(overlaps))
    values, vectors = np.linalg.eigh(overlaps)
    return combine(matrices, vectors[:, values > 0.5].T), vectors[:, values > 0.5]

"""The mean-field limit P = 1."""

import numpy as np
from scipy import sparse

from ase_gutzwiller.atom.fock import spin_orbital_tensor
from ase_gutzwiller.engine.embedding.atom import FockAtom, LocalHamiltonian
from ase_gutzwiller.engine.embedding.base import (
    AtomicState,
    Effort,
    Proximal,
    SiteDerivatives,
    SiteSolution,
)
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.nambu import nambu_matrix
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array, dagger


class HartreeFock:
    """F = Tr(h + λ·O)ρ + ½ Σ V_abcd ρ_ca ρ_db + Tr Y, a quadratic form in (ρ, Y, λ)."""

    def __init__(self, site: Site, fields: Array) -> None:
        self._site = site
        hermitian, general = site.invariants.hermitian, site.invariants.general
        count = len(hermitian)
        tensor, size = spin_orbital_tensor(site.tensor), site.physical_modes
        potentials = np.einsum("abcd,pdb->pac", tensor, hermitian[:, :size, :size])
        levels, self._constant = site.hamiltonian, 0.0
        if site.doubling > 1:
            # Hartree–Fock–Bogoliubov, in which ρ counts from ½ and the energy is doubled.
            gaps = np.einsum("abcd,pcd->pab", tensor, hermitian[:, :size, size:]) / 2
            potentials = np.array(
                [nambu_matrix(*each) for each in zip(potentials, gaps, strict=True)]
            )
            half_filled = np.einsum("abcb->ac", tensor) / 2
            levels, self._constant = (
                levels + nambu_matrix(half_filled),
                np.trace(half_filled).real / 2,
            )
        self._linear = np.concatenate(
            [
                coordinates(hermitian, levels),
                coordinates(general, site.bare_r),
                np.zeros(len(fields)),
            ]
        )
        self._quadratic = np.zeros((len(self._linear),) * 2)
        self._quadratic[:count, :count] = coordinates(hermitian, potentials)
        first_field = count + len(general)
        self._quadratic[first_field:, :count] = coordinates(hermitian, fields)
        self._quadratic[:count, first_field:] = self._quadratic[first_field:, :count].T

    def solve(
        self,
        arguments: Array,
        guess: Array,
        previous: SiteSolution | None,
        tolerance: float,
        proximal: Proximal,
    ) -> SiteSolution:
        gradient = self._linear + self._quadratic @ arguments
        energy = float(self._constant + (self._linear + gradient) @ arguments / 2)
        _, hopping, fields = np.split(gradient * arguments, np.cumsum(self._site.invariants.sizes))
        density = arguments[: self._site.invariants.sizes[0]]
        return SiteSolution(
            arguments, energy, gradient, density, float(hopping.sum()), float(fields.sum())
        )

    def derivatives(
        self, solution: SiteSolution, compliance: Array | None, effort: Effort
    ) -> SiteDerivatives:
        potentials = sum(self._site.invariants.sizes)
        return SiteDerivatives(solution, self._quadratic, np.zeros((len(self._linear), potentials)))

    def resembles(self, other: object) -> bool:
        return False

    def state(self, solution: SiteSolution) -> tuple[AtomicState, float]:
        if self._site.is_large:
            return self._in_natural_orbitals(solution)
        atom = FockAtom.of(LocalHamiltonian.of(self._site))
        bases = atom.local.bases
        filling, orbitals = np.linalg.eigh(bases.density(solution.arguments[: bases.sizes[0]]))
        density = (orbitals * np.clip(filling, 1e-14, 1 - 1e-14)) @ dagger(orbitals)
        return atom.state(atom.blocks.gaussian_root(density))

    def _in_natural_orbitals(self, solution: SiteSolution) -> tuple[AtomicState, float]:
        """There the state is diagonal, so that all valences of an f shell fit."""
        count, modes = self._site.invariants.sizes[0], self._site.modes
        values = solution.arguments[:count]
        density = self._site.invariants.density(values)
        filling, orbitals = np.linalg.eigh(density)
        is_filled = np.arange(2**modes)[:, None] >> np.arange(modes) & 1
        weights = np.where(is_filled, filling, 1 - filling).clip(0).prod(axis=1)
        state = AtomicState(density, sparse.diags_array(weights, format="csr"), orbitals)
        return state, float(values @ self._quadratic[:count, :count] @ values) / 2

    def allow_work(self, share: float) -> None:
        """There is none to speak of."""

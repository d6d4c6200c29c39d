"""The three correlators, and all that the rest of the engine may know of each."""

from dataclasses import dataclass

from ase_gutzwiller.engine.embedding.atom import LocalHamiltonian
from ase_gutzwiller.engine.embedding.base import SiteEnergy
from ase_gutzwiller.engine.embedding.dual import EmbeddingEnergy
from ase_gutzwiller.engine.embedding.exact import ExactSolver
from ase_gutzwiller.engine.embedding.hartree_fock import HartreeFock
from ase_gutzwiller.engine.embedding.spaces import GeneralSpace, MultipletSpace, Space
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import unknown


@dataclass(frozen=True)
class Correlator:
    name: str
    #: Where φ ranges; None if it is the Slater determinant's own.
    space: type[Space] | None

    @property
    def renormalises(self) -> bool:
        """Whether r is varied."""
        return self.space is not None

    @property
    def has_gauge(self) -> bool:
        """Whether the quasi-particles' orbitals may be turned freely."""
        return self.space is not None and not self.space.follows_density

    def site_energy(
        self, site: Site, fields: Array, half_bandwidth: float, valences: range | None = None
    ) -> SiteEnergy:
        """F of one site. `fields` (f, M, M) are the operators of its constraints."""
        if self.space is None:
            return HartreeFock(site, fields)
        solver = ExactSolver(LocalHamiltonian.of(site), self.space, valences)
        return EmbeddingEnergy(site, fields, half_bandwidth, solver)

    def with_pairing(self, orbitals: int) -> "Correlator":
        """The correlator that stands for this one in a paired shell of that many orbitals.

        In one orbital the interaction only tells odd from even occupations, once the chemical
        potential is taken out. So every even P commutes with it, and `multiplet` is `general`.
        """
        if self.space is None or self.has_gauge:
            return self
        if orbitals > 1:
            raise ValueError(
                "In a shell of several orbitals the multiplet correlator keeps the electron "
                "number, so it can't meet the anomalous constraints and would miss the pairing. "
                'Use correlator="general" or "hartree-fock".'
            )
        return GENERAL


GENERAL = Correlator("general", GeneralSpace)
MULTIPLET = Correlator("multiplet", MultipletSpace)
HARTREE_FOCK = Correlator("hartree-fock", None)


def parse_correlator(name: object) -> Correlator:
    known = {each.name: each for each in (GENERAL, MULTIPLET, HARTREE_FOCK)}
    if not isinstance(name, str) or name not in known:
        raise ValueError(unknown("correlator", name, known))
    return known[name]

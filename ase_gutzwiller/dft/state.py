"""The frozen result of DFT+Gutzwiller."""

from dataclasses import dataclass, field, fields

import numpy as np

from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.bands import KohnShamBands
from ase_gutzwiller.dft.hartree import shell_charges
from ase_gutzwiller.dft.problem import DFTProblem
from ase_gutzwiller.engine.result import FrozenMap
from ase_gutzwiller.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DFTState(State):
    """Its `energy` is extrapolated to zero smearing, as GPAW's is, unless it has a `kT`."""

    #: "forces" and "stress", once they have been asked for. They need the wave functions.
    _gradient: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, state: State, functional: float) -> "DFTState":
        """From the state of the bands, and the density functional's E[ρ] − ∫ V ρ."""
        extrapolation = 0.0 if state.kT else (state.free_energy - state.energy) / 2
        terms = {"density_functional": functional, "extrapolation": extrapolation}
        values = {each.name: getattr(state, each.name) for each in fields(state)}
        values["energy"] += functional + extrapolation
        values["free_energy"] += functional
        values["energy_terms"] = FrozenMap({**state.energy_terms, **terms})
        return cls(**values)

    @property
    def _bands(self) -> KohnShamBands:
        assert isinstance(self._hamiltonian.bare, KohnShamBands)
        return self._hamiltonian.bare

    @property
    def _complete_up_to(self) -> float:
        # A ghost may lie above the highest band.
        tops = (
            np.linalg.eigvalsh(self._bands.bloch(self.kpoints))
            if self._has_ghosts
            else self.eigenvalues
        )
        return float(tops[..., -1].min() - self.fermi_level)

    def _problem(self) -> Problem:
        problem = DFTProblem(self._atoms, self._parameters)
        return problem.with_bands(self._bands, problem.hartree.components(shell_charges(self)))

    def _bands_touch(self) -> bool:
        """Too costly to search for: the gap is that on the mesh, as GPAW's is."""
        return False

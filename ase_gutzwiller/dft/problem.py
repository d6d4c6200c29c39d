"""The variational problem of a structure whose bands come from DFT."""

import warnings
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from ase_gutzwiller.atom.harmonics import GROUPS, QUANTUM_NUMBERS
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.placement import place_shells
from ase_gutzwiller.crystal.problem import Problem
from ase_gutzwiller.dft.bands import KohnShamBands
from ase_gutzwiller.dft.gpaw_interface import SpaceGroup
from ase_gutzwiller.dft.hartree import HartreeModel
from ase_gutzwiller.dft.model import DFTModel
from ase_gutzwiller.dft.site_axes import site_axes
from ase_gutzwiller.dft.window import DEFAULT_WINDOW, Window
from ase_gutzwiller.engine.variables.site import Key
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.numerics.arrays import Array, real_if_close
from ase_gutzwiller.zone.mesh import Mesh
from ase_gutzwiller.zone.occupations import Occupations
from ase_gutzwiller.zone.symmetry import Operation

#: GPAW's default of 0.1 eV exceeds the width of f quasi-particles, and localises even α-cerium's.
_F_SMEARING = Occupations("fermi-dirac", 0.02)


def _is_interacting_f(shell: Shell) -> bool:
    return shell.orbitals[0] in GROUPS["f"] and bool(
        shell.interaction._tensor(shell.orbitals).any()
    )


class DFTProblem(Problem):
    """It is set up on the free atoms' orbitals, shells first. `with_bands` gives it its bands."""

    def __init__(self, atoms: Atoms, parameters: Parameters) -> None:
        assert isinstance(parameters.model, DFTModel)
        self.model, self.window = parameters.model, Window(*parameters.window or DEFAULT_WINDOW)
        if atoms.cell.rank < 3:
            raise ValueError("Plane waves need three cell vectors: call atoms.center(vacuum=5).")
        is_default = not (self.model._keywords.get("occupations") or parameters.temperature)
        if is_default and not atoms.pbc.any():
            parameters = replace(parameters, occupations=Occupations("gaussian", 0.0))
        elif is_default and any(map(_is_interacting_f, parameters.shells or ())):
            parameters = replace(parameters, occupations=_F_SMEARING)
        super().__init__(atoms, parameters)
        if not any(each.tensor.any() for each in self.placements):
            # Every correlator then has P = 1, and nothing else would fix the r of a full orbital.
            self.parameters = replace(
                parameters, correlator=replace(parameters.correlator, space=None)
            )
            self.needs_ghost_solver = False
        self.orbitals = self.bare.orbitals
        self.correlated = sum(len(each.orbitals) for each in self.placements)
        self.hartree = HartreeModel(self.sites)
        self._warn_of_idle_moments()

    def _model_hamiltonian(self) -> TightBinding:
        species = self.model._species(self.atoms)
        for shell in self.parameters.shells or ():
            ell = max(QUANTUM_NUMBERS[name][0] for name in shell.orbitals)
            for atom, each in enumerate(species):
                is_host = each.symbol == shell.element and atom in (shell.atoms or [atom])
                if is_host and each.outermost(ell) is None:
                    raise ValueError(
                        f"GPAW's setup of {each.symbol} has no bound {'spdf'[ell]} orbital, only "
                        f"{', '.join(state.label for state in each.states)}. Correlate one of "
                        "those, or choose another setup with GPAW(setups=...)."
                    )
        free = self.model._tight_binding(self.atoms)
        placements = place_shells(self.atoms, free, self.parameters)
        cubic = [set(GROUPS[name]) for name in ("t2g", "eg")]
        hosts = {each.atom for each in placements if set(each.shell.orbitals) in cubic}
        if lacking := sorted(hosts - site_axes(self.atoms, hosts).keys()):
            raise ValueError(
                f"The neighbours of atom {lacking[0]} define no cubic axes, so it has no t2g and "
                'eg orbitals. Correlate its whole "d" shell.'
            )
        rows = [row for each in placements for row in each.orbitals]
        rows += sorted(set(range(len(free.orbitals))) - set(rows))
        return replace(free, orbitals=tuple(free.orbitals[row] for row in rows))

    def _bare_occupations(self) -> list[float]:
        """The bands are not known yet. Lanthanides are trivalent, but for Eu and Yb."""
        counts = [
            atomic_numbers[site.element] - 57 + (site.element in ("Eu", "Yb"))
            for site in self.sites
        ]
        return [
            float(np.clip(count + 0.1, 0, 14)) if site.names[0] in GROUPS["f"] else site.modes / 2
            for site, count in zip(self.sites, counts, strict=True)
        ]

    def atomic_f_charges(self) -> dict[Key, Array]:
        """The f shells of the free atoms, whose densities make the first potential.

        Their bands are so narrow that filling them says nothing: some eV off, they are all empty.
        """
        species, charges = self.model._species(self.atoms), {}
        for site in self.sites:
            state = species[site.key[0]].outermost(3)
            if state is not None and site.names[0] in GROUPS["f"]:
                charges[site.key] = state.electrons / 7 * np.eye(len(site.names))
        return charges

    def _check_hopping(self) -> None:
        """The bands are not known yet."""

    def _warn_of_idle_moments(self) -> None:
        moments = np.abs(self.atoms.get_initial_magnetic_moments().reshape(len(self.atoms), -1))
        hosts = {each.shell.element for each in self.placements}
        magnetic = {self.atoms.symbols[i] for i in np.flatnonzero(moments.max(axis=1) > 0.5)}
        if idle := sorted(magnetic - hosts):
            warnings.warn(
                f"The initial moments of {', '.join(idle)} are not used: GPAW's density has no "
                "spin here, so only shells can be magnetic. Give each magnetic element a Shell.",
                stacklevel=4,
            )

    @cached_property
    def gpaws_group(self) -> SpaceGroup:
        return SpaceGroup(self.model._keywords, self.atoms)

    @cached_property
    def _in_gpaws_group(self) -> Array:
        """Which operation of ours is which of GPAW's; shape (ours, theirs)."""
        rotations, maps = self.gpaws_group.rotations, self.gpaws_group.atom_maps
        return np.array(
            [
                (np.abs(rotations - each.cartesian).max(axis=(1, 2)) < 1e-3)
                & (maps == each.atom_map).all(axis=1)
                & (not each.flips_spin)
                for each in self.operations
            ]
        )

    @property
    def density_symmetries(self) -> Array:
        """Those of GPAW's operations that the state keeps. The density is averaged over them."""
        rows = [self._may_reduce(each) for each in self.operations]
        return np.asarray(self._in_gpaws_group[rows].any(axis=0))

    @property
    def _for_reduction(self) -> list[Operation]:
        pairs = zip(self.operations, self._in_gpaws_group, strict=True)
        return [each for each, found in pairs if found.any() and self._may_reduce(each)]

    def coarser_mesh(self, factor: float) -> Mesh | None:
        """The bands are known on one mesh only."""
        return None

    def with_bands(self, bands: KohnShamBands, centre: Array | None) -> "DFTProblem":
        """`centre` is n₀ of `hartree`, or None to do without that term."""
        other = copy(self)
        for name in ("hopping", "functional"):
            vars(other).pop(name, None)
        other.bare = other.hamiltonian = bands
        mean = np.tensordot(self.mesh.weights, bands.bloch(self.mesh.points)[0], 1)
        other.sites = []
        for site in self.sites:
            blocks = [mean[np.ix_(each.orbitals, each.orbitals)] for each in site.images]
            levels = site.mean_over_images([np.kron(np.eye(2), each) for each in blocks])
            other.sites.append(site.changed(levels=real_if_close(levels)))
        if centre is not None:
            other.sites = self.hartree.with_charging(other.sites, centre)
        other._lay_out()
        other.constraints += [] if centre is None else self.hartree.constraints(centre)
        return other

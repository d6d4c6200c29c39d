"""The calculator's methods for bands, densities of states and Fermi surfaces."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ase import Atoms
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure
from numpy.typing import ArrayLike

from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.self_energy import checked_spectrum
from ase_gutzwiller.interop.bxsf import write_bxsf
from ase_gutzwiller.interop.directory import inside
from ase_gutzwiller.models.text import PathLike
from ase_gutzwiller.models.wannier import write_hr
from ase_gutzwiller.properties.bands import ProjectedBands, band_structure, projected_bands
from ase_gutzwiller.properties.dos import ProjectedDOS, projected_dos
from ase_gutzwiller.properties.fermi_cut import (
    FermiCut,
    Point,
    checked_resolution,
    fermi_cut,
    make_plane,
)
from ase_gutzwiller.properties.fermi_surface import FermiSurface, fermi_surface, grid_size
from ase_gutzwiller.properties.localised import explanation
from ase_gutzwiller.properties.paths import resolve_path
from ase_gutzwiller.properties.spectral_function import (
    LocalSpectralFunction,
    SpectralFunction,
    local_spectral_function,
    spectral_function,
)
from ase_gutzwiller.runtime.checks import finite_number
from ase_gutzwiller.runtime.mpi.team import from_first, is_writer, together

if TYPE_CHECKING:
    from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
    from pymatgen.electronic_structure.dos import CompleteDos

Written = TypeVar("Written")


class Spectra(ABC):
    """Functions of the converged state. None of them changes it, or its Fermi level."""

    _harmless: dict[str, Any]
    _parsed: Parameters
    directory: str

    @property
    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def _current_atoms(self) -> Atoms: ...

    def _make_directory(self) -> None:
        if self.directory != "." and is_writer():
            Path(self.directory).mkdir(parents=True, exist_ok=True)

    def _written_once(self, write: Callable[[], Written]) -> Written:
        """Of several MPI ranks the first writes, and the others wait until it has."""
        with together(self._harmless["comm"], "write"):
            self._make_directory()
            return from_first(write)

    def _path(self, path: BandPath | str | None) -> BandPath:
        return resolve_path(self._current_atoms(), path, self._harmless["bandpath"])

    def _unpaired_state(self, purpose: str) -> State:
        self._parsed.model._check_hoppings(purpose)
        if self.state._hamiltonian.nambu:
            raise ValueError(
                "This state is superconducting: its bands mix electrons with holes, so it has no "
                "Fermi surface and no hoppings to export. Use band_structure() or projected_dos(), "
                "or calc.set(pairing=None) for the normal state."
            )
        return self.state

    def band_structure(self, path: BandPath | str | None = None) -> BandStructure:
        """The quasi-particle bands, with the Fermi level as their reference.

        `path` is a `BandPath` of this cell, or names such as "GXWLGK,UX". The default is the
        `bandpath` keyword if that fits the cell, and otherwise ASE's standard path. The energies
        have shape (2, k, n) for a collinear magnet, (1, k, 2n) for spinors, or else (1, k, n).
        Bogoliubov bands are (1, k, 2n) if the two spins are alike, and otherwise (1, k, 4n).
        Each ghost adds a band. All are poles of the Green's function, of whatever weight.
        """
        checked = self._path(path)
        return band_structure(self.state, checked)

    def projected_bands(self, path: BandPath | str | None = None) -> ProjectedBands:
        """The bands with the orbital and spin weights of the quasi-particle states."""
        checked = self._path(path)
        return projected_bands(self.state, checked)

    def projected_dos(
        self, energies: ArrayLike | None = None, *, kpts: Any = None, occupations: Any = None
    ) -> ProjectedDOS:
        """The density of quasi-particle states, by orbital and spin.

        `energies` count in eV from the Fermi level; the default covers all bands. `kpts` and
        `occupations` have the calculator's forms, and default to those of the state. With no
        argument at all, the bands are interpolated between the points of a fine mesh, which
        gives a smooth curve.
        """
        return projected_dos(self.state, energies, kpts, occupations)

    def spectral_function(
        self, path: BandPath | str | None, energies: ArrayLike, broadening: float = 0.05
    ) -> SpectralFunction:
        """The electrons' A(k, ω) along a path as for `band_structure`, by orbital and spin.

        `energies` count in eV from the Fermi level, and `broadening` is the half width of the
        Lorentzians. Without ghosts it holds only the quasi-particles: see `missing_weight`.
        """
        checked, spectrum = self._path(path), checked_spectrum(energies, broadening)
        return spectral_function(self.state, checked, *spectrum)

    def local_spectral_function(
        self, energies: ArrayLike, broadening: float = 0.05, *, kpts: Any = None
    ) -> LocalSpectralFunction:
        """The mean of `spectral_function` over the zone. `kpts` is as for `projected_dos`."""
        spectrum = checked_spectrum(energies, broadening)
        return local_spectral_function(self.state, *spectrum, kpts)

    def pymatgen_band_structure(
        self, path: BandPath | str | None = None
    ) -> "BandStructureSymmLine":
        """`projected_bands` for pymatgen. Spinor bands are all in `Spin.up`, each once."""
        from ase_gutzwiller.interop import pymatgen_objects

        checked = self._path(path)
        return pymatgen_objects.band_structure(self.state, checked)

    def pymatgen_dos(
        self, energies: ArrayLike | None = None, *, kpts: Any = None, occupations: Any = None
    ) -> "CompleteDos":
        """`projected_dos` for pymatgen. Its spin channels add up to the total."""
        from ase_gutzwiller.interop import pymatgen_objects

        state = self.state
        return pymatgen_objects.complete_dos(
            state, projected_dos(state, energies, kpts, occupations)
        )

    def fermi_surface(self, kpts: Any = None, *, energy: float = 0.0) -> FermiSurface:
        """The sheets of the Fermi surface in the first Brillouin zone, with their velocities.

        `kpts` gives the size of a Γ-centred grid; the default is 1.5 times the calculator's
        default. `energy` moves the surface away from the Fermi level, in eV.
        """
        size, energy = grid_size(self._current_atoms(), kpts), finite_number(energy, "energy")
        return fermi_surface(self._unpaired_state("A Fermi surface"), size, energy)

    def fermi_surface_cut(
        self,
        plane: str | Sequence[Point] | None = None,
        *,
        normal: ArrayLike | None = None,
        origin: Point | None = None,
        resolution: int = 200,
        energy: float = 0.0,
    ) -> FermiCut:
        """The lines in which a plane cuts the Fermi surface, in the first Brillouin zone.

        Give `plane` as three points, such as "GXK", or a Cartesian `normal` and an `origin` (Γ by
        default). A point is a special point's name or fractional coordinates. A slab needs no
        plane. `resolution` is the number of grid steps along each side of the cut.
        """
        checked = make_plane(self._current_atoms(), plane, normal, origin)
        resolution, energy = checked_resolution(resolution), finite_number(energy, "energy")
        return fermi_cut(self._unpaired_state("A Fermi surface"), checked, resolution, energy)

    def write_bxsf(self, path: PathLike, kpts: Any = None) -> list[Path]:
        """Write all bands for XCrySDen and FermiSurfer, and return the files' paths.

        `kpts` is as in `fermi_surface`. A collinear magnet gives an up and a down file.
        """
        size, state = grid_size(self._current_atoms(), kpts), self._unpaired_state("A BXSF file")
        if state._is_localised:
            warnings.warn(f"{explanation(state)} The file holds those bands too.", stacklevel=2)
        return self._written_once(lambda: write_bxsf(inside(self.directory, path), state, size))

    def write_quasiparticle_hr(self, path: PathLike) -> list[Path]:
        """Write r ε r† + η as Wannier90's `_hr.dat`, and return the files' paths.

        `path` is a seed name or a file name. A collinear magnet gives an up and a down file.
        """
        hamiltonian = self._unpaired_state("An _hr.dat file")._hamiltonian
        if hamiltonian.bare.overlap is not None:
            raise ValueError(
                "An _hr.dat file holds hoppings of finite range between orthonormal orbitals, and "
                "a model with an overlap has none. Use a plain model, or export bands "
                "with calc.write_bxsf()."
            )
        path = inside(self.directory, path)
        return self._written_once(lambda: write_hr(path, hamiltonian.in_real_space()))

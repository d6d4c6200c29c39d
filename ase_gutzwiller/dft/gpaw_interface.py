"""Everything that touches GPAW: its parameters, its setups, and its functional of the density.

Many of these names are GPAW's internals, so only the releases that were tested are accepted.
Outside this file units are eV and Å.
"""

import json
from collections.abc import Mapping, Sequence
from copy import copy
from functools import lru_cache
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr, Hartree

from ase_gutzwiller.dft.plane_waves import Potential
from ase_gutzwiller.dft.species import WAVE_NUMBERS, BoundState, RadialFunction, Species
from ase_gutzwiller.numerics.arrays import Array

#: Year and month of the release. `pyproject.toml` has the same bound.
RELEASE = "26.11"
_INSTALL = f"pip install 'gpaw=={RELEASE}.*'"
#: In Å beyond the covalent radius, where a confined orbital ends.
_CONFINEMENT = 1.6
#: GPAW's keywords that define the functional and its grid, and its mixer.
_FOR_DENSITY = "mode", "xc", "charge", "h", "gpts", "poissonsolver", "mixer"
_EXTRA_SCALE = 1e-3
#: The longest step of the mixer, over the residual or over that short share of the density.
_LONGEST, _SHORT = 4.0, 0.02
_HYBRIDS = "EXX", "PBE0", "B3LYP", "HSE", "YS-PBE0", "HYB_", "LCY-", "CAMY-"
_SEMILOCAL = 'Use a local or gradient-corrected one, such as xc="LDA" or "PBE".'


class Density(NamedTuple):
    """A density in the form that carries over to nearby structures."""

    #: The pseudo density on the grid less that of the free atoms, times the cell's volume.
    difference: Array
    #: Each atom's density matrix between its projectors.
    atomic: tuple[Array, ...]


def check_installation() -> None:
    try:
        import gpaw
    except ImportError as error:
        raise ImportError(
            f"DFT+Gutzwiller needs GPAW, the extra [gpaw]: {_INSTALL}. That needs a C++ compiler."
        ) from error
    if gpaw.__version__.split(".")[:2] != RELEASE.split("."):
        raise ImportError(
            f"This release of ase-gutzwiller works with GPAW {RELEASE} only, and the version "
            f"here is {gpaw.__version__}. Run {_INSTALL}, or upgrade "
            "ase-gutzwiller."
        )


def is_gpaw(calculator: object) -> bool:
    return any(each.__module__.partition(".")[0] == "gpaw" for each in type(calculator).__mro__)


def keywords_of(calculator: Any) -> dict[str, Any]:
    """The keywords that the user gave to `GPAW(...)`."""
    check_installation()
    if getattr(calculator, "old", False):
        _check_functional(calculator.parameters["xc"])
        raise ValueError(
            "This is GPAW's legacy calculator, which legacy_gpaw=True or an old keyword selects. "
            "Use GPAW(mode=PW(...)) without it."
        )
    if not hasattr(calculator, "params") or not hasattr(calculator, "calculate_property"):
        raise TypeError(f"Expected GPAW(mode=PW(...), ...), got {type(calculator).__name__}.")
    keywords = calculator.params.todict()
    _check_functional(keywords.get("xc", "LDA"))
    return keywords


def own_communicator(calculator: Any) -> Any:
    """The ranks that the user gave to GPAW; None for all."""
    from gpaw.mpi import world

    return None if calculator.comm.size == world.size else calculator.comm


def _check_functional(xc: Any) -> None:
    name = xc if isinstance(xc, str) else xc["name"] if isinstance(xc, Mapping) else xc.name
    if any(each in name for each in _HYBRIDS):
        raise ValueError(
            f"{name} is a hybrid functional. Its exact exchange needs a Slater determinant, and "
            f"no double counting is known for it. {_SEMILOCAL}"
        )
    is_orbital_dependent = any(
        each in name for each in ("GLLB", "TB09", "SIC", "MGGA", "TPSS", "SCAN")
    )
    if is_orbital_dependent or _functional(_key(xc)).type not in ("LDA", "GGA"):
        raise ValueError(
            f"{name} depends on more than the density, which can't work yet. {_SEMILOCAL}"
        )


def _key(xc: Any) -> str:
    return json.dumps({"name": xc} if isinstance(xc, str) else xc, sort_keys=True)


def _functional(key: str) -> Any:
    from gpaw.dft import XC

    return XC.from_param(json.loads(key)).functional(collinear=True)


def _setup_keys(keywords: Mapping[str, Any], atoms: Atoms) -> list[tuple[str, str, str]]:
    check_installation()
    from gpaw.setup import types2atomtypes

    given = keywords.get("setups", "paw")
    if not isinstance(given, str):
        # JSON has turned the indices of atoms into strings.
        given = {int(key) if str(key).isdigit() else key: kind for key, kind in given.items()}
    symbols, xc = atoms.get_chemical_symbols(), _key(keywords.get("xc", "LDA"))
    kinds = types2atomtypes(symbols, given, default="paw")
    return [(symbol, kind, xc) for symbol, kind in zip(symbols, kinds, strict=True)]


@lru_cache(32)
def _setup(symbol: str, kind: str, xc: str) -> Any:
    """Building one takes up to seconds, and GPAW would do it again for every structure."""
    from gpaw.mpi import serial_comm
    from gpaw.setup import create_setup

    setup = create_setup(symbol, _functional(xc), 2, kind, world=serial_comm)
    if not hasattr(setup.data, "phit_jg") or max(setup.l_j) > 3:
        raise ValueError(
            f"The {kind!r} setup of {symbol} lacks the PAW partial waves from which orbitals are "
            "made. Use GPAW's default setups."
        )
    return setup


def species_of(keywords: Mapping[str, Any], atoms: Atoms) -> list[Species]:
    """For each atom."""
    return [_species(*key) for key in _setup_keys(keywords, atoms)]


@lru_cache(32)
def _species(symbol: str, kind: str, xc: str) -> Species:
    from gpaw.ffbt import rescaled_fourier_bessel_transform
    from gpaw.spline import Spline

    def transformed(spline: Any) -> RadialFunction:
        table = rescaled_fourier_bessel_transform(spline).map(WAVE_NUMBERS * Bohr)
        return RadialFunction(spline.l, table * Bohr ** (1.5 + spline.l))

    setup = _setup(symbol, kind, xc)
    projectors = [transformed(each) for each in setup.pt_j]
    firsts = np.cumsum([0] + [2 * each.ell + 1 for each in projectors])[:-1]
    inner = max(setup.rcut_j)
    radii = np.linspace(
        0, max((covalent_radii[int(setup.Z)] + _CONFINEMENT) / Bohr, inner + 1), 201
    )
    envelope = np.cos(np.pi / 2 * ((radii - inner) / (radii[-1] - inner)).clip(0)) ** 2
    bound = [j for j, principal in enumerate(setup.n_j) if principal > 0]
    states = []
    for j, wave in zip(bound, setup.pseudo_partial_waves_j, strict=False):
        # Inside the atom's own sphere, ΔS turns the pseudo overlap into the true one.
        correction = setup.dO_ii[firsts[j], firsts] @ [each.table for each in projectors]
        dual = RadialFunction(wave.l, transformed(wave).table + correction)
        confined = transformed(Spline.from_data(wave.l, radii[-1], wave.map(radii) * envelope))
        states.append(BoundState(setup.n_j[j], wave.l, dual, confined, setup.f_j[j]))
    return Species(
        symbol, setup.fingerprint, setup.Nv, tuple(projectors), setup.dO_ii, tuple(states)
    )


def _without_moments(atoms: Atoms) -> Atoms:
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


class SpaceGroup:
    """The operations that GPAW would use for the structure without its moments."""

    def __init__(self, keywords: Mapping[str, Any], atoms: Atoms) -> None:
        identities, cell = _setup_keys(keywords, atoms), atoms.cell.array
        from gpaw.dft import Symmetry

        self._keyword = Symmetry.from_param(keywords.get("symmetry", "on"))
        self._found = found = self._keyword.build(
            _without_moments(atoms), setup_ids=identities, _backwards_compatible=True
        )
        # The search takes a second, and need not be made twice.
        self._keyword.build = lambda *arguments, **options: found
        #: Cartesian rotations (s, 3, 3), and where they take the atoms (s, N).
        self.rotations = (np.linalg.inv(cell) @ found.rotation_scc @ cell).swapaxes(1, 2)
        self.atom_maps = found.atommap_sa

    def _subgroup(self, kept: Array) -> Any:
        subgroup = copy(self._found)
        for name in ("rotation_scc", "op_scc", "translation_sc", "atommap_sa"):
            setattr(subgroup, name, getattr(subgroup, name)[kept])
        return subgroup


class DensityFunctional:
    """GPAW's density, its mixer, and the potential and energy of that density.

    GPAW is set up with the Γ point alone, and with empty bands, so its forces and stress are
    those of the density. `kept` chooses the operations of `group` that the density has.
    """

    def __init__(
        self,
        keywords: Mapping[str, Any],
        atoms: Atoms,
        group: SpaceGroup,
        kept: Array,
        start: Density | None,
    ) -> None:
        setups = {index: _setup(*key) for index, key in enumerate(_setup_keys(keywords, atoms))}
        from gpaw.dft import DFT
        from gpaw.mpi import serial_comm

        given = {key: keywords[key] for key in _FOR_DENSITY if key in keywords}
        given["mode"] = {"name": "pw", "ecut": keywords["mode"]["ecut"]}
        self._dft = dft = DFT(
            _without_moments(atoms),
            **given,
            setups=setups,
            symmetry=group._keyword,
            nbands=-1,
            random=True,
            txt=None,
            communicator=serial_comm,
            converge=False,
        )
        # The grid is that of GPAW's own group, and so the same for every magnetic order.
        dft.ibzwfs.ibz.symmetries = self._symmetries = group._subgroup(kept)
        for waves in dft.ibzwfs:
            waves.eig_n, waves._occ_n = np.zeros((2, waves.nbands))
        self._volume, self._extras = atoms.cell.volume / Bohr**3, np.zeros(0)
        self._free_atoms = dft.density.nt_sR.data[0].copy()
        if start is not None:
            difference = _resampled(start.difference, self._free_atoms.shape)
            self._set(self._free_atoms + difference / self._volume, start.atomic)
            dft.density.normalize(dft.pot_calc.charge)
            self._update_potential()

    @property
    def electrons(self) -> float:
        density = self._dft.density
        return float(density.nvalence - density.charge + self._dft.pot_calc.charge)

    @property
    def density(self) -> Density:
        density = self._dft.density
        difference = (density.nt_sR.data[0] - self._free_atoms) * self._volume
        return Density(difference, tuple(each[0].copy() for each in density.D_asii.values()))

    @property
    def potential(self) -> Potential:
        potential = self._dft.potential
        atomic = tuple(each[0] * Hartree for each in potential.dH_asii.values())
        return Potential(potential.vt_sR.data[0] * Hartree, atomic)

    @property
    def energy(self) -> float:
        """E[ρ] − ∫ V ρ: the total energy but for the sum of the eigenvalues."""
        self._dft.energies.set(band=0.0, entropy=0.0)
        return float(self._dft.energies.total_free * Hartree)

    def restart_mixer(self, extras: Array) -> None:
        """`extras` are numbers that belong to the present density, and are mixed with it."""
        self._dft.scf_loop.mixer.reset()
        self._mixed(extras)

    def mix(self, valence: Array, atomic: Sequence[Array], extras: Array) -> tuple[float, Array]:
        """Step towards this output. Returns ∫ |output − input| in electrons, and the next extras.

        `valence` is a sum over the irreducible k-points, on the grid, times the cell's volume.
        """
        smooth = self._dft.density.nt_sR.data
        last, last_atomic, last_extras = smooth[0].copy(), self.density.atomic, self._extras
        self._set(valence / self._volume + self._dft.density.nct_R.data, atomic)
        longest = _LONGEST * max(np.abs(smooth - last).mean(), _SHORT * np.abs(last).mean())
        outcome = self._mixed(extras)
        if np.abs(smooth - last).mean() > longest:
            # A secant that is nearly orthogonal to its step sends GPAW's mixer anywhere.
            self._set(last, last_atomic)
            self.restart_mixer(last_extras)
            return self.mix(valence, atomic, extras)
        self._update_potential()
        return outcome

    def _mixed(self, extras: Array) -> tuple[float, Array]:
        """The extras pass through the mixer as antisymmetric parts of the atoms' matrices.

        Those carry no charge, so they follow the mixer's steps and don't steer them.
        """
        density = self._dft.density
        matrices = [each[0] for each in density.D_asii.values()]
        pairs = ((m, a, b) for m in matrices for a, b in combinations(range(len(m)), 2))
        places = list(islice(pairs, len(extras)))
        for (matrix, a, b), value in zip(places, _EXTRA_SCALE * extras, strict=True):
            mean = (matrix[a, b] + matrix[b, a]) / 2
            matrix[a, b], matrix[b, a] = mean + value, mean - value
        error = self._dft.scf_loop.mixer.mix(density)
        mixed = [(matrix[a, b] - matrix[b, a]) / 2 for matrix, a, b in places]
        for matrix in matrices:
            matrix[:] = (matrix + matrix.T) / 2
        self._extras = np.array(mixed) / _EXTRA_SCALE
        return float(error), self._extras

    def _set(self, smooth: Array, atomic: Sequence[Array]) -> None:
        density = self._dft.density
        density.nt_sR.data[0] = smooth
        for own, matrix in zip(density.D_asii.values(), atomic, strict=True):
            own[0] = matrix
        density.symmetrize(self._symmetries)

    def _update_potential(self) -> None:
        dft = self._dft
        dft.potential, dft.energies, _ = dft.pot_calc.calculate(
            dft.density, dft.ibzwfs, dft.potential.vHt_x
        )
        dft.results.clear()

    def forces(self) -> Array:
        """Without those of the wave functions; shape (N, 3)."""
        return np.array(self._dft.calculate_forces())

    def stress(self) -> Array:
        """Likewise, in Voigt's order."""
        return np.array(self._dft.calculate_stress())


def _resampled(values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape == shape:
        return values
    from scipy.signal import resample

    for axis, count in enumerate(shape):
        values = resample(values, count, axis=axis)
    return values

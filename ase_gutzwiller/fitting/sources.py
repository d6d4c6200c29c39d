"""The bands to fit, from each kind of object that holds some."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.spectrum.band_structure import BandStructure

from ase_gutzwiller.atom.harmonics import QUANTUM_NUMBERS
from ase_gutzwiller.models.bonds import check_structure
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.two_centre import LETTERS
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import finite_number

#: Spin channels that differ by less than this, in eV, are those of a paramagnet.
_SAME_SPIN = 1e-3
_SAMPLE_POINTS = 200
_NON_MAGNETIC = "A Slater–Koster set has one set of bands for both spins: fit non-magnetic bands"


@dataclass(frozen=True, eq=False)
class Bands:
    """Energies (k, band) at fractional `kpts`, with `weights` (k,) that sum to 1.

    `character` maps labels such as "Ni d" to each state's weight on those orbitals. `axis` is
    the position of each point along a path, with the positions and labels of its corners.
    """

    atoms: Atoms
    kpts: Array
    energies: Array
    weights: Array | None = None
    fermi_level: float | None = None
    character: Mapping[str, Any] = field(default_factory=dict)
    axis: tuple[Array, Array, list[str]] | None = None


def collect_bands(source: Any, atoms: Atoms | None, kpts: Any, **overrides: Any) -> Bands:
    """Checked bands in ascending order. `overrides` that are not None replace the source's."""
    if isinstance(source, Atoms):
        source, atoms = source.calc, source if atoms is None else atoms
    if isinstance(source, Model):
        bands = _from_model(source, atoms, kpts)
    elif isinstance(source, np.ndarray | list | tuple):
        if kpts is None:
            raise ValueError("An array of energies needs kpts=, fractional and of shape (k, 3).")
        bands = _on_points(_structure(atoms), kpts, _one_spin(source))
    elif kpts is not None:
        raise ValueError(f"A {type(source).__name__} brings its own k-points: leave out kpts.")
    elif isinstance(source, BandStructure):
        bands = _on_points(_structure(atoms), source.path, _one_spin(source.energies))
        bands = replace(bands, fermi_level=source.reference)
    elif hasattr(source, "lattice_rec"):
        bands = _from_pymatgen(source, atoms)
    elif hasattr(source, "get_eigenvalues"):
        bands = _from_calculator(source, atoms)
    else:
        raise TypeError(
            "Fit an ASE or pymatgen band structure, a finished calculator, a model from "
            f"read_model, or an array of energies; got {type(source).__name__}."
        )
    given = {key: value for key, value in overrides.items() if value is not None}
    return _checked(replace(bands, **given))


def _structure(atoms: Atoms | None) -> Atoms:
    if atoms is None:
        raise ValueError("These bands come without a structure: pass it as atoms=.")
    check_structure(atoms)
    return atoms


def _one_spin(energies: Any) -> Array:
    values = np.asarray(energies, float)
    if values.ndim != 3:
        return values
    if (splitting := np.ptp(values, axis=0).max(initial=0.0)) > _SAME_SPIN:
        raise ValueError(
            f"The spin channels differ by up to {splitting:.3g} eV. {_NON_MAGNETIC}, or pass one "
            "channel as an array."
        )
    return values.mean(axis=0)


def _on_points(atoms: Atoms, kpts: Any, energies: Array) -> Bands:
    """`kpts` is an array or a BandPath."""
    if not hasattr(kpts, "kpts"):
        return Bands(atoms, np.asarray(kpts, float), energies)
    _check_same_cell(kpts.cell.array, atoms)
    axis = kpts.get_linear_kpoint_axis() if kpts.path else None
    return Bands(atoms, kpts.kpts, energies, axis=axis)


def _check_same_cell(cell: Array, atoms: Atoms) -> None:
    """Fractional k-points mean nothing in another cell. A rotation does no harm."""
    theirs, ours = cell[atoms.pbc], atoms.cell.array[atoms.pbc]
    if not np.allclose(theirs @ theirs.T, ours @ ours.T, rtol=1e-3, atol=1e-3):
        raise ValueError(
            "The k-points belong to another cell than that of atoms: pass the structure that "
            "the bands were computed for."
        )


def _from_calculator(calc: Any, atoms: Atoms | None) -> Bands:
    try:
        kpts = np.asarray(calc.get_ibz_k_points(), float)
        spins, points = range(calc.get_number_of_spins()), range(len(kpts))
        energies = [[calc.get_eigenvalues(kpt=k, spin=spin) for k in points] for spin in spins]
        weights, fermi_level = calc.get_k_point_weights(), calc.get_fermi_level()
    except (AttributeError, KeyError, NotImplementedError, RuntimeError, TypeError) as error:
        raise ValueError(
            "The calculator holds no eigenvalues: run it first, with atoms.get_potential_energy()."
        ) from error
    own = getattr(calc, "atoms", None)
    atoms = _structure(own if atoms is None else atoms)
    if own is not None:
        _check_same_cell(own.cell.array, atoms)
    return Bands(atoms, kpts, _one_spin(energies), weights, fermi_level)


def _from_pymatgen(source: Any, atoms: Atoms | None) -> Bands:
    structure = source.structure
    if atoms is None and structure is not None:
        numbers, cell = structure.atomic_numbers, structure.lattice.matrix
        atoms = Atoms(numbers, structure.cart_coords, cell=cell, pbc=True)
    atoms = _structure(atoms)
    _check_same_cell(source.lattice_rec.reciprocal_lattice.matrix, atoms)
    kpts = np.array([point.frac_coords for point in source.kpoints])
    energies = _one_spin([values.T for values in source.bands.values()])
    axis = None
    if hasattr(source, "distance"):
        corners = [k for k, point in enumerate(source.kpoints) if point.label]
        labels = [source.kpoints[k].label.replace("\\Gamma", "G") for k in corners]
        axis = np.array(source.distance), np.take(source.distance, corners), labels
    character = {}
    projections = next(iter((source.projections or {}).values()), np.zeros((0, 0, 0, 0)))
    if structure is not None and projections.shape[2] >= 9:
        # Weights inside atomic spheres miss the space between them, so scale them to 1.
        totals = np.maximum(projections.sum(axis=(2, 3), keepdims=True), 1e-12)
        shares, symbols = projections / totals, np.array([s.specie.symbol for s in structure])
        for symbol, ell in product(np.unique(symbols), range(3)):
            chosen = shares[:, :, ell**2 : (ell + 1) ** 2][..., symbols == symbol]
            character[f"{symbol} {LETTERS[ell]}"] = chosen.sum(axis=(2, 3)).T
    return Bands(atoms, kpts, energies, None, source.efermi, character, axis)


def _from_model(model: Model, atoms: Atoms | None, kpts: Any) -> Bands:
    atoms = _structure(getattr(model, "atoms", None) if atoms is None else atoms)
    hamiltonian = model._tight_binding(atoms)
    if hamiltonian.spin != "none":
        raise ValueError(f"The model is {hamiltonian.spin}. {_NON_MAGNETIC}.")
    bands = _on_points(atoms, _spread_points(atoms.pbc) if kpts is None else kpts, np.zeros(0))
    _check_points(bands.kpts)
    energies, vectors = np.linalg.eigh(hamiltonian.bloch(bands.kpts)[0])
    character: dict[str, Array] = {}
    for index, orbital in enumerate(hamiltonian.orbitals):
        if orbital.atom is not None and orbital.name in QUANTUM_NUMBERS:
            label = f"{atoms.symbols[orbital.atom]} {'spdf'[QUANTUM_NUMBERS[orbital.name][0]]}"
            character[label] = character.get(label, 0.0) + np.abs(vectors[:, index]) ** 2
    return replace(bands, energies=energies, character=character)


def _spread_points(pbc: Array) -> Array:
    """The corners of the zone, where degeneracies pin the fit, and an even irrational sequence."""
    corners = np.array(list(product((0.0, 0.5), repeat=3)))
    steps = 1.2207440846057596 ** -np.arange(1.0, 4.0)  # the root of x⁴ = x + 1
    spread = np.arange(1, _SAMPLE_POINTS - len(corners) + 1)[:, None] * steps % 1 - 0.5
    return np.unique(np.vstack([corners, spread]) * pbc + 0.0, axis=0)


def _check_points(kpts: Array) -> None:
    if kpts.ndim != 2 or kpts.shape[1] != 3 or not kpts.size or not np.isfinite(kpts).all():
        raise ValueError(f"kpts must be finite, with shape (k, 3); got shape {kpts.shape}.")


def _checked(bands: Bands) -> Bands:
    _check_points(bands.kpts)
    energies, count = bands.energies, len(bands.kpts)
    if energies.ndim != 2 or len(energies) != count or not energies.size:
        raise ValueError(f"The energies must have shape ({count}, band), got {energies.shape}.")
    if not np.isfinite(energies).all():
        raise ValueError("The energies must be finite numbers.")
    weights = np.ones(count) if bands.weights is None else np.asarray(bands.weights, float)
    if weights.shape != (count,) or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ValueError(f"weights must be {count} numbers, none negative and not all zero.")
    if not isinstance(bands.character, Mapping):
        raise TypeError("character must be a dict such as {'Ni d': weights}.")
    order = np.argsort(energies, axis=1, kind="stable")
    character = {}
    for label, given in bands.character.items():
        values = np.asarray(given, float)
        if values.shape != energies.shape or not (np.abs(values - 0.5) <= 0.55).all():
            raise ValueError(
                f"character[{label!r}] must hold weights between 0 and 1, in the shape of the "
                f"energies, {energies.shape}; got shape {values.shape}."
            )
        character[label] = np.take_along_axis(values, order, axis=1)
    level = None if bands.fermi_level is None else finite_number(bands.fermi_level, "fermi_level")
    energies = np.take_along_axis(energies, order, axis=1)
    weights = weights / weights.sum()
    return replace(
        bands, energies=energies, weights=weights, fermi_level=level, character=character
    )

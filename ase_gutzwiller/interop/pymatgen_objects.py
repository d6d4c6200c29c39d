"""Bands and densities of states as pymatgen's objects. Importing this module imports pymatgen."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from ase import Atoms
from ase.dft.kpoints import BandPath, parse_path_string
from pymatgen.core import DummySpecies, Lattice, Structure
from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
from pymatgen.electronic_structure.core import Orbital, Spin
from pymatgen.electronic_structure.dos import CompleteDos, Dos

from ase_gutzwiller.atom.harmonics import ORBITALS, QUANTUM_NUMBERS
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.state import DFTState
from ase_gutzwiller.interop.pymatgen_mott import (
    MottBandStructure,
    MottDos,
    SelectiveMottBandStructure,
)
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.bands import projected_bands
from ase_gutzwiller.properties.dos import ProjectedDOS
from ase_gutzwiller.properties.localised import explanation, known_gap
from ase_gutzwiller.properties.selection import Label
from ase_gutzwiller.zone.space_group import enclosing_cell

#: pymatgen numbers the real harmonics in our order.
_COLUMNS = {name: index for index, name in enumerate(sum(ORBITALS, ()))}
#: The fractional distance within which pymatgen gives a k-point a label.
_SAME_POINT = 1e-4


def band_structure(state: State, path: BandPath) -> BandStructureSymmLine:
    """One `Spin.up` channel for a paramagnet, and also for spinors, as pymatgen has it for VASP."""
    atoms = state._atoms
    segments, corners = _segments(path)
    kpts = np.concatenate(segments)
    bands = projected_bands(state, BandPath(path.cell, kpts))
    channels, points, count = bands.energies.shape
    columns = 16 if any(each.name in ORBITALS[3] for each in bands.labels) else 9
    weights = np.zeros((channels, count, points, columns, len(atoms)))
    left_out = []
    for index, label in enumerate(bands.labels):
        if label.atom is None or label.name not in _COLUMNS:
            left_out.append(label)
        else:
            weights[..., _COLUMNS[label.name], label.atom] += bands._values[..., 0, index].mT
    _warn_of(state, left_out, "s, p, d and f orbitals on atoms", "projected_bands")
    spins = (Spin.up, Spin.down)[:channels]
    labels: dict[str, Any] = {_latex(name): point for name, point in corners.items()}
    gap = known_gap(state) if state._is_localised else 0.0
    kind = BandStructureSymmLine
    if state._is_localised:
        kind = SelectiveMottBandStructure if gap == 0 else MottBandStructure
    converted = kind(
        kpts,
        dict(zip(spins, bands.energies.mT + state.fermi_level, strict=True)),
        # Distances in a slab's or a wire's zone must not depend on the open axes.
        Lattice(enclosing_cell(atoms)).reciprocal_lattice,
        state.fermi_level,
        labels,
        structure=_structure(atoms),
        projections=dict(zip(spins, weights, strict=True)) if weights.any() else None,
    )
    if isinstance(converted, MottBandStructure):
        converted.charge_gap = gap
    return converted


def complete_dos(state: State, dos: ProjectedDOS) -> CompleteDos:
    """A single `Spin.up` holds both spins, which is pymatgen's convention."""
    spins = {Spin.up: "up", Spin.down: "down"} if dos._has_two_spins else {Spin.up: None}
    structure = _structure(state._atoms, _WithDummies if "X" in state._atoms.symbols else Structure)
    shells = {QUANTUM_NUMBERS[each.name][0] for each in dos.labels if each.name in _COLUMNS}
    # The plotters look up every element, and whole shells.
    padding = [name for ell in sorted(shells or {0}) for name in ORBITALS[ell]]
    partial: dict[Any, Any] = {}
    for atom, site in enumerate(structure):
        names = [each.name for each in dos.labels if each.atom == atom]
        partial[site] = {
            Orbital(_COLUMNS[name]) if name in _COLUMNS else name: {
                key: dos.select(name, atom=atom, spin=spin)
                if name in names
                else np.zeros(len(dos.energies))
                for key, spin in spins.items()
            }
            for name in dict.fromkeys(padding + names)
        }
    _warn_of(state, [each for each in dos.labels if each.atom is None], "atoms", "projected_dos")
    totals = {key: dos.select(spin=spin) for key, spin in spins.items()}
    total = Dos(dos.fermi_level, dos.energies + dos.fermi_level, totals)
    if not state._is_localised:
        return CompleteDos(structure, total, partial)
    # pymatgen's plotters and partial densities keep nothing but the numbers.
    warnings.warn(explanation(state), stacklevel=3)
    if (gap := known_gap(state)) == 0:
        return CompleteDos(structure, total, partial)
    converted = MottDos(structure, total, partial)
    converted.charge_gap = gap
    return converted


class _WithDummies(Structure):
    """`BSDOSPlotter` looks up the `elements` of a DOS in the periodic table, where X is not."""

    @property
    def elements(self) -> list[Any]:
        return [each for each in super().elements if not isinstance(each, DummySpecies)]


def _structure(atoms: Atoms, kind: type[Structure] = Structure) -> Structure:
    cell = atoms.cell.array if atoms.cell.rank == 3 else enclosing_cell(atoms)
    # From the string "X" pymatgen makes an ion X0+, which its plotters then look up as X.
    species = [DummySpecies("X", None) if each == "X" else each for each in atoms.symbols]
    return kind(cell, species, atoms.positions, coords_are_cartesian=True)


def _warn_of(state: State, left_out: Sequence[Label], allowed: str, method: str) -> None:
    """Projections of plane waves never add up to the total, as their users know."""
    if left_out and not isinstance(state, DFTState):
        warnings.warn(
            f"pymatgen can project only on {allowed}, so its projections lack {len(left_out)} of "
            f"this model's orbitals, such as {left_out[0].name!r}. Say what they are with "
            f"read_model(..., orbitals=...), or use calc.{method}().",
            stacklevel=4,
        )


def _latex(name: str) -> str:
    return re.sub(r"(\d+)$", r"_{\1}", r"\Gamma" if name == "G" else name)


def _segments(path: BandPath) -> tuple[list[Array], dict[str, Array]]:
    """The straight pieces of a path, each with both its ends, and the names of those ends.

    pymatgen starts a branch wherever two labelled points follow each other. So every corner
    appears twice, and every piece needs a point between its ends.
    """
    sections = parse_path_string(path.path)
    names = {name for section in sections for name in section}
    corners = {name: point for name, point in path.special_points.items() if name in names}
    is_at = {
        name: np.linalg.norm(path.kpts - point, axis=1) < _SAME_POINT
        for name, point in corners.items()
    }
    segments = []
    for first, last in _legs(sections, is_at):
        # A leg may also run through a corner of another leg.
        stops = [i for i in range(first, last + 1) if any(each[i] for each in is_at.values())]
        for start, stop in pairwise(stops):
            points = path.kpts[start : stop + 1]
            if np.linalg.norm(points[0] - points[-1]) > _SAME_POINT:
                segments.append(points if len(points) > 2 else np.linspace(points[0], points[1], 3))
    if not segments:
        raise ValueError(
            "pymatgen needs a path that runs between named points: give a string such as 'GXL', "
            "or use atoms.cell.bandpath(names, special_points=...)."
        )
    return segments, corners


def _legs(sections: list[list[str]], is_at: dict[str, Array]) -> Iterator[tuple[int, int]]:
    """The indices of the k-points at which each leg starts and ends."""
    position = -1
    for section in sections:
        indices = []
        for name in section:
            ahead = np.flatnonzero(is_at.get(name, []))
            if not (ahead > position).any():
                raise ValueError(
                    f"The path's k-points miss its corner {name!r}: use path.interpolate()."
                )
            position = int(ahead[ahead > position][0])
            indices.append(position)
        yield from pairwise(indices)

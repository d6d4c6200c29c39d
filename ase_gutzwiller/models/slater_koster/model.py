"""A two-centre set: tabulated for the pieces of one crystal, or with laws of distance."""

from collections.abc import Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError

from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.models.bonds import check_structure
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.radial import assembly
from ase_gutzwiller.models.radial.neighbours import Neighbours, check_elements
from ase_gutzwiller.models.radial.options import Charging, charging_energies, parse_charging
from ase_gutzwiller.models.slater_koster.hamiltonian import assemble
from ase_gutzwiller.models.slater_koster.laws import has_laws
from ase_gutzwiller.models.slater_koster.layout import Geometry
from ase_gutzwiller.models.slater_koster.parameters import (
    Hoppings,
    Species,
    both_ways,
    check_keys,
    parse_shell,
)
from ase_gutzwiller.models.slater_koster.potential import Potential
from ase_gutzwiller.models.slater_koster.writer import (
    FORMAT,
    VERSION,
    VERSIONS,
    format_set,
    version_for,
)
from ase_gutzwiller.models.text import PathLike, clean
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import finite_number

#: Beyond this, one neighbour shell could be taken for another.
_LARGEST_TOLERANCE = 0.05
_LIMITS = {"tolerance": 0.01, "distortion": 0.002}


class SlaterKoster(Model):
    """Orthogonal two-centre tight binding with s, p and d orbitals, in eV and Å.

    Parameters
    ----------
    species
        Each element's levels and valence electrons, as in
        ``{"Ni": {"electrons": 10, "s": 5.6, "t2g": -0.03, "eg": 0.04}}``.
    hoppings
        Each pair's integrals by neighbour distance, as in
        ``{"Ni-Ni": {"distance": [2.489, 3.52], "sss": [-1.03, -0.1], "sds": ...}}``. The letters
        are the orbital on the first atom, that on the second, and the bond σ, π or δ.
        A distance-dependent set gives each integral's value and exponent, as in
        ``{"law": "power", "distance": 2.49, "cutoff": [3.6, 4.2], "dds": [-0.48, 5], ...}``.
    onsite, repulsion, density, embedding
        The other terms of a distance-dependent set; see docs/parameter-format.md.
    closest
        The shortest distance at which its laws hold, for all pairs or as ``{"Ni-O": 1.5, ...}``.
    charging
        A U for ½ U (N − electrons)² on each atom, or "neutral"; for all species or for each.
    shells
        The correlated shells that the calculator uses unless it is given others.
    atoms
        The crystal that the set belongs to. In a tabulated set its x, y and z are the axes of
        split levels, and only pieces of it are accepted. Without it, only distances are checked.
    tolerance
        The fraction by which distances may differ from those of a tabulated set; by default 0.01.
    distortion
        The fraction by which a bond may differ from that of its uniformly scaled crystal; 0.002.
    name, notes
        A short label, and free text such as the source.
    """

    def __init__(
        self,
        species: Mapping[str, Mapping[str, float]],
        hoppings: Mapping[str, Mapping[str, Any]],
        *,
        onsite: Mapping[str, Mapping[str, Any]] | None = None,
        repulsion: Mapping[str, Mapping[str, Any]] | None = None,
        density: Mapping[str, Mapping[str, Any]] | None = None,
        embedding: Mapping[str, Mapping[str, Any]] | None = None,
        closest: float | Mapping[str, float] | None = None,
        charging: Charging = None,
        shells: Sequence[Shell] | None = None,
        atoms: Atoms | None = None,
        tolerance: float | None = None,
        distortion: float | None = None,
        name: str = "",
        notes: str = "",
    ) -> None:
        self._species = elements = _parse_species(species)
        if not isinstance(hoppings, Mapping):
            raise TypeError(f"hoppings must be a dict with keys such as 'Ni-O', got {hoppings!r}.")
        self._shells = None if shells is None else _parse_shells(shells, elements)
        self._charging = parse_charging(charging, elements)
        if charging is not None and any(one.electrons is None for one in elements.values()):
            raise ValueError("charging counts from each species' electrons: give those too.")
        self._crystal = None if atoms is None else _bare_structure(atoms)
        if not isinstance(name, str) or not isinstance(notes, str):
            raise TypeError(f"name and notes must be strings, got {name!r} and {notes!r}.")
        self._name = clean(" ".join(name.split()), "")
        if "#" in name or "!" in name:
            raise ValueError(f"A set's name can't hold # or !, which start comments: {name!r}.")
        self._remarks = "\n".join(clean(line, "") for line in notes.strip().splitlines())
        limits = {"tolerance": tolerance, "distortion": distortion}
        parts = {"onsite": onsite, "repulsion": repulsion, "density": density}
        parts |= {"embedding": embedding}
        self._form: Geometry | Potential
        if has_laws(hoppings):
            _refuse(limits, "a tabulated set, and this one follows the distances by its laws")
            self._form = Potential.parse(
                elements, {"hoppings": hoppings, "closest": closest, **parts}
            )
        else:
            _refuse({"closest": closest, **parts}, "a set whose hoppings name a law")
            self._tables = _parse_hoppings(hoppings, elements)
            fractions = [
                _LIMITS[key] if value is None else check_fraction(value, key)
                for key, value in limits.items()
            ]
            self._form = Geometry(elements, both_ways(self._tables), self._crystal, *fractions)
            self._form.check()

    @property
    def name(self) -> str:
        return self._name

    @property
    def notes(self) -> str:
        """Where the set comes from."""
        return self._remarks

    @property
    def shells(self) -> tuple[Shell, ...] | None:
        return self._shells

    @property
    def atoms(self) -> Atoms | None:
        """A copy of the set's crystal, or None."""
        return None if self._crystal is None else self._crystal.copy()

    def _tight_binding(self, atoms: Atoms) -> TightBinding:
        if isinstance(form := self._form, Geometry):
            return assemble(form.lay_out(atoms), form.species, form.hoppings)
        return assembly.assemble(form.terms, _neighbours(form, atoms))

    def _valences(self, atoms: Atoms) -> Array | None:
        self._check_species(atoms)
        counts = [self._species[symbol].electrons for symbol in atoms.symbols]
        return None if None in counts else np.array(counts, float)

    def _charging_energies(self, atoms: Atoms) -> Array | None:
        self._check_species(atoms)
        return charging_energies(self._charging, atoms.symbols)

    def repulsion(self, atoms: Atoms) -> float:
        if isinstance(form := self._form, Geometry):
            return 0.0
        return assembly.repulsion(form.terms, _neighbours(form, atoms))

    def _check_gradient(self) -> None:
        if isinstance(self._form, Geometry):
            bundled = [f'"{each}"' for each in ("Ni", "Fe") if {each} == set(self._species)]
            advice = f"the bundled set {bundled[0]}" if bundled else "an NRL or DFTB file"
            raise PropertyNotImplementedError(
                f"The set {repr(self._name) + ' ' if self._name else ''}has tabulated hoppings, "
                f"which belong to one geometry, so it gives no forces or stress. Use {advice}, or "
                "another distance-dependent set."
            )

    def _gradient(
        self, atoms: Atoms, by_blocks: Array, by_overlap: Array | None
    ) -> tuple[Array, Array]:
        self._check_gradient()
        form = self._form
        assert isinstance(form, Potential)
        return assembly.gradient(form.terms, _neighbours(form, atoms), by_blocks, by_overlap)

    def _check_species(self, atoms: Atoms) -> None:
        if isinstance(self._form, Geometry):
            self._form.check_species(set(atoms.symbols))
        else:
            check_elements(atoms, self._form.terms, _remedy)

    def todict(self) -> dict[str, Any]:
        """The arguments that make this set, as plain data. `fromdict` takes them back."""
        form, crystal = self._form, self._crystal
        if isinstance(form, Geometry):
            tables = {f"{table.first}-{table.second}": table.todict() for table in self._tables}
            own = {"tolerance": form.tolerance, "distortion": form.distortion, "hoppings": tables}
        else:
            own = form.todict()
        return {
            "format": FORMAT,
            "version": version_for(each.todict() for each in self.shells or ()),
            "name": self._name,
            "notes": self._remarks,
            "species": {symbol: species.todict() for symbol, species in self._species.items()},
            **own,
            "charging": None if self._charging is None else dict(self._charging),
            "shells": None if self._shells is None else [shell.todict() for shell in self._shells],
            "atoms": None
            if crystal is None
            else {
                "symbols": crystal.get_chemical_symbols(),
                "positions": crystal.positions.tolist(),
                "cell": crystal.cell.array.tolist(),
                "pbc": crystal.pbc.tolist(),
            },
        }

    @classmethod
    def fromdict(cls, data: Mapping[str, Any]) -> "SlaterKoster":
        """The set that `todict` describes, changed or not."""
        arguments = dict(data)
        tag = arguments.pop("format", FORMAT), arguments.pop("version", VERSION)
        if tag[0] != FORMAT or tag[1] not in VERSIONS:
            raise ValueError(
                f"Expected format {FORMAT!r}, version {VERSION} to {VERSIONS[-1]}; got {tag}."
            )
        check_keys(arguments, list(signature(cls).parameters), "A Slater–Koster set")
        if isinstance(arguments.get("atoms"), Mapping):
            arguments["atoms"] = Atoms(**arguments["atoms"])
        return cls(**arguments)

    def replace(self, **changes: Any) -> "SlaterKoster":
        """A new set with some of the constructor's arguments replaced."""
        return self.fromdict(self.todict() | changes)

    def write(self, path: PathLike) -> None:
        """Write the text that `read_model` turns into an equal set."""
        Path(path).write_text(format_set(self.todict()), encoding="utf-8")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SlaterKoster) and self.todict() == other.todict()

    def __hash__(self) -> int:
        return hash(frozenset(self._species.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        # The curves of a distance-dependent set are closures, which can't be pickled.
        return self.fromdict, (self.todict(),)

    def __repr__(self) -> str:
        parts = [repr(self._name)] if self._name else []
        for symbol, species in self._species.items():
            parts.append(f"{symbol}: {' '.join(dict(species.levels)) or 'no orbitals'}")
        for pair, table in self.todict()["hoppings"].items():
            if "law" in table:
                parts.append(f"{pair} {table['law']} up to {table['cutoff'][1]:.4g} Å")
            elif table:
                parts.append(f"{pair} at {' '.join(f'{each:.4g}' for each in table['distance'])} Å")
        parts += [f"{shell.element} shell with {shell.interaction}" for shell in self._shells or ()]
        return f"SlaterKoster({'; '.join(parts)})"


def _refuse(arguments: Mapping[str, Any], owner: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} belongs to {owner}: leave it out.")


def _remedy(one: str, other: str) -> str:
    if one == other:
        return f"Use a set that has species {one} and hopping {one} {one}."
    return f"Add hopping {one} {other}, with the line 'none' or as an empty dict if there is none."


def _neighbours(potential: Potential, atoms: Atoms) -> Neighbours:
    check_elements(atoms, potential.terms, _remedy)
    return Neighbours(atoms, potential.terms)


def _parse_species(given: Mapping[str, Mapping[str, float]]) -> dict[str, Species]:
    if not isinstance(given, Mapping):
        raise TypeError(f"species must be a dict such as {{'H': {{'s': 0.0}}}}, got {given!r}.")
    parsed = [Species.parse(label, levels) for label, levels in given.items()]
    if len({species.symbol for species in parsed}) < len(parsed):
        raise ValueError(f"Give each element once, got {', '.join(given)}.")
    if not any(species.levels for species in parsed):
        raise ValueError("The set has no orbitals: give at least one species a level.")
    return {species.symbol: species for species in parsed}


def _parse_hoppings(given: Mapping[str, Any], species: dict[str, Species]) -> tuple[Hoppings, ...]:
    tables = tuple(Hoppings.parse(pair, table, species) for pair, table in given.items())
    if len({frozenset((table.first, table.second)) for table in tables}) < len(tables):
        raise ValueError(f"Give each pair once, in either order; got {list(given)}.")
    return tables


def _parse_shells(given: Sequence[Shell], species: dict[str, Species]) -> tuple[Shell, ...]:
    if isinstance(given, Shell):
        raise TypeError("shells must be a list: put the Shell in brackets.")
    shells = tuple(parse_shell(shell, species) for shell in given)
    orbitals = [(shell.element, name) for shell in shells for name in shell.orbitals]
    if len(set(orbitals)) < len(orbitals):
        raise ValueError("Two shells share an orbital: give each orbital to one shell at most.")
    return shells


def _bare_structure(atoms: Atoms) -> Atoms:
    check_structure(atoms)
    return Atoms(atoms.numbers, np.array(atoms.positions), cell=atoms.cell, pbc=atoms.pbc)


def check_fraction(value: object, name: str) -> float:
    fraction = finite_number(value, name)
    if not 1e-6 <= fraction <= _LARGEST_TOLERANCE:
        raise ValueError(
            f"{name} is a fraction between 1e-6 and {_LARGEST_TOLERANCE}, got {fraction:g}."
        )
    return fraction

"""The sections "atoms", "model" and "parameters"."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from numbers import Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.crystal.parameters import DEFAULTS, Parameters
from ase_gutzwiller.dft.model import DFTModel, as_model
from ase_gutzwiller.dft.window import DEFAULT_WINDOW
from ase_gutzwiller.interop.ase_results import plain_data
from ase_gutzwiller.interop.restart.archive import array_of
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.tight_binding import Orbital, TightBinding
from ase_gutzwiller.models.wannier.filling import FermiLevel
from ase_gutzwiller.models.wannier.model import WannierModel, assemble
from ase_gutzwiller.models.wannier.placement import Crystal
from ase_gutzwiller.models.wannier.symmetry import Operation, SymmetryReport
from ase_gutzwiller.numerics.arrays import frozen

_WANNIER = "wannier"


def store_atoms(atoms: Atoms) -> dict[str, Any]:
    arrays = {name: values for name, values in atoms.arrays.items() if not values.dtype.hasobject}
    info = _encoded(atoms.info.items())
    constraints = _encoded(enumerate(atoms.constraints))
    lost = [f"arrays[{name!r}]" for name in atoms.arrays if name not in arrays]
    lost += [f"info[{key!r}]" for key in atoms.info if str(key) not in info]
    lost += [repr(each) for i, each in enumerate(atoms.constraints) if str(i) not in constraints]
    if lost:
        warnings.warn(
            f"A restart file holds plain data only, and leaves out the atoms' {', '.join(lost)}.",
            stacklevel=2,
        )
    return {
        "cell": atoms.cell.array,
        "pbc": atoms.pbc.tolist(),
        "arrays": arrays,
        "info": info,
        "constraints": list(constraints.values()),
    }


def _encoded(items: Any) -> dict[str, str]:
    """In ASE's own JSON, as its trajectories have them; without what that can't hold."""
    from ase.io.jsonio import encode

    texts = {}
    for key, value in items:
        try:
            texts[str(key)] = encode(value)
        except (TypeError, ValueError, RuntimeError):
            continue
    return texts


def load_atoms(section: Mapping[str, Any]) -> Atoms:
    from ase.constraints import dict2constraint
    from ase.io.jsonio import decode

    arrays = section["arrays"]
    numbers = array_of(arrays, "numbers", None)
    atoms = Atoms(
        numbers,
        array_of(arrays, "positions", len(numbers), 3),
        cell=array_of(section, "cell", 3, 3),
        pbc=section["pbc"],
        info={key: decode(text) for key, text in section["info"].items()},
        constraint=[dict2constraint(decode(text)) for text in section["constraints"]],
    )
    for name in arrays:
        if name not in atoms.arrays:
            atoms.new_array(name, arrays[name])
    return atoms


def store_parameters(given: Mapping[str, Any], parsed: Parameters) -> dict[str, Any]:
    """Every keyword, defaults too, so that a file keeps its meaning if a default changes.

    The default smearing stays None: a stored width would read back as one that must not narrow.
    """
    occupations = None if given["occupations"] is None else parsed.occupations
    normalised = {"shells": parsed.shells, "occupations": occupations}
    matrices = {"pairing": parsed.pairing, "initial_occupations": parsed.initial_occupations}
    stored = {key: normalised.get(key, given[key]) for key in DEFAULTS if key not in matrices}
    if isinstance(parsed.model, DFTModel):
        stored["window"] = parsed.window or DEFAULT_WINDOW
    else:
        del stored["window"], stored["charge_self_consistent"]
    # Earlier releases refuse a keyword that they don't know.
    for key in "spiral", "kT":
        if stored[key] is None:
            del stored[key]
    return _storable(plain_data(stored)) | matrices


def _storable(value: Any) -> Any:
    """The calculator also takes numbers and sequences that JSON doesn't: a Fraction, a range."""
    if value is None or isinstance(value, str | int | float | complex | np.ndarray):
        return value
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item) for item in value]
    if isinstance(value, Real):
        return float(value)
    return np.asarray(getattr(value, "kpts", value)).tolist()


def store_model(model: Model) -> dict[str, Any]:
    if not isinstance(model, WannierModel):
        return model.todict()
    crystal, report = model._crystal, model.symmetrization
    hamiltonian = crystal.hamiltonian
    return {
        "format": _WANNIER,
        "source": model._source,
        "atoms": None if crystal.atoms is None else store_atoms(crystal.atoms),
        "cell": model._cell,
        "spin": hamiltonian.spin,
        "translations": hamiltonian.translations,
        "blocks": hamiltonian.blocks,
        "orbital_atoms": [each.atom for each in hamiltonian.orbitals],
        "orbital_names": [each.name for each in hamiltonian.orbitals],
        "orbital_axes": np.array([each.axes for each in hamiltonian.orbitals]),
        "orbital_positions": crystal.sites,
        "symmetrization": None if report is None else _store_report(report),
        "fermi_level": model._fermi_level and asdict(model._fermi_level),
        "shells": plain_data(model.shells),
    }


def load_stored_model(section: Mapping[str, Any]) -> Model:
    if section["format"] != _WANNIER:
        return as_model(section)
    names, spin = section["orbital_names"], section["spin"]
    axes = array_of(section, "orbital_axes", len(names), 3, 3)
    orbitals = tuple(
        Orbital(*each) for each in zip(section["orbital_atoms"], names, axes, strict=True)
    )
    translations = array_of(section, "translations", None, 3)
    sets, components = {"none": (1, 1), "collinear": (2, 1), "spinor": (1, 2)}[spin]
    blocks = array_of(section, "blocks", sets, len(translations), *[components * len(names)] * 2)
    crystal = Crystal(
        TightBinding(orbitals, translations, blocks, spin),
        None if section["atoms"] is None else load_atoms(section["atoms"]),
        frozen(section["orbital_positions"]),
    )
    shells = section.get("shells")
    report, level = section["symmetrization"], section.get("fermi_level")
    return assemble(
        crystal,
        section["source"],
        section["cell"],
        report and _load_report(report),
        level and FermiLevel(level["energy"], level["source"], level["electrons"], level["error"]),
        None if shells is None else tuple(map(Shell.fromdict, shells)),
    )


def _store_report(report: SymmetryReport) -> dict[str, Any]:
    def described(each: Operation) -> dict[str, Any]:
        return {
            "rotation": each.rotation.tolist(),
            "translation": each.translation.tolist(),
            "antiunitary": each.antiunitary,
            "swaps_spins": each.swaps_spins,
            "deviation": each.deviation,
        }

    return {
        "operations": [described(each) for each in report.operations],
        "group": [report.operations.index(each) for each in report.group],
        "tolerance": report.tolerance,
        "change": report.change,
    }


def _load_report(section: Mapping[str, Any]) -> SymmetryReport:
    operations = tuple(
        Operation(
            array_of(each, "rotation", 3, 3),
            array_of(each, "translation", 3),
            each["antiunitary"],
            each["swaps_spins"],
            each["deviation"],
        )
        for each in section["operations"]
    )
    group = tuple(operations[index] for index in section["group"])
    return SymmetryReport(operations, group, section["tolerance"], section["change"])

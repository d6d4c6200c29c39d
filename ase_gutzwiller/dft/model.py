"""A GPAW calculator as the model: its keywords, checked and kept as plain data."""

import json
from collections.abc import Mapping
from copy import deepcopy
from numbers import Integral, Real
from typing import Any

import numpy as np
from ase import Atoms

from ase_gutzwiller.dft import gpaw_interface
from ase_gutzwiller.dft.orbitals import atomic_orbitals
from ase_gutzwiller.dft.species import Species
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.reading import load_model
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.numerics.arrays import Array

FORMAT = "gpaw"
#: GPAW's own defaults.
_CRITERIA = {"energy": 5e-4, "density": 1e-6, "eigenstates": 4e-8, "forces": np.inf}
_MAXITER, _SMEARING = 333, {"name": "fermi-dirac", "width": 0.1}
_MOMENTS = (
    "GPAW's density has no spin here, and the shells carry the moments. Leave it out, and start "
    "them with atoms.set_initial_magnetic_moments(...)."
)
_REFUSED = {
    "spinpol": _MOMENTS,
    "magmoms": _MOMENTS,
    "hund": _MOMENTS,
    "soc": "Leave it out, and use Gutzwiller(..., soc=True) with Shell(zeta=...).",
    "qspiral": "Leave it out, and use a supercell, or the model from calc.wannier_model().",
    "experimental": "Leave it out.",
    "extensions": "None can work yet. Add a dispersion correction with ASE's SumCalculator.",
}


class DFTModel(Model):
    """`keywords` are those of `GPAW(...)`, as its `todict` has them."""

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        self._keywords = _plain(keywords)
        _check(self._keywords)
        self._smearing = _smearing(self._keywords.get("occupations") or _SMEARING)
        self._criteria = _criteria(self._keywords.get("convergence", {}))

    def todict(self) -> dict[str, Any]:
        return {"format": FORMAT, "keywords": deepcopy(self._keywords)}

    def __repr__(self) -> str:
        return f"GPAW({', '.join(f'{key}={value!r}' for key, value in self._keywords.items())})"

    @property
    def _cutoff(self) -> float:
        return float(self._keywords["mode"]["ecut"])

    @property
    def _maxiter(self) -> int:
        return int(self._keywords.get("maxiter") or _MAXITER)

    @property
    def _least_bands(self) -> int:
        """The window sets the number of bands, and `nbands` can only add to it."""
        given = self._keywords.get("nbands")
        return int(given) if isinstance(given, Integral) else 0

    def _for_supercell(self, kpts: Any, parents: Array) -> "DFTModel":
        """For a cell whose atom i is a copy of `parents[i]`."""
        keywords = {k: v for k, v in self._keywords.items() if k not in ("gpts", "nbands")}
        if "charge" in keywords:
            keywords["charge"] *= len(parents) / len(set(parents.tolist()))
        if isinstance(given := keywords.get("setups"), Mapping):
            by_atom = {i: given[str(p)] for i, p in enumerate(parents) if str(p) in given}
            keywords["setups"] = {k: v for k, v in given.items() if not k.isdigit()} | by_atom
        return DFTModel(keywords | {"kpts": kpts})

    def _shares_density(self, other: Model) -> bool:
        """Whether a density of the other is a start for this one."""
        return isinstance(other, DFTModel) and all(
            self._keywords.get(key) == other._keywords.get(key) for key in ("xc", "setups")
        )

    def _species(self, atoms: Atoms) -> list[Species]:
        return gpaw_interface.species_of(self._keywords, atoms)

    def count_electrons(self, atoms: Atoms) -> float:
        valence = sum(each.electrons for each in self._species(atoms))
        return float(valence - self._keywords.get("charge", 0))

    def _tight_binding(self, atoms: Atoms) -> TightBinding:
        """The free atoms' orbitals with equal levels: it has every symmetry of the structure."""
        orbitals = atomic_orbitals(atoms, self._species(atoms))
        return TightBinding(orbitals, np.zeros((1, 3), int), np.eye(len(orbitals))[None, None])

    def bands(self, atoms: Atoms, kpts: Any) -> Array:
        raise NotImplementedError("GPAW's bands need a density: use calc.band_structure(path).")

    def _check_gradient(self) -> None:
        pass

    def _check_hoppings(self, purpose: str) -> None:
        raise NotImplementedError(
            f"{purpose} needs bands at more k-points than GPAW can afford. Use the model of this "
            "calculation: model = calc.wannier_model(), and then Gutzwiller(model)."
        )

    def _completed(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        for key, theirs in (
            ("kpts", "kpts"),
            ("occupations", "occupations"),
            ("electrons", "charge"),
        ):
            if given[key] is not None:
                twice = "is given twice: it " * (theirs in self._keywords)
                raise ValueError(
                    f"{key}= {twice}belongs to GPAW here. Leave it out of Gutzwiller(...), and use "
                    f"GPAW(..., {theirs}=...) alone."
                )
        if given["pairing"] is not None:
            self._check_hoppings("Pairing")
        if given["spiral"] is not None:
            self._check_hoppings("A spiral")
        if given["external_parameters"] == "restricted" and given["charge_self_consistent"]:
            raise ValueError(
                "A restricted η is not variational, so it gives no consistent density. Use "
                'external_parameters="all", or charge_self_consistent=False.'
            )
        kpts = self._keywords.get("kpts", (1, 1, 1))
        symmetry = _common_symmetry(given["symmetry"], self._keywords.get("symmetry", {}))
        is_thermal = given["kT"] and not self._keywords.get("occupations")
        return {
            **given,
            "kpts": kpts,
            "occupations": None if is_thermal else self._smearing,
            "symmetry": symmetry,
        }


def as_model(given: Any) -> Model:
    """The calculator's `model` argument: a GPAW calculator, or whatever `load_model` takes."""
    if isinstance(given, Mapping) and given.get("format") == FORMAT:
        return DFTModel(given["keywords"])
    if gpaw_interface.is_gpaw(given):
        return DFTModel(gpaw_interface.keywords_of(given))
    return load_model(given)


def _plain(keywords: Mapping[str, Any]) -> dict[str, Any]:
    def converted(value: Any) -> Any:
        if not hasattr(value, "tolist") and not hasattr(value, "todict"):
            raise TypeError(
                f"GPAW's keywords must be plain data, so that restart files can hold them, and "
                f"one is a {type(value).__name__}. Give it as a name or a dict."
            )
        return value.tolist() if hasattr(value, "tolist") else value.todict()

    return json.loads(json.dumps(dict(keywords), default=converted))


def _check(keywords: Mapping[str, Any]) -> None:
    mode = keywords["mode"]
    if mode["name"] != "pw":
        name = {"lcao": "LCAO", "fd": "finite-difference"}.get(mode["name"], mode["name"])
        raise ValueError(
            f"DFT+Gutzwiller needs plane waves, and GPAW is in {name} mode: use mode=PW(500)."
        )
    for key, remedy in _REFUSED.items():
        if any(each.get(key) not in (None, False, {}, []) for each in (keywords, mode)):
            raise ValueError(f"GPAW's {key}= can't be used with Gutzwiller. {remedy}")
    setups = keywords.get("setups", "paw")
    for kind in setups.values() if isinstance(setups, Mapping) else [setups]:
        if ":" in kind:
            raise ValueError(
                f"GPAW's setup {kind!r} already has a Hubbard U, which would count twice. Take it "
                "out of setups=, and give U and J to the Shell."
            )


def _smearing(given: Mapping[str, Any]) -> dict[str, Any]:
    name, width = given.get("name", "fermi-dirac"), given.get("width")
    if given.get("fixmagmom"):
        raise ValueError(
            "GPAW's fixmagmom has no effect, since its density has no spin here. Leave it out, "
            "and use Gutzwiller(..., fixed_moment=...) or Shell(moment=...)."
        )
    if width == 0 or (name == "methfessel-paxton" and not given.get("order")):
        return {"name": "gaussian", "width": width}
    if name != "fermi-dirac":
        raise ValueError(
            f"GPAW's {name} occupations give no density matrix between 0 and 1 that is smooth in "
            "the bands. Use FermiDirac(width), or MethfesselPaxton(width), which is Gaussian."
        )
    return {"name": name, "width": width}


def _criteria(given: Mapping[str, Any]) -> dict[str, float]:
    """`bands` is passed over, since the window says which bands matter."""
    criteria = dict(_CRITERIA)
    for key, value in given.items():
        if key != "bands" and (key not in criteria or not isinstance(value, Real)):
            raise ValueError(
                f"GPAW's convergence criterion {key!r}: {value!r} can't work yet. Give numbers "
                f"for any of {', '.join(criteria)}."
            )
    return criteria | {key: float(given[key]) for key in criteria if key in given}


def _common_symmetry(ours: Any, theirs: Mapping[str, Any]) -> Any:
    """What is switched off on either side is off for both."""
    off = {key: False for key in ("point_group", "time_reversal") if not theirs.get(key, True)}
    if isinstance(ours, Mapping):
        return {**ours, **off}
    return off if ours is None or ours is True or ours == "on" else ours

"""The projections block of a `.win`: site:orbitals:z=…:x=…:r=…:zona=…(spin)[axis]."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from ase.units import Bohr

from ase_gutzwiller.models.text import FormatError, Line
from ase_gutzwiller.models.wannier import fortran
from ase_gutzwiller.models.wannier.functions import NAMES_BY_ELL, SHELLS, WANNIER90_ORDER, Function
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import unknown

#: Brackets that are no part of an f orbital's name.
_SPIN = re.compile(r"\((?![^)]*y2\))([^)]*)(\)?)")
_AXIAL = ("s", "pz", "dz2", "fz3")


class UnknownLabelError(FormatError):
    """A projection on a `label` that no atom has."""

    label = ""


def length_unit(text: str) -> float | None:
    """Å per unit, if `text` holds the name of one."""
    text = text.lower()
    return 1.0 if "ang" in text else Bohr if "bohr" in text else None


def parse_projections(
    block: Sequence[Line],
    cell: Array,
    sites: Sequence[tuple[str, Array]],
    spinors: bool,
    size: int,
) -> tuple[list[Function], Line | None]:
    """The functions in Wannier90's order, and a line whose spin axis is not z, if there is one.

    `sites` holds each atom's label and Cartesian position. "random" fills up to `size` functions.
    """
    functions: list[Function] = []
    unit, tilted, fills_up = 1.0, None, False
    labels = {label for label, _ in sites}
    for line in block:
        text = line.text.lower().replace(" ", "")
        site, colon, text = text.partition(":")
        if not (colon and (site in labels or "=" in site)):
            if scale := length_unit(line.text):
                unit = scale
                continue
            if "random" in line.text.lower():
                fills_up = True
                continue
            if not colon:
                raise line.error("Expected a projection such as 'Fe: d', or 'bohr' or 'ang'.")
        text, signs, axis = _spins(line, text, spinors)
        if axis and not np.allclose(_direction(line, axis), [0, 0, 1], atol=1e-6):
            tilted = line
        angular, _, options = text.partition(":")
        z, x = (
            _direction(line, found[1] if (found := re.search(f"{key}=([^:]*)", options)) else usual)
            for key, usual in (("z", "0,0,1"), ("x", "1,0,0"))
        )
        names = _names(line, angular)
        # wien2wannier writes "1:s" for any function of its atom 1, only to guide the centres.
        is_dummy = site.isdigit() and names == ["s"]
        functions += [
            Function(None if is_dummy else name, position, local_axes(line, name, z, x), spin=sign)
            for position in _positions(line, site, unit, cell, sites)
            for name in names
            for sign in signs
        ]
    if fills_up:
        functions += [Function(spin=spinors * (-1) ** i) for i in range(len(functions), size)]
    return functions, tilted


def _spins(line: Line, text: str, spinors: bool) -> tuple[str, list[int], str]:
    """The text before "(spins)[axis]", the spins, and the axis. Wannier90 drops what follows."""
    text, bracket, axis = text.partition("[")
    marks = _SPIN.search(text)
    if not spinors:
        if marks or bracket:
            raise line.error("This projection has a spin, which needs spinors = true.")
        return text, [0], ""
    signs = [sign for sign, mark in ((1, "u"), (-1, "d")) if not marks or mark in marks[1]]
    if not signs or (marks and not marks[2]) or (bracket and "]" not in axis):
        raise line.error("Write the spin as (u), (d) or (u,d), and its axis as [0,0,1].")
    return text[: marks.start()] if marks else text, signs, axis.partition("]")[0]


def local_axes(line: Line, name: str, z: Array, x: Array) -> Array:
    """Rows x, y = z × x and z. As in Wannier90, x is free for an orbital symmetric about z."""
    z, x = z / np.linalg.norm(z), x / np.linalg.norm(x)
    if abs(x @ z) > 1e-2:
        if name not in _AXIAL:
            raise line.error(f"The z and x axes of {name} are not perpendicular: give both.")
        x = np.eye(3)[np.abs(z).argmin()]
    x = x - (x @ z) * z
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])


def _vector(line: Line, text: str) -> Array:
    if text.count(",") < 2:
        raise line.error(f"Expected three numbers with commas between them, got {text!r}.")
    return np.array([fortran.reals(line, word, 1)[0] for word in text.split(",", 2)])


def _direction(line: Line, text: str) -> Array:
    if not (vector := _vector(line, text)).any():
        raise line.error("An axis can't be the zero vector.")
    return vector / np.linalg.norm(vector)


def _positions(
    line: Line, site: str, unit: float, cell: Array, sites: Sequence[tuple[str, Array]]
) -> list[Array]:
    if site.startswith("c="):
        return [_vector(line, site[2:]) * unit]
    if site.startswith("f="):
        return [_vector(line, site[2:]) @ cell]
    positions = [position for label, position in sites if label == site]
    if not positions:
        labels = ", ".join(dict.fromkeys(label for label, _ in sites))
        message = f"No atom has the label {site!r}. The atoms' labels are: {labels}."
        error = UnknownLabelError(*line.error(message).args)
        error.label = site
        raise error
    return positions


def _names(line: Line, angular: str) -> list[str]:
    chosen: set[str] = set()
    for part in filter(None, angular.split(";")):
        if numbers := re.fullmatch(r"l=([^,]+)(?:,mr=(.+))?", part):
            names = NAMES_BY_ELL.get(fortran.integers(line, numbers[1], 1)[0])
            if names is None:
                raise line.error(f"l must lie between -5 and 3, got {numbers[1]}.")
            for word in numbers[2].split(",") if numbers[2] else ():
                (mr,) = fortran.integers(line, word, 1)
                if not 1 <= mr <= len(names):
                    raise line.error(f"mr must lie between 1 and {len(names)}, got {mr}.")
                chosen.add(names[mr - 1])
            chosen.update(() if numbers[2] else names)
            continue
        for word in fortran.items(part, len(part)):
            if word == "fxyz" and "fz(x2-y2)" not in angular:
                word = "fz(x2-y2)"
                message = (
                    f"Wannier90 turns fxyz into l=3, mr=4, which DFT codes project as {word}, so "
                    "that is this function's name. For fxyz, run it with l=3,mr=5."
                )
                warnings.warn(str(line.error(message)), stacklevel=2)
            if word not in SHELLS and word not in WANNIER90_ORDER:
                singles = [name for ell in "pdf" for name in SHELLS[ell]]
                raise line.error(unknown("orbital", word, [*SHELLS, *singles]))
            chosen.update(SHELLS.get(word, [word]))
    if not chosen:
        raise line.error("This projection names no orbital: write it as 'Fe: d'.")
    return sorted(chosen, key=WANNIER90_ORDER.index)

"""The arguments that the calculator and `solve_model` share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

from ase_gutzwiller.engine.embedding.correlators import Correlator
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.runtime.checks import finite_number, unknown, warn_of_unit
from ase_gutzwiller.zone.occupations import Occupations

DEFAULT_TOLERANCE = 1e-6
DEFAULT_MAXITER = 100
_TIGHTEST = 1e-10


def parse_convergence(given: object) -> float:
    """The tolerance on Newton's step, from a number or a dict of criteria.

    "density" bounds the step itself. The energy's error is the step's square in units of the
    half band width, so "energy" asks for a tenth of its root. The stricter one counts.
    """
    if given is None:
        return DEFAULT_TOLERANCE
    criteria = given if isinstance(given, Mapping) else {"density": given}
    values = {"density": DEFAULT_TOLERANCE}
    for key, value in criteria.items():
        if key not in ("density", "energy"):
            raise ValueError(unknown("convergence criterion", key, ("density", "energy")))
        values[key] = finite_number(value, f"convergence[{key!r}]")
        if values[key] <= 0:
            raise ValueError(f"convergence[{key!r}] must be positive, got {value!r}.")
    tolerance = min(values["density"], values.get("energy", 1.0) ** 0.5 / 10)
    if tolerance < _TIGHTEST:
        raise ValueError(
            f"convergence={given!r} asks for less than rounding allows: keep 'density' at "
            f"{_TIGHTEST:g} or more."
        )
    return tolerance


def parse_maxiter(given: object) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < 1:
        raise ValueError(f"maxiter must be a whole number of at least 1, got {given!r}.")
    return int(given)


def parse_external_parameters(given: object) -> bool:
    """Whether η is restricted."""
    if given not in ("all", "restricted"):
        raise ValueError(unknown("external_parameters", given, ("all", "restricted")))
    return given == "restricted"


def parse_temperature(given: object) -> float:
    """kT in eV; 0 for None."""
    if given is None:
        return 0.0
    if (value := finite_number(given, "kT")) < 0:
        raise ValueError(f"kT is a temperature in eV, and can't be negative; got {given!r}.")
    warn_of_unit(value, "kT", 20, "K")
    return value


def thermal_occupations(temperature: float, given: Occupations | None) -> Occupations:
    """A temperature sets the occupations, so any that are given must be those."""
    thermal = Occupations("fermi-dirac", temperature)
    if given not in (None, thermal):
        raise ValueError(
            f"kT={temperature:g} sets the occupations, to Fermi–Dirac's with that width. Leave out "
            "occupations=."
        )
    return thermal


def checked_correlator(
    correlator: Correlator, sites: Sequence[Site], is_paired: bool
) -> Correlator:
    """The one to use. Raises if valence windows don't go with the other arguments."""
    has_windows = any(site.valences or site.is_large for site in sites)
    if has_windows and is_paired:
        raise ValueError(
            "Pairing needs all valences of a shell, which only up to five orbitals can have. "
            "Leave out valences=, correlate fewer orbitals, or leave out pairing=."
        )
    is_bounded = any(site.valences for site in sites)
    if is_bounded and not correlator.renormalises:
        warnings.warn(
            "Hartree–Fock theory can't bound a shell's valence, so valences= has no effect.",
            stacklevel=3,
        )
    if has_windows and not (is_bounded or any(site.tensor.any() or site.ghosts for site in sites)):
        # Free electrons have P = 1 with every correlator, which no window would hold.
        return replace(correlator, space=None)
    return correlator


def check_electrons(electrons: object, states: int) -> float:
    count = finite_number(electrons, "electrons")
    if not 0 <= count <= states:
        raise ValueError(
            f"electrons={count:g} don't fit the {states} spin-orbitals: choose between 0 and "
            f"{states} electrons."
        )
    return count

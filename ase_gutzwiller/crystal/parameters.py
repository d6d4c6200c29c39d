"""The calculator's arguments, checked."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase.calculators.calculator import PropertyNotImplementedError

from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.crystal.initial_occupations import parse_initial_occupations
from ase_gutzwiller.engine import options
from ase_gutzwiller.engine.embedding.correlators import Correlator, parse_correlator
from ase_gutzwiller.engine.variables.gap import Pairing, parse_pairing
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.wannier.model import WannierModel
from ase_gutzwiller.numerics.arrays import Array, frozen
from ase_gutzwiller.runtime.checks import finite_number, unknown, warn_of_unit
from ase_gutzwiller.zone.occupations import Occupations, parse_occupations

DEFAULTS: dict[str, Any] = {
    "shells": None,
    "electrons": None,
    "kpts": None,
    "occupations": None,
    "correlator": "general",
    "fixed_moment": None,
    "initial_occupations": None,
    "external_parameters": "all",
    "soc": False,
    "hold_directions": True,
    "pairing": None,
    "spiral": None,
    "kT": None,
    "symmetry": True,
    "convergence": None,
    "maxiter": options.DEFAULT_MAXITER,
    "window": None,
    "charge_self_consistent": True,
}
#: In Å, the error of positions that were typed with four decimals. A Wannier Hamiltonian does not
#: depend on them, so they must not cost it a symmetry.
TYPED_POSITIONS = 1e-3
_DEFAULT_OCCUPATIONS = Occupations("gaussian", 0.05)
#: What to write for the keywords, in lower case, that users know from other programs.
_INSTEAD = {
    keyword: advice
    for keywords, advice in {
        "u j zeta interaction double_counting ghosts valences": (
            "It belongs to a shell, as in shells=[Shell('Ni', 'd', Slater(U, J), occupation=8.8)]."
        ),
        "smearing sigma width": "Use occupations={'name': 'gaussian', 'width': eV}.",
        "spinpol magmom magmoms": "Magnetism starts from atoms.set_initial_magnetic_moments(...).",
        "charge": "Use electrons=, the number of valence electrons in the cell.",
        "temperature beta": "Use kT=, in eV.",
        "qspiral": "Use spiral=q, with fractional q.",
        "xc": "It belongs to the DFT calculator, as in Gutzwiller(GPAW(mode=PW(500), xc=...)).",
    }.items()
    for keyword in keywords.split()
}


def check_keyword(keyword: str, known: Sequence[str]) -> None:
    if keyword.lower() in _INSTEAD:
        raise TypeError(f"Unknown keyword {keyword!r}. {_INSTEAD[keyword.lower()]}")
    if keyword not in known:
        raise TypeError(unknown("keyword", keyword, known))


@dataclass(frozen=True)
class Symmetry:
    point_group: bool = True
    time_reversal: bool = True
    #: In Å.
    tolerance: float = 1e-5

    def __post_init__(self) -> None:
        if self.tolerance <= 0:
            raise ValueError(f"symmetry['tolerance'] must be positive, in Å; got {self.tolerance}.")


@dataclass(frozen=True, eq=False)
class Parameters:
    """Everything but the atoms."""

    model: Model
    #: None stands for the model's own.
    shells: tuple[Shell, ...] | None
    electrons: float | None
    kpts: Any
    occupations: Occupations
    #: Whether `occupations` is the default, whose width narrows with the bands.
    adapts_width: bool
    correlator: Correlator
    fixed_moment: float | None
    restricted: bool
    soc: bool
    hold_directions: bool
    symmetry: Symmetry
    tolerance: float
    maxiter: int
    pairing: Pairing | None = None
    #: By the atoms' indices as they were given, the density matrices to start from.
    initial_occupations: Mapping[int, Array] | None = None
    #: For DFT bands, in eV from their Fermi level; None is the default.
    window: tuple[float, float] | None = None
    charge_self_consistent: bool = True
    #: The fractional wave vector of a spin spiral.
    spiral: Array | None = None
    #: kT in eV.
    temperature: float = 0.0

    def __post_init__(self) -> None:
        warn_of_unit(self.occupations.width, "The smearing's width", 5, "K or meV")
        if self.pairing is not None and self.restricted:
            raise ValueError(
                'A restricted η has no gap: use external_parameters="all" with pairing.'
            )
        if self.spiral is not None and (self.soc or self.pairing is not None):
            raise ValueError(
                f"With {'spin-orbit coupling' if self.soc else 'pairing'} a spiral has no "
                "generalised Bloch theorem. Leave out spiral=, and give the turning moments to a "
                "supercell that holds a whole period."
            )
        if self.spiral is not None and self.restricted:
            raise ValueError(
                'A restricted η can\'t follow a spiral: use external_parameters="all" with it.'
            )

    @property
    def _all_shells(self) -> tuple[Shell, ...]:
        return (self.model.shells if self.shells is None else self.shells) or ()

    @property
    def has_ghosts(self) -> bool:
        return any(each.ghosts for each in self._all_shells)

    @property
    def has_windows(self) -> bool:
        return any(each.valences or len(each.orbitals) > 5 for each in self._all_shells)

    def refuse_ghosts(self, name: str) -> None:
        if self.has_ghosts or (self.temperature and self.correlator.renormalises):
            raise ValueError(
                f"{name} is built on the ground state without ghosts: use shells with ghosts=0, "
                "and leave out kT=."
            )

    @classmethod
    def parse(cls, model: Model, given: Mapping[str, Any]) -> "Parameters":
        """`given` has the keys of `DEFAULTS`."""
        given = model._completed(given)
        electrons, fixed_moment = (
            None if given[key] is None else finite_number(given[key], key)
            for key in ("electrons", "fixed_moment")
        )
        scheme = None if given["occupations"] is None else parse_occupations(given["occupations"])
        if temperature := options.parse_temperature(given["kT"]):
            scheme = options.thermal_occupations(temperature, scheme)
        return cls(
            model,
            _parse_shells(given["shells"]),
            electrons,
            given["kpts"],
            scheme or _DEFAULT_OCCUPATIONS,
            scheme is None,
            parse_correlator(given["correlator"]),
            fixed_moment,
            options.parse_external_parameters(given["external_parameters"]),
            _flag(given["soc"], "soc"),
            _flag(given["hold_directions"], "hold_directions"),
            _parse_symmetry(given["symmetry"], model),
            options.parse_convergence(given["convergence"]),
            options.parse_maxiter(given["maxiter"]),
            parse_pairing(given["pairing"]),
            parse_initial_occupations(given["initial_occupations"]),
            _parse_window(given["window"]),
            _flag(given["charge_self_consistent"], "charge_self_consistent"),
            _parse_spiral(given["spiral"]),
            temperature,
        )


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def _parse_spiral(given: Any) -> Array | None:
    if given is None:
        return None
    if isinstance(given, str | Mapping) or not isinstance(given, Sized) or len(given) != 3:
        raise TypeError(
            f"spiral must be a fractional wave vector, such as (0, 0, 0.25); got {given!r}."
        )
    return frozen([finite_number(given[axis], "Each part of spiral") for axis in range(3)])  # type: ignore[index]


def _parse_window(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if isinstance(given, str | Mapping) or not isinstance(given, Sized) or len(given) != 2:
        raise TypeError(f"window must be two energies in eV, such as (-9, 9); got {given!r}.")
    low, high = (finite_number(given[index], "Each edge of window") for index in (0, 1))  # type: ignore[index]
    if not low < 0 < high:
        raise ValueError(
            f"window counts in eV from the Fermi level, and must hold it: give a negative and then "
            f"a positive energy, such as (-9, 9); got {given!r}."
        )
    return low, high


def _parse_shells(given: object) -> tuple[Shell, ...] | None:
    if given is None:
        return None
    single = isinstance(given, str | Mapping) or not isinstance(given, Iterable)
    items: list[Any] = [given] if single else list(given)  # type: ignore[call-overload]
    shells = tuple(Shell.fromdict(item) if isinstance(item, Mapping) else item for item in items)
    if not all(isinstance(shell, Shell) for shell in shells):
        raise TypeError(
            f"shells must be a list such as [Shell('Ni', 'd', Slater(8, 0.9))]; got {given!r}."
        )
    return shells


def follows_atoms(model: Model) -> bool:
    """Whether the model is distance-dependent, and not fixed to one geometry."""
    try:
        model._check_gradient()
    except PropertyNotImplementedError:
        return False
    return True


def _parse_symmetry(given: object, model: Model) -> Symmetry:
    if isinstance(given, str) and given in ("on", "off"):
        given = given == "on"
    if given is None or isinstance(given, bool | np.bool_):
        given = {} if given is None or given else {"point_group": False, "time_reversal": False}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"symmetry must be True, False, 'off' or a dict such as {{'point_group': False}}; "
            f"got {given!r}."
        )
    checks = {"point_group": _flag, "time_reversal": _flag, "tolerance": finite_number}
    for key in given:
        if key not in checks:
            raise ValueError(unknown("key of symmetry", key, checks))
    values: dict[str, Any] = {key: checks[key](given[key], f"symmetry[{key!r}]") for key in given}
    if isinstance(model, WannierModel):
        values.setdefault("tolerance", TYPED_POSITIONS)
    return Symmetry(**values)

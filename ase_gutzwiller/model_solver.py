"""The engine on a density of states."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ase_gutzwiller.atom.fock import rotate_tensor
from ase_gutzwiller.atom.harmonics import PAULI, QUANTUM_NUMBERS, orbital_rotations, spin_rotation
from ase_gutzwiller.atom.interactions import Interaction
from ase_gutzwiller.atom.operators import orbital_moment, spin_moment, spin_orbit
from ase_gutzwiller.atom.shell import check_interaction, parse_ghosts, parse_valences
from ase_gutzwiller.atom.terms import cubic_rotations
from ase_gutzwiller.engine import options
from ase_gutzwiller.engine.embedding.correlators import HARTREE_FOCK, Correlator, parse_correlator
from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.functional.paired import PairedFunctional
from ase_gutzwiller.engine.ghost_observables import ghost_observables
from ase_gutzwiller.engine.ghosts.charge_gap import ghost_mott_gap
from ase_gutzwiller.engine.ghosts.pairing import lower_with_ghosts
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, has_alternative, needs_ghost_solver
from ase_gutzwiller.engine.ghosts.search import ghost_search, origin_state, warn_of_ghost_surprises
from ase_gutzwiller.engine.ghosts.starts import start_for
from ase_gutzwiller.engine.lattice.base import batches
from ase_gutzwiller.engine.lattice.density_of_states import DosLattice
from ase_gutzwiller.engine.lattice.paired_density_of_states import PairedDosLattice
from ase_gutzwiller.engine.log import open_log
from ase_gutzwiller.engine.memory_estimate import check_memory
from ase_gutzwiller.engine.observables import observables
from ase_gutzwiller.engine.result import Result
from ase_gutzwiller.engine.self_energy import checked_spectrum, green_function
from ase_gutzwiller.engine.solver.charge_gap import band_gap, mott_gap
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.solver.ground_state import ground_state
from ase_gutzwiller.engine.solver.pairing import lower_of_both
from ase_gutzwiller.engine.variables.constraints import (
    check_spin_orbit,
    direction_constraints,
    spin_symmetries,
)
from ase_gutzwiller.engine.variables.gap import (
    check_unpolarised,
    parse_pairing,
    starting_gap,
)
from ase_gutzwiller.engine.variables.invariants import Transform
from ase_gutzwiller.engine.variables.layout import Layout, Spin
from ase_gutzwiller.engine.variables.nambu import nambu_problem
from ase_gutzwiller.engine.variables.site import Constraint, Image, Site, transported
from ase_gutzwiller.models.density_of_states import ModelLattice
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError
from ase_gutzwiller.runtime.checks import finite_number
from ase_gutzwiller.runtime.threads import own_threads
from ase_gutzwiller.zone.occupations import parse_occupations


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelResult(Result):
    """A `Result` for one site of a model lattice."""

    _problem: tuple[DosLattice, Correlator, tuple[Constraint, ...]]
    #: The quasi-particle energies at the band edges.
    _extremes: Array
    #: The number of bands that are filled.
    _filled: float
    _lattice: ModelLattice
    _maxiter: int

    @cached_property
    def charge_gap(self) -> float:
        """The jump of the chemical potential at zero temperature, in eV; 0 in a metal."""
        self._check_zero_temperature()
        if self.smallest_gap:
            return 0.0
        gap = band_gap(self._extremes, self._filled, self.fermi_level, self._is_localised)
        if gap is not None:
            return gap
        with own_threads():
            plain, level = Functional(*self._problem), self.fermi_level
            if self._ghost_shells:
                return ghost_mott_gap(
                    plain, self._ghost_shells, self._extremes, level, self._maxiter
                )
            return mott_gap(plain, self._shell_matrices(), self._maxiter)

    def spectral_function(self, energies: ArrayLike, broadening: float = 0.01) -> Array:
        """The local A(ω) in 1/eV at `energies` from the Fermi level; shape (energy, 2n).

        `broadening` is the half width of the Lorentzians. Each column integrates to the diagonal
        element of r†r; the rest of the weight is missing.
        """
        grid, width = checked_spectrum(energies, broadening)
        (eta, r), size = self.shells[0]._from_fermi_level, len(self.shells[0]._levels)
        widths = np.tile(self._lattice._widths, 2)
        hopping = np.diag(np.append(widths, -widths)[: r.shape[1]])
        lowest, highest = self._lattice._support
        panels = min(int((highest - lowest) * widths.max() / width / 2) + 8, 5000)
        nodes, weights = self._lattice._quadrature(np.linspace(lowest, highest, panels)[1:-1])
        total = np.zeros((len(grid), r.shape[1]), complex)
        for part in batches(len(nodes), len(grid) * len(r)):
            values = green_function(eta, r, nodes[part, None, None] * hopping, grid + 1j * width)
            total += np.tensordot(weights[part], values, 1)
        return -total[:, :size].imag / np.pi


def solve_model(
    lattice: ModelLattice,
    interaction: Interaction,
    *,
    electrons: float,
    zeta: float = 0.0,
    correlator: str = "general",
    occupations: Mapping[str, Any] | str | None = None,
    moment: ArrayLike = 0.0,
    fixed_moment: float | None = None,
    pairing: str | ArrayLike | None = None,
    valences: tuple[int, int] | None = None,
    ghosts: int = 0,
    kT: float | None = None,
    start: ModelResult | None = None,
    convergence: Mapping[str, float] | float | None = None,
    maxiter: int = options.DEFAULT_MAXITER,
    txt: Any = None,
) -> ModelResult:
    """The Gutzwiller ground state of one shell on a model lattice; energies are per site.

    Parameters
    ----------
    lattice
        `Semicircular` or `Tabulated`.
    interaction
        `Racah`, `Slater` or `Kanamori`.
    electrons
        Per site.
    zeta
        The spin-orbit constant in eV.
    occupations
        As for the calculator. The default, like "tetrahedron", is zero temperature.
    moment
        The spin moment to start from, in μB: a number, or a vector whose direction is held.
        Zero keeps the state paramagnetic.
    fixed_moment
        Holds the moment instead: spin, plus orbital if `zeta` is given.
    valences, ghosts
        As for a `Shell`.
    start
        An earlier result with the same ghosts, or at a temperature. Its state is followed for as
        long as it exists, even where another is lower.
    correlator, pairing, kT, convergence, maxiter, txt
        As for the calculator.
    """
    if not isinstance(lattice, ModelLattice):
        raise TypeError(
            f"The lattice must be Semicircular(...) or Tabulated(...), got {lattice!r}. For a "
            "crystal, use the Gutzwiller calculator."
        )
    names = lattice.orbitals
    interaction = check_interaction(interaction, names)
    kind = parse_correlator(correlator)
    electrons = options.check_electrons(electrons, 2 * len(names))
    scheme = parse_occupations("tetrahedron" if occupations is None else occupations)
    if temperature := options.parse_temperature(kT):
        scheme = options.thermal_occupations(temperature, None if occupations is None else scheme)
    tolerance, maxiter = options.parse_convergence(convergence), options.parse_maxiter(maxiter)
    zeta, wished = finite_number(zeta, "zeta"), parse_pairing(pairing)
    paired_kind = kind if wished is None else kind.with_pairing(len(names))
    gap = None if wished is None else starting_gap(wished, names)
    vector = _starting_moment(moment, fixed_moment, _largest_moment(names, electrons, bool(zeta)))
    spin: Spin = (
        "spinor" if zeta or vector[:2].any() else "collinear" if vector.any() else "paramagnet"
    )
    if gap is not None and fixed_moment == 0:
        check_unpolarised(gap)
    site = replace(
        _site(lattice, interaction, zeta, vector, spin),
        ghosts=parse_ghosts(ghosts),
        valences=parse_valences(valences, len(names), electrons),
        likely_occupation=electrons,
    )
    kind = options.checked_correlator(kind, [site], gap is not None)
    bare = DosLattice(Layout(len(names), spin, [site]), electrons, lattice, scheme)
    with_ghosts = needs_ghost_solver([site], kind, temperature, False, gap is not None)
    _check_start(start, site, spin, with_ghosts and gap is None)
    constraints = direction_constraints(site, 0, "") if spin == "spinor" else []
    if fixed_moment is not None and vector.any():
        direction = vector / np.linalg.norm(vector)
        total = site.spin_moment + site.orbital_moment * bool(zeta)
        operator = np.tensordot(direction, total, 1)
        constraints.append(Constraint("moment", abs(fixed_moment), {0: operator}))
    with own_threads(), open_log(txt) as log:
        log(f"Gutzwiller, {correlator}: {lattice!r}, {interaction!r}, {electrons:g} electrons")
        check_memory(bare.layout, HARTREE_FOCK if with_ghosts and site.is_large else kind, {})
        functional, settings = Functional(bare, kind, constraints), log.settings(tolerance, maxiter)
        settings = replace(settings, is_thermal=bool(temperature))
        paired = None
        if gap is not None:
            layout, held = nambu_problem(
                bare.layout, constraints, [gap], electrons, np.zeros((0, 3))
            )
            check_memory(layout, paired_kind, {})
            paired = PairedFunctional(PairedDosLattice(layout, bare, lattice), paired_kind, held)
        if with_ghosts:
            found, extremes, filled = _with_ghosts(functional, paired, temperature, settings, start)
        else:
            found, extremes, filled = _without_ghosts(functional, paired, settings)
        found |= {"correlator": correlator, "kT": temperature}
        result = ModelResult(
            **found,
            _problem=(bare, kind, tuple(constraints)),
            _extremes=extremes,
            _filled=filled,
            _lattice=lattice,
            _maxiter=maxiter,
        )
        log.summary(result)
    return result


def _without_ghosts(
    functional: Functional, paired: Functional | None, settings: Settings
) -> tuple[dict[str, Any], Array, float]:
    """The fields of a result, the energies of the band edges, and the number of filled bands."""
    solve_normal, normal = partial(ground_state, functional, settings), None
    if paired is None:
        best = solve_normal()
    else:
        minima = lower_of_both(functional, paired, settings, solve_normal)
        best, normal = minima.best, minima.normal
    extremes = best.bands.lattice.band_extremes(best.bands) + best.common_shift
    filled = functional.lattice.electrons / functional.layout.degeneracy
    return observables(best, normal), extremes, filled


def _with_ghosts(
    functional: Functional,
    paired: Functional | None,
    temperature: float,
    settings: Settings,
    start: ModelResult | None,
) -> tuple[dict[str, Any], Array, float]:
    plain, normal = partial(origin_state, functional), None
    if paired is None:
        outside = np.zeros(functional.layout.orbitals)
        warm = (
            None
            if start is None
            else start_for(functional, start._ghost_shells, outside, start.fermi_level)
        )
        try:
            best = ghost_search(GhostProblem(functional, temperature), settings, plain, warm)
        except ConvergenceError:
            if not has_alternative(functional, temperature):
                raise
            return _without_ghosts(functional, None, settings)
    else:
        best, normal = lower_with_ghosts(functional, paired, temperature, settings, plain)
    warn_of_ghost_surprises(best, settings)
    lattice = best.bands.lattice
    extremes = lattice.band_extremes(best.bands)
    if any(each.is_localised for each in best.equations.modes):
        extremes[..., -1] = best.fermi_level
    # A full shell has no gap, although its idle ghosts lie higher.
    is_full = functional.lattice.electrons == 2 * functional.layout.orbitals
    filled = lattice.electrons / lattice.layout.degeneracy * (not is_full)
    return ghost_observables(best, normal), np.sort(extremes), filled


def _check_start(start: object, site: Site, spin: Spin, can_follow: bool) -> None:
    if start is None:
        return
    if not isinstance(start, ModelResult):
        raise TypeError(f"start must be an earlier result of solve_model, got {start!r}.")
    shell = start._ghost_shells.get(site.key)
    (other,), layout = start._problem[0].layout.sites, start._problem[0].layout
    can_follow &= (layout.spin, other.moment.any()) == (spin, site.moment.any())
    if not can_follow or shell is None or len(shell.r) != (1 + site.ghosts) * site.modes:
        raise ValueError(
            "start= follows a normal state with ghosts or at a temperature, and needs a result "
            "with the same orbitals and ghosts, and the same kind of moment. Leave it out here."
        )


def _largest_moment(names: tuple[str, ...], electrons: float, with_orbital: bool) -> float:
    """The electrons in the states of largest 2s_z, or of l_z + 2s_z."""
    operator = spin_moment(len(names))[2] + with_orbital * orbital_moment(names)[2]
    values = np.linalg.eigvalsh(operator)[::-1]
    return float(values @ np.clip(electrons - np.arange(len(values)), 0, 1))


def _starting_moment(moment: ArrayLike, fixed: float | None, largest: float) -> Array:
    vector, z = np.asarray(moment, float), np.eye(3)[2]
    if vector.shape not in ((), (3,)) or not np.isfinite(vector).all():
        raise ValueError(f"moment must be a finite number or a vector of 3; got {moment!r}.")
    if vector.shape == ():
        vector = vector * z
    if fixed is None:
        return vector
    if abs(finite_number(fixed, "fixed_moment")) > largest + 1e-12:
        raise ValueError(
            f"fixed_moment={fixed:g} can't be reached: these electrons carry a moment of at "
            f"most {largest:g} μB."
        )
    return fixed * (vector / np.linalg.norm(vector) if np.ndim(moment) and vector.any() else z)


def _site(
    lattice: ModelLattice, interaction: Interaction, zeta: float, moment: Array, spin: Spin
) -> Site:
    """The shell, with those candidate symmetries that its Hamiltonian and moment have."""
    names = lattice.orbitals
    size = len(names)
    tensor, orbital = interaction._tensor(names), orbital_moment(names)
    if zeta:
        check_spin_orbit(orbital, names)
    levels = np.kron(np.eye(2), lattice.onsite)
    kept = np.array(
        [
            levels + zeta * spin_orbit(orbital),
            np.kron(np.eye(2), np.diag(lattice._widths)),
            np.kron(np.tensordot(moment, PAULI, 1), np.eye(size)),
        ]
    )
    symmetries = spin_symmetries(size, spin)
    for spatial, spin_part in _candidates(names, moment, bool(zeta)):
        matrix = np.kron(spin_part, spatial)
        reversal = (
            np.kron(1j * PAULI[1], np.eye(size)).real if spin == "spinor" else np.eye(2 * size)
        )
        pair = Transform(matrix), Transform(matrix @ reversal, True)
        valid = [each for each in pair if np.abs(transported(each, kept) - kept).max() < 1e-11]
        if valid and np.abs(rotate_tensor(tensor, spatial) - tensor).max() < 1e-11:
            symmetries += valid
    image = Image(np.arange(size), Transform(np.eye(2 * size)))
    return Site(
        "", names, levels, tensor, orbital, tuple(symmetries), (image,), zeta, moment=moment
    )


def _candidates(names: tuple[str, ...], moment: Array, soc: bool) -> Iterator[tuple[Array, Array]]:
    """Pairs of (orbital, spin) matrices: rotations, and without ζ also relabelled orbitals."""
    size = len(names)
    unit = np.eye(size)
    yield unit, np.eye(2)
    if not soc:
        for index in range(size):
            yield unit - 2 * np.outer(unit[index], unit[index]), np.eye(2)
        for a, b in combinations(range(size), 2):
            yield unit - np.outer(unit[a] - unit[b], unit[a] - unit[b]), np.eye(2)
    if not all(name in QUANTUM_NUMBERS for name in names):
        return
    axis = moment / np.linalg.norm(moment) if moment.any() else np.eye(3)[2]
    across = np.cross(axis, np.eye(3)[np.argmin(np.abs(axis))])
    across /= np.linalg.norm(across)
    # One radian is no fraction of a turn, so it generates every rotation about its axis.
    turns = [(axis, 1.0), (across, 1.0), (across, np.pi), (np.eye(3)[2], np.pi / 3)]
    rotations = [*(_rotation(*turn) for turn in turns), *cubic_rotations()]
    for rotation, spatial in zip(
        rotations, orbital_rotations(names, np.array(rotations)), strict=True
    ):
        if np.abs(spatial.T @ spatial - unit).max() < 1e-11:
            yield spatial, spin_rotation(rotation) if soc else np.eye(2)


def _rotation(axis: Array, angle: float) -> Array:
    cross = np.cross(np.eye(3), axis)
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross

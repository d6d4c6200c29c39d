"""The lattice with ghost orbitals, and its constraints. No start changes them."""

from collections.abc import Sequence
from copy import copy
from math import comb
from typing import Any, NamedTuple

import numpy as np

from ase_gutzwiller.atom.double_counting import mean_interactions
from ase_gutzwiller.engine.embedding.configuration_interaction import Sizes
from ase_gutzwiller.engine.embedding.correlators import GENERAL, Correlator
from ase_gutzwiller.engine.embedding.valences import first_window, fits_exactly, given_window
from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.variables.constraints import charging_fields, electron_number
from ase_gutzwiller.engine.variables.ghosts import GhostShell, GhostSite, ghost_layout
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.site import Site
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.memory import require_memory

#: The most modes of shell and bath together: a d shell with two ghosts, and so on.
_MOST_MODES, _MOST_THERMAL_MODES, _MOST_PAIRED_MODES = 42, 20, 16


class Start(NamedTuple):
    shells: Sequence[GhostShell]
    #: Those of the constraints that the problem without ghosts has too.
    fields: Array
    fermi_level: float
    #: For each site, None or an embedding solver with a state of it.
    solutions: Sequence[Any] = ()
    #: For each site, the valences to which its window has grown, if any.
    windows: Sequence[range | None] = ()


class GhostProblem:
    """`plain` is the same problem without ghosts. With kT, its smearing is Fermi–Dirac's."""

    def __init__(self, plain: Functional, temperature: float) -> None:
        self.plain, self.temperature = plain, temperature
        lattice, self.constraints = plain.lattice, list(plain.given)
        self.is_paired = bool(plain.layout.nambu)
        #: Whether energies count from the chemical potential, which is a field.
        self.is_open = bool(temperature) and not self.is_paired
        self.has_springs = any(each.compliance > 0 for each in self.constraints)
        if not self.is_paired:
            self.constraints += charging_fields(plain.sites)
        if self.is_open:
            self.constraints.append(electron_number(plain.layout, lattice.electrons))
        outside = [each.outside for each in self.constraints if each.outside is not None]
        self.layout = ghost_layout(plain.layout, outside)
        self.sites = [site for site in self.layout.sites if isinstance(site, GhostSite)]
        self.lattice = copy(lattice.with_ghosts(self.layout))
        self.lattice.is_open = self.is_open
        self.copies = plain.copies
        self.is_attractive = any(mean_interactions(each.tensor)[0] < 0 for each in plain.sites)
        #: The unit of η, and of the fields.
        self.scale = lattice.half_bandwidth + max(s.interaction_scale for s in self.sites) / 2
        self.targets = np.array([each.target for each in self.constraints])
        self.compliances = np.array([each.compliance for each in self.constraints])
        #: Picks each constraint's outside density; and the same where its field acts there.
        self.measured = np.eye(len(self.constraints))[
            :, [each.outside is not None for each in self.constraints]
        ]
        self.acting = self.measured * np.reshape(
            [c.acts_outside for c in self.constraints], (-1, 1)
        )
        #: For each site, the constraints that act on it, and their operators' coordinates.
        self.held, self.operators = [], []
        for index, site in enumerate(plain.sites):
            held = [i for i, each in enumerate(self.constraints) if index in each.operators]
            matrices = [self.constraints[i].operators[index] for i in held]
            self.held.append(np.array(held, int))
            shape = -1, site.modes, site.modes
            self.operators.append(
                coordinates(site.invariants.hermitian, np.reshape(matrices, shape))
            )

    def electrons_in_bands(self, shells: Sequence[GhostShell]) -> float | None:
        """Those of the modes that take part; None if these are too few to hold them."""
        modes = np.array([len(each.r) - np.trace(each.taken_out).real for each in shells]).round()
        embedded = np.array([np.trace(each.embedded).real for each in shells]).round()
        electrons = self.plain.lattice.electrons + self.copies @ (modes - embedded)
        added = self.copies @ (modes - [site.plain.modes for site in self.sites])
        fits = -1e-9 < electrons < 2 * self.plain.layout.orbitals + added + 1e-9
        return float(electrons) if fits else None

    def all_fields(self, start: Start) -> Array:
        """With those that the problem without ghosts has not."""
        fields = list(start.fields)
        for constraint in self.constraints[len(fields) :]:
            if constraint.compliance:
                (index,) = constraint.operators
                number = self.copies[index] * np.trace(start.shells[index].density).real
                fields.append(number / constraint.compliance)
            else:
                fields.append(-start.fermi_level)
        return np.array(fields)


def needs_ghost_solver(
    sites: Sequence[Site],
    correlator: Correlator,
    temperature: float,
    restricted: bool,
    is_paired: bool,
) -> bool:
    """Whether these equations are the ones to solve. Raises if they are, and can't be.

    In Hartree–Fock theory a temperature is only a Fermi–Dirac smearing. They are also the ones for
    an f shell, whose empty modes act as ghosts.
    """
    has_ghosts = any(site.ghosts for site in sites)
    if not (has_ghosts or (temperature and sites and correlator.renormalises)):
        return correlator.has_gauge and not restricted and any(site.is_large for site in sites)
    keyword = "Ghosts need" if has_ghosts else "kT needs"
    if correlator.name != GENERAL.name:
        raise ValueError(
            f'{keyword} correlator="general", since the {correlator.name} correlator has no '
            "embedding problem with a free bath. Leave out correlator=."
        )
    if restricted:
        raise ValueError(f'{keyword} all of η: use external_parameters="all".')
    for site in sites:
        _check_size(len(site.names), site.ghosts, bool(temperature), is_paired)
    return True


def has_alternative(plain: Functional, temperature: float) -> bool:
    """Whether the minimiser of `solver/` can take over where these equations fail.

    It is slower for an f shell, but finds each shell's multipliers by themselves. That gets through
    the level crossings of a flat band that only the smearing fills.
    """
    return not temperature and all(
        not site.ghosts
        and fits_exactly(site, given_window(site) or first_window(site), as_fallback=True)
        for site in plain.sites
    )


def _check_size(orbitals: int, ghosts: int, is_thermal: bool, is_paired: bool) -> None:
    """Raise unless the embedding problem of such a shell can be solved."""
    modes = 2 * orbitals * (2 + ghosts)
    kinds = (
        (is_paired, _MOST_PAIRED_MODES, " with pairing"),
        (is_thermal, _MOST_THERMAL_MODES, " with kT"),
    )
    most, case = next(((m, c) for holds, m, c in kinds if holds), (_MOST_MODES, ""))
    if modes > most:
        states = 2.0**modes if case else comb(modes, modes // 2)
        fitting = most // (2 * orbitals) - 2
        remedy = f"Use at most ghosts={fitting}, or fewer" if fitting >= 0 else "Use fewer"
        raise ValueError(
            f"A shell of {orbitals} orbital{'s' * (orbitals > 1)} with ghosts={ghosts} has an "
            f"embedding problem of {modes} modes and {states:.1e} states, and{case} the most is "
            f"{most} modes. {remedy} orbitals{', or leave out' + case[5:] if case else ''}."
        )
    determinants = min(2.0**modes if case else comb(modes, modes // 2), Sizes().most)
    purpose = f"an embedding problem of {modes} modes", "Use fewer ghosts or orbitals."
    require_memory({purpose: 5000.0 * determinants})

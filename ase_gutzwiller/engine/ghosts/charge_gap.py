"""The charge gap of a Mott insulator with ghosts.

It is smaller than the gap between the Hubbard bands: the first carriers bring back the localised
modes, as a narrow band inside it.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache, partial

import numpy as np

from ase_gutzwiller.engine.embedding.isolated import addition_spectrum, removal_and_addition
from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.ghosts.active_modes import with_flat_modes_back
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.problem import GhostProblem, Start
from ase_gutzwiller.engine.ghosts.search import Descent, ghost_search, origin_state
from ase_gutzwiller.engine.ghosts.starts import start_for
from ase_gutzwiller.engine.lattice.mesh import MeshLattice
from ase_gutzwiller.engine.solver.charge_gap import jump_of_fermi_level
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.variables.ghosts import GhostShell, atomic_part
from ase_gutzwiller.engine.variables.invariants import coordinates
from ase_gutzwiller.engine.variables.site import Key
from ase_gutzwiller.numerics.arrays import Array, hermitian_function, largest
from ase_gutzwiller.numerics.errors import ConvergenceError

_TOLERANCE = 1e-6


def ghost_mott_gap(
    plain: Functional, shells: Mapping[Key, GhostShell], energies: Array, level: float, maxiter: int
) -> float:
    """`energies` are the insulator's bands, and `level` its Fermi level."""
    insulator = start_for(plain, shells, np.zeros(plain.layout.orbitals), level)
    settings, empty = Settings(_TOLERANCE, maxiter, widens=False), _empty_orbitals(plain, insulator)
    first_electron = cache(partial(_first_electron, plain, insulator))

    def doped_state(doped: Functional, doping: float) -> GhostIterate:
        problem, r = GhostProblem(doped, 0.0), 2 * abs(doping) ** 0.5
        if empty:
            start = _with_holes(problem, insulator, empty, r)
            return Descent(problem, "", start, settings, False).run(_TOLERANCE, True)
        if not any(site.ghosts for site in plain.sites):
            return ghost_search(problem, settings, partial(origin_state, doped))
        beyond = np.sign(doping) * (energies - level)
        edge = beyond[beyond > 1e-6].min(initial=plain.lattice.half_bandwidth)
        start = with_flat_modes_back(
            insulator, problem.sites, r, level + 0.6 * np.sign(doping) * edge
        )
        # The carriers may go to uncorrelated bands, and leave the shells as they were.
        may_localise = not plain.layout.all_correlated
        return Descent(problem, "", start, settings, may_localise).run(_TOLERANCE, True)

    def doped_level(doped: Functional, doping: float) -> float:
        if empty and doping > 0:
            return first_electron()
        try:
            return doped_state(doped, doping).fermi_level
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The charge gap needs the Mott insulator with {doping:+g} electrons for each "
                f"mode, which did not converge. {error} Compare the Fermi levels at larger dopings "
                "instead."
            ) from error

    gap = jump_of_fermi_level(plain, doped_level)
    if empty:
        warnings.warn(
            "This charge gap is an upper bound: holes keep to the f orbitals that the ground "
            "multiplet occupies, and electrons to the others. It may be too large by a part of the "
            "f bands' width.",
            stacklevel=2,
        )
    return gap


def _empty_orbitals(plain: Functional, insulator: Start) -> list[Array]:
    """Their projectors, in a crystal of isolated shells without ghosts that all have some.

    Doped, they would act as ghosts of tiny weight, with which the iteration finds no solution.
    """
    pairs = zip(plain.sites, insulator.shells, strict=True)
    is_atomic = all(not site.ghosts and largest(shell.r) < 1e-9 for site, shell in pairs)
    if not (is_atomic and plain.layout.all_correlated and isinstance(plain.lattice, MeshLattice)):
        return []
    empty = [hermitian_function(each.density, lambda n: n < 1e-6) for each in insulator.shells]
    return empty if min(map(largest, empty)) > 0.1 else []


def _with_holes(problem: GhostProblem, insulator: Start, empty: Sequence[Array], r: float) -> Start:
    """They get only the modes of the occupied orbitals."""
    sites, shells = problem.plain.sites, []
    level = max(
        removal_and_addition(*each)[0] for each in zip(sites, _numbers(insulator), strict=True)
    )
    for site, shell, rest in zip(sites, insulator.shells, empty, strict=True):
        own, none = np.eye(len(rest)) - rest, 0 * rest
        eta = level * own - atomic_part(site, r * own)
        shells.append(GhostShell(eta, rest, r * own, none, none, own, shell.density, shell.fields))
    return Start(shells, insulator.fields, level)


def _first_electron(plain: Functional, insulator: Start) -> float:
    """The energy of an electron in an empty mode, while the others stay localised.

    Its φ is least at the lowest ω with det[G(ω)⁻¹ − ε(k)] = 0, where G is the atom's propagator of
    an added electron. There the bands of r = √(−G) and η = 1 reach zero.
    """
    from scipy.optimize import brentq

    layout, lattice = plain.layout, plain.lattice
    spectra = list(map(addition_spectrum, plain.sites, _numbers(insulator)))

    def lowest(energy: float) -> float:
        potentials = np.zeros(layout.size)
        for site, eta, part, (poles, weights) in zip(
            plain.sites, layout.eta, layout.r, spectra, strict=True
        ):
            minus_g = np.tensordot(1 / (poles - energy), weights, 1)
            r = hermitian_function(minus_g, lambda values: values.clip(0) ** 0.5)
            potentials[eta] = coordinates(site.invariants.hermitian, np.eye(site.modes))
            potentials[part] = coordinates(site.invariants.general, r)
        return float(lattice.solve(potentials).energies.min())

    edge = min(poles[0] for poles, _ in spectra) - 1e-6
    return edge if lowest(edge) > 0 else brentq(lowest, edge - 4 * lattice.half_bandwidth, edge)


def _numbers(insulator: Start) -> list[int]:
    return [round(np.trace(each.density).real) for each in insulator.shells]

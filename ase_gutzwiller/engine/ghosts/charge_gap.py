"""The charge gap of a Mott insulator with ghosts.

It is smaller than the gap between the Hubbard bands: the first carriers bring back the localised
modes, as a narrow band inside it.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from ase_gutzwiller.engine.functional.energy import Functional
from ase_gutzwiller.engine.ghosts.active_modes import with_flat_modes_back
from ase_gutzwiller.engine.ghosts.problem import GhostProblem
from ase_gutzwiller.engine.ghosts.search import Descent, ghost_search, origin_state
from ase_gutzwiller.engine.ghosts.starts import start_for
from ase_gutzwiller.engine.solver.charge_gap import jump_of_fermi_level
from ase_gutzwiller.engine.solver.descent import Settings
from ase_gutzwiller.engine.variables.ghosts import GhostShell
from ase_gutzwiller.engine.variables.site import Key
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError

_TOLERANCE = 1e-6


def ghost_mott_gap(
    plain: Functional, shells: Mapping[Key, GhostShell], energies: Array, level: float, maxiter: int
) -> float:
    """`energies` are the insulator's bands, and `level` its Fermi level."""
    insulator = start_for(plain, shells, np.zeros(plain.layout.orbitals), level)

    def doped_level(doped: Functional, doping: float) -> float:
        beyond = np.sign(doping) * (energies - level)
        edge = beyond[beyond > 1e-6].min(initial=plain.lattice.half_bandwidth)
        problem = GhostProblem(doped, 0.0)
        guess = level + 0.6 * np.sign(doping) * edge
        start = with_flat_modes_back(insulator, problem.sites, 2 * abs(doping) ** 0.5, guess)
        settings = Settings(_TOLERANCE, maxiter)
        # The carriers may go to uncorrelated bands, and leave the shells as they were.
        may_localise = not plain.layout.all_correlated
        try:
            if not any(site.ghosts for site in plain.sites):
                return ghost_search(problem, settings, partial(origin_state, doped)).fermi_level
            return (
                Descent(problem, "", start, settings, may_localise)
                .run(_TOLERANCE, True)
                .fermi_level
            )
        except ConvergenceError as error:
            raise ConvergenceError(
                f"The charge gap needs the Mott insulator with {doping:+g} electrons for each "
                f"mode, which did not converge. {error} Compare the Fermi levels at larger dopings "
                "instead."
            ) from error

    return jump_of_fermi_level(plain, doped_level)

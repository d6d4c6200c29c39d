"""The response of a φ that follows at once, as that of `multiplet` does.

Its P is Hermitian, and so has no momentum of its own. The static response of the ground-state
solver is used, with the allowed matrices enlarged by one sector at a time.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ase_gutzwiller.engine.embedding.exact import ExactEmbedding, ExactSolver, ExactState
from ase_gutzwiller.engine.embedding.problem import EmbeddingProblem
from ase_gutzwiller.engine.response.excitations import sectors
from ase_gutzwiller.engine.variables.invariants import Invariants, combine, coordinates
from ase_gutzwiller.numerics.arrays import Array, dagger, hermitian_part
from ase_gutzwiller.runtime.memory import require_memory
from ase_gutzwiller.runtime.threads import thread_map, worker_count

_TOLERANCE = 1e-9


class InstantResponse(NamedTuple):
    #: The elements of one-particle matrices that it is for.
    first: Array
    second: Array
    #: The Hessian of E by (ρ, Λ, D₁, D₂, h); shape (5, ab, 5, ab).
    hessian: Array


def instant_responses(
    solver: ExactSolver, state: ExactState, wanted: Array
) -> list[InstantResponse]:
    """For the elements that the symmetric `wanted` (M, M) marks."""
    masks = {}
    for sector in sectors(solver.atom, wanted):
        mask = np.zeros_like(wanted)
        mask[sector.first, sector.second] = mask[sector.second, sector.first] = True
        masks[mask.tobytes()] = mask
    return thread_map(
        lambda mask: _response(solver, state, mask), list(masks.values()), "Response of a shell"
    )


def _enlarged(basis: Array, matrices: Array) -> Array:
    """An orthonormal basis, followed by what `matrices` add to it."""
    rest = matrices - combine(basis, coordinates(basis, matrices))
    values, vectors = np.linalg.eigh(coordinates(rest, rest))
    mixtures = vectors[:, values > 1e-6] / np.sqrt(values[values > 1e-6])
    return np.concatenate([basis, combine(rest, mixtures.T)])


def _response(solver: ExactSolver, state: ExactState, mask: Array) -> InstantResponse:
    old, problem = solver.local.bases, state.problem
    first, second = np.nonzero(mask)
    units = np.eye(mask.size).reshape(-1, *mask.shape)[mask.ravel()]
    added = hermitian_part(np.concatenate([units, 1j * units]))
    hermitian = _enlarged(old.hermitian, added)
    general = _enlarged(old.general, np.concatenate([added, 1j * added]))
    family = connected_components(solver.local.allowed | mask)[1]

    def padded(values: Array, basis: Array = hermitian) -> Array:
        return np.pad(values, (0, len(basis) - len(values)))

    local = replace(
        solver.local,
        bases=Invariants(hermitian, general),
        allowed=family[:, None] == family,
        levels=padded(problem.levels),
    )
    wider = ExactSolver(local, solver.space)
    atom, count = wider.atom, len(hermitian)
    needed = 8 * 16.0 * atom.blocks.size * (3 * count + len(general)) * worker_count()
    require_memory({("the response of a shell", 'correlator="general" needs less.'): needed})
    arguments = [padded(problem.density), padded(problem.kinetic, general), np.zeros(count)]
    problem = EmbeddingProblem.at(local, np.eye(count), np.concatenate(arguments), problem.scale)
    wider.allow_work(np.inf)
    embedding = ExactEmbedding(wider, problem, None, atom)
    embedding.operator.allow_pairs()
    phi = state.phi.astype(complex)
    found = embedding.ground_state(padded(state.multipliers), replace(state, phi=phi), _TOLERANCE)
    assert found.space_force is not None
    hessian = embedding.second_order(found, _TOLERANCE)
    hessian[-count:, -count:] += problem.factors.generator_curvature(found.space_force)
    # Each coordinate, in the solver's order (Λ, D, h, ρ), by the elements of (ρ, Λ, D₁, D₂, h).
    chain = np.zeros((len(hessian), 5, len(first)), complex)
    bath, amplitudes, field, density = np.split(chain, np.cumsum([count, len(general), count]))
    density[:, 0] = bath[:, 1] = field[:, 4] = hermitian[:, second, first]
    amplitudes[:, 2] = hermitian_part(general)[:, second, first]
    amplitudes[:, 3] = hermitian_part(-1j * general)[:, second, first]
    flat = chain.reshape(len(hessian), -1)
    hessian = dagger(flat) @ hermitian_part(hessian) @ flat
    return InstantResponse(first, second, hessian.reshape(5, len(first), 5, -1))

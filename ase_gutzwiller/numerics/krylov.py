"""Preconditioned iterations for a real symmetric operator that is given as a function.

`apply` maps rows (k, n) to rows (k, n), and `diagonal` (n,) approximates its diagonal.
"""

from collections.abc import Callable

import numpy as np

from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.numerics.errors import ConvergenceError

Operator = Callable[[Array], Array]

_SUBSPACE = 32
_KEPT = 6
_STEPS = 600


def lowest_eigenvector(
    apply: Operator,
    diagonal: Array,
    start: Array,
    tolerance: float,
    gap: float,
    purify: Operator | None = None,
    apply_roughly: Operator | None = None,
) -> tuple[float, Array]:
    """Davidson's method, to an estimated error of `tolerance` in the vector.

    Only products with `start` enter, so the result keeps every symmetry that it has. `gap` is a
    lower bound on the preconditioner's denominators, and `purify` removes what rounding adds.
    `apply_roughly`, in single precision, serves for corrections that need no more digits.
    """
    basis, images = np.empty((2, _SUBSPACE, len(start)))
    projected = np.empty((_SUBSPACE, _SUBSPACE))
    lowest, size = diagonal.min(), 0
    direction = start if purify is None else purify(start[None])[0]
    best, stalled = np.inf, 0
    for _ in range(_STEPS):
        for _ in range(2):
            before = direction @ direction
            direction = direction - (basis[:size] @ direction) @ basis[:size]
            if direction @ direction > 0.1 * before:
                break
        basis[size] = direction / np.sqrt(direction @ direction)
        images[size] = apply(basis[size : size + 1])[0]
        size += 1
        # The earlier images are the more precise ones.
        projected[size - 1, :size] = images[:size] @ basis[size - 1]
        values, mixtures = np.linalg.eigh(projected[:size, :size])
        vector = mixtures[:, 0] @ basis[:size]
        residual = mixtures[:, 0] @ images[:size] - values[0] * vector
        direction = residual / (diagonal - min(values[0], lowest - gap))
        if purify is not None:
            direction = purify(direction[None])[0]
        error = np.sqrt(direction @ direction)
        if apply_roughly is not None and error < 1e5 * tolerance:
            apply = apply_roughly
        best, stalled = (error, 0) if error < 0.7 * best else (best, stalled + 1)
        rounding = 1e-14 * np.abs(values).max()
        at_noise = residual @ residual < (rounding * (1 + 3 * stalled**2)) ** 2
        if error < tolerance or at_noise or size == len(start):
            return float(values[0]), vector
        if size == _SUBSPACE:
            kept = mixtures[:, :_KEPT].T
            basis[:_KEPT], images[:_KEPT], size = kept @ basis, kept @ images, _KEPT
            projected[:size, :size] = basis[:size] @ images[:size].T
    raise ConvergenceError("The atomic eigenproblem did not converge.")


def lowest_eigenvectors(
    apply: Operator, diagonal: Array, start: Array, tolerance: float, gap: float, ceiling: float
) -> tuple[Array, Array]:
    """Block Davidson for as many states as `start` has rows, real or complex.

    Of a state above `ceiling` it is enough to know that it lies there.
    """
    count = len(start)
    basis = new_directions(start.T, start[:0].T, 1e-8).T
    images = apply(basis)
    for _ in range(_STEPS):
        values, mixtures = np.linalg.eigh(basis.conj() @ images.T)
        vectors = mixtures[:, :count].T @ basis
        residuals = mixtures[:, :count].T @ images - values[:count, None] * vectors
        directions = residuals / np.maximum(np.abs(diagonal - values[:count, None]), gap)
        is_above = values[:count] > ceiling + 30 * np.linalg.norm(residuals, axis=1)
        wanted = np.where(is_above, max(tolerance, 1e-3), max(tolerance, 1e-11))
        is_open = np.linalg.norm(directions, axis=1) > wanted
        if not is_open.any():
            return values[:count], vectors
        if len(basis) > max(4 * count, 16):
            kept = mixtures[:, : 2 * count + 2].T
            basis, images = kept @ basis, kept @ images
        added = new_directions(directions[is_open].T, basis.T, 1e-6).T
        basis, images = np.vstack([basis, added]), np.vstack([images, apply(added)])
    raise ConvergenceError("The lowest states of a shell did not converge.")


def resolvent_form(
    apply: Operator, denominators: Array, ground: Array, sources: Array, tolerance: float
) -> Array:
    """b_i·A⁻¹·b_j for A regular on the complement of `ground`; sources (p, n) -> (p, p).

    Block conjugate gradients on orthonormalised sources, so that combinations which nearly
    cancel are as accurate, relative to their size, as the sources themselves.
    """
    root = denominators**-0.5
    scaled = (sources - np.outer(sources @ ground, ground)) * root
    norms = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
    residuals = _orthonormal(scaled / norms[:, None], 1e-15)
    weights = scaled @ residuals.T
    form, total = np.zeros((2, len(residuals), len(residuals)))
    directions = residuals
    for _ in range(_STEPS // 10):
        if len(directions) == 0:
            break
        images = apply(directions * root) * root
        # Directions of no curvature are rotations among degenerate ground states.
        values, vectors = np.linalg.eigh(directions @ images.T)
        keep = np.abs(values) > 1e-11
        whitening = (vectors[:, keep] / np.sqrt(np.abs(values[keep]))).T
        signed = whitening * np.sign(values[keep])[:, None]
        steps = whitening @ (directions @ residuals.T)
        gain = steps.T @ steps
        form += (steps.T * np.sign(values[keep])) @ steps
        total += gain
        # In every direction, since a level crossing makes one of them dwarf the others.
        if np.linalg.eigvalsh(tolerance * total - gain)[0] >= -1e-15 * np.trace(total):
            break
        residuals = residuals - (steps.T @ signed) @ images
        overlaps = (residuals @ images.T) @ whitening.T @ signed
        following = residuals - overlaps @ directions
        directions = _orthonormal(following, tolerance * 1e-2)
    return weights @ form @ weights.T


def _orthonormal(rows: Array, threshold: float) -> Array:
    """Orthonormal rows that span `rows`, without squared singular values below `threshold`."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    keep = values > threshold
    rows = (vectors[:, keep] / np.sqrt(values[keep])).T @ rows
    if keep.any() and values[keep][0] < 1e-8 * values[-1]:
        return _orthonormal(rows, 1e-2)
    return rows


def conjugate_gradients(
    apply: Operator, diagonal: Array, sources: Array, tolerance: float
) -> Array:
    """A⁻¹B for a Hermitian A that acts on columns. Each column of B (n, p) is solved by itself."""

    def products(first: Array, second: Array) -> Array:
        return np.einsum("np,np->p", first.conj(), second).real

    solution, residuals = np.zeros_like(sources), sources.copy()
    directions = residuals / diagonal[:, None]
    first = norms = products(residuals, directions)
    for _ in range(_STEPS):
        if (norms <= tolerance**2 * first).all():
            return solution
        images = apply(directions)
        # A column that has converged to rounding would divide by zero.
        steps = norms / np.where(norms > 1e-28 * first, products(directions, images), np.inf)
        solution += steps * directions
        residuals -= steps * images
        scaled = residuals / diagonal[:, None]
        last, norms = norms, products(residuals, scaled)
        directions = scaled + norms / np.maximum(last, 1e-300) * directions
    raise ConvergenceError("The response of a shell did not converge.")


def new_directions(columns: Array, known: Array, threshold: float) -> Array:
    """Orthonormal columns for what `columns`, each normalised, add to the orthonormal `known`."""
    norms = np.linalg.norm(columns, axis=0)
    columns = columns[:, norms > 1e-14] / norms[norms > 1e-14]
    for least in threshold, 0.5:
        columns = columns - known @ (known.conj().T @ columns)
        left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        columns = left[:, sizes > least]
    return np.ascontiguousarray(columns)

"""The array type and the matrix helpers that every layer shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def dagger(matrices: Array) -> Array:
    """Hermitian conjugate over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def hermitian_part(matrices: Array) -> Array:
    """(M + M†)/2 over the last two axes."""
    return (matrices + dagger(matrices)) / 2


def hermitian_function(matrix: Array, function: Callable[[Array], Array]) -> Array:
    """f(M) for Hermitian matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ dagger(vectors)


def real_if_close(values: Array, tolerance: float = 1e-12) -> Array:
    """The real part where the imaginary one is rounding noise: real arithmetic is faster."""
    if np.iscomplexobj(values) and np.abs(values.imag).max(initial=0.0) <= tolerance:
        return values.real.copy()
    return values


def single(values: Array) -> Array:
    """In single precision, real or complex."""
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)


def frozen(values: ArrayLike) -> Array:
    """A read-only copy."""
    copy = np.array(values)
    copy.setflags(write=False)
    return copy


def normalised(vectors: Array) -> Array:
    """Unit vectors along the last axis."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def frame(first: Array, second: Array) -> Array:
    """Orthonormal rows (..., 3, 3): along `first`, in the plane of both, and its normal."""
    normal = np.cross(first, second)
    return normalised(np.stack([first, np.cross(normal, first), normal], axis=-2))


def largest(values: Array) -> float:
    """The greatest magnitude; 0 for no values."""
    return float(np.abs(values).max(initial=0.0))

"""Real spherical harmonics, their rotations, and orbital and spin angular momentum."""

from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from ase_gutzwiller.numerics.arrays import Array, frozen

#: Names for each l, in the order m = −l…l.
ORBITALS = (
    ("s",),
    ("py", "pz", "px"),
    ("dxy", "dyz", "dz2", "dxz", "dx2-y2"),
    ("fy(3x2-y2)", "fxyz", "fyz2", "fz3", "fxz2", "fz(x2-y2)", "fx(x2-3y2)"),
)
GROUPS = {
    "s": ORBITALS[0],
    "p": ORBITALS[1],
    "d": ORBITALS[2],
    "f": ORBITALS[3],
    "t2g": ("dxy", "dyz", "dxz"),
    "eg": ("dz2", "dx2-y2"),
}
#: name -> (l, position within that l)
QUANTUM_NUMBERS = {
    name: (ell, position)
    for ell, names in enumerate(ORBITALS)
    for position, name in enumerate(names)
}
PAULI = frozen(np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]))

_ALIASES = {"dx2_y2": "dx2-y2", "dx2y2": "dx2-y2", "dzx": "dxz"}


def orbital_names(orbitals: str | Sequence[str]) -> tuple[str, ...]:
    """Expand "d", "t2g", ... or a list of such names into the names of single orbitals."""
    if not isinstance(orbitals, Iterable):
        raise TypeError(
            f"orbitals must be a name such as 'd', or a list of names; got {orbitals!r}."
        )
    names: list[str] = []
    for given in [orbitals] if isinstance(orbitals, str) else orbitals:
        name = str(given).strip().lower()
        name = _ALIASES.get(name, name)
        if name in GROUPS:
            names += GROUPS[name]
        elif name in QUANTUM_NUMBERS:
            names.append(name)
        else:
            known = ", ".join(dict.fromkeys([*GROUPS, *QUANTUM_NUMBERS]))
            raise ValueError(f"Unknown orbital {given!r}: use one of {known}.")
    if not names or len(set(names)) < len(names):
        raise ValueError(f"List at least one orbital, and each only once; got {orbitals!r}.")
    return tuple(names)


def is_whole_shell(names: Sequence[str]) -> bool:
    return any(set(names) == set(each) for each in ORBITALS)


def _quadratic_forms() -> Array:
    """Orthonormal traceless Q_m with d_m(r) ∝ r·Q_m·r; shape (5, 3, 3)."""
    forms = np.zeros((5, 3, 3))
    for position, (i, j) in {0: (0, 1), 1: (1, 2), 3: (0, 2)}.items():
        forms[position, i, j] = forms[position, j, i] = 2**-0.5
    forms[2] = np.diag([-1, -1, 2]) / 6**0.5
    forms[4] = np.diag([1, -1, 0]) / 2**0.5
    return forms


QUADRATIC_FORMS = frozen(_quadratic_forms())
_P_AXES = [1, 2, 0]


def real_harmonics(ell: int, directions: Array) -> Array:
    """Y_lm at unit vectors (..., 3), scaled so that Σ_m Y_lm² = 1; shape (..., 2l+1).

    At other vectors they are the solid harmonics r^l Y_lm.
    """
    if ell == 0:
        return np.ones((*directions.shape[:-1], 1))
    if ell == 1:
        return directions[..., _P_AXES]
    if ell == 3:
        return _f_harmonics(*np.moveaxis(directions, -1, 0))
    return 1.5**0.5 * np.einsum("...i,mij,...j->...m", directions, QUADRATIC_FORMS, directions)


def _f_harmonics(x: Array, y: Array, z: Array) -> Array:
    plane = x**2 + y**2
    polynomials = [
        y * (3 * x**2 - y**2),
        x * y * z,
        y * (4 * z**2 - plane),
        z * (2 * z**2 - 3 * plane),
        x * (4 * z**2 - plane),
        z * (x**2 - y**2),
        x * (x**2 - 3 * y**2),
    ]
    return np.stack(polynomials, axis=-1) * np.sqrt([5 / 8, 15, 3 / 8, 1 / 4, 3 / 8, 15 / 4, 5 / 8])


@cache
def _cubic_forms() -> Array:
    """Orthonormal symmetric T_m with f_m(r) ∝ T_m·(r ⊗ r ⊗ r); shape (7, 3, 3, 3)."""
    points = np.indices((4, 4, 4)).reshape(3, -1).T - 1.5
    cubes = np.einsum("pi,pj,pk->pijk", points, points, points).reshape(len(points), -1)
    forms = np.linalg.lstsq(cubes, _f_harmonics(*points.T), rcond=1e-9)[0].T
    forms = np.where(np.abs(forms) < 1e-9, 0, forms)
    return frozen((forms / np.linalg.norm(forms, axis=1)[:, None]).reshape(7, 3, 3, 3))


def rotation_matrix(ell: int, rotation: Array) -> Array:
    """D(R) with Y_m(R⁻¹r) = Σ_m′ Y_m′(r) D_m′m, for proper or improper Cartesian R.

    Shapes: (..., 3, 3) -> (..., 2l+1, 2l+1).
    """
    if ell == 0:
        return np.ones((*rotation.shape[:-2], 1, 1))
    if ell == 1:
        return rotation[..., _P_AXES, :][..., _P_AXES]
    if ell == 3:
        forms = _cubic_forms()
        cube = np.einsum("...il,...jm,...kn->...ijklmn", rotation, rotation, rotation)
        flat = forms.reshape(7, 27)
        return flat @ cube.reshape(*rotation.shape[:-2], 27, 27) @ flat.T
    each = rotation[..., None, :, :]
    turned = each @ QUADRATIC_FORMS @ each.swapaxes(-1, -2)
    return np.einsum("aij,...bij->...ab", QUADRATIC_FORMS, turned)


def orbital_rotations(names: Sequence[str], rotations: Array) -> Array:
    """D(R) between the named harmonics, orthogonal only if R keeps them; (g, 3, 3) -> (g, n, n)."""
    places = [QUANTUM_NUMBERS[name][0] ** 2 + QUANTUM_NUMBERS[name][1] for name in names]
    whole = np.zeros((len(rotations), 16, 16))
    for ell in {QUANTUM_NUMBERS[name][0] for name in names}:
        part = slice(ell**2, (ell + 1) ** 2)
        whole[:, part, part] = rotation_matrix(ell, rotations)
    return whole[:, places][:, :, places]


@cache
def angular_momentum(ell: int) -> Array:
    """(l_x, l_y, l_z) between real harmonics, from D(R) = exp(−iθ·l); shape (3, 2l+1, 2l+1)."""
    if ell == 0:
        return frozen(np.zeros((3, 1, 1), complex))
    generators = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)
    if ell == 1:
        return frozen(1j * generators[:, _P_AXES][:, :, _P_AXES])
    if ell == 3:
        return frozen(
            3j * np.einsum("aijk,xil,bljk->xab", _cubic_forms(), generators, _cubic_forms())
        )
    turned = generators[:, None] @ QUADRATIC_FORMS - QUADRATIC_FORMS @ generators[:, None]
    return frozen(1j * np.einsum("aij,xbij->xab", QUADRATIC_FORMS, turned))


def spin_rotation(rotation: Array) -> Array:
    """The SU(2) matrix, up to its sign, of the proper part of a Cartesian rotation."""
    from scipy.spatial.transform import Rotation

    *vector, scalar = Rotation.from_matrix(rotation * np.linalg.det(rotation)).as_quat()
    return scalar * np.eye(2) - 1j * np.tensordot(vector, PAULI, 1)

"""Closed forms from Table I of Slater and Koster, Phys. Rev. 94, 1498 (1954)."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from ase_gutzwiller.atom.harmonics import QUANTUM_NUMBERS
from ase_gutzwiller.models.slater_koster import SlaterKoster
from ase_gutzwiller.models.slater_koster.parameters import INTEGRALS

V = dict(zip(INTEGRALS, np.random.default_rng(0).normal(size=len(INTEGRALS)), strict=True))
x, y, z = DIRECTION = np.array([2.0, -3.0, 6.0]) / 7
R3, DIFFERENCE, AXIAL = 3**0.5, x**2 - y**2, z**2 - (x**2 + y**2) / 2
#: The coefficients of σ, π and δ.
TABLE = {
    ("s", "s"): [1],
    ("s", "px"): [x],
    ("s", "dxy"): [R3 * x * y],
    ("s", "dx2-y2"): [R3 / 2 * DIFFERENCE],
    ("s", "dz2"): [AXIAL],
    ("px", "px"): [x**2, 1 - x**2],
    ("py", "pz"): [y * z, -y * z],
    ("px", "dxy"): [R3 * x**2 * y, y * (1 - 2 * x**2)],
    ("px", "dyz"): [R3 * x * y * z, -2 * x * y * z],
    ("py", "dx2-y2"): [R3 / 2 * y * DIFFERENCE, -y * (1 + DIFFERENCE)],
    ("pz", "dz2"): [z * AXIAL, R3 * z * (1 - z**2)],
    ("dxy", "dxy"): [3 * x**2 * y**2, 1 - z**2 - 4 * x**2 * y**2, z**2 + x**2 * y**2],
    ("dxy", "dxz"): [3 * x**2 * y * z, y * z * (1 - 4 * x**2), y * z * (x**2 - 1)],
    ("dxy", "dx2-y2"): np.array([1.5, -2, 0.5]) * x * y * DIFFERENCE,
    ("dyz", "dz2"): R3 * y * z * np.array([AXIAL, 1 - 2 * z**2, (z**2 - 1) / 2]),
    ("dz2", "dz2"): [AXIAL**2, 3 * z**2 * (1 - z**2), 0.75 * (1 - z**2) ** 2],
}


@pytest.fixture(scope="module")
def dimer():
    """⟨Ga|H|As⟩ by orbital name. The third atom leaves the molecule without cubic axes."""
    levels = {"s": 0.0, "p": 0.0, "d": 0.0}
    hoppings = {"Ga-As": {"distance": 2.0, **V}, "Ga-Ga": {}, "As-As": {}}
    model = SlaterKoster({"Ga": levels, "As": levels}, hoppings)
    matrix = model._tight_binding(Atoms("GaAs2", [[0, 0, 0], 2 * DIRECTION, [2, 0, 0]])).onsite[0]
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-14)
    index = {name: position for position, name in enumerate(QUANTUM_NUMBERS)}
    return lambda first, second: matrix[index[first], 9 + index[second]]


@pytest.mark.parametrize(("first", "second"), TABLE)
def test_table_in_both_orders(dimer, first, second):
    def expected(letters):
        return sum(c * V[letters + "spd"[i]] for i, c in enumerate(TABLE[first, second]))

    parity = (-1) ** (QUANTUM_NUMBERS[first][0] + QUANTUM_NUMBERS[second][0])
    assert dimer(first, second) == pytest.approx(expected(first[0] + second[0]), abs=1e-14)
    assert dimer(second, first) == pytest.approx(parity * expected(second[0] + first[0]), abs=1e-14)


def test_s_band_of_fcc():
    model = SlaterKoster({"Cu": {"s": 1.0}}, {"Cu-Cu": {"distance": 8**0.5, "sss": -0.5}})
    atoms = bulk("Cu", a=4.0)
    kpts = np.random.default_rng(1).random((5, 3))
    c = np.cos(2 * (2 * np.pi * kpts @ atoms.cell.reciprocal()))
    expected = 1 - 2 * (c * np.roll(c, 1, axis=1)).sum(axis=1)
    np.testing.assert_allclose(model.bands(atoms, kpts)[:, 0], expected, atol=1e-13)


def test_t2g_bands_of_a_perovskite_with_spectator_atoms():
    model = SlaterKoster(
        {"V": {"t2g": 0.0, "electrons": 1}, "Sr": {"electrons": 0}, "O": {"electrons": 0}},
        {"V-V": {"distance": 4.0, "dds": 5.0, "ddp": -0.3, "ddd": -0.04}},
    )
    atoms = Atoms("VSrO3", 2 * np.vstack([[0, 0, 0], [1, 1, 1], np.eye(3)]), cell=[4] * 3, pbc=True)
    atoms.rotate(31, [1, 2, 4], rotate_cell=True)
    c = np.cos(2 * np.pi * np.array([0.1, 0.2, 0.35]))
    expected = np.sort(-0.6 * (c.sum() - c) - 0.08 * c)
    np.testing.assert_allclose(model.bands(atoms, [0.1, 0.2, 0.35])[0], expected, atol=1e-13)
    assert model.count_electrons(atoms.repeat((2, 1, 1))) == 2


def test_a_pair_may_be_given_from_either_end():
    species = {"Ga": {"s": -3.0, "p": 3.0}, "As": {"s": -8.0, "p": 1.0}}
    common = {"distance": 2.447, "sss": -1.6, "pps": 2.9, "ppp": -0.8}
    atoms, none = bulk("GaAs", "zincblende", a=5.65), {"Ga-Ga": {}, "As-As": {}}
    forth, back = (
        SlaterKoster(species, none | {pair: common | integrals})._tight_binding(atoms).blocks
        for pair, integrals in [
            ("Ga-As", {"sps": 2.5, "pss": 1.9}),
            ("As-Ga", {"sps": 1.9, "pss": 2.5}),
        ]
    )
    np.testing.assert_array_equal(forth, back)

"""Finding and imposing symmetry; hybrids and local axes."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from wannier import files
from wannier.files import KPTS, NEIGHBOURS, T2G, random_blocks, t2g_blocks

from ase_gutzwiller.atom.harmonics import ORBITALS, PAULI, angular_momentum
from ase_gutzwiller.models.wannier import WannierModel

P, D = ORBITALS[1:3]


def cubic_model(blocks, names=T2G, **options):
    return WannierModel(NEIGHBOURS, blocks, atoms=files.cubic(), orbitals={"V": names}, **options)


def test_a_crystal_field_is_measured_and_removed():
    blocks = t2g_blocks()
    assert len(cubic_model(blocks).symmetry(0).group) == 96
    blocks[13, 2, 2] = 0.03
    model = cubic_model(blocks)
    report = model.symmetry(0.01)
    assert (len(report.group), len(report.operations)) == (32, 96)
    assert_allclose(
        [each.deviation for each in report.operations], [0] * 32 + [0.03] * 64, 0, 1e-12
    )
    assert "32 of 96 operations hold to 0.01 eV" in repr(report)

    cubic = model.symmetrized(0.05)
    assert model.symmetrization is None
    assert cubic.symmetrization.change == pytest.approx(0.02)
    assert "96 symmetries imposed by up to 0.02 eV" in repr(cubic)
    assert_allclose(cubic.bands(None, KPTS), files.exact_bands(t2g_blocks()) + 0.01, atol=1e-12)


def test_only_a_group_is_kept():
    """Two mirrors hold to the tolerance, but the threefold axis that they generate does not."""
    blocks = t2g_blocks()
    blocks[13] = np.diag([0, 0.008, 0.017])
    report = cubic_model(blocks).symmetry(0.01)
    assert sum(each.deviation <= 0.01 for each in report.operations) == 48
    assert len(report.group) == 32


@pytest.mark.filterwarnings("ignore:orbitals= gives atom")
def test_wrong_names_and_open_shells_show():
    assert len(cubic_model(t2g_blocks(), ["dxy", "dyz", "dxz"]).symmetry().group) == 32
    report = cubic_model(t2g_blocks()[:, 2:, 2:], ["dxy"]).symmetry(1.0)
    assert sum(np.isinf(each.deviation) for each in report.operations) == 64
    with pytest.raises(ValueError, match="how the orbital 'one' turns"):
        cubic_model(t2g_blocks(), ["one", "two", "three"]).symmetry()
    with pytest.raises(ValueError, match="must be positive"):
        cubic_model(t2g_blocks()).symmetry(-1)


@settings(max_examples=3, derandomize=True, deadline=None)
@given(st.integers(0, 1000))
def test_the_average_has_the_bands_of_a_non_symmorphic_crystal(seed):
    atoms = bulk("Co", "hcp", a=2.5, c=4.1)
    atoms.set_cell(atoms.cell.round(6), scale_atoms=True)
    atoms.positions[1] += atoms.cell[0]
    axes = Rotation.random(random_state=seed).as_matrix()
    model = WannierModel(
        NEIGHBOURS, random_blocks(6, seed), atoms=atoms, orbitals=[(0, P), (1, P, axes)]
    )
    assert len(model.symmetry(0.01).group) == 1
    symmetric = model.symmetrized(100)
    group = symmetric.symmetry(1e-11).group
    assert len(group) == 48
    bands = symmetric.bands(atoms, [KPTS[1] @ each.rotation for each in group])
    assert np.ptp(bands, axis=0).max() < 1e-11 < np.ptp(bands[0])
    # The screw axis and time reversal make bands stick together on the top of the zone.
    (top,) = symmetric.bands(atoms, [0.1, 0.23, 0.5])
    assert_allclose(top[::2], top[1::2], atol=1e-11)


@pytest.mark.parametrize(("exchange", "order"), [(0.0, 96), (0.5, 16)])
def test_spinors(exchange, order):
    keep = [D.index(name) for name in T2G]
    momentum = angular_momentum(2)[:, keep][:, :, keep]
    blocks = np.kron(np.eye(2), t2g_blocks()).astype(complex)
    blocks[13] += 0.1 * sum(np.kron(*pair) for pair in zip(PAULI, momentum, strict=True))
    blocks[13] += exchange * np.kron(PAULI[2], np.eye(3))
    group = cubic_model(blocks, spin_order="blocks").symmetry(1e-9).group
    assert len(group) == order
    assert sum(each.antiunitary for each in group) == order / 2


@pytest.mark.slow
def test_an_antiferromagnetic_pair_keeps_translation_with_a_swap():
    atoms = Atoms("V2", [[0, 0, 0], [1.5, 1.5, 1.5]], cell=[3] * 3, pbc=True)
    blocks = [[np.diag([1.0, -1.0])], [np.diag([-1.0, 1.0])]]
    group = WannierModel([[0, 0, 0]], blocks, atoms=atoms, orbitals={"V": "s"}).symmetry().group
    assert len(group) == 192
    assert all(each.swaps_spins == bool(each.translation.round(6).any()) for each in group)


@pytest.mark.parametrize(
    ("family", "count", "others"),
    [("sp", 2, "py pz"), ("sp2", 3, "pz"), ("sp3", 4, ""), ("sp3d", 5, ""), ("sp3d2", 6, "dxy")],
)
def test_hybrids_become_harmonics(family, count, others):
    names = [f"{family}-{mr + 1}" for mr in range(count)] + others.split()
    model = cubic_model(random_blocks(len(names)), names)
    plain = model.in_harmonics()
    assert [orbital.name for orbital in plain.orbitals][:4] == ["s", *P]
    assert_allclose(plain.bands(None, KPTS), model.bands(None, KPTS), atol=1e-12)
    with pytest.raises(ValueError, match="don't span whole real harmonics"):
        cubic_model(random_blocks(len(names) - 1), names[1:]).in_harmonics()


def test_hybrids_point_as_in_the_user_guide():
    """A field along +x mixes s and px so that it lowers the second sp3d2 hybrid."""
    blocks = np.zeros((27, 6, 6))
    blocks[13, 0, 0], blocks[13, 1, 1] = 1, -1
    model = cubic_model(blocks, [f"sp3d2-{mr}" for mr in range(1, 7)]).in_harmonics()
    assert [orbital.name for orbital in model.orbitals] == ["s", *P, "dz2", "dx2-y2"]
    assert model._tight_binding(None).onsite[0, 0, 3] == pytest.approx(-(3**-0.5))


def test_new_axes():
    blocks = np.zeros((27, 5, 5))
    blocks[13] = np.diag([1.0, 2, 3, 2, 5])
    axes = [[1, 1, 0], [-1, 1, 0], [0, 0, 1]]
    turned = cubic_model(blocks, D).in_harmonics({"V": axes})
    assert_allclose(turned._tight_binding(None).onsite[0], np.diag([5, 2, 3, 2, 1]), atol=1e-12)
    assert_allclose(turned.orbitals[0].axes[0], [2**-0.5, 2**-0.5, 0])
    rotation = Rotation.random(random_state=1).as_matrix()
    model = cubic_model(random_blocks(5), D).symmetrized(100).in_harmonics({0: rotation})
    assert len(model.symmetry(1e-11).group) == 96
    with pytest.raises(ValueError, match="don't span"):
        cubic_model(t2g_blocks()).in_harmonics({"V": rotation})

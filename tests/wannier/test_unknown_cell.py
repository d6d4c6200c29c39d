"""A model without a structure must not pass its own cell's results off as another cell's."""

import warnings

import pytest
from wannier import files
from wannier.files import NEIGHBOURS, cubic, t2g_blocks, write_run

from ase_gutzwiller import Gutzwiller, WannierModel, read_model

BARE = WannierModel(NEIGHBOURS, t2g_blocks())


def energy(model, atoms, electrons=1, kpts=(4, 4, 4)):
    calc = Gutzwiller(model, shells=[], electrons=electrons, kpts=kpts, txt=None)
    return calc.get_potential_energy(atoms)


def test_a_supercell_is_refused_until_the_model_has_atoms():
    doubled = cubic().repeat((2, 1, 1))
    with pytest.raises(ValueError, match=r"repeat a smaller cell 2 times.* atoms="):
        energy(BARE, doubled, 2)
    with pytest.warns(UserWarning, match="can't check these atoms"):
        single = energy(BARE, cubic())
    placed = WannierModel(NEIGHBOURS, t2g_blocks(), atoms=cubic())
    assert energy(placed, doubled, 2, (2, 4, 4)) == pytest.approx(2 * single, abs=1e-10)


def test_an_open_axis_is_refused():
    slab = cubic()
    slab.pbc[2] = False
    with pytest.raises(ValueError, match="not periodic"):
        energy(BARE, slab, kpts=None)


def test_the_cell_of_a_tb_file_decides(tmp_path):
    text = files.tb_text(t2g_blocks(), cubic().cell, [(0, 0, 0)] * 3)
    model = read_model(write_run(tmp_path / "run", tb=text))
    with pytest.raises(ValueError, match="not that of its file"):
        energy(model, cubic(a=3.1))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        energy(model, cubic())

"""Nickel against an independent program that shares no code with this one, and against the paper.

The paper is Bünemann et al., "Gutzwiller-correlated wave functions: application to ferromagnetic
nickel".
"""

from functools import cache
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest

from ase_gutzwiller import magnetic_anisotropy

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The anisotropy is accurate")]

_SPEC = spec_from_file_location(
    "nickel_spin_orbit", Path(__file__).parents[2] / "examples" / "nickel_spin_orbit.py"
)
example = module_from_spec(_SPEC)
_SPEC.loader.exec_module(example)

GAUSSIAN = {"occupations": {"name": "gaussian", "width": 0.05}}
VARIANTS = {"general": {"spin": 0.565} | GAUSSIAN, "recipe": example.RECIPE | GAUSSIAN}


@cache
def states(variant):
    """With the moment along 001 and 111, on 32³ points."""
    magnets = [example.nickel(axis, 32, **VARIANTS[variant]) for axis in example.AXES]
    return [atoms.calc.state for atoms in magnets]


def difference(variant):
    along_001, along_111 = states(variant)
    return along_111.free_energy - along_001.free_energy


def test_general_matches_the_independent_program():
    references = [(308.67251954, 0.09914), (308.67252237, 0.09832)]
    for state, (energy, moment) in zip(states("general"), references, strict=True):
        assert state.free_energy == pytest.approx(energy, abs=2e-5)
        along_spin = state.shells[0].spin_moment / 0.565
        assert state.orbital_moments[0] == pytest.approx(moment * along_spin, abs=1e-3)
    assert difference("general") == pytest.approx(2.83e-6, abs=2e-7)


def test_the_recipe_matches_the_independent_program():
    along_001, along_111 = states("recipe")
    assert np.linalg.norm(along_111.orbital_moments) == pytest.approx(0.04648, abs=1e-3)
    assert along_111.shells[0].effective_zeta == pytest.approx(0.06959, abs=1e-3)
    assert difference("recipe") == pytest.approx(1.7e-6, abs=2e-7)
    # That program leaves out d⁵, which is worth about 0.1 meV.
    assert 0 < 308.6783243 - along_001.free_energy < 2e-4


def test_another_start_gives_the_same_anisotropy():
    """From the collinear state through coarser meshes, against the bare bands on the last one."""
    atoms = example.nickel(mesh=16, **VARIANTS["general"])
    result = magnetic_anisotropy(atoms, example.AXES, accuracy=5e-8, max_kpts=(32, 32, 32))
    assert result.energies[1] == pytest.approx(difference("general"), abs=2e-8)


def test_table_3_and_the_fermi_surface(tmp_path):
    atoms = example.nickel((1, 1, 1), **example.RECIPE)
    deviations = example.table_deviations(atoms)
    assert len(deviations) == 39
    assert np.abs(deviations).max() < 0.040
    example.plot_cuts(atoms, tmp_path / "cuts.png")
    assert (tmp_path / "cuts.png").stat().st_size > 10_000


def test_gersdorfs_scenario():
    along, across = example.x2_down(example.nickel((0, 0, 1), **example.RECIPE))
    assert along < 0 < across

"""`phonons` against closed forms and ASE's own `Phonons`."""

import io

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc100
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.phonons import Phonons
from calculator.toys import (
    BOND,
    SP,
    S,
    attach,
    caesium_chloride,
    fcc,
    mesh,
    one_band,
    p_shell,
    s_shell,
    with_moments,
)
from numpy.testing import assert_allclose

from ase_gutzwiller import Kanamori, Shell, phonons

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Point group symmetries of supercell",
    "ignore:.*use_mean_minimum_images",
    "ignore:A shell has less symmetry",
)
#: From eV/Å²/amu to THz².
TERAHERTZ = (units.second / 1e12 / (2 * np.pi)) ** 2
X = (0.5, 0, 0.5)


def squares(phonon, point):
    """ω² in eV/Å²/amu."""
    phonon.run_qpoints([point])
    frequencies = phonon.qpoints.frequencies[0]
    return frequencies * np.abs(frequencies) / TERAHERTZ


def direct(cell, model, **parameters):
    """The eigenvalues of the whole cell's dynamical matrix, with no use of phonopy or symmetry."""
    atoms, rows = attach(cell, model, **parameters), []
    for step in np.eye(3 * len(cell)).reshape(-1, len(cell), 3) * 0.002:
        atoms.positions = cell.positions - step
        behind = atoms.get_forces()
        atoms.positions = cell.positions + step
        rows.append((behind - atoms.get_forces()).ravel() / 0.004)
    roots = np.repeat(cell.get_masses(), 3) ** 0.5
    return np.linalg.eigvalsh(np.array(rows) / np.outer(roots, roots))


def modes(atoms, supercell, points):
    phonon = phonons(atoms, atoms.calc, supercell, displacement=0.002)
    return np.sort(np.concatenate([squares(phonon, point) for point in points]))


def test_a_dimer_vibrates_as_the_closed_form():
    """E = −2t + U/2 − U²/32t + repulsion, with t = (2.5/r)²."""
    u, repulsion = 4, 0.3
    atoms = Atoms("Li2", [(0, 0, -1), (0, 0, BOND - 1)], masses=[6, 7])
    atoms = attach(atoms, one_band(repulsion), shells=[s_shell(u)], occupations=None)
    stiffness = (110 * repulsion - 12 - u**2 / 16) / BOND**2
    assert modes(atoms, 1, [(0, 0, 0)])[-1] == pytest.approx(stiffness * (1 / 6 + 1 / 7), rel=1e-4)


@pytest.mark.slow
def test_ase_phonons_gives_the_same(tmp_path):
    atoms = attach(fcc("Li"), S, shells=[s_shell()], kpts=mesh(4), electrons=0.8)
    large = attach(atoms, S, shells=[s_shell()], kpts=mesh(2), electrons=6.4).calc
    theirs = Phonons(atoms, large, supercell=(2, 2, 2), delta=0.002, name=tmp_path / "cache")
    theirs.run()
    theirs.read(acoustic=True)
    for point in X, (0.5, 0.5, 0.5):
        expected = theirs.band_structure(np.array([point]), verbose=False)[0] / (
            units._hplanck * units.J * 1e12
        )
        assert_allclose(
            modes(atoms, 2, [point]), expected * np.abs(expected) / TERAHERTZ, rtol=1e-3
        )
    assert atoms.calc.parameters["electrons"] == 0.8
    assert not atoms.calc.results


@pytest.mark.slow
def test_a_supercell_that_is_not_diagonal():
    parameters = {"shells": [s_shell()], "occupations": {"name": "fermi-dirac", "width": 1.0}}
    atoms = attach(fcc("Li"), S, kpts=mesh(8), txt=(log := io.StringIO()), **parameters)
    cube = modes(atoms, 1 - 2 * np.eye(3, dtype=int), [X])
    assert "6×6×6" in log.getvalue()
    assert_allclose(cube, modes(atoms, 2, [X]), rtol=2e-3)


def open_bulk():
    """phonopy knows no open axes, and would take these layers for a crystal."""
    atoms = fcc("Li", cubic=True)
    atoms.pbc = 1, 1, 0
    return atoms


def sunken_slab():
    atoms = fcc100("Li", (1, 1, 2), a=BOND * 2**0.5, vacuum=4)
    atoms.positions[:, 2] -= 5
    return atoms


def turned_crystal():
    atoms = caesium_chloride()
    atoms.rotate(30, (1, 2, 3), rotate_cell=True)
    return atoms


ONE_ORBITAL = Shell("Si", "pz", Kanamori(6), occupation=0.9)
#: Atoms, set, and parameters.
CELLS = {
    "antiferromagnet": (caesium_chloride("Li2", [1, -1]), S, {"shells": [s_shell(7)]}),
    "held total": (fcc("Li"), S, {"shells": [s_shell(1)], "fixed_moment": 0.3}),
    "shifted mesh": (bulk("Li", "sc", a=BOND), S, {"shells": [s_shell()]}),
    "open axis": (open_bulk(), S, {"shells": []}),
    "slab across the cell's edge": (sunken_slab(), S, {"shells": [s_shell()]}),
    "shell of lower symmetry": (turned_crystal(), SP, {"shells": [ONE_ORBITAL]}),
    "spinors": (
        with_moments(bulk("Si", "sc", a=BOND), [1.0]),
        SP,
        {"shells": [p_shell(moment=0.5)], "soc": True, "correlator": "hartree-fock"},
    ),
}
SLOW = ["antiferromagnet", "shell of lower symmetry", "spinors", "slab across the cell's edge"]


@pytest.mark.parametrize(
    "case", [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in CELLS]
)
def test_a_doubled_cell_has_the_modes_of_its_own_forces(case):
    cell, model, parameters = CELLS[case]
    across, gamma = np.where(cell.pbc, 2, 1).tolist()[1:], case != "shifted mesh"
    atoms = attach(cell, model, kpts={"size": (2, *across), "gamma": gamma}, **parameters)
    found = modes(atoms, (2, 1, 1), [(0, 0, 0), (0.5, 0, 0)])
    doubled = parameters | {"kpts": {"size": (1, *across), "gamma": gamma}}
    if "fixed_moment" in parameters:
        doubled["fixed_moment"] *= 2
    expected = direct(cell.repeat((2, 1, 1)), model, **doubled)
    assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


def test_the_result_carries_moments_and_masses():
    atoms = attach(caesium_chloride("Li2", [1, -1]), S, shells=[s_shell(7)])
    atoms.set_masses([6, 6])
    phonon = phonons(atoms, atoms.calc, 1)
    assert phonon.supercell.magnetic_moments.tolist() == [1, -1]
    assert phonon.primitive.masses.tolist() == [6, 6]


@pytest.mark.parametrize(
    ("parameters", "arguments", "error", "message"),
    [
        ({}, {"calc": EMT()}, TypeError, "Gutzwiller calculator"),
        ({}, {"supercell": (2, 2)}, ValueError, "whole numbers"),
        ({}, {"supercell": 1.5}, ValueError, "whole numbers"),
        ({}, {"supercell": (-1, -1, 1)}, ValueError, "positive whole numbers"),
        ({}, {"supercell": (2, 2, 2)}, ValueError, "only the periodic axes"),
        ({}, {"displacement": 0}, ValueError, "positive"),
        ({"kpts": [(0, 0, 0)]}, {}, ValueError, "give kpts as a mesh"),
        ({"external_parameters": "restricted"}, {}, PropertyNotImplementedError, '"all"'),
    ],
)
def test_bad_arguments(parameters, arguments, error, message):
    atoms = attach(sunken_slab(), S, shells=[s_shell()], **parameters)
    with pytest.raises(error, match=message):
        phonons(atoms, **{"calc": atoms.calc, "supercell": 2} | arguments)

"""Warm starts, and ASE's own tools with the calculator's default settings."""

import io

import numpy as np
import pytest
from ase import Atoms, units
from ase.eos import EquationOfState
from ase.filters import FrechetCellFilter
from ase.md import VelocityVerlet
from ase.optimize import BFGS
from calculator.toys import (
    BOND,
    SP,
    S,
    alloy,
    attach,
    caesium_chloride,
    fcc,
    one_band,
    p_shell,
    s_shell,
)
from numpy.testing import assert_allclose
from scipy.optimize import brentq

DEFAULTS = {"kpts": None, "occupations": None}
WALKS = {
    "paramagnet": (caesium_chloride(), SP, {"shells": [p_shell()]}),
    "antiferromagnet": (caesium_chloride("Li2", [1, -1]), S, {"shells": [s_shell(7)]}),
    "neutral magnet": (
        caesium_chloride(moments=[1, 0]),
        alloy("charging neutral"),
        {"shells": [p_shell(moment=0.5)], "correlator": "multiplet"},
    ),
    "spinors": (
        caesium_chloride(moments=[(0, 0, 1), (0, 0, 0)]),
        SP,
        {"shells": [p_shell(occupation=1.7, moment=0.5)], "soc": True},
    ),
}


def steps_of(log):
    return sum(line[:4].strip().isdigit() and "." in line for line in log.getvalue().splitlines())


@pytest.mark.parametrize(
    "case",
    [*list(WALKS)[:2], *(pytest.param(each, marks=pytest.mark.slow) for each in list(WALKS)[2:])],
)
def test_warm_starts_equal_cold_ones_as_symmetry_falls_and_rises(case):
    start, model, parameters = WALKS[case]
    atoms = attach(start, model, **parameters)
    atoms.get_potential_energy()
    for shift in (0, 0, 0.03), (0.02, -0.01, 0.03), (0, 0, 0):
        atoms.positions[1] = start.positions[1] + shift
        atoms.calc.set(txt=(warm := io.StringIO()))
        fresh = attach(atoms, model, txt=(cold := io.StringIO()), **parameters)
        assert atoms.calc.state.free_energy == pytest.approx(fresh.calc.state.free_energy, abs=1e-8)
        assert_allclose(atoms.get_forces(), fresh.get_forces(), atol=1e-5)
        assert_allclose(atoms.get_magnetic_moments(), fresh.get_magnetic_moments(), atol=1e-5)
        assert "From the last state" in warm.getvalue()
        assert 0 < steps_of(warm) <= steps_of(cold)


@pytest.mark.slow
@pytest.mark.parametrize("scales", [(0.84, 0.88, 0.92, 0.96, 1.0), (1.0, 0.96, 0.92, 0.88, 0.84)])
def test_a_moment_comes_and_goes_with_the_volume(scales):
    start = caesium_chloride("Li2", [1, -1])
    atoms, moments = attach(start, S, shells=[s_shell(5)]), []
    for scale in scales:
        atoms.set_cell(np.diag([3.4, 3.4, 3.4]) * scale, scale_atoms=True)
        fresh = attach(atoms, S, shells=[s_shell(5)])
        assert atoms.calc.state.free_energy == pytest.approx(fresh.calc.state.free_energy, abs=1e-7)
        moments.append(abs(atoms.get_magnetic_moments()[0]))
    assert min(moments) < 1e-4 < 0.2 < max(moments)


def test_bfgs_finds_the_bond_length_of_the_closed_form():
    atoms = Atoms("Li2", [(0, 0, 0), (1.5, 1.5, 1.2)])
    atoms = attach(atoms, one_band(0.3), shells=[s_shell(4)], **DEFAULTS)
    assert BFGS(atoms, logfile=None).run(fmax=1e-5, steps=30)
    ratio = brentq(lambda x: 3 * x**10 - 4 * x**2 * (1 - (4 / (8 * x**2)) ** 2), 0.9, 1.3)
    assert atoms.get_distance(0, 1) == pytest.approx(BOND / ratio, abs=1e-4)


def test_a_mesh_that_changes_with_the_cell_is_reported():
    atoms = attach(caesium_chloride("Li2"), S, shells=[s_shell()], kpts=1.8)
    atoms.get_potential_energy()
    atoms.set_cell(atoms.cell * 1.02, scale_atoms=True)
    with pytest.warns(UserWarning, match=r"from \(5, 5, 5\) to \(4, 4, 4\).* fixed size"):
        atoms.get_potential_energy()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The k-point mesh has changed")
def test_the_cell_filter_and_the_equation_of_state_agree():
    atoms = attach(fcc("Li"), S, shells=[s_shell()], **DEFAULTS)
    assert BFGS(FrechetCellFilter(atoms), logfile=None).run(fmax=1e-4, steps=30)
    cell, volume, volumes, energies = atoms.cell.array.copy(), atoms.get_volume(), [], []
    atoms.calc.set(kpts={"size": atoms.calc.state._mesh.size, "gamma": True})
    for scale in np.linspace(0.995, 1.005, 5):
        atoms.cell = cell * scale
        volumes.append(atoms.get_volume())
        energies.append(atoms.get_potential_energy(force_consistent=True))
    fitted = EquationOfState(volumes, energies).fit()[0]
    print(f"volumes {volume:.5f} and {fitted:.5f}")
    assert fitted == pytest.approx(volume, rel=1e-3)
    assert abs(volume / fcc("Li").get_volume() - 1) > 0.01


@pytest.mark.slow
def test_molecular_dynamics_conserves_the_free_energy():
    atoms = attach(fcc("Li", cubic=True), S, shells=[s_shell()], **DEFAULTS)
    atoms.set_masses([58.69] * 4)
    velocities = np.random.default_rng(0).normal(size=(4, 3))
    atoms.set_velocities(velocities - velocities.mean(axis=0))
    atoms.set_velocities(atoms.get_velocities() * (300 / atoms.get_temperature()) ** 0.5)
    dynamics, records = VelocityVerlet(atoms, 2 * units.fs), []
    for _ in dynamics.irun(50):
        records.append((atoms.calc.state.free_energy, atoms.get_kinetic_energy()))
    free, kinetic = np.transpose(records) / 4
    print(f"total varies by {np.ptp(free + kinetic):.1e}, kinetic by {np.ptp(kinetic):.1e}")
    assert np.ptp(free + kinetic) < 2e-4
    assert np.ptp(kinetic) > 0.01

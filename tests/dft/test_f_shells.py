"""Lanthanides in the loop over GPAW's density."""

import numpy as np
import pytest
from ase.build import bulk
from dft.cells import MARKS, attach, free_energy, gpaw

from ase_gutzwiller import Shell, Slater

pytestmark = MARKS
CONVERGENCE = {"density": 1e-4, "eigenstates": 1e-6}


def test_cerium_and_its_stress():
    """The strain is too small to change the set of plane waves."""
    shell = Shell("Ce", "f", Slater(6, 0.7), zeta=0.08, double_counting="fll", valences=(0, 3))
    dft = gpaw(400, 4, gpts=(20, 20, 20), convergence={"density": 1e-5})
    atoms = attach(bulk("Ce", "fcc", a=4.7), dft, [shell], soc=True)
    stress, (found,) = atoms.get_stress()[0], atoms.calc.state.shells
    assert found.occupation == pytest.approx(1, abs=0.25)
    states = np.linalg.eigh(found.onsite_energies)[1]
    weights = np.diag(states.conj().T @ found.quasiparticle_weight @ states).real
    assert 0.1 < weights[:6].mean() < weights[6:].mean()
    cell, energies = atoms.cell.copy(), []
    for scale in 1 + 1e-5, 1 - 1e-5:
        atoms.set_cell(cell * scale)
        energies.append(free_energy(atoms))
    slope = np.subtract(*energies) / 6e-5 / cell.volume
    print(stress, slope)
    assert slope == pytest.approx(stress, abs=6e-4)


def test_gadolinium():
    atoms = bulk("Gd", "fcc", a=5.1)
    atoms.set_initial_magnetic_moments([7])
    shell = Shell("Gd", "f", Slater(6.7, 0.7), double_counting="fll")
    atoms = attach(atoms, gpaw(400, 2, convergence=CONVERGENCE), [shell])
    atoms.get_potential_energy()
    assert atoms.calc.state.shells[0].spin_moment[2] == pytest.approx(7, abs=0.05)
    assert atoms.calc.state.shells[0].term_probabilities[7]["⁸S"] > 0.97

"""Lanthanides in the loop over GPAW's density."""

import numpy as np
import pytest
from ase.build import bulk
from dft.cells import MARKS, attach, free_energy, gpaw

from ase_gutzwiller import Shell, Slater

pytestmark = MARKS
CONVERGENCE = {"density": 1e-4, "eigenstates": 1e-6}


def test_cerium_and_its_stress():
    shell = Shell("Ce", "f", Slater(6, 0.7), zeta=0.08, double_counting="fll", valences=(0, 3))
    dft = gpaw(400, 3, gpts=(20, 20, 20), convergence=CONVERGENCE)
    atoms = attach(bulk("Ce", "fcc", a=4.6), dft, [shell], soc=True)
    stress, (found,) = atoms.get_stress()[0], atoms.calc.state.shells
    assert found.occupation == pytest.approx(1, abs=0.25)
    states = np.linalg.eigh(found.onsite_energies)[1]
    weights = np.diag(states.conj().T @ found.quasiparticle_weight @ states).real
    assert 0.1 < weights[:6].mean() < weights[6:].mean()
    cell, energies = atoms.cell.copy(), []
    for scale in 1.002, 0.998:
        atoms.set_cell(cell * scale)
        energies.append(free_energy(atoms))
    print(stress, np.subtract(*energies) / 0.012 / cell.volume)
    assert np.subtract(*energies) / 0.012 / cell.volume == pytest.approx(stress, abs=6e-4)


def test_gadolinium():
    atoms = bulk("Gd", "fcc", a=5.1)
    atoms.set_initial_magnetic_moments([7])
    shell = Shell("Gd", "f", Slater(6.7, 0.7), double_counting="fll")
    atoms = attach(atoms, gpaw(400, 2, convergence=CONVERGENCE), [shell])
    assert atoms.get_magnetic_moment() == pytest.approx(7, abs=0.1)
    assert atoms.calc.state.shells[0].term_probabilities[7]["⁸S"] > 0.97

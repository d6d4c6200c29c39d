"""Ghosts and a temperature in the loop over GPAW's density."""

import numpy as np
import pytest
from ase.build import bulk
from dft.cells import MARKS, attach, free_energy, gpaw

from ase_gutzwiller import Gutzwiller, Kanamori, Shell

pytestmark = MARKS


@pytest.mark.parametrize("kT", [None, 0.2])
def test_forces_are_the_gradient(kT, tmp_path):
    atoms = bulk("H", "bcc", a=2.3, cubic=True)
    atoms.positions[1, 2] += 0.2

    def solved(ghosts):
        shells = [Shell("H", "s", Kanamori(6), double_counting="fll", ghosts=ghosts)]
        return attach(atoms, gpaw(250, 3, convergence={"density": 1e-6}), shells, kT=kT)

    plain, atoms = free_energy(solved(0)), solved(2)
    force, energies = atoms.get_forces()[1, 2], []
    assert free_energy(atoms) < plain - 1e-3
    atoms.calc.write(tmp_path / "state.gutz")
    grid = np.linspace(-12, 3, 301)
    spectra = [
        c.local_spectral_function(grid, 0.2)
        for c in (atoms.calc, Gutzwiller(restart=tmp_path / "state.gutz"))
    ]
    assert spectra[0].select("s") == pytest.approx(spectra[1].select("s"))
    for step in 0.005, -0.01:
        atoms.positions[1, 2] += step
        energies.append(free_energy(atoms))
    assert abs(force) > 0.05
    assert (energies[1] - energies[0]) / 0.01 == pytest.approx(force, abs=2e-3)

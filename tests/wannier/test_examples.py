"""The example scripts, run as a user would."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_gutzwiller import read_model

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(folder, script, *arguments):
    command = [sys.executable, EXAMPLES / script, *arguments]
    environment = os.environ | {"MPLBACKEND": "Agg", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_srvo3(tmp_path):
    table = np.loadtxt(run(tmp_path, "srvo3.py").splitlines()[2:])
    assert (np.diff([1, *table[:, 1], 0]) < 0).all()
    assert_allclose(table[:, 1] * table[:, 2], 1, atol=1e-3)
    assert (tmp_path / "srvo3.png").stat().st_size > 5000


@pytest.mark.slow
def test_reading_takes_memory_in_proportion(tmp_path):
    output = run(tmp_path, "reading_benchmark.py", "--megabytes", "40")
    size, _, _, memory = map(float, output.splitlines()[1].split())
    assert size == pytest.approx(40, abs=1)
    assert memory < 2 * size


@pytest.mark.slow
@pytest.mark.skipif(
    not all(map(shutil.which, ["pw.x", "pw2wannier90.x", "wannier90.x"])),
    reason="Quantum ESPRESSO or Wannier90 is not installed",
)
def test_from_espresso_to_gutzwiller(tmp_path):
    output = run(tmp_path, "espresso_to_gutzwiller.py")

    def figure(name):
        return float(re.search(rf"{name}.*?: ([\d.]+)", output)[1])

    assert "Ni: dz2 dxz dyz dx2-y2 dxy; X: s" in output
    assert "96 symmetries imposed" in output
    assert figure("Largest error") < 0.015
    assert 0.4 < figure("Spin moment") < 0.8  # Measured: 0.55 μB.
    assert 0.5 < figure("Quasi-particle weights") < 1
    assert (tmp_path / "nickel_dft.png").stat().st_size > 5000

    # Wannier90 again, for its own bands, in bohr and with the centres wrapped into the cell.
    folder = tmp_path / "nickel_dft"
    onsite = read_model(folder / "nickel")._tight_binding(None).onsite
    with open(folder / "nickel.win", "a") as win:
        win.write(
            "length_unit bohr\ntranslate_home_cell T\nwrite_xyz T\nwrite_tb T\niprint 2\n"
            "bands_plot T\nbegin kpoint_path\nG 0 0 0 Q 0.5 0.1 0.3\nend kpoint_path\n"
        )
    serial = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run(["wannier90.x", "nickel"], cwd=folder, env=serial, check=True)
    kpts = np.loadtxt(folder / "nickel_band.kpt", skiprows=1)[:, :3]
    expected = np.loadtxt(folder / "nickel_band.dat")[:, 1].reshape(7, -1).T
    for index, endings in enumerate(
        [("_hr.dat", ".wout"), ("_tb.dat", ".win"), ("_hr.dat", ".win", "_centres.xyz")]
    ):
        (copy := tmp_path / str(index)).mkdir()
        for ending in *endings, "_wsvec.dat":
            shutil.copy(folder / f"nickel{ending}", copy)
        model = read_model(copy / "nickel")
        assert [orbital.atom for orbital in model.orbitals] == [0] * 5 + [None] * 2
        assert_allclose(model.bands(model.atoms, kpts), expected, rtol=0, atol=1e-3)
        assert_allclose(model._tight_binding(None).onsite, onsite, rtol=0, atol=1e-5)

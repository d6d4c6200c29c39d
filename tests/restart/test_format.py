"""The file itself: every version stays readable, and anything else is refused clearly."""

import io
import json
import os
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from restart.cases import assert_identical, converged, on_cosine_band

from ase_gutzwiller import Gutzwiller

#: Nickel on 6³ points, written by the first release. Never write it again.
VERSION_1 = Path(__file__).with_name("version1.gutz")
#: Iron with GPAW on 2³ points. Never write it again.
VERSION_2 = Path(__file__).with_name("version2.gutz")


@pytest.fixture
def written(path):
    converged("forces").write(path)
    return path


def rewrite(path, change=lambda document: None, **members):
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(content["restart.json"])
    change(document)
    content |= {"restart.json": json.dumps(document)}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in (content | members).items():
            archive.writestr(name, data)


@pytest.mark.filterwarnings("error")
def test_version_1_gives_its_results_without_reconverging(forbid_solving):
    forbid_solving()
    calc = Gutzwiller(restart=VERSION_1)
    with np.load(VERSION_1) as archive:
        document = json.loads(archive["restart.json"])
        eigenvalues = archive["result/eigenvalues"]
    assert document["version"] == 1
    assert calc.get_atoms() == bulk("Ni", a=3.52)
    assert calc.get_atoms().get_potential_energy() == document["result"]["energy"]
    assert calc.get_magnetic_moment() == pytest.approx(0.55, abs=1e-5)
    assert calc.state.shells[0].occupation == pytest.approx(8.78, abs=1e-5)
    assert sum(calc.state.shells[0].term_probabilities[9].values()) > 0.5
    at_gamma = eigenvalues[:, np.abs(calc.get_ibz_k_points()).sum(axis=1).argmin()]
    assert calc.band_structure("GX").energies[:, 0] == pytest.approx(at_gamma, abs=1e-9)


def test_version_1_starts_a_calculation_that_agrees_with_it():
    log = io.StringIO()
    state = Gutzwiller(restart=VERSION_1, convergence=1e-5, txt=log).state
    assert log.getvalue().count("step   time") == 1
    assert state.energy == pytest.approx(Gutzwiller(restart=VERSION_1).state.energy, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_version_2_gives_its_results_without_gpaw(monkeypatch):
    monkeypatch.setitem(sys.modules, "gpaw", None)
    calc = Gutzwiller(restart=VERSION_2)
    with np.load(VERSION_2) as archive:
        document, stress = (
            json.loads(archive["restart.json"]),
            archive["result/dft/gradient/stress"],
        )
    assert document["version"] == 2
    assert calc.get_atoms().get_potential_energy() == document["result"]["energy"]
    assert (calc.get_stress() == stress).all()
    assert calc.get_magnetic_moment() > 1
    on_mesh = calc.get_atoms().cell.bandpath(calc.get_ibz_k_points(), npoints=0)
    assert calc.band_structure(on_mesh).energies == pytest.approx(calc.state.eigenvalues, abs=1e-9)


def test_the_manual_names_every_key(written):
    manual = (Path(__file__).parents[2] / "docs" / "restart.md").read_text(encoding="utf-8")

    def keys(value):
        if isinstance(value, list):
            yield from (key for item in value for key in keys(item))
        elif isinstance(value, dict):
            for key, item in value.items():
                yield key
                if key not in (
                    "parameters",
                    "arrays",
                    "keywords",
                    "integration",
                    "energy_terms",
                    "constraint_fields",
                ):
                    yield from keys(item)

    converged("spinor").write(written)
    with np.load(written) as archive:
        found = set(keys(json.loads(archive["restart.json"])))
    for path in VERSION_2, VERSION_2.with_name("version3.gutz"):
        with np.load(path) as archive:
            found |= set(keys(json.loads(archive["restart.json"])))
    assert found >= {"blocks", "nambu", "level_shifts", "local_potential", "idle_modes"}
    assert {key for key in found if f"`{key}`" not in manual} == set()


def test_truncated_files_are_refused(written):
    data = written.read_bytes()
    for length in [0, 1, 3, *range(40, len(data), len(data) // 12), len(data) - 1]:
        written.write_bytes(data[:length])
        with pytest.raises(ValueError, match=r"state\.gutz: .* damaged or truncated"):
            Gutzwiller(restart=written)


def test_a_flipped_bit_is_refused_or_changes_nothing(written):
    data, refused = written.read_bytes(), 0
    for place in np.random.default_rng(0).integers(len(data), size=40):
        written.write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            calc = Gutzwiller(restart=written)
        except ValueError as error:
            refused += "damaged" in str(error)
        else:
            assert_identical(converged("forces").state, calc._state)
    assert refused > 20


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=4), "format version 4.*upgrade"),
        (lambda d: d["parameters"].update(phantoms=3), "keyword 'phantoms'.*upgrade"),
        (lambda d: d["parameters"].update(correlator="ghost"), "correlator 'ghost'.*upgrade"),
        (lambda d: d["parameters"]["shells"][0].update(phantoms=3), "'phantoms'.*upgrade"),
        (lambda d: d["model"].update(version=3), "version 1.*upgrade"),
        (lambda d: d.update(format="gpaw"), "not a restart file"),
        (lambda d: d.update(version="1"), "damaged.*version is '1'"),
        (lambda d: d["result"].pop("energy"), "damaged.*'energy' is missing"),
        (lambda d: d["result"].update(eigenvalues=[[[0.0]]]), "damaged.*eigenvalues must"),
    ],
)
def test_newer_and_edited_files_are_refused(written, change, message):
    rewrite(written, change)
    with pytest.raises(ValueError, match=message):
        Gutzwiller(restart=written)


def test_unknown_entries_are_ignored(written):
    rewrite(written, lambda document: document["result"].update(later=1))
    assert Gutzwiller(restart=written).state.energy == converged("forces").state.energy


def test_a_pickle_is_never_loaded(written):
    stream = io.BytesIO()
    np.save(stream, np.array([{}], object))
    rewrite(written, **{"result/eigenvalues.npy": stream.getvalue()})
    with pytest.raises(ValueError, match=r"damaged.*allow_pickle"):
        Gutzwiller(restart=written)


def test_results_of_another_hamiltonian_are_not_used(written):
    rewrite(written, lambda document: document["model"]["species"]["Li"].update(s=0.3))
    with pytest.warns(UserWarning, match="calculated anew"):
        calc = Gutzwiller(restart=written, txt=None)
    assert calc.results == {}
    assert abs(calc.state.energy - converged("forces").state.energy) > 0.1


def test_other_files_are_named_as_such(tmp_path):
    bulk("Ni").write(tmp_path / "ni.traj")
    np.savez(tmp_path / "arrays.npz", energy=1.0)
    for name in "ni.traj", "arrays.npz", ".":
        with pytest.raises(ValueError, match="not a restart file"):
            Gutzwiller(restart=tmp_path / name)
    with pytest.raises(FileNotFoundError, match="To start afresh"):
        Gutzwiller("Ni", restart=tmp_path / "absent.gutz")
    with pytest.raises(TypeError, match="restart must be a path"):
        Gutzwiller(restart=True)


def test_a_bad_destination_is_refused_before_the_work(tmp_path, forbid_solving):
    atoms = on_cosine_band(4.0)
    forbid_solving()
    with pytest.raises(FileNotFoundError, match="no folder"):
        atoms.calc.write(tmp_path / "absent" / "state.gutz")
    with pytest.raises(ValueError, match="folder or a device"):
        atoms.calc.write(tmp_path)
    atoms.calc.set(checkpoint=tmp_path / "absent" / "state.gutz")
    with pytest.raises(FileNotFoundError, match="no folder"):
        atoms.get_potential_energy()


def test_a_failed_write_leaves_the_old_file_and_nothing_else(written, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = written.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        converged("tetrahedra").write(written)
    assert written.read_bytes() == before
    assert list(written.parent.iterdir()) == [written]

"""Band structures through ASE, and their projections."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.dft import DOS
from ase.dft.bandgap import bandgap
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure, calculate_band_structure
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from models.published_files import nrl_text
from numpy.testing import assert_allclose
from PIL import Image
from properties.crystals import (
    attach,
    cosine_band,
    cosine_model,
    mesh,
    nickel,
    t2g_crystal,
    unnamed_orbitals,
)

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, read_model

KINDS = ["paramagnet", "ferromagnet", "antiferromagnet", "spinor", "canted"]


def on_mesh(calc):
    return BandPath(calc.atoms.cell, np.array(calc.state.kpoints))


def fresh_cube():
    model = cosine_model()
    atoms = model.atoms
    attach(atoms, model, shells=[], electrons=0.5, kpts=mesh(4))
    return atoms


@pytest.mark.parametrize("pbc", [(1, 1, 1), (1, 1, 0), (1, 0, 1), (0, 0, 1), (0, 1, 0)])
def test_crystals_slabs_and_wires_have_the_cosine_band(pbc):
    pbc = tuple(map(bool, pbc))
    calc = cosine_band(0.6, pbc)
    bands = calc.band_structure()
    exact = -2 * np.cos(2 * np.pi * bands.path.kpts[:, list(pbc)]).sum(axis=1)
    assert_allclose(bands.energies, exact[None, :, None], atol=1e-12)
    assert np.ptp(exact) == pytest.approx(4 * sum(pbc))
    assert bands.reference == calc.get_fermi_level()
    atoms = calc.atoms.copy()
    atoms.calc = Gutzwiller(**calc.parameters, txt=None)
    through_ase = calculate_band_structure(atoms, bands.path)
    assert_allclose(through_ase.energies, bands.energies, atol=1e-12)


def test_correlation_narrows_the_band_by_z():
    calc = cosine_band(0.8, u=6.0)
    weight = calc.state.shells[0].quasiparticle_weight[0, 0].real
    assert weight < 0.95
    assert np.ptp(calc.band_structure("GR").energies) == pytest.approx(12 * weight)


@pytest.mark.parametrize("kind", KINDS)
def test_bands_on_the_mesh_are_the_eigenvalues(kind):
    calc = t2g_crystal(kind)
    assert_allclose(calc.band_structure(on_mesh(calc)).energies, calc.state.eigenvalues, atol=1e-9)


def test_spinor_bands_appear_once():
    assert t2g_crystal("spinor").band_structure("GX").energies.shape[::2] == (1, 6)


@pytest.mark.slow
def test_breaks_survive_and_the_result_is_an_ordinary_band_structure(tmp_path):
    bands = nickel().band_structure("GXW,KL")
    _, ticks, names = bands.get_labels()
    assert names == list("GXWKL")
    assert list(np.diff(ticks) > 0) == [True, True, False, True]
    bands.write(tmp_path / "bands.json")
    assert_allclose(BandStructure.read(tmp_path / "bands.json").energies, bands.energies)
    assert len(bands.plot().lines) >= 18


def test_short_legs_of_a_long_cell_are_no_breaks():
    model = cosine_model(cell=(3, 3, 150))
    calc = attach(model.atoms, model, shells=[], electrons=1, kpts=mesh(2))
    assert_allclose(np.diff(calc.band_structure("XGZ").get_labels()[1]), np.pi / np.array([3, 150]))


def test_a_path_never_reconverges_the_state():
    atoms = fresh_cube()
    state, path = atoms.calc.state, atoms.cell.bandpath("GXM", npoints=9)
    assert calculate_band_structure(atoms, path).path is path
    assert atoms.calc.band_structure().path is path
    assert atoms.calc.band_structure("GR").path.path == "GR"
    assert atoms.calc.state is state


def test_gamma_may_be_written_in_greek():
    calc = fresh_cube().calc
    assert calc.band_structure("ΓXM").path.path == "GXM"
    greek, latin = (calc.fermi_surface_cut(plane, resolution=8) for plane in ("ΓXM", "GXM"))
    assert np.array_equal(greek.boundary, latin.boundary)


def test_a_remembered_path_gives_way_when_the_cell_changes():
    atoms = fresh_cube()
    path = atoms.cell.bandpath("GX", npoints=5)
    calculate_band_structure(atoms, path)
    atoms.rotate(20, (1, 2, 3), rotate_cell=True)
    assert atoms.calc.band_structure().path is path
    doubled = atoms.repeat((1, 1, 2))
    doubled.calc = atoms.calc
    doubled.calc.set(electrons=1)
    bands = doubled.calc.band_structure()
    assert (bands.path.path, bands.energies.shape[2]) == (doubled.cell.bandpath().path, 2)
    with pytest.raises(ValueError, match="another cell"):
        doubled.calc.band_structure(path)


@pytest.mark.parametrize(
    ("path", "error", "words"),
    [
        ("GQ", ValueError, "special point 'Q'"),
        ("G", ValueError, "two points"),
        ("", ValueError, "two points"),
        ([[0, 0, 0]], TypeError, "BandPath or a string"),
        (BandPath(3 * np.eye(3)), ValueError, "no k-points"),
        (BandPath(3 * np.eye(3), np.array([[0, 0, 0.5]])), ValueError, "not periodic"),
    ],
)
def test_bad_paths_fail_before_any_work(path, error, words):
    model = cosine_model((True, True, False))
    atoms = model.atoms
    atoms.calc = Gutzwiller(model, shells=[], electrons=1, txt=None)
    with pytest.raises(error, match=words):
        atoms.calc.band_structure(path)
    assert not atoms.calc.results


def test_a_cluster_has_no_bands():
    atoms = Atoms("Ni", calculator=Gutzwiller("Ni", txt=None))
    with pytest.raises(ValueError, match="no periodic axis"):
        atoms.calc.band_structure()


@pytest.mark.parametrize("kind", ["paramagnet", "ferromagnet", "spinor"])
def test_ases_dos_counts_each_state_once(kind):
    calc = t2g_crystal(kind)
    smeared = DOS(calc, width=0.2)
    assert np.trapezoid(smeared.get_dos(), smeared.get_energies()) == pytest.approx(6)
    assert_allclose(smeared.get_dos(), calc.projected_dos(smeared.energies).select(), atol=1e-9)


def test_ases_tetrahedra_agree_with_ours():
    calc = cosine_band(0.6)
    sharp = DOS(calc, width=0, npts=60, window=(-5.01, 8))
    assert_allclose(sharp.get_dos(), calc.projected_dos(sharp.energies).select(), atol=1e-9)


@pytest.mark.slow
def test_the_gap_of_a_neel_state_is_its_exchange_splitting():
    model = cosine_model((True, False, False))
    atoms = model.atoms.repeat((2, 1, 1))
    atoms.set_initial_magnetic_moments([0.7, -0.7])
    shells = [Shell("H", "s", Kanamori(5.0))]
    calc = attach(atoms, model, shells=shells, electrons=2, kpts=mesh(12, 1, 1))
    splitting = calc.state.shells[0].exchange_splittings["s"]
    assert splitting > 1
    assert bandgap(calc)[0] == pytest.approx(splitting)
    assert bandgap(nickel())[0] == 0


def test_nickels_levels_have_their_known_characters():
    bands = nickel().projected_bands("GX")
    assert_allclose(bands.select(), 1)
    for name, levels in {"s": [0], "t2g": [1, 2, 3], "eg": [4, 5], "p": [6, 7, 8]}.items():
        assert_allclose(bands.select(name)[:, 0, levels], 1)
    assert_allclose(bands.select("dxy")[:, 0, 1:4], 1 / 3)
    assert_allclose(bands.select(["t2g", "eg"]), bands.select("d", element="Ni", atom=[0]))
    assert_allclose(bands.select(spin="down").mean(axis=(1, 2)), [0, 1], atol=1e-12)
    assert bands.labels[4] == (0, "Ni", "dxy")
    assert_allclose(bands.energies + bands.fermi_level, nickel().band_structure("GX").energies)


def test_spin_orbit_coupling_gives_the_spins_of_j_levels():
    """In a weak field ⟨σ⟩ is ±1 and ±1/3 in the quartet at Γ, and ∓1/3 in the doublet."""
    model = t2g_crystal("spinor").parameters["model"]
    atoms, axis = model.atoms, np.array([1, 2, 2]) / 3
    atoms.set_initial_magnetic_moments([axis, 0 * axis])
    shell = Shell("V", "t2g", Kanamori(0.0), zeta=0.5, moment=1e-4)
    calc = attach(
        atoms, model, shells=[shell], electrons=2, soc=True, correlator="hartree-fock", kpts=mesh(4)
    )
    spins = calc.projected_bands("GX").spin_vector()[0, 0]
    assert_allclose(spins, np.outer([3, 1, -1, -3, 1, -1], axis) / 3, atol=2e-3)


def test_collinear_spins_point_along_the_moment():
    spins = t2g_crystal("ferromagnet").projected_bands("GX").spin_vector()
    assert_allclose(spins[:, 3, 0], [[0.6, 0, 0.8], [-0.6, 0, -0.8]], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"orbitals": "eg"}, "orbital 'eg'.*dyz"),
        ({"orbitals": ["dxy", "dxx"]}, "orbital 'dxx'"),
        ({"element": "O"}, "element 'O'.*V"),
        ({"atom": 9}, "atom 9"),
        ({"atom": []}, "No orbital meets"),
        ({"spin": "up"}, "not collinear"),
        ({"spin": "sideways"}, "Unknown spin"),
        ({"spin": 0}, "three Cartesian"),
        ({"spin": (0, 0, 0)}, "not all 0"),
    ],
)
def test_a_selection_of_nothing_is_an_error(arguments, words):
    with pytest.raises(ValueError, match=words):
        t2g_crystal("canted").projected_bands("GX").select(**arguments)


def test_orbitals_without_names_or_atoms_keep_their_labels():
    bands = unnamed_orbitals(None).projected_bands("GX")
    assert [label.atom for label in bands.labels] == [None, None]
    assert_allclose(sum(bands.select(label.name) for label in bands.labels), 1)
    assert len(bands.plot().get_legend().get_texts()) == 2


def test_projected_bands_are_frozen_and_plot(tmp_path):
    bands = pickle.loads(pickle.dumps(nickel().projected_bands("GX,KL")))
    with pytest.raises(ValueError, match="read-only"):
        bands.energies[0] = 0
    ax = bands.plot({"eg up": {"orbitals": "eg", "spin": "up"}}, filename=tmp_path / "bands.png")
    sizes, weights = ax.collections[0].get_sizes(), bands.select("eg", spin="up").ravel()
    assert_allclose(sizes / sizes.max(), weights, atol=1e-9)
    with Image.open(tmp_path / "bands.png") as picture:
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.1)


@pytest.mark.parametrize("kind", ["antiferromagnet", "spinor"])
def test_fat_bands_keep_spins_and_colours_apart(kind):
    bands, names = t2g_crystal(kind).projected_bands("GX"), ["dxy", "dyz", "dxz"]
    panels = bands.plot(names).figure.axes
    assert [ax.get_title() for ax in panels] == ["spin up", "spin down"]
    for ax, spin in zip(panels, ("up", "down"), strict=True):
        # What later dots leave visible of each one is the weight of the group with its colour.
        layers, visible = ax.collections[:3], {}
        rings = -np.diff([layer.get_sizes() for layer in layers], axis=0, append=0)
        assert rings.min() >= 0
        tints = np.array([layer.get_facecolors() for layer in layers])
        for index, name in enumerate(names):
            visible[name] = (rings * (tints == to_rgba(f"C{index}")).all(axis=2)).sum(axis=0)
        weights = np.array([bands.select(name, spin=spin).ravel() for name in names])
        found = np.array(list(visible.values()))
        assert_allclose(found / found.sum(), weights / weights.sum(), atol=1e-12)
    shared = bands.plot(names, ax=Figure().add_subplot())
    up, down = (set(shared.collections[index].get_offsets()[:, 0]) for index in (0, 3))
    assert up.isdisjoint(down)
    assert [t.get_text() for t in shared.get_legend().get_texts()][3:] == ["spin up", "spin down"]


@pytest.mark.parametrize("kind", ["paramagnet", "antiferromagnet", "spinor"])
def test_the_quasiparticle_hamiltonian_reads_back(kind, tmp_path):
    calc = t2g_crystal(kind)
    paths = calc.write_quasiparticle_hr(tmp_path / "qp")
    assert len(paths) == len(calc.state.eigenvalues)
    model = read_model(tmp_path / "qp")
    levels = np.linalg.eigvalsh(model._tight_binding(None).bloch(calc.state.kpoints))
    assert_allclose(levels, calc.state.eigenvalues, atol=1e-9)


def test_a_model_with_an_overlap_gives_spectra_but_no_hr_file(tmp_path):
    (tmp_path / "Ni.par").write_text(nrl_text())
    atoms = bulk("Ni", a=3.52)
    atoms.calc = Gutzwiller(tmp_path / "Ni.par", shells=[], kpts=(4, 4, 4), txt=None)
    bands = atoms.calc.band_structure("GX")
    bare = read_model(tmp_path / "Ni.par").bands(atoms, bands.path.kpts)
    assert_allclose(bands.energies[0], bare, atol=1e-9)
    with pytest.raises(ValueError, match="overlap"):
        atoms.calc.write_quasiparticle_hr(tmp_path / "qp")

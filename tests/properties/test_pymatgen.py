"""What we hand to pymatgen, and its four plotters."""

import subprocess
import sys

import numpy as np
import pytest
from ase import Atoms
from ase.dft.kpoints import BandPath
from numpy.testing import assert_allclose
from properties.crystals import (
    IS_NEAREST,
    STEPS,
    attach,
    cosine_model,
    hexagonal,
    mesh,
    nickel,
    t2g_crystal,
    unnamed_orbitals,
)
from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
from pymatgen.electronic_structure.core import Orbital, OrbitalType, Spin
from pymatgen.electronic_structure.dos import CompleteDos
from pymatgen.electronic_structure.plotter import (
    BSDOSPlotter,
    BSPlotter,
    BSPlotterProjected,
    DosPlotter,
)

from ase_gutzwiller import WannierModel


def branch_names(bands):
    return [branch["name"] for branch in bands.branches]


@pytest.mark.slow
def test_ticks_and_distances_are_those_of_ase():
    ours, bands = nickel().band_structure("GXW,KL"), nickel().pymatgen_band_structure("GXW,KL")
    ticks = BSPlotter(bands).get_ticks()
    assert list(dict.fromkeys(ticks["label"])) == [r"$\Gamma$", "X", r"W$\mid$K", "L"]
    assert_allclose(np.unique(ticks["distance"]), np.unique(ours.get_labels()[1]))
    assert_allclose(bands.bands[Spin.down][:, -1], ours.energies[1, -1])
    assert bands.efermi == ours.reference
    assert bands.is_metal()


def test_legs_without_inner_points_and_legs_through_a_corner():
    cell = nickel().atoms.cell
    bands = nickel().pymatgen_band_structure(cell.bandpath("GXL", npoints=0))
    assert branch_names(bands) == [r"\Gamma-X", "X-L"]
    points = {"A": (-0.5, 0, 0), "G": (0, 0, 0), "B1": (0.5, 0, 0)}
    kpts = np.outer([-0.5, -0.25, 0, 0.25, 0.5, 0], [1, 0, 0])
    bands = nickel().pymatgen_band_structure(BandPath(cell, kpts, points, "AB1G"))
    assert branch_names(bands) == [r"A-\Gamma", r"\Gamma-B_{1}", r"B_{1}-\Gamma"]
    with pytest.raises(ValueError, match="named points"):
        nickel().pymatgen_band_structure(BandPath(cell, kpts))


def test_orbitals_land_in_pymatgens_columns():
    calc = hexagonal()
    bands, ours = calc.pymatgen_band_structure("MK"), calc.projected_bands("MK")
    dos, our_dos = calc.pymatgen_dos([-1, 0]), calc.projected_dos([-1, 0])
    for atom, _, name in ours.labels:
        # Older releases of pymatgen call dx2-y2 "dx2".
        orbital = Orbital.__members__.get(name.replace("-", "_")) or Orbital[name[:3]]
        found = bands.projections[Spin.up][:, :, orbital.value, atom]
        assert_allclose(found.T, ours.select(name, atom=atom)[0], atol=1e-12)
        found = dos.get_site_orbital_dos(dos.structure[atom], orbital).get_densities()
        assert_allclose(found, our_dos.select(name, atom=atom))


@pytest.mark.parametrize(
    ("kind", "band_shape", "dos_channels"),
    [
        ("paramagnet", (1, 3), 1),
        ("ferromagnet", (2, 3), 2),
        ("spinor", (1, 6), 2),
        ("canted", (1, 12), 1),
    ],
)
def test_every_state_counts_once(kind, band_shape, dos_channels):
    calc = t2g_crystal(kind)
    bands, dos = calc.pymatgen_band_structure("GX"), calc.pymatgen_dos()
    assert (len(bands.bands), bands.nb_bands, len(dos.densities)) == (*band_shape, dos_channels)
    assert_allclose(bands.projections[Spin.up].sum(axis=(2, 3)), 1)
    below = dos.energies <= dos.efermi + 1e-9
    electrons = np.trapezoid(dos.get_densities()[below], dos.energies[below])
    assert electrons == pytest.approx(calc.state.electrons, abs=1e-4)
    assert_allclose(dos.get_spd_dos()[OrbitalType.d].get_densities(), dos.get_densities())


@pytest.mark.parametrize("kind", ["ferromagnet", pytest.param("spinor", marks=pytest.mark.slow)])
def test_the_four_plotters(kind):
    """The oxygen has no orbitals, and BSDOSPlotter looks it up all the same."""
    calc = t2g_crystal(kind)
    bands = calc.pymatgen_band_structure(calc.atoms.cell.bandpath("GX,MR", npoints=8))
    dos = calc.pymatgen_dos()
    assert BSPlotter(bands).get_plot().lines
    assert len(BSPlotterProjected(bands).get_projected_plots_dots({"V": ["d"]})) > 0
    plotter = DosPlotter()
    plotter.add_dos_dict(dos.get_site_t2g_eg_resolved_dos(dos.structure[0]))
    assert plotter.get_plot().lines
    assert all(ax.has_data() for ax in BSDOSPlotter(font="sans-serif").get_plot(bands, dos))


def test_dummy_atoms_can_be_plotted():
    atoms = Atoms("VX", [(0, 0, 0), (1.5, 1.5, 1.5)], cell=[3, 3, 3], pbc=True)
    blocks = np.diag([-0.3, 0.2]) * IS_NEAREST[:, None, None]
    model = WannierModel(STEPS, blocks, atoms=atoms, orbitals=[(0, "s"), (1, "s")])
    calc = attach(atoms, model, shells=[], electrons=1.3, kpts=mesh(4))
    bands = calc.pymatgen_band_structure(atoms.cell.bandpath("GX", npoints=4))
    dos = calc.pymatgen_dos()
    assert [str(each) for each in dos.get_element_dos()] == ["V", "X"]
    assert set(bands.get_projection_on_elements()[Spin.up][0][0]) == {"V", "X"}
    assert all(ax.has_data() for ax in BSDOSPlotter(font="sans-serif").get_plot(bands, dos))
    assert BSDOSPlotter(font="sans-serif").get_plot(bands).has_data()
    assert len(CompleteDos.from_dict(dos.as_dict()).structure) == 2


def test_the_objects_serialise():
    bands, dos = nickel().pymatgen_band_structure("GX"), nickel().pymatgen_dos([-1, 0])
    assert branch_names(BandStructureSymmLine.from_dict(bands.as_dict())) == branch_names(bands)
    assert_allclose(CompleteDos.from_dict(dos.as_dict()).get_densities(), dos.get_densities())


@pytest.mark.parametrize("third", [(0, 0, 0), (4, 0, 9)])
def test_a_slabs_distances_ignore_its_open_axis(third):
    model = cosine_model((True, True, False), [(3, 0, 0), (0, 3, 0), third])
    calc = attach(model.atoms, model, shells=[], electrons=1, kpts=mesh(4, 4, 1))
    assert calc.pymatgen_band_structure("GM").distance[-1] == pytest.approx(2**0.5 * np.pi / 3)
    assert calc.pymatgen_dos().structure.volume > 1


def test_orbitals_on_no_atom_leave_bands_and_the_total():
    calc = unnamed_orbitals(None)
    with pytest.warns(UserWarning, match="lack 2"):
        bands = calc.pymatgen_band_structure("GX")
    with pytest.warns(UserWarning, match="lack 2"):
        dos = calc.pymatgen_dos()
    assert (bands.nb_bands, bands.projections) == (2, {})
    assert np.trapezoid(dos.get_densities(), dos.energies) == pytest.approx(4)


def test_an_unnamed_orbital_counts_towards_its_atom():
    calc = unnamed_orbitals({"H": ["s", "bond"]})
    dos = calc.pymatgen_dos()
    assert_allclose(dos.get_site_dos(dos.structure[0]).get_densities(), dos.get_densities())
    with pytest.warns(UserWarning, match="lack 1.*'bond'"):
        bands = calc.pymatgen_band_structure("GX")
    assert_allclose(bands.projections[Spin.up].sum(axis=(0, 2, 3)), 1)


def test_heavy_packages_wait_until_they_are_used():
    code = "import sys, ase_gutzwiller; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"pymatgen", "matplotlib", "skimage", "contourpy"} & set(loaded.stdout.split())

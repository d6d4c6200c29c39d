"""Fermi surfaces and their cuts against closed forms and sum rules."""

import numpy as np
import pytest
from ase import Atoms
from ase.dft.kpoints import BandPath
from numpy.testing import assert_allclose
from properties.crystals import (
    SPACING,
    attach,
    cosine_band,
    cosine_model,
    hexagonal,
    mesh,
    nickel,
    t2g_crystal,
)
from scipy.constants import e, hbar
from scipy.spatial import ConvexHull

from ase_gutzwiller import Gutzwiller

EV_ANGSTROM = 1e-10 * e / hbar
SLAB = (True, True, False)


def normals(sheet):
    """Each triangle's area times its unit normal."""
    a, b, c = sheet.points[sheet.triangles.T]
    return np.cross(b - a, c - a) / 2


def enclosed_volume(sheet):
    return (normals(sheet) * sheet.points[sheet.triangles[:, 0]]).sum() / 3


def length(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def bands_at(calc, points):
    return calc.projected_bands(BandPath(calc.atoms.cell, points @ calc.atoms.cell.T / (2 * np.pi)))


def test_the_bottom_of_a_band_is_a_sphere():
    calc, height = cosine_band(), 0.2
    (sheet,) = calc.fermi_surface((64, 64, 64), energy=height - 6 - calc.get_fermi_level()).sheets
    radius = height**0.5 / SPACING
    assert_allclose(np.linalg.norm(sheet.points, axis=1), radius, rtol=0.01)
    assert sheet.area == pytest.approx(4 * np.pi * radius**2, rel=0.015)
    exact = 2 * SPACING * np.sin(SPACING * sheet.points) * EV_ANGSTROM
    assert_allclose(sheet.velocities, exact, rtol=0, atol=1e-4 * exact.max())
    assert not sheet.spins.any()


@pytest.mark.parametrize("basis", [np.eye(3), [[1, 0, 0], [1, 1, 0], [0, -1, 1]], np.eye(3)[::-1]])
def test_luttingers_volume_in_any_cell(basis):
    model = cosine_model()
    atoms = Atoms("H", cell=np.dot(basis, model.atoms.cell), pbc=True)
    atoms.rotate(25, (1, 2, 3), rotate_cell=True)
    calc = attach(atoms, model, shells=[], electrons=0.3, kpts=mesh(20), occupations="tetrahedron")
    surface = calc.fermi_surface((48, 48, 48))
    zone = (2 * np.pi / SPACING) ** 3
    assert 2 * enclosed_volume(surface.sheets[0]) / zone == pytest.approx(0.3, rel=0.01)
    assert len(surface.zone) == 6
    assert ConvexHull(np.vstack(surface.zone)).volume == pytest.approx(zone)


def test_correlation_keeps_the_surface_and_slows_it_by_z():
    bare, correlated = cosine_band(0.8), cosine_band(0.8, u=6.0)
    weight = correlated.state.shells[0].quasiparticle_weight[0, 0].real
    first, second = (c.fermi_surface_cut("GXM", resolution=30) for c in (bare, correlated))
    assert len(first.lines) == len(second.lines) == 4
    for one, other in zip(first.lines, second.lines, strict=True):
        assert_allclose(other.points, one.points, atol=1e-7)
        assert_allclose(other.velocities, weight * one.velocities, atol=1)


def test_the_half_filled_square_lattice_is_nested():
    cut = cosine_band(1.0, SLAB).fermi_surface_cut()
    edge = np.pi / SPACING
    assert_allclose(np.abs(cut.boundary), [[edge, edge, 0]] * 4, atol=1e-12)
    points = np.vstack([line.points for line in cut.lines])
    assert_allclose(np.abs(points).sum(axis=1), edge, atol=1e-6)
    assert sum(length(line.points) for line in cut.lines) == pytest.approx(4 * 2**0.5 * edge)


@pytest.mark.slow
@pytest.mark.parametrize("make", [nickel, hexagonal])
def test_the_density_of_states_is_the_integral_of_one_over_the_speed(make):
    """The level lies in the sp bands, away from band edges, and crosses the zone's faces."""
    calc, level = make(), 2.5
    integral = 0.0
    for sheet in calc.fermi_surface((24, 24, 24), energy=level).sheets:
        speeds = np.linalg.norm(sheet.velocities, axis=1) / EV_ANGSTROM
        integral += np.linalg.norm(normals(sheet), axis=1) @ (1 / speeds[sheet.triangles]).mean(1)
        along = (normals(sheet) * sheet.velocities[sheet.triangles].mean(axis=1)).sum(axis=1)
        assert np.mean(along > 0) > 0.99
    spins = 2 / len(calc.state.eigenvalues)
    dos = calc.projected_dos([level], kpts=mesh(24), occupations="tetrahedron").select()[0]
    assert spins * integral * calc.atoms.get_volume() / (2 * np.pi) ** 3 == pytest.approx(
        dos, rel=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ferromagnet", "antiferromagnet", "spinor", "canted"])
def test_values_from_the_wedge_are_those_at_each_point(kind):
    calc = t2g_crystal(kind)
    parts = calc.fermi_surface((10, 10, 10)).sheets
    parts += calc.fermi_surface_cut(normal=(1, 1, 0), origin=(0.1, 0, 0.05), resolution=12).lines
    assert len(parts) > 3
    for part in parts:
        chosen = np.arange(0, len(part.points), 1 + len(part.points) // 30)
        points, own = part.points[chosen], np.s_[part.channel, :, part.band]
        bands = bands_at(calc, points)
        gaps = np.sort(np.abs(bands.energies[part.channel] - bands.energies[own][:, None]))[:, 1]
        is_alone = gaps > 0.02
        slopes = [
            bands_at(calc, points + step).energies[own]
            - bands_at(calc, points - step).energies[own]
            for step in 1e-6 * np.eye(3)
        ]
        found = part.velocities[chosen] / EV_ANGSTROM
        assert_allclose(found[is_alone], np.transpose(slopes)[is_alone] / 2e-6, atol=1e-3)
        assert_allclose(part.spins[chosen][is_alone], bands.spin_vector()[own][is_alone], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plane", "normal", "corners"), [("GXK", (0, 0, 1), 8), ("GXL", (1, 0, -1), 6)]
)
def test_nickels_cuts_lie_on_the_fermi_level_in_the_zone(plane, normal, corners):
    calc = nickel()
    cut, unit = calc.fermi_surface_cut(plane, resolution=80), 2 * np.pi / 3.52
    assert len(cut.boundary) == corners
    assert_allclose(cut.coordinates([0, unit, 0]), [unit, 0], atol=1e-12)
    assert {line.channel for line in cut.lines} == {0, 1}
    for line in cut.lines:
        assert_allclose(line.points @ normal, 0, atol=1e-12)
        assert np.abs(line.points).max() < unit + 1e-7
        assert np.abs(line.points).sum(axis=1).max() < 1.5 * unit + 1e-7
        levels = bands_at(calc, line.points).energies[line.channel, :, line.band]
        # A thousandth of a grid step, over which no band rises by 1 eV.
        assert np.abs(levels[1:-1]).max() < 1e-3
        ends = np.abs(line.points[[0, -1]]) / unit
        on_boundary = np.isclose(np.maximum(ends.max(axis=1), ends.sum(axis=1) / 1.5), 1)
        assert on_boundary.all() or np.array_equal(line.points[0], line.points[-1])
    other = calc.fermi_surface_cut(normal=normal, resolution=80)
    total, expected = (sum(length(line.points) for line in each.lines) for each in (other, cut))
    assert total == pytest.approx(expected, rel=0.01)
    assert len(cut.plot().lines) > len(cut.lines)


def test_a_cut_on_a_face_of_the_zone():
    calc = cosine_band()
    cut = calc.fermi_surface_cut(["X", (0.5, 0.5, 0), "R"])
    (line,) = cut.lines
    assert_allclose(np.abs(cut.boundary), np.pi / SPACING)
    assert_allclose(np.cos(SPACING * line.points).sum(axis=1), 0, atol=3e-4)


def test_insulators_have_no_surface():
    for calc in cosine_band(2.0), cosine_band(1.0, u=30.0):
        surface, cut = calc.fermi_surface((8, 8, 8)), calc.fermi_surface_cut("GXM", resolution=8)
        assert surface.sheets == cut.lines == ()
    assert len(surface.plot().lines) == 6


@pytest.mark.slow
def test_the_plot_holds_the_chosen_sheets(tmp_path):
    surface = t2g_crystal("spinor").fermi_surface((6, 6, 6))
    for speed in False, True:
        ax = surface.plot([0, 1], speed=speed, filename=tmp_path / "surface.png")
        assert len(ax.collections[0].get_paths()) == sum(
            len(s.triangles) for s in surface.sheets[:2]
        )
    with pytest.raises(ValueError, match="by their index"):
        surface.plot(40)


def test_the_plot_shows_inner_sheets():
    surface = t2g_crystal("paramagnet").fermi_surface((6, 6, 6))
    panels = surface.plot().figure.axes
    assert [ax.get_title() for ax in panels] == ["band 0", "band 1", "band 2"]
    (triangles,) = surface.plot([0, 1, 2]).collections
    opaque = (triangles.get_facecolor()[:, 3] == 1).sum()
    assert opaque == len(surface.sheets[2].triangles)


@pytest.mark.parametrize(
    ("pbc", "method", "arguments", "words"),
    [
        (True, "fermi_surface_cut", {}, "Name a plane"),
        (True, "fermi_surface_cut", {"plane": "GX"}, "three points"),
        (True, "fermi_surface_cut", {"plane": "GXQ"}, "special point 'Q'"),
        (True, "fermi_surface_cut", {"plane": (0, 0, 1)}, "normal="),
        (True, "fermi_surface_cut", {"plane": ["G", "X", (0, 0.2, 0)]}, "one line"),
        (True, "fermi_surface_cut", {"plane": "GXM", "normal": (0, 0, 1)}, "either"),
        (True, "fermi_surface_cut", {"normal": (0, 0, 0)}, "not all 0"),
        (True, "fermi_surface_cut", {"normal": (0, 0, 1), "origin": (0, 0, 0.7)}, "misses"),
        (True, "fermi_surface_cut", {"plane": "GXM", "resolution": 0.01}, "whole number"),
        (True, "fermi_surface", {"energy": np.nan}, "finite"),
        (True, "fermi_surface", {"kpts": (8, 8, 1)}, "two or more"),
        (True, "fermi_surface", {"kpts": [[0, 0, 0]]}, "regular mesh"),
        (SLAB, "fermi_surface", {}, "fermi_surface_cut"),
        (SLAB, "write_bxsf", {"path": "unused"}, "three periodic"),
        (SLAB, "fermi_surface_cut", {"normal": (1, 0, 0)}, "one plane"),
        ((True, False, False), "fermi_surface_cut", {}, "band_structure"),
    ],
)
def test_bad_input_fails_before_any_work(pbc, method, arguments, words):
    model = cosine_model(pbc)
    atoms = model.atoms
    atoms.calc = Gutzwiller(model, shells=[], electrons=1, txt=None)
    with pytest.raises(ValueError, match=words):
        getattr(atoms.calc, method)(**arguments)
    assert not atoms.calc.results


@pytest.mark.parametrize(
    ("kind", "names"),
    [("antiferromagnet", ["a.1_up.bxsf", "a.1_down.bxsf"]), ("spinor", ["a.1.bxsf"])],
)
def test_bxsf_holds_the_bands_on_a_closed_grid(kind, names, tmp_path):
    calc, size = t2g_crystal(kind), (3, 4, 6)
    paths = calc.write_bxsf(tmp_path / ("a.1" if kind == "spinor" else "a.1.bxsf"), size)
    assert [path.name for path in paths] == names
    for channel, path in enumerate(paths):
        info, block = path.read_text().split("BEGIN_BLOCK_BANDGRID_3D\n")
        fermi_level = float(info.split("Fermi Energy:")[1].split()[0])
        lines = block.splitlines()
        assert lines[1].strip().startswith("BEGIN_BANDGRID_3D")
        assert [each.strip() for each in lines[-2:]] == ["END_BANDGRID_3D", "END_BLOCK_BANDGRID_3D"]
        shape, origin, *vectors = np.loadtxt(lines[3:8])
        assert list(shape) == [4, 5, 7]
        bands = [each.split()[1:] for each in " ".join(lines[8:-2]).split("BAND:")[1:]]
        assert len(bands) == int(lines[2]) == 6
        points = origin + np.array(list(np.ndindex(4, 5, 7))) / size @ vectors
        expected = bands_at(calc, points).energies[channel]
        assert_allclose(np.array(bands, float).T - fermi_level, expected, atol=1e-7)

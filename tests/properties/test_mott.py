"""Mott states in ASE's and pymatgen's gap functions, in plots and in Fermi surfaces."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
from ase import Atoms
from ase.dft.bandgap import GapInfo, bandgap
from ase.dft.dos import DOS
from ase.spectrum.band_structure import BandStructure
from monty.json import MontyDecoder
from properties.crystals import IS_NEAREST, SPACING, STEPS, attach, mesh
from pymatgen.electronic_structure.plotter import BSDOSPlotter, BSPlotter, BSPlotterProjected

from ase_gutzwiller import ConvergenceError, Kanamori, Shell, WannierModel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INSULATORS = ["one band", "with an empty orbital", "beside uncorrelated bands"]
#: Each orbital's level and hopping, the shell, and the electrons.
CASES = {
    "one band": ({"s": (0, 0.2)}, Shell("H", "s", Kanamori(6)), 1),
    "with an empty orbital": (
        {"dxy": (0, 0.2), "dz2": (7, 0.1)},
        Shell("H", ["dxy", "dz2"], Kanamori(6)),
        1,
    ),
    "beside uncorrelated bands": (
        {"s": (0, 0.2), "px": (-5, 0.1), "py": (9, 0.1)},
        Shell("H", "s", Kanamori(6), double_counting="fll"),
        3,
    ),
    "selective": (
        {"s": (0, 0.2), "px": (0.5, 1)},
        Shell("H", "s", Kanamori(6), double_counting="fll"),
        2,
    ),
    "itinerant part": ({"px": (0.5, 1)}, None, 1),
    "band insulator": ({"s": (0, 0.2), "px": (4, 0.1)}, None, 2),
    "heavy metal": (
        {"s": (0, 0.002), "px": (-40, 1)},
        Shell("H", "s", Kanamori(0.01), double_counting="fll"),
        3,
    ),
}


def solved(name):
    orbitals, shell, electrons = CASES[name]
    levels, hoppings = np.transpose(list(orbitals.values()))
    blocks = np.multiply.outer(~STEPS.any(axis=1), np.diag(levels))
    blocks = blocks - np.multiply.outer(IS_NEAREST, np.diag(hoppings))
    atoms = Atoms("H", cell=[SPACING] * 3, pbc=True)
    model = WannierModel(STEPS, blocks, atoms=atoms, orbitals={"H": list(orbitals)})
    shells = [shell] if shell else []
    return attach(atoms, model, shells=shells, electrons=electrons, kpts=mesh(6), occupations=None)


calculator = cache(solved)


def texts(axes):
    return " ".join(each.get_text() for each in axes.texts)


def round_trip(item):
    return json.loads(item.to_json(), cls=MontyDecoder)


@pytest.mark.parametrize("name", INSULATORS)
def test_ases_gap_functions_name_the_charge_gap(name):
    calc = calculator(name)
    for call in (bandgap, GapInfo.fromcalc, lambda calc: bandgap(calc, direct=True, efermi=0.1)):
        with pytest.raises(ValueError, match=r"Mott insulator.*charge_gap"):
            call(calc)
    assert np.array_equal(calc.get_eigenvalues(), calc.state.eigenvalues[0, 0])
    assert calc.get_fermi_level() == calc.state.fermi_level


def test_other_states_keep_ases_gap():
    assert bandgap(calculator("band insulator"))[0] == pytest.approx(4 - 6 * 0.3)
    assert bandgap(calculator("selective"))[0] == 0
    assert type(calculator("band insulator").band_structure("GX")) is BandStructure
    DOS(calculator("band insulator"))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*INSULATORS, "selective"])
def test_foreign_densities_and_files_warn(name, tmp_path):
    calc = calculator(name)
    for call in (
        DOS,
        type(calc).pymatgen_dos,
        lambda calc: calc.write_bxsf(tmp_path / "a", (4,) * 3),
    ):
        with pytest.warns(UserWarning, match="Mott") as caught:
            call(calc)
        assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", INSULATORS)
def test_pymatgen_gives_the_charge_gap(name):
    calc = calculator(name)
    gap, bands = calc.state.charge_gap, calc.pymatgen_band_structure("GXMG")
    assert gap > 3
    for each in (bands, round_trip(bands), pickle.loads(pickle.dumps(bands))):
        assert not each.is_metal()
        assert each.get_band_gap()["energy"] == gap
        with pytest.warns(UserWarning, match="Only its size is known"):
            assert each.get_cbm()["energy"] - each.get_vbm()["energy"] == pytest.approx(gap)
        with pytest.raises(ValueError, match=r"Mott.*charge_gap"):
            each.get_direct_band_gap()
        with pytest.raises(ValueError, match=r"Mott.*charge_gap"):
            each.apply_scissor(1)
    with pytest.warns(UserWarning, match="Mott insulator"):
        dos = calc.pymatgen_dos()
    for each in (dos, round_trip(dos), dos.get_normalized()):
        assert each.get_gap() == gap
        with pytest.warns(UserWarning, match="Only its size is known"):
            assert np.subtract(*each.get_cbm_vbm()) == pytest.approx(gap)


def test_pymatgens_plotters_work_and_warn():
    # Matplotlib 3.8 uses names that pyparsing has deprecated.
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    calc = calculator("one band")
    bands = calc.pymatgen_band_structure("GX")
    for plot in (
        lambda: BSPlotter(bands).get_plot(),
        lambda: BSPlotterProjected(bands).get_elt_projected_plots(),
        lambda: BSDOSPlotter(bs_projection=None).get_plot(bands, calc.pymatgen_dos()),
    ):
        with pytest.warns(UserWarning, match="Mott insulator"):
            plot()


def test_a_selective_state_is_a_metal_to_pymatgen():
    bands = calculator("selective").pymatgen_band_structure("GXMR")
    for each in (bands, round_trip(bands)):
        assert each.is_metal()
        assert each.get_band_gap()["energy"] == each.get_direct_band_gap() == 0


def test_plots_name_the_state_and_show_the_size_of_its_gap(tmp_path):
    calc = calculator("beside uncorrelated bands")
    gap, bands = calc.state.charge_gap, calc.band_structure("GX")
    plotted = [calc.projected_dos(), calc.projected_bands("GX"), bands, bands.subtract_reference()]
    for item, energy_axis in zip(plotted, (0, 1, 1, 1), strict=True):
        axes = item.plot()
        assert f"Mott insulator, charge gap {gap:.3g} eV" in texts(axes)
        (bar,) = (line for line in axes.lines if "charge gap" in line.get_label())
        assert np.ptp(bar.get_data()[energy_axis]) == pytest.approx(gap)
    bands.write(tmp_path / "bands.json")
    assert np.array_equal(BandStructure.read(tmp_path / "bands.json").energies, bands.energies)
    assert "Metal with Mott-localised" in texts(calculator("selective").projected_dos().plot())
    assert not texts(calculator("band insulator").projected_dos().plot())


def test_a_gap_that_does_not_converge_costs_no_plot(monkeypatch):
    calls = []

    def fail(*_):
        calls.append(1)
        raise ConvergenceError("The charge gap did not converge.")

    monkeypatch.setattr("ase_gutzwiller.crystal.state.mott_gap", fail)
    calc = solved("one band")
    with pytest.warns(UserWarning, match="did not converge"):
        assert "Mott insulator\n" in texts(calc.projected_dos().plot())
    with pytest.warns(UserWarning, match="did not converge"):
        bands = calc.pymatgen_band_structure("GX")
    with pytest.raises(ValueError, match="charge_gap did not converge"):
        bands.get_band_gap()
    assert len(calls) == 1


@pytest.mark.parametrize("name", ["beside uncorrelated bands", "heavy metal"])
@pytest.mark.parametrize("energies", [None, np.linspace(-50, 15, 4001)], ids=["default", "given"])
def test_a_narrowed_smearing_loses_no_states_of_the_dos(name, energies):
    calc = calculator(name)
    assert calc.state._scheme.width < 0.05
    dos = calc.projected_dos(energies)
    states = dos.select().sum() * np.diff(dos.energies).mean()
    assert states == pytest.approx(2 * len(dos.labels), rel=1e-3)


def test_only_itinerant_orbitals_have_a_fermi_surface():
    assert not calculator("with an empty orbital").fermi_surface((8, 8, 8)).sheets
    found, right = (calculator(name) for name in ("selective", "itinerant part"))
    (sheet,), (expected,) = (each.fermi_surface((11,) * 3).sheets for each in (found, right))
    assert sheet.area == pytest.approx(expected.area, rel=1e-4)
    lines = [each.fermi_surface_cut("GXM", resolution=21).lines for each in (found, right)]
    speeds = [np.concatenate([np.linalg.norm(e.velocities, axis=1) for e in own]) for own in lines]
    assert speeds[0].mean() == pytest.approx(speeds[1].mean(), rel=1e-4)

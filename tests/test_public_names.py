"""Whatever looks public must keep working for ever, so the manual has to explain it."""

import inspect
import re
from dataclasses import fields, is_dataclass

import pytest
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import Calculator
from test_docs import ROOT

import ase_gutzwiller
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.engine.result import ShellResult
from ase_gutzwiller.fitting.energy_report import EnergyFit
from ase_gutzwiller.fitting.report import SlaterKosterFit
from ase_gutzwiller.model_solver import ModelResult
from ase_gutzwiller.models.dftb import DFTB
from ase_gutzwiller.models.nrl import NRL
from ase_gutzwiller.models.tight_binding import Orbital
from ase_gutzwiller.models.wannier.symmetry import Operation, SymmetryReport
from ase_gutzwiller.properties.anisotropy.result import Anisotropy
from ase_gutzwiller.properties.bands import ProjectedBands
from ase_gutzwiller.properties.dos import ProjectedDOS
from ase_gutzwiller.properties.fermi_cut import FermiCut
from ase_gutzwiller.properties.fermi_surface import FermiSheet, FermiSurface
from ase_gutzwiller.properties.response.exchange import ExchangeConstants
from ase_gutzwiller.properties.response.instabilities import Instability
from ase_gutzwiller.properties.response.spin_waves import SpinWaves
from ase_gutzwiller.properties.response.susceptibility import SpinSusceptibility
from ase_gutzwiller.properties.spectral_function import LocalSpectralFunction, SpectralFunction

EXPORTED = [getattr(ase_gutzwiller, name) for name in ase_gutzwiller.__all__]
CLASSES = [each for each in EXPORTED if inspect.isclass(each)]
CLASSES += [NRL, DFTB, Orbital, Operation, SymmetryReport, SlaterKosterFit, EnergyFit, Anisotropy]
CLASSES += [State, ShellResult, ProjectedBands, ProjectedDOS, FermiCut, FermiSheet, FermiSurface]
CLASSES += [SpinWaves, SpinSusceptibility, ExchangeConstants, Instability]
CLASSES += [SpectralFunction, LocalSpectralFunction, ModelResult]
#: Python and ASE fix these names.
INHERITED = {*dir(Exception), *dir(Calculator), *dir(GetOutputsMixin)}
INHERITED |= {"accepts_bandpath_keyword", "set_atoms"}


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_every_member_is_named_in_the_manual(kind):
    pages = [page for page in (ROOT / "docs").glob("*.md") if page.stem != "architecture"]
    quoted = [span for page in pages for span in re.findall(r"`(.+?)`", page.read_text("utf-8"))]
    named = set(re.findall(r"\w+", " ".join(quoted)))
    members = {*dir(kind), *(field.name for field in (fields(kind) if is_dataclass(kind) else ()))}
    public = {name for name in members if not name.startswith("_")}
    assert public - named - INHERITED == set()

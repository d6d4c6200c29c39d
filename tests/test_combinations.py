"""Every pair of features does what the manual's table says: it works, or it is refused."""

import re
import runpy

import numpy as np
import pytest
from ase import Atoms
from calculator.toys import S, law, mesh, read_set
from dft.cells import gpaw
from test_docs import ROOT

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, Slater, magnetic_anisotropy, spin_waves

P = read_set(
    "species Li\nelectrons 1\np 0",
    law("hopping Li Li", pps="0.9 3", ppp="-0.25 2"),
    law("repulsion Li Li", value="0.2 9"),
)
SIGMA_MODEL = runpy.run_path(str(ROOT / "examples" / "cerium_oxide.py"))["sigma_model"]
REFUSAL = r"[Ll]eave out|wannier_model|[Cc]ompare the"
ENERGIES = np.linspace(-2, 1, 31)
KEYWORDS = {"kT": ("kT", 0.1), "Pairing": ("pairing", "singlet"), "Spirals": ("spiral", [0.5] * 3)}
RESULTS = {
    "Forces": lambda atoms: atoms.get_forces(),
    "Spectra": lambda atoms: atoms.calc.spectral_function("GX", ENERGIES, 0.1).select(),
    "Spin waves": lambda atoms: spin_waves(atoms, atoms.cell.bandpath("GX", 2)).energies,
    "Anisotropy": lambda atoms: magnetic_anisotropy(atoms, max_kpts=(8, 8, 8)).energies,
}


def table():
    text = (ROOT / "docs" / "combinations.md").read_text("utf-8")
    plain = re.sub(r"\[(.*?)\]\(.*?\)", r"\1", text)
    head, _, *rows = (
        [cell.strip() for cell in line.strip("|").split("|")]
        for line in re.search(r"(^\|.*\n)+", plain, re.MULTILINE)[0].splitlines()
    )
    cells = {
        (row[0], name): cell for row in rows for name, cell in zip(head[1:], row[1:], strict=True)
    }
    return {pair: cell for pair, cell in cells.items() if cell}


def crystal(features):
    """The cheapest one that has these features."""
    has_soc = bool({"Spin-orbit", "Anisotropy"} & features)
    orbitals = "f" if "f shells" in features else "p" if has_soc else "s"
    options = {"zeta": 0.1 * has_soc, "ghosts": int("Ghosts" in features)}
    parameters = dict(value for key, value in KEYWORDS.items() if key in features)
    if "GPAW" in features:
        element, cutoff = {"s": ("H", 120), "p": ("B", 250), "f": ("Ce", 300)}[orbitals]
        atoms = Atoms(element, cell=[3] * 3, pbc=True)
        loose = {"density": 3e-2, "eigenstates": 1e-2, "energy": 1.0}
        model, options["double_counting"] = gpaw(cutoff, 2, convergence=loose), "fll"
        parameters["window"] = (-12, 15)
    else:
        atoms = Atoms("Ce" if orbitals == "f" else "Li", cell=[2.9] * 3, pbc=True)
        model = SIGMA_MODEL(atoms, 0.5, 0) if orbitals == "f" else P if has_soc else S
        smearing = None if "kT" in features else {"name": "gaussian", "width": 0.1}
        parameters |= {"kpts": mesh(3), "electrons": 0.5, "occupations": smearing}
    interaction = Kanamori(-0.5 if has_soc else -2) if "Pairing" in features else Kanamori(2, 0.2)
    if orbitals == "f":
        interaction, options["valences"] = Slater(3, 0.3), (0, 2)
    if {"Spirals", "Spin waves", "Anisotropy"} & features:
        atoms.set_initial_magnetic_moments([[1, 0, 0] if "Spirals" in features else [0, 0, 1]])
        options["moment"] = 0.2
    shells = [Shell(atoms.symbols[0], orbitals, interaction, **options)]
    atoms.calc = Gutzwiller(model, shells=shells, soc=has_soc, txt=None, **parameters)
    return atoms


def result(features):
    atoms = crystal(features)
    (getter,) = [RESULTS[each] for each in features if each in RESULTS] or [
        Atoms.get_potential_energy
    ]
    return getter(atoms)


def test_the_table_is_complete():
    states = {second for _, second in table()} | {"Spirals"}
    assert len(table()) == len(states) * (len(states) - 1) / 2 + len(states) * len(RESULTS)


def cases():
    for pair, cell in table().items():
        features = set(pair) | ({"GPAW"} if cell == "With GPAW" else set())
        is_slow = "GPAW" in features or (cell == "Yes" and {"f shells", "Spin-orbit"} & features)
        marks = [pytest.mark.slow] if is_slow else []
        yield pytest.param(features, cell != "No", id=" and ".join(pair), marks=marks)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("features", "works"), list(cases()))
def test_a_pair(features, works):
    if works:
        assert np.isfinite(result(features)).all()
    else:
        with pytest.raises((ValueError, NotImplementedError), match=REFUSAL):
            result(features)

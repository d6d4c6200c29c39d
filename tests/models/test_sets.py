"""The bundled sets and the published two-centre tables, without interaction."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, make_supercell
from ase.dft.bandgap import bandgap
from ase.dft.kpoints import monkhorst_pack
from ase.units import Bohr, Rydberg

from ase_gutzwiller import Gutzwiller
from ase_gutzwiller.atom.harmonics import GROUPS
from ase_gutzwiller.atom.interactions import Racah
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.models.reading import read_model

TABLES = Path(__file__).parents[2] / ".." / "shared" / "data" / "sk_tables"
needs_tables = pytest.mark.skipif(not TABLES.exists(), reason="needs the published tables")
X, L = [0.5, 0, 0.5], [0.5, 0.5, 0.5]


def fill(model, atoms, size):
    """The Fermi level, and the electrons in each group of the first atom's orbitals."""
    hamiltonian = model._tight_binding(atoms)
    # An irrational shift leaves no two points equivalent, which samples best.
    kpts = monkhorst_pack((size,) * 3) + np.array([0.17, 0.29, 0.41]) / size
    energies, vectors = np.linalg.eigh(hamiltonian.bloch(kpts)[0])
    level = np.quantile(energies, model.count_electrons(atoms) / 2 / energies.shape[1])
    counts = 2 * np.einsum("kan,kn->a", np.abs(vectors) ** 2, energies < level) / len(kpts)
    first = {o.name: n for o, n in zip(hamiltonian.orbitals, counts, strict=True) if o.atom == 0}
    return level, {
        group: sum(first.get(name, 0) for name in names) for group, names in GROUPS.items()
    }


def test_the_papers_nickel():
    """The figures are those of an independent program; the paper gives them to 10 meV."""
    model, atoms = read_model("Ni-Buenemann"), bulk("Ni", a=3.52)
    assert model.shells == (Shell("Ni", "d", Racah(9, 0.09, 0.4), occupation=8.78, zeta=0.08),)
    assert fill(model, atoms, 24)[1]["d"] == pytest.approx(8.778, abs=2e-3)
    data = model.todict()
    data["species"]["Ni"]["p"] = 8.5335
    unshifted = model.fromdict(data)
    at_x, at_l = unshifted.bands(atoms, [X, L]) - fill(unshifted, atoms, 24)[0]
    found = at_x[4], at_x[2], at_x[0], at_l[0]
    assert found == pytest.approx((0.176, 0.020, -4.273, -4.457), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "atoms", "lowdin"),
    [
        ("Co", bulk("Co"), {"d": 7.86}),
        ("NiO", bulk("NiO", "rocksalt", a=4.17), {"t2g": 5.90, "eg": 2.62}),
        ("NiO", bulk("NiO", "rocksalt", a=4.20), {"t2g": 5.90, "eg": 2.62}),
    ],
)
def test_fitted_sets_have_the_fermi_level_and_the_charges_of_dft(name, atoms, lowdin):
    """Löwdin charges depend on the projectors, so they agree only to about a tenth."""
    model = read_model(name)
    level, counts = fill(model, atoms, 14)
    assert level == pytest.approx(0, abs=0.05)  # DFT's was found with a smearing of 0.14 eV
    assert {group: counts[group] for group in lowdin} == pytest.approx(lowdin, abs=0.15)
    (shell,) = model.shells
    assert shell.double_counting or shell.occupation == pytest.approx(counts["d"], abs=0.015)


@pytest.mark.parametrize("name", ["Ni", "Fe"])
def test_sets_with_forces_hold_the_d_count_of_their_bare_crystal(name):
    model = read_model(name)
    level, counts = fill(model, model.atoms, 14)
    assert level == pytest.approx(0, abs=0.1)  # the fit lets each cell's bands shift a little
    assert model.shells[0].occupation == pytest.approx(counts["d"], abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "moment"), [("Fe", 2.18), ("Co", 1.59), ("Ni", 0.54)])
def test_metals_have_their_documented_moments(name, moment):
    atoms = bulk(name)
    atoms.calc = Gutzwiller(name, txt=None)
    assert atoms.get_magnetic_moment() / len(atoms) == pytest.approx(moment, abs=0.01)


@pytest.mark.slow
def test_nickel_oxide_is_an_antiferromagnetic_insulator():
    def solve(second):
        atoms = make_supercell(bulk("NiO", "rocksalt", a=4.17), 1 - np.eye(3))
        atoms.set_initial_magnetic_moments([2, 0, second, 0])
        atoms.calc = Gutzwiller("NiO", kpts={"size": (6, 6, 6), "gamma": True}, txt=None)
        return atoms

    ordered, ferro = solve(-2), solve(2)
    assert ordered.get_potential_energy() < ferro.get_potential_energy()
    assert ordered.get_magnetic_moments() == pytest.approx([1.72, 0, -1.72, 0], abs=0.01)
    assert bandgap(ordered.calc)[0] == pytest.approx(2.80, abs=0.02)


@needs_tables
def test_published_iron_has_its_fermi_level():
    level, _ = fill(read_model(TABLES / "Fe_papa"), bulk("Fe", a=5.30 * Bohr), 20)
    assert level / Rydberg == pytest.approx(0.7415, abs=1e-3)


@needs_tables
def test_published_nickel_has_its_d_count_and_its_levels():
    """The header's Fermi level is not that of the rows: only 8.6 electrons lie below it."""
    model, atoms = read_model(TABLES / "Ni_fcc"), bulk("Ni", a=6.55 * Bohr)
    assert fill(model, atoms, 20)[1]["d"] == pytest.approx(8.97, abs=0.015)
    data = model.todict()
    level, rows = data["species"]["Ni"]["t2g"], data["hoppings"]["Ni-Ni"]
    x5 = level + np.dot([-3, 0], rows["dds"])
    x5 += np.dot([0, 4], rows["ddp"]) + np.dot([-1, 2], rows["ddd"])
    assert model.bands(atoms, X)[0, 3:5] == pytest.approx([x5, x5], abs=1e-12)


def nickel_as_a_table():
    data = read_model("Ni-Buenemann").todict()
    levels, rows = data["species"]["Ni"], data["hoppings"]["Ni-Ni"]
    del levels["electrons"], rows["distance"]
    lines = [f"{name} on-site\t{value / Rydberg:.14f}" for name, value in levels.items()]
    for shell, ordinal in enumerate(["1st", "2nd", "3rd"]):
        lines += [f"{name} {ordinal} nn{row[shell] / Rydberg:17.14f}" for name, row in rows.items()]
    header = ["nickel", 3.52 / Bohr, "0 .5 .5", ".5 0 .5", ".5 .5 0", "Ni", 1, "L", "0 0 0", 3]
    header += [0.1, "0.5 0.7 8.8", 0.07, "0 0.006", 3]
    return "\n".join([*map(str, header), *(f"{line} {i} Ni" for i, line in enumerate(lines, 1))])


@pytest.mark.parametrize(
    "change",
    [str, str.upper, lambda text: text.replace("\n", " # ü\r\n\n"), lambda text: "#" + text],
)
def test_table_gives_the_set_that_it_was_written_from(tmp_path, change):
    (tmp_path / "Ni").write_text(change(nickel_as_a_table()), encoding="latin-1")
    model, atoms, kpts = read_model(tmp_path / "Ni"), bulk("Ni"), [X, [0.1, 0.2, 0.4]]
    expected = read_model("Ni-Buenemann").bands(atoms, kpts)
    np.testing.assert_allclose(model.bands(atoms, kpts), expected, atol=1e-10)
    assert model.count_electrons(atoms) == 10
    assert model.shells is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-12], "line 49: .*truncated"),
        (lambda text: text.rpartition("\n")[0], "line 48: .*'ddd' of neighbour shell 3"),
        (lambda text: text.replace("0.006\n3", "0.006\n4"), "line 49: .*shell 4"),
        (lambda text: text.replace("0.006\n3", "0.006\n2"), "line 40: .*beyond"),
        (lambda text: text.replace("ddd 2nd", "dds 2nd"), "line 39: .*repeats"),
        (lambda text: text.replace(".5 0 .5\n", ""), "line 5: Expected"),
    ],
)
def test_faulty_tables_name_the_line(tmp_path, change, message):
    (tmp_path / "Ni").write_text(change(nickel_as_a_table()))
    with pytest.raises(ValueError, match=f"Ni, {message}"):
        read_model(tmp_path / "Ni")

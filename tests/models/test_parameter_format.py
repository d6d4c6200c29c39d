import copy
import pickle
import re

import numpy as np
import pytest
from ase import Atoms
from ase.io.jsonio import decode, encode
from ase.units import Bohr, Rydberg
from hypothesis import given, settings
from hypothesis import strategies as st

from ase_gutzwiller.atom.interactions import Kanamori, Slater
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.models.reading import bundled_sets, load_model, read_model
from ase_gutzwiller.models.slater_koster import SlaterKoster

CLEAN = """\
slater-koster 1
name oxide
crystal
  a 0 2 2
  b 2 0 2
  c 2 2 0
  fractional Ni 0 0 0
  cartesian O 2 0 0
species Ni
  electrons 8
  t2g -1.5
  eg -1.0
species O
  electrons 6
  p -4.0
hopping Ni O
  distance 2.0 3.4641
  dps -1.2 -0.05
  dpp 0.6 0.01
hopping Ni Ni
  none
hopping O O
  none
shell Ni d
  slater 8 0.9
  zeta 0.08
  double-counting nominal 8
end
"""
SPECIES = {"Ni": {"electrons": 8, "t2g": -1.5, "eg": -1.0}, "O": {"electrons": 6, "p": -4.0}}
TABLE = {"distance": [2.0, 3.4641], "dps": [-1.2, -0.05], "dpp": [0.6, 0.01]}
NOMINAL = {"name": "nominal", "occupation": 8}
OXIDE = SlaterKoster(
    SPECIES,
    {"Ni-O": TABLE, "Ni-Ni": {}, "O-O": {}},
    shells=[Shell("Ni", "d", Slater(8, 0.9), zeta=0.08, double_counting=NOMINAL)],
    atoms=Atoms("NiO", [[0, 0, 0], [2, 0, 0]], cell=2 - 2 * np.eye(3), pbc=True),
    name="oxide",
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "oxide.sk").write_bytes(text.encode(encoding))
        return read_model(tmp_path / "oxide.sk")

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper().replace("OXIDE", "oxide"),
        CLEAN.replace("\n", " ! für später\r\n\r\n").replace(" ", "\t"),
        re.sub(r"(?m)^( *\S+) ", r"\1 = ", CLEAN),
        re.sub(r"(?m)^( *\S+) ", r"\1:", CLEAN),
        CLEAN.replace("Ni", "Ni1").replace("Ni1 O", "Ni1-O"),
        CLEAN.replace("-1.2 -0.05", "-0.12D+01-5.0d-2").replace("0.6 0.01", "0.6, 0.01"),
        CLEAN.replace("dps", "dp_sigma").replace("double-", "double_"),
        CLEAN.replace("crystal", "crystal\nang").rstrip(),
    ],
    ids=range(9),
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_spellings_give_the_same_set(read, text, encoding):
    assert read(text, encoding) == OXIDE


def test_units_of_the_file_and_of_a_block(read):
    model = read(CLEAN.replace("name oxide", "units Ry bohr").replace("Ni d\n", "Ni d\neV\n"))
    np.testing.assert_allclose(model.atoms.positions, OXIDE.atoms.positions * Bohr)
    bands = model.bands(model.atoms, [0.1, 0.2, 0.3])
    np.testing.assert_allclose(bands, OXIDE.bands(OXIDE.atoms, [0.1, 0.2, 0.3]) * Rydberg)
    assert model.shells == OXIDE.shells
    assert model.count_electrons(model.atoms) == 14
    assert read(CLEAN.replace("name oxide", "Ry")).shells[0].interaction == Slater(
        8 * Rydberg, 0.9 * Rydberg
    )


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("koster 1", "koster 3", 1, "versions 1 to 2"),
        ("name oxide", "nmae oxide", 2, "Did you mean 'name'"),
        ("name oxide", "units meV", 2, "Unknown unit"),
        ("name oxide", "units eV Ry", 2, "one unit"),
        ("name oxide", "tolerance 1", 2, "fraction"),
        ("name oxide", "shells none", 24, "shells none"),
        ("  b 2 0 2\n", "", 3, "cell vectors"),
        ("b 2 0 2", "b 0 2 2", 3, "independent"),
        ("O 2 0 0", "O 2 0", 8, "Expected 3 numbers"),
        ("O 2 0 0", "S 2 0 0", 3, "same elements"),
        ("species O", "species Oo", 13, "Unknown element"),
        ("species O", "species Ni2", 13, "repeats the block on line 9"),
        ("eg -1.0", "eg -1,0", 12, "with a point"),
        ("eg -1.0", "eg -1.0 2", 12, "Expected 1 number"),
        ("eg -1.0", "t2g -1.0", 12, "already on line 11"),
        ("eg -1.0", "d -1.0", 9, "two levels"),
        ("eg -1.0", "g -1.0", 12, "Unknown keyword"),
        ("eg -1.0", "f -1.0", 12, "s, p and d orbitals only"),
        ("eg -1.0", "dz2 -1.0\ndx2-y2 -2.0", 3, "symmetry mixes"),
        ("p -4.0", "p -4.0\nbohr", 16, "Units go"),
        ("2.0 3.4641", "2.0 3.0", 3, "no Ni-O bond of 3.0"),
        ("2.0 3.4641", "3.4641 2.0", 16, "rise"),
        ("dpp 0.6 0.01", "dpp 0.6", 19, "Expected 2 numbers"),
        ("  dpp 0.6 0.01\n", "", 16, "lacks dpp"),
        ("dps", "pds", 16, "no use for pds"),
        ("hopping O O", "hopping O Ni", 22, "repeats"),
        ("hopping O O", "hopping O Fe", 22, "add it to the species"),
        ("hopping O O\n  none\n", "", 3, "no hopping O-O"),
        ("shell Ni d", "shell O d", 24, "which the set lacks"),
        ("  slater 8 0.9\n", "", 24, "one interaction"),
        ("slater 8 0.9", "racah 8 0.9", 25, "Expected 3 numbers"),
        ("zeta 0.08", "occupation 11", 24, "can't be reached"),
        ("nominal 8", "nominal", 27, "Expected 1 number"),
        ("nominal 8", "ffl", 27, "Did you mean 'fll'"),
        ("hopping Ni Ni", "end\nhopping Ni Ni", 20, "more follows"),
    ],
)
def test_faults_name_the_file_and_the_line(read, old, new, line, message):
    with pytest.raises(ValueError, match=rf"oxide\.sk, line {line}: .*{message}"):
        read(CLEAN.replace(old, new))


def test_every_truncation_is_refused(read):
    for length in range(0, len(CLEAN) - 1, 3):
        with pytest.raises(ValueError, match=r"oxide\.sk"):
            read(CLEAN[:length])


@pytest.mark.parametrize("name", bundled_sets())
def test_sets_survive_files_pickles_and_json(tmp_path, name):
    model = read_model(name)
    model.write(tmp_path / "set")
    copies = [
        read_model(tmp_path / "set"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
        load_model(decode(encode(model.todict()))),
    ]
    assert all(other == model and hash(other) == hash(model) for other in copies)
    assert model != OXIDE
    assert name in repr(model)


numbers = st.floats(-1e3, 1e3)
shells = st.builds(
    Shell,
    st.just("Ni"),
    st.sampled_from(["eg", ["dxz", "dxy"]]),
    st.builds(Kanamori, numbers, numbers, st.none() | numbers),
    moment=st.none() | st.floats(-1, 1),
    zeta=numbers,
    double_counting=st.sampled_from([None, "amf"]) | numbers,
)


@pytest.mark.filterwarnings("ignore:.*(has J above U|far more than in any material)")
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(numbers, min_size=4, max_size=4), st.text(), st.none() | st.lists(shells, max_size=1)
)
def test_writing_is_exact(tmp_path_factory, values, notes, shells):
    model = SlaterKoster(
        {"Ni": {"d": values[0]}},
        {"Ni-Ni": {"distance": 2.1, "dds": values[1], "ddp": values[2], "ddd": values[3]}},
        shells=shells,
        notes=notes.replace("\0", ""),
        atoms=Atoms("Ni", cell=[2.1, 0, 0], pbc=[1, 0, 0]),
    )
    path = tmp_path_factory.getbasetemp() / "exact.sk"
    model.write(path)
    assert read_model(path) == model


def test_a_set_cannot_be_changed_from_outside():
    before = OXIDE.todict()
    OXIDE.atoms.translate([1, 0, 0])
    OXIDE.todict()["species"]["Ni"]["eg"] = 7
    with pytest.raises(AttributeError):
        OXIDE.shells = ()
    assert OXIDE.todict() == before


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"species": {"Ni": {"d": "low"}}}, TypeError, "real number"),
        ({"species": SPECIES | {"O": {"p": np.nan}}}, ValueError, "finite"),
        ({"species": SPECIES | {"O": {"px": 0}}, "atoms": None}, ValueError, "needs a crystal"),
        ({"hoppings": {"Ni-O": TABLE, "O-Ni": {}}}, ValueError, "each pair once"),
        ({"hoppings": {"Ni-O": TABLE | {"dpp": 1}}}, ValueError, "each of the 2 distances"),
        ({"shells": [*OXIDE.shells] * 2}, ValueError, "share an orbital"),
        ({"tolerence": 0.02}, ValueError, "Did you mean 'tolerance'"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        OXIDE.replace(**changes)


def test_unknown_names_paths_and_formats(tmp_path):
    with pytest.raises(ValueError, match=r"Did you mean 'Ni-Buenemann'.*Co, Fe, Ni"):
        read_model("Ni-Bunemann")
    (tmp_path / "letter").write_text("Dear colleague,\n")
    with pytest.raises(ValueError, match="letter: The format is not recognised"):
        read_model(tmp_path / "letter")
    with pytest.raises(TypeError, match="model must be"):
        load_model(3)
    assert load_model(OXIDE) is OXIDE
    assert read_model("Co", tolerance=0.02).todict()["tolerance"] == 0.02

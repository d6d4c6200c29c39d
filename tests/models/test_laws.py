"""Distance-dependent sets in the parameter format."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from ase.io.jsonio import decode, encode
from ase.units import Bohr, Rydberg
from models.published_files import assert_exact_gradient

from ase_gutzwiller import Gutzwiller, SlaterKoster, read_model
from ase_gutzwiller.models.reading import load_model

TEXT = """\
slater-koster 1
closest Ni O 1.4
closest Ni Ni 1.8
closest O O 1.1
charging Ni 4
charging O neutral
species Ni
  electrons 8
  d -1.0
species O
  electrons 6
  s -18
  p -4.0
hopping Ni O
  law power
  distance 2.1
  cutoff 2.8 3.4
  dss -1.0 3.5
  dps -1.2 3.5 0.3
  dpp 0.6 4
hopping Ni Ni
  law exponential
  distance 3.0
  cutoff 3.2 3.9
  dds -0.2 5
  ddp 0.1 5 -0.1 0.2
  ddd 0
hopping O O
  none
onsite Ni O
  law power
  distance 2.1
  cutoff 2.8 3.4
  dds 0.2 5
onsite O Ni
  law power
  distance 2.1
  cutoff 2.8 3.4
  sps 0.1 2
repulsion O Ni
  law exponential
  distance 2.1
  cutoff 2.8 3.4
  value 0.5 9
density Ni O
  law power
  distance 2.1
  cutoff 2.8 3.4
  value 0.25 6
embedding Ni
  d 0.4 0.2
  energy -1.0 0 0.3
end
"""


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "set.sk").write_text(text)
        return read_model(tmp_path / "set.sk")

    return read_text


def oxide():
    atoms = bulk("NiO", "rocksalt", a=4.2).repeat((2, 1, 1))
    atoms.rattle(0.1, seed=1)
    return atoms


@pytest.mark.parametrize(("length", "fade"), [(1.8, 1.0), (3.1, 0.5)])
def test_a_dimer_has_the_documented_terms(read, length, fade):
    model, atoms = read(TEXT), Atoms("NiO", [[0, 0, 0], [0, 0, length]])
    hamiltonian = model._tight_binding(atoms)
    index = {orbital.name: i for i, orbital in enumerate(hamiltonian.orbitals)}
    x, ratio = length / 2.1 - 1, 2.1 / length
    density = 0.25 * ratio**6 * fade
    level = -1 + 0.4 * density**0.5 + 0.2 * density
    expected = {
        ("dz2", "pz"): -(-1.2 + 0.3 * x) * ratio**3.5 * fade,
        ("dxz", "px"): -0.6 * ratio**4 * fade,
        ("dz2", "s"): -(ratio**3.5) * fade,
        ("dxy", "dxy"): level,
        ("dz2", "dz2"): level + 0.2 * ratio**5 * fade,
        ("s", "pz"): -0.1 * ratio**2 * fade,
        ("pz", "pz"): -4,
    }
    found = {key: hamiltonian.onsite[0, index[key[0]], index[key[1]]] for key in expected}
    assert found == pytest.approx(expected, abs=1e-12)
    energy = 0.5 * np.exp(-9 * x) * fade - density**0.5 + 0.3 * density**1.5
    assert model.repulsion(atoms) == pytest.approx(energy, abs=1e-12)
    assert model._valences(atoms).tolist() == [8, 6]
    assert model._charging_energies(atoms).tolist() == [4, np.inf]


def test_gradient_is_exact(read):
    assert_exact_gradient(read(TEXT), oxide(), seed=0)


def test_forces_fade_out_at_the_cutoff(read):
    """√ρ has no finite slope at 0, but its product with that of ρ vanishes."""
    model = read(TEXT)
    for length, largest in (3.4 - 1e-8, 1e-3), (3.4, 0), (3.6, 0):
        atoms = Atoms("NiO", [[0, 0, 0], [0, 0, length]])
        weights = np.ones_like(model._tight_binding(atoms).blocks[0])
        assert np.abs(model._gradient(atoms, weights, None)[0]).max() <= largest


def test_bands_and_repulsion_are_those_of_a_turned_cell(read):
    model, atoms, turned = read(TEXT), oxide(), oxide()
    turned.rotate(37, [1, 2, 3], rotate_cell=True)
    point = [0.1, 0.2, 0.3]
    assert model.bands(turned, point) == pytest.approx(model.bands(atoms, point), abs=1e-10)
    assert model.repulsion(turned) == pytest.approx(model.repulsion(atoms), abs=1e-10)


def test_a_species_without_orbitals_only_repels(read):
    data = read(TEXT).todict()
    data["species"]["He"] = {"electrons": 0}
    data["repulsion"]["He-O"] = data["repulsion"]["O-Ni"]
    model = SlaterKoster.fromdict(data | {"closest": 1.0, "charging": None})
    atoms = Atoms("HeONi", [[0, 0, -2.1], [0, 0, 0], [0, 0.3, 2]])
    assert model.repulsion(atoms) - model.repulsion(atoms[1:]) == pytest.approx(0.5)
    assert_exact_gradient(model, atoms, seed=0)


def test_round_trips(read, tmp_path):
    for model in read(TEXT), read(TEXT).replace(closest=1.2, charging="neutral"):
        model.write(tmp_path / "written.sk")
        assert read_model(tmp_path / "written.sk") == model
        assert load_model(decode(encode(model.todict()))) == model
        model._tight_binding(oxide())
        assert len({pickle.loads(pickle.dumps(model)), model}) == 1
    assert model != read(TEXT)


def test_units_scale_values_but_not_exponents_or_densities(read):
    model = read(TEXT.replace("slater-koster 1", "slater-koster 1\nunits Ry bohr"))
    atoms, small = oxide(), oxide()
    small.set_cell(atoms.cell * Bohr, scale_atoms=True)
    expected = Rydberg * read(TEXT).bands(atoms, [0.1, 0.2, 0.3])
    assert model.bands(small, [0.1, 0.2, 0.3]) == pytest.approx(expected)
    assert model.repulsion(small) == pytest.approx(Rydberg * read(TEXT).repulsion(atoms))
    assert model._charging_energies(small)[0] == pytest.approx(4 * Rydberg)
    assert model.todict()["closest"]["Ni-O"] == pytest.approx(1.4 * Bohr)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("dpp 0.6 4", "dpp 0.6", "line 20: .*value and an exponent"),
        ("dpp 0.6 4", "dpp 0.6 -4", "line 20: .*at least 0"),
        ("  dpp 0.6 4\n", "", "line 14: .*lacks dpp"),
        ("law exponential\n  distance 3", "distance 3", "line 21: .*lacks law"),
        ("law exponential", "law exponental", "line 21: .*Did you mean 'exponential'"),
        ("cutoff 3.2 3.9", "cutoff 3.9", "line 24: Expected 2 numbers"),
        ("cutoff 3.2 3.9", "cutoff 3.9 3.2", "line 21: .*two rising"),
        ("distance 3.0", "distance 3.0 4.2", "line 23: Expected 1 number"),
        ("  d -1.0", "  t2g -1\n  eg 0", "line 7: .*whole s, p or d"),
        ("dds 0.2 5", "pps 0.2 5", "line 30: .*Unknown key 'pps'"),
        ("value 0.25 6", "value 0.25 6 -3", "line 45: .*negative"),
        ("repulsion O Ni", "repulsion O Fe", "line 40: .*needs Fe"),
        ("onsite O Ni\n", "repulsion Ni O\nnone\nonsite O Ni\n", "line 42: .*line 35"),
        ("embedding Ni", "embedding O", "line 50: .*Unknown key 'd'"),
        ("density Ni O", "density O Ni", "line 1: .*act only together"),
        ("closest O O 1.1\n", "", "line 1: closest lacks the pair O-O"),
        ("closest O O 1.1", "closest 1.1", "line 4: An earlier line"),
        ("closest O O 1.1", "closest O O", "line 4: "),
        ("closest Ni O 1.4", "closest Ni O 3.5", "line 1: .*never act"),
        ("charging O neutral", "charging O nutral", "line 6: .*Did you mean 'neutral'"),
        ("charging O neutral", "tolerance 0.02\ncharging O 1", "tolerance belongs to a tabulated"),
        ("  electrons 8\n", "", "line 1: charging counts from"),
    ],
)
def test_faults_name_their_line(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT.replace(old, new, 1))


def test_structures_that_do_not_fit_name_their_atoms(read):
    with pytest.raises(ValueError, match=r"atom 0 \(Ni\) and atom 1 \(O\) are 1.300 .* from 1.400"):
        read(TEXT)._tight_binding(Atoms("NiO", [[0, 0, 0], [0, 0, 1.3]]))
    with pytest.raises(ValueError, match="Atom 0 is Fe"):
        read(TEXT).count_electrons(bulk("Fe"))
    with pytest.raises(ValueError, match=r"lacks the pair O-O.*atom 1 \(O\)"):
        read(TEXT.replace("hopping O O\n  none\n", ""))._tight_binding(oxide())


def test_a_tabulated_set_has_valences_but_no_forces():
    model, atoms = read_model("Ni-Buenemann", charging=2), bulk("Ni", cubic=True)
    assert model._valences(atoms).tolist() == [10] * 4
    assert model._charging_energies(atoms).tolist() == [2] * 4
    with pytest.raises(PropertyNotImplementedError, match=r'Use the bundled set "Ni"'):
        Gutzwiller("Ni-Buenemann").get_forces(atoms)
    with pytest.raises(ValueError, match="closest belongs to a set whose hoppings name a law"):
        model.replace(closest=2.0)

"""NRL files: their formulae, dialects and faults, and the equations of state of published sets."""

import pickle

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.eos import EquationOfState
from ase.io.jsonio import decode, encode
from ase.units import Bohr, GPa, Rydberg
from hypothesis import given
from hypothesis import strategies as st
from models import published_files as files
from models.published_files import DATA, needs_data, nrl_text, seeded, with_line

from ase_gutzwiller import Gutzwiller, read_model
from ase_gutzwiller.models.reading import load_model
from ase_gutzwiller.models.text import FormatError


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("nrl") / "parameters"

    def from_text(text, **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_model(path, **options)

    return from_text


def dimer(length):
    return Atoms("Ni2", [[0, 0, 0], [0, 0, length * Bohr]])


def rattled(atoms, seed):
    atoms.rattle(0.05, seed=seed)
    return atoms


@pytest.mark.parametrize("tag", ["NN00000", "NN00001", "ON00000"])
def test_a_dimer_follows_the_published_formulae(read, tag):
    r = 4.7
    hamiltonian = read(nrl_text(tag))._tight_binding(dimer(r))
    screening = 1 / (1 + np.exp((r - files.CUTOFF) / files.WIDTH + 5))
    density = np.exp(-(files.DECAY**2) * r) * screening
    levels = files.LEVELS @ density ** np.array([0, 2 / 3, 4 / 3, 2])
    assert hamiltonian.onsite[0].diagonal()[:9] == pytest.approx(Rydberg * levels.repeat([1, 3, 5]))
    # Along z each integral is one element: s, pz, px, dxy, dz2 and dxz are 0, 2, 3, 4, 6 and 7.
    rows, columns = [0, 0, 2, 3, 0, 2, 3, 6, 7, 4], 9 + np.array([0, 2, 2, 3, 6, 6, 7, 6, 7, 4])
    e, f, fbar, g = files.HOPPING.T
    hopping = (e + f * r + fbar * r**2) * np.exp(-(g**2) * r) * screening
    assert hamiltonian.onsite[0][rows, columns] == pytest.approx(Rydberg * hopping)
    if tag == "ON00000":
        assert hamiltonian.overlap is None
        return
    e, f, fbar, g = files.OVERLAP.T
    polynomial = e + f * r + fbar * r**2
    if tag == "NN00001":
        polynomial = np.array([1, 0, 1, 1, 0, 0, 0, 1, 1, 1]) + r * polynomial
    overlap = polynomial * np.exp(-(g**2) * r) * screening
    assert hamiltonian.overlap[0][rows, columns] == pytest.approx(overlap)


def test_dialects_and_layouts_agree(read):
    original = read(nrl_text())
    assert read(nrl_text(dialect=True)) == original
    assert read(nrl_text("NN00002", dialect=True, five_terms=True)) == original
    assert read(nrl_text(dialect=True, five_terms=True) + "1.0\n0.0\n") == original
    changed = read(nrl_text(five_terms=True, cube_root=0.1))
    shift = changed._tight_binding(dimer(4)).onsite - original._tight_binding(dimer(4)).onsite
    density = np.exp(-(files.DECAY**2) * 4) / (1 + np.exp(-6))
    assert shift[0] == pytest.approx(0.1 * Rydberg * density ** (1 / 3) * np.eye(18))


@seeded
@given(st.integers(0, 10**6), st.sampled_from(["NN00000", "NN00001", "ON00000"]))
def test_gradient(read, seed, tag):
    model = read(nrl_text(tag, five_terms=True, cube_root=0.3))
    files.assert_exact_gradient(model, rattled(bulk("Ni").repeat((2, 1, 1)), seed), seed)


def test_nothing_jumps_at_the_cut_off(read):
    model = read(nrl_text())
    inside, outside = (model._tight_binding(dimer(files.CUTOFF + x)) for x in (-1e-6, 1e-6))
    assert inside.blocks == pytest.approx(outside.blocks, abs=1e-10)
    assert inside.overlap == pytest.approx(outside.overlap, abs=1e-12)
    weights = np.ones((1, 18, 18))
    assert model._gradient(dimer(files.CUTOFF - 1e-7), weights, weights)[0] == pytest.approx(
        0, abs=1e-6
    )


def test_electrons_charging_and_range(read):
    model = read(nrl_text())
    assert (model.count_electrons(dimer(4)), model.repulsion(dimer(4))) == (20, 0)
    assert model.atoms is model.shells is model._charging_energies(dimer(4)) is None
    assert len(read(nrl_text(orbitals=4))._tight_binding(dimer(4)).orbitals) == 8
    for charging, energy in (3, 3), ("neutral", np.inf):
        assert (
            list(read(nrl_text(), charging=charging)._charging_energies(dimer(4))) == [energy] * 2
        )
    with pytest.raises(ValueError, match=r"atom 0 \(Ni\) and atom 1 \(Ni\).*from 1.860 Å"):
        model._tight_binding(dimer(3))
    assert read(nrl_text(), closest=1.5).bands(dimer(3), [0, 0, 0]).shape == (1, 18)
    with pytest.raises(ValueError, match="Unknown charging 'hubbard'"):
        read(nrl_text(), charging="hubbard")


def test_a_set_survives_json_and_pickle(read):
    model = read(nrl_text("NN00001"), charging="neutral", closest=2.0)
    for copy in load_model(decode(encode(model.todict()))), pickle.loads(pickle.dumps(model)):
        assert copy == model
        assert np.array_equal(*(each.bands(dimer(4), [0, 0, 0]) for each in (copy, model)))
    assert "Ni: spd, 10 electrons; new-style overlap" in repr(model)


@pytest.mark.parametrize("save", files.SAVED.values(), ids=files.SAVED)
def test_files_as_people_save_them(read, save):
    text = nrl_text(dialect=True, five_terms=True)
    saved, clean = (read(each).bands(dimer(4), [0, 0, 0]) for each in (save(text), text))
    assert np.array_equal(saved, clean)


@pytest.mark.parametrize(
    ("number", "line", "message"),
    [
        (1, "NM00000", "line 1: The variant NM00000"),
        (1, "NN00002", "line 10: .* b1_s"),
        (2, "Copper (Cu)", "line 6: .* element="),
        (3, "2 (types)", "line 3: Only files with one atom type"),
        (4, "9.5", "line 4: Expected the numbers"),
        (4, "9,5 0,5", "line 4: .* decimals with a point"),
        (4, "8.0 9.5 0.5", "line 4: Rmax must be"),
        (5, "5", "line 5: Expected 1, 4 or 9"),
        (7, "2 6 12", "line 7: .* don't fit"),
        (10, "9.0E+011 0 3", "line 10: .*typing error"),
        (22, "0.9 0 15", "line 22: This eg parameter differs from the t2g one in line 18"),
        (30, "NaN 0 23", "line 30: Expected a finite number"),
        (70, "0.1E+07 0 63", "line 70: .*typing error"),
        (50, None, "ends after 96 of its 97"),
        (104, "9.1", "line 104: .*cut off"),
        (105, "0.5 0 98", "line 105: There are more than 97"),
    ],
)
def test_faults_name_their_line(read, number, line, message):
    with pytest.raises(FormatError, match=message):
        read(with_line(nrl_text(), number, line))


def test_the_element_may_be_given(read):
    model = read(with_line(nrl_text(), 2, ""), element="Pd")
    assert model.count_electrons(Atoms("Pd")) == 10


#: Lattice constants in Å and bulk moduli in GPa from an independent calculation.
STATES = [
    ("nrl_original_format/Cu.par", "Cu", "fcc", 3.520, 191),
    ("nrl_tbkoster/cu_par_96", "Cu", "fcc", 3.520, 191),
    ("nrl_tbkoster/ni_par", "Ni", "fcc", 3.434, 268),
    ("nrl_tbkoster/ni_para_par", "Ni", "fcc", 3.421, 268),
    ("nrl_tbkoster/ni_par_fcc_bcc_sc_gga_fl", "Ni", "fcc", 3.496, 206),
    ("nrl_tbkoster/fe_para_par_1996", "Fe", "bcc", 2.711, 285),
    ("nrl_tbkoster/fegga_orth_par_2005", "Fe", "bcc", 2.762, 275),
    ("nrl_tbkoster/nb_par_125", "Nb", "bcc", 3.251, 196),
]


@pytest.mark.slow
@needs_data
@pytest.mark.parametrize(("name", "symbol", "lattice", "constant", "modulus"), STATES)
def test_published_equations_of_state(name, symbol, lattice, constant, modulus):
    calculator = Gutzwiller(
        DATA / name,
        shells=[],
        kpts={"size": (16, 16, 16), "gamma": True},
        occupations={"name": "fermi-dirac", "width": 0.005 * Rydberg},
        txt=None,
    )
    volumes, energies = [], []
    for scale in np.linspace(0.98, 1.02, 5):
        atoms = bulk(symbol, lattice, a=scale * constant)
        atoms.set_initial_magnetic_moments(None)
        atoms.calc = calculator
        volumes.append(atoms.get_volume())
        energies.append(atoms.get_potential_energy(force_consistent=True))
    volume, _, stiffness = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    found = constant * (volume / volumes[2]) ** (1 / 3)
    print(f"{name}: {found:.3f} Å, {stiffness / GPa:.0f} GPa")
    assert found == pytest.approx(constant, abs=0.01)
    assert stiffness / GPa == pytest.approx(modulus, rel=0.1)


@needs_data
def test_published_files(read):
    silicon = rattled(bulk("Si"), 1)
    for name, bands in ("Si_sp.par", 8), ("Si_spd.par", 18):
        model = read_model(DATA / "nrl_original_format" / name)
        assert model.bands(silicon, [0, 0, 0]).shape == (1, bands)
        files.assert_exact_gradient(model, silicon, 1)
    with pytest.raises(ValueError, match=r"not positive definite.*atom 0"):
        read_model(DATA / "nrl_tbkoster/ni_par").bands(
            bulk("Ni", a=2.8), [[0, 0, 0], [0.5, 0.5, 0]]
        )
    cobalt = DATA / "nrl_tbkoster/co_par_1996"
    with pytest.raises(FormatError, match=r"line 11: .*E\+011.*typing error"):
        read_model(cobalt)
    mended = read(cobalt.read_text().replace("E+011", "E+01"))
    # At Γ the s band starts some 7 to 10 eV below the d bands, as in the other 3d metals.
    s_level, d_level = mended.bands(bulk("Co", "fcc", a=3.45), [0, 0, 0])[0, :2]
    assert 5 < d_level - s_level < 10

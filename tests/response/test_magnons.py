"""Magnons and exchange constants, against spirals, supercells and Heisenberg's model."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import kB
from calculator.toys import SP, attach, fcc, p_shell, with_moments
from numpy.testing import assert_allclose
from response.magnets import (
    CORRELATORS,
    STEPS,
    band,
    cone,
    crystal,
    cubic,
    ferromagnet,
    neel,
    path,
    per_site,
)

from ase_gutzwiller import (
    Gutzwiller,
    WannierModel,
    exchange_constants,
    instabilities,
    spin_susceptibility,
    spin_waves,
)
from ase_gutzwiller.properties.response.critical_temperature import Heisenberg, rpa_temperature

pytestmark = pytest.mark.filterwarnings("ignore:The k-point mesh is too coarse")
GAMMA = 0, 0, 0
#: Watson's integral of the simple cubic lattice.
WATSON = 1.516386


def from_spirals(make, q, degrees=1):
    """4 ΔE/(M sin²θ), with all else relaxed."""
    flat, tilted = (make(moments=[cone(1, each)], spiral=q) for each in (0, degrees))
    gain = per_site(tilted) - per_site(flat)
    return 4 * gain / flat.get_magnetic_moment() / np.sin(np.radians(degrees)) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("correlator", CORRELATORS)
@pytest.mark.parametrize("held", [{}, {"moment": 0.7}])
@pytest.mark.filterwarnings("ignore:The state is unstable")
def test_a_magnon_is_a_small_spiral(correlator, held):
    def make(**options):
        weaker = {"u": 2, "j": 0.5} if correlator == "hartree-fock" else {}
        return ferromagnet(correlator=correlator, held=held, **weaker | options)

    atoms, q = make(), (0, 0.25, 0.25)
    goldstone, magnon = spin_waves(atoms, path(atoms, GAMMA, q)).energies[:, 0]
    assert abs(goldstone) < 1e-8
    assert abs(magnon) > 1e-3
    assert magnon == pytest.approx(from_spirals(make, q), rel=5e-3)


def test_the_stiffness_is_that_of_spirals():
    def make(**options):
        return crystal(
            5, 0.7, size=20, width=0.2, correlator="hartree-fock", **{"moments": [1]} | options
        )

    atoms = make()
    waves = spin_waves(atoms, path(atoms, GAMMA))
    expected = from_spirals(make, (0, 0, 0.01), 5) / (2 * np.pi * 0.01) ** 2
    assert waves.stiffness == pytest.approx(expected, rel=0.005)
    assert_allclose(waves.stiffness_tensor, waves.stiffness * np.eye(3), atol=1e-9)
    assert 0 < waves.stiffness_error < 0.005 * waves.stiffness


@pytest.mark.slow
def test_the_mesh_error_covers_the_true_one():
    coarse, fine = (ferromagnet(size=size, width=0.2, u=9, j=2.5) for size in (8, 24))
    coarse, fine = (spin_waves(each, path(each, GAMMA)) for each in (coarse, fine))
    assert (
        fine.stiffness_error
        < 0.02 * abs(coarse.stiffness - fine.stiffness)
        < 0.02 * coarse.stiffness_error
    )


def test_an_anisotropic_crystal_has_a_tensor():
    model = cubic(1, [[[-0.4]], [[-0.3]], [[-0.2]]])
    atoms = crystal(8, 0.6, [1], model=model, size=12, width=0.2, correlator="hartree-fock")
    atoms.rotate(30, (1, 2, 3), rotate_cell=True)
    q = np.array([0.002, -0.003, 0.001])
    waves, vector = spin_waves(atoms, path(atoms, q)), 2 * np.pi * q @ atoms.cell.reciprocal()
    assert waves.energies[0, 0] == pytest.approx(vector @ waves.stiffness_tensor @ vector, rel=1e-3)
    assert np.ptp(np.linalg.eigvalsh(waves.stiffness_tensor)) > 0.2 * waves.stiffness


@pytest.mark.parametrize("correlator", CORRELATORS)
def test_the_antiferromagnet_at_large_u_is_heisenbergs(correlator):
    atoms, exchange = neel(20, size=4, correlator=correlator), 4 / 9 / 20
    q = np.array([GAMMA, (0.002, 0, 0), (0.004, 0, 0), (0.1, 0.2, 0), (0.5, 0, 0)])
    waves = spin_waves(atoms, path(atoms, *q))
    expected = 3 * exchange * np.sqrt(1 - (band(q[1:] @ atoms.cell.reciprocal()) / 2) ** 2)
    assert np.abs(waves.energies[0]).max() < 1e-5
    assert_allclose(waves.energies[1:], np.column_stack([expected] * 2), rtol=0.01)
    assert waves.stiffness is None


@pytest.mark.slow
def test_its_constants_and_temperatures():
    found, exchange = exchange_constants(neel(30, size=4), (4, 4, 4)), 4 / 9 / 30
    first, second = found.by_distance()[:2]
    assert (first.distance, first.number, second.number) == (pytest.approx(1), 6, 12)
    assert first.value == pytest.approx(-exchange / 8, rel=0.01)
    assert abs(second.value) < 0.01 * abs(first.value)
    assert found.mean_field_temperature == pytest.approx(exchange / 2 / kB, rel=0.01)
    assert found.critical_temperature == pytest.approx(exchange / 2 / kB / WATSON, rel=0.01)
    assert "counted twice" in str(found)


def cubic_heisenberg(*sites):
    """Each has the J of its three axes, and a trace of coupling to the others."""
    bonds = [
        (i, i, *step, values[axis % 3])
        for i, values in enumerate(sites)
        for axis, step in enumerate(STEPS)
    ]
    bonds += [(i, 1 - i, 0, 0, 0, 1e-6) for i in range(2)] * (len(sites) - 1)
    table = np.array(bonds)
    return Heisenberg(len(sites), table[:, :2].astype(int), table[:, 2:5], table[:, 5])


@pytest.mark.slow
def test_the_rpa_of_unlike_sublattices():
    """Two that are hardly coupled order at the temperature of the stronger."""
    model = cubic_heisenberg([0.01] * 3, [0.005] * 3)
    assert rpa_temperature(model) == pytest.approx(0.04 / kB / WATSON, rel=0.02)


@pytest.mark.filterwarnings("ignore:critical_temperature may be off")
def test_the_rpa_of_a_layered_magnet():
    """Its Green's function is ln(32 J/J⊥)/4πJ for weak J⊥."""
    expected = 2 / 3 * 4 * np.pi * 0.01 / np.log(32 / 1e-3) / kB
    assert rpa_temperature(cubic_heisenberg([0.01, 0.01, 1e-5])) == pytest.approx(
        expected, rel=0.02
    )
    assert rpa_temperature(cubic_heisenberg([0.01, 0.01, 0])) == 0


def test_vacuum_between_periodic_layers_is_two_dimensions():
    model = cubic(1, [[[-0.3]], [[-0.3]], [[0.0]]])
    cell = [[1, 1, 0], [-1, 1, 0], [0, 0, 1]]
    atoms = crystal(4, 1, [1, -1], model=model, cell=cell, size=(4, 4, 1))
    assert exchange_constants(atoms).critical_temperature == 0


@pytest.mark.filterwarnings("ignore:The state is unstable")
def test_bonds_refer_to_the_atoms_where_they_are():
    atoms = with_moments(fcc("Si").repeat((2, 1, 1)), [1, 1])
    atoms.positions[1] += 5 * atoms.cell[1]
    atoms = attach(atoms, SP, shells=[p_shell(zeta=0, moment=1.2)], correlator="hartree-fock")
    found = exchange_constants(atoms)
    vectors = np.diff(atoms.positions[found.pairs], axis=1)[:, 0] + found.cells @ atoms.cell
    assert_allclose(np.linalg.norm(vectors, axis=1), found.distances)


@pytest.mark.filterwarnings("ignore:The state is unstable")
def test_magnons_are_continuous_on_a_mesh_that_lacks_the_symmetry():
    atoms = ferromagnet(size=(4, 4, 6))
    energies = [spin_waves(atoms, path(atoms, (0, 0, 1 / 6 + x))).energies for x in (0, 1e-7)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The state is unstable")
def test_a_doubled_cell_has_the_folded_magnons():
    one, two = ferromagnet(), ferromagnet(moments=[1, 1], cell=np.diag([1, 1, 2]), size=(8, 8, 4))
    folded = spin_waves(one, path(one, (0.25, 0, 0.125), (0.25, 0, 0.625)))
    waves = spin_waves(two, path(two, (0.25, 0, 0.25)))
    assert_allclose(waves.energies[0], np.sort(folded.energies[:, 0]), atol=1e-7)
    assert waves.stiffness == pytest.approx(folded.stiffness, rel=1e-3)
    constants = [exchange_constants(*each) for each in ((one, (4, 4, 4)), (two, (4, 4, 2)))]
    assert_allclose(
        *([row.value for row in each.by_distance()[:3]] for each in constants), atol=1e-8
    )


def lieb_ferrimagnet():
    """At half filling its moment is 1 μB: that of two edges less that of the corner."""
    atoms = Atoms("Cu3", [(0, 0, 0), (1, 0, 0), (0, 1, 0)], cell=[2, 2, 5], pbc=(1, 1, 0))
    blocks = np.zeros((5, 3, 3))
    blocks[0, 0, 1:] = blocks[0, 1:, 0] = blocks[1, 1, 0] = blocks[2, 0, 1] = -0.3
    blocks[3, 2, 0] = blocks[4, 0, 2] = -0.3
    steps = [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0)]
    model = WannierModel(steps, blocks, atoms=atoms, orbitals={"Cu": ["s"]})
    return crystal(4, 1, [-1, 1, 1], model=model, size=(8, 8, 1))


def test_a_ferrimagnet_has_a_stiffness_and_no_temperature_in_two_dimensions():
    atoms = lieb_ferrimagnet()
    waves = spin_waves(atoms, path(atoms, GAMMA, (0.003, 0, 0)))
    assert atoms.get_magnetic_moment() == pytest.approx(1)
    assert abs(waves.energies[0, 0]) < 1e-7 < 0.01 < waves.energies[0, 1]
    assert waves.energies[1, 0] == pytest.approx(waves.stiffness * (0.003 * np.pi) ** 2, rel=1e-3)
    assert exchange_constants(atoms).critical_temperature == 0


@pytest.mark.slow
def test_magnopy_reads_the_file_and_finds_our_magnons(tmp_path):
    magnopy = pytest.importorskip("magnopy")
    for atoms, signs in (lieb_ferrimagnet(), [-1, 1, 1]), (neel(4, size=4), [1, -1]):
        constants, q = exchange_constants(atoms, 1 + 3 * atoms.pbc), np.array([0.25, 0.5, 0])
        constants.write(tmp_path / "exchange.out")
        assert constants.moments.sum() == pytest.approx(atoms.get_magnetic_moment(), abs=1e-6)
        hamiltonian = magnopy.io.load_tb2j(tmp_path / "exchange.out")
        theirs = magnopy.LSWT(hamiltonian, np.outer(signs, [0, 0, 1])).omega(q, relative=True)
        ours = spin_waves(atoms, path(atoms, q)).energies[0]
        assert_allclose(np.sort(np.real(theirs)), 1e3 * ours, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The state is unstable")
@pytest.mark.parametrize("kpts", [(4, 4, 4), {"size": (4, 4, 4), "gamma": True}])
def test_symmetry_changes_nothing(kpts):
    """Monkhorst and Pack's even mesh lacks the symmetry of fcc, so the state averages over it."""
    atoms = with_moments(fcc("Si"), [2])
    options = {"shells": [p_shell(zeta=0, moment=1.2)], "kpts": kpts}
    reduced = attach(atoms, SP, **options)
    points = path(atoms, GAMMA, (0.5, 0, 0.5), (0.1, 0.1, 0.1))
    energies = spin_waves(reduced, points).energies
    assert abs(energies[0, 0]) < 1e-8
    if isinstance(kpts, dict):
        plain = attach(atoms, SP, symmetry=False, **options)
        assert_allclose(spin_waves(plain, points).energies, energies, atol=1e-7)


def test_an_unstable_state_has_negative_magnons():
    """Its orbitals are quite full or empty. Superexchange is 4t²/U here too."""
    atoms = crystal(40, 1, [1], size=4, occupations=None)
    with pytest.warns(UserWarning, match=r"unstable: a magnon at q = \[0.5, 0.5, 0.5\]"):
        assert spin_waves(atoms, path(atoms, (0.5, 0.5, 0.5))).energies[0, 0] == pytest.approx(
            -6 * 4 / 9 / 40, rel=0.01
        )
    with pytest.warns(UserWarning, match="unstable"):
        assert exchange_constants(atoms, (2, 2, 2)).critical_temperature is None


def test_a_restart_file_serves(tmp_path):
    atoms = neel(3, size=4)
    atoms.calc.write(tmp_path / "neel.gutz")
    stored = Gutzwiller.read_atoms(tmp_path / "neel.gutz", txt=None)
    points = path(atoms, (0.25, 0, 0))
    assert_allclose(
        spin_waves(stored, points).energies, spin_waves(atoms, points).energies, atol=1e-8
    )


@pytest.mark.slow
def test_plots(tmp_path):
    atoms = neel(4, size=4)
    points = atoms.cell.bandpath("GX,LG", npoints=8)
    waves = spin_waves(atoms, points)
    assert waves.plot().dataLim.ymax == pytest.approx(1e3 * waves.energies.max())
    constants = exchange_constants(atoms, (2, 2, 2))
    assert constants.plot().dataLim.ymin == pytest.approx(1e3 * constants.values.min())
    axes = spin_susceptibility(atoms, points, np.linspace(0, 0.4, 20)).plot(
        filename=tmp_path / "map.png"
    )
    assert axes.get_ylim() == (0, 400)
    assert [each.get_text() for each in axes.get_xticklabels()] == ["Γ", "X,L", "Γ"]


def with_path(function):
    return lambda atoms: function(atoms, path(atoms, (0.25, 0, 0)))


ALL = [
    with_path(spin_waves),
    with_path(lambda *arguments: spin_susceptibility(*arguments, [0.1])),
    exchange_constants,
    instabilities,
]


@pytest.mark.parametrize("function", ALL)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed_moment": 0.5}, r"spoils Goldstone's theorem.*Shell\(moment="),
        ({"soc": True}, "leave out soc=True"),
        ({"spiral": (0, 0, 0.25)}, "leave out spiral="),
        ({"external_parameters": "restricted"}, "leave out external_parameters"),
        ({"occupations": "tetrahedron", "correlator": "hartree-fock"}, "needs a smearing"),
        ({"shells": []}, "needs a correlated shell"),
    ],
)
def test_states_without_a_response(function, options, message):
    with pytest.raises(ValueError, match=message):
        function(ferromagnet(size=4, **options))


def test_more_bad_input():
    for function in ALL[0], exchange_constants:
        with pytest.raises(ValueError, match="needs a magnet"):
            function(crystal(1, 0.5, size=4))
    with pytest.raises(ValueError, match="Mott-localised"):
        instabilities(crystal(20, 1, size=4, occupations=None))
    with pytest.raises(ValueError, match="too coarse for qpts"):
        exchange_constants(ferromagnet(size=4), (8, 8, 8))
    with pytest.raises(ValueError, match="qpts must be"):
        instabilities(ferromagnet(), "GX")
    with pytest.raises(TypeError, match="needs atoms with a calculator"):
        spin_waves(bulk("Ni"))
    with pytest.raises(ValueError, match="collinear state"):
        instabilities(crystal(4, 1, [cone(1, 0), cone(1, 150)], cell=1 - np.eye(3), size=2))


@pytest.mark.filterwarnings("default")
def test_a_coarse_mesh_warns():
    atoms = ferromagnet(size=6, width=0.05)
    with pytest.warns(UserWarning, match="too coarse for magnons"):
        spin_waves(atoms, path(atoms, GAMMA))


@pytest.mark.slow
def test_nickels_magnon_is_its_spiral():
    smearing, kpts = {"name": "gaussian", "width": 0.1}, {"size": (16, 16, 16), "gamma": True}

    def make(moments=(0.6,), **options):
        atoms = with_moments(bulk("Ni", a=3.52), moments)
        atoms.calc = Gutzwiller(
            "Ni-Buenemann",
            kpts=kpts,
            occupations=smearing,
            txt=None,
            **options,
        )
        return atoms

    atoms, q = make(), (0, 0, 0.25)
    goldstone, magnon = spin_waves(atoms, path(atoms, GAMMA, q)).energies[:, 0]
    assert abs(goldstone) < 1e-7
    assert magnon == pytest.approx(from_spirals(make, q), rel=2e-3)

"""The result is the zero-temperature ground state, in the order that was asked for."""

import io
import re
import warnings
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from calculator import toys
from numpy.testing import assert_allclose

from ase_gutzwiller import (
    Gutzwiller,
    Kanamori,
    Semicircular,
    Shell,
    WannierModel,
    solve_model,
)

NEEL = [[0, 1, 1], [1, 0, 1], [1, 1, 0]]
STEPS = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
T2G = ["dyz", "dxz", "dxy"]
#: The Brinkman–Rice transition of the semicircle of half width 1.
CRITICAL = 32 / (3 * np.pi)


def gaussian(width):
    return {"name": "gaussian", "width": width}


def attached(blocks, names, interaction, electrons, moments=(0,), size=8, **keywords):
    """On the simple cubic lattice, or with two moments in its Néel cell."""
    site = Atoms("V", cell=[3.84] * 3, pbc=True)
    atoms = make_supercell(site, NEEL) if len(moments) == 2 else site.copy()
    atoms.set_initial_magnetic_moments(moments)
    atoms.calc = Gutzwiller(
        WannierModel(STEPS, blocks, atoms=site, orbitals={"V": names}),
        shells=[Shell("V", names, interaction)],
        electrons=electrons * len(atoms),
        **{"kpts": {"size": (size,) * 3, "gamma": True}, "txt": None} | keywords,
    )
    return atoms


def one_band(u, electrons=1, hopping=1 / 6, **keywords):
    blocks = np.array([0.0] + [-hopping] * 6)[:, None, None]
    return attached(blocks, ["s"], Kanamori(u), electrons, **keywords)


def t2g(u, j, electrons, field=0.0, **keywords):
    """Each orbital hops within its own plane, as in a perovskite."""
    blocks = np.zeros((7, 3, 3))
    blocks[0, 2, 2] = field
    for axis in range(3):
        blocks[1 + axis] = blocks[4 + axis] = np.diag(np.where(np.arange(3) == axis, -0.03, -0.26))
    return attached(blocks, T2G, Kanamori(u, j), electrons, **keywords)


def weight(atoms):
    return atoms.calc.state.shells[0].quasiparticle_weight[0, 0].real


def kinetic_energy(size, hopping):
    """Of the half-filled cubic band on a Monkhorst–Pack mesh."""
    cosines = np.cos(2 * np.pi * (np.arange(size) + 0.5) / size)
    return -np.abs([2 * hopping * sum(each) for each in product(cosines, repeat=3)]).mean()


@pytest.mark.parametrize("hopping", [1 / 6, 0.01])
@pytest.mark.parametrize("z", [0.2, 0.05, 0.01])
def test_the_default_gives_brinkman_and_rices_metal_however_narrow(z, hopping):
    kinetic = kinetic_energy(16, hopping)
    ratio = np.sqrt(1 - z)
    atoms = one_band(-8 * kinetic * ratio, hopping=hopping, kpts=(16, 16, 16))
    # Just before the width is divided again, the smearing that is left lowers Z by a few per cent.
    assert weight(atoms) == pytest.approx(z, rel=0.05)
    assert atoms.get_potential_energy() == pytest.approx(
        kinetic * (1 - ratio) ** 2, abs=0.02 * z * hopping
    )


def test_an_ordinary_metal_keeps_the_default_width():
    default, given = (one_band(1.5, 0.9, **each) for each in ({}, {"occupations": gaussian(0.05)}))
    assert default.calc.state.free_energy == pytest.approx(given.calc.state.free_energy, abs=1e-10)


def test_the_log_names_a_reduced_width_that_gives_the_same_result():
    log = io.StringIO()
    state = one_band(2.4, txt=log).calc.state
    width = float(re.search(r"smearing was reduced to (\S+) eV", log.getvalue())[1])
    given = one_band(2.4, occupations=gaussian(width)).calc.state
    assert width < 0.05
    assert given.free_energy == pytest.approx(state.free_energy, abs=1e-9)


def test_a_mott_insulator_has_no_entropy_by_default():
    state = t2g(10, 1, 2).calc.state
    assert (state.energy, state.free_energy) == pytest.approx((7, 7), abs=1e-10)


def test_forces_are_the_gradient_where_the_width_has_narrowed():
    atoms = bulk("Li", "sc", a=toys.BOND).repeat((2, 1, 1))
    atoms.positions[0, 0] += 0.05
    log = io.StringIO()
    shells = [Shell("Li", "s", Kanamori(40))]
    atoms.calc = Gutzwiller(toys.S, shells=shells, electrons=1.97, kpts=(3, 6, 6), txt=log)
    force, energies = atoms.get_forces()[0, 0], []
    assert "smearing was reduced" in log.getvalue()
    for step in (1e-3, -2e-3):
        atoms.positions[0, 0] += step
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert force == pytest.approx((energies[1] - energies[0]) / 2e-3, abs=2e-5)
    assert abs(force) > 1e-3


@pytest.mark.slow
def test_a_change_of_the_width_between_steps_warns():
    atoms = bulk("Li", "sc", a=toys.BOND)
    shells = [Shell("Li", "s", Kanamori(40))]
    atoms.calc = Gutzwiller(toys.S, shells=shells, electrons=0.95, kpts=(8, 8, 8), txt=None)

    def expand():
        for _ in range(12):
            atoms.get_potential_energy()
            atoms.set_cell(1.03 * atoms.cell, scale_atoms=True)

    with pytest.warns(UserWarning, match="default smearing has followed the width"):
        expand()


def test_a_given_width_that_decides_the_state_warns():
    with pytest.warns(UserWarning, match="0.1 eV decides the state: it gives a Mott insulator"):
        assert weight(one_band(2.5, occupations=gaussian(0.1))) == 0
    assert weight(one_band(2.5)) > 0.05


def test_a_given_width_that_decides_a_later_step_warns():
    atoms = bulk("Li", "sc", a=toys.BOND * 1.19)
    shells, width = [Shell("Li", "s", Kanamori(8))], gaussian(0.1)
    atoms.calc = Gutzwiller(
        toys.S, shells=shells, electrons=1, kpts=(6, 6, 6), occupations=width, txt=None
    )

    def expand():
        while weight(atoms) > 0:
            atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)
            atoms.get_potential_energy()

    atoms.get_potential_energy()
    assert weight(atoms) > 0.2
    with pytest.warns(UserWarning, match="0.1 eV decides the state"):
        expand()


def test_a_given_width_that_does_not_decide_is_silent():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert weight(one_band(6, occupations=gaussian(0.1))) == 0


@pytest.mark.slow
@pytest.mark.parametrize(("electrons", "u", "field"), [(2, 5, 0.01), (1, 6, -0.05)])
def test_a_t2g_antiferromagnet_keeps_its_moment_and_lies_below_hartree_fock(electrons, u, field):
    general, mean_field = (
        t2g(u, 0.65, electrons, field, moments=[electrons, -electrons], size=4, correlator=name)
        for name in ("general", "hartree-fock")
    )
    assert_allclose(general.get_magnetic_moments(), [electrons, -electrons], rtol=0.04)
    assert general.calc.state.free_energy < mean_field.calc.state.free_energy


def test_orders_compare_as_superexchange_says():
    """E(FM) − E(AFM) tends to z t²/U for each site."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel, opposed = (one_band(20, moments=[0.5, m], size=4) for m in (0.5, -0.5))
        difference = parallel.get_potential_energy() - opposed.get_potential_energy()
    assert_allclose(parallel.get_magnetic_moments(), [1, 1], atol=1e-6)
    assert difference / 2 == pytest.approx(6 / 36 / 20, rel=5e-3)


def test_a_lost_moment_warns():
    with pytest.warns(UserWarning, match="ferromagnetic start has lost its moments"):
        solve_model(Semicircular(1), Kanamori(1), electrons=0.8, moment=0.5)


@pytest.mark.slow
def test_an_order_that_turns_into_another_is_named():
    """The sites differ, so no symmetry keeps the ferromagnet that a weak U can't hold."""
    atoms = one_band(2, moments=[0.9, 0.3], size=4, hopping=1 / 4)
    with pytest.warns(UserWarning, match="ferromagnetic start has turned .* is antiferromagnetic"):
        moments = atoms.get_magnetic_moments()
    assert moments[0] == pytest.approx(-moments[1], abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_signs_of_the_start_are_kept(sign):
    atoms = one_band(2, moments=[0.05 * sign, -0.05 * sign], size=4)
    assert (sign * atoms.get_magnetic_moments() * [1, -1] > 0.5).all()


@pytest.mark.slow
def test_orbital_order_starts_from_the_given_occupations():
    """In the ferromagnet with one electron, alternating orbitals gain superexchange."""

    def started(first, second):
        occupations = {0: np.eye(6)[first], 1: np.eye(6)[second]}
        atoms = t2g(6, 0.65, 1, moments=[1, 1], size=4, initial_occupations=occupations)
        fillings = [np.diag(shell.density_matrix).real for shell in atoms.calc.state.shells]
        assert (fillings[0][first], fillings[1][second]) == pytest.approx((1, 1), abs=0.05)
        return atoms.get_potential_energy() / 2

    assert started(0, 0) == pytest.approx(0, abs=1e-6)
    # Each orbital hops to an empty one of its kind on six neighbours, at the price U − 3J.
    assert started(0, 1) == pytest.approx(-(4 * 0.26**2 + 2 * 0.03**2) / (6 - 3 * 0.65), rel=0.08)


@pytest.mark.parametrize("u", [3.6, 5, 12])
def test_the_charge_gap_of_one_band_is_brinkman_and_rices(u):
    result = solve_model(Semicircular(1), Kanamori(u), electrons=1)
    assert result.charge_gap == pytest.approx(u * np.sqrt(1 - CRITICAL / u), rel=3e-3)


def test_the_charge_gap_on_a_mesh_and_from_a_file(tmp_path):
    atoms = one_band(5, kpts=(8, 8, 8))
    expected = 5 * np.sqrt(1 + 8 * kinetic_energy(8, 1 / 6) / 5)
    assert atoms.calc.state.charge_gap == pytest.approx(expected, rel=5e-3)
    atoms.calc.write(tmp_path / "mott.gutz")
    assert Gutzwiller(restart=tmp_path / "mott.gutz").state.charge_gap == pytest.approx(
        expected, rel=5e-3
    )


def test_the_charge_gap_is_the_jump_of_the_fermi_level():
    def solve(electrons):
        return solve_model(Semicircular("t2g"), Kanamori(8, 0.8), electrons=electrons)

    jump = solve(2.002).fermi_level - solve(1.998).fermi_level
    assert solve(2).charge_gap == pytest.approx(jump, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("level", [3.0, 7.0])
def test_the_charge_gap_ends_at_an_uncorrelated_band_that_lies_inside_it(level):
    blocks = np.array([np.diag([0, level])] + [np.diag([-1 / 6, -0.05])] * 6)
    atoms = Atoms("V", cell=[3.84] * 3, pbc=True)
    atoms.calc = Gutzwiller(
        WannierModel(STEPS, blocks, atoms=atoms, orbitals={"V": ["s", "pz"]}),
        shells=[Shell("V", "s", Kanamori(5), double_counting=0.0)],
        electrons=1,
        kpts=(8, 8, 8),
        txt=None,
    )
    half = 2.5 * np.sqrt(1 + 8 * kinetic_energy(8, 1 / 6) / 5)
    upper = min(2.5 + half, level - 0.3 * np.cos(np.pi / 8))
    assert atoms.calc.state.charge_gap == pytest.approx(upper - (2.5 - half), abs=0.03)


def test_a_saturated_ferromagnet_is_a_band_insulator():
    atoms = t2g(6, 0.9, 3, moments=[3], size=4)
    assert atoms.get_magnetic_moment() == pytest.approx(3)
    assert weight(atoms) == pytest.approx(1, abs=1e-5)


def test_a_start_that_collapses_is_not_traded_for_a_higher_saturated_state():
    lattice, interaction = Semicircular(1), Kanamori(2.5)
    with pytest.warns(UserWarning, match="lost its moments"):
        result = solve_model(lattice, interaction, electrons=1, moment=0.4)
    assert result.energy == pytest.approx(-CRITICAL / 8 * (1 - 2.5 / CRITICAL) ** 2, abs=1e-7)


def test_a_metal_has_no_charge_gap_and_an_antiferromagnet_that_of_its_bands():
    assert solve_model(Semicircular(1), Kanamori(2), electrons=1).charge_gap == 0
    assert one_band(6, 0.95).calc.state.charge_gap == 0
    # This mesh misses the surface on which the folded bands meet.
    assert one_band(1, moments=[0, 0], kpts=(4, 4, 4)).calc.state.charge_gap == 0
    # In mean-field theory the Néel state's gap is U m.
    atoms = one_band(4, moments=[1, -1], size=4, correlator="hartree-fock")
    assert atoms.calc.state.charge_gap == pytest.approx(
        4 * atoms.get_magnetic_moments()[0], abs=1e-4
    )


@pytest.mark.parametrize("case", ["repulsion", "other starts", "pairing"])
def test_the_last_step_of_the_log_is_the_result(case):
    log = io.StringIO()
    if case == "repulsion":
        atoms = bulk("Fe")
        atoms.calc = Gutzwiller("Fe", kpts=(4, 4, 4), correlator="hartree-fock", txt=log)
    else:
        atoms = one_band(2.2, txt=log, **({"pairing": "singlet"} if case == "pairing" else {}))
    free_energy = atoms.calc.state.free_energy
    steps = re.findall(r"^ *\d+ +[\d.]+ +(-?[\d.]+) +\d\.\de", log.getvalue(), re.M)
    assert float(steps[-1]) == pytest.approx(free_energy, abs=1e-8)


def test_the_interaction_energy_is_u_times_the_double_occupancy():
    result = solve_model(Semicircular(1), Kanamori(2), electrons=1)
    assert result.energy_terms["interaction"] == pytest.approx((1 - 2 / CRITICAL) / 2, abs=1e-6)
    assert sum(result.energy_terms.values()) == pytest.approx(result.energy, abs=1e-10)

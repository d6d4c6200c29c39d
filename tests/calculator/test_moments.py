"""Charges, moments, held quantities and the quasi-particle bands of a structure."""

import numpy as np
import pytest
from ase import Atoms
from ase.dft.kpoints import monkhorst_pack
from calculator.toys import (
    CORRELATORS,
    SP,
    S,
    alloy,
    attach,
    caesium_chloride,
    fcc,
    p_shell,
    rattled_trio,
    s_shell,
    with_moments,
)
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.special import erfc

from ase_gutzwiller import Kanamori, Shell


def test_the_reported_matrices_rebuild_the_state():
    """r, η and the Fermi level give the bands, densities, charges and energy terms anew."""
    atoms = attach(rattled_trio(0.5), SP, shells=[p_shell(moment=0.4)], kpts=(1, 2, 3))
    state, bare = atoms.calc.state, SP._tight_binding(atoms)
    hopping = bare.bloch(monkhorst_pack((1, 2, 3)))[0]
    rows = [slice(1, 4), slice(5, 8)]
    levels = [hopping.mean(axis=0)[each, each] for each in rows]
    hopping = hopping - block_diag(0, levels[0], 0, levels[1], 0)
    kinetic, onsite, filled = 0.0, 0.0, []
    for spin in slice(0, 3), slice(3, 6):
        r, eta, physical, quasi = (
            [getattr(shell, name)[spin, spin] for shell in state.shells]
            for name in (
                "renormalisation",
                "onsite_energies",
                "density_matrix",
                "quasiparticle_density_matrix",
            )
        )
        narrowing = block_diag(1, r[0], 1, r[1], 1)
        narrowed = narrowing @ hopping @ narrowing.conj().T
        energies, vectors = np.linalg.eigh(narrowed + block_diag(0, eta[0], 0, eta[1], 0))
        shares = erfc((energies - state.fermi_level) / 0.3) / 2
        density = (vectors * shares[:, None]) @ vectors.conj().swapaxes(1, 2)
        assert_allclose([density.mean(axis=0)[each, each] for each in rows], quasi, atol=1e-6)
        kinetic += np.vdot(density, narrowed).real / 6
        onsite += np.vdot(physical, levels).real
        filled.append(np.add.reduceat(np.diag(density.mean(axis=0)).real, [0, 4, 8]))
    assert_allclose(atoms.get_charges(), [3.4, 3.4, 1] - np.sum(filled, axis=0), atol=1e-6)
    assert_allclose(atoms.get_magnetic_moments(), filled[0] - filled[1], atol=1e-6)
    assert atoms.get_magnetic_moment() == pytest.approx(np.sum(filled[0] - filled[1]), abs=1e-6)
    assert state.energy_terms["kinetic"] == pytest.approx(kinetic, abs=1e-6)
    assert state.energy_terms["onsite"] == pytest.approx(onsite, abs=1e-6)
    assert state.energy_terms["repulsion"] == SP.repulsion(atoms)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "symbol", "shell", "electrons"),
    [(S, "Li", s_shell(), 0.8), (SP, "Si", p_shell(), 3), (SP, "Si", p_shell(occupation=1.5), 3)],
)
def test_the_fermi_level_is_the_chemical_potential(model, symbol, shell, electrons):
    fewer, middle, more = (
        attach(fcc(symbol), model, shells=[shell], electrons=electrons + step)
        for step in (-1e-3, 0, 1e-3)
    )
    slope = (more.calc.state.free_energy - fewer.calc.state.free_energy) / 2e-3
    assert middle.calc.get_fermi_level() == pytest.approx(slope, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("correlator", CORRELATORS)
def test_holding_the_free_moment_changes_nothing(correlator):
    atoms = caesium_chloride("Li2", [1, -1])
    free = attach(atoms, S, shells=[s_shell(7)], correlator=correlator)
    moment, energy = free.get_magnetic_moments()[0], free.calc.state.free_energy
    same, smaller = (
        attach(atoms, S, shells=[s_shell(7, moment=value)], correlator=correlator)
        for value in (moment, 0.8 * moment)
    )
    assert same.calc.state.free_energy == pytest.approx(energy, abs=1e-8)
    assert list(same.calc.state.constraint_fields.values()) == pytest.approx([0], abs=1e-4)
    assert_allclose(smaller.get_magnetic_moments(), [0.8 * moment, -0.8 * moment], atol=1e-6)
    assert smaller.calc.state.free_energy > energy + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("start", "held"), [(0, 0.5), (1, -0.5), (-1, 0.5), (1, 0)])
def test_the_total_moment_is_held_from_any_start(start, held):
    atoms = attach(caesium_chloride(moments=[start, 0]), SP, shells=[p_shell()], fixed_moment=held)
    assert atoms.get_magnetic_moment() == pytest.approx(held, abs=1e-6)
    atoms.calc.set(fixed_moment=held + 0.1)
    assert atoms.get_magnetic_moments().sum() == pytest.approx(held + 0.1, abs=1e-6)


@pytest.mark.parametrize(
    ("start", "held", "sign"), [(0, 1, 1), (0, -1, -1), (-2, 1, -1), (-2, -1, 1)]
)
def test_a_shell_moment_counts_along_the_initial_one(start, held, sign):
    atoms = attach(with_moments(fcc("Si"), [start]), SP, shells=[p_shell(moment=0.4 * held)])
    assert_allclose(atoms.calc.state.shells[0].spin_moment, [0, 0, 0.4 * sign], atol=1e-6)


@pytest.mark.parametrize("soc", [False, True])
@pytest.mark.parametrize("second", [1, -1])
def test_a_shell_is_held_at_no_moment_between_magnetic_neighbours(soc, second):
    places = [(0, 0, -2.4), (0, 0, 0), (0, 0, 2.4)]
    atoms = Atoms("SiLiSi", places, magmoms=np.outer([1, 0, second], [0.6, 0, 0.8]))
    shells = [p_shell(moment=0.5), s_shell(moment=0, double_counting="amf")]
    atoms = attach(atoms, SP, shells=shells, soc=soc, correlator="hartree-fock")
    assert_allclose(atoms.calc.state.shells[1].spin_moment, 0, atol=1e-6)


def test_shells_that_hold_all_electrons():
    shells = [Shell("Si", "s", Kanamori(2), occupation=1.5), p_shell(occupation=1.9)]
    atoms = attach(fcc("Si"), SP, shells=shells)
    assert [each.occupation for each in atoms.calc.state.shells] == pytest.approx([1.5, 1.9])


@pytest.mark.parametrize("shells", [[], [p_shell()], [p_shell(), s_shell(double_counting="fll")]])
def test_charging_energy_and_local_neutrality(shells):
    free, soft, neutral = (
        attach(caesium_chloride(), alloy(*head), shells=shells)
        for head in ([], ["charging 2"], ["charging neutral"])
    )
    charges = soft.get_charges()
    assert 1e-3 < abs(charges[0]) < abs(free.get_charges()[0])
    assert charges.sum() == pytest.approx(0, abs=1e-8)
    assert soft.calc.state.energy_terms["charging"] == pytest.approx(charges @ charges, abs=1e-6)
    assert_allclose(neutral.get_charges(), 0, atol=1e-6)
    energies = [each.calc.state.free_energy for each in (free, soft, neutral)]
    assert energies[0] < energies[1] - charges @ charges < energies[1] < energies[2]


@pytest.mark.parametrize("symbols", ["SiLi", "LiSi"])
def test_neutrality_beside_a_shell_that_already_holds_it(symbols):
    held, free = (
        attach(caesium_chloride(symbols), alloy("charging neutral"), shells=[s_shell(**options)])
        for options in ({"occupation": 1}, {"double_counting": 0})
    )
    assert held.get_potential_energy() == pytest.approx(free.get_potential_energy(), abs=1e-6)
    assert len(held.calc.state.constraint_fields) == 1


def test_a_charged_cell_shows_its_charge():
    atoms = attach(caesium_chloride(), alloy("charging 2"), shells=[p_shell()], electrons=4)
    charges = atoms.get_charges()
    assert charges.sum() == pytest.approx(0.4)
    assert atoms.calc.state.energy_terms["charging"] == pytest.approx(charges @ charges, abs=1e-6)

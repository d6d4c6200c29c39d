"""Forces and stress are the derivatives of the free energy."""

import io

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.calculator import PropertyNotImplementedError
from calculator.toys import (
    BOND,
    CORRELATORS,
    SP,
    S,
    alloy,
    attach,
    caesium_chloride,
    fcc,
    mesh,
    p_shell,
    rattled,
    rattled_trio,
    s_shell,
    with_moments,
)
from models.published_files import nrl_text, write_family
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from ase_gutzwiller import Kanamori, Shell, Slater, read_model

SMALL = {"kpts": (1, 2, 2)}
TILTED = np.array([0.3, -0.4, 0.5])
slow = pytest.mark.slow


def assert_gradient(atoms, stress=True, step=3e-4):
    """Central differences along a random unit displacement and a random unit strain."""
    random = np.random.default_rng(1)
    cell, positions, forces = atoms.cell.array.copy(), atoms.get_positions(), atoms.get_forces()
    shift, strain = random.normal(size=positions.shape), random.normal(size=(3, 3))
    shift, strain = (each / np.linalg.norm(each) for each in (shift, strain + strain.T))
    checks = [("force", shift, 0 * strain, -np.vdot(forces, shift), 1.0, 1e-4)]
    if stress:
        expected = np.vdot(atoms.get_stress(voigt=False), strain)
        checks.append(("stress", 0 * shift, strain, expected, atoms.get_volume(), 1e-5))
    assert np.abs(forces).max() > 0.01
    assert_allclose(forces.sum(axis=0), 0, atol=1e-9)
    for name, move, stretch, expected, volume, tolerance in checks:
        energies = []
        for length in step, -step:
            deformation = np.eye(3) + length * stretch
            atoms.cell = cell @ deformation
            atoms.positions = (positions + length * move) @ deformation
            energies.append(atoms.get_potential_energy(force_consistent=True))
        slope = (energies[0] - energies[1]) / (2 * step * volume)
        print(f"{name} error {abs(slope - expected):.1e}")
        assert slope == pytest.approx(expected, abs=tolerance)


def pair(moment=0.0):
    return rattled(caesium_chloride(moments=np.multiply.outer([1, 0], moment)))


#: Starting moment, head of the set, and parameters.
CASES = {
    "fll": (0, [], {"shells": [p_shell()]}),
    "amf and nominal": (
        0,
        [],
        {
            "shells": [
                p_shell(double_counting="amf"),
                s_shell(double_counting={"name": "nominal", "occupation": 1}),
            ]
        },
    ),
    "held": (1, [], {"shells": [p_shell(occupation=1.7, moment=0.5)]}),
    "spin-orbit": (0, [], {"shells": [p_shell()], "soc": True}),
    "held spinor": (TILTED, [], {"shells": [p_shell(occupation=1.7, moment=0.5)], "soc": True}),
    "charging": (0, ["charging 3"], {"shells": [p_shell()], "electrons": 4.2}),
    "neutral": (1, ["charging neutral"], {"shells": [p_shell(moment=0.5)]}),
    "fermi-dirac": (
        0,
        [],
        {"shells": [p_shell()], "occupations": {"name": "fermi-dirac", "width": 0.2}},
    ),
}
QUICK = [("amf and nominal", "general"), ("neutral", "multiplet"), ("held spinor", "hartree-fock")]


@pytest.mark.parametrize(
    ("case", "correlator"),
    [
        pytest.param(case, name, marks=[slow] * ((case, name) not in QUICK))
        for case in CASES
        for name in CORRELATORS
    ],
)
def test_our_own_format(case, correlator):
    moment, head, parameters = CASES[case]
    assert_gradient(attach(pair(moment), alloy(*head), correlator=correlator, **parameters))


@pytest.mark.parametrize("head", [[], ["charging 3"], ["charging neutral"]])
def test_plain_tight_binding(head):
    assert_gradient(attach(rattled_trio(), alloy(*head), shells=[], **SMALL))


@slow
@pytest.mark.parametrize("correlator", CORRELATORS)
def test_free_moments_and_a_held_total(correlator):
    atoms = rattled(with_moments(caesium_chloride("Li2").repeat((2, 1, 1)), [1, -1, 1, -1]))
    free = attach(atoms, S, shells=[s_shell(6)], correlator=correlator, **SMALL)
    assert np.abs(free.get_magnetic_moments()).min() > 0.1
    assert_gradient(free)
    atoms = with_moments(atoms, None)
    assert_gradient(attach(atoms, S, shells=[s_shell(1)], correlator=correlator, fixed_moment=0.6))


@slow
def test_canted_moments_with_held_directions():
    atoms = with_moments(rattled_trio(), [TILTED, (1, 0, 0), (0, 0, 0)])
    shells = [Shell("Si", "p", Slater(1.5, 0.2), moment=0.4, zeta=0.2, double_counting="amf")]
    assert_gradient(attach(atoms, SP, shells=shells, soc=True, **SMALL))


@slow
def test_a_mott_insulator_feels_only_the_repulsion():
    atoms = attach(rattled(fcc("Li").repeat((3, 1, 1))), S, shells=[s_shell(40)], **SMALL)
    assert not atoms.calc.state.shells[0].quasiparticle_weight.any()
    assert_gradient(atoms)


@pytest.mark.slow
@pytest.mark.parametrize("pbc", [(0, 0, 0), (0, 1, 0), (0, 1, 1)])
def test_open_boundaries(pbc):
    atoms = pair()
    atoms.pbc = pbc
    atoms.cell[~atoms.pbc] = 0
    assert_gradient(attach(atoms, SP, shells=[p_shell()]), stress=False)


@pytest.mark.parametrize("shells", [[], [p_shell()]])
def test_forces_with_tetrahedra(shells):
    atoms = attach(pair(), SP, shells=shells, kpts=mesh(6), occupations="tetrahedron")
    assert_gradient(atoms, stress=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A shell has less symmetry")
@pytest.mark.parametrize("soc", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(
    "correlator", ["general", *(pytest.param(name, marks=slow) for name in CORRELATORS[1:])]
)
@pytest.mark.parametrize("kind", ["nrl", "dftb"])
def test_sets_with_an_overlap(kind, correlator, soc, tmp_path):
    if kind == "nrl":
        (tmp_path / "ni_par").write_text(nrl_text())
        model, atoms = read_model(tmp_path / "ni_par"), bulk("Ni", a=3.6).repeat((2, 1, 1))
    else:
        model = read_model(write_family(tmp_path), charging="hubbard")
        atoms = bulk("NiO", "rocksalt", a=4.2)
    atoms = rattled(with_moments(atoms, np.outer(atoms.symbols == "Ni", TILTED)))
    # These sets have narrow d bands, so the interaction is weak and the shell is partly filled.
    shell = Shell("Ni", "t2g", Kanamori(0.4, 0.05), moment=0.3, zeta=0.1, double_counting="amf")
    parameters = {"correlator": correlator, "soc": soc, "electrons": 12} | SMALL
    assert_gradient(attach(atoms, model, shells=[shell], **parameters))


@slow
def test_bundled_nickel():
    assert_gradient(attach(rattled(bulk("Ni", a=3.52).repeat((2, 1, 1))), "Ni", kpts=(2, 4, 4)))


@pytest.mark.parametrize("correlator", CORRELATORS[:2])
def test_a_dimer_against_brinkman_and_rice(correlator):
    """E = −2t (1 − U/8t)² + repulsion."""
    length, u = 2.3, 4.0
    t, repulsion = (BOND / length) ** 2, 0.07 * (BOND / length) ** 10
    atoms = Atoms("Li2", [(0, 0, 0), length * np.array([0.6, 0, 0.8])])
    cold = {"name": "gaussian", "width": 0.01}
    atoms = attach(atoms, S, shells=[s_shell(u)], correlator=correlator, occupations=cold)
    energy = repulsion - 2 * t * (1 - u / (8 * t)) ** 2
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-8)
    push = (10 * repulsion - 4 * t * (1 - (u / (8 * t)) ** 2)) / length
    assert_allclose(atoms.get_forces(), push * np.outer([-1, 1], [0.6, 0, 0.8]), atol=1e-5)


@pytest.mark.parametrize("soc", [False, pytest.param(True, marks=slow)])
def test_forces_and_stress_turn_with_the_cell(soc):
    turn = Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
    turned = pair(turn @ TILTED)
    turned.set_cell(turned.cell @ turn.T, scale_atoms=True)
    first, second = (
        attach(each, SP, shells=[p_shell(moment=0.5)], soc=soc) for each in (pair(TILTED), turned)
    )
    assert_allclose(second.get_forces(), first.get_forces() @ turn.T, atol=1e-5)
    stress = turn @ first.get_stress(voigt=False) @ turn.T
    assert_allclose(second.get_stress(voigt=False), stress, atol=1e-6)


def polar_crystal():
    atoms = bulk("SiLi", "wurtzite", a=2.7, c=6.4, u=0.37)
    return atoms, SP, {"shells": [p_shell()], "kpts": mesh(3, 3, 2)}


def dimerised_antiferromagnet():
    atoms = caesium_chloride("Li2", [1, -1])
    atoms.positions[1] += 0.1
    return atoms, S, {"shells": [s_shell(7)]}


def charged_spinor_magnet():
    atoms = caesium_chloride(moments=[(1, 1, 1), (0, 0, 0)])
    atoms.positions[1] += 0.1
    return atoms, alloy("charging 3"), {"shells": [p_shell(moment=0.5)], "soc": True}


@pytest.mark.parametrize("make", [polar_crystal, dimerised_antiferromagnet, charged_spinor_magnet])
def test_the_wedge_gives_the_gradient_of_the_whole_zone(make):
    atoms, model, parameters = make()
    reduced, whole = (attach(atoms, model, symmetry=flag, **parameters) for flag in (True, False))
    assert len(reduced.calc.get_ibz_k_points()) < len(whole.calc.get_ibz_k_points()) / 2
    assert np.abs(whole.get_forces()).max() > 0.01
    assert_allclose(reduced.get_forces(), whole.get_forces(), atol=1e-5)
    assert_allclose(reduced.get_stress(), whole.get_stress(), atol=1e-6)


def test_a_cubic_crystal_has_a_pressure_alone_on_a_mesh_that_is_not_cubic():
    atoms = attach(fcc("Si"), SP, shells=[p_shell()], kpts=(4, 4, 4))
    stress, volume, cell = atoms.get_stress(), atoms.get_volume(), atoms.cell.array.copy()
    energies = []
    for scale in 1.0001, 0.9999:
        atoms.cell = cell * scale
        energies.append(atoms.get_potential_energy(force_consistent=True))
    assert_allclose(stress[:3], (energies[0] - energies[1]) / (6e-4 * volume), atol=1e-5)
    assert_allclose(stress[3:], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("atoms", "model", "parameters", "name", "message"),
    [
        (bulk("Ni", a=3.52), "Ni-Buenemann", {"shells": None}, "forces", '"Ni"'),
        (pair(), SP, {"external_parameters": "restricted"}, "forces", 'external_parameters="all"'),
        (pair(), SP, {"fixed_moment": 0.3}, "forces", r"Hold Shell\(moment="),
        (pair(), SP, {"fixed_moment": 0.3}, "stress", r"Hold Shell\(moment="),
        (pair(), SP, {"occupations": "tetrahedron"}, "stress", '"gaussian"'),
        (Atoms("Si2", [(0, 0, 0), (0, 0, 2.3)]), SP, {}, "stress", "set all three vectors"),
    ],
)
def test_refusals_come_before_any_work(atoms, model, parameters, name, message):
    log = io.StringIO()
    atoms = attach(atoms, model, txt=log, **{"shells": [p_shell()]} | parameters)
    with pytest.raises(PropertyNotImplementedError, match=message):
        getattr(atoms, f"get_{name}")()
    assert not log.getvalue()

"""Double counting against the textbook formulae, and spin-polarised models."""

from functools import cache

import numpy as np
import pytest
from ase import Atoms
from calculator.toys import SP, attach, fcc, mesh, p_shell, with_moments
from numpy.testing import assert_allclose
from wannier.files import DATA, needs_data

from ase_gutzwiller import Kanamori, Shell, Slater, WannierModel, read_model

U, J = 3.0, 0.5


def localised(n):
    return U * n * (n - 1) / 2 - J * n * (n - 2) / 4


def localised_potential(n):
    return U * (n - 0.5) - J * (n - 1) / 2


#: The argument, E_dc(N) and its derivative, for a p shell.
SCHEMES = {
    "fll": ("fll", localised, localised_potential),
    "amf": (
        "amf",
        lambda n: U * n**2 / 2 - (U + 2 * J) / 3 * n**2 / 4,
        lambda n: U * n - (U + 2 * J) / 3 * n / 2,
    ),
    "nominal": (
        {"name": "nominal", "occupation": 2},
        lambda n: localised(2) + localised_potential(2) * (n - 2),
        lambda n: localised_potential(2),
    ),
    "constant": (3.7, lambda n: 3.7 * n, lambda n: 3.7),
}


def solve(atoms, model, **parameters):
    atoms = attach(atoms, model, **parameters)
    return atoms.calc.state


@pytest.mark.parametrize("name", SCHEMES)
def test_energy_term_and_potential(name):
    scheme, energy, potential = SCHEMES[name]
    state = solve(fcc("Si"), SP, shells=[p_shell(double_counting=scheme)])
    n = state.shells[0].occupation
    assert state.energy_terms["double_counting"] == pytest.approx(-energy(n), abs=1e-8)
    assert sum(state.energy_terms.values()) == pytest.approx(state.energy)
    held = solve(fcc("Si"), SP, shells=[p_shell(occupation=n)])
    assert held.energy_terms["double_counting"] == 0
    assert held.free_energy - energy(n) == pytest.approx(state.free_energy, abs=1e-7)
    assert list(held.constraint_fields.values()) == pytest.approx([-potential(n)], abs=1e-4)


def test_around_mean_field_cancels_the_mean_field_of_even_orbitals():
    shells = [p_shell(double_counting="amf")]
    state = solve(fcc("Si"), SP, shells=shells, correlator="hartree-fock")
    bare = solve(fcc("Si"), SP, shells=[])
    assert state.free_energy == pytest.approx(bare.free_energy, abs=1e-9)
    assert_allclose(state.eigenvalues, bare.eigenvalues, atol=1e-6)


def polarised(splittings, signs=(1,)):
    """The cubic toy, with p levels that are split by hand."""
    atoms = Atoms("Si", cell=[2.6] * 3, pbc=True).repeat((len(signs), 1, 1))
    bare = SP._tight_binding(atoms)
    names = [orbital.name for orbital in bare.orbitals]
    field = np.diag(np.kron(signs, [0, 1, 1, 1])) * splittings / 2
    home = ~bare.translations.any(axis=1)[:, None, None]
    blocks = [bare.blocks[0] - sign * field * home for sign in (1, -1)]
    return WannierModel(bare.translations, blocks, atoms=atoms, orbitals={"Si": names[:4]})


@cache
def bare_magnet():
    model = polarised(1.0)
    return model, solve(model.atoms, model, shells=[], electrons=3.4)


@pytest.mark.parametrize(
    ("start", "soc"), [(0.0, False), (-1.0, False), ((0.6, 0, 0.8), False), ((0, 1, 0), True)]
)
def test_mean_field_on_a_polarised_model_gives_the_model_back(start, soc):
    model, bare = bare_magnet()
    shells = [p_shell(double_counting="amf", zeta=0)]
    atoms = with_moments(model.atoms, [start])
    state = solve(atoms, model, shells=shells, electrons=3.4, correlator="hartree-fock", soc=soc)
    moment = bare.total_spin_moment[2]
    assert moment > 0.2
    assert state.free_energy == pytest.approx(bare.free_energy, abs=1e-8)
    axis = start if np.ndim(start) else (0, 0, 1)
    assert_allclose(state.total_spin_moment, np.multiply(axis, moment), atol=1e-5)


def test_a_polarised_antiferromagnet_keeps_its_order():
    model, shells = polarised(1.0, (1, -1)), [p_shell()]
    state = solve(model.atoms, model, shells=shells, electrons=6.8)
    assert state.spin_moments[0, 2] == pytest.approx(-state.spin_moments[1, 2], abs=1e-6)
    assert state.spin_moments[0, 2] > 0.1
    with pytest.raises(ValueError, match=r"do not follow the order.* Leave them at zero"):
        solve(with_moments(model.atoms, [1, 1]), model, shells=shells, electrons=6.8)


@pytest.mark.slow
def test_a_moment_that_the_double_counting_reverses_is_reported():
    model = polarised(1.0, (1, -1))
    with pytest.warns(UserWarning, match=r"turned against .* use \"fll\""):
        state = solve(model.atoms, model, shells=[p_shell(double_counting="amf")], electrons=6.8)
    assert state.spin_moments[0, 2] < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The moment of atom 0")
@pytest.mark.parametrize("name", [*SCHEMES, "held"])
def test_the_exchange_of_a_polarised_model_is_not_counted_twice(name):
    """It equals the model whose splitting is smaller by I·M₀, with nothing taken out."""
    model, _ = bare_magnet()
    free = [Shell("Si", "p", Kanamori(0), double_counting=0)]
    own = solve(model.atoms, model, shells=free, electrons=3.4).shells[0].spin_moment[2]
    options = {"occupation": 1.8} if name == "held" else {"double_counting": SCHEMES[name][0]}
    state = solve(model.atoms, model, shells=[p_shell(**options)], electrons=3.4)
    shell, stoner = state.shells[0], (U + 2 * J) / 3 if name == "amf" else J
    charge = 0 if name == "held" else SCHEMES[name][1](shell.occupation)
    spin = stoner * own * (own / 4 - shell.spin_moment[2] / 2)
    assert state.energy_terms["double_counting"] == pytest.approx(-charge - spin, abs=1e-6)
    weaker, shells = (
        polarised(1 - stoner * own),
        [p_shell(occupation=shell.occupation, double_counting=0)],
    )
    plain = solve(weaker.atoms, weaker, shells=shells, electrons=3.4)
    assert plain.energy_terms["double_counting"] == 0
    expected = plain.free_energy - charge - stoner * own**2 / 4
    assert state.free_energy == pytest.approx(expected, abs=1e-6)


@needs_data
@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "element", "electrons", "interaction"),
    [
        ("w90_Fe_bcc_updown", "Fe", 8, Slater(2.3, 0.9)),
        ("w90_SrMnO3_updown", "Mn", 21, Slater(3.0, 0.9)),
    ],
)
def test_real_polarised_models_keep_their_moment(folder, element, electrons, interaction):
    model = read_model(DATA / folder).symmetrized(tolerance=0.05)
    common = {"electrons": electrons, "kpts": mesh(8), "occupations": None}
    moments = [solve(model.atoms, model, shells=[], **common).total_spin_moment[2]]
    for scheme in "fll", "amf":
        shells = [Shell(element, "d", interaction, double_counting=scheme)]
        moments.append(solve(model.atoms, model, shells=shells, **common).total_spin_moment[2])
    print("bare, fll, amf:", np.round(moments, 3))
    assert moments[1] == pytest.approx(moments[0], rel=0.15)

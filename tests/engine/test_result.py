"""What `solve_model` returns, and what it refuses."""

import io
import pickle
from dataclasses import FrozenInstanceError
from functools import cache
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ase_gutzwiller import ConvergenceError, Kanamori, Semicircular, Slater, Tabulated, solve_model

U, J, ZETA, LEVELS = 1.8, 0.25, 0.2, np.array([0.0, 0.0, 0.2])


@cache
def t2g(correlator="general", u=U, width=1.0, level=1.0, zeta=ZETA):
    return solve_model(
        Semicircular(3, width, level * LEVELS),
        Kanamori(u, J * u / U),
        electrons=2.3,
        zeta=zeta,
        correlator=correlator,
        occupations={"name": "fermi-dirac", "width": 0.05},
    )


@pytest.mark.slow
@pytest.mark.parametrize("correlator", ["general", "multiplet", "hartree-fock"])
def test_each_energy_term_is_the_derivative_by_its_own_strength(correlator):
    result, step = t2g(correlator), 1e-3
    strengths = {
        "kinetic": ("width", 1),
        "onsite": ("level", 1),
        "spin_orbit": ("zeta", ZETA),
        "interaction": ("u", U),
    }
    for term, (name, value) in strengths.items():
        ahead, behind = (t2g(correlator, **{name: value * (1 + s)}) for s in (step, -step))
        slope = (ahead.free_energy - behind.free_energy) / (2 * step)
        assert result.energy_terms[term] == pytest.approx(slope, abs=1e-5), term
    assert sum(result.energy_terms[term] for term in strengths) == pytest.approx(result.energy)
    assert result.free_energy < result.energy - 0.01


@pytest.mark.parametrize("correlator", ["general", "multiplet", "hartree-fock"])
def test_term_probabilities_give_the_interaction_energy(correlator):
    result = t2g(correlator)
    shell = result.shells[0]
    # H = (U − 3J) N(N−1)/2 − 2J S(S+1) − J L(L+1)/2 + 5JN/2, where L counts as in a p shell.
    spin = {"¹": 0, "²": 0.75, "³": 2, "⁴": 3.75}
    energy = 0.0
    for n, terms in shell.term_probabilities.items():
        assert sum(terms.values()) == pytest.approx(shell.valence_probabilities[n])
        orbital = {"A1": 0, "A2": 0, "E": 6, "T1": 6 if n % 2 else 2, "T2": 2 if n % 2 else 6}
        for name, probability in terms.items():
            hund = 2.5 * n - 2 * spin[name[0]] - orbital[name[1:]] / 2
            energy += probability * ((U - 3 * J) * comb(n, 2) + J * hund)
    assert result.energy_terms["interaction"] == pytest.approx(energy, abs=1e-5)
    assert shell.valence_probabilities.sum() == pytest.approx(1)
    assert shell.valence_probabilities @ np.arange(7) == pytest.approx(2.3, abs=1e-6)


def test_splittings_of_the_mean_field():
    lattice = Semicircular(["dxy", "dz2"], onsite=[0, 0.3])
    shell = solve_model(
        lattice, Kanamori(1.9, 0.6), electrons=1.2, moment=-1, correlator="hartree-fock"
    ).shells[0]
    up, down = np.diag(shell.density_matrix).reshape(2, 2)
    moments, charges = down - up, down + up
    assert shell.spin_moment[2] == pytest.approx(-moments.sum())
    assert moments.min() > 0.1
    splittings = dict(zip(shell.orbitals, 1.9 * moments + 0.6 * moments[::-1], strict=True))
    assert dict(shell.exchange_splittings) == pytest.approx(splittings, abs=1e-5)
    field = -0.3 + (1.9 / 2 - 0.7 + 0.6 / 2) * (charges[0] - charges[1])
    assert shell.crystal_field == pytest.approx(field, abs=1e-5)


def test_effective_zeta_is_the_bare_one_without_interaction():
    shell = solve_model(Semicircular("p"), Kanamori(0), electrons=2, zeta=0.3).shells[0]
    assert shell.effective_zeta == pytest.approx(0.3, abs=1e-6)
    assert shell.crystal_field is None


@pytest.mark.parametrize("direction", [(0.6, 0, 0.8), (0, -1, 0), (0, 0, -1)])
def test_a_held_moment_points_where_it_is_told_to(direction):
    along_z, turned = (
        solve_model(Semicircular(2), Kanamori(1.5, 0.3), electrons=1.5, fixed_moment=0.4, moment=m)
        for m in (0, direction)
    )
    assert_allclose(turned.shells[0].spin_moment, 0.4 * np.array(direction), atol=1e-6)
    assert turned.energy == pytest.approx(along_z.energy, abs=1e-8)
    assert dict(turned.shells[0].exchange_splittings) == pytest.approx(
        dict(along_z.shells[0].exchange_splittings), abs=1e-5
    )


def test_results_are_frozen_also_after_pickling():
    for result in t2g(), pickle.loads(pickle.dumps(t2g())):
        shell = result.shells[0]
        with pytest.raises(FrozenInstanceError):
            result.energy = 0
        for mapping in result.energy_terms, shell.term_probabilities[2]:
            with pytest.raises(TypeError):
                mapping["kinetic"] = 0
        arrays = [value for value in vars(shell).values() if isinstance(value, np.ndarray)]
        assert len(arrays) >= 7
        assert not any(array.flags.writeable for array in [*arrays, shell.valence_probabilities])


def test_the_log_shows_steps_and_a_summary(capsys):
    stream = io.StringIO()
    result = solve_model(Semicircular(1), Kanamori(2), electrons=0.8, txt=stream)
    steps, summary = stream.getvalue().split("Converged.")
    assert "\n   2 " in steps
    assert f"{result.free_energy:.8f} eV" in summary
    assert "0.80000 electrons" in summary
    solve_model(Semicircular(1), Kanamori(2), electrons=0.8)
    assert capsys.readouterr().out == ""


def test_an_unconverged_state_is_never_returned():
    with pytest.raises(ConvergenceError, match="Raise maxiter"):
        solve_model(Semicircular(2, onsite=[0, 0.3]), Kanamori(3, 0.3), electrons=1.3, maxiter=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice": "bethe"}, "must be Semicircular"),
        ({"lattice": Semicircular(4), "interaction": Slater(2)}, "use Kanamori"),
        ({"interaction": 2.0}, "must be Racah"),
        ({"electrons": 4.5}, "between 0 and 4"),
        ({"electrons": None}, "electrons must be a real number"),
        ({"fixed_moment": 1.2}, "at most 1 μB"),
        ({"moment": [1, 0]}, "a vector of 3"),
        ({"zeta": 0.1}, "l vanishes.* set it to 0"),
        ({"correlator": "multiplets"}, "Did you mean 'multiplet'"),
        ({"convergence": {"forces": 1e-3}}, "density, energy"),
        ({"convergence": 1e-14}, "rounding"),
        ({"maxiter": 0}, "at least 1"),
        ({"txt": 3}, "txt must be"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"lattice": Semicircular(2), "interaction": Kanamori(2), "electrons": 1}
    with pytest.raises((ValueError, TypeError), match=message):
        solve_model(**arguments | changes)


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        (Semicircular, (8,), "1 to 7 orbitals"),
        (Semicircular, (2.0,), "whole number"),
        (Semicircular, (2, [1, -1]), "positive"),
        (Semicircular, (2, 1, [[0, 1], [0, 0]]), "Hermitian"),
        (Tabulated, (1, [0, 1], [1, 1, 1]), "same length"),
        (Tabulated, (1, [1, 0], [1, 1]), "sort it"),
        (Tabulated, (1, [0, 1], [1, -1]), "nowhere negative"),
    ],
)
def test_bad_lattices(kind, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(*arguments)


def test_an_unknown_key_lists_the_known_ones():
    with pytest.raises(KeyError, match=r"'3F' is not one of .*³T1"):
        t2g().shells[0].term_probabilities[2]["3F"]


def test_a_log_in_a_missing_folder_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent, which does not exist: create it"):
        solve_model(Semicircular(1), Kanamori(1), electrons=1, txt=tmp_path / "absent" / "log")

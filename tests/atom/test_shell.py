"""What `Shell` and the interactions accept, and what they say when they don't."""

import json
from dataclasses import FrozenInstanceError

import pytest

from ase_gutzwiller import Kanamori, Racah, Shell, Slater

U = Slater(4, 0.7)
NOMINAL = {"name": "nominal", "occupation": 8}


@pytest.mark.parametrize("scheme", [None, "fll", "Around mean field", NOMINAL, 0, 41.5])
@pytest.mark.parametrize("interaction", [U, Racah(9, 0.1, 0.4), Kanamori(3, 0.5, 2.2)])
def test_a_shell_survives_json(interaction, scheme):
    shell = Shell("Ni", "d", interaction, moment=0.5, zeta=0.1, double_counting=scheme)
    assert Shell.fromdict(json.loads(json.dumps(shell.todict()))) == shell


def test_a_shell_keeps_its_own_copy_and_never_changes():
    names = ["EG", "dzx"]
    shell = Shell("Ni", names, U)
    names.pop()
    assert shell.orbitals == ("dz2", "dx2-y2", "dxz")
    with pytest.raises(FrozenInstanceError):
        shell.zeta = 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"element": "Nx"}, "Unknown element 'Nx': use a symbol"),
        ({"element": 28}, "Unknown element 28"),
        ({"orbitals": "3d"}, "Unknown orbital '3d': use one of s, p, d"),
        ({"orbitals": 5}, "orbitals must be .* 'd'"),
        ({"orbitals": None}, "orbitals must be .* 'd'"),
        ({"orbitals": []}, "at least one orbital"),
        ({"orbitals": ["d", "dxy"]}, "each only once"),
        ({"orbitals": ["p", "d"]}, "at most 7 orbitals"),
        ({"orbitals": ["s", "p"]}, "one s, p, d or f shell.* use Kanamori"),
        ({"orbitals": "p", "interaction": Racah(1, 0, 0)}, "d orbitals.* use Slater"),
        ({"interaction": 4.0}, r"must be Racah\(A, B, C\)"),
        ({"occupation": 10.1}, "can't be reached.* between 0 and 10"),
        ({"occupation": -1}, "can't be reached"),
        ({"occupation": 9, "moment": -1.2}, "at most 1 μB. Choose a smaller"),
        ({"moment": [0, 0, 1]}, "moment must be a real number"),
        ({"zeta": float("nan")}, "zeta must be finite"),
        ({"double_counting": "fl"}, "Did you mean 'fll'"),
        ({"double_counting": "nominal"}, '"occupation": n'),
        ({"double_counting": True}, "must be a real number"),
        ({"double_counting": {"name": "fll", "U": 3}}, "double_counting must be"),
        ({"double_counting": NOMINAL | {"occupation": 18}}, "nominal .* between 0 and 10"),
    ],
)
def test_bad_shells(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Shell(**{"element": "Ni", "orbitals": "d", "interaction": U} | changes)


@pytest.mark.parametrize(
    ("kind", "values", "message"),
    [
        (Slater, ("4",), "Slater's U must be a real number"),
        (Slater, (4, None), "Slater's J must be a real number"),
        (Slater, (4, 1, -1), "can't be negative"),
        (Racah, (9, float("inf"), 0), "Racah's B must be finite"),
        (Kanamori, (1j,), "Kanamori's U must be a real number"),
    ],
)
def test_bad_interactions(kind, values, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind(*values)

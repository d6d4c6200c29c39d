"""Made-up NRL and DFTB files, and checks that hold for every distance-dependent set."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

DATA = Path(__file__).parents[3] / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs ../shared/data")
seeded = settings(derandomize=True, deadline=None, max_examples=6, database=None)

DECAY, CUTOFF, WIDTH = 1.2, 9.5, 0.5
#: a, b, c and d of s, p and d.
LEVELS = np.array([[0.2, 9.0, -40.0, 300.0], [0.5, 12.0, 30.0, -200.0], [0.03, 0.8, 5.0, 60.0]])
#: e, f, f̄ and g of ssσ, spσ, ppσ, ppπ, sdσ, pdσ, pdπ, ddσ, ddπ and ddδ.
HOPPING, OVERLAP = np.random.default_rng(5).uniform(
    [-1, -0.2, -0.03, 0.9], [1, 0.2, 0.03, 1.0], (2, 10, 4)
)


def nrl_text(tag="NN00000", dialect=False, five_terms=False, orbitals=9, cube_root=0.0):
    if five_terms:
        onsite = [*np.insert(LEVELS, 1, cube_root, axis=1).ravel(), 0.0]
    else:
        onsite = LEVELS[[0, 1, 2, 2]].ravel()
    values = [DECAY, *onsite, *HOPPING.ravel(), *OVERLAP.ravel()]
    lines = [
        f"{tag}   (made up)",
        "Nickel (Ni) for tests",
        "1   (atom types)",
        f"{CUTOFF - 5 * WIDTH if dialect else ''} {CUTOFF} {WIDTH}   (range)",
        f"{orbitals}   (orbitals)",
        "58.69   (weight)",
        "1.5 0.5 8.0   (electrons)" if orbitals == 9 else "2 2 0",
    ]
    for number, value in enumerate(values, 1):
        label = "b1_s" if five_terms and number == 3 else "term"
        lines.append(f"{value:24.16E}  0 {number:2}  {label}")
    return "\n".join(lines) + "\n"


SPACING, POINTS = 0.1, 71
#: Ed, Ep, Es, spin energy, Ud, Up, Us, fd, fp, fs
ATOMS = {
    "Ni": "-0.2 -0.03 -0.16, -0.02, 0.4 0.19 0.23 9.0 0.0 1.0",
    "O": "0 -0.3 -0.9 0 0 .5 .45 0 4 2",
}
COLUMNS = ["dds", "ddp", "ddd", "pds", "pdp", "pps", "ppp", "sds", "sps", "sss"]
#: The spline is STRENGTH (RANGE − r)³, and the polynomial 0.01 (4.6 − r)² + 0.002 (4.6 − r)⁵.
STRENGTH, RANGE = 0.004, 5.0


def skf_integrals(one, other, distance):
    """The 20 columns. Those between equal shells are the same in both directions."""
    shells = {"Ni": "spd", "O": "sp"}
    values = np.zeros(20)
    for column, name in enumerate(2 * COLUMNS):
        if name[0] in shells[one] and name[1] in shells[other]:
            phase = len(one + other) + (name[0] != name[1]) * len(one) + column
            values[column] = 0.6 * np.sin(phase + 0.3 * distance) * np.exp(-0.7 * distance)
    return values


def skf_text(one, other, spline=True, polynomial=True):
    lines = [f"{SPACING}, {POINTS}"] + [ATOMS[one]] * (one == other)
    lines.append("58.7, 0.01 2*0.0 0.002 4*0.0 4.6 10*0.0" if polynomial else "58.7, 19*1.0,")
    lines += ["20*1.0,"] * 3
    for row in range(4, POINTS + 1):
        values = skf_integrals(one, other, row * SPACING)
        lines.append(" ".join(f"{value:.12e}" for value in values))
    if spline:
        # The exponential meets the first piece in value and slope.
        first = STRENGTH * (RANGE - 3) ** 3
        lines += ["Spline", f"2 {RANGE}", f"1.5 {4.5 + np.log(first):.15f} 0.0"]
        for start, end, last in (3.0, 4.0, ""), (4.0, RANGE, " 0 0"):
            depth = RANGE - start
            terms = STRENGTH * np.array([depth**3, -3 * depth**2, 3 * depth, -1])
            lines.append(f"{start} {end} " + " ".join(f"{term:.12e}" for term in terms) + last)
    return "\n".join(lines) + "\n"


def write_family(folder, **options):
    for one in ATOMS:
        for other in ATOMS:
            (folder / f"{one}-{other}.skf").write_text(skf_text(one, other, **options))
    return folder


def with_line(text, number, line):
    lines = text.splitlines()
    lines[number - 1 : number] = [] if line is None else [line]
    return "\n".join(lines) + "\n"


#: Ways to save the same text.
SAVED = {
    "windows": lambda text: ("\ufeff" + text.replace("\n", "\r\n")).encode(),
    "utf16": lambda text: text.encode("utf-16"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: text.replace("\n", "\n\n").encode(),
    "comments": lambda text: text.replace("\n", " ! größe\n").encode("latin-1"),
    "fortran": lambda text: text.replace("E-", "D-").replace("e-", "D-").encode(),
    "upper case": lambda text: text.upper().encode(),
}


def assert_exact_gradient(model, atoms, seed):
    """Compare with central differences along one random displacement and one random strain."""
    random = np.random.default_rng(seed)
    start = model._tight_binding(atoms)
    by_blocks, by_overlap = random.normal(size=(2, *start.blocks.shape[1:]))
    if start.overlap is None:
        by_overlap = None

    def energy(displacement, strain):
        moved = atoms.copy()
        moved.cell = atoms.cell @ (np.eye(3) + strain)
        moved.positions = (atoms.positions + displacement) @ (np.eye(3) + strain)
        now = model._tight_binding(moved)
        assert np.array_equal(now.translations, start.translations)
        overlap = 0.0 if by_overlap is None else (by_overlap * now.overlap).sum()
        return (by_blocks * now.blocks[0]).sum() + overlap + model.repulsion(moved)

    by_positions, by_strain = model._gradient(atoms, by_blocks, by_overlap)
    assert np.abs(by_strain).max() > 1e-2
    assert by_positions.sum(axis=0) == pytest.approx(0, abs=1e-9)
    shift, strain, step = random.normal(size=(len(atoms), 3)), random.normal(size=(3, 3)), 1e-6
    for direction in (shift, 0 * strain), (0 * shift, strain):
        ahead, behind = (energy(*(s * step * each for each in direction)) for s in (1, -1))
        expected = (by_positions * direction[0]).sum() + (by_strain * direction[1]).sum()
        assert (ahead - behind) / (2 * step) == pytest.approx(expected, rel=1e-6, abs=1e-6)

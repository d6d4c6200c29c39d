"""Nickel with ghosts: the bands beside photoemission, and the 6 eV satellite.

Saves nickel-satellite.png. With --scan it shows how the figures move with the number of ghosts
and with Racah's A, and finds the A that gives the measured d-band width.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk
from ase.dft.kpoints import BandPath
from nickel_table import LEVELS, POINTS

from ase_gutzwiller import Gutzwiller, Racah, Shell, read_model

#: The measured binding energy of X1 in eV, and the spin moment in μB.
BAND_WIDTH, MOMENT = 3.3, 0.55


def nickel(racah_a, ghosts, moment=MOMENT):
    atoms = bulk("Ni", a=3.52)
    atoms.set_initial_magnetic_moments([MOMENT])
    atoms.calc = Gutzwiller(
        "Ni-Buenemann",
        shells=[Shell("Ni", "d", Racah(racah_a, 0.09, 0.40), occupation=8.78, ghosts=ghosts)],
        kpts={"size": (24, 24, 24), "gamma": True},
        fixed_moment=moment,
        txt=None,
    )
    return atoms


def is_main_line(bands):
    """Which states (spin, k, band) are the nine quasi-particle bands.

    A filled ghost adds five of the lowest six. The other is the bottom of the s band where that
    lies lowest, and otherwise the highest of the six.
    """
    index = np.arange(bands.energies.shape[-1])
    if len(index) == 9:
        return np.ones(bands.energies.shape, bool)
    lowest = np.where(bands.select(["s", "p"])[..., :1] > bands.select("d")[..., :1], 0, 5)
    return (index == lowest) | ((index > 5) & (index < 14))


def main_lines(atoms, point):
    """Their binding energies (spin, 9), in the paper's order."""
    bands = atoms.calc.projected_bands(BandPath(atoms.cell, np.array([POINTS[point]], float)))
    chosen = np.nonzero(is_main_line(bands)[:, 0])[1].reshape(2, 9)
    energies = np.take_along_axis(bands.energies[:, 0], chosen, 1)
    if point == "X":
        # X2, which is eg, comes before X5.
        t2g = np.take_along_axis(bands.select("t2g")[:, 0], chosen, 1)[:, 2:5]
        energies[:, 2:5] = np.take_along_axis(energies[:, 2:5], np.argsort(t2g), 1)
    return -energies


def table(atoms):
    """The binding energy and the exchange splitting of each row of the paper's Table 2."""
    lines = {point: main_lines(atoms, point) for point in POINTS}
    up, down = np.transpose([lines[level.point][:, level.band] for level in LEVELS])
    by_spin = {"up": up, "down": down, "mean": (up + down) / 2}
    return np.array([by_spin[level.spin][row] for row, level in enumerate(LEVELS)]), up - down


def satellite(atoms):
    """The binding energy, the share of the d electrons, and the spin polarisation.

    The satellite is the d weight of the five filled states that are no main lines.
    """
    mesh = (np.indices((8, 8, 8)).reshape(3, -1).T + 0.5) / 8
    bands = atoms.calc.projected_bands(BandPath(atoms.cell, mesh))
    weights = bands.select("d") * (~is_main_line(bands) & (bands.energies < 0)) / len(mesh)
    up, down = weights.sum(axis=(1, 2))
    if not up:
        return np.nan, 0.0, np.nan
    position = -(weights * bands.energies).sum() / (up + down)
    return position, (up + down) / 8.78, (up - down) / (up + down)


def figures(atoms):
    values = table(atoms)[0]
    is_mean = np.array([level.spin == "mean" for level in LEVELS])
    errors = (values - [level.experiment for level in LEVELS])[is_mean]
    at_x = main_lines(atoms, "X")
    splitting = at_x[0] - at_x[1]
    return (
        at_x[:, 0].mean(),
        np.sqrt(np.mean(errors**2)),
        splitting[2],
        splitting[3],
        *satellite(atoms),
    )


HEADING = "ghosts      A     X1    rms  split X2  split X5  satellite  weight  polarisation  moment"


def report(racah_a, ghosts):
    atoms = nickel(racah_a, ghosts)
    values = figures(atoms)
    moment = nickel(racah_a, ghosts, None).get_magnetic_moment()
    widths = 7, 7, 7, 10, 10, 11, 8, 14, 8
    cells = (
        f"{value:{width}.3f}"
        for value, width in zip((racah_a, *values, moment), widths, strict=True)
    )
    print(f"{ghosts:6}{''.join(cells)}", flush=True)
    return atoms, values[0]


def scan(counts):
    for ghosts in counts:
        strengths = [0.5, 3, 6, 9] if ghosts else [3, 6, 9, 12]
        widths = [report(racah_a, ghosts)[1] for racah_a in strengths]
        if not min(widths) < BAND_WIDTH < max(widths):
            print(f"{ghosts:6}  None of these A gives the measured width.")
            continue
        report(round(float(np.polyval(np.polyfit(widths, strengths, 2), BAND_WIDTH)), 1), ghosts)


def plot(atoms, filename):
    energies = np.linspace(-10, 2, 601)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(8.4, 4.4), width_ratios=(3, 2), layout="constrained"
    )
    atoms.calc.spectral_function("LGXWLK", energies, 0.06).plot(ax=left)
    local = atoms.calc.local_spectral_function(energies, 0.15)
    for spin, colour in ("up", "tab:blue"), ("down", "tab:red"):
        right.plot(local.select("d", spin=spin), energies, color=colour, label=f"d, spin {spin}")
    right.axhline(0, color="k", linestyle=":", linewidth=0.8)
    right.set(xlabel="A(ω) (1/eV)", xlim=(0, None), ylim=(-10, 2))
    right.legend(frameon=False)
    left.set_title("Ferromagnetic nickel, one ghost")
    figure.savefig(filename, dpi=300)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scan", type=int, nargs="*", help="numbers of ghosts; by default 0 1 2")
    options = parser.parse_args()
    print(HEADING)
    if options.scan is not None:
        return scan(options.scan or [0, 1, 2])
    (shell,) = read_model("Ni-ghosts").shells
    atoms = report(shell.interaction.A, shell.ghosts)[0]
    print(f"\n{'state':12}{'this code':>10}{'measured':>10}")
    for level, value in zip(LEVELS, table(atoms)[0], strict=True):
        print(f"{level.name:7}{level.spin:5}{value:10.2f}{level.experiment:10.2f}")
    print(f"\nTruncation error: {1e3 * atoms.calc.state.truncation_error:.1f} meV")
    return plot(atoms, "nickel-satellite.png")


if __name__ == "__main__":
    main()

"""fcc cerium from first principles: n_f, Z and the pressure against the volume.

python examples/cerium.py [--picture cerium.png]

It needs the extra [gpaw], and takes some minutes.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk
from ase.units import GPa
from gpaw import GPAW, PW

from ase_gutzwiller import Gutzwiller, Shell, Slater

#: U and J are those of CyGutz's test on cerium. ζ splits the 4f level of Ce³⁺ by 0.28 eV.
SHELL = Shell("Ce", "f", Slater(6.0, 0.7), zeta=0.08, double_counting="fll")
#: In Å³.
VOLUMES = np.array([22.0, 25, 28, 31, 34])
#: At room temperature, the volumes in Å³ and pressures in GPa of γ, of both sides of the collapse.
MEASURED = (34.4, 32.9, 28.0), (0, 0.8, 0.8)
METHODS = "LDA", "LDA+Gutzwiller", "With spin-orbit coupling"


def calculator(method):
    dft = GPAW(
        mode=PW(500),
        xc="LDA",
        kpts={"size": (8, 8, 8), "gamma": True},
        occupations={"name": "fermi-dirac", "width": 0.02},
        convergence={"density": 1e-4, "eigenstates": 1e-6},
        txt=None,
    )
    if method == "LDA":
        return dft
    return Gutzwiller(dft, shells=[SHELL], soc=method == METHODS[2], txt=None)


def weights_by_j(shell):
    """Z of j = 5/2 and 7/2: means over the six lowest levels and the rest."""
    states = np.linalg.eigh(shell.onsite_energies)[1]
    weights = np.diag(states.conj().T @ shell.quasiparticle_weight @ states).real
    return weights[:6].mean(), weights[6:].mean()


def scan(method):
    """The pressure, n_f, Z(5/2) and Z(7/2) at each volume."""
    atoms, rows = bulk("Ce", "fcc", a=5.0), []
    atoms.calc = calculator(method)
    for volume in VOLUMES:
        atoms.set_cell(bulk("Ce", "fcc", a=(4 * volume) ** (1 / 3)).cell)
        row = [-atoms.get_stress()[:3].mean() / GPa, np.nan, np.nan, np.nan]
        if method != "LDA":
            (shell,) = atoms.calc.state.shells
            mean = shell.quasiparticle_weight.diagonal().real.mean()
            row[1:] = (
                shell.occupation,
                *(weights_by_j(shell) if shell.effective_zeta else [mean] * 2),
            )
        print(f"{method:25}{volume:6.1f}" + "".join(f"{each:9.3f}" for each in row), flush=True)
        rows.append(row)
    return np.transpose(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picture", default="cerium.png")
    picture = parser.parse_args().picture

    print(f"{'':25}{'V/Å³':>6}{'P/GPa':>9}{'n_f':>9}{'Z(5/2)':>9}{'Z(7/2)':>9}")
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for method, colour in zip(METHODS, ("0.5", "tab:blue", "tab:red"), strict=True):
        pressure, occupation, lower, upper = scan(method)
        style = {"color": colour, "marker": "o", "markersize": 4}
        axes[0].plot(VOLUMES, pressure, label=method, **style)
        axes[1].plot(VOLUMES, occupation, **style)
        if method == METHODS[1]:
            axes[2].plot(VOLUMES, lower, label="No coupling", **style)
        elif method == METHODS[2]:
            axes[2].plot(VOLUMES, lower, label="j = 5/2", **style)
            axes[2].plot(VOLUMES, upper, "--", label="j = 7/2", fillstyle="none", **style)
    axes[0].plot(*MEASURED, "kx", label="Measured")
    axes[0].axhline(0, color="k", linewidth=0.6)
    for panel, label in zip(axes, ("Pressure (GPa)", "f electrons", "Z"), strict=True):
        panel.set(xlabel="Volume (Å³)", ylabel=label)
    axes[0].legend(fontsize="small")
    axes[2].legend(fontsize="small", loc="lower left")
    figure.savefig(picture, dpi=300)


if __name__ == "__main__":
    main()

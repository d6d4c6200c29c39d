"""Paramagnetic NiO with two ghosts: a Mott insulator without magnetic order.

python examples/nickel_oxide_paramagnet.py [--picture nickel-oxide-paramagnet.png]
"""

import argparse
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk

from ase_gutzwiller import Gutzwiller, read_model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picture", default="nickel-oxide-paramagnet.png")
    picture = parser.parse_args().picture

    atoms = bulk("NiO", "rocksalt", a=4.17)
    for ghosts in 0, 2:
        shells = [replace(each, ghosts=ghosts) for each in read_model("NiO").shells]
        kpts = {"size": (8, 8, 8), "gamma": True}
        atoms.calc = Gutzwiller("NiO", shells=shells, kpts=kpts, txt=None)
        (shell,) = atoms.calc.state.shells
        t2g, _, eg = shell.quasiparticle_weight.diagonal()[:3].real
        print(
            f"{ghosts} ghosts: energy {atoms.get_potential_energy():.4f} eV, "
            f"{shell.occupation:.3f} d electrons, Z(t2g) = {t2g:.3f}, Z(eg) = {eg:.3f}, "
            f"³F has {shell.term_probabilities[8]['³F']:.0%}"
        )

    energies = np.linspace(-12, 6, 901)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(8.4, 4.4), width_ratios=(3, 2), layout="constrained"
    )
    atoms.calc.spectral_function("LGXWLK", energies, 0.06).plot(ax=left)
    left.set_title("Paramagnetic NiO, two ghosts")
    local = atoms.calc.local_spectral_function(energies, 0.15)
    for name, element in ("t2g", "Ni"), ("eg", "Ni"), ("p", "O"):
        right.plot(local.select(name, element=element), energies, label=f"{element} {name}")
    right.axhline(0, color="k", linestyle=":", linewidth=0.8)
    right.set(xlabel="A(ω) (1/eV)", xlim=(0, None), ylim=energies[[0, -1]])
    right.legend(frameon=False, loc="lower right", bbox_to_anchor=(1, 0.12))
    figure.savefig(picture, dpi=300)


if __name__ == "__main__":
    main()

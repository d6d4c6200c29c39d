"""SrVO3's spectral function with two ghosts: narrowed t2g bands between two Hubbard bands.

    python examples/srvo3_spectrum.py [SEED] [--picture srvo3-spectrum.png]

SEED and the model that stands in for it are those of srvo3.py.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from srvo3 import J, U, small_model

from ase_gutzwiller import Gutzwiller, Kanamori, Shell, read_model


def calculator(model, ghosts):
    return Gutzwiller(
        model,
        shells=[Shell("V", "t2g", Kanamori(U, J), ghosts=ghosts)],
        electrons=1,
        kpts={"size": (16, 16, 16), "gamma": True},
        atoms=model.atoms,
        txt=None,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seed", nargs="?", help="a Wannier90 seed name or file")
    parser.add_argument("--picture", default="srvo3-spectrum.png")
    arguments = parser.parse_args()
    model = read_model(arguments.seed) if arguments.seed else small_model()

    energies = np.linspace(-3.5, 5, 851)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(8.4, 4.4), width_ratios=(3, 2), layout="constrained"
    )
    for ghosts, colour in (0, "0.6"), (2, "tab:red"):
        calc = calculator(model, ghosts)
        local = calc.local_spectral_function(energies, 0.05)
        print(
            f"{ghosts} ghosts: energy {calc.state.energy:.4f} eV, "
            f"Z = {calc.state.shells[0].quasiparticle_weight[0, 0].real:.3f}, "
            f"{local.missing_weight.mean():.1%} of the weight is missing"
        )
        right.plot(local.select(), energies, color=colour, label=f"{ghosts or 'No'} ghosts")
    calc.spectral_function("GXMGR", energies, 0.03).plot(ax=left).set_title("SrVO$_3$, two ghosts")
    right.axhline(0, color="k", linestyle=":", linewidth=0.8)
    right.set(xlabel="A(ω) (1/eV)", xlim=(0, None), ylim=energies[[0, -1]])
    right.legend(frameon=False)
    figure.savefig(arguments.picture, dpi=300)


if __name__ == "__main__":
    main()

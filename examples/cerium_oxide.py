"""Ce2O3, a Mott insulator with one f electron on each cerium atom.

    python examples/cerium_oxide.py [SEED] [--picture cerium-oxide.png]

SEED is a Wannier90 run with the seven f functions of both cerium atoms. Without it, the script
builds a small model with a round σ hopping and crystal field; these are no fit.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list

from ase_gutzwiller import Gutzwiller, Shell, Slater, WannierModel, read_model

#: In eV. U and J are those of solid_dmft's tutorial on Ce2O3, and ζ is that of Ce³⁺.
U, J, ZETA = 6.46, 0.46, 0.08
NAMES = ["fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"]


def sigma_orbital(bond):
    """The f orbital that points along `bond`, in terms of those of NAMES."""
    x, y, z = bond / np.linalg.norm(bond)
    orbital = [
        z * (5 * z**2 - 3) / 2,
        (3 / 8) ** 0.5 * x * (5 * z**2 - 1),
        (3 / 8) ** 0.5 * y * (5 * z**2 - 1),
        15**0.5 / 2 * z * (x**2 - y**2),
        15**0.5 * x * y * z,
        (5 / 8) ** 0.5 * x * (x**2 - 3 * y**2),
        (5 / 8) ** 0.5 * y * (3 * x**2 - y**2),
    ]
    return np.array(orbital)


def sigma_projector(bond):
    return np.outer(sigma_orbital(bond), sigma_orbital(bond))


def sigma_model(atoms, hopping, field):
    """f orbitals on the cerium atoms, which come first, with σ bonds within 4 Å.

    Each oxygen neighbour raises the orbital that points at it by `field`.
    """
    count = atoms.symbols.count("Ce")
    blocks = {(0, 0, 0): np.zeros((count, 7, count, 7))}
    for first, second, shift, bond in zip(*neighbor_list("ijSD", atoms, 4.0), strict=True):
        if first < count > second:
            block = blocks.setdefault(tuple(shift), np.zeros((count, 7, count, 7)))
            block[first, :, second] += hopping * sigma_projector(bond)
        elif first < count and np.linalg.norm(bond) < 3:
            blocks[0, 0, 0][first, :, first] += field * sigma_projector(bond)
    matrices = np.reshape(list(blocks.values()), (-1, 7 * count, 7 * count))
    return WannierModel(list(blocks), matrices, atoms=atoms, orbitals={"Ce": NAMES})


def small_model():
    heights = [0.245, -0.245, 0.647, -0.647]
    places = [(1 / 3, 2 / 3, z) if z > 0 else (2 / 3, 1 / 3, 1 + z) for z in heights]
    cell = [3.89, 3.89, 6.06, 90, 90, 120]
    atoms = Atoms("Ce2O3", scaled_positions=[*places, (0, 0, 0)], cell=cell, pbc=True)
    return sigma_model(atoms, 0.08, 0.15)


def correlate(model, u=U, moment=0.0, soc=False):
    """The atoms with their calculator. A `moment` starts the antiferromagnet."""
    atoms = model.atoms
    atoms.set_initial_magnetic_moments([moment, -moment, 0, 0, 0])
    shells = [Shell("Ce", "f", Slater(u, J * u / U), zeta=ZETA)] if u else []
    kpts = {"size": (6, 6, 4), "gamma": True}
    atoms.calc = Gutzwiller(model, shells=shells, electrons=2, kpts=kpts, soc=soc, txt=None)
    return atoms


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seed", nargs="?", help="a Wannier90 seed name or file")
    parser.add_argument("--picture", default="cerium-oxide.png")
    arguments = parser.parse_args()
    model = read_model(arguments.seed) if arguments.seed else small_model()

    states = {
        "Paramagnet": correlate(model),
        "With spin-orbit coupling": correlate(model, soc=True),
        "Antiferromagnet": correlate(model, moment=1.0),
    }
    for name, atoms in states.items():
        shell = atoms.calc.state.shells[0]
        print(
            f"{name:25}energy {atoms.get_potential_energy():.4f} eV, n = {shell.occupation:.4f}, "
            f"p(f¹) = {shell.valence_probabilities[1]:.4f}, "
            f"²F5/2 has {shell.multiplet_probabilities[1]['²F5/2']:.1%}"
        )
    for name in "Antiferromagnet", "Paramagnet":
        print(f"{name:25}charge gap {states[name].calc.state.charge_gap:.2f} eV")
    ordered = states["Antiferromagnet"].calc

    figure, axes = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
    energies = np.linspace(-4.5, 4.5, 1801)
    bare = correlate(model, 0).calc.local_spectral_function(energies, 0.05)
    axes.fill_between(energies, bare.select(), color="0.85", label="U = 0")
    spectrum = ordered.local_spectral_function(energies, 0.05)
    axes.plot(energies, spectrum.select(), color="tab:red", label=f"Antiferromagnet, U = {U} eV")
    axes.axvline(0, color="k", linestyle=":", linewidth=0.8)
    axes.set(xlabel="$E - E_\\mathrm{F}$ (eV)", ylabel="A(ω) (1/eV)", ylim=(0, None))
    axes.set_title("The f states of Ce$_2$O$_3$")
    axes.legend(loc="upper left", fontsize="small")
    figure.savefig(arguments.picture, dpi=300)


if __name__ == "__main__":
    main()

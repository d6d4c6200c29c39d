"""The Mott transition of one semicircular band with two ghosts: Hubbard bands and coexistence.

python examples/hubbard_bands.py [--picture hubbard-bands.png]
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from ase_gutzwiller import Kanamori, Semicircular, solve_model

#: In half band widths.
STRENGTHS = np.arange(0.5, 3.61, 0.05).round(2)


def solve(u, **options):
    return solve_model(Semicircular(1), Kanamori(u), electrons=1, **options)


def followed(strengths):
    """Each state starts from the last, so a phase is kept for as long as it exists."""
    states, last = {}, None
    for u in strengths:
        states[u] = last = solve(u, ghosts=2, start=last)
    return dict(sorted(states.items()))


def weight(state):
    return state.shells[0].quasiparticle_weight[0, 0]


def double_occupancy(state):
    return state.shells[0].valence_probabilities[2]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--picture", default="hubbard-bands.png")
    picture = parser.parse_args().picture

    rising, falling = followed(STRENGTHS), followed(STRENGTHS[::-1])
    both = [u for u in STRENGTHS if weight(rising[u]) > 0 == weight(falling[u])]
    print(f"Metal and insulator coexist from U = {both[0]} to {both[-1]}.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.4, 3.8), layout="constrained")
    left.axvspan(both[0], both[-1], color="0.92", label="Coexistence")
    plain = [double_occupancy(solve(u)) for u in STRENGTHS]
    left.plot(STRENGTHS, plain, "--", color="0.4", label="No ghosts")
    for states, label, size in (rising, "U rising", 4), (falling, "U falling", 2):
        values = [double_occupancy(each) for each in states.values()]
        left.plot(STRENGTHS, values, "o", markersize=size, label=f"Two ghosts, {label}")
    left.set(xlabel="U, in half band widths", ylabel="Double occupancy", ylim=(-0.005, None))
    left.legend(fontsize="small")

    energies = np.linspace(-3.5, 3.5, 1401)
    for offset, u in zip((2.4, 1.6, 0.8, 0), (1.0, 2.0, 2.6, 3.5), strict=True):
        spectrum = rising[u].spectral_function(energies, 0.01)[:, 0]
        right.fill_between(energies, offset, offset + spectrum, color="tab:blue", linewidth=0)
        right.text(-3.4, offset + 0.3, f"U = {u}\nZ = {weight(rising[u]):.2f}", fontsize="small")
    right.set(xlabel="ω, in half band widths", ylabel="A(ω), offset", xlim=(-3.5, 3.5), yticks=[])
    figure.savefig(picture, dpi=300)


if __name__ == "__main__":
    main()

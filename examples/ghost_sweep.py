"""How often ghosts converge with default settings, on random shells of one or two orbitals.

Each seed is a model on the semicircle. With --partner its particle–hole partner is solved too,
whose free energy follows from the first one's.
"""

import argparse
import json
import time
import warnings

import numpy as np

from ase_gutzwiller import ConvergenceError, Kanamori, Semicircular, solve_model


def case(seed):
    """The arguments of `Semicircular`, of `Kanamori` and of `solve_model`."""
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 3))
    u = round(random.uniform(0.2, 5), 3)
    j = round(u * random.uniform(0, 0.3) * (size > 1) * (random.random() < 0.8), 3)
    is_whole = random.random() < 0.4
    electrons = random.integers(1, 2 * size) if is_whole else random.uniform(0.05, 2 * size - 0.05)
    options = {
        "electrons": round(float(electrons), 3),
        "ghosts": int(random.choice([1, 2, 2, 2, 3, 4] if size == 1 else [1, 2, 2, 2])),
    }
    lattice = {"orbitals": ["s"] if size == 1 else ["dxz", "dyz"], "onsite": np.zeros((size, size))}
    if size == 2 and random.random() < 0.6:
        lattice["onsite"] = np.diag([0, round(random.uniform(-0.6, 0.6), 3)])
        lattice["half_width"] = [1, round(random.uniform(0.4, 1), 3)]
        if random.random() < 0.25:
            lattice["onsite"] += round(random.uniform(0, 0.3), 3) * (1 - np.eye(2))
    if size == 2 and random.random() < 0.15:
        options["zeta"] = round(random.uniform(0, 0.4), 3)
    if random.random() < 0.25:
        options["moment"] = 0.5
    if size == 1 and options["ghosts"] == 2 and random.random() < 0.3:
        options["kT"] = round(10 ** random.uniform(-2, -0.3), 4)
    return lattice, (u, j), options


def solve(lattice, interaction, options):
    return solve_model(Semicircular(**lattice), Kanamori(*interaction), **options)


def partner_error(lattice, interaction, options, result):
    """c → c† turns the levels over, and adds a term in N to the interaction."""
    size, (u, j) = len(lattice["orbitals"]), interaction
    holes = 2 * size - options["electrons"]
    mirrored = lattice | {"onsite": -lattice["onsite"]}
    changes = {"electrons": holes, "zeta": -options.get("zeta", 0.0)}
    other = solve(mirrored, interaction, options | changes)
    shift = (u + (size - 1) * (2 * u - 5 * j)) * (size - holes) + 2 * np.trace(lattice["onsite"])
    return abs(other.free_energy + shift - result.free_energy)


def run(seed, with_partner):
    arguments, start = case(seed), time.perf_counter()
    try:
        result = solve(*arguments)
        found = {"free_energy": result.free_energy, "seconds": time.perf_counter() - start}
        return found | ({"partner": partner_error(*arguments, result)} if with_partner else {})
    except ConvergenceError as error:
        return {"error": str(error), "seconds": time.perf_counter() - start}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--partner", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    failures = 0
    for seed in range(options.first, options.first + options.count):
        found = run(seed, options.partner)
        failures += "error" in found
        print(json.dumps({"seed": seed} | found), flush=True)
    print(f"{options.count - failures} of {options.count} converged")


if __name__ == "__main__":
    main()

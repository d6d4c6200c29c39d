"""How often an f shell converges with default settings, on random models on the semicircle.

There are metals and insulators near the ends of the series, and Mott insulators and magnets at any
filling. Two in three have spin-orbit coupling, and two in three a crystal field.
"""

import argparse
import json
import multiprocessing
import time
import warnings

import numpy as np
from benchmark import CUBIC_FIELD

from ase_gutzwiller import ConvergenceError, Semicircular, Slater, solve_model

FIELDS = {"none": np.zeros((7, 7)), "cubic": CUBIC_FIELD}
FIELDS["axial"] = np.diag(np.arange(-3, 4) ** 2 - 4) / 5
#: The ranges of the electrons or holes and of the half width, and whether the first are whole.
KINDS = {
    "light metal": ((0.2, 1.5), (0.4, 1.5), False),
    "one carrier": ((1, 1), (0.1, 1), True),
    "Mott insulator": ((1.5, 7.5), (0.02, 0.25), True),
    "magnet": ((0.5, 7.5), (0.1, 1), True),
    "doped magnet": ((0.5, 7), (0.1, 1), False),
}


def case(seed):
    """A description, and the arguments of `solve_model`."""
    random = np.random.default_rng(seed)
    kind, field = str(random.choice(list(KINDS))), str(random.choice(list(FIELDS)))
    counts, widths, is_whole = KINDS[kind]
    count = round(random.uniform(*counts), 0 if is_whole else 2)
    u = random.uniform(5 if kind == "Mott insulator" else 3, 8)
    onsite = random.uniform(-0.1, 0.1) * FIELDS[field]
    arguments = {
        "lattice": Semicircular("f", random.uniform(*widths), onsite=onsite),
        "interaction": Slater(u, min(random.uniform(0.3, 0.9), u / 6)),
        "electrons": 14 - count if random.random() < 0.4 else count,
        "zeta": random.uniform(0.05, 0.3) * (random.random() < 2 / 3),
        "moment": 0.9 * count * ("magnet" in kind),
    }
    return {"kind": kind, "field": field, "has_zeta": arguments["zeta"] > 0}, arguments


def solve(seed):
    warnings.simplefilter("ignore")
    try:
        return {"energy": solve_model(**case(seed)[1]).energy}
    except ConvergenceError as error:
        return {"error": str(error)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--seconds", type=float, default=120, help="after which a case is stopped")
    options = parser.parse_args()
    for seed in range(options.first, options.first + options.count):
        with multiprocessing.Pool(1) as pool:
            start = time.perf_counter()
            try:
                found = pool.apply_async(solve, [seed]).get(options.seconds)
            except multiprocessing.TimeoutError:
                found = {"error": "stopped"}
        found["seconds"] = round(time.perf_counter() - start, 1)
        print(json.dumps({"seed": seed} | case(seed)[0] | found), flush=True)


if __name__ == "__main__":
    main()

"""Time and memory of cold starts with the `general` correlator and default tolerances.

    python examples/benchmark.py [case ...]

Each case runs in a fresh process. Times are in the yardstick Y: what `numpy.linalg.eigh` takes on
one thread for 10 000 random 18×18 complex Hermitian matrices. "First" includes the modules that
load on first use, and "again" is a new calculation in the same process.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

_A, _B = (5 / 8) ** 0.5, (3 / 8) ** 0.5
_T1U = np.array([[0, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, -_B, 0, _A], [_A, 0, _B, 0, 0, 0, 0]])
#: Puts the f orbitals a2u at −1, t2u at 0 and t1u at 1.
CUBIC_FIELD = _T1U.T @ _T1U - np.diag([0, 1, 0, 0, 0, 0, 0])


def yardstick():
    matrices = np.random.default_rng(0).normal(size=(10_000, 18, 36)).view(complex)
    matrices += matrices.conj().swapaxes(1, 2)
    return min(timed(lambda: np.linalg.eigh(matrices)) for _ in range(3))


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def model(orbitals, electrons, onsite=None, zeta=0.0):
    from ase_gutzwiller import Kanamori, Semicircular, Slater, solve_model

    interaction = Kanamori(2, 0.2) if orbitals == 3 else Slater(2, 0.3)
    lattice = Semicircular(orbitals, onsite=onsite)
    smearing = {"name": "fermi-dirac", "width": 0.001}
    return lambda: solve_model(
        lattice, interaction, electrons=electrons, zeta=zeta, occupations=smearing
    )


def with_ghosts(orbitals):
    from ase_gutzwiller import Kanamori, Semicircular, solve_model

    interaction = Kanamori(2, 0.2 * (orbitals > 1))
    return lambda: solve_model(Semicircular(orbitals), interaction, electrons=1, ghosts=2)


def nickel_with_ghosts(ghosts):
    from ase_gutzwiller import Racah, Shell

    shell = Shell("Ni", "d", Racah(5, 0.09, 0.40), occupation=8.78, ghosts=ghosts)
    smearing = {"name": "gaussian", "width": 0.1}
    return nickel(16, shells=[shell], fixed_moment=0.55, occupations=smearing)


def f_shell(electrons, field=0.0):
    from ase_gutzwiller import Semicircular, Slater, solve_model

    lattice = Semicircular("f", onsite=field * CUBIC_FIELD)
    warnings.filterwarnings("ignore", "The shell has")
    options = {"electrons": electrons, "zeta": 0.05, "valences": (0, electrons + 2)}
    return lambda: solve_model(lattice, Slater(3, 0.3), **options)


def nickel(size, **options):
    from ase.build import bulk

    from ase_gutzwiller import Gutzwiller

    atoms = bulk("Ni", a=3.52)
    kpts = {"size": (size,) * 3, "gamma": True}
    return lambda: Gutzwiller("Ni-Buenemann", kpts=kpts, txt=None, **options).get_potential_energy(
        atoms
    )


def anisotropy():
    from ase.build import bulk

    from ase_gutzwiller import Gutzwiller, Racah, Shell, magnetic_anisotropy

    shell = Shell("Ni", "d", Racah(9, 0.09, 0.4), occupation=8.78, moment=0.565, zeta=0.08)
    warnings.filterwarnings("ignore", "The anisotropy is accurate")

    def work():
        atoms, kpts = bulk("Ni", a=3.52), {"size": (32, 32, 32), "gamma": True}
        atoms.calc = Gutzwiller("Ni-Buenemann", shells=[shell], kpts=kpts, soc=True, txt=None)
        result = magnetic_anisotropy(atoms, [(0, 0, 1), (1, 1, 1)], max_kpts=(96, 96, 96))
        assert result.meshes[-1][0] == 96

    return work


def response(with_frequencies):
    """Nickel's state on 40³ points, and then its magnons or its χ at 40 q-points."""
    from ase.build import bulk

    from ase_gutzwiller import Gutzwiller, spin_susceptibility, spin_waves

    warnings.filterwarnings("ignore", "The k-point mesh is too coarse")

    def work():
        atoms = bulk("Ni", a=3.52)
        atoms.calc = Gutzwiller("Ni-Buenemann", kpts={"size": (40,) * 3, "gamma": True}, txt=None)
        path = atoms.cell.bandpath("GXWLGK", npoints=40)
        if with_frequencies:
            spin_susceptibility(atoms, path, np.linspace(0, 0.6, 200))
        else:
            spin_waves(atoms, path)

    return work


def forces(repeat, size=8, **options):
    """The first call starts cold, and each later one follows a small step."""
    from ase.build import bulk

    from ase_gutzwiller import Gutzwiller

    atoms = bulk("Ni", a=3.52, cubic=True).repeat(repeat)
    kpts = tuple(round(size / count) for count in repeat)
    atoms.calc = Gutzwiller("Ni", kpts=kpts, txt=None, **options)
    random = np.random.default_rng(0)
    atoms.rattle(0.03, rng=random)

    def work():
        atoms.rattle(0.003, rng=random)
        atoms.get_forces()

    return work


def iron_with_spin_orbit(direction):
    from ase.build import bulk

    atoms = bulk("Fe", a=2.87)
    atoms.set_initial_magnetic_moments(None)
    return with_spin_orbit(atoms, "Fe", [2.3], direction, 12)


def oxide_with_spin_orbit(direction):
    """NiO in the type-II order, whose axis is (1, 1, 1)."""
    from ase import Atoms

    cell, places = 4.17 * (1 + np.eye(3)) / 2, np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
    atoms = Atoms("Ni2O2", cell=cell, scaled_positions=places, pbc=True)
    return with_spin_orbit(atoms, "NiO", [2, -2, 0, 0], direction, 6)


def with_spin_orbit(atoms, name, moments, direction, size):
    from ase_gutzwiller import Gutzwiller

    atoms.set_initial_magnetic_moments(np.outer(moments, direction) / np.linalg.norm(direction))
    kpts = {"size": (size,) * 3, "gamma": True}
    return lambda: Gutzwiller(name, kpts=kpts, soc=True, txt=None).get_potential_energy(atoms)


def importing(*names):
    import ase.calculators.calculator  # noqa: F401

    return lambda: __import__("ase_gutzwiller", fromlist=names)


#: name -> (a function that gives the work, threads, calls)
CASES = {
    "import": (importing, 1, 1),
    "import-calculator": (partial(importing, "Gutzwiller"), 1, 1),
    "3-orbitals": (partial(model, 3, 2), 1, 4),
    "cubic-d": (partial(model, 5, 8.5, [-0.04, -0.04, 0.06, -0.04, 0.06]), 1, 3),
    "d-with-zeta": (partial(model, 5, 8.5, zeta=0.1), 1, 2),
    "band-ghosts": (partial(with_ghosts, 1), 1, 3),
    "t2g-ghosts": (partial(with_ghosts, 3), 1, 1),
    "nickel-1-ghost": (partial(nickel_with_ghosts, 1), 1, 1),
    "nickel-2-ghosts": (partial(nickel_with_ghosts, 2), 1, 1),
    "f1": (partial(f_shell, 1), 1, 2),
    "f2-cubic": (partial(f_shell, 2, 0.05), 1, 1),
    "nickel-40": (partial(nickel, 40, fixed_moment=0.55), 2, 2),
    "nickel-40-tetrahedra": (
        partial(nickel, 40, fixed_moment=0.55, occupations="tetrahedron"),
        2,
        2,
    ),
    "nickel-86": (partial(nickel, 86, fixed_moment=0.55), 2, 2),
    "nickel-186": (partial(nickel, 186, fixed_moment=0.55), 2, 1),
    "anisotropy": (anisotropy, 2, 1),
    "magnons": (partial(response, False), 1, 1),
    "susceptibility": (partial(response, True), 1, 1),
    "forces-4": (partial(forces, (1, 1, 1)), 2, 2),
    "forces-32": (partial(forces, (2, 2, 2)), 2, 2),
    "forces-40": (partial(forces, (1, 2, 5)), 2, 1),
    "iron-soc-123": (partial(iron_with_spin_orbit, (1, 2, 3)), 1, 1),
    "NiO-soc-11-2": (partial(oxide_with_spin_orbit, (1, 1, -2)), 1, 1),
    "NiO-soc-111": (partial(oxide_with_spin_orbit, (1, 1, 1)), 1, 1),
    "small-step-4": (
        partial(forces, (1, 1, 1), 6, occupations={"name": "gaussian", "width": 0.2}),
        1,
        2,
    ),
}


def in_fresh_process(name, threads):
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    command = [sys.executable, __file__, "--child", name]
    return json.loads(subprocess.check_output(command, env=environment))


def child(name):
    if name == "yardstick":
        return yardstick()
    prepare, _, calls = CASES[name]
    work = prepare()
    seconds = [timed(work) for _ in range(calls)]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(names):
    unit = in_fresh_process("yardstick", 1)
    print(
        f"Y = {unit:.3f} s\n{'case':<22}{'threads':>8}{'first/Y':>10}{'again/Y':>10}{'peak/MB':>10}"
    )
    for name in names:
        threads = CASES[name][1]
        seconds, peak = in_fresh_process(name, threads)
        again = f"{min(seconds[1:]) / unit:.2f}" if seconds[1:] else "-"
        print(
            f"{name:<22}{threads:>8}{seconds[0] / unit:>10.2f}{again:>10}{peak:>10.0f}", flush=True
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(child(sys.argv[2])))
    else:
        main(sys.argv[1:] or CASES)

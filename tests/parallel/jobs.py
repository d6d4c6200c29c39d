"""What the MPI ranks run: `python jobs.py name`. It imports mpi4py only where a job says so."""

import json
import multiprocessing
import os
import signal
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from ase.parallel import DummyMPI, world
from calculator import toys
from properties.crystals import t2g_model
from response.magnets import crystal, neel, path
from restart.cases import on_cosine_band, pair, trio

from ase_gutzwiller import (
    ConvergenceError,
    Gutzwiller,
    Kanamori,
    Shell,
    exchange_constants,
    instabilities,
    magnetic_anisotropy,
    spin_susceptibility,
    spin_waves,
)
from ase_gutzwiller.engine.embedding.dual import EmbeddingEnergy
from ase_gutzwiller.engine.lattice.base import Hamiltonian
from ase_gutzwiller.runtime.memory import OVERRIDE
from ase_gutzwiller.runtime.mpi.team import team, together
from ase_gutzwiller.runtime.threads import own_threads, worker_count


def numbers(atoms):
    state = atoms.calc.state
    found = [state.free_energy, state.energy, state.fermi_level, state.eigenvalues]
    found += [state.spin_moments, *(shell.valence_probabilities for shell in state.shells)]
    return np.concatenate([np.ravel(each) for each in found]).tolist()


def magnet(**parameters):
    model = t2g_model()
    atoms = toys.with_moments(model.atoms, [(0, 0, 1.0), (0, 0, 0)])
    shell = Shell("V", "t2g", Kanamori(1.0, 0.15), zeta=0.15, moment=0.6)
    return toys.attach(atoms, model, shells=[shell], electrons=2, soc=True, **parameters)


def large_cell():
    """Enough shells for the response pair by pair, and for donors on other ranks."""
    atoms = toys.rattled(toys.fcc("Si").repeat((3, 2, 2)))
    return toys.attach(atoms, toys.SP, shells=[toys.p_shell()], kpts=(2, 2, 2))


def moved_trio(**parameters):
    """Two sites, of which one starts the other; then a warm start, and forces."""
    atoms = trio(**{"kpts": toys.mesh(2, 7, 7)} | parameters)
    first = numbers(atoms)
    atoms.positions[0, 0] += 0.05
    return first + atoms.get_forces().ravel().tolist() + numbers(atoms)


def anisotropy():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The anisotropy is accurate")
        return magnetic_anisotropy(magnet(kpts=toys.mesh(4)), max_kpts=(8, 8, 8), accuracy=1e-7)


def linear_response():
    atoms = neel(3, size=4)
    points = path(atoms, (0.25, 0, 0), (0.1, 0.2, 0), (0.5, 0, 0))
    values = spin_susceptibility(atoms, points, [0.1], 0.5).values.view(float)
    curvatures = [each.curvature for each in instabilities(crystal(2, 1, size=4), (2, 2, 2))]
    found = spin_waves(atoms, points).energies, exchange_constants(atoms, (2, 2, 2)).values, values
    return [*(float(value) for each in found for value in each.ravel()), *curvatures]


def with_ghosts():
    """Two inequivalent shells, one for each of two ranks."""
    shells = [toys.s_shell(u, ghosts=1, atoms=[atom]) for atom, u in enumerate((2, 3))]
    atoms = toys.attach(toys.fcc("Li").repeat((2, 1, 1)), toys.S, shells=shells)
    return [atoms.get_potential_energy(force_consistent=True)]


def results():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The k-point mesh")
        paired = numbers(pair(pairing="singlet"))
    return {
        "sites": moved_trio(),
        "many sites": numbers(large_cell()),
        "one k-point": numbers(trio(kpts=(1, 1, 1))),
        "tetrahedra": numbers(magnet(kpts=toys.mesh(8), occupations="tetrahedron")),
        "Mott insulator": numbers(on_cosine_band(30.0, electrons=1)),
        "paired": paired,
        "ghosts": with_ghosts(),
        "linear response": linear_response(),
        "anisotropy": anisotropy().mesh_energies.ravel().tolist(),
    }


def counted(owner, name, size=lambda *arguments: 1):
    """A list that gets an entry for each call of a method on this rank."""
    method, calls = getattr(owner, name), []

    def counting(self, *arguments):
        calls.append(size(*arguments))
        return method(self, *arguments)

    setattr(owner, name, counting)
    return calls


def shares():
    atoms = counted(EmbeddingEnergy, "solve")
    found = results()
    points = counted(Hamiltonian, "eigenstates", len)
    numbers(magnet(kpts=toys.mesh(20), correlator="hartree-fock"))
    with own_threads():
        threads = worker_count()
    return {"results": found, "points": sum(points), "atoms": len(atoms), "threads": threads}


def failure(action):
    try:
        action()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def failing_on_rank_1(owner, name, error, work=moved_trio):
    method = getattr(owner, name)

    def fail(*arguments):
        raise error

    def action():
        setattr(owner, name, fail if world.rank == 1 else method)
        try:
            work()
        finally:
            setattr(owner, name, method)

    return action


class AseStyle:
    """A communicator with nothing but ASE's interface."""

    def __init__(self):
        self.rank, self.size = world.rank, world.size
        self.broadcast = world.comm.comm.Bcast
        self.sum = lambda values: world.comm.comm.Allreduce(values.copy(), values)


def energy_in_child(u):
    return on_cosine_band(u).get_potential_energy()


def too_big_for_all():
    """Each of three independent calculations would fit the machine by itself."""
    os.environ[OVERRIDE] = "0.3"
    try:
        trio(kpts=toys.mesh(50), comm=DummyMPI()).get_potential_energy()
    finally:
        del os.environ[OVERRIDE]


def from_a_second_thread():
    with together(None, "first"), ThreadPoolExecutor(1) as pool:
        pool.submit(moved_trio).result()


def switched_off():
    """A scan that the script deals out by itself."""
    from mpi4py import MPI

    energy = energy_in_child(4.0 + MPI.COMM_WORLD.rank)
    return {"size": world.size, "energies": MPI.COMM_WORLD.allgather(energy)}


def handling():
    """Communicators, files and errors that the script catches."""
    from mpi4py import MPI

    def unequal():
        atoms = trio()
        atoms.positions[0, 0] += 0.01 * world.rank
        atoms.get_potential_energy()

    folder = Path(f"rank{world.rank}")
    folder.mkdir()
    atoms = trio(txt=folder / "log", checkpoint=folder / "checkpoint")
    calc = atoms.calc
    calc.write_bxsf(folder / "bands", (2, 2, 2))
    calc.write_quasiparticle_hr(folder / "bands")
    calc.write(folder / "state")
    calc.write("state")
    # Functions of a state need no other rank.
    if world.rank == 1:
        calc.band_structure()
    halves = MPI.COMM_WORLD.Split(world.rank // 2)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        child = pool.map(energy_in_child, [4.0]) if world.rank == 0 else None
    return {
        "errors": [
            failure(unequal),
            failure(lambda: on_cosine_band(4.0 + world.rank).get_potential_energy()),
            failure(lambda: trio(txt="absent/log").get_potential_energy()),
            failure(lambda: calc.write("absent/state")),
            failure(lambda: trio(maxiter=1, correlator="hartree-fock").get_potential_energy()),
            failure(failing_on_rank_1(Hamiltonian, "__init__", MemoryError("alone"))),
            failure(failing_on_rank_1(EmbeddingEnergy, "solve", ConvergenceError("alone"))),
            failure(
                failing_on_rank_1(
                    EmbeddingEnergy, "derivatives", ArithmeticError("turn"), anisotropy
                )
            ),
            failure(failing_on_rank_1(Hamiltonian, "__init__", ConvergenceError("astray"))),
            failure(from_a_second_thread),
        ],
        "refusal": failure(too_big_for_all),
        "restarted": Gutzwiller(restart="state").get_forces().ravel().tolist(),
        "child": child,
        "independent": on_cosine_band(4.0 + world.rank, comm=DummyMPI()).get_potential_energy(),
        "halves": on_cosine_band(4.0 + world.rank // 2, comm=halves).get_potential_energy(),
        "ase style": moved_trio(comm=AseStyle()),
        "world": moved_trio(comm=world),
    }


def scan():
    """More communicators than MPICH has room for, each freed by the script."""
    from mpi4py import MPI

    for _ in range(2500):
        group = MPI.COMM_WORLD.Split(0)
        with together(group, "scan"):
            group_size = team().size
        group.Free()
    references = []
    for _ in range(20):
        references.append(weakref.ref(group := AseStyle()))
        with together(group, "scan"):
            pass
    group = MPI.COMM_WORLD.Split(0)
    energy = on_cosine_band(4.0, comm=group).get_potential_energy()
    kept = sum(each() is not None for each in references)
    return {"size": group_size, "kept": kept, "energy": energy}


def freed_by_rank_1():
    from mpi4py import MPI

    group = MPI.COMM_WORLD.Split(0)
    on_cosine_band(4.0, comm=group).get_potential_energy()
    if world.rank == 1:
        group.Free()
        sys.exit()
    on_cosine_band(5.0, comm=group).get_potential_energy()


def ending(stop):
    """Rank 1 stops, and rank 0 goes on to wait for it."""

    def job():
        if world.rank == 1:
            stop()
        moved_trio()

    return job


def interrupt_in_a_pass():
    Hamiltonian.eigenstates = lambda *arguments: os.kill(os.getpid(), signal.SIGINT)


def barrier_without_rank_1():
    if world.rank == 0:
        world.barrier()


JOBS = {
    "shares": shares,
    "handling": handling,
    "switched off": switched_off,
    "scan": scan,
    "freed": freed_by_rank_1,
    "exception": ending(lambda: 1 / 0),
    "exit": ending(sys.exit),
    "interrupt": ending(interrupt_in_a_pass),
    "elsewhere": ending(lambda: world.barrier()),
    "barrier": barrier_without_rank_1,
}

if __name__ == "__main__":
    outcome = JOBS[sys.argv[1]]()
    Path(f"outcome{sys.modules['mpi4py.MPI'].COMM_WORLD.rank}.json").write_text(json.dumps(outcome))

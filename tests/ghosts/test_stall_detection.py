"""When a descent gives up, on made-up histories of the error and the energy."""

import numpy as np
import pytest

from ase_gutzwiller.engine.ghosts.relaxation import _Progress

STEPS = np.arange(150)


def stalls(errors, energies=0.0):
    progress = _Progress()
    for error, energy in np.broadcast(errors, energies):
        progress.add(error, energy)
        if progress.has_stalled:
            return True
    return False


@pytest.mark.parametrize("rate", [0.5, 0.9, 0.97])
def test_slow_but_steady_convergence_goes_on(rate):
    assert not stalls(rate**STEPS)


def test_a_saddle_that_was_passed_is_forgotten():
    assert not stalls(np.concatenate([[1, 1e-8], 0.8 ** STEPS[:70]]))


def test_a_falling_energy_is_progress():
    assert not stalls(0.1, -1e-3 * STEPS)


@pytest.mark.parametrize("cycle", [[0.1], [0.1, 0.01], [0.3, 0.2, 0.01, 0.1]])
def test_a_cycle_is_a_stall(cycle):
    assert stalls(np.resize(cycle, len(STEPS)))

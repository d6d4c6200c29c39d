"""What one calculation leaves for the next to start from."""

from dataclasses import dataclass, replace

import numpy as np
from ase import Atoms

from ase_gutzwiller.engine.functional.energy import Iterate
from ase_gutzwiller.engine.ghosts.equations import GhostIterate
from ase_gutzwiller.engine.ghosts.starts import warm_start
from ase_gutzwiller.engine.solver.warm_start import SMALLEST_R, WarmStart

#: The longest move in Å, and the largest strain, that count as a small step.
_MOVE, _STRAIN = 0.35, 0.06


def any_warm_start(iterate: Iterate | GhostIterate) -> WarmStart:
    return warm_start(iterate) if isinstance(iterate, GhostIterate) else WarmStart.of(iterate)


@dataclass(frozen=True, eq=False)
class LastSolution:
    atoms: Atoms
    start: WarmStart

    @classmethod
    def of(cls, atoms: Atoms, iterate: Iterate | GhostIterate) -> "LastSolution | None":
        return None if iterate.smallest_r < SMALLEST_R else cls(atoms, any_warm_start(iterate))

    @property
    def is_stored(self) -> bool:
        """Whether it comes from a file or a pickle, which hold only the matrices."""
        return not self.start.solutions

    def stored(self) -> "LastSolution":
        return replace(self, start=self.start.stored())

    def is_near(self, atoms: Atoms) -> bool:
        """Whether `atoms` are these, a small step further."""
        old = self.atoms
        moments = [each.get_initial_magnetic_moments() for each in (old, atoms)]
        same = np.array_equal(old.numbers, atoms.numbers) and np.array_equal(*moments)
        if not (same and np.array_equal(old.pbc, atoms.pbc)):
            return False
        cells = old.cell.complete().array, atoms.cell.complete().array
        deformation = np.linalg.solve(*cells)
        steps = (atoms.positions - old.positions @ deformation) @ np.linalg.inv(cells[1])
        steps -= np.rint(steps) * atoms.pbc
        moves = np.linalg.norm(steps @ cells[1], axis=1)
        return bool(np.abs(deformation - np.eye(3)).max() < _STRAIN and moves.max() < _MOVE)

"""A calculator's content, and its way into and out of a file."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ase import Atoms

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.parameters import DEFAULTS, Parameters
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.model import DFTModel
from ase_gutzwiller.interop.ase_results import comparable
from ase_gutzwiller.interop.restart import archive, inputs
from ase_gutzwiller.interop.restart.result import load_result, store_result
from ase_gutzwiller.interop.restart.shells import load_start, store_start
from ase_gutzwiller.models.text import FormatError

#: Keywords that change how a problem is integrated or solved, but not which problem it is.
NUMERICAL = frozenset({"kpts", "occupations", "symmetry", "convergence", "maxiter"})


@dataclass(frozen=True, eq=False)
class Snapshot:
    atoms: Atoms
    #: The calculator's keywords as they were given, and checked.
    given: Mapping[str, Any]
    parsed: Parameters
    #: None until the calculation has converged.
    state: State | None = None
    last: LastSolution | None = None

    @property
    def _version(self) -> int:
        if self.parsed.has_ghosts or self.parsed.has_windows or self.parsed.temperature:
            return 3
        return 2 if isinstance(self.parsed.model, DFTModel) else 1

    def write(self, path: Path) -> None:
        archive.write_archive(
            path,
            {
                "version": self._version,
                "written_by": _release(),
                "atoms": inputs.store_atoms(self.atoms),
                "model": inputs.store_model(self.parsed.model),
                "parameters": self.keywords,
                "result": None if self.state is None else store_result(self.state),
                "start": None if self.last is None else store_start(self.last),
            },
        )

    @classmethod
    def read(cls, name: object) -> "Snapshot":
        path = archive.checked_path(name, "restart")
        document = archive.read_archive(path)
        try:
            snapshot = cls._of(document, path)
        except FormatError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise archive.damaged(path, error) from error
        if snapshot.state is None and document["result"] is not None:
            warnings.warn(
                f"{path} was written by {document.get('written_by')}, in which its model gave "
                "another Hamiltonian or repulsion. Its results will be calculated anew.",
                stacklevel=3,
            )
            return replace(snapshot, last=None)
        return snapshot

    @classmethod
    def _of(cls, document: Mapping[str, Any], path: Path) -> "Snapshot":
        if unknown := sorted(document["parameters"].keys() - DEFAULTS.keys()):
            raise archive.newer(path, f"has the unknown keyword {unknown[0]!r}")
        atoms = inputs.load_atoms(document["atoms"])
        given = DEFAULTS | document["parameters"]
        try:
            model = inputs.load_stored_model(document["model"])
            parsed = Parameters.parse(model, given)
        except (TypeError, ValueError) as error:
            # The checksums were right, so another copy of the file would not help.
            cause = f"has a model or a value that is not known ({str(error).rstrip('.')})"
            raise archive.newer(path, cause) from error
        result, start = document["result"], document["start"]
        return cls(
            atoms,
            given | {"model": model, "shells": parsed.shells and list(parsed.shells)},
            parsed,
            None if result is None else load_result(result, atoms, parsed),
            None if start is None else load_start(start, atoms.copy()),
        )

    @property
    def keywords(self) -> dict[str, Any]:
        return inputs.store_parameters(self.given, self.parsed)

    def valid_for(
        self, given: Mapping[str, Any], parsed: Parameters
    ) -> tuple[State | None, LastSolution | None]:
        """The results if these parameters are the same, and the start if the problem is."""
        old, new = self.keywords, inputs.store_parameters(given, parsed)
        if parsed.model is not self.parsed.model:
            old["model"], new["model"] = self.parsed.model, parsed.model
        changed = {key for key in old | new if comparable(old.get(key)) != comparable(new.get(key))}
        is_alike = isinstance(parsed.model, DFTModel) and parsed.model._shares_density(
            self.parsed.model
        )
        is_start = changed <= NUMERICAL | ({"model"} if is_alike else set())
        return None if changed else self.state, self.last if is_start else None


def _release() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return f"ase-gutzwiller {version('ase-gutzwiller')}"
    except PackageNotFoundError:
        return "ase-gutzwiller"

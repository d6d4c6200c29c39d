"""ASE's interface."""

import os
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from ase import Atoms
from ase.calculators.abc import GetOutputsMixin
from ase.calculators.calculator import (
    Calculator,
    CalculatorSetupError,
    PropertyNotImplementedError,
    all_changes,
    external_calculators,
)
from ase.parallel import DummyMPI

from ase_gutzwiller.crystal.last_solution import LastSolution
from ase_gutzwiller.crystal.parameters import DEFAULTS, Parameters, check_keyword
from ase_gutzwiller.crystal.problem import Problem, explained_if_free
from ase_gutzwiller.crystal.solve import solve, warn_if_integration_changed
from ase_gutzwiller.crystal.state import State
from ase_gutzwiller.dft.gpaw_interface import is_gpaw, own_communicator
from ase_gutzwiller.dft.model import DFTModel, as_model
from ase_gutzwiller.dft.problem import DFTProblem
from ase_gutzwiller.dft.self_consistency import LastDFTSolution, solve_dft
from ase_gutzwiller.dft.state import DFTState
from ase_gutzwiller.dft.wannier_model import wannier_model
from ase_gutzwiller.engine.log import check_txt, open_log
from ase_gutzwiller.interop.agreement import agreed, check_same_energy
from ase_gutzwiller.interop.ase_results import (
    band_outputs,
    check_reader,
    is_same,
    plain_data,
    standard_results,
)
from ase_gutzwiller.interop.directory import (
    DEFAULT_TXT,
    checkpoint_in,
    directory_and_prefix,
    inside,
    log_in,
    restart_in,
)
from ase_gutzwiller.interop.restart import NUMERICAL, Checkpoint, Snapshot, checked_destination
from ase_gutzwiller.interop.spectra import Spectra
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.text import PathLike
from ase_gutzwiller.models.wannier import WannierModel
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.properties.forces import check_gradient, forces_and_stress
from ase_gutzwiller.runtime.mpi.launch import check_comm
from ase_gutzwiller.runtime.mpi.team import together
from ase_gutzwiller.runtime.threads import own_threads

#: Keywords that change no result.
_HARMLESS = ("txt", "comm", "checkpoint", "bandpath")
_KEYWORDS = ("model", *DEFAULTS, *_HARMLESS)
#: Keywords that ASE also has as attributes.
_PLACES = ("directory", "label")


class Gutzwiller(Spectra, Calculator, GetOutputsMixin):
    """The Gutzwiller ground state of a tight-binding model or of DFT, as an ASE calculator.

    Parameters
    ----------
    model
        A bundled set's name, a path, a model object, or a GPAW calculator in plane-wave mode.
    shells
        A list of `Shell`, which replaces the model's own. `[]` is plain tight binding.
    electrons
        Valence electrons in the cell.
    kpts
        Any mesh that ASE knows. The default is a converged Γ-centred one.
    occupations
        {"name": "gaussian" or "fermi-dirac", "width": eV} or {"name": "tetrahedron"}. The default
        is Gaussian with a width of 0.05 eV, which narrows with the quasi-particle bands.
    correlator
        "general", "multiplet" or "hartree-fock".
    fixed_moment
        The cell's moment in μB (with `soc`, spin plus orbital), held by a field on the shells.
    initial_occupations
        {atom index: array} starts that atom's shell from the occupations of its spin-orbitals,
        (2n,), or from a density matrix, (2n, 2n).
    external_parameters
        "all", or "restricted" to vary only the crystal field, two exchange splittings and ζ_eff.
    soc
        Spin-orbit coupling with each shell's `zeta`.
    hold_directions
        Whether vector moments keep the directions that they start with.
    pairing
        "singlet", "triplet" or a gap matrix over the shell's spin-orbitals to start from.
    spiral
        The fractional q of a spin spiral. The (N, 3) initial moments belong to the home cell, and
        those of cell R are turned about z by 2π q·R.
    kT
        A physical temperature in eV, with the entropy of the shells. It sets `occupations`.
    symmetry
        True, False, or a dict with "point_group", "time_reversal" and "tolerance" (Å).
    convergence
        {"density": 1e-6} bounds the last Newton step; "energy" may tighten it.
    maxiter
        The most steps of one descent.
    window
        With GPAW, the energies from which the shells' orbitals are made, in eV from the Fermi
        level. The default is (−9, 9).
    charge_self_consistent
        With GPAW, False solves the shells once, at the density of plain DFT.
    txt
        The log: "-" for standard output, a path, an open file, or None.
    comm
        The MPI ranks that share the work: a communicator of ASE or mpi4py. By default all do.
    restart
        A file from `write`, which gives atoms, model, parameters and results. Other arguments
        replace its own; with other k-points or occupations, the calculation starts from it.
    checkpoint
        A restart file to keep up to date: a path, or {"path": ..., "interval": seconds}.
    directory
        The folder for relative `txt`, `checkpoint` and `restart` paths, and for those of the
        `write` methods. It is made when first needed.
    label
        "name" or "folder/name", as in ASE. Unless `txt` is given, the log goes to name.txt.
    """

    implemented_properties = [
        "energy",
        "free_energy",
        "magmom",
        "magmoms",
        "charges",
        "forces",
        "stress",
    ]
    default_parameters = DEFAULTS
    accepts_bandpath_keyword = True

    def __init__(
        self,
        model: Any = None,
        *,
        restart: PathLike | None = None,
        txt: Any = DEFAULT_TXT,
        comm: Any = None,
        **parameters: Any,
    ) -> None:
        self._state: State | None = None
        self._last: LastSolution | None = None
        self._attached: Atoms | None = None
        self._accepted: dict[str, Any] = {}
        self._harmless: dict[str, Any] = dict.fromkeys(_HARMLESS)
        self._log_mode = "w"
        atoms = parameters.pop("atoms", None)
        #: These as they were given. `_harmless` has the first two within the directory.
        self._files: dict[str, Any] = dict.fromkeys(("txt", "checkpoint", "label"))
        Calculator.__init__(self)
        if restart is None:
            self.set(model=model, txt=txt, comm=comm, **parameters)
        else:
            saved = Snapshot.read(restart_in(directory_and_prefix(self, parameters)[0], restart))
            given = {**saved.given, **parameters, **({} if model is None else {"model": model})}
            self.set(txt=txt, comm=comm, **given)
            self.atoms, self._log_mode = saved.atoms, "a"
            self._state, self._last = saved.valid_for(self._accepted, self._parsed)
            if self._state is not None:
                self.results = standard_results(self._state, self._parsed.model)
        if atoms is not None:
            atoms.calc = self

    def set(self, **kwargs: Any) -> dict[str, Any]:
        """Change parameters. All are checked first, so an error leaves the calculator as it was."""
        for key in kwargs:
            check_keyword(key, (*_KEYWORDS, *_PLACES))
        harmless = {key: kwargs.pop(key) for key in (*_HARMLESS, *_PLACES) if key in kwargs}
        if is_gpaw(given_model := kwargs.get("model")):
            kwargs["model"] = as_model(given_model)
            if harmless.get("comm", self._harmless["comm"]) is None:
                harmless["comm"] = own_communicator(given_model)
        check_comm(harmless.get("comm"))
        directory, prefix = directory_and_prefix(self, harmless)
        files = self._files | {key: harmless[key] for key in self._files if key in harmless}
        harmless |= self._placed(files, directory, prefix, harmless)
        changed = {
            key: value if isinstance(value, Model) else deepcopy(value)
            for key, value in kwargs.items()
            if key == "model" or not is_same(value, self._accepted.get(key, DEFAULTS[key]))
        }
        if changed:
            given = DEFAULTS | self._accepted | changed
            model = as_model(given["model"]) if "model" in changed else self._parsed.model
            self._parsed: Parameters = Parameters.parse(model, given)
            self._accepted = given
            self.parameters.update(deepcopy({**given, "model": None}), model=given["model"])
            # A start from a file or a pickle is meant for other meshes too.
            is_from_file = self._last is not None and self._last.is_stored
            last = self._last if is_from_file and changed.keys() <= NUMERICAL else None
            self.results, self._state, self._last = {}, None, last
        self._files, self._directory, self.prefix = files, directory, prefix
        self._harmless.update({key: harmless[key] for key in _HARMLESS if key in harmless})
        if "txt" in harmless:
            self._log_mode = "w"
        return changed

    def _placed(
        self, files: Mapping[str, Any], directory: str, prefix: str | None, given: Container[str]
    ) -> dict[str, Any]:
        """The log and the checkpoint, checked, if they are newly `given` or have moved."""
        placed: dict[str, Any] = {}
        txt = log_in(directory, files["label"] and prefix, files["txt"])
        if "txt" in given or txt != self._harmless["txt"]:
            placed["txt"] = txt
            # The directory itself is made when it is first needed.
            if not (isinstance(txt, Path) and txt.parent == Path(directory)):
                check_txt(txt)
        if "checkpoint" in given or directory != self.directory:
            placed["checkpoint"] = Checkpoint.parse(checkpoint_in(directory, files["checkpoint"]))
        return placed

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _KEYWORDS:
            raise AttributeError(f"calc.{name} = ... has no effect: use calc.set({name}=...).")
        # ASE's label sets the directory through here too.
        if name == "directory" and self.parameters is not None:
            self.set(directory=value)
        else:
            super().__setattr__(name, value)

    def _copy(self, **changes: Any) -> "Gutzwiller":
        """A fresh calculator with these parameters and some changes, writing to the same log."""
        given = {**self._accepted, "model": self._parsed.model, **self._harmless, **self._files}
        given |= {"directory": self.directory, "label": self._files["label"] and self.prefix}
        copy = Gutzwiller(**given | changes | {"checkpoint": None})
        copy._log_mode = self._log_mode
        return copy

    def _adopt_edits(self) -> None:
        """Take up changes that were made to `self.parameters` directly."""
        edits = {k: v for k, v in self.parameters.items() if not is_same(v, self._accepted.get(k))}
        if edits:
            self.set(**edits)

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        """The parameters as plain data, for trajectories and databases."""
        return {
            key: plain_data(value)
            for key, value in self._accepted.items()
            if not (skip_default and key in DEFAULTS and is_same(value, DEFAULTS[key]))
        }

    def reset(self) -> None:
        super().reset()
        self._state, self._last = None, None

    def set_atoms(self, atoms: Atoms) -> None:
        """Called by `atoms.calc = ...`, so that later changes to these atoms are seen."""
        self._attached = atoms

    def get_property(
        self, name: str, atoms: Atoms | None = None, allow_calculation: bool = True
    ) -> Any:
        self._adopt_edits()
        if atoms is None:
            atoms = self._current_atoms()
        elif allow_calculation:
            self.set_atoms(atoms)
        return super().get_property(name, atoms, allow_calculation)

    def _current_atoms(self) -> Atoms:
        atoms = self.atoms if self._attached is None else self._attached
        if atoms is None:
            raise CalculatorSetupError("The calculator has no atoms yet: set atoms.calc = calc.")
        return atoms

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = None,
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        self._adopt_edits()
        if atoms is None:
            atoms = self._current_atoms()
        elif atoms is not self.atoms:
            self.set_atoms(atoms)
        parameters = self._parsed
        wants_gradient = bool({"forces", "stress"} & set(properties or ()))
        if "charges" in (properties or ()) and isinstance(parameters.model, DFTModel):
            raise PropertyNotImplementedError(
                "With plane waves some electrons belong to no atom, so there are no charges. "
                "calc.state.populations has those in each atom's orbitals."
            )
        if wants_gradient:
            check_gradient(parameters, atoms, "stress" in (properties or ()))
        if self._state is None or self.check_state(atoms):
            before = self._state if self._last and self._last.is_near(atoms) else None
            self._state, self.results, self.atoms = None, {}, atoms.copy()
            self._state, self._last = self._converge(atoms)
            warn_if_integration_changed(before, self._state)
        self.results.update(standard_results(self._state, parameters.model))
        if wants_gradient and isinstance(self._state, DFTState):
            self._add_dft_gradient(atoms, "stress" in (properties or ()))
        elif wants_gradient:
            with self._sharing(atoms):
                forces, stress = forces_and_stress(self._state, parameters.model)
            self.results["forces"] = forces
            if stress is not None and parameters.occupations.name != "tetrahedron":
                self.results["stress"] = stress

    def _add_dft_gradient(self, atoms: Atoms, with_stress: bool) -> None:
        """A file or a copy has no wave functions, so it converges again from its density."""
        assert isinstance(self._state, DFTState)
        if ("stress" if with_stress else "forces") not in self._state._gradient:
            if self._last is None or self._last.is_stored:
                self._state, self._last = self._converge(atoms)
                self.results.update(standard_results(self._state, self._parsed.model))
            assert isinstance(self._state, DFTState)
            assert isinstance(self._last, LastDFTSolution)
            assert self._last.loop is not None
            with self._sharing(atoms), own_threads():
                self._state._gradient.update(self._last.loop.gradient(with_stress))
        self.results.update(deepcopy(self._state._gradient))

    def _problem(self, atoms: Atoms) -> Problem:
        kind = DFTProblem if isinstance(self._parsed.model, DFTModel) else Problem
        return kind(atoms, self._parsed)

    @contextmanager
    def _sharing(self, atoms: Atoms, *arguments: Any) -> Iterator[Atoms]:
        """The MPI ranks work together inside, on a copy of `atoms` that they agree on."""
        with together(self._harmless["comm"], "calculation"):
            self._make_directory()
            yield agreed(atoms, [self._accepted | {"model": self._parsed.model}, *arguments])

    def _converge(self, atoms: Atoms) -> tuple[State, LastSolution | None]:
        checkpoint: Checkpoint | None = self._harmless["checkpoint"]
        last: LastSolution | None
        with self._sharing(atoms) as own, own_threads():
            problem, inputs = self._problem(own), Snapshot(own, self._accepted, self._parsed)
            with open_log(self._harmless["txt"], self._log_mode) as log:
                self._log_mode = "a"
                if isinstance(problem, DFTProblem):
                    save = [] if checkpoint is None else [checkpoint.when_due(inputs)]
                    state, last = solve_dft(problem, log, self._last, *save)
                else:
                    watch = [] if checkpoint is None else [checkpoint.observer(inputs, problem)]
                    with explained_if_free(problem):
                        state, last = solve(problem, log, self._last, *watch)
            check_same_energy(state.free_energy)
            if checkpoint is not None:
                checkpoint.save(replace(inputs, state=state, last=last))
        return state, last

    def write(self, path: PathLike) -> None:
        """Write a restart file of the state, converged now if need be. It replaces any old one."""
        target = self._written_once(lambda: checked_destination(inside(self.directory, path)))
        state, atoms = self.state, self._current_atoms()
        snapshot = Snapshot(atoms, self._accepted, self._parsed, state, self._last)
        self._written_once(lambda: snapshot.write(target))

    def wannier_model(self, kpts: Any = None) -> WannierModel:
        """The window of a GPAW calculation as a model, with its electrons and its shells.

        `kpts` gives the size of the Γ-centred mesh on which it is made. The default has hoppings
        out to 8 Å, or further if the calculation's mesh has.
        """
        if not isinstance(self._parsed.model, DFTModel):
            raise TypeError("wannier_model is for Gutzwiller(GPAW(...)). This is a model already.")
        state = self.state
        assert isinstance(state, DFTState)
        with self._sharing(state._atoms, kpts), own_threads():
            model, error = wannier_model(state, kpts)
            with open_log(self._harmless["txt"], self._log_mode) as log:
                log(f"\n{model}\nBetween its k-points, its bands are off by {error:.2g} eV.")
        return model

    def read(self, label: PathLike) -> None:
        """Refused: ASE's own method would read nothing, and leave the old results in place."""
        raise NotImplementedError(
            f"A restart file makes a new calculator: use Gutzwiller(restart={str(label)!r})."
        )

    @classmethod
    def read_atoms(cls, restart: PathLike, **parameters: Any) -> Atoms:
        """The atoms of a restart file, with their calculator."""
        return cls(restart=restart, **parameters).get_atoms()

    @property
    def state(self) -> State:
        """The frozen result for the present atoms and parameters, converged now if need be."""
        self.get_property("energy")
        assert self._state is not None
        return self._state

    def _outputmixin_get_results(self) -> Mapping[str, Any]:
        return band_outputs(self.state)

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        # Whatever reads all eigenvalues begins here.
        if kpt == 0 and spin == 0:
            check_reader(self.state)
        return np.array(super().get_eigenvalues(kpt, spin))

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Array:
        """From 0 to 1 in each of two spin channels, or from 0 to 2 in one."""
        return super().get_occupation_numbers(kpt, spin) * (2 / self.get_number_of_spins())

    def get_bz_k_points(self) -> Array:
        return self.state._mesh.full_points

    def get_bz_to_ibz_map(self) -> Array:
        return self.state._mesh.full_to_irreducible

    def get_number_of_electrons(self) -> float:
        return self.state.electrons

    def _state_of(self, atoms: Atoms | None) -> State:
        if atoms is not None:
            self.get_property("energy", atoms)
        return self.state

    def get_non_collinear_magnetic_moment(self, atoms: Atoms | None = None) -> Array:
        """The cell's spin moment in μB; shape (3,)."""
        return np.array(self._state_of(atoms).total_spin_moment)

    def get_non_collinear_magnetic_moments(self, atoms: Atoms | None = None) -> Array:
        """Each atom's spin moment in μB; shape (N, 3)."""
        return np.array(self._state_of(atoms).spin_moments)

    def get_orbital_magnetic_moments(self, atoms: Atoms | None = None) -> Array:
        """Each atom's orbital moment ⟨l⟩ in μB; shape (N, 3)."""
        return np.array(self._state_of(atoms).orbital_moments)

    def __copy__(self) -> Self:
        """Shares the model and the attached atoms, but nothing that either calculator changes."""
        return self.__deepcopy__({id(each): each for each in (self._attached, self._state)})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, a copy keeps the communicator and an open log."""
        copy = memo[id(self)] = object.__new__(type(self))
        memo[id(self._parsed.model)] = self._parsed.model
        vars(copy).update(deepcopy(self.__getstate__(), memo))
        copy._harmless |= {key: self._harmless[key] for key in ("txt", "comm")}
        copy._files["txt"] = self._files["txt"]
        return copy

    def __getstate__(self) -> dict[str, Any]:
        is_alone = getattr(self._harmless["comm"], "size", None) == 1
        harmless = self._harmless | {"comm": DummyMPI() if is_alone else None}
        files = dict(self._files)
        if not isinstance(harmless["txt"], str | os.PathLike):
            harmless["txt"] = files["txt"] = None
        last = self._last and self._last.stored()
        return vars(self) | {"_last": last, "_harmless": harmless, "_files": files}

    def __repr__(self) -> str:
        given = {key: value for key, value in self._accepted.items() if key != "model"}
        changed = {key: value for key, value in given.items() if not is_same(value, DEFAULTS[key])}
        arguments = [repr(self._accepted["model"]), *(f"{k}={v!r}" for k, v in changed.items())]
        return f"Gutzwiller({', '.join(arguments)})"


external_calculators["gutzwiller"] = Gutzwiller

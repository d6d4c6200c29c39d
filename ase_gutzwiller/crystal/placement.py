"""Finds each shell's orbitals in a structure's Hamiltonian."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.harmonics import QUANTUM_NUMBERS
from ase_gutzwiller.atom.operators import orbital_moment
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.crystal.initial_occupations import shell_densities
from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.models.wannier.model import WannierModel
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import index_among


@dataclass(frozen=True, eq=False)
class Placement:
    """One shell on one atom."""

    atom: int
    shell: Shell
    #: Its orbitals' positions in the Hamiltonian, and among the orbitals of its atom.
    orbitals: Array
    on_atom: Array
    axes: Array
    #: The density matrix that the user starts it from, (2n, 2n).
    density: Array | None = None

    @cached_property
    def kind(self) -> Shell:
        """The shell apart from where it sits. Symmetry maps only equal kinds on each other."""
        return self.shell if self.shell.atoms is None else replace(self.shell, atoms=None)

    @cached_property
    def tensor(self) -> Array:
        return self.shell.interaction._tensor(self.shell.orbitals)

    @cached_property
    def orbital_moment(self) -> Array:
        return orbital_moment(self.shell.orbitals, self.axes)

    def modes(self, orbitals: int) -> Array:
        """Its spin-orbitals among those of a Hamiltonian with this many spatial orbitals."""
        return np.concatenate([self.orbitals, self.orbitals + orbitals])


def place_shells(
    atoms: Atoms, hamiltonian: TightBinding, parameters: Parameters
) -> list[Placement]:
    """Atom by atom, and on each atom in the order of the shells."""
    symbols = atoms.get_chemical_symbols()
    shells = parameters.shells
    if shells is None:
        shells = parameters.model._shells_on(atoms, hamiltonian)
        if shells is None:
            raise ValueError(
                "This model names no correlated shell: pass shells=[Shell(element, orbitals, "
                "interaction)], or shells=[] for plain tight binding."
            )
    elif missing := sorted({shell.element for shell in shells} - set(symbols)):
        raise ValueError(
            f"There is a shell on {', '.join(missing)}, but the atoms are "
            f"{atoms.get_chemical_formula()}: correct the shell's element, or leave it out."
        )
    by_atom: dict[int | None, list[int]] = {}
    for index, orbital in enumerate(hamiltonian.orbitals):
        by_atom.setdefault(orbital.atom, []).append(index)
    hosts = [_hosts(shell, symbols, by_atom.keys()) for shell in shells]
    names = {atom: [hamiltonian.orbitals[i].name for i in own] for atom, own in by_atom.items()}
    for shell, chosen in zip(shells, hosts, strict=True):
        _check_orbitals(shell, chosen, names, parameters.model)
    placements = [
        _place(atom, shell, hamiltonian, by_atom[atom])
        for atom in range(len(atoms))
        for shell, chosen in zip(shells, hosts, strict=True)
        if atom in chosen
    ]
    used: set[int] = set()
    for each in placements:
        if shared := used.intersection(each.orbitals.tolist()):
            raise ValueError(
                f"Two shells share an orbital, {hamiltonian.orbitals[min(shared)].name} of atom "
                f"{each.atom}: give each orbital to one shell only. A shell without atoms= sits on "
                "all atoms of its element."
            )
        used.update(each.orbitals.tolist())
    keys = [(each.atom, each.shell.orbitals) for each in placements]
    starts = shell_densities(keys, atoms, parameters.initial_occupations)
    return [replace(each, density=start) for each, start in zip(placements, starts, strict=True)]


def atom_kinds(placements: Sequence[Placement], count: int) -> Array:
    """For each atom a number that it shares with the atoms that have the same shells."""
    shells: list[set[Shell]] = [set() for _ in range(count)]
    for each in placements:
        shells[each.atom].add(each.kind)
    numbers: dict[frozenset[Shell], int] = {}
    return np.array([numbers.setdefault(frozenset(own), len(numbers)) for own in shells])


def passed_over(atoms: Atoms, placements: Sequence[Placement]) -> list[str]:
    """A sentence for the log on the atoms that a shell of their element leaves out."""
    everywhere = {each.shell.element for each in placements if each.shell.atoms is None}
    taken = {each.atom for each in placements}
    left = [f"{s}{i}" for i, s in enumerate(atoms.symbols) if s in everywhere and i not in taken]
    if not left:
        return []
    listed = ", ".join(left[:8]) + ", …" * (len(left) > 8)
    return [f"No shell on {listed}, where the model has no orbitals."]


def _hosts(shell: Shell, symbols: Sequence[str], with_orbitals: Set[int | None]) -> set[int]:
    """The atoms that get the shell."""
    if shell.atoms is None:
        hosts = {atom for atom, symbol in enumerate(symbols) if symbol == shell.element}
        # If none of them has orbitals, `_check_orbitals` explains that.
        return {atom for atom in hosts if atom in with_orbitals} or hosts
    name = f"The {shell.element} shell"
    hosts = {index_among(index, len(symbols), name) for index in shell.atoms}
    if len(hosts) < len(shell.atoms):
        raise ValueError(f"{name} names an atom twice in {list(shell.atoms)}: list each once.")
    for atom in sorted(hosts):
        if symbols[atom] != shell.element:
            raise ValueError(
                f"{name} names atom {atom}, which is {symbols[atom]}: correct the index, or give "
                "each element its own Shell."
            )
    return hosts


def _check_orbitals(
    shell: Shell, hosts: Set[int], names: Mapping[int | None, list[str]], model: Model
) -> None:
    """Raise unless each of the `hosts` has the shell's orbitals among its `names`."""
    missing = {
        atom: [name for name in shell.orbitals if names.get(atom, []).count(name) != 1]
        for atom in sorted(hosts)
    }
    for atom, absent in missing.items():
        if not absent:
            continue
        own = names.get(atom, [])
        remedy = _remedy(shell, own, model, has_unplaced=None in names)
        if suitable := [other for other in missing if not missing[other]]:
            remedy += f" Or keep the shell to the atoms that have its orbitals: atoms={suitable}."
        raise ValueError(
            f"The shell needs one {absent[0]} orbital on atom {atom} ({shell.element}), but the "
            f"model has {', '.join(own) or 'no orbital'} there. {remedy}"
        )


def _place(atom: int, shell: Shell, hamiltonian: TightBinding, own: list[int]) -> Placement:
    names = [hamiltonian.orbitals[index].name for index in own]
    on_atom = np.array([names.index(name) for name in shell.orbitals])
    orbitals = np.array(own)[on_atom]
    axes = np.array([hamiltonian.orbitals[index].axes for index in orbitals])
    if np.abs(axes - axes[0]).max() > 1e-6 and len(orbitals) > 1:
        raise ValueError(
            f"The shell's orbitals on atom {atom} ({shell.element}) refer to different local axes, "
            "so their names do not define an interaction. Give them one set of axes, in the "
            "projections or with orbitals=."
        )
    return Placement(atom, shell, orbitals, on_atom, axes)


def _remedy(shell: Shell, names: Sequence[str], model: Model, has_unplaced: bool) -> str:
    """What to do if the shell's orbitals are not among the `names` on its atom."""
    naming = f'read_model(path, atoms=structure, orbitals={{"{shell.element}": [names]}})'
    if not names:
        if has_unplaced:
            return f"If its files don't say what the orbitals are, place them with {naming}."
        return "Correlate atoms that have orbitals, or use a model that has some there."
    if not isinstance(model, WannierModel):
        is_f = shell.orbitals[0].startswith("f")
        return "Choose among these." + is_f * " Only Wannier models and GPAW have f orbitals."
    if any(name.startswith("sp") for name in names):
        return "Choose among these, or turn hybrids into s, p and d with model.in_harmonics()."
    if all(name in QUANTUM_NUMBERS for name in names):
        return f"Choose among these. If they are misnamed, name them with {naming}."
    return (
        f"A shell holds s, p, d or f orbitals: if that is what these are, name them with {naming}."
    )

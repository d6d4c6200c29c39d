"""Counts the electrons, and refuses held occupations and moments that are out of reach."""

import warnings
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.double_counting import CHOICES
from ase_gutzwiller.atom.shell import holds
from ase_gutzwiller.crystal.parameters import Parameters
from ase_gutzwiller.crystal.placement import Placement
from ase_gutzwiller.engine.options import check_electrons
from ase_gutzwiller.models.model import Model
from ase_gutzwiller.models.tight_binding import TightBinding
from ase_gutzwiller.models.wannier.model import WannierModel


def count_electrons(atoms: Atoms, hamiltonian: TightBinding, parameters: Parameters) -> float:
    electrons = parameters.electrons
    if electrons is None:
        electrons = parameters.model.count_electrons(atoms)
        if electrons is not None and abs(charge := atoms.get_initial_charges().sum()) > 1e-3:
            warnings.warn(
                f"The initial charges add up to {charge:g}, but they are not used and the cell "
                f"stays neutral. Pass electrons={electrons - charge:g} for the charged cell, or "
                f"electrons={electrons:g} for the neutral one.",
                stacklevel=3,
            )
    if electrons is None:
        message = (
            "This model does not say how many electrons it holds: pass electrons=, the number of "
            "valence electrons in the cell."
        )
        raise ValueError(" ".join([message, *parameters.model._notes(atoms, True)]))
    return check_electrons(electrons, 2 * len(hamiltonian.orbitals))


def all_correlated(placements: Sequence[Placement], orbitals: int) -> bool:
    return sum(len(each.orbitals) for each in placements) == orbitals


def check_occupations(placements: Sequence[Placement], orbitals: int, electrons: float) -> None:
    """Raise for held occupations that can't be reached, or a missing double counting."""
    held = [each for each in placements if each.shell.occupation is not None]
    total = sum(each.shell.occupation or 0.0 for each in held)
    room = 2 * (orbitals - sum(len(each.orbitals) for each in held))
    if not -1e-9 <= electrons - total <= room + 1e-9:
        raise ValueError(
            f"The shells' occupations can't be reached: they hold {total:g} of {electrons:g} "
            f"electrons, and the other orbitals take 0 to {room}. Change occupation or electrons."
        )
    moments = sum(abs(each.shell.moment or 0.0) for each in placements)
    if moments > (largest := min(electrons, 2 * orbitals - electrons)) + 1e-9:
        raise ValueError(
            f"The shells' moments can't be reached: they add up to {moments:g} μB, and the cell's "
            f"{electrons:g} electrons carry at most {largest:g}. Change moment or electrons."
        )
    _check_initial_occupations(placements, orbitals, electrons)
    _check_valences(placements, orbitals, electrons)
    if all_correlated(placements, orbitals):
        return
    for each in placements:
        shell = each.shell
        if shell.occupation is None and shell.double_counting is None and each.tensor.any():
            raise ValueError(
                f"The {shell.element} shell trades electrons with uncorrelated orbitals, and the "
                "model's levels already hold its mean interaction. Give the Shell an occupation, "
                f"or choose a double counting: double_counting={CHOICES}."
            )


def _check_valences(placements: Sequence[Placement], orbitals: int, electrons: float) -> None:
    bounds = [each.shell.valences or (0, 2 * len(each.orbitals)) for each in placements]
    low, high = np.sum([(0, 0), *bounds], axis=0)
    room = 2 * (orbitals - sum(len(each.orbitals) for each in placements))
    if not holds(low, high + room, 2 * orbitals, electrons):
        raise ValueError(
            f"The shells' valences can't hold the cell's {electrons:g} electrons: with the other "
            f"orbitals they allow more than {low} and fewer than {high + room}. Widen valences=, "
            "or leave it out."
        )


def _check_initial_occupations(
    placements: Sequence[Placement], orbitals: int, electrons: float
) -> None:
    """A start in whole electrons may miss a shell's true number by up to one."""
    started = [(each, each.density.trace().real) for each in placements if each.density is not None]
    for each, count in started:
        held = each.shell.occupation
        if held is not None and abs(count - held) > 1 + 1e-9:
            raise ValueError(
                f"initial_occupations puts {count:g} electrons into the shell of atom {each.atom}, "
                f"but it is held at occupation={held:g}. Start it within one electron of that."
            )
    total, slack = sum(count for _, count in started), len(started) + 1e-9
    room = 2 * (orbitals - sum(len(each.orbitals) for each, _ in started))
    if not -slack <= electrons - total <= room + slack:
        raise ValueError(
            f"initial_occupations holds {total:g} electrons, but the cell has {electrons:g}, and "
            f"the other orbitals take 0 to {room}. Change initial_occupations or electrons."
        )


def has_sharp_levels(placements: Sequence[Placement], hamiltonian: TightBinding) -> bool:
    """Whether shells share their electrons with other orbitals, and nothing hops."""
    if all_correlated(placements, len(hamiltonian.orbitals)):
        return False
    levels = hamiltonian.onsite.diagonal(axis1=1, axis2=2)
    return np.count_nonzero(hamiltonian.blocks) == np.count_nonzero(levels)


def free_atom_remedy(model: Model) -> str:
    crystal = "For a crystal, set atoms.pbc and give the cell in Å."
    return (
        f"{'Give the model hoppings.' if isinstance(model, WannierModel) else crystal} For an "
        "isolated shell, use solve_model with a narrow band and a whole number of electrons."
    )


def check_hopping(placements: Sequence[Placement], hamiltonian: TightBinding, model: Model) -> None:
    """Between sharp levels the occupation jumps with the holding field, so none is found."""
    is_held = any(each.shell.occupation is not None for each in placements)
    if is_held and has_sharp_levels(placements, hamiltonian):
        raise ValueError(
            "No atom has a neighbour within the model's range, and a shell's occupation can't be "
            f"held in free atoms. {free_atom_remedy(model)}"
        )


def check_hybridisation(
    placements: Sequence[Placement], hamiltonian: TightBinding, electrons: float
) -> None:
    """A shell that mixes with other orbitals is never quite full, empty or polarised."""
    count = len(hamiltonian.orbitals)
    held = [each for each in placements if each.shell.occupation is not None]
    magnets = [each for each in placements if each.shell.moment]
    if not (held or magnets) or not 0 < electrons < 2 * count:
        return
    spins = hamiltonian.onsite.shape[-1] // count
    strength = np.abs(hamiltonian.blocks).max(axis=(0, 1)).reshape(spins, count, spins, count)
    coupled = strength.max(axis=(0, 2)) > 1e-9
    free, unpolarised = (
        ~np.isin(np.arange(count), [index for each in group for index in each.orbitals])
        for group in (held, magnets)
    )
    for each in magnets:
        shell, size = each.shell, len(each.orbitals)
        largest = size if shell.occupation is None else size - abs(size - shell.occupation)
        if abs(shell.moment or 0) > largest - 1e-9 and coupled[each.orbitals][:, unpolarised].any():
            raise ValueError(
                f"moment={shell.moment:g} can't be reached: the {shell.element} shell mixes with "
                "other orbitals, so it is never quite fully polarised. Choose a smaller moment."
            )
    rest = electrons - sum(each.shell.occupation or 0.0 for each in held)
    for each in held:
        extreme = each.shell.occupation in (0, 2 * len(each.orbitals))
        extreme |= min(rest, 2 * free.sum() - rest) < 1e-9
        if extreme and coupled[each.orbitals][:, free].any():
            raise ValueError(
                f"occupation={each.shell.occupation:g} can't be reached: the {each.shell.element} "
                "shell mixes with other orbitals, so neither it nor they can be quite full or "
                "empty. Choose an occupation further from that limit."
            )

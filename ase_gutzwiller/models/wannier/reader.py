"""From the files of Wannier90 to a model."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from ase_gutzwiller.models.text import PathLike, file_error
from ase_gutzwiller.models.wannier.facts import Facts, element
from ase_gutzwiller.models.wannier.files import Seed, locate
from ase_gutzwiller.models.wannier.filling import FermiLevel
from ase_gutzwiller.models.wannier.functions import HARMONICS, WANNIER90_ORDER, Function
from ase_gutzwiller.models.wannier.hoppings import Hoppings, aligned
from ase_gutzwiller.models.wannier.images import check_images
from ase_gutzwiller.models.wannier.matching import STRAIN_TOLERANCE
from ase_gutzwiller.models.wannier.minimal_distance import without_wsvec
from ase_gutzwiller.models.wannier.model import WannierModel, assemble
from ase_gutzwiller.models.wannier.naming import OrbitalList, checked_atoms, named_functions
from ase_gutzwiller.models.wannier.orbital_order import check_against, check_order, more_symmetric
from ase_gutzwiller.models.wannier.placement import (
    LARGEST_DRIFT,
    Crystal,
    Spin,
    nearest_images,
    place,
    with_open_axes,
)
from ase_gutzwiller.models.wannier.run import Given, Run, check_same_structure, mismatch, read_run
from ase_gutzwiller.models.wannier.spinors import sort_spinors
from ase_gutzwiller.models.wannier.title import is_own, lists_orbitals
from ase_gutzwiller.numerics.arrays import Array
from ase_gutzwiller.runtime.checks import unknown

_OPTIONS = ("atoms", "orbitals", "spin_order", "down", "win", "use_ws_distance")


def read_wannier(
    path: PathLike,
    *,
    atoms: Atoms | None = None,
    orbitals: OrbitalList | None = None,
    spin_order: str | None = None,
    down: PathLike | bool | None = None,
    win: PathLike | None = None,
    use_ws_distance: bool | None = None,
    **others: object,
) -> WannierModel:
    """The model of a Wannier90 seed name, or of any of its files.

    Parameters
    ----------
    atoms
        The structure of the DFT calculation, in the same cell and frame.
    orbitals
        Replaces the projections; see `WannierModel`. Here "p", "d", "t2g", "eg" and the hybrids
        expand in the order that the files give, and else in Wannier90's.
    spin_order
        Declares spinors: "interleaved" (Wannier90's order) or "blocks" (VASP 5).
    down
        The spin-down run, where `path` is the spin-up one. False reads one channel of a pair alone.
    win
        The `.win`, if it has another name or folder.
    use_ws_distance
        True rebuilds a missing `_wsvec.dat` from the centres; False does without that file.
    """
    if others:
        raise TypeError(unknown("option for a Wannier90 model", min(others), _OPTIONS))
    if not isinstance(use_ws_distance, bool | np.bool_ | None):
        raise TypeError(f"use_ws_distance must be True, False or None; got {use_ws_distance!r}.")
    atoms = None if atoms is None else checked_atoms(atoms)
    uses_wsvec = use_ws_distance is None or bool(use_ws_distance)
    given = Given(_win_path(win), _periodic(atoms), orbitals is not None, uses_wsvec)
    runs = [read_run(seed, given) for seed in _channels(path, down)]
    is_alone = _check_channels(runs, path, down)
    described = next((run for run in runs if run.atoms), runs[0])
    facts = described.facts
    if given.atoms is not None:
        _check_atoms(given.atoms, facts)
    source = " and ".join(str(run.facts.path) for run in runs)
    structure = described.atoms if given.atoms is None else given.atoms
    crystal, centres = _place(runs, structure, orbitals, spin_order, source)
    crystal = without_wsvec(crystal, runs, centres, rebuild=bool(use_ws_distance))
    try:
        crystal = with_open_axes(crystal, structure if atoms is None else atoms)
    except ValueError as error:
        raise file_error(facts.path, str(error)) from None
    return assemble(crystal, source, facts.cell, None, None if is_alone else _fermi_level(runs))


def _win_path(win: PathLike | None) -> Path | None:
    if win is not None and not Path(win).expanduser().exists():
        raise FileNotFoundError(f"{win}: No such file. Name a .win that exists, or leave win= out.")
    return None if win is None else Path(win).expanduser()


def _periodic(atoms: Atoms | None) -> Atoms | None:
    """A slab as its DFT run had it, where centres may lie across the vacuum."""
    if atoms is None:
        return None
    atoms = atoms.copy()
    atoms.pbc |= atoms.cell.array.any(axis=1)
    return atoms


def _channels(path: PathLike, down: PathLike | bool | None) -> tuple[Seed, ...]:
    seeds = locate(path)
    if down is True:
        raise TypeError("down must be the path of the spin-down run, or False.")
    if down is None:
        return seeds
    others = () if down is False else locate(down)
    if len(seeds) > 1 or len(others) > 1:
        raise ValueError(f"With down=, name single runs, not the common seed of a pair ({path}).")
    return seeds + others


def _check_channels(runs: list[Run], path: PathLike, down: PathLike | bool | None) -> bool:
    """Warn where names or keywords contradict the spins as read. True for one channel alone."""
    first, channel = runs[0], runs[0].seed.channel()
    if len(runs) == 2:
        second = runs[1].seed.channel()
        is_swapped = channel and second and (channel.spin, second.spin) == (1, 0)
        if first.facts.path.samefile(runs[1].facts.path):
            warnings.warn(f"down= names the up run, {first.facts.path}, again.", stacklevel=3)
        elif is_swapped or (first.says_down and not runs[1].says_down):
            warnings.warn(
                f"{first.facts.path} is read as spin up, but its name or its .win says down. "
                "Swap the two runs, unless you mean to reverse the moments.",
                stacklevel=3,
            )
        return False
    alone, pair = "and is read alone, as a non-magnetic model", first.seed.pair()
    if common := first.seed.common():
        up, other = (seed.hamiltonian for seed in common.pair() or ())
        both = f"{up} with down={str(other)!r}" if common.hamiltonian else common
        message = f"{path} is one channel of an up/down pair, {alone}. For both name {both}"
    elif (first.says_down or (channel and channel.is_plain)) and not first.facts.spinors:
        sign = f"spin = down in {first.says_down}" if first.says_down else "its name"
        message = f"By {sign}, {path} is one channel of a pair, {alone}. Give the other as down="
    elif pair and not (first.seed.named and first.seed.named == first.facts.path) and down is None:
        warnings.warn(
            f"{first.facts.path} is read, and not the up/down pair beside it. For that, name "
            f"{pair[0].hamiltonian} with down={str(pair[1].hamiltonian)!r}.",
            stacklevel=3,
        )
        return False
    else:
        return False
    if down is None:
        warnings.warn(f"{message}; down=False silences this.", stacklevel=3)
    return True


def _fermi_level(runs: list[Run]) -> FermiLevel | None:
    """The level on which the runs agree."""
    levels = [run.fermi_level for run in runs if run.fermi_level]
    return levels[0] if levels and np.ptp([each.energy for each in levels]) < 1e-3 else None


def _place(
    runs: list[Run],
    atoms: Atoms | None,
    orbitals: OrbitalList | None,
    spin_order: str | None,
    source: str,
) -> tuple[Crystal, Array | None]:
    """The crystal, with the files' or the user's orbitals; and the files' centres."""
    table, spin, known, measured = _spin_structure(runs, spin_order, orbitals is not None)
    title, path = runs[0].title, runs[0].facts.path
    count = table.blocks.shape[-1] // (2 if spin == "spinor" else 1)
    if known and len(known) != count:
        if orbitals is None and atoms is not None:
            raise file_error(
                path,
                f"It has {count} orbitals, but the projections beside it give {len(known)}. Say "
                "what the orbitals are with orbitals=.",
            )
        known = None
    fix_images = [run.centres_fix_images for run in runs]
    centres, use_images = measured, False not in fix_images
    sites = [each.site for each in known or () if each.site is not None]
    if orbitals is not None and len(sites) == count and (centres is None or not use_images):
        centres, use_images = np.array([sites]), True

    def placed(functions: Sequence[Function]) -> Crystal:
        try:
            return place(table, spin, functions, atoms, centres, images_from_centres=use_images)
        except ValueError as error:
            raise file_error(path, str(error)) from None

    if orbitals is None:
        if atoms is not None and (last := max(f.atom or 0 for f in known or [Function()])) >= len(
            atoms
        ):
            message = (
                f"It has orbitals on atom {last}: give as atoms= those that it was written for."
            )
            raise file_error(path, message)
        crystal = placed(known or [Function()] * count)
        if is_own(title) and not lists_orbitals(title):
            check_order(crystal, f"{source} was not written by Wannier90. The file beside it")
    else:
        names = (
            [each.name for each in known or ()]
            if lists_orbitals(title) or not is_own(title)
            else []
        )

        def named(order: Sequence[str]) -> list[Function]:
            return named_functions(
                orbitals, atoms, count, order=order, known=names, may_be_spinors=spin == "none"
            )

        functions = named(WANNIER90_ORDER)
        if known and lists_orbitals(title):
            functions = list(map(_with_written_axes, functions, known))
        crystal = placed(functions)
        if is_own(title) and not names:
            crystal = _in_written_order(placed(named(HARMONICS)), crystal, source)
        witness = f"the title of {path}" if is_own(title) else "its projection"
        if not (known and names) or check_against(
            functions, known, _stayed(known, measured, atoms), witness
        ):
            check_order(crystal, "orbitals=")
    if None in fix_images and measured is not None:
        _check_not_wrapped(crystal, measured, runs[0].seed)
    if measured is None or False in fix_images:
        remedy = "Copy the run's .wout too, or give atoms= and orbitals= with the atom there."
        if is_own(title) or orbitals is not None:
            remedy = "Give atoms= in the order and in the cells that the functions have."
        check_images(crystal, source, remedy)
    return crystal, measured


def _with_written_axes(given: Function, written: Function) -> Function:
    """Our own file has the axes of an orbital for which the user gives only the name."""
    is_same = given.name == written.name and np.array_equal(given.axes, np.eye(3))
    return replace(given, axes=written.axes) if is_same else given


def _in_written_order(by_m: Crystal, as_wannier90: Crystal, source: str) -> Crystal:
    """Our first release wrote no names, and kept the order of the set or of the Wannier model."""
    if crystal := more_symmetric(by_m, as_wannier90):
        return crystal
    warnings.warn(
        f"{source}: The file doesn't name its orbitals, and symmetry doesn't tell their order. "
        f"They are taken in that of a parameter set ({', '.join(HARMONICS[1:9])}). If it came from "
        "another model, or to be sure, list them one by one in orbitals=.",
        stacklevel=3,
    )
    return by_m


def _stayed(known: Sequence[Function], centres: Array | None, atoms: Atoms | None) -> Array:
    """Which functions are still what their projections were."""
    if centres is None or atoms is None:
        return np.ones(len(known), bool)
    sites = [
        centre if f.site is None else f.site for f, centre in zip(known, centres[0], strict=True)
    ]
    return nearest_images(centres - sites, atoms)[1].max(axis=0) <= LARGEST_DRIFT


def _spin_structure(
    runs: list[Run], spin_order: str | None, is_named: bool
) -> tuple[Hoppings, Spin, list[Function] | None, Array | None]:
    """The table, its kind, the spatial functions, and their centres (component, n, 3)."""
    first = runs[0]
    if len(runs) == 1:
        order, functions = sort_spinors(first, spin_order, is_named)
        table, centres = first.hoppings, first.facts.centres
        if order is None:
            return table, "none", functions, None if centres is None else centres[None]
        table = Hoppings(table.translations, table.blocks[:, :, order[:, None], order])
        centres = None if centres is None else centres[order].reshape(2, -1, 3)
        return table, "spinor", functions, centres

    up, down = (run.facts for run in runs)
    if spin_order is not None or up.spinors or down.spinors:
        remedy = "leave spin_order out" if spin_order else "name one of its files, with down=False"
        raise file_error(up.path, f"Spinors form no up/down pair: {remedy}.")
    if up.size != down.size:
        raise mismatch(down.path, up.path, "number of Wannier functions")
    check_same_structure(down, up, up.cell)
    if up.functions and down.functions and not is_named:
        alike = map(Function.same_orbital, up.functions, down.functions)
        if len(up.functions) != len(down.functions) or not all(alike):
            raise mismatch(down.path, up.path, "list of projections")
    known = [each.centres for each in (up, down) if each.centres is not None]
    centres = np.array(known) if known else None
    table = aligned([run.hoppings for run in runs])
    return table, "collinear", up.functions or down.functions, centres


def _check_atoms(atoms: Atoms, facts: Facts) -> None:
    """The user's structure must agree with whatever the files know."""
    cell = np.array(atoms.cell.complete())
    if facts.cell is not None:
        strain = np.linalg.solve(facts.cell, cell) - np.eye(3)
        if np.abs(strain).max() > STRAIN_TOLERANCE:
            raise file_error(
                facts.path,
                f"atoms= has another cell than this run, {facts.cell.round(5).tolist()}. Give the "
                "cell of the DFT calculation here; repeat or rotate model.atoms afterwards.",
            )
    if facts.labels is None or facts.positions is None:
        return
    near = nearest_images(facts.positions[:, None] - atoms.positions, atoms)[1] < 1e-2
    for label, position, there in zip(facts.labels, facts.positions, near, strict=True):
        symbols = [symbol.lower() for symbol in atoms.symbols[there]]
        is_atom = label.isdigit() or element(label) not in (None, "X")
        if is_atom and not any(label.isdigit() or label.startswith(each) for each in symbols):
            raise file_error(
                facts.path,
                f"atoms= lacks this run's atom {label.capitalize()} at {position.round(4)} Å. Give "
                "the structure of the DFT calculation, unshifted"
                f"{', or leave atoms= out' * bool(facts.symbols)}.",
            )


def _check_not_wrapped(crystal: Crystal, centres: Array, seed: Seed) -> None:
    """Without a .win, centres on an atom's image may be true, or only wrapped for plotting."""
    owned = [orbital.atom is not None for orbital in crystal.hamiltonian.orbitals]
    if crystal.atoms is None or not any(owned):
        return
    if np.ptp(nearest_images((centres - crystal.sites)[:, owned], crystal.atoms)[0], axis=1).any():
        raise file_error(
            seed.find("_centres.xyz") or str(seed),
            "Some centres lie on an atom's image in another cell, and without the .win or .wout "
            "it is not known whether translate_home_cell put them there. Copy one of those too, or "
            "remove this file.",
        )

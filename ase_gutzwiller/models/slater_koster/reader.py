"""Reads the parameter format of docs/parameter-format.md."""

from typing import Any

import numpy as np
from ase import Atoms

from ase_gutzwiller.atom.double_counting import DoubleCounting
from ase_gutzwiller.atom.shell import Shell
from ase_gutzwiller.models.bonds import check_structure
from ase_gutzwiller.models.slater_koster.blocks import BLOCKS, Block, Entry, blamed_on, read_blocks
from ase_gutzwiller.models.slater_koster.law_reader import read_limits, read_potential
from ase_gutzwiller.models.slater_koster.model import SlaterKoster, check_fraction
from ase_gutzwiller.models.slater_koster.parameters import (
    INTEGRALS,
    INTERACTIONS,
    LEVELS,
    Hoppings,
    Species,
    check_no_f,
    element,
    parse_shell,
)
from ase_gutzwiller.models.slater_koster.potential import check_spherical
from ase_gutzwiller.models.text import PathLike

_TRUTH = {"1": True, "t": True, "true": True, "0": False, "f": False, "false": False}


def read_parameters(path: PathLike) -> SlaterKoster:
    """The set in a file. Every fault raises a ValueError that names the file and the line."""
    head, *blocks = read_blocks(path)
    arguments = _read_head(head)
    named = {name: [block for block in blocks if block.heading.key == name] for name in BLOCKS}
    seen: dict[object, int] = {}

    def only_once(what: object, block: Block) -> None:
        line = block.heading.line
        if seen.setdefault(what, line.number) != line.number:
            raise line.error(f"This repeats the block on line {seen[what]}: keep one.")

    species: dict[str, Species] = {}
    for block in named["species"]:
        one = _read_species(block)
        only_once(one.symbol, block)
        species[one.symbol] = one
    arguments |= read_limits(head, species)
    hoppings = {}
    if any(entry.key == "law" for block in named["hopping"] for entry in block.entries):
        for block in named["species"]:
            with blamed_on(block.heading.line):
                check_spherical(species[element(block.heading.value)])
        arguments |= read_potential(named, species, only_once)
        hoppings = arguments.pop("hoppings")
    else:
        for block in blocks:
            if block.heading.key in ("onsite", "repulsion", "density", "embedding"):
                raise block.heading.line.error(
                    "This block belongs to a distance-dependent set: give the hoppings a law."
                )
        for block in named["hopping"]:
            table = _read_hoppings(block, species)
            only_once(frozenset((table.first, table.second)), block)
            hoppings[f"{table.first}-{table.second}"] = table.todict()
    for block in named["shell"]:
        if arguments.get("shells") == []:
            raise block.heading.line.error("The file says 'shells none': remove that, or this.")
        shell = _read_shell(block, species)
        for name in shell.orbitals:
            only_once((shell.element, name), block)
        arguments["shells"] = [*arguments.get("shells", []), shell]
    for block in named["crystal"]:
        only_once("crystal", block)
        arguments["atoms"] = _read_crystal(block)
    # What is left to fail is the match between the blocks.
    is_tabulated = "embedding" not in arguments
    with blamed_on([*named["crystal"] * is_tabulated, head][0].heading.line):
        levels = {symbol: one.todict() for symbol, one in species.items()}
        return SlaterKoster(levels, hoppings, **arguments)


def _read_head(block: Block) -> dict[str, Any]:
    notes = [entry.value for entry in block.entries if entry.key == "note"]
    arguments: dict[str, Any] = {"notes": "\n".join(notes)}
    once = ["name", "tolerance", "distortion", "shells"]
    for key, entry in block.keyed(once, ["note", "closest", "charging"]).items():
        if key == "name":
            arguments[key] = entry.value
        elif key != "shells":
            with blamed_on(entry.line):
                arguments[key] = check_fraction(entry.reals(1)[0], key)
        elif entry.value.lower() == "none":
            arguments[key] = []
        else:
            raise entry.line.error("Write 'shells none', or start a block as in 'shell Ni d'.")
    return arguments


def _read_species(block: Block) -> Species:
    for entry in block.entries:
        with blamed_on(entry.line):
            check_no_f([entry.key])
    values = {
        key: entry.reals(1)[0] * (1 if key == "electrons" else block.energy)
        for key, entry in block.keyed(["electrons", *LEVELS]).items()
    }
    with blamed_on(block.heading.line):
        return Species.parse(block.heading.value, values)


def _read_hoppings(block: Block, species: dict[str, Species]) -> Hoppings:
    entries = block.keyed(["distance", *INTEGRALS, "none"])
    if not entries or ("none" in entries and (len(entries) > 1 or entries["none"].value)):
        raise block.heading.line.error("Give the distance and the integrals, or only 'none'.")
    entries.pop("none", None)
    count = len(entries["distance"].reals()) if "distance" in entries else None
    rows = {
        key: np.multiply(entry.reals(count), block.length if key == "distance" else block.energy)
        for key, entry in entries.items()
    }
    with blamed_on(block.heading.line):
        return Hoppings.parse(" ".join(block.heading.words), rows, species)


def _read_shell(block: Block, species: dict[str, Species]) -> Shell:
    heading = block.heading
    entries = block.keyed(
        [*INTERACTIONS, "occupation", "moment", "zeta", "double-counting", "ghosts", "valences"]
    )
    interactions = [entries.pop(name) for name in INTERACTIONS if name in entries]
    if len(heading.words) < 2 or len(interactions) != 1:
        raise heading.line.error(
            "A shell starts as in 'shell Ni d', and has one interaction: "
            "'racah A B C', 'slater U J' or 'kanamori U J'."
        )
    options: dict[str, Any] = {}
    if counting := entries.pop("double-counting", None):
        options["double_counting"] = _read_double_counting(counting, block.energy)
    if ghosts := entries.pop("ghosts", None):
        if (count := ghosts.reals(1)[0]) < 0 or count % 1:
            raise ghosts.line.error("The number of ghosts is a whole number, as in 'ghosts 2'.")
        options["ghosts"] = int(count)
    if valences := entries.pop("valences", None):
        if any(each % 1 for each in valences.reals(2)):
            raise valences.line.error("The valences are two whole numbers, as in 'valences 6 10'.")
        options["valences"] = [int(each) for each in valences.reals(2)]
    for key, entry in entries.items():
        options[key] = entry.reals(1)[0] * (block.energy if key == "zeta" else 1)
    entry = interactions[0]
    values = entry.reals(3 if entry.key == "racah" else None)
    if not 1 <= len(values) <= 3:
        raise entry.line.error(f"Expected 1 to 3 numbers, got {len(values)}.")
    energies = 2 if entry.key == "slater" else 3
    values[:energies] = [value * block.energy for value in values[:energies]]
    with blamed_on(entry.line):
        interaction = INTERACTIONS[entry.key](*values)
    with blamed_on(heading.line):
        label, *orbitals = heading.words
        return parse_shell(Shell(element(label), orbitals, interaction, **options), species)


def _read_double_counting(entry: Entry, unit: float) -> DoubleCounting:
    name = entry.words[0].lower() if entry.words else ""
    options: dict[str, Any] = {"name": name}
    if name == "nominal":
        options["occupation"] = entry.reals(1, skip=1)[0]
    elif name == "constant":
        options["potential"] = entry.reals(1, skip=1)[0] * unit
    else:
        options["name"] = entry.value
    with blamed_on(entry.line):
        return DoubleCounting.parse(options)


def _read_crystal(block: Block) -> Atoms:
    entries = block.keyed(["a", "b", "c", "pbc"], ["fractional", "cartesian"])
    if block.heading.value or not {"a", "b", "c"} <= set(entries):
        raise block.heading.line.error("'crystal' stands alone, above the cell vectors a, b and c.")
    cell = np.array([entries[name].reals(3) for name in "abc"]) * block.length
    atoms = Atoms(cell=cell, pbc=True)
    if "pbc" in entries:
        flags = [_TRUTH.get(word.lower()) for word in entries["pbc"].words]
        if len(flags) != 3 or None in flags:
            raise entries["pbc"].line.error("Expected three flags, as in 'pbc 1 1 0'.")
        atoms.pbc = flags
    for entry in block.entries:
        if entry.key not in entries:
            with blamed_on(entry.line):
                symbol = element(entry.words[0] if entry.words else "")
            vector = np.array(entry.reals(3, skip=1))
            position = vector @ cell if entry.key == "fractional" else vector * block.length
            atoms += Atoms(symbol, [position])
    with blamed_on(block.heading.line):
        check_structure(atoms)
    return atoms

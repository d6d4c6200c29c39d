"""The syntax of the parameter format: blocks of keyword lines, with units."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from ase.units import Bohr, Hartree, Rydberg

from ase_gutzwiller.models.slater_koster.writer import FORMAT, VERSION, VERSIONS
from ase_gutzwiller.models.text import FormatError, Line, PathLike, clean, file_error, read_lines
from ase_gutzwiller.runtime.checks import unknown

BLOCKS = ("crystal", "species", "hopping", "onsite", "repulsion", "density", "embedding", "shell")
_ENERGY_UNITS = {"ev": 1.0, "ry": Rydberg, "rydberg": Rydberg, "ha": Hartree, "hartree": Hartree}
_LENGTH_UNITS = {"ang": 1.0, "angstrom": 1.0, "å": 1.0, "bohr": Bohr}
_UNITS = _ENERGY_UNITS | _LENGTH_UNITS
_KEYWORD = re.compile(r"([^\s:=]*)\s*[:=]?\s*(.*)")
_GREEK = {"σ": "s", "sigma": "s", "π": "p", "pi": "p", "δ": "d", "delta": "d"}
_INTEGRAL = re.compile(rf"([spd]{{2}})-?({'|'.join(_GREEK)})")


@dataclass(frozen=True)
class Entry:
    """A keyword in its standard spelling, and the rest of its line."""

    line: Line
    key: str
    value: str

    @property
    def words(self) -> list[str]:
        # A comma without a blank after it may be a decimal comma, so it stays and is refused.
        return re.sub(r",(\s|$)", " ", self.value).split()

    def reals(self, count: int | None = None, skip: int = 0) -> list[float]:
        """The numbers that follow the first `skip` words."""
        return self.line.reals(" ".join(self.words[skip:]), count)


@dataclass
class Block:
    """A heading and its lines. `energy` and `length` are its units, in eV and Å."""

    heading: Entry
    energy: float = 1.0
    length: float = 1.0
    entries: list[Entry] = field(default_factory=list)

    def keyed(self, known: Collection[str], repeatable: Collection[str] = ()) -> dict[str, Entry]:
        """The entries that occur once, by keyword. Unknown and repeated ones are errors."""
        found: dict[str, Entry] = {}
        for entry in self.entries:
            if entry.key in repeatable:
                continue
            if entry.key not in known:
                message = unknown("keyword", entry.key[:40], [*known, *repeatable])
                raise entry.line.error(f"{message} Or start a block: {', '.join(BLOCKS)}.")
            if entry.key in found:
                earlier = found[entry.key].line.number
                raise entry.line.error(f"{entry.key!r} is already on line {earlier}: keep one.")
            found[entry.key] = entry
        return found


@contextmanager
def blamed_on(line: Line) -> Iterator[None]:
    """Give a line number to the errors of code that knows nothing of files."""
    try:
        yield
    except FormatError:
        raise
    except ValueError as error:
        raise line.error(str(error)) from None


def is_parameter_file(path: PathLike) -> bool:
    """Whether the first line names our format."""
    first = next(_entries(path), None)
    return first is not None and first.key == FORMAT


def read_blocks(path: PathLike) -> list[Block]:
    """The head of the file, then its blocks."""
    entries = list(_entries(path))
    if not entries or entries[0].key != FORMAT:
        raise file_error(path, f"A parameter file starts with '{FORMAT} {VERSION}'.")
    if entries[0].value not in map(str, VERSIONS):
        raise entries[0].line.error(
            f"This release reads versions 1 to {VERSIONS[-1]} of the format, "
            f"not {entries[0].value!r}: correct the line, or update ase-gutzwiller."
        )
    for entry in entries[:-1]:
        if entry.key == "end":
            raise entry.line.error("'end' closes the whole file, but more follows: remove it here.")
    if entries[-1].key != "end" or entries[-1].value:
        raise entries[-1].line.error("The file is truncated, or lacks its last line, 'end'.")
    blocks, stated = [Block(entries[0])], set[bool]()
    for entry in entries[1:-1]:
        if entry.key in BLOCKS:
            blocks.append(Block(entry, blocks[0].energy, blocks[0].length))
            stated = set()
        elif entry.key == "units" or entry.key in _UNITS:
            if len(blocks) > 1 and blocks[-1].entries:
                raise entry.line.error("Units go at the top of the file, or first in their block.")
            _set_units(blocks[-1], entry, stated)
        else:
            blocks[-1].entries.append(entry)
    return blocks


def _set_units(block: Block, entry: Entry, stated: set[bool]) -> None:
    """`stated` holds True once the block has an energy unit, and False once it has a length."""
    for unit in [word.lower() for word in entry.words] + [entry.key] * (entry.key != "units"):
        if unit not in _UNITS:
            raise entry.line.error(unknown("unit", unit, _UNITS))
        if (is_energy := unit in _ENERGY_UNITS) in stated:
            raise entry.line.error("Give one unit of energy and one of length at most.")
        stated.add(is_energy)
        setattr(block, "energy" if is_energy else "length", _UNITS[unit])


def _entries(path: PathLike) -> Iterator[Entry]:
    for line in read_lines(path, comments=""):
        if text := clean(line.text):
            key, value = _split(text)
            # A note is free text, and may hold the marks that start comments elsewhere.
            yield Entry(line, key, _split(line.text)[1] if key == "note" else value)


def _split(text: str) -> tuple[str, str]:
    key, value = _KEYWORD.findall(text)[0]
    key = key.lower().replace("_", "-")
    if integral := _INTEGRAL.fullmatch(key):
        key = integral[1] + _GREEK[integral[2]]
    return key, value

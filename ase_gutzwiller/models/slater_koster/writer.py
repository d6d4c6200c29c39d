"""Writes the parameter format of docs/parameter-format.md."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ase_gutzwiller.atom.harmonics import GROUPS
from ase_gutzwiller.models.slater_koster.potential import HEADINGS

FORMAT = "slater-koster"
#: A set states the oldest version that can hold it, so that older releases read it.
VERSION, VERSIONS = 1, (1, 2)


def version_for(shells: Iterable[Mapping[str, Any]] | None) -> int:
    return (
        2 if any(each.get("ghosts") or each.get("valences") for each in shells or ()) else VERSION
    )


def format_set(data: Mapping[str, Any]) -> str:
    """The text for `SlaterKoster.todict()`. Numbers keep every digit."""
    head = [f"{FORMAT} {version_for(data['shells'])}"]
    # The colon protects a text that itself starts with one, or with an equals sign.
    head += [f"name: {data['name']}"] if data["name"] else []
    head += [f"note: {line}".rstrip() for line in data["notes"].splitlines()]
    head += ["units eV Ang"]
    for key in ("tolerance", "distortion", "closest", "charging"):
        if isinstance(value := data.get(key), Mapping):
            head += [f"{key} {label.replace('-', ' ')} {each}" for label, each in value.items()]
        elif value is not None:
            head.append(f"{key} {value}")
    head += ["shells none"] if data["shells"] == [] else []
    blocks = [head]
    if data["atoms"] is not None:
        blocks.append(_crystal(data["atoms"]))
    for symbol, levels in data["species"].items():
        blocks.append([f"species {symbol}", *_table([key, level] for key, level in levels.items())])
    for kind, heading in (HEADINGS | {"embedding": "embedding"}).items():
        for label, table in data.get(kind, {}).items():
            law = [f"  law {table['law']}"] if "law" in table else []
            rows = _table(
                [key, *np.ravel(row).tolist()] for key, row in table.items() if key != "law"
            )
            blocks.append([f"{heading} {label.replace('-', ' ')}", *law, *(rows or ["  none"])])
    blocks += [_shell(shell) for shell in data["shells"] or ()]
    return "\n\n".join("\n".join(block) for block in [*blocks, ["end"]]) + "\n"


def _crystal(atoms: Mapping[str, Any]) -> list[str]:
    rows = [[name, *vector] for name, vector in zip("abc", atoms["cell"], strict=True)]
    for symbol, position in zip(atoms["symbols"], atoms["positions"], strict=True):
        rows.append([f"cartesian {symbol}", *position])
    if not all(atoms["pbc"]):
        rows.append(["pbc", *map(int, atoms["pbc"])])
    return ["crystal", *_table(rows)]


def _shell(shell: Mapping[str, Any]) -> list[str]:
    groups = {names: group for group, names in GROUPS.items()}
    orbitals = groups.get(tuple(shell["orbitals"]), " ".join(shell["orbitals"]))
    name, *values = shell["interaction"].values()
    rows = [[name.lower(), *(value for value in values if value is not None)]]
    rows += [
        [key, shell[key]] for key in ("occupation", "moment", "zeta") if shell[key] is not None
    ]
    rows += [["ghosts", shell["ghosts"]]] if shell.get("ghosts") else []
    rows += [["valences", *shell["valences"]]] if shell.get("valences") else []
    if shell["double_counting"] is not None:
        rows.append(["double-counting", *shell["double_counting"].values()])
    return [f"shell {shell['element']} {orbitals}", *_table(rows)]


def _table(rows: Iterable[list[Any]]) -> list[str]:
    """Indented rows with aligned columns, where minus signs hang to the left."""
    cells = [[key, *(str(value) for value in values)] for key, *values in rows]
    cells = [
        [key, *(text if text[0] == "-" else f" {text}" for text in row)] for key, *row in cells
    ]
    count = max(map(len, cells), default=0)
    widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(count)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]

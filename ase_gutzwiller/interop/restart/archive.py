"""The container: a zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

from ase_gutzwiller.models.text import FormatError, file_error
from ase_gutzwiller.numerics.arrays import Array, frozen

#: The newest version. A file states the oldest that can hold it, so that older releases read it.
FORMAT, VERSION = "ase-gutzwiller-restart", 3
_DOCUMENT, _ARRAY = "restart.json", "$array"
#: What `zipfile` and NumPy raise for flipped or missing bytes.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, KeyError


def checked_path(path: object, name: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}.")
    return Path(path).expanduser()


def checked_destination(path: object, name: str = "The restart file's name") -> Path:
    """An absolute path that can be written. A link stays a link, and its target is replaced."""
    target = checked_path(path, name).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{target} is a folder or a device: name a file to write.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}: make it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} is read-only: choose another.")
    return target


def write_archive(path: Path, document: Mapping[str, Any]) -> None:
    """Whatever happens meanwhile, `path` holds either all of the old file or all of the new."""
    temporary = path.with_name(f".{path.name[:200]}.{uuid4().hex[:8]}.tmp")
    try:
        with open(temporary, "xb") as stream:
            _pack(stream, {"format": FORMAT, **document})
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def _pack(stream: IO[bytes], document: Mapping[str, Any]) -> None:
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def stored(value: Any, place: tuple[Any, ...]) -> Any:
            if isinstance(value, np.ndarray):
                name = "/".join(map(str, place))
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, value, allow_pickle=False)
                return {_ARRAY: name}
            if isinstance(value, Mapping):
                return {key: stored(item, (*place, key)) for key, item in value.items()}
            if isinstance(value, list | tuple):
                return [stored(item, (*place, index)) for index, item in enumerate(value)]
            return value.item() if isinstance(value, np.generic) else value

        archive.writestr(_DOCUMENT, json.dumps(stored(document, ()), indent=1))


def read_archive(path: Path) -> dict[str, Any]:
    """The document with its arrays in place. Every member's checksum has been verified."""
    if not path.exists():
        raise FileNotFoundError(
            f"There is no restart file {path}. To start afresh, give a model and no restart."
        )
    if path.is_dir():
        raise _foreign(path)
    with open(path, "rb") as stream:
        if not (start := stream.read(2)):
            raise file_error(
                path,
                "The restart file is empty, so it was damaged or truncated. Copy it again, or "
                "calculate anew without restart=.",
            )
        try:
            with zipfile.ZipFile(stream) as archive:
                return _unpack(path, archive)
        except FormatError:
            raise
        except _DAMAGE as error:
            raise (damaged(path, error) if b"PK".startswith(start) else _foreign(path)) from error


def _unpack(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    if _DOCUMENT not in archive.namelist():
        raise _foreign(path)
    text = archive.read(_DOCUMENT)
    head = json.loads(text)
    if not isinstance(head, dict) or head.get("format") != FORMAT:
        raise _foreign(path)
    if type(version := head["version"]) is not int or version < 1:
        raise ValueError(f"its version is {version!r}")
    if version > VERSION:
        raise newer(path, f"has format version {version}, and this release reads up to {VERSION}")

    def loaded(entry: dict[str, Any]) -> Any:
        if set(entry) != {_ARRAY}:
            return entry
        data = io.BytesIO(archive.read(f"{entry[_ARRAY]}.npy"))
        return np.lib.format.read_array(data, allow_pickle=False)

    return json.loads(text, object_hook=loaded)


def array_of(section: Mapping[str, Any], name: str, *shape: int | None) -> Array:
    """A read-only array of finite numbers with this shape, in which None is any length."""
    values = frozen(section[name])
    fits = values.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, values.shape, strict=True)
    )
    if not (fits and np.isfinite(values).all()):
        raise ValueError(f"{name} must be finite with shape {shape}, and has {values.shape}")
    return values


def damaged(path: Path, error: Exception) -> FormatError:
    cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
    return file_error(
        path,
        f"The restart file is damaged or truncated ({cause}). Copy it again, or calculate anew "
        "without restart=.",
    )


def newer(path: Path, cause: str) -> FormatError:
    return file_error(
        path,
        f"The restart file {cause}. Unless it was edited, it comes from a newer release: upgrade "
        "ase-gutzwiller.",
    )


def _foreign(path: Path) -> FormatError:
    return file_error(
        path,
        "This is not a restart file of ase-gutzwiller, or it is damaged. restart= takes what "
        "calc.write() or checkpoint= wrote; a model goes in the first argument.",
    )

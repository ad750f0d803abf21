"""An archive is one .npz file of plain arrays with a header in JSON. Opening it runs no code."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import FORMAT, atomic, check_format

Content = TypeVar("Content")

_DAMAGE = (OSError, EOFError, LookupError, RuntimeError, TypeError, ValueError, zipfile.BadZipFile)
"""A damaged archive, or one that holds something else, leads to one of these errors."""


def write_archive(
    path: Path, header: Mapping[str, Any], arrays: Mapping[str, Any], *, compressed: bool
) -> None:
    """Write an archive with the format version. The file is then either whole or as it was."""
    text = json.dumps({"format": FORMAT, **header}, default=int)
    content: dict[str, Any] = {"header": np.frombuffer(text.encode(), dtype=np.uint8), **arrays}
    with atomic(path) as temporary:
        (np.savez_compressed if compressed else np.savez)(temporary, **content)


def read_archive(
    path: Path,
    restore: Callable[[dict[str, Any], dict[str, Array]], Content],
    remedy: str,
    content: bytes | None = None,
) -> Content:
    """Return what `restore` makes of the header and the arrays, or refuse a damaged archive.

    If its `content` is given, the path only names it.
    """
    try:
        source = path.open("rb") if content is None else io.BytesIO(content)
        with source as file, np.load(file, allow_pickle=False) as stored:
            text = stored["header"]  # Earlier solutions have it as a string.
            header = json.loads(text.tobytes() if text.ndim else text.item())
            check_format(header.get("format"), path)
            arrays = dict(stored)
        return restore(header, arrays)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {path} ({str(error)[:100]}). Restore it, or {remedy}."
        ) from None


def with_prefix(prefix: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the arrays whose names have a prefix, under their names without it."""
    return {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}

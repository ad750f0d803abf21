"""This module reads a file's bytes, without the marks that editors leave on text."""

import codecs
from pathlib import Path

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import MAX_BYTES

MAX_INCLUDES = 1000
"""At most this many further files are read, since a file may include itself."""


def load(path: Path) -> bytes:
    """Return the bytes of a mesh file, or raise `InputError` if it is unreadable, empty or too big.

    Text comes back with Unix line ends, no byte-order mark, and UTF-16 turned into UTF-8.
    """
    try:
        if not path.exists():
            raise InputError("there is no such file. Check the path.")
        if not path.is_file():
            raise InputError("it is not a regular file. Name the mesh file itself.")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"it is over {MAX_BYTES / 1e6:g} MB, the limit. Use a coarser mesh.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}. Check its permissions.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data or data.isspace():
        raise InputError("it is empty. Export the mesh again.")
    is_binary = b"\0" in data
    return data if is_binary else data.replace(b"\r\n", b"\n")


def decode(text: bytes) -> str:
    """Return the bytes decoded as UTF-8, or else as the 8-bit text of older Windows programs."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


class Includes:
    """Loads the files that a main file includes, and limits their number and their size."""

    def __init__(self, main_file: Path, size: int) -> None:
        self._main_file, self._size, self._count = main_file, size, 0

    def load(self, name: str, named_in: Path) -> tuple[Path, bytes]:
        """Return a file that lies beside the main file, or else beside the one that names it."""
        relative = name.replace("\\", "/").replace("\0", "")
        try:
            try:
                data = load(path := self._main_file.parent / relative)
            except InputError:
                data = load(path := named_in.parent / relative)
        except InputError as error:
            raise InputError(f"it includes {name[:80]!r}, but {error}") from None
        self._size += len(data)
        self._count += 1
        if self._size > MAX_BYTES or self._count > MAX_INCLUDES:
            raise InputError(
                f"what it includes passes the limit of {MAX_INCLUDES:,} files or"
                f" {MAX_BYTES / 1e6:g} MB. Check that no file includes itself."
            )
        return path, data

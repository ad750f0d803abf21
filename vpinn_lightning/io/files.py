"""These functions read text as people save it, and write files so that they are whole or absent."""

import codecs
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vpinn_lightning.errors import InputError

FORMAT = 4
"""This is the format version of everything that the package stores."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""These byte-order marks are tried in turn. UTF-32 is first, since its mark can start as UTF-16's.
"""


def read_text(path: Path, *, max_bytes: int) -> str:
    """Return the text of a UTF-8, UTF-16 or UTF-32 file, with Unix line ends.

    Any other bytes become U+FFFD. In a comment or a title that is harmless, and in a name or a
    number it matches nothing, so a legacy code page is never guessed at. Raise `InputError` if the
    file cannot be read or has more than `max_bytes` bytes.
    """
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{str(path)!r} cannot be a file's name. Check the path.") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is past the limit of {max_bytes:,} bytes. Is it the right file?")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` once the block has succeeded."""
    temporary = path.with_name(f".{path.stem}.{os.getpid()}.partial{path.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write the text to `path` in UTF-8, atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write strict JSON with the format version, atomically. A non-finite number becomes null."""
    write_text(path, json.dumps(as_stored(content), indent=2) + "\n")


def as_stored(content: dict[str, Any]) -> dict[str, Any]:
    """Return what `read_json` will give for this content, once `write_json` has written it."""
    return json.loads(json.dumps(_finite({"format": FORMAT, **content})))


def read_json(path: Path) -> dict[str, Any]:
    """Return what `write_json` wrote, or raise `InputError` if it is unreadable or too new."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path} ({error}). Restore it, or solve again.") from None
    check_format(content.get("format") if isinstance(content, dict) else None, path)
    return content


def check_format(version: object, source: object) -> None:
    """Raise `InputError`, naming `source`, unless this release reads the format `version`."""
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{source} has no format version, so vpinn-lightning did not write it.")
    if version > FORMAT:
        raise InputError(
            f"{source} has format {version}, which is newer than this release reads ({FORMAT}). "
            "Upgrade vpinn-lightning."
        )


def _finite(value: Any) -> Any:
    """Return a copy of nested dicts and lists in which every non-finite float is None."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

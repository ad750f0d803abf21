"""Turning any names and values into ones that MLflow accepts."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any
from zlib import crc32

from vpinn_lightning.errors import printable
from vpinn_lightning.tracking.secrets import redact

CHANGED = "vpinn.changed."
"""Before a parameter's name, the tag that holds its later value. MLflow keeps only the first."""

_KEY_LENGTH = 220


@lru_cache(maxsize=4096)
def safe_key(key: str) -> str:
    """The key itself if MLflow takes it. Otherwise a likeness, with a checksum to keep it apart."""
    key = redact(key)
    parts = re.sub(r"[^/\w.\- ]", "_", key).split("/")
    safe = "/".join(re.sub(r"^\.+|^$", "_", part) for part in parts)[:_KEY_LENGTH]
    return key if safe == key else f"{safe}-{crc32(ascii(key).encode()):08x}"


def safe_text(value: object, length: int = 2000) -> str:
    """One line of at most `length` characters, with no password."""
    if isinstance(value, list | tuple):
        text = json.dumps(_plain(value), ensure_ascii=False)
    else:
        text = redact(str(value))
    text = printable(text)
    return text if len(text) <= length else text[: length - 3] + "..."


def flatten(mapping: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Safe keys and values, with the keys of nested mappings joined by dots."""
    for key, value in mapping.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield safe_key(f"{prefix}{key}"), safe_text(value)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {redact(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else redact(str(value))

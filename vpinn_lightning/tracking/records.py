"""These functions turn any names and values into ones that MLflow accepts."""

import json
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any
from zlib import crc32

from vpinn_lightning.errors import printable
from vpinn_lightning.tracking.secrets import redact

CHANGED = "vpinn.changed."
"""This prefix and a parameter's name make the tag that holds the parameter's later value.

MLflow keeps only the first value of a parameter.
"""

NAME_LENGTH = 200
"""The name of a run or an experiment is cut to this length, which fits MLflow's columns."""

_KEY_LENGTH = 220
"""A key is cut to this length, so that with a checksum and `CHANGED` it fits MLflow's 250."""

_TEXT_LENGTH = 2000
"""A value is cut to this length by default, which is within MLflow's limits for values."""

_CACHED_KEYS = 4096
"""This many cleaned keys are cached, because every epoch logs the same keys again."""


@lru_cache(maxsize=_CACHED_KEYS)
def safe_key(key: str) -> str:
    """Return `key` without passwords, and otherwise unchanged if MLflow accepts it.

    Any other key has its bad characters replaced and is cut to length. A checksum is then appended,
    so that different keys stay different.
    """
    key = redact(key)
    parts = re.sub(r"[^/\w.\- ]", "_", key).split("/")
    safe = "/".join(re.sub(r"^\.+|^$", "_", part) for part in parts)[:_KEY_LENGTH]
    return key if safe == key else f"{safe}-{crc32(ascii(key).encode()):08x}"


def safe_text(value: object, length: int = _TEXT_LENGTH) -> str:
    """Return `value` as one line of at most `length` characters, with no password.

    A list or a tuple is written as JSON.
    """
    if isinstance(value, list | tuple):
        text = json.dumps(_plain(value), ensure_ascii=False)
    else:
        text = redact(str(value))
    text = printable(text)
    return text if len(text) <= length else text[: length - 3] + "..."


def flatten(mapping: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the safe keys and values of `mapping`. Keys follow `prefix`, and nest with dots."""
    for key, value in mapping.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        elif key != "packed":  # which is a whole mesh
            yield safe_key(f"{prefix}{key}"), safe_text(value)


def _plain(value: object) -> object:
    """Return `value` in the types that JSON can hold, with no password in any of its texts."""
    if isinstance(value, Mapping):
        return {redact(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if value is None or isinstance(value, int | float) else redact(str(value))

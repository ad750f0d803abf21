"""YAML is read without its surprises: `1e-3` is a number, `010` is ten, and `no` is a word."""

import re
from typing import Any

import yaml

from vpinn_lightning.errors import InputError

MAX_DEPTH = 16
"""Nesting is limited because both PyYAML and `_Builder` recurse once for each level."""

MAX_VALUES = 20_000
"""The number of values is limited because aliases can multiply it without end."""

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TYPOGRAPHY = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\u2212": "-", "\xa0": " "}
    | dict.fromkeys("\u200b\ufeff", "")
)
"""This undoes the curly quotes, minus signs and odd spaces that pasted text brings with it."""


def parse_yaml(text: str, source: str) -> Any:
    """Return the dicts, lists and scalars of a YAML document, or None if it is empty.

    Raise `InputError`, naming `source`, if the text is not valid YAML or is past a limit.
    """
    text = "\n".join(line.expandtabs(2) for line in text.translate(_TYPOGRAPHY).split("\n"))
    try:
        depth = 0
        for event in yaml.parse(text, Loader=yaml.BaseLoader):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                raise _refusal(source, event, f"nested past the limit of {MAX_DEPTH} levels")
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except InputError:  # it is a ValueError too
        raise
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{source}{line}: not valid YAML ({error.problem}). "
            "Check the indentation, and put expressions in quotes."
        ) from None
    except (yaml.YAMLError, ValueError, OverflowError):
        raise InputError(f"{source} is not a text file in YAML. Is it the right file?") from None
    return None if root is None else _Builder(source).build(root, 0)


def parse_value(text: str, source: str) -> Any:
    """Return one value from a command line, where `source` names it in messages.

    Outside brackets and quotes, `#` and `:` are just text.
    """
    text = text.strip()
    return parse_yaml(text, source) if text.startswith(tuple("[{'\"")) else _scalar(text)


class _Builder:
    """This builds Python values from YAML nodes.

    It counts what it builds, since aliases can make a short file stand for an endless one.
    """

    def __init__(self, source: str) -> None:
        self.source = source
        self.count = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        """Return the value of a node at this depth, with `<<` merged and repeated keys refused."""
        self.count += 1
        if depth > MAX_DEPTH or self.count > MAX_VALUES:
            reason = f"past the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise _refusal(self.source, node, reason)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        written: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(self.source, key, "a key must be a name. Check the brackets")
            if key.value in written:
                raise _refusal(self.source, key, f"{key.value[:80]!r} is given twice. Keep one")
            value = self.build(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                written[key.value] = value
        return merged | written


def _scalar(text: str) -> Any:
    """Return unquoted text as the integer, float, boolean or None that it spells, or as text."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _refusal(source: str, place: Any, reason: str) -> InputError:
    """Return the error to raise, with the line at which the YAML node or event `place` starts."""
    return InputError(f"{source}, line {place.start_mark.line + 1}: {reason}.")

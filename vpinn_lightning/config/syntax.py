"""YAML without its surprises: `1e-3` is a number, `010` is ten, and `no` is a word."""

import re
from typing import Any

import yaml

from vpinn_lightning.errors import InputError

MAX_DEPTH = 16
MAX_VALUES = 20_000

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TYPOGRAPHY = str.maketrans(
    {"\u201c": '"', "\u201d": '"', "\u2018": "'", "\u2019": "'", "\u2212": "-", "\xa0": " "}
    | dict.fromkeys("\u200b\ufeff", "")
)


def parse_yaml(text: str, source: str) -> Any:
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
    """One value from a command line. Outside brackets and quotes, `#` and `:` are just text."""
    text = text.strip()
    return parse_yaml(text, source) if text.startswith(tuple("[{'\"")) else _scalar(text)


class _Builder:
    """Counts what it builds, since aliases can make a short file stand for an endless one."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.count = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.count += 1
        if depth > MAX_DEPTH or self.count > MAX_VALUES:
            reason = f"past the limit of {MAX_VALUES:,} values or {MAX_DEPTH} levels"
            raise _refusal(self.source, node, reason)
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _refusal(self.source, key, "a key must be a name. Check the brackets")
            if key.value in own:
                raise _refusal(self.source, key, f"{key.value[:80]!r} is given twice. Keep one")
            value = self.build(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key.value] = value
        return merged | own


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    return _WORDS.get(text.lower(), text)


def _refusal(source: str, place: Any, reason: str) -> InputError:
    return InputError(f"{source}, line {place.start_mark.line + 1}: {reason}.")

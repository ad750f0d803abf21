"""Recognising work that is to be continued, and refusing other work in its place."""

import hashlib
import json
from typing import Any

from vpinn_lightning.config import Config
from vpinn_lightning.errors import InputError
from vpinn_lightning.problem.model import Problem

BUDGETS = ("max_epochs", "max_seconds", "tolerance", "patience", "threads", "accelerator")
"""Keys of `training` that may change when work is continued."""


def identify(config: Config, problem: Problem, *more: str) -> dict[str, str]:
    """A digest of each part of the work, by which continued work is recognised."""
    sections: dict[str, Any] = config.plain()
    sections["problem"]["mesh"] = _digest(
        problem.mesh.points, problem.mesh.cells, problem.cell_materials, problem.facet_conditions
    )
    sections["training"] = {
        key: value for key, value in sections["training"].items() if key not in BUDGETS
    }
    names = ("problem", "model", "discretization", "training", *more)
    # Keys that are left at `null` stay out, so a key added in a later release changes no digest.
    return {
        name: _digest(json.dumps(_given(sections[name]), sort_keys=True).encode()) for name in names
    }


def check_same(identity: dict[str, str], stored: dict[str, str], what: str, remedy: str) -> None:
    if changed := [name for name, digest in identity.items() if stored.get(name) != digest]:
        raise InputError(
            f"{what} was started with a different `{changed[0]}`, so it cannot be continued. "
            + remedy
        )


def _given(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items() if item is not None}
    return [_given(item) for item in value] if isinstance(value, list) else value


def _digest(*parts: Any) -> str:
    return hashlib.sha256(b"".join(bytes(part) for part in parts)).hexdigest()[:16]

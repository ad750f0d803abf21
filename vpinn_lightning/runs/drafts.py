"""Replacing all the files of a finished result together, so that a break at any moment loses none.

The new files are written to a draft folder inside the result's own. Once all are there, a list of
them is added, and from that instant they are the result. They are then moved into place. If the
process dies on the way, a reader follows the list, and the next writer finishes the move.
"""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from vpinn_lightning.io.files import read_json, write_json

DRAFT = ".next"
"""This folder holds the files that are to replace a finished result."""

_LIST = Path(DRAFT, "replacing.json")
"""This file marks a draft as complete, and names the files to move and those to delete."""

Content = TypeVar("Content")


def new_draft(folder: Path, kept: Sequence[str] = ()) -> Path:
    """Return the folder's draft, in which only the `kept` files of an earlier attempt are left."""
    draft = folder / DRAFT
    draft.mkdir(exist_ok=True)
    for file in draft.iterdir():
        if file.name not in kept:
            _remove(file)
    return draft


def replace_by_draft(folder: Path, names: Sequence[str]) -> None:
    """Replace these files by the draft's, or delete those that it lacks.

    The first name is of the file that marks a result as finished.
    """
    new = [name for name in names if (folder / DRAFT / name).exists()]
    write_json(folder / _LIST, {"new": new, "old": [name for name in names if name not in new]})
    try:
        finish_replacing(folder)
    finally:  # A signal may have broken the first attempt off.
        finish_replacing(folder)


def finish_replacing(folder: Path) -> None:
    """Move a complete draft into place, if there is one. The marking file is absent meanwhile."""
    if not (folder / _LIST).exists():
        return
    listed, draft = read_json(folder / _LIST), folder / DRAFT
    if (draft / listed["new"][0]).exists():
        for name in (listed["new"][0], *listed["old"]):
            _remove(folder / name)
        for name in reversed(listed["new"]):
            if (draft / name).is_dir():
                _remove(folder / name)
            if (draft / name).exists():
                (draft / name).replace(folder / name)
    shutil.rmtree(draft)


def read_together(
    folder: Path, result: str, arrays: str, read: Callable[[Path], Content]
) -> tuple[dict[str, Any] | None, Content]:
    """Return the JSON file `result`, if it exists, and what `read` makes of that result's `arrays`.

    If another process replaces the result between the two, both are read again.
    """

    def current(name: str) -> Path:
        is_unmoved = (folder / _LIST).exists() and (folder / DRAFT / name).exists()
        return folder / DRAFT / name if is_unmoved else folder / name

    def numbers() -> dict[str, Any] | None:
        return read_json(path) if (path := current(result)).exists() else None

    while True:
        found, content = numbers(), read(current(arrays))
        if numbers() == found:
            return found, content


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)

"""The folder that a command writes to. One process holds it, and it is never overwritten unasked."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from vpinn_lightning.config import Config
from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.files import read_json, write_json
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.model import Problem

OWNER = "run.json"
SOLVE_FILES = (
    "result.json",
    "config.yaml",
    "checkpoint.ckpt",
    "solution.npz",
    "solution.vtu",
    "solution.png",
    "indicators.png",
    "training.png",
)
FILES = {
    "solve": SOLVE_FILES,
    "adapt": (*SOLVE_FILES, "adapt.json", "adapt.png", "meshes.png"),
    "convergence": ("convergence.json", "convergence.png", "meshes"),
    "search": (
        "search.json",
        "best.yaml",
        "history.png",
        "width_depth.png",
        "importances.png",
        "estimator_vs_error.png",
        "pareto.png",
        "journal.log",
        "trials",
    ),
}
"""What each command may write."""
BUDGETS = ("max_epochs", "max_seconds", "tolerance", "patience", "threads", "accelerator")
"""Keys of `training` that may change when work is continued."""

Out = str | PathLike[str] | None


@dataclass
class Folder:
    path: Path
    command: str
    identity: dict[str, str]
    run_id: str | None = None

    def record(self, run_id: str | None) -> None:
        self.run_id = run_id or self.run_id
        write_json(
            self.path / OWNER,
            {"command": self.command, "identity": self.identity, "run_id": self.run_id},
        )

    def files(self) -> list[Path]:
        return [path for name in FILES[self.command] if (path := self.path / name).is_file()]


def identify(config: Config, problem: Problem, *more: str) -> dict[str, str]:
    """A digest of each part of the work, by which continued work is recognised."""
    sections: dict[str, Any] = config.plain()
    sections["problem"]["mesh"] = _digest(
        *_arrays(problem.mesh), problem.cell_materials, problem.facet_conditions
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
            f"{what} was started with a different `{changed[0]}`, so it cannot be continued. {remedy}"
        )


@contextmanager
def claim(
    out: Out,
    command: str,
    name: str,
    identity: dict[str, str],
    *,
    resume: bool = False,
    overwrite: bool = False,
) -> Iterator[Folder]:
    """With no `out`, a new folder under out/; or to resume, the latest one of the same work."""
    if resume and overwrite:
        raise InputError(
            "--resume continues a result and --overwrite replaces it. Give one of them."
        )
    try:
        path = _default(command, name, identity, resume) if out is None else Path(out)
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock")
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another process is writing to {path}. Wait for it, or give another --out."
        ) from None
    except OSError as error:
        raise InputError(
            f"Cannot write to {out or 'out'}: {error.strerror}. Give another --out."
        ) from None
    try:
        folder = _take(Folder(path, command, identity), resume=resume, overwrite=overwrite)
        yield folder
    except OSError as error:
        raise VpinnError(
            f"Cannot write to {path}: {error.strerror or error}. The files there are whole, and "
            "hold the last state that was saved. Make room on the disk, then continue with --resume."
        ) from error
    finally:
        lock.release()


def _take(folder: Folder, *, resume: bool, overwrite: bool) -> Folder:
    path = folder.path
    owner = read_json(path / OWNER) if (path / OWNER).exists() else None
    names = FILES[folder.command] + FILES.get(owner["command"] if owner else "", ())
    taken = [path / name for name in dict.fromkeys(names) if (path / name).exists()]
    if owner is not None and resume and (taken or owner["identity"] == folder.identity):
        if owner["command"] != folder.command:
            raise InputError(
                f"{path} holds a result of `vpinn {owner['command']}`. Give another --out."
            )
        check_same(
            folder.identity, owner["identity"], str(path), "Give another --out, or --overwrite."
        )
        folder.run_id = owner["run_id"]
    elif taken and not overwrite:
        hint = (
            ", --resume to continue it"
            if owner and owner["command"] == "solve" == folder.command
            else ""
        )
        raise InputError(
            f"{path} already holds {taken[0].name}. Give another --out{hint}, or --overwrite to replace it."
        )
    else:
        for old in taken:
            shutil.rmtree(old) if old.is_dir() else old.unlink()
    for leftover in path.glob(".*.partial.*"):
        leftover.unlink()
    folder.record(folder.run_id)
    return folder


def _default(command: str, name: str, identity: dict[str, str], resume: bool) -> Path:
    stem = re.sub(r"[^\w.-]+", "_", name).strip(".")[:60] or "problem"
    stem += "" if command == "solve" else f"-{command}"
    if resume:
        owners = sorted(
            Path("out").glob(f"{stem}*/{OWNER}"), key=lambda path: -path.stat().st_mtime
        )
        mine = [
            it.parent for it in owners if re.fullmatch(rf"{re.escape(stem)}(-\d+)?", it.parent.name)
        ]
        if mine:  # if none is the same work, the latest is offered, and refused with the reason
            return next(
                (it for it in mine if read_json(it / OWNER)["identity"] == identity), mine[0]
            )
    for number in count(1):
        path = Path("out", stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir(parents=True)
            break
        except FileExistsError:
            if not path.parent.is_dir():
                raise
    return path


def _arrays(mesh: Mesh) -> tuple[Any, Any]:
    return mesh.points, mesh.cells


def _given(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items() if item is not None}
    return [_given(item) for item in value] if isinstance(value, list) else value


def _digest(*parts: Any) -> str:
    return hashlib.sha256(b"".join(bytes(part) for part in parts)).hexdigest()[:16]

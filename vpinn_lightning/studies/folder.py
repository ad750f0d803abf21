"""The folder that a command writes to, which is never overwritten unasked."""

import errno
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from os import PathLike
from pathlib import Path

from filelock import FileLock, Timeout

from vpinn_lightning.errors import InputError, VpinnError
from vpinn_lightning.files import read_json, write_json
from vpinn_lightning.studies.identity import check_same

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
FULL = (errno.ENOSPC, errno.EDQUOT)
SHARED_WAIT_SECONDS = 10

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


@contextmanager
def claim(
    out: Out,
    command: str,
    name: str,
    identity: dict[str, str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    shared: bool = False,
) -> Iterator[Folder]:
    """With no `out`, a new folder under out/; or to resume, the latest one of the same work.

    One process holds the folder, unless it is `shared` by the machines of a search.
    """
    if resume and overwrite:
        raise InputError("--resume continues a result and --overwrite replaces it. Give only one.")
    try:
        path = _default(command, name, identity, resume) if out is None else Path(out)
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock")
        lock.acquire(timeout=SHARED_WAIT_SECONDS if shared else 0)
    except Timeout:
        raise InputError(
            f"Another process is writing to {path}. Wait for it, or give another --out."
        ) from None
    except OSError as error:
        kind = VpinnError if error.errno in FULL else InputError
        raise kind(
            f"Cannot write to {out or 'out'}: {error.strerror}. Give another --out."
        ) from None
    try:
        folder = _take(Folder(path, command, identity), resume=resume, overwrite=overwrite)
        if shared:
            lock.release()
        else:
            for leftover in path.glob(".*.partial.*"):
                leftover.unlink()
        yield folder
    except OSError as error:
        remedy = "Make room on the disk" if error.errno in FULL else "Mend that"
        raise VpinnError(
            f"Cannot write to {path}: {error.strerror or error}. What was saved before is whole. "
            f"{remedy}. A solve then continues with --resume, and a search when it is run again."
        ) from error
    finally:
        lock.release()


def _take(folder: Folder, *, resume: bool, overwrite: bool) -> Folder:
    path = folder.path
    owner = read_json(path / OWNER) if (path / OWNER).exists() else {}
    command = owner.get("command", "")
    names = dict.fromkeys(FILES.get(command, ()) + FILES[folder.command])
    taken = [path / name for name in names if (path / name).exists()]
    if foreign := [it.name for it in taken if it.name not in FILES.get(command, ())]:
        # Such as a user's own config.yaml or meshes/, which not even --overwrite may delete.
        raise InputError(
            f"{path} already holds {foreign[0]}, with no record that vpinn wrote it. "
            "Move that away, or give another --out."
        )
    if resume and (taken or owner.get("identity") == folder.identity):
        if command != folder.command:
            raise InputError(f"{path} holds a result of `vpinn {command}`. Give another --out.")
        remedy = "Give another --out, or start afresh with --overwrite."
        check_same(folder.identity, owner["identity"], str(path), remedy)
        folder.run_id = owner["run_id"]
    elif taken and not overwrite:
        hint = ", --resume to continue it" if command == folder.command == "solve" else ""
        raise InputError(
            f"{path} already holds a result of `vpinn {command}`. "
            f"Give another --out{hint}, or --overwrite to replace it."
        )
    else:
        for old in taken:
            shutil.rmtree(old) if old.is_dir() else old.unlink()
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

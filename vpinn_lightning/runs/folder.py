"""This module manages the folder that a command writes to, and never overwrites it unasked."""

import errno
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import count
from os import PathLike
from pathlib import Path

from filelock import FileLock, Timeout

from vpinn_lightning.config.packed_mesh import PACKED_SUFFIX
from vpinn_lightning.errors import InputError, VpinnError, warn
from vpinn_lightning.io.files import read_json, write_json
from vpinn_lightning.runs.drafts import DRAFT, finish_replacing, new_draft, replace_by_draft
from vpinn_lightning.runs.identity import check_same, differences
from vpinn_lightning.tracking.model import MODEL_FILES, NETWORK_FILE

OWNER = "run.json"
"""This file records which command wrote the folder, for what work, and in which MLflow run."""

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
"""A solve writes these files."""

FURTHER_FILES = ("measurements.png", NETWORK_FILE)
"""With measurements or with a network of the user's, it writes one of these too."""

SERIES_FOLDER = "series"
TIME_FILES = ("bound.png", "history.csv", "history.png", "solution.gif", SERIES_FOLDER)
"""A solution over time has some of these as well."""

TABLES_FOLDER = "config.tables"
"""A stored config's CSV files are copied here. It is never emptied, as a new run may read them."""

MEASUREMENTS_FILE = f"{TABLES_FOLDER}/problem.measurements.csv"
"""No field's copy can have this name."""

MESH_FILE = f"{TABLES_FOLDER}/problem.mesh{PACKED_SUFFIX}"
"""A mesh that was given from Python is stored under this name."""

LEVEL_FILES = ("adapt.json", "adapt.png", "meshes.png")
"""A run of several levels writes these as well."""

SHARED_FOLDER = "shared"
"""A search or a comparison keeps here what it chose once for all its runs."""

FILES = {
    "solve": (*SOLVE_FILES, *FURTHER_FILES, *TIME_FILES, *LEVEL_FILES),
    "adapt": (*SOLVE_FILES, *FURTHER_FILES, *TIME_FILES, *LEVEL_FILES),
    "convergence": ("convergence.json", "convergence.png", "meshes"),
    "family": (
        "family.json",
        "family.npz",
        "family.png",
        "config.yaml",
        "trainings",
        *MODEL_FILES,
    ),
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
        SHARED_FOLDER,
    ),
    "compare": (
        "compare.json",
        "compare.csv",
        "compare.md",
        "compare.tex",
        "compare.png",
        "compare.pdf",
        "runs",
        SHARED_FOLDER,
    ),
}
"""Each command may write these files and folders. The first marks its result as finished."""

PROGRESS = ("checkpoint.ckpt", "trainings", "journal.log", "trials", "runs", SHARED_FOLDER)
"""Work goes on from these, so they change in place even while an earlier result is kept."""

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
"""These error numbers mean that the disk or the user's quota is full."""

SHARED_WAIT_SECONDS = 10
"""A shared folder's lock is awaited this long, since other machines hold it only to set up."""

_STEM_LENGTH = 60
"""A default folder takes this much of the work's name, since a file name's length is limited."""

Out = str | PathLike[str] | None
"""An output folder is given as a path, or as None for a default one under out/."""


@dataclass
class Folder:
    """A folder is where `command` writes the results of one piece of work.

    `identity` holds the work's digests from `identify`, and `run_id` is its MLflow run, if any.
    """

    path: Path
    command: str
    identity: dict[str, str]
    run_id: str | None = None
    draft: Path = field(init=False)
    """The result's files are written here. It is `path`, unless a finished result is in the way."""

    def __post_init__(self) -> None:
        self.draft = self.path

    @property
    def is_finished(self) -> bool:
        """Whether the folder holds a finished result."""
        return (self.path / FILES[self.command][0]).exists()

    def begin(self, *kept: str) -> None:
        """Prepare `draft` for a new result. An earlier draft's `kept` files stay in it."""
        if self.is_finished:
            self.draft = new_draft(self.path, kept)
        else:
            shutil.rmtree(self.path / DRAFT, ignore_errors=True)

    def complete(self) -> None:
        """Make the files in `draft` the folder's result, in place of any earlier one."""
        if self.draft != self.path:
            names = [name for name in FILES[self.command] if name not in PROGRESS]
            replace_by_draft(self.path, names)
            self.draft = self.path

    def record(self, run_id: str | None) -> None:
        """Write run.json with `run_id`, or with the id that is already known if that is None."""
        self.run_id = run_id or self.run_id
        write_json(
            self.path / OWNER,
            {"command": self.command, "identity": self.identity, "run_id": self.run_id},
        )

    def files(self) -> list[Path]:
        """Return the paths of those of the command's files that exist, leaving out folders."""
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
    """Lock the folder `out` for `command`, and yield it ready for writing.

    With no `out`, the folder is a new one under out/ that is called after `name`, or with `resume`
    the latest one whose work has the same `identity`. A result that is already there is continued
    with `resume`, deleted with `overwrite`, and otherwise refused with InputError.

    One process holds the folder, unless it is `shared` by the machines of a search. An OSError in
    the block becomes a VpinnError that says how to continue.
    """
    if resume and overwrite:
        raise InputError("--resume continues a result and --overwrite replaces it. Give only one.")
    try:
        path = _default_path(command, name, identity, resume) if out is None else Path(out)
        path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(path / ".lock")
        lock.acquire(timeout=SHARED_WAIT_SECONDS if shared else 0)
    except Timeout:
        raise InputError(
            f"Another process is writing to {path}. Wait for it, or give another --out."
        ) from None
    except OSError as error:
        kind = VpinnError if error.errno in DISK_FULL else InputError
        raise kind(
            f"Cannot write to {out or 'out'}: {error.strerror}. Give another --out."
        ) from None
    try:
        finish_replacing(path)
        folder = _prepare(Folder(path, command, identity), resume=resume, overwrite=overwrite)
        if shared:
            lock.release()
        else:
            for leftover in path.glob(".*.partial.*"):
                leftover.unlink()
        yield folder
    except OSError as error:
        remedy = "Make room on the disk" if error.errno in DISK_FULL else "Mend that"
        raise VpinnError(
            f"Cannot write to {path}: {error.strerror or error}. What was saved before is whole. "
            f"{remedy}. A solve or a family then continues with --resume, and a search when it is "
            "run again."
        ) from error
    finally:
        lock.release()


def _prepare(folder: Folder, *, resume: bool, overwrite: bool) -> Folder:
    """Keep or delete the old result in `folder`, write run.json, and return the folder.

    Raise InputError if it holds files that vpinn did not write, or a result that may be neither
    resumed nor overwritten.
    """
    path = folder.path
    owner = read_json(path / OWNER) if (path / OWNER).exists() else {}
    command = owner.get("command", "")
    names = dict.fromkeys(FILES.get(command, ()) + FILES[folder.command])
    existing = [path / name for name in names if (path / name).exists()]
    if foreign := [entry.name for entry in existing if entry.name not in FILES.get(command, ())]:
        # Such as a user's own config.yaml or meshes/, which not even --overwrite may delete.
        raise InputError(
            f"{path} already holds {foreign[0]}, with no record that vpinn wrote it. "
            "Move that away, or give another --out."
        )
    if resume and (existing or owner.get("identity") == folder.identity):
        if command != folder.command:
            raise InputError(f"{path} holds a result of `vpinn {command}`. Give another --out.")
        remedy = "Give another --out, or start afresh with --overwrite."
        check_same(folder.identity, owner["identity"], str(path), remedy)
        folder.run_id = owner["run_id"]
    elif existing and not overwrite:
        hint = ", --resume to continue it" if command == folder.command != "convergence" else ""
        raise InputError(
            f"{path} already holds a result of `vpinn {command}`. "
            f"Give another --out{hint}, or --overwrite to replace it."
        )
    else:
        for old in existing:
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        shutil.rmtree(path / DRAFT, ignore_errors=True)
    folder.record(folder.run_id)
    return folder


def stored_identities(out: Out, command: str, name: str) -> list[dict[str, str]]:
    """Return the identities of the work that `claim` could resume with these arguments."""
    folders = _series(_stem(command, name)) if out is None else [Path(out)]
    owners = (folder / OWNER for folder in folders)
    return [read_json(owner)["identity"] for owner in owners if owner.is_file()]


def outside_any_study(out: Out, name: str) -> Out:
    """Return where to continue a folder: in itself, or in a new copy if it is part of a study.

    The copy names no MLflow run, so the study's folder and its runs stay as they were.
    """
    if out is None or not (Path(out) / OWNER).is_file():
        return out
    study = Path(out).resolve().parent.parent / OWNER
    if not study.is_file() or Path(out).resolve().parent.name not in ("trials", "runs"):
        return out
    if read_json(study)["command"] not in ("search", "compare"):
        return out
    copy, owner = new_folder("solve", name), read_json(Path(out) / OWNER)
    shutil.copytree(
        out, copy, dirs_exist_ok=True, ignore=shutil.ignore_patterns("result.json", ".*")
    )
    write_json(copy / OWNER, owner | {"run_id": None})
    warn(f"{out} belongs to a study, and stays as it is. It is continued in {copy}, as a new run.")
    return copy


def _stem(command: str, name: str) -> str:
    stem = re.sub(r"[^\w.-]+", "_", name).strip(".")[:_STEM_LENGTH] or "problem"
    return stem if command == "solve" else f"{stem}-{command}"


def _series(stem: str) -> list[Path]:
    """Return the default folders that have this stem and hold some work, the latest first."""
    owners = sorted(Path("out").glob(f"{stem}*/{OWNER}"), key=lambda path: -path.stat().st_mtime)
    pattern = rf"{re.escape(stem)}(-\d+)?"
    return [owner.parent for owner in owners if re.fullmatch(pattern, owner.parent.name)]


def _default_path(command: str, name: str, identity: dict[str, str], resume: bool) -> Path:
    """Return a new folder of the series out/NAME, out/NAME-2, and so on.

    NAME ends in the command, unless that is `solve`. With `resume`, return an existing folder of
    that series if there is one: the latest with the same `identity`, or else the latest of all.
    """
    stem = _stem(command, name)
    if resume:
        candidates = _series(stem)
        for candidate in candidates:
            if not differences(identity, read_json(candidate / OWNER)["identity"]):
                return candidate
        if candidates:  # All hold other work, so the caller refuses the latest and says why.
            return candidates[0]
    return new_folder(command, name)


def new_folder(command: str, name: str) -> Path:
    """Create and return the first free folder of out/NAME, out/NAME-2, and so on."""
    stem = _stem(command, name)
    for number in count(1):
        path = Path("out", stem if number == 1 else f"{stem}-{number}")
        try:
            path.mkdir(parents=True)
            break
        except FileExistsError:
            if not path.parent.is_dir():
                raise
    return path

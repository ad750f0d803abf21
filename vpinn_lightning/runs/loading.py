"""Opening what a result folder holds."""

from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.solution_file import load_solution
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.reduced_basis.evaluators import Evaluators
from vpinn_lightning.reduced_basis.family import Family
from vpinn_lightning.reduced_basis.family_file import FAMILY_FILE, load_bases
from vpinn_lightning.runs.drafts import read_together


def load(folder: str | PathLike[str], network: NetworkSource | None = None) -> Any:
    """Open a result folder. It needs no other file, and runs no stored code.

    Args:
        folder: The folder of a solve, of a trial or of a family.
        network: The `network` that the solve was given, if it had one of your own. The folder has
            its weights, and not its code.

    Returns:
        The `Solution` or the `Family` that it holds.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> folder = vp.solve(bar).folder
        >>> vp.load(folder)([[0.5]]).round(6)
        array([0.25])
    """
    path = Path(folder)
    return load_family(path) if (path / FAMILY_FILE).is_file() else _load_solution(path, network)


def _load_solution(path: Path, network: NetworkSource | None) -> Solution:
    if not (path / "solution.npz").is_file():
        remedy = "Give the --out folder of a solve, of a trial or of a family."
        if (path / "checkpoint.ckpt").exists():
            remedy = "Its training has not ended: continue it with `vpinn solve --resume`."
        raise InputError(f"{path} holds no solution.npz. {remedy}")
    result, solution = read_together(
        path, "result.json", "solution.npz", partial(load_solution, network=network)
    )
    solution.result, solution.folder = result, path
    return solution


def load_family(folder: Path) -> Family:
    """Open the family in a folder. It needs only the file family.npz, and runs no stored code."""
    if not (folder / FAMILY_FILE).is_file():
        raise InputError(
            f"{folder} holds no {FAMILY_FILE}. Give the --out folder of `vpinn family`."
        )
    with single_threaded_blas():
        result, (bases, notes) = read_together(folder, "family.json", FAMILY_FILE, load_bases)
        family = Family(Evaluators(bases.norm)(bases), result or notes["result"], folder)
    if "stop_reason" not in family.result:
        warn(
            f"The family in {folder} is unfinished. Its bounds hold, but may be far above the "
            "tolerance. Continue it with `vpinn family --resume`."
        )
    return family

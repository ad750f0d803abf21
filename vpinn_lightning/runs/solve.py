"""`solve`: from a config to a certified solution in a result folder."""

from collections.abc import Sequence

from lightning.pytorch import Callback

from vpinn_lightning.adaptivity.loop import run_loop
from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.runs.folder import Out


def solve(
    config: ConfigSource,
    out: Out = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    callbacks: Sequence[Callback] = (),
) -> Solution:
    """Choose a model, train it, certify it, and write the result to `out` or a new folder in out/.

    With a `training.tolerance` it goes on until that is certified or a budget is spent: it refines,
    grows and trains, and then corrects. With `resume` it goes on from the folder's checkpoint.
    `callbacks` join those of each Trainer. The solution's `result` has the contents of result.json,
    and its `folder` says where that is.
    """
    return run_loop(
        "solve",
        load_config(config),
        out,
        resume=resume,
        overwrite=overwrite,
        progress=progress,
        callbacks=callbacks,
    )

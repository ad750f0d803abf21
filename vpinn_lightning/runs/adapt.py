"""`adapt`: a solve that assumes a tolerance, and shows each of its levels."""

from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.runs.folder import Out
from vpinn_lightning.runs.solve import run_command


def adapt(
    config: ConfigSource,
    out: Out = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    resume: bool = False,
) -> Solution:
    """Do as `solve` does with a tolerance, which is 1e-3 unless `training.tolerance` gives one.

    Unlike a solve it refines a mesh that the config fixes, and each level is a child run in MLflow.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        out: The result folder. By default it is a new one in out/.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        resume: Whether to go on from what the folder holds.

    Returns:
        The `Solution`. Its `result` has the contents of result.json, and its `folder` says where
        that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> vp.adapt("rod").result["tolerance_met"]
        True
    """
    config = load_config(config)
    return run_command("adapt", config, out, resume=resume, overwrite=overwrite, progress=progress)

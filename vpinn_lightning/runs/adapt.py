"""`adapt`: a solve that assumes a tolerance, and shows each of its levels."""

from vpinn_lightning.adaptivity.user_code import UserCode
from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.runs.folder import Out
from vpinn_lightning.runs.solve import run_command
from vpinn_lightning.training.module import VPINN


def adapt(
    config: ConfigSource,
    out: Out = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    resume: bool = False,
    network: NetworkSource | None = None,
    module: type[VPINN] | None = None,
) -> Solution:
    """Do as `solve` does with a tolerance, which is 1e-3 unless `training.tolerance` gives one.

    Unlike a solve it refines a mesh that the config fixes, and each level is a child run in MLflow.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        out: The result folder. By default it is a new one in out/.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        resume: Whether to go on from what the folder holds.
        network: A network of your own: a torch module, which is copied and gets the scaled
            coordinates, or a function `build(inputs, outputs)`, which may get derived inputs too.
        module: A subclass of `VPINN` to train in its place.

    Returns:
        The `Solution`. Its `result` has the contents of result.json, and its `folder` says where
        that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> vp.adapt("rod").result["tolerance_met"]
        True
    """
    config, code = load_config(config), UserCode.of(network, module)
    return run_command(
        "adapt", config, out, resume=resume, overwrite=overwrite, progress=progress, code=code
    )

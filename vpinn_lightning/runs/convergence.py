"""One training a mesh, and the observed orders of the error and of eta."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.user_code import UserCode
from vpinn_lightning.config import Config, ConfigSource, load_config
from vpinn_lightning.config.meshes import Shape
from vpinn_lightning.errors import InputError
from vpinn_lightning.io.files import write_json
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.reporting.plots import plot_convergence
from vpinn_lightning.reporting.progress import ProgressLine
from vpinn_lightning.reporting.warnings import warn_of_shortfall
from vpinn_lightning.runs.folder import Out, claim
from vpinn_lightning.runs.identity import identify
from vpinn_lightning.runs.job import Job, start_run
from vpinn_lightning.training.module import VPINN
from vpinn_lightning.training.trainer import computing


def convergence(
    config: ConfigSource,
    cells: Sequence[int],
    out: Out = None,
    *,
    overwrite: bool = False,
    progress: bool = False,
    network: NetworkSource | None = None,
    module: type[VPINN] | None = None,
) -> dict[str, Any]:
    """Solve on several meshes of a built-in shape, and fit the orders of the error and of eta.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        cells: Two or more numbers of cells along a side.
        out: The result folder. By default it is a new one in out/.
        overwrite: Whether to replace a result that the folder holds.
        progress: Whether to show a progress line on standard error.
        network: A network of your own: a torch module, which is copied and gets the scaled
            coordinates, or a function `build(inputs, outputs)`, which may get derived inputs too.
        module: A subclass of `VPINN` to train in its place.

    Returns:
        The contents of convergence.json, and under `folder` where that is.

    Example:
        >>> import vpinn_lightning as vp
        >>> config = vp.load_config("rod", {"training.max_epochs": 2})
        >>> [row["h"] for row in vp.convergence(config, [4, 8])["rows"]]
        [0.25, 0.125]
    """
    code = UserCode.of(network, module)
    config, cells = code.fitted(load_config(config)), sorted(set(cells))
    name = config.tracking.name
    if not isinstance(config.problem.mesh, Shape):
        raise InputError(
            "problem.mesh: --cells needs a built-in shape. For a mesh file use `vpinn adapt`."
        )
    if len(cells) < 2:
        raise InputError("--cells needs two different sizes or more, as in --cells 8 16 32.")
    with computing(config.training):
        jobs = [Job.of(sized, code=code) for sized in _configs(config, cells)]
        identity = identify(config, jobs[0].level.data.discretization.coarse)
        with (
            claim(out, "convergence", name, identity, overwrite=overwrite) as folder,
            start_run(config, folder, "convergence", name=f"{name} convergence") as run,
        ):
            run.log_params({"problem": config.plain()["problem"], "cells": cells})
            rows = []
            for size in cells:
                label, path = f"{name}, {size} cells", f"meshes/{size}"
                with jobs.pop(0).opened(folder.path / path, name=label, parent=run.id) as job:
                    with ProgressLine(f"{size} cells", shown=progress) as line:
                        outcome = job.train([line])
                    solution, found = job.publish(outcome), outcome.report.assessment
                warn_of_shortfall(solution, is_coarse_on_purpose=True)
                reason = (solution.result or {})["stop_reason"]
                row: dict[str, Any] = {"cells": size}
                row["h"] = float(found.problem.mesh.diameters.max())
                row |= {"error_h1": found.error and found.error.h1, "eta": found.eta.total}
                run.log_metrics(
                    {f"convergence/{key}": row[key] for key in ("h", "error_h1", "eta")}, size
                )
                rows.append(row | {"stop_reason": reason, "run_id": job.run.id, "path": path})
            slopes = {key: observed_order(rows, key) for key in ("error_h1", "eta")}
            content = {"run_id": run.id, "rows": rows, "slopes": slopes}
            plot_convergence(folder.path / "convergence.png", name, rows, slopes)
            write_json(folder.path / "convergence.json", content)
            run.log_metrics({f"slope/{key}": slope for key, slope in slopes.items()}, 0)
            for file in folder.files():
                run.log_file(file)
    return content | {"folder": folder.path}


def observed_order(rows: Sequence[dict[str, Any]], key: str) -> float | None:
    """Return the least-squares slope of a column against h, on logarithmic axes."""
    if not all(row[key] for row in rows):
        return None
    sizes, values = np.log([[row["h"], row[key]] for row in rows]).T
    return float(np.polyfit(sizes, values, 1)[0])


def _configs(config: Config, cells: Sequence[int]) -> list[Config]:
    """Return a config for each mesh, all of one test degree, which `auto` would vary."""
    given = config.discretization
    fixed: dict[str, Any] = {}
    if config.model.trial != "interpolated":
        fixed = {
            "discretization.refine": given.refine or 0,
            "discretization.test_degree": given.test_degree or 1,
        }
    return [load_config(config, fixed | {"problem.mesh.cells": size}) for size in cells]

"""Does a search beat a plain solve, and do the loss and eta rank networks as the error does?

python -m experiments.ranking [PROBLEM ...]
"""

import sys
import warnings
from typing import Any

import numpy as np
from scipy.stats import spearmanr

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.hard.cases import load

TRIALS = 20
BUDGET = {"training.max_epochs": 4, "training.tolerance": None, "search.prune": False}
"""Nothing is pruned, as a pruned network is not a trained one, and would be too easy to rank."""

COARSE = {"discretization.test_degree": 1, "discretization.quadrature": 3}
HARD = ("hot_spot", "front", "plate", "boundary_layer", "peak", "slit", "checkerboard")
SEARCHES = {
    **{name: vp.load_config(name) for name in ("tanh", "rod", "lshape", "layer")},
    "coarse": vp.load_config("tanh", COARSE),
    **{name: load(name) for name in HARD},
    **{f"{name}_alone": load(name, {"model.waves": 0}) for name in ("hot_spot", "front")},
}


def energy_error(result: dict[str, Any]) -> float:
    """Return the true error, or where that is unknown the middle of its two bounds."""
    if result["error"]:
        return result["error"]["energy"]
    return (result["bound"]["lower"] + result["bound"]["upper"]) / 2 if result["bound"] else np.inf


def row(name: str) -> list[object]:
    """Search one problem, and solve it once with a trial's budget."""
    config = vp.load_config(SEARCHES[name], BUDGET)
    study = vp.search(config, TRIALS, OUT / "ranking" / name)
    plain = vp.solve(config, OUT / "ranking" / "plain" / name, overwrite=True).result["bound"]
    trials = [trial for trial in study["trials"] if trial["state"] == "COMPLETE"]
    results = [vp.load(study["folder"] / trial["path"]).result for trial in trials]
    errors = np.array([energy_error(result) for result in results])
    criteria = [trial["loss"] for trial in trials], [trial["value"] for trial in trials]
    correlations = [f"{spearmanr(values, errors).statistic:.2f}" for values in criteria]
    chosen = [*map(np.argmin, criteria), trials.index(study["best"])]
    median = np.median([trial["bound_relative"] or np.inf for trial in trials])
    bounds = [plain and plain["relative"], study["best"]["bound_relative"], median]
    return [
        f"`{name}`",
        *bounds,
        *correlations,
        *(f"{errors[each] / errors.min():.2f}" for each in chosen),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", vp.VpinnWarning)
    columns = ["problem", "plain solve", "best trial", "median trial", "correlation: loss", "eta"]
    columns += ["chosen / best: loss", "eta", "the search"]
    print_table(columns, map(row, sys.argv[1:] or SEARCHES))

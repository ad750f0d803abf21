"""Do the loss, eta and the bound rank networks as the true error does?

python -m experiments.ranking [PROBLEM ...]
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from scipy.stats import spearmanr

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.hard.cases import load

TRIALS = 20
COARSE = {"discretization.test_degree": 1, "discretization.quadrature": 3}
SEARCHES = {
    "tanh": vp.load_config("tanh"),
    "rod": vp.load_config("rod"),
    "lshape": vp.load_config("lshape"),
    "layer": vp.load_config("layer", {"training.tolerance": None}),
    "coarse": vp.load_config("tanh", COARSE),
    **{name: load(name) for name in ("peak", "front", "slit", "checkerboard")},
}


def rows(names: list[str]) -> Iterator[list[object]]:
    for name in names:
        # A pruned network is not a trained one, and would be too easy to rank.
        config = vp.load_config(SEARCHES[name], {"search.prune": False})
        study = vp.search(config, TRIALS, OUT / "ranking" / name)
        results = [vp.load(study["folder"] / trial["path"]).result for trial in study["trials"]]
        errors = np.array([result["error"]["energy"] for result in results])
        criteria = (
            [result["loss"] for result in results],
            [trial["value"] for trial in study["trials"]],
            [result["bound"]["upper"] if result["bound"] else np.inf for result in results],
        )
        correlations = [f"{spearmanr(values, errors).statistic:.2f}" for values in criteria]
        regrets = [f"{errors[np.argmin(values)] / errors.min():.2f}" for values in criteria]
        yield [f"`{name}`", f"{errors.min():.1e} to {errors.max():.1e}", *correlations, *regrets]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*form a slit")
    names = ("loss", "eta", "bound")
    columns = [f"{kind}: {name}" for kind in ("correlation", "chosen / best") for name in names]
    print_table(["problem", "errors", *columns], rows(sys.argv[1:] or list(SEARCHES)))

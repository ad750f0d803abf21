"""Do the loss, eta and the bound rank networks as the true error does?"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import spearmanr

import vpinn_lightning as vp
from experiments.common import OUT, print_table

TRIALS = 20
SEARCHES = {
    "`tanh`": ("tanh", {}),
    "`rod`": ("rod", {}),
    "`lshape`": ("lshape", {}),
    "`layer`": ("layer", {"training.tolerance": None}),
    "`tanh`, P1 on 8x8": (
        "tanh",
        {"discretization.test_degree": 1, "discretization.quadrature": 3},
    ),
}


def rows() -> Iterator[list[object]]:
    for number, (label, (example, overrides)) in enumerate(SEARCHES.items()):
        # A pruned network is not a trained one, and would be too easy to rank.
        config = vp.load_config(example, overrides | {"search.prune": False})
        study = vp.search(config, TRIALS, OUT / f"ranking_{number}")
        results = [vp.load(study["folder"] / trial["path"]).result for trial in study["trials"]]
        errors = np.array([result["error"]["h1"] for result in results])
        criteria = (
            [result["loss"] for result in results],
            [trial["value"] for trial in study["trials"]],
            [result["bound"]["upper"] if result["bound"] else np.inf for result in results],
        )
        correlations = [f"{spearmanr(values, errors).statistic:.2f}" for values in criteria]
        regrets = [f"{errors[np.argmin(values)] / errors.min():.2f}" for values in criteria]
        yield [label, f"{errors.min():.1e} to {errors.max():.1e}", *correlations, *regrets]


if __name__ == "__main__":
    names = ("loss", "eta", "bound")
    columns = [f"{kind}: {name}" for kind in ("correlation", "chosen / best") for name in names]
    print_table(["problem", "errors", *columns], rows())

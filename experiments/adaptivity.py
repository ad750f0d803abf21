"""Adaptive against uniform refinement at equal wall time, and problems with corners and edges."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import vpinn_lightning as vp
from experiments.common import IMAGES, OUT, print_table

CORRECTED = {"model.correction": True, "training.tolerance": 1e-3}


def row(label: str, config: vp.Config) -> list[object]:
    solution = vp.adapt(config, OUT / "adapt" / label.replace(" ", "_"), overwrite=True)
    result = solution.result
    bound, own = result["bound"], result["network_bound"]
    error = result["error"] and result["error"]["energy"] * bound["relative"] / bound["upper"]
    sizes = [result["discretization"]["cells"], result["parameters"], result["train_seconds"]]
    return [label, result["stop_reason"], *sizes, bound["relative"], own and own["relative"], error]


def against_uniform(name: str) -> Iterator[list[object]]:
    adaptive = row(name, vp.load_config(name))
    yield adaptive
    # Marking every cell is uniform refinement. It runs levels until it has had as much time.
    uniform = {"adapt.bulk": 1, "adapt.max_seconds": adaptive[4], "training.tolerance": 1e-9}
    yield row(f"{name} uniform", vp.load_config(name, uniform))


def rows(configs: list[str]) -> Iterator[list[object]]:
    for name in ("peak", "layer"):
        yield from against_uniform(name)
    yield row("fichera corrected", vp.load_config("fichera"))
    yield row("plate corrected", vp.load_config("plate", CORRECTED))
    shutil.copy(OUT / "adapt/plate_corrected/meshes.png", IMAGES / "plate_meshes.png")
    for path in configs:
        yield row(Path(path).stem, vp.load_config(path, {"training.tolerance": 1e-2}))
        yield row(f"{Path(path).stem} corrected", vp.load_config(path, CORRECTED))


if __name__ == "__main__":
    sizes = ["cells", "weights", "seconds"]
    errors = ["relative bound", "network alone", "true relative error"]
    print_table(["problem", "stopped by", *sizes, *errors], rows(sys.argv[1:]))

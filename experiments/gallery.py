"""Solve the examples of docs/guides/gallery.md, write their pictures, and print their figures.

python -m experiments.gallery [EXAMPLE ...]
"""

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from PIL import Image

import vpinn_lightning as vp
from experiments.common import IMAGES, OUT, print_table, scientific
from vpinn_lightning.reporting.intervals import describe_output
from vpinn_lightning.reporting.summary import describe_bound

EXAMPLES = [
    "tensor",
    "axisymmetric",
    "periodic",
    "flux_only",
    "point_source",
    "jump",
    "electrode",
    "table",
    "nonlinear",
    "acoustics",
]


def figures(result: Mapping[str, Any]) -> Iterator[list[str]]:
    """Yield the rows of a solve's table, with bounds and intervals rounded as the summary's are."""
    yield ["Solved by", result["work"]["by"]]
    if result["bound"] is not None:
        yield ["Energy error", describe_bound(result["bound"])]
    else:
        error, relative = (scientific(result["estimate"][key], 1) for key in ("error", "relative"))
        yield ["Energy error", f"about {error} (relative: {relative}), not guaranteed"]
    if result["network_bound"] is not None:
        yield ["Without the finite elements", describe_bound(result["network_bound"])]
    for name, output in result["outputs"].items():
        if output["reason"] is None:
            yield [f"`{name}`", describe_output(output)]
        else:
            yield [f"`{name}`", f"about {output['value']:.6g}, not guaranteed"]


def save_picture(source: Path, target: Path) -> None:
    """Copy a picture with a palette of 256 colours, which makes its file much smaller."""
    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as picture:
        picture.convert("RGB").quantize(kmeans=1).save(target, optimize=True)


if __name__ == "__main__":
    for example in sys.argv[1:] or EXAMPLES:
        folder = OUT / "gallery" / example
        solution = vp.solve(example, folder, overwrite=True)
        save_picture(folder / "solution.png", IMAGES / "gallery" / f"{example}.png")
        print()
        print_table([f"`vpinn solve {example}`", "Result"], figures(solution.result))

"""Solve random layered walls, alone and as families, and count the intervals that miss the truth.

    python -m experiments.extremes.study [FIRST_SEED]

Any exception but a refusal that names float64 ends the study.
"""

import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure

import vpinn_lightning as vp
from experiments.common import OUT, print_table
from experiments.extremes.walls import MP, Wall, draw_wall

DRAWS = {("solve", 1): 160, ("solve", 2): 40, ("family", 1): 30, ("family", 2): 4, ("solve", 3): 4}
"""How many walls are drawn for each command and dimension."""
MEMBERS = 3
"""So many members of each family are checked."""
USEFUL_WIDTH = 1e-2
"""An interval is counted as narrow if its half-width is below this fraction of its scale."""


@dataclass(frozen=True)
class Claim:
    """What was said of one number, beside its true value and the scale that it is judged on."""

    name: str
    truth: Any
    scale: float
    lower: float | None = None
    upper: float | None = None
    reason: str | None = None
    is_refused: bool = False

    @property
    def is_violated(self) -> bool:
        return self.lower is not None and not MP.mpf(self.lower) <= self.truth <= MP.mpf(self.upper)

    @property
    def relative_width(self) -> float:
        return np.inf if self.lower is None else (self.upper - self.lower) / 2 / self.scale


def claims_of(wall: Wall, result: dict[str, Any] | None, reason: str | None = None) -> list[Claim]:
    """Return the claims in a result. With none, the wall was refused for this reason."""
    truth = wall.truth()
    flow = float(max(abs(truth["first"]), abs(truth["last"])))
    rise = abs(float(truth["mean"]) - float(wall.faces[0].value)) + float(wall.rise)
    scales = {"first": flow, "last": flow, "point": rise, "mean": rise}
    if result is None:
        return [Claim(name, truth[name], scales[name], None, None, reason, True) for name in truth]
    return [
        Claim(name, truth[name], scales[name], own["lower"], own["upper"], own["reason"])
        for name, own in result["outputs"].items()
    ]


def settings(seed: int, dim: int) -> dict[str, Any]:
    """Return a small model that is untrained, solved linearly or trained, by turns."""
    model = {"width": 8, "depth": 2, "waves": {1: 40, 2: 100, 3: 0}[dim]}
    return {"model": model, "training": {"max_epochs": seed % 3, "seed": seed}}


def check_solve(seed: int, dim: int, out: Path) -> list[Claim]:
    """Solve a wall. On a line, the bounds of the energy error are one more claim."""
    wall = draw_wall(seed, dim)
    try:
        solution = vp.solve(wall.config() | settings(seed, dim), out, overwrite=True)
    except vp.InputError as error:
        return _refused(wall, error)
    claims = claims_of(wall, solution.result)
    if dim == 1:
        bound, error = solution.result["bound"] or {}, wall.energy_error(solution)
        scale = bound["upper"] / bound["relative"] if bound.get("relative") else 1.0
        reason = solution.result["no_bound_reason"]
        claims.append(Claim("energy", error, scale, bound.get("lower"), bound.get("upper"), reason))
    return claims


def check_family(seed: int, dim: int, out: Path) -> list[Claim]:
    """Build a wall's family over one layer's conductivity, and ask it for some members."""
    wall, random = draw_wall(seed, dim), np.random.default_rng(seed)
    layer, reach = int(random.integers(len(wall.conductivities))), 10 ** random.uniform(0.5, 3)
    values: list[Any] = [float(k) for k in wall.conductivities]
    middle, values[layer] = values[layer], "k"
    config = wall.config(values) | settings(1, dim)
    config["problem"]["parameters"] = {
        "k": {"range": [middle / reach, middle * reach], "scale": "log"}
    }
    config["training"] |= {"tolerance": 1e-2, "max_seconds": 10}
    try:
        family = vp.family(config, out, overwrite=True)
    except vp.InputError as error:
        return _refused(wall, error) * MEMBERS
    members = middle * reach ** random.uniform(-1, 1, MEMBERS)
    return [
        claim
        for k in members
        for claim in claims_of(wall.with_conductivity(layer, k), family(k=k).result)
    ]


def _refused(wall: Wall, error: vp.InputError) -> list[Claim]:
    if "float64" not in str(error):
        raise error
    return claims_of(wall, None, str(error))


def check(command: str, seed: int, dim: int, out: Path) -> list[Claim]:
    """Check one wall. Any warning but our own is an error, and no time goes to drawing."""
    with warnings.catch_warnings(), patch.object(Figure, "savefig", lambda _, to, **__: to.touch()):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", vp.VpinnWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec")
        return (check_solve if command == "solve" else check_family)(seed, dim, out)


def rows(first_seed: int) -> Iterator[list[object]]:
    for (command, dim), count in DRAWS.items():
        seeds = range(first_seed, first_seed + count)
        claims = [own for seed in seeds for own in check(command, seed, dim, OUT / "extremes")]
        widths = np.array([own.relative_width for own in claims if not own.is_refused])
        counts = [len(claims) - len(widths), np.isinf(widths).sum(), np.isfinite(widths).sum()]
        violations = sum(own.is_violated for own in claims)
        narrow = f"{(widths < USEFUL_WIDTH).mean():.0%}"
        yield [command, dim, count, *counts, violations, narrow, float(np.median(widths))]


if __name__ == "__main__":
    columns = ["command", "dimension", "walls", "refused", "no interval", "intervals"]
    columns += ["violations", "narrower than 1%", "median half-width"]
    print_table(columns, rows(int(sys.argv[1]) if sys.argv[1:] else 1000))

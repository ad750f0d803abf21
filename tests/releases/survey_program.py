"""A user's program for the release of format 3, which took all coordinates as float32.

That release lost this problem's thin layer. What it stored must still open, and go on.
"""

import json
from pathlib import Path

import vpinn_lightning as vp

PROBLEM = {
    "mesh": {"shape": "interval", "cells": 4, "bounds": [[5_000_000, 5_000_100]]},
    "regions": [
        {"where": "x < 5000040", "diffusion": "k"},
        {"where": "x < 5000099.998", "diffusion": 2},
    ],
    "boundary": [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}],
    "diffusion": 1e-4,
}
REST = {"outputs": {"q": {"flux": "right"}}, "model": {"width": 4, "depth": 1}}
SOLVE = REST | {"problem": PROBLEM | {"parameters": {"k": 3}}, "training": {"max_epochs": 1}}
FAMILY = REST | {"problem": PROBLEM | {"parameters": {"k": [1, 5]}}}
POINTS = [[5_000_020.0], [5_000_070.0]]


def main():
    values = vp.solve(SOLVE, "solved")(POINTS).tolist()
    flux = vp.family(FAMILY, "family")(k=3).result["outputs"]["q"]["value"]
    Path("stored.json").write_text(json.dumps({"values": values, "flux": flux}))


if __name__ == "__main__":
    main()

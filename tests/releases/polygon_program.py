"""A user's program from before cells could be curved. It stores work on polygons."""

import json
from pathlib import Path

import meshio
import numpy as np

import vpinn_lightning as vp

POINTS = np.array([[0.1, 0.2], [0.3, 0.35], [0.6, 0.1]])
SMALL = {"model": {"width": 5, "depth": 2}, "training": {"max_epochs": 1}}
PROBLEMS = {
    "selected": {
        "mesh": {"shape": "square", "cells": 2},
        "source": 1,
        "regions": [{"where": "x^2 + y^2 < 0.3", "diffusion": 5}],
        "closeness": 0.02,
    },
    "second_order": {"mesh": "sector.vtu", "source": 1},
}


def main():
    corners, midsides = [[0, 0], [1, 0], [0, 1]], [[0.5, 0], [0.7, 0.7], [0, 0.5]]
    points = np.pad(np.array(corners + midsides, dtype=float), [(0, 0), (0, 1)])
    meshio.Mesh(points, [("triangle6", [list(range(6))])]).write("sector.vtu")
    values = {
        name: vp.solve({"problem": problem, **SMALL}, name)(POINTS).tolist()
        for name, problem in PROBLEMS.items()
    }
    Path("values.json").write_text(json.dumps(values))


if __name__ == "__main__":
    main()

"""A user's program, written against the release of format 3, which brought families.

It stores its work in the working directory, and that must open in every later release.
"""

import json
from pathlib import Path

import vpinn_lightning as vp

CONFIG = {
    "problem": {
        "mesh": {"shape": "interval", "cells": 4},
        "parameters": {"k": [1, 5]},
        "source": 1,
        "regions": [{"where": "x < 0.4", "diffusion": "k"}],
        "boundary": [{"dirichlet": 0}],
    },
    "outputs": {"q": {"flux": "left"}},
    "model": {"width": 4, "depth": 1},
    "training": {"tolerance": 1e-3},
}
MEMBERS = {"k": [1.5, 3.0, 4.5]}
LEVELS = {
    "problem": {"mesh": {"shape": "interval", "cells": 4}, "exact": "sin(9*x)"},
    "model": {"width": 8, "depth": 1, "waves": 0},
    "discretization": {"test_degree": 1, "refine": 0},
    "training": {"tolerance": 1e-3},
}
"""Its checkpoint is of a later level than the first."""


def exact_flux(k):
    """Return the output q. The flux mu u' is linear, and the integral of u' is zero."""
    return -(0.08 / k + 0.42) / (0.4 / k + 0.6)


def main():
    table = vp.family(CONFIG, "family").sweep(MEMBERS)
    Path("sweep.json").write_text(json.dumps({name: own.tolist() for name, own in table.items()}))
    vp.adapt(LEVELS, "levels")


if __name__ == "__main__":
    main()

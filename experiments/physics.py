"""Problems with exact solutions for each kind of linear physics, alone and in pairs.

They join the studies of the bounds and of the outputs.
"""

from functools import cache
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import meshio
import numpy as np

from vpinn_lightning.mesh.shapes import box

LINE, SQUARE = {"shape": "interval", "cells": 8}, {"shape": "square", "cells": 4}
CUBE = {"shape": "cube", "cells": 2}
SMOOTH = "exp(x) * sin(3*y) + x*y"
RIGHT = {"group": "right", "robin": {"coefficient": 3, "value": "exact"}}
MIXED = [RIGHT, {"group": "top", "neumann": "exact"}, {"dirichlet": "exact"}]
REVOLVED = {"coordinates": "axisymmetric"}
ACROSS, UP = {"periodic": ["left", "right"]}, {"periodic": ["bottom", "top"]}
WAVE = "exp(sin(2*pi*x + 1)) * cos(2*y)"
LOG = "-log((x - 0.3)^2 + (y - 0.4)^2) / (4*pi)"
SOURCE = [{"point": [0.3, 0.4], "strength": 1}]


@cache
def square_with_line() -> str:
    """Write the unit square with the groups `line`, at x = 1/2, and `stub`, its middle half."""
    mesh = box([[0, 1], [0, 1]], 4)
    ends = mesh.points[mesh.facets]
    line = (ends[..., 0] == 0.5).all(axis=1)
    stub = line & (np.abs(ends[..., 1] - 0.5) <= 0.25).all(axis=1)
    path, tags = Path(mkdtemp()) / "line.vtu", 1 + stub[line]
    cells = [("triangle", mesh.cells), ("line", mesh.facets[line])]
    data = {"material": [np.full(len(mesh), 9), tags]}
    meshio.write(path, meshio.Mesh(np.pad(mesh.points, ((0, 0), (0, 1))), cells, cell_data=data))
    return str(path)


def _halves(left: str, right: str) -> dict[str, Any]:
    return {
        "mesh": square_with_line(),
        "exact": left,
        "regions": [{"where": "x > 0.5", "exact": right}],
    }


PHYSICS: dict[str, dict[str, dict[str, Any]]] = {
    "tensors": {
        "sheared": {
            "mesh": SQUARE,
            "exact": SMOOTH,
            "diffusion": [["2 + y", "x"], ["x", 3]],
            "boundary": MIXED,
        },
        "fibres": {"mesh": SQUARE, "exact": SMOOTH, "diffusion": [1e3, 1e-2]},
        "stretched corner": {
            "mesh": {"shape": "lshape", "cells": 2},
            "diffusion": [4, 1],
            "exact": "(x^2/4 + y^2)^(1/3) * cos(2/3 * atan2(-x/2 - y, y - x/2)) + sin(x*y)",
        },
        "crystal": {
            "mesh": CUBE,
            "exact": "exp(x*y) * sin(2*z + x)",
            "diffusion": [[2, 1, 0], [1, 3, "x"], [0, "x", 4]],
        },
    },
    "axisymmetric": {
        "wire": {"mesh": LINE, "exact": "cos(5*x) + x^4", "diffusion": "1 + x^2"} | REVOLVED,
        "can": {
            "mesh": SQUARE,
            "exact": "cos(2*x) * exp(y)",
            "advection": ["x", 2],
            "reaction": 2,
            "boundary": MIXED,
        }
        | REVOLVED,
        "wound can": {
            "mesh": SQUARE,
            "exact": "cos(2*x) * exp(y)",
            "diffusion": [1, 20],
            "boundary": MIXED,
        }
        | REVOLVED,
    },
    "periodic": {
        "ring": {"mesh": LINE, "exact": "exp(sin(2*pi*x))", "reaction": 1, "boundary": [ACROSS]},
        "channel": {
            "mesh": SQUARE,
            "exact": WAVE,
            "advection": [5, 0],
            "boundary": [ACROSS, *MIXED[1:]],
        },
        "torus": {
            "mesh": SQUARE,
            "exact": "sin(2*pi*x + 1) * exp(cos(2*pi*y))",
            "diffusion": [[2, 1], [1, 3]],
            "boundary": [ACROSS, UP],
        },
        "slab": {
            "mesh": CUBE,
            "exact": "sin(2*pi*(x + y) + 1) * exp(z)",
            "boundary": [ACROSS, UP, {"dirichlet": "exact"}],
        },
    },
    "only fluxes": {
        "insulated": {
            "mesh": SQUARE,
            "exact": "cos(pi*x) * exp(y) + y - 0.5",
            "boundary": [{"neumann": "exact"}],
        },
        "pipe": {
            "mesh": SQUARE,
            "exact": "sin(2*pi*y) * cos(2*x)",
            "boundary": [UP, {"neumann": "exact"}],
        }
        | REVOLVED,
    },
    "point sources and jumps": {
        "load": {
            "mesh": SQUARE,
            "exact": f"{LOG} + {SMOOTH}",
            "source": "8 * exp(x) * sin(3*y)",
            "point_sources": SOURCE,
            "boundary": MIXED,
        },
        "load on the axis": {
            "mesh": SQUARE,
            "exact": "1 / (4*pi*sqrt(x^2 + (y - 0.4)^2)) + y",
            "source": 0,
            "point_sources": [{"point": [0, 0.4], "strength": 1}],
            "boundary": MIXED,
        }
        | REVOLVED,
        "step": {
            "mesh": SQUARE,
            "exact": "atan2(y, x - 0.3) + x*y",
            "source": 0,
            "boundary": [
                RIGHT,
                {"group": "bottom", "dirichlet": "pi * (1 - sign(x - 0.3)) / 2"},
                {"dirichlet": "exact"},
            ],
        },
    },
    "conditions inside": {
        "sheet": _halves("x * sin(2*y)", "(1 - x) * sin(2*y)")
        | {"boundary": [{"group": [1, 2], "neumann": "2 * sin(2*y)"}, {"dirichlet": "exact"}]},
        "electrode": _halves("cos(y) + (x - 0.5) * exp(y)", "cos(y) + 3*(x - 0.5)")
        | {"boundary": [{"group": [1, 2], "dirichlet": "cos(y)"}, {"neumann": "exact"}]},
    },
}

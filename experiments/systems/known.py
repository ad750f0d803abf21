"""Six systems whose solutions are known."""

from pathlib import Path
from typing import Any

import yaml

HERE = Path(__file__).parent
SQUARE = {"shape": "square", "cells": 4}


def _flow(u: str, v: str, p: str, **more: Any) -> dict[str, Any]:
    return {
        "u": {"flux": ["-p", 0], "exact": u, **more},
        "v": {"flux": [0, "-p"], "exact": v, **more},
        "p": {"constraint": "u_x + v_y", "exact": p},
    }


KNOWN: dict[str, dict[str, Any]] = {
    "kovasznay": yaml.safe_load((HERE / "kovasznay.yaml").read_text())["problem"],
    "stokes in a disc": {
        "mesh": {"shape": "disc"},
        "equations": _flow(
            "sin(2*x) * cos(2*y)", "-cos(2*x) * sin(2*y)", "exp(x) * y", diffusion="1 + x^2"
        ),
    },
    "three species of sizes 1e-9 to 1e6": {
        "mesh": {"shape": "interval"},
        "equations": {
            "A": {"diffusion": 1e-5, "reaction": "1e-10 * C", "exact": "1e-9 * (2 + sin(9*x))"},
            "B": {"advection": ["1e9 * A"], "reaction": "B^2", "exact": "tanh(8*x - 3)"},
            "C": {"diffusion": "1 + B^2", "flux": ["1e15 * A"], "exact": "1e6 * exp(-3*x^2)"},
        },
    },
    "thermistor": {
        "mesh": SQUARE,
        "equations": {
            "V": {"diffusion": "1e6 * 300 / T", "exact": "0.01 * (x + sin(3*x*y))"},
            "T": {
                "diffusion": 20,
                "reaction": "-1e6 * (V_x^2 + V_y^2) / T",
                "exact": "300 + 40 * exp(x) * sin(3*y)",
                "boundary": [
                    {"group": "left", "dirichlet": "exact"},
                    {"robin": {"coefficient": 50, "value": "exact"}},
                ],
            },
        },
    },
    "plate in mixed form": {
        "mesh": SQUARE,
        "equations": {
            "w": {"source": "M", "exact": "sin(pi*x) * sin(2*pi*y)"},
            "M": {"exact": "5 * pi^2 * sin(pi*x) * sin(2*pi*y)"},
        },
    },
    "revolved pair": {
        "mesh": {"shape": "square", "cells": 3},
        "coordinates": "axisymmetric",
        "equations": {
            "a": {"reaction": "b", "exact": "cos(3*x) * exp(y)"},
            "b": {"diffusion": "1 + a^2", "exact": "2 + sin(x^2 + 2*y)"},
        },
    },
    "elastic cube": {
        "mesh": {"shape": "cube", "cells": 2},
        "elasticity": {
            "young": 7e10,
            "poisson": 0.35,
            "exact": ["1e-3 * sin(2*y + z)", "1e-3 * x * exp(z)", "1e-3 * cos(2*x*y)"],
        },
        "boundary": [{"group": "left", "displacement": "exact"}, {"traction": "exact"}],
    },
}

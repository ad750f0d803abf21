"""Monotone nonlinear problems with exact solutions, for the studies of bounds and outputs."""

from typing import Any

from experiments.physics import ACROSS, CUBE, LINE, MIXED, REVOLVED, SMOOTH, SQUARE, WAVE

WARM = f"3 + ({SMOOTH}) / 2"
RADIATING = {"group": "right", "robin": {"coefficient": "u^3 / 10", "value": "exact"}}
HALF = "sin(2*x - 1) * (1 + sin(2*y))"

NONLINEAR: dict[str, dict[str, dict[str, Any]]] = {
    "nonlinear sources": {
        "cubic": {"mesh": LINE, "exact": "2 * sin(9*x)", "reaction": "10 * u^2", "advection": 3},
        "screened": {
            "mesh": SQUARE,
            "exact": "4 * atanh(tanh(0.5) * exp(-3*x))",
            "source": "-9 * sinh(u)",
        },
        "saturating": {
            "mesh": SQUARE,
            "exact": WARM,
            "reaction": "40 * (1 + x) / (1 + u)",
            "boundary": [{"neumann": "exact"}],
        },
        "cubic cube": {"mesh": CUBE, "exact": "exp(x*y) * sin(2*z + x)", "reaction": "5 * u^2"},
    },
    "radiation": {
        "glowing plate": {"mesh": SQUARE, "exact": WARM, "boundary": [RADIATING, *MIXED[1:]]},
        "glowing wire": {"mesh": LINE, "exact": "3 + cos(5*x)", "boundary": [RADIATING]} | REVOLVED,
    },
    "one law mu(u)": {
        "steep law": {"mesh": LINE, "exact": "sin(9*x)", "diffusion": "exp(2*u) * (1 + x)"},
        "warm plate": {
            "mesh": SQUARE,
            "exact": WARM,
            "diffusion": "1 + u^2",
            "boundary": [RADIATING, *MIXED[1:]],
        },
        "warm channel": {
            "mesh": SQUARE,
            "exact": WAVE,
            "diffusion": [["2 * (4 + u)", "4 + u"], ["4 + u", "12 + 3*u"]],
            "boundary": [ACROSS, {"dirichlet": "exact"}],
        },
        "warm halves": {
            "mesh": SQUARE,
            "exact": HALF,
            "diffusion": "3 + u",
            "regions": [{"where": "x > 0.5", "diffusion": "150 + 50*u", "exact": f"{HALF} / 50"}],
        },
    },
}


SPEED = "u_x^2 + u_y^2"

FLUX_LAWS: dict[str, dict[str, dict[str, Any]]] = {
    "laws of the gradient": {
        "saturating iron": {
            "mesh": LINE,
            "exact": "sin(5*x) / 4",
            "diffusion": "100 + 10 * exp(1.8 * u_x^2)",
            "boundary": MIXED[::2],
        },
        "thinning": {
            "mesh": SQUARE,
            "exact": SMOOTH,
            "diffusion": f"0.2 + (1 + {SPEED})^(-0.3)",
            "reaction": "u^2",
            "boundary": MIXED,
        },
        "by axis": {
            "mesh": SQUARE,
            "exact": f"({SMOOTH}) / 3",
            "flux": ["(1 + y) * u_x^3", "atan(u_y) + x"],
            "advection": [1, 2],
        },
    },
    "an added flux": {
        "magnet": {
            "mesh": SQUARE,
            "exact": SMOOTH,
            "diffusion": [[2, "x"], ["x", 3]],
            "flux": ["sin(3*y)", "x*y"],
            "boundary": MIXED,
        },
    },
}

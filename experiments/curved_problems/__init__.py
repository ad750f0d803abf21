"""Six problems with curves or a contact, whose outputs are known."""

from pathlib import Path

import numpy as np

FOLDER = Path(__file__).parent

REFERENCES = {
    "cable": {"capacitance": 2 * np.pi * 2.1 * 8.8541878128e-12 / np.log(0.76 / 0.25)},
    "contact": {"hot_end": 6},
    "disc": {"centre": 1, "rim": -4 * np.pi},
    "fibre": {"inside": 0.04},
    "pellet": {"uptake": 4 * np.pi * 2.623754248198},  # by shooting, with a tolerance of 1e-13
    "shell": {"charge": 4 * np.pi / 1.5},
}
"""These are the true outputs. All but the pellet's are in closed form."""

WITHOUT_ELEMENTS = {"training.tolerance": 1e-6, "model.correction": False}
"""The `PLANE` problems are also solved with these settings."""

PLANE = ("disc", "cable", "fibre")

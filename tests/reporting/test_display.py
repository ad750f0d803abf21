"""What is drawn keeps the flux's jumps, and has no hole at a pole."""

import numpy as np

from vpinn_lightning.config.loader import load_config
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.reporting.display import display


def test_no_piece_mixes_the_two_sides_of_a_jump_in_a_table():
    problem = build_problem(load_config("table").problem)
    ramp = Polynomial(LagrangeSpace(problem.mesh, 1), problem.mesh.points[:, 0])
    shown = display(problem, ramp, 1)
    assert np.ptp(shown.flux[shown.cells, 0], axis=1).max() < 1e-12 < np.ptp(shown.flux[:, 0])


def test_the_solution_and_its_flux_peak_at_a_point_source():
    config = {"mesh": {"shape": "square", "cells": 2}, "point_sources": [{"point": [0.5, 0.5]}]}
    problem = build_problem(load_config({"problem": config}).problem)
    shown = display(problem, KnownSingularities.of(problem), 1)
    peaks = shown.values.argmax(), np.linalg.norm(shown.flux, axis=1).argmax()
    assert shown.has_infinite_energy
    assert np.allclose(shown.points[list(peaks)], 0.5)

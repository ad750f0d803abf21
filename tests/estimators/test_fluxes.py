import numpy as np
import pytest

from tests.support import config, trained
from vpinn_lightning.estimators.fluxes import boundary_fluxes
from vpinn_lightning.fem.forms import WeakForm


def fluxes(problem, steps):
    module = trained(config(problem, 10, 2, 4), steps)
    return boundary_fluxes(
        WeakForm(module.trial.discretization.problem, 12), module.solution().field
    )


def test_fluxes_of_a_closed_form():
    boundary = [
        {"group": "top", "robin": {"coefficient": 2, "value": "exact"}},
        {"dirichlet": "exact"},
    ]
    problem = {
        "mesh": {"shape": "square", "cells": 5},
        "diffusion": 3,
        "exact": "exp(x) * sin(y)",
        "boundary": boundary,
    }
    along, across = 3 * (1 - np.cos(1)), 3 * (np.e - 1)
    expected = {"left": -along, "right": np.e * along, "bottom": -across, "top": across * np.cos(1)}
    found = fluxes(problem, 40)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-4)


def test_fluxes_balance_the_source_even_at_a_singular_corner():
    problem = {"mesh": {"shape": "lshape", "cells": 2}, "source": 1, "boundary": [{"dirichlet": 0}]}
    assert fluxes(problem, 15)["boundary[0]"] == pytest.approx(-3, abs=2e-3)

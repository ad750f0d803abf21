from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import SHAPES, config, trained
from vpinn_lightning.estimators.outputs.boundary_fluxes import boundary_fluxes
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.reporting.summary import describe_flux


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


def solved(problem, **overrides):
    return vp.solve(config(problem, 5, 1, 2, training__max_epochs=2, **overrides)).result


@pytest.mark.usefixtures("store", "no_plots")
class TestInAResult:
    @pytest.mark.parametrize("dim", [1, 2, 3])
    def test_the_fluxes_of_a_poor_network_balance_the_source_to_rounding(self, dim):
        boundary = [
            {"group": "left", "dirichlet": 1},
            {"group": "right", "robin": {"coefficient": 2}},
        ]
        mesh = {"shape": SHAPES[dim], "cells": 2}
        result = solved(
            {"mesh": mesh, "diffusion": "1 + x", "source": "3*x^2", "boundary": boundary}
        )
        assert sum(result["fluxes"].values()) == pytest.approx(-1, rel=1e-11)
        # The flux mu u' is c - x^3. Integrating, the Robin condition gives c.
        c = (1 + 2 * (5 / 6 - np.log(2)) - 2) / (1 + 2 * np.log(2))
        assert abs(result["fluxes"]["left"] + c) <= result["flux_errors"]["left"] < 0.1

    @pytest.mark.parametrize("seed", range(3))
    def test_every_digit_that_is_printed_is_right_to_a_unit(self, seed):
        problem = {
            "mesh": {"shape": "square", "cells": 3},
            "diffusion": 3,
            "exact": "exp(x) * sin(y)",
        }
        along, across = 3 * (1 - np.cos(1)), 3 * (np.e - 1)
        exact = {
            "left": -along,
            "right": np.e * along,
            "bottom": -across,
            "top": across * np.cos(1),
        }
        result = solved(problem, training__seed=seed)
        for name, value in exact.items():
            printed = Decimal(describe_flux(result, name))
            assert abs(float(printed) - value) <= 10.0 ** printed.as_tuple().exponent

    @pytest.mark.parametrize("dim", [2, 3])
    def test_a_flux_that_ends_at_a_jump_is_called_infinite(self, dim):
        boundary = [{"group": "top", "dirichlet": 1}, {"dirichlet": 0}]
        with pytest.warns(vp.VpinnWarning, match="jump") if dim == 3 else nullcontext():
            result = solved({"mesh": {"shape": SHAPES[dim], "cells": 2}, "boundary": boundary})
        assert result["fluxes"]["top"] is None and result["fluxes"]["left"] is None
        assert describe_flux(result, "top").startswith("infinite, as the Dirichlet data jump")
        assert result["fluxes"]["bottom"] < 0


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2326.2237, 3.0, "2.33e+03"),
        (2326.2237, 0.3, "2326"),
        (2326.2237, 1e-9, "2326.22"),
        (-0.5, 2e-4, "-0.500"),
        (3e-12, 4e-11, "0 to within 4e-11"),
        (0.7, 0.25, "0.7 to within 0.3"),
        (0.0, 0.0, "0"),
    ],
)
def test_a_flux_is_printed_to_its_error(value, error, text):
    assert describe_flux({"fluxes": {"a": value}, "flux_errors": {"a": error}}, "a") == text

"""The intervals of outputs hold the true values, and are as narrow as the theorem says."""

import warnings

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from experiments.bounds import PROBLEMS
from experiments.outputs import checks
from tests.support import SHAPES, problem_of
from vpinn_lightning.estimators.bounds.energy_bounds import bracket
from vpinn_lightning.estimators.outputs.duality import solve_duals
from vpinn_lightning.estimators.residual_equation import ResidualEquation
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.mesh.insertion import vertex_at, with_vertex_at
from vpinn_lightning.policies import OUTPUTS
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.singularities.cones import cone_angles

ALL = {name: problem for kind in PROBLEMS.values() for name, problem in kind.items()}
SQUARE = {"shape": "square", "cells": 3}
SINES = {"mesh": SQUARE, "exact": "sin(pi*x) * sin(pi*y)"}


def zero(x):
    return 0 * x[:, 0]


def sines(x):
    return torch.sin(torch.pi * x).prod(dim=1)


def output_of(problem, output, function=zero):
    return vp.certify({"problem": problem, "outputs": {"it": output}}, function).outputs["it"]


def assert_holds(output, true, width):
    assert output["reason"] is None
    assert output["lower"] <= true <= output["upper"]
    assert output["lower"] <= output["value"] <= output["upper"] <= output["lower"] + width


@pytest.mark.parametrize(
    "name",
    ["line", "rod", "layers", "operator"]
    + [
        pytest.param(name, marks=[pytest.mark.long, pytest.mark.exhaustive])
        for name in ("soft", "lshape", "kellogg", "strip")
    ],
)
def test_every_kind_of_output_is_in_its_interval(name):
    found = list(checks(name, ALL[name], "distance", 0, (2,)))
    assert [check for check in found if check.interval.reason or check.is_violated] == []
    assert all(check.interval.half_width < 3e-2 * max(abs(check.true), 1) for check in found)


@pytest.mark.parametrize("advection", [0, [3, "-x"]])
def test_the_width_falls_as_the_product_of_the_two_bounds(advection):
    """Quadratic elements alone have an energy error of order 2, so the width has order 4."""
    widths = []
    for cells in (4, 8, 16):
        mesh = SQUARE | {"cells": cells}
        content = {"problem": SINES | {"mesh": mesh, "advection": advection}}
        config = vp.load_config(
            content | {"outputs": {"it": {"integral": {"weight": "x*y*(1 - x)*(1 - y)"}}}}
        )
        problem = build_problem(config.problem, config.outputs)
        space = LagrangeSpace(problem.mesh, 2)
        equation = ResidualEquation(
            WeakForm(problem, 10), space, Polynomial(space, np.zeros(space.size))
        )
        phi = equation.solve(1e-12)
        primal, (dual,) = solve_duals(equation, Polynomial(space, phi))
        assert primal.indicators == pytest.approx(bracket(equation, phi=phi).remainder.indicators)
        lowest, highest = dual.remainder_range()
        product = np.linalg.norm(primal.indicators) * np.linalg.norm(dual.majorant.indicators)
        assert -product <= lowest < highest <= product
        widths.append(highest - lowest)
    assert np.log2(np.array(widths[:-1]) / widths[1:]) == pytest.approx(4, abs=0.3)


@pytest.mark.long
def test_a_better_function_gets_a_narrower_interval_and_its_own_value(tune):
    tune(OUTPUTS, most_rounds=1)  # further rounds would give the worse function a better mesh
    widths = []
    for size in (1, 1e-2):
        found = output_of(
            SINES, {"point": [0.3, 0.5]}, lambda x, size=size: sines(x) + size * sines(5 * x)
        )
        assert_holds(found, np.sin(0.3 * np.pi), 1e-3)
        assert found["own_value"] == pytest.approx(np.sin(0.3 * np.pi) - size)
        widths.append(found["upper"] - found["lower"])
    assert widths[1] < widths[0] / 30


@pytest.mark.long
@pytest.mark.parametrize("kink", [torch.relu, torch.sign], ids=["kink", "jump"])
def test_a_rough_function_gets_the_interval_too(kink):
    with warnings.catch_warnings(action="ignore"):
        found = output_of(SINES, {"mean": {}}, lambda x: kink(x[:, 0] - 0.4))
    assert_holds(found, 4 / np.pi**2, 1e-6)
    assert found["own_value"] == pytest.approx(0.18 if kink is torch.relu else 0.2, abs=2e-2)


@pytest.mark.long
def test_a_tolerance_refines_for_its_output():
    problem = {"mesh": {"shape": "lshape", "cells": 1}, "source": 1}
    energy, integral = 0.2140758036140825, {"integral": {}}  # the published value
    assert output_of(problem, integral)["upper"] - output_of(problem, integral)["lower"] > 2e-6
    assert_holds(output_of(problem, integral | {"tolerance": 1e-6}), energy, 2e-6 + 1e-8)


@pytest.mark.long
def test_a_narrow_weight_is_found():
    spot = "exp(-((x - 0.31)^2 + (y - 0.5)^2) / 1e-8) / (pi * 1e-8)"
    true = np.sin(0.31 * np.pi) * np.exp(-(np.pi**2) * 1e-8 / 2)
    assert_holds(output_of(SINES, {"integral": {"weight": spot}}, sines), true, 1e-3)


@pytest.mark.long
def test_a_narrow_source_counts_in_a_flux():
    problem = {"mesh": SQUARE, "source": "exp(-((x - 0.31)^2 + (y - 0.5)^2) / 1e-8) / (pi * 1e-8)"}
    assert_holds(output_of(problem, {"flux": {}}), -1, 0.2)


@pytest.mark.long
@pytest.mark.parametrize("offset", [0, 1e-12, 1e-7, 1e-3])
def test_a_point_beside_a_cooled_side(offset):
    boundary = [
        {"group": "right", "robin": {"coefficient": "5 + y", "value": "exact"}},
        {"dirichlet": "exact"},
    ]
    problem = {"mesh": SQUARE, "exact": "exp(x) * cos(y)", "boundary": boundary}
    found = output_of(problem, {"point": [1 - offset, 1 / 3 + offset]})
    assert_holds(found, np.exp(1 - offset) * np.cos(1 / 3 + offset), 1e-5)


@pytest.mark.long
def test_a_point_on_a_robin_edge_in_three_dimensions():
    robin = {"robin": {"coefficient": 4, "value": "exact"}}
    problem = {
        "mesh": {"shape": "cube", "cells": 1},
        "exact": "exp(x) * cos(y) + z",
        "boundary": [robin],
    }
    assert_holds(output_of(problem, {"point": [1, 0, 0.5]}), np.e + 0.5, 2e-3)


def test_a_flux_that_ends_where_materials_meet_on_a_dirichlet_side():
    regions = [{"where": "x > 0.5", "diffusion": 20, "exact": "sin(2*x - 1) * exp(y) / 20"}]
    problem = {"mesh": SQUARE | {"cells": 2}, "exact": "sin(2*x - 1) * exp(y)", "regions": regions}
    found = output_of(problem, {"flux": {"group": "bottom", "where": "x < 0.5"}})
    assert_holds(found, (1 - np.cos(1)) / 2, 1e-4)


def test_a_curved_place_widens_the_interval_by_what_the_polygon_misses():
    disc = {"where": "(x - 0.5)^2 + (y - 0.5)^2 < 0.09"}
    problem = {"mesh": SQUARE, "exact": "1 + x", "closeness": 5e-3}
    assert_holds(output_of(problem, {"integral": disc}), 1.5 * np.pi * 0.09, 0.1)


@pytest.mark.parametrize(
    ("problem", "output", "value", "reason"),
    [
        (SINES | {"reaction": -1}, {"point": [0.5, 0.5]}, 1, "coercive"),
        (
            {"mesh": {"shape": "cube", "cells": 1}, "exact": "x*x"},
            {"flux": "right"},
            2,
            "meet other",
        ),
        (
            {"mesh": SQUARE, "boundary": [{"group": "left", "dirichlet": 1}, {"dirichlet": 0}]},
            {"flux": "left"},
            None,
            "infinite",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::vpinn_lightning.VpinnWarning")
def test_with_no_interval_there_is_a_value_and_a_reason(problem, output, value, reason):
    found = output_of(problem, output)
    assert (found["lower"], found["upper"]) == (None, None)
    assert found["value"] == pytest.approx(value, abs=1e-5)
    assert reason in found["reason"]


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({}, "exactly one of"),
        ({"point": [0.5, 0.5], "mean": {}}, "exactly one of"),
        ({"point": [0.5]}, "1 coordinate"),
        ({"point": [0.5, 1.001]}, "outside the mesh"),
        ({"flux": "lft"}, "Did you mean 'left'"),
        ({"mean": {"group": "rigt"}}, "Did you mean 'right'"),
        ({"mean": {"where": "x > 2"}}, "selects no part"),
        ({"integral": {"weight": "log(x - 2)"}}, "outputs.it.integral.weight is not finite"),
        ({"integral": {"weight": "(1 - x)^-0.9"}}, "grows too fast"),
        ({"mean": {}, "tolerance": 0}, "tolerance"),
    ],
)
def test_a_bad_output_is_refused(output, message):
    with pytest.raises(vp.InputError, match=message):
        output_of(SINES, output)


def test_a_condition_with_no_volume_selects_facets():
    found = output_of({"mesh": SQUARE, "exact": "x * y^2"}, {"mean": {"where": "x == 1"}})
    assert_holds(found, 1 / 3, 1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_any_point_becomes_a_vertex_of_well_shaped_cells(dim):
    mesh, random = (
        problem_of({"mesh": {"shape": SHAPES[dim], "cells": 2}}).mesh,
        np.random.default_rng(0),
    )
    for scale in (1, 1e-2, 1e-6)[: 5 - dim]:
        point = 0.5 + scale * random.uniform(-0.5, 0.5, dim)
        finer = with_vertex_at(mesh, point).mesh
        vertex = vertex_at(finer, point)
        assert finer.points[vertex] == pytest.approx(point, abs=1e-14)
        assert finer.volumes.sum() == pytest.approx(1)
        assert finer.facet_areas[finer.facet_sides][finer.boundary].sum() == pytest.approx(2 * dim)
        assert (finer.heights.min(axis=1) / finer.diameters).min() > 0.005
        star = finer.cells[(finer.cells == vertex).any(axis=1)]
        edges = (finer.points[star[star != vertex]] - point).reshape(-1, dim, dim)
        assert cone_angles(edges).sum() == pytest.approx([2, 2 * np.pi, 4 * np.pi][dim - 1])


@pytest.mark.parametrize("radius", [1e-2, 1e-9])
def test_a_spike_of_the_function_at_the_point_does_not_move_the_interval(radius):
    def spiked(x):
        return sines(x) + 0.1 * ((x - torch.tensor([0.25, 0.5])).norm(dim=1) < radius)

    with warnings.catch_warnings(action="ignore"):
        found = output_of(SINES, {"point": [0.25, 0.5]}, spiked)
    assert_holds(found, 0.5**0.5, 1e-5)
    assert found["own_value"] == pytest.approx(0.5**0.5 + 0.1)


def test_a_point_that_is_moved_onto_a_corner_keeps_its_own_value():
    problem = {
        "mesh": {"shape": "lshape", "cells": 1},
        "exact": "(x^2 + y^2)^(1/3) * cos(2/3 * atan2(-x - y, y - x))",
    }
    assert_holds(output_of(problem, {"point": [-1e-10, 1e-10]}), 2e-20 ** (1 / 3), 1e-4)


def test_a_curved_region_widens_the_interval_too():
    disc = {"where": "(x - 0.5)^2 + (y - 0.5)^2 < 0.09", "source": 1}
    problem = {"mesh": SQUARE, "regions": [disc], "closeness": 5e-3}
    assert_holds(output_of(problem, {"flux": {}}), -np.pi * 0.09, 0.1)


@pytest.mark.long
def test_a_pole_on_a_neumann_side_meets_the_residual_of_an_untrained_network():
    found = checks("neumann", ALL["neumann"], "blended", 0, (0, 0))
    assert [check for check in found if check.interval.reason or check.is_violated] == []


def test_the_flux_through_the_only_dirichlet_part_has_a_constant_adjoint_and_an_interval():
    mesh = SQUARE | {"cells": 6, "bounds": [[0, 1000], [0, 600]]}
    boundary = [{"group": "left", "dirichlet": 0}]
    problem = {"mesh": mesh, "diffusion": 100, "source": 1e-3, "boundary": boundary}
    assert_holds(output_of(problem, {"flux": "left"}), -600, 1e-6)


@pytest.mark.long
def test_an_output_that_is_zero_has_zero_in_its_interval():
    found = output_of(SINES, {"mean": "left"}, lambda x: 300 + torch.sin(x[:, 1]))
    assert_holds(found, 0, 1e-7)

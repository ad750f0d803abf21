"""Enclosures hold every value, are tight on small cells, and show what samples miss."""

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.problem.cases import build
from vpinn_lightning.estimators.bounds.majorant import least_diffusion
from vpinn_lightning.estimators.bounds.subgrid_features import FunctionSize, HiddenResidual
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.functions import PRIMITIVES
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.roughness import roughness
from vpinn_lightning.mesh import shapes

UNARY = [name for name in PRIMITIVES if name not in ("atan2", "min", "max")]
TEXTS = [
    *(f"{name}(x*y - 0.3*x + 0.1)" for name in UNARY),
    *(f"{name}(x - y^2, y + 0.2)" for name in ("atan2", "min", "max")),
    *(f"(x - 2*y)^{power}" for power in (2, 3, -1, -2, -3, 0.5, -1.5, 20)),
    "abs(x)^y + 2^(x*y)",
    "x^2 - 2*x*y + y^2",
    "exp(-30*(x^2 + y^2)) * cos(9*x) / (2 + sin(y))",
]
MESH = shapes.box([(0, 1), (0, 1)], 8)


@pytest.mark.parametrize("text", TEXTS)
def test_an_enclosure_holds_every_value_of_a_function_and_of_its_derivative(text):
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-3, 0.5, (400, 1, 1))
    corners = random.uniform(-2, 2, (400, 1, 2)) + sizes * random.normal(size=(400, 3, 2))
    points = random.dirichlet(np.full(3, 0.5), 200) @ corners
    function = parse_function(text, 2, "f")
    for tree, values in (
        (function.tree, function(points)),
        (function.partials[0], function.gradient(points)[..., 0]),
    ):
        low, high = (end[:, None] for end in Encloser(corners)(tree).range)
        slack = 1e-11 * (1 + np.abs(values))
        is_defined = np.isfinite(values + function(points))
        assert is_defined.any()
        assert ((low - slack <= values) & (values <= high + slack))[is_defined].all()


def test_what_cancels_is_enclosed_to_second_order():
    tree = parse_function("sin(x + y)^2 + cos(x + y)^2", 2, "f").tree
    widths = [
        Encloser(0.4 + h * np.array([[[0, 0], [1, 0], [0, 1.0]]]))(tree).range.width
        for h in (1e-2, 1e-3)
    ]
    assert widths[0] / widths[1] == pytest.approx(100, rel=0.1)


def rough_cells(text):
    tree = parse_function(text, 2, "f").tree
    return roughness(tree, MESH.points[MESH.cells], np.zeros(len(MESH), dtype=bool))


SQUARED = "((x - 0.3137)^2 + (y - 0.4219)^2)"


@pytest.mark.parametrize(
    "feature",
    [
        f"exp(-1e12*{SQUARED})",
        f"e^(-1e12*{SQUARED})",
        f"1 / (1 + 1e12*{SQUARED})",
        f"max(0, 1 - 1e12*{SQUARED})",
        f"(1 - sign({SQUARED} - 1e-12))",
        f"1 / cosh(1e6*sqrt({SQUARED}))",
        "exp(-1e8*(x^2 - 0.6274*x + 0.3137^2 + y^2 - 0.8438*y + 0.4219^2))",
        "(tanh(1e7*(x - 0.3137)) - tanh(1e7*(x - 0.313701)))",
        "(sign(x - 0.3137) - sign(x - 0.313701))",
        "cos(x - 0.3137)^1e10",
        f"exp(-1e12*{SQUARED}) / sqrt({SQUARED})",
        f"(exp(-1e12*{SQUARED}) + sin(sqrt({SQUARED})) / sqrt({SQUARED}))",
    ],
)
def test_a_faint_narrow_feature_shows_beside_a_large_smooth_one(feature):
    found = rough_cells(f"100*sin(3*x) + 1e-3*{feature}")
    (cell,) = np.flatnonzero(
        MESH.barycentric(np.tile([0.3137, 0.4219], (128, 1, 1)), np.arange(128)).min(axis=(1, 2))
        > 0
    )
    assert found[cell] > 1e-4 and found[np.abs(MESH.centroids[:, 0] - 0.3137) > 0.2].max() < 1e-12


@pytest.mark.parametrize(
    "text",
    [
        "exp(x*y) * sin(40*x)",
        "tanh(2*(x^3 - y^4))",
        "sign(x - 0.5)",
        "abs(x - 0.3)",
        "abs(x - y)",
        "sin(x - 0.3) / (x - 0.3)",
    ],
)
def test_what_quadrature_sees_is_not_rough(text):
    assert not rough_cells(text).any()


def test_the_least_diffusion_is_a_true_and_close_bound_in_a_dip_that_no_sample_meets():
    problem = build(diffusion=f"2 + x - 2.3*exp(-1e10*{SQUARED})")
    assert 0.75 * 0.0137 <= least_diffusion(problem).min() <= 0.0137 + 1e-9


def test_a_diffusion_that_is_negative_between_the_samples_is_refused():
    with pytest.raises(vp.InputError, match=r"must be positive.*0\.3137"):
        build(diffusion=f"1 - 2*exp(-1e10*{SQUARED})")


@pytest.mark.parametrize(
    "data",
    [
        {"reaction": f"1 - 1e12*exp(-1e10*{SQUARED})"},
        {"boundary": [{"robin": {"coefficient": "1 - 1e6*exp(-1e10*(x - 0.3137)^2)"}}]},
    ],
)
def test_a_loss_of_coercivity_between_the_samples_voids_the_bound(data):
    with pytest.warns(vp.VpinnWarning, match="coercive"):
        assert build(**data).failed_assumptions


def test_the_terms_of_a_corner_singularity_hide_nothing_in_the_cells_around_it():
    problem = vp.MeshDataModule("lshape").discretization.problem
    ones = np.ones(len(problem.mesh))
    assert not HiddenResidual.of(problem, FunctionSize(ones, ones)).cells.any()

"""Expressions give the right values and derivatives, and bad ones are refused."""

import random

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.problem.cases import select
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import PRIMITIVES, Function
from vpinn_lightning.expressions.parser import parse_function

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))


def jet(text, points=POINTS):
    """Return an expression's values (n,), gradients (n, d) and Hessians (n, d, d) at points."""
    dim = points.shape[1]
    function = parse_function(text, dim, "key")
    second = [Function(tree, dim).gradient(points) for tree in function.partials]
    return function(points), function.gradient(points), np.stack(second, axis=1)


def assert_matches_autograd(text, reference):
    """Assert that an expression's jet equals that of the torch function `reference`."""

    def scalar(point):
        return reference(*point)

    slope = torch.func.grad(scalar)
    for found, wanted in zip(jet(text), (scalar, slope, torch.func.jacrev(slope)), strict=True):
        assert_allclose(found, torch.vmap(wanted)(torch.tensor(POINTS)), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + x * y", 7),
        ("-x^2", -4),
        ("x^y^2", 512),
        ("x**-1", 0.5),
        ("2*x^2 + 1", 9),
        ("12 / x / y", 2),
        ("12 / x * y", 18),
        ("1 - x - y", -4),
        ("1 - (x - y)", 2),
        ("(x + y) * 2 + 1", 11),
        ("1/2", 0.5),
        ("1E-3 * X", 0.002),
        ("Ln(e) + COS(Pi)", 0),
        ("max(1, x, y) - min(x, y, 5)", 1),
        (" x\n + y ", 5),
        ("\u2212x\xb2 \xd7 \u03c0", -4 * np.pi),
        ("x\xb9\u2070 + x\u207b\xb2", 1024.25),
        ("((-x)^2)^0.5", 2),
        ("+".join(["x"] * 200), 400),
        (1.5, 1.5),
    ],
    ids=lambda item: ascii(item)[:30],
)
def test_values_and_precedence(text, value):
    assert parse_function(text, 2, "key")(np.array([2.0, 3.0])) == pytest.approx(value)


@pytest.mark.parametrize("name", PRIMITIVES)
def test_every_function_with_two_derivatives(name):
    function = getattr(torch, {"max": "maximum", "min": "minimum"}.get(name, name))
    if name in ("atan2", "max", "min"):
        assert_matches_autograd(f"{name}(x^2, x*y)", lambda x, y: function(x**2, x * y))
    else:
        shift = {"acosh": 1, "abs": -0.3, "sign": -0.3}.get(name, 0)
        assert_matches_autograd(
            f"y*{name}(x*y + {shift})", lambda x, y: y * function(x * y + shift)
        )


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("x^y", lambda x, y: x**y),
        ("2^(x*y)", lambda x, y: 2 ** (x * y)),
        ("(x - 1)^3 / (x + y)", lambda x, y: (x - 1) ** 3 / (x + y)),
        ("(3*x*y)^(2/3) * x * (1 - x)", lambda x, y: (3 * x * y) ** (2 / 3) * x * (1 - x)),
    ],
)
def test_powers_and_quotients(text, reference):
    assert_matches_autograd(text, reference)


def test_brackets_are_evaluated_as_written():
    for start in np.linspace(0.1, 0.9, 9):
        assert parse_function(f"sqrt((x - {start}) / 0.7)", 1, "key")(np.array([start])) == 0
    assert parse_function("(x / 1000)^200", 1, "key")(np.array([1000.0])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "Did you mean 'sin'.*Known functions: sin, cos"),
        ("z", "Known names: x, y, pi, e"),
        ("2x", r"write 2\*x"),
        ("", "not an expression"),
        ("1,5", "decimals with a point"),
        ("x # + y", "comment"),
        ("x > 1", "belong in `where`"),
        ("x % 2", "operators are"),
        ("atan2(x)", "takes 2"),
        ("1/0", "not finite"),
        ("x/(y - y)", "not finite"),
        ("9^9^9^9", "not finite"),
        ("sqrt(-1)", "not finite"),
        ("1j", "complex numbers"),
        ("x.real", "only numbers"),
        ("[x][0]", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("x+" * 1000 + "x", "limit of 2000 characters"),
        ("sin(" * 30 + "x" + ")" * 30, "limit of 24 levels"),
        ("(" * 150 + "y" + "+1)*x" * 150, "limit of 24 levels"),
        ("*".join(f"(x+{i})" for i in range(20)), "limit of 16 factors"),
        (CALLABLE, "Pass it again"),
    ],
    ids=lambda item: item[:24],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=f"^key: .*{message}"):
        parse_function(text, 2, "key")


def test_nothing_runs_as_python(tmp_path):
    with pytest.raises(InputError):
        parse_function(f"open({str(tmp_path / 'made')!r}, 'w')", 2, "key")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("pattern", "times"), [("(@/16)^16", 10), ("atan2(@, x + y)", 20), ("1/(1 + @)", 11)]
)
def test_the_deepest_expressions_are_differentiated(pattern, times):
    text = "x"
    for _ in range(times):
        text = pattern.replace("@", text)
    step = np.array([1e-6, 0])
    difference = (jet(text, POINTS + step)[1] - jet(text, POINTS - step)[1]) / 2e-6
    assert_allclose(jet(text)[2][:, 0], difference, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("x > 0.3", [2, 3]),
        ("x >= 0.3", [1, 2, 3]),
        ("x == 0.3", [1]),
        ("x != 0.3", [0, 2, 3]),
        ("0 < x <= 0.5", [1, 2]),
        ("x < 0.1 OR x > 0.4 And x < 0.6", [0, 2]),
        ("not x > 0.4 and x > 0", [1]),
        ("exp(100*x) > 2", [1, 2, 3]),
        ("sqrt(x) > 0", [1, 2, 3]),
    ],
)
def test_conditions(text, chosen):
    points = np.array([[0], [0.1 + 0.2], [0.5], [1]])
    assert np.flatnonzero(select(text, points, "key")).tolist() == chosen


def test_equality_far_from_the_origin():
    points = 1e6 + np.array([[0.3], [0.300001]])
    assert select("x - 1e6 == 0.3", points, "key").tolist() == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x", "Compare"),
        ("x = 0", "== for ="),
        ("x > 0 & y > 0", "and, or"),
        ("log(-x) > 0", "finite"),
    ],
)
def test_refused_conditions(text, message):
    with pytest.raises(InputError, match=message):
        select(text, POINTS, "key")


def random_expression(rng, depth):
    """Return the text of a random expression that is nested at most `depth` deep."""
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(
            ["x", "y", "x", "y", "0", "1", "-2", "0.5", "16", "pi", "1e300", "1e-300"]
        )
    a, b = (random_expression(rng, depth - 1) for _ in range(2))
    name = rng.choice(list(PRIMITIVES))
    call = f"{name}({a}, {b})" if name in ("atan2", "min", "max") else f"{name}({a})"
    return rng.choice([call, f"-{a}", *(f"({a} {op} {b})" for op in "+-*/^")])


def test_any_text_gives_a_function_or_our_error():
    rng, accepted = random.Random(0), 0
    for _ in range(500):
        text = random_expression(rng, 4)
        if rng.random() < 0.3:
            place = rng.randrange(len(text))
            text = text[:place] + rng.choice("()[],.'\\\0\ud800:=<j_ \xb2") + text[place:]
        try:
            accepted += jet(text)[2].shape == (20, 2, 2)
            assert select(f"{text} > y", POINTS, "key").dtype == bool
        except InputError as error:
            assert str(error).startswith("key: ")
    assert 200 < accepted < 500

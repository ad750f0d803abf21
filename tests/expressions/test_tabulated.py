"""Tables that are called, as k(u) is."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import problem_of
from vpinn_lightning import InputError
from vpinn_lightning.expressions.enclosures import Encloser
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.roughness import roughness
from vpinn_lightning.expressions.tabulated import Tabulated
from vpinn_lightning.expressions.torch_trees import evaluate_in_torch


def parsed(text, knots, values):
    table = Tabulated("k", np.array(knots, dtype=float), np.array(values, dtype=float))
    return parse_function(text, 1, "key", Names(functions={"k": table}))


def with_table(text, diffusion="k(u)", **entry):
    Path("k.csv").write_text(text)
    fields = {"k": {"file": "k.csv"} | entry}
    return problem_of({"mesh": {"shape": "interval"}, "fields": fields, "diffusion": diffusion})


def test_it_is_linear_between_its_knots_and_level_beyond_them():
    function = pickle.loads(pickle.dumps(parsed("k(2*x) + k(2)", [0, 1, 3], [1, 3, 2])))
    points = np.array([[-1], [0.25], [1], [4.0]])
    values, slopes = np.array([1, 2, 2.5, 2]) + 2.5, [0, 4, -1, 0]
    np.testing.assert_allclose(function(points), values)
    np.testing.assert_allclose(function.gradient(points)[:, 0], slopes)
    in_torch = evaluate_in_torch(function.tree, x := torch.tensor(points, requires_grad=True))
    np.testing.assert_allclose(in_torch.detach(), values)
    np.testing.assert_allclose(torch.autograd.grad(in_torch.sum(), x)[0][:, 0], slopes)


def test_its_enclosures_hold_its_values_and_its_slopes():
    random = np.random.default_rng(0)
    function = parsed("k(x^2 - 1)", np.sort(random.normal(size=12)), random.normal(size=12))
    ends = random.normal(size=(300, 1, 1)) + np.array([[0], [1]]) * random.random((300, 1, 1)) ** 4
    points = ends[:, :1] + np.linspace(0, 1, 50)[:, None] * np.diff(ends, axis=1)
    for tree, values in (
        (function.tree, function(points)),
        (function.partials[0], function.gradient(points)[..., 0]),
    ):
        low, high = Encloser(ends)(tree).range
        assert (low - 1e-12 <= values.T).all() and (high + 1e-12 >= values.T).all()


def test_a_spike_between_the_samples_counts_as_rough():
    spike = parsed("k(x)", [0, 0.3, 0.3 + 1e-9, 0.3 + 2e-9, 2], [1, 1, 5, 1, 1])
    cells = np.array([[[0.1], [0.6]], [[0.6], [0.9]]])
    found = roughness(spike.tree, cells, np.zeros(2, dtype=bool))
    assert found[0] > 0.5 and found[1] == 0


@pytest.mark.parametrize(
    ("text", "entry"),
    [
        ("T,k\n0,1\n2,5\n", {}),
        ("2,5\n0,1\n2,5\n", {}),
        ("Steel\n\nT (K);k (W/mK)\n0;1,0\n2,0;5\n", {}),
        ("T,k\nK,W/mK\n0,1\n2,5\n", {}),
        ("T\tc\tk\n0\t7\t1\n2\t7\t5\n", {"column": "k"}),
        ("k (W/mK),T\n1,0\n5,2\n", {}),
        ("T,c,k\n0,7,1\n2,7,5\n", {}),
    ],
    ids=repr,
)
def test_a_file_is_read_as_people_save_it(text, entry):
    table = with_table(text, **entry).names.functions["k"]
    assert (table.knots.tolist(), table.values.tolist()) == ([0, 2], [1, 5])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("T,k\n0,1\n0,2\n1,3\n", {}, "lines 2 and 3: the argument 0 is given twice"),
        ("T,k\n0,1\n", {}, "one row only"),
        ("T,c,d\n0,1,1\n1,1,1\n", {}, "has 3 column"),
        ("T,k\n0,1\n1,x\n", {}, "line 3"),
        ("T,k\n0,1\n1,2\n", {"interpolation": "nearest"}, "linear interpolation"),
        ("T,k\n0,1\n1,2\n", {"diffusion": "k(u) + k"}, "needs an argument"),
        ("T,k\n0,1\n1,2\n", {"diffusion": "k(u, x)"}, "takes one argument"),
    ],
)
def test_a_table_that_is_no_function_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        with_table(text, **options)

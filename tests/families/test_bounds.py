"""A member's bounds and intervals hold for any basis, and every way of evaluating it agrees."""

import numpy as np
import pytest
import torch

from tests.families.cases import CASES, small_family, truth
from vpinn_lightning.reduced_basis.assembled import Assembled

pytestmark = pytest.mark.filterwarnings("ignore:.*outside its range")


SLOW = ("every term", "a point source", "a body of revolution")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in SLOW)) for name in CASES]
)
def test_the_bounds_and_the_intervals_hold(name):
    way, content = CASES[name]
    family = small_family(content)
    assert type(family.evaluator).__name__ == way
    ranges = family.ranges
    members = np.vstack([ranges.random(1, 3), ranges.corners(2, 0)[:1], 1.3 * ranges.high])
    for member in members:
        solution, error, outputs = truth(family, ranges.by_name(member))
        bound = solution.result["bound"]
        assert bound["lower"] <= error <= bound["upper"]
        for output, own in solution.result["outputs"].items():
            assert own["lower"] <= outputs[output] <= own["upper"], output
    if way == "Separated":
        quick, slow = family.evaluator(members), Assembled(family.bases)(members)
        assert quick.coefficients == pytest.approx(slow.coefficients, rel=1e-6)
        assert quick.distance == pytest.approx(slow.distance, rel=1e-6)
        assert quick.upper / quick.relative == pytest.approx(slow.upper / slow.relative, rel=1e-6)
        assert quick.outputs[..., 3] == pytest.approx(slow.outputs[..., 3], rel=1e-6, abs=1e-9)


def test_a_mean_with_a_side_stays_a_mean():
    """The left body has u = k x, and half of the top."""
    bodies = [
        {"name": "a", "rectangle": [[0, 1], [0, 1]]},
        {"name": "b", "rectangle": [[1, 2], [0, 1]]},
    ]
    boundary = [
        {"group": "a.left", "dirichlet": 0},
        {"group": "b.right", "neumann": "k"},
    ]
    problem = {"mesh": {"shapes": bodies}, "parameters": {"k": [1, 3]}, "boundary": boundary}
    outputs = {"lid": {"mean": {"group": ["a.top", "b.top"]}, "side": "a"}}
    found = small_family({"problem": problem, "outputs": outputs})(k=2).result["outputs"]["lid"]
    assert found["value"] == pytest.approx(1)


@pytest.mark.parametrize("name", ["two materials", "a tensor", "periodic sides", "a point source"])
def test_a_member_is_the_same_function_under_autograd(name):
    family = small_family(CASES[name][1])
    member = family(**family.ranges.by_name(family.ranges.random(1, 0)[0]))
    points = member.mesh.place(member.mesh.cells, np.array([[0.2, 0.3, 0.5]]))[:, 0]
    values = member(tensor := torch.tensor(points, requires_grad=True))
    assert values.detach().numpy() == pytest.approx(member(points))
    assert torch.autograd.grad(values.sum(), tensor)[0].numpy() == pytest.approx(
        member.gradient(points)
    )
    for pole in member.carried.poles if name == "a point source" else ():
        assert np.isinf(member(pole.center[None])).all()

import meshio
import numpy as np
import pytest

from tests.problem.cases import LSHAPE, box, build
from vpinn_lightning.errors import InputError, VpinnWarning

FAR = box([1e6, 1e6 + 1], [1e6, 1e6 + 1])
CUBE = box([0, 1], [0, 1], [0, 1], cells=2)
CORNER = "(x^2 + y^2)^(1/3) * sin(2/3 * (pi - atan2(y, -x)))"
MIXED = [
    {"group": "right", "neumann": "exact"},
    {"group": "left", "robin": {"coefficient": 5, "value": "exact"}},
    {"dirichlet": "exact"},
]
TOP_ONLY = [{"group": "top", "dirichlet": 0}]


def everywhere(value):
    return [{"dirichlet": value}]


def lid(value, rest=0):
    return [{"group": "top", "dirichlet": value}, {"dirichlet": rest}]


SOUND = {
    "zero to rounding": {"exact": "sin(pi*x) * sin(pi*y)", "boundary": everywhere(0)},
    "zero at every vertex": {"boundary": lid("sin(12*pi*x) * sin(12*pi*y)")},
    "double root": {"boundary": lid("0.1*x^2 - 0.3*x^3 + 0.2*x^4")},
    "far": {"mesh": FAR, "exact": "sin(pi*x) * sin(pi*y)", "boundary": everywhere(0)},
    "far lid": {"mesh": FAR, "boundary": lid("sin(pi*x)")},
    "far kink": {
        "mesh": box([1e6, 1e6 + 0.01], [0, 0.01]),
        "exact": "293 + 3 * (x - 1000000.005) - abs(x - 1000000.005)",
        "regions": [{"where": "x > 1000000.005", "diffusion": 2}],
    },
    "millimetres": {
        "mesh": box([0, 1e-3], [0, 1e-3], [0, 1e-3], cells=2),
        "exact": "293 + 1e6 * sin(1e3*x) * y * z",
        "boundary": MIXED,
    },
    "kilometres": {"mesh": box([0, 1e4]), "exact": "x^2", "source": -2, "boundary": MIXED},
    "constant": {"exact": 293.15, "source": 0, "boundary": MIXED},
    "nearly constant": {"exact": "293 + 1e-6*x*y", "boundary": MIXED},
    "contrast": {
        "exact": "293 + x/1e4",
        "diffusion": 1e4,
        "source": 0,
        "regions": [{"where": "x > 0.5", "diffusion": 1, "exact": "292.50005 + x"}],
        "boundary": MIXED,
    },
    "layer": {"exact": "exp(100*(x - 1))", "boundary": MIXED},
    "layer between samples": {"exact": "exp(1e4*(x - 1))"},
    "steep": {"boundary": everywhere("tanh(1e4*(x - 0.3)) + tanh(1e4*(y - 0.5))")},
    "steep in 3D": {"mesh": CUBE, "boundary": everywhere("tanh(1e3*(x + y - z - 0.3))")},
    "root": {"boundary": everywhere("x^0.1 + sqrt(1 - y)")},
    "re-entrant corner": {"mesh": LSHAPE, "exact": CORNER, "source": 0, "boundary": MIXED},
    "smooth abs": {"exact": "abs(x - 0.3)^3 + max(y - 0.4, 0)^2"},
    "solenoidal to rounding": {"advection": ["0.1*3*x", "-0.3*y"]},
    "no inflow to rounding": {"advection": ["-sin(pi*x)", 0], "reaction": 2, "boundary": TOP_ONLY},
    "reaction alone anchors": {"reaction": 1, "boundary": []},
    "Robin alone anchors": {"boundary": {"robin": {"coefficient": 1}}},
    "narrow source": {"source": "1 / (1e-10 + (x - 0.3)^2) + exp(-1e6*(y - 0.4)^2)"},
    "removable pole": {"source": "sin(x - 0.3) / (x - 0.3)"},
    **{f"step {at}": {"source": f"1 + sign(x - {at})"} for at in (0.21, 0.3, 0.47, 0.74)},
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_problem_gets_no_warning(name):
    problem = build(**SOUND[name])
    assert problem.failed_assumptions == () and not len(problem.jump_vertices)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diffusion": 0}, "problem.diffusion: .* must be positive"),
        ({"diffusion": "x"}, r"it is 0 at \(0, 0\)"),
        ({"regions": {"where": "x > 0.5", "diffusion": -1}}, r"regions\[0\].diffusion"),
        ({"diffusion": "1/x"}, "problem.diffusion is not finite"),
        ({"source": "sqrt(x - 0.5)"}, "problem.source is not finite"),
        ({"source": "1/x"}, r"problem.source is not finite at \(0, "),
        ({"source": "1/(x - 0.3)"}, r"problem.source is not finite at \(0.3, "),
        ({"source": "1/(x^2 + y^2)"}, r"not finite at \(0, 0\)"),
        ({"source": "1/x", "mesh": box([0, 1])}, "grows too fast"),
        ({"reaction": "1/(y - 0.6)^2"}, "problem.reaction is not finite"),
        ({"advection": ["1/x", 0]}, "problem.advection is not finite"),
        ({"exact": "log(x - 0.5)"}, "problem.exact is not finite"),
        ({"boundary": everywhere("log(x)")}, r"boundary\[0\].dirichlet is not finite"),
        ({"boundary": [*TOP_ONLY, {"neumann": "1/x"}]}, r"boundary\[1\].neumann is not finite"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=message):
        build(**keys)


def test_every_disconnected_part_needs_an_anchor(tmp_path):
    path = tmp_path / "apart.vtu"
    points = [[x + shift, y, 0.0] for shift in (0, 3) for x, y in [(0, 0), (1, 0), (0, 1)]]
    meshio.write_points_cells(path, points, [("triangle", [[0, 1, 2], [3, 4, 5]])])
    with pytest.raises(InputError, match=r"disconnected part .* near \(3.33"):
        build(mesh=path, boundary={"where": "x < 2", "dirichlet": 0})


@pytest.mark.parametrize(("source", "count"), [("(x^2 + y^2)^-0.25", 1), ("log(x)", 5), ("x", 0)])
def test_integrable_poles_are_noted(source, count):
    problem = build(source=source)
    assert problem.mesh.points[problem.singular_vertices, 0].tolist() == [0] * count


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"reaction": -1}, r"sigma - div\(beta\)/2 is negative"),
        ({"advection": ["x", 0], "reaction": 0.49}, r"sigma - div\(beta\)/2 is negative"),
        ({"advection": [1, 0], "boundary": TOP_ONLY}, "inflow"),
        ({"boundary": [*TOP_ONLY, {"robin": {"coefficient": -1}}]}, "negative Robin"),
        ({"regions": {"where": "x > 0.5", "advection": [1, 0]}}, "interface"),
        ({"advection": ["sign(x - 0.3)", 0]}, "beta may jump"),
    ],
)
def test_lost_coercivity_is_a_warning(keys, message):
    with pytest.warns(VpinnWarning, match=f"{message}.*no error bound"):
        assert len(build(**keys).failed_assumptions) == 1


@pytest.mark.parametrize("condition", [{"neumann": 1}, {"robin": {"coefficient": 0}}])
def test_a_problem_with_only_fluxes_is_floating(condition):
    assert build(boundary=condition).is_floating


@pytest.mark.parametrize(
    ("keys", "vertices", "rise"),
    [
        ({"boundary": lid(1)}, [[0, 1], [1, 1]], 1),
        ({"boundary": lid(293.001, 293)}, [[0, 1], [1, 1]], 1e-3),
        ({"boundary": lid("1e-20 * x")}, [[1, 1]], 1e-20),
        ({"boundary": lid("x - 1e6"), "mesh": FAR}, [[1e6 + 1, 1e6 + 1]], 1),
        ({"boundary": everywhere("sign(x - 0.5)")}, [[0.5, 0], [0.5, 1]], 2),
        ({"boundary": everywhere("atan2(y, x)")}, [[0, 0]], np.pi / 2),
        ({"boundary": everywhere("sign(x - 0.3) - 1000*x")}, [[0.3, 0], [0.3, 1]], 2),
    ],
)
def test_jumps_of_dirichlet_data_in_the_plane_are_found_and_carried(keys, vertices, rise):
    problem = build(**keys)
    found = sorted(problem.mesh.points[problem.jump_vertices].tolist())
    assert found == vertices
    rises = [abs(jump.rise) for jump in problem.carried_jumps]
    assert rises == pytest.approx([rise] * len(vertices), rel=1e-6, abs=0)
    assert not problem.failed_assumptions


def test_a_jump_along_an_edge_is_a_warning():
    with pytest.warns(VpinnWarning, match=r"data jump at \(.*, 0.3\).*no error bound"):
        problem = build(boundary=everywhere("sign(z - 0.3)"), mesh=CUBE)
    assert len(problem.failed_assumptions) == 1


@pytest.mark.parametrize(
    ("keys", "requirement"),
    [
        ({"exact": "x^2", "source": 2}, "the equation"),
        ({"exact": "sin(pi*x)", "source": "9.86 * sin(pi*x)"}, "the equation"),
        ({"exact": "293 + x/100", "boundary": everywhere(293)}, "the Dirichlet condition"),
        ({"exact": "x", "boundary": {"group": "left", "dirichlet": 0}}, "a Neumann or Robin"),
        ({"exact": "x", "regions": {"where": "x > 0.5", "diffusion": 2}}, "continuity of the flux"),
        ({"exact": "abs(x - 0.5)"}, "continuity of the flux"),
        ({"exact": "abs(x - 0.3)"}, "continuity of the flux"),
        (
            {"mesh": box([0, 1]), "exact": 0, "regions": {"where": "x > 0.5", "exact": 1}},
            "continuity,",
        ),
    ],
)
def test_an_exact_that_does_not_solve_the_problem_is_a_warning(keys, requirement):
    with pytest.warns(VpinnWarning, match=f"does not satisfy {requirement}"):
        assert build(**keys).failed_assumptions == ()


def test_exact_on_some_regions_only_is_a_warning():
    with pytest.warns(VpinnWarning, match="not given on every region"):
        assert not build(regions={"where": "x > 0.5", "exact": 0}).has_exact

"""What is wrong with a system is named, with its remedy, before anything is trained."""

import pytest

import vpinn_lightning as vp
from tests.systems.cases import LINE, PAIR, PULLED, SQUARE, STEEL, flow, norms_of, small, system_of
from vpinn_lightning import InputError

CUBE = {"shape": "cube", "cells": 1}
SOLID = {"young": 1, "poisson": 0.3}


def held(*entries, mesh=SQUARE, elasticity=STEEL):
    return {"mesh": mesh, "elasticity": elasticity, "boundary": list(entries)}


def on_line(**equations):
    return {"mesh": LINE, "equations": equations}


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (PAIR | {"source": 1}, "`source` belongs to an entry of `equations`"),
        (on_line(**{f"c{n}": {} for n in range(9)}), "at most 8"),
        (on_line(a={}, A={}), "is taken by problem.equations.a"),
        (on_line(x={}, b={}), "taken by a coordinate"),
        (PAIR | {"parameters": {"B_x": 1}}, "taken by a derivative of B"),
        (on_line(a={"source": "u"}, b={}), "unknown name 'u'"),
        (on_line(a={"diffusion": 0}, b={}), "diffusion of a must be positive"),
        (
            {"mesh": SQUARE, "equations": {"a": {"diffusion": [[1, 2], [2, 1]]}, "b": {}}},
            "diffusion of a must be positive everywhere, but it is -1 ",
        ),
        (held({"displacement": 0, "pressure": 5}), "pressure has no effect"),
        (on_line(a={"source": "b / (x - x)"}, b={}), "not finite"),
        (on_line(a={"source": "b * sqrt(x - 2)"}, b={}), "equations.a is not finite"),
        (on_line(a={}, p={"constraint": "a", "boundary": [{"neumann": 0}]}), "has no `boundary`"),
        (on_line(p={"constraint": "p - x"}), "only constraints"),
        (on_line(a={"exact": "x", "reaction": "b"}, b={}), "b has no `exact`"),
        (on_line(a={"boundary": [{"periodic": ["left", "right"]}]}, b={}), "different `periodic`"),
        (
            on_line(a={"boundary": [{"group": "lft", "dirichlet": 0}]}, b={}),
            r"equations.a.boundary\[0\]",
        ),
        (on_line(a={"boundary": [{"displacement": 0}]}, b={}), "a scalar equation `dirichlet`"),
        (PAIR | {"point_sources": [{"point": [0.5]}]}, "a system takes none"),
        (held({"dirichlet": 0}), "an elastic body takes `displacement`"),
        (held({"displacement": [0, 0, 0]}), "has length 3"),
        (held({"displacement": [0, 0], "traction": [1, 0]}), "both a displacement and a traction"),
        (held({"displacement": 0}, elasticity=SOLID), "needs `stress`"),
        (held({"displacement": 0}, mesh=LINE), "bars and bodies of revolution"),
        (
            held({"displacement": 0}, elasticity={"poisson": 0.3, "plane": "strain"}),
            "young: this is required",
        ),
        (held({"displacement": 0}, elasticity=STEEL | {"young": "x - 0.5"}), "must be positive"),
        (
            held({"displacement": 0}, elasticity=STEEL | {"poisson": 0.5, "plane": "strain"}),
            "give 0.499",
        ),
        (held({"traction": [1, 0]}), r"free to move along x and y, and to rotate"),
        (held({"group": "left", "displacement": [0, None]}), "free to move along y, so"),
        (
            held(
                {"group": "left", "displacement": [None, 0]},
                {"group": "top", "displacement": [0, None]},
            ),
            r"free to rotate about \(0, 1\)",
        ),
        (
            held({"group": "left", "displacement": [0, None, None]}, mesh=CUBE, elasticity=SOLID),
            r"move along y and z, and to rotate about the axis \(1, 0, 0\)",
        ),
    ],
)
def test_bad_input(problem, message):
    with pytest.raises(InputError, match=message):
        system_of(problem)


@pytest.mark.parametrize(
    ("problem", "output", "message"),
    [
        (PAIR, {"mean": {}}, "needs `of`, which names one of A, B"),
        (PAIR, {"mean": {}, "of": "C"}, "unknown name 'c'"),
        (PAIR, {"compliance": {}}, "needs problem.elasticity"),
        (PULLED, {"flux": "left", "of": "stress_xx"}, "unknown unknown|ux"),
        (flow({}, {}), {"flux": "left", "of": "p"}, "no flux"),
        ({"mesh": LINE}, {"mean": {}, "of": "T"}, "of: unknown"),
    ],
)
def test_bad_outputs(problem, output, message):
    with pytest.raises(InputError, match=message):
        system_of(problem, {"wanted": output})


INSULATED = [{"neumann": 0}]


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (on_line(a={"source": 1}, p={"constraint": "a_x"}), "do not determine p"),
        (
            on_line(
                a={"source": "b - a", "boundary": INSULATED},
                b={"source": "a - b", "boundary": INSULATED},
            ),
            "do not determine a and b",
        ),
        (
            on_line(
                a={"source": "p + q"},
                p={"constraint": "p + q - a^2"},
                q={"constraint": "p + q - a^2"},
            ),
            "do not determine p and q",
        ),
        (
            on_line(a={"source": 1, "boundary": INSULATED}, b={"source": "a_x"}),
            "no solution: a is free",
        ),
        (flow({"boundary": [{"dirichlet": "x"}]}, {}), "no solution: p is free"),
        (
            on_line(a={"source": "4 * exp(b)"}, b={"source": "4 * exp(a)"}),
            "No solution of the system",
        ),
        (on_line(a={"source": "log(b - 2)"}, b={}), "equation of a is not finite"),
    ],
)
def test_a_system_without_exactly_one_solution(problem, message):
    with pytest.raises(InputError, match=message):
        norms_of(problem)


@pytest.mark.parametrize("key", ["model__waves", "model__correction", "model__local_neurons"])
def test_what_only_one_equation_has(key):
    with pytest.raises(InputError, match="solved by a network alone"):
        vp.VPINN(small(PAIR, **{key: 1}))


def test_a_family_of_systems():
    with pytest.raises(InputError, match="family of systems"):
        vp.family({"problem": PAIR | {"parameters": {"k": {"range": [1, 2]}}}})


def test_a_wrong_exact_solution_is_noticed():
    with pytest.warns(vp.VpinnWarning, match="does not satisfy the equation of b"):
        system_of(on_line(a={"exact": "x"}, b={"source": "a", "exact": "x^3"}))


def test_a_point_has_no_side():
    with pytest.raises(InputError, match="`side` is for a flux"):
        system_of({"mesh": LINE}, {"probe": {"point": [0.5], "side": "body"}})

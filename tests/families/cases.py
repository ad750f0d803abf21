"""Families with solutions in closed form, and small reduced models of them that train nothing."""

import numpy as np

import vpinn_lightning as vp
from vpinn_lightning.estimators.outputs.values import own_value
from vpinn_lightning.estimators.true_error import true_error
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.fem.forms import KeptForm
from vpinn_lightning.problem.builder import Inputs
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.evaluators import Evaluators
from vpinn_lightning.reduced_basis.finite_elements import SolvedMember, first_setting

SQUARE = {"shape": "square", "cells": 2}
ROBIN = {"coefficient": "h", "value": "exact"}
MIXED = [{"group": "right", "robin": ROBIN}, {"dirichlet": "exact"}]
PROBES = {"mean": {"mean": {}}, "inside": {"point": [0.25, 0.25]}}
FLUXES = {"cooled": {"flux": "right"}, "held": {"flux": "left"}}


def case(way, parameters, outputs=PROBES, mesh=SQUARE, **problem):
    """A config, with the way in which its members should be evaluated."""
    return way, {"problem": {"mesh": mesh, "parameters": parameters, **problem}, "outputs": outputs}


CASES = {
    "every term": case(
        "Separated",
        {"k": [0.5, 2], "b": [0, 1], "s": [1, 9], "h": [0.1, 5], "A": [1, 3]},
        PROBES
        | FLUXES
        | {"surface": {"point": [1, 0.5]}, "moment": {"integral": {"weight": "1 + k*x"}}},
        diffusion="k + x*y",
        advection=["b*(1 + x)", "-x"],
        reaction="s",
        exact="a*exp(x)*sin(2*y) + x*y",
        boundary=MIXED,
    ),
    "two materials": case(
        "Separated",
        {"k": {"range": [1e-3, 1e3], "scale": "log"}},
        {"seam": {"point": [0.5, 0.5]}, "held": {"flux": "right"}},
        exact="sin(2*x - 1) * cos(pi*y)^2",
        regions=[{"where": "x > 0.5", "diffusion": "k", "exact": "sin(2*x - 1) * cos(pi*y)^2 / k"}],
        boundary=[{"group": ["left", "right"], "dirichlet": "exact"}],
    ),
    "a source that is linear in u": case(
        "Unreduced",
        {"k": [1, 4]},
        {"mean": {"mean": {}}},
        mesh={"shape": "interval", "cells": 4},
        source="(9 + k) * sin(3*x) - k*u",
        exact="sin(3*x)",
    ),
    "a tensor": case(
        "Separated",
        {"k": [1, 5], "c": [-0.5, 0.5]},
        {"mean": {"mean": {}}},
        diffusion=[["k", "c"], ["c", "1 + x"]],
        exact="sin(k*0 + 2*x + y) + c*x^2",
    ),
    "a tensor that turns about a point": case(
        "Assembled", {"k": [1, 5]}, diffusion=["k", 1], exact="sin(2*x + y)"
    ),
    "a body of revolution": case(
        "Separated",
        {"k": [1, 5], "h": [0.1, 5]},
        {"axis": {"point": [0, 0.5]}, "cooled": {"flux": "right"}},
        coordinates="axisymmetric",
        diffusion="k",
        exact="cos(2*x) * exp(y) / k + h",
        boundary=[{"group": "right", "robin": ROBIN}, {"neumann": "exact"}],
    ),
    "periodic sides": case(
        "Separated",
        {"k": [1, 5], "phase": [0, 3]},
        mesh={"shape": "square", "cells": 4},
        diffusion="k",
        exact="sin(2*pi*x + phase) * exp(y)",
        boundary=[{"periodic": ["left", "right"]}, {"dirichlet": "exact"}],
    ),
    "only fluxes": case(
        "Separated",
        {"k": [1, 5], "a": [1, 2]},
        diffusion="k + x",
        exact="a*cos(pi*x) + cos(pi*y)*x",
        boundary=[{"neumann": "exact"}],
    ),
    "a strong reaction": case(
        "Separated",
        {"k": {"range": [1e-3, 1], "scale": "log"}, "s": [500, 1000]},
        diffusion="k",
        reaction="s",
        exact="sin(3*x)*y + k*exp(y)",
    ),
    "a point source": case(
        "Separated",
        {"k": [1, 5], "q": [-1, 2], "h": [1, 2]},
        PROBES | FLUXES,
        {"shape": "square", "cells": 4},
        diffusion="k",
        source=0,
        point_sources=[{"point": [0.5, 0.5], "strength": "q"}],
        exact="-q/(4*pi*k) * log((x - 0.5)^2 + (y - 0.5)^2) + exp(x)*sin(y)",
        boundary=MIXED,
    ),
    "a jump": case(
        "Separated",
        {"T": [1, 5], "h": [1, 2]},
        exact="T*atan2(y, x) + x*y",
        source=0,
        boundary=[
            {"group": "right", "robin": ROBIN},
            {"group": "left", "dirichlet": "T*pi/2"},
            {"dirichlet": "exact"},
        ],
    ),
    "three dimensions": case(
        "Separated",
        {"k": [1, 5], "h": [1, 2]},
        {"mean": {"mean": {}}, "cooled": {"flux": "right"}},
        {"shape": "cube", "cells": 1},
        diffusion="k + z",
        exact="h*exp(x) * sin(y + z)",
        boundary=MIXED,
    ),
    "a line": case(
        "Assembled",
        {"a": [1, 6], "h": [1, 2]},
        {"inside": {"point": [0.3]}} | FLUXES,
        {"shape": "interval", "cells": 4},
        diffusion="2 + sin(a*x)",
        exact="sin(a*x + 1)",
        boundary=MIXED,
    ),
    "nothing separates": case(
        "Assembled",
        {"a": [1, 3], "h": [1, 2]},
        PROBES | FLUXES,
        diffusion="1 + 5*exp(-(x - a/3)^2)",
        advection=["sin(a*y)^2", 0],
        exact="exp(a*x/2) * sin(a*y + h)",
        boundary=MIXED,
    ),
    "a nonlinear source": case(
        "Unreduced",
        {"c": [1, 5]},
        {"mean": {"mean": {}}},
        {"shape": "interval", "cells": 4},
        source="9*sin(3*x) + c*sin(3*x)^3 - c*u^3",
        exact="sin(3*x)",
    ),
}


def parametric_of(content):
    config = vp.load_config(content)
    return ParametricProblem(config, Inputs.read(config.problem))


def small_family(content, trained=3, certified=8, noise=1e-3):
    """A family whose `trained` solutions are finite-element ones with a random error."""
    parametric, random = parametric_of(content), np.random.default_rng(0)
    setting = first_setting(parametric, 1e-3)
    bases = Bases.empty(setting)
    for number, member in enumerate(parametric.ranges.random(certified, 7)):
        solved = SolvedMember.of(setting, member)
        if number < trained:
            factors = 1 + noise * random.normal(size=setting.space.size)
            bases = bases.with_trained(member, factors * solved.functions[0])
        for own in range(len(bases.certificate)):
            bases = bases.with_certificate(own, solved.functions[own], solved.majorants[own].flux)
    return vp.Family(Evaluators(bases.norm)(bases), {"tolerance": 1e-3, "work": {}})


def truth(family, values):
    """A member, with its true energy error and its true outputs, from the config's `exact`."""
    setting, solution = family.setting, family(**values)
    member = family.ranges.members(values)[0]
    problem = setting.parametric.checked_problem(member).refined(setting.refinement)
    form = KeptForm(problem, 14 if problem.mesh.dim < 3 else 10, 2).with_graded_facets()

    def exact(points, cells, *, curvature=False):
        jet = problem.by_material(lambda own, at: own.exact_jet(at), points, cells)
        return Sample(jet[..., 0], jet[..., 1:])

    outputs = {own.name: own_value(form, own, exact) for own in problem.outputs}
    return solution, true_error(form, solution.field).energy, outputs


WALL = {
    "problem": {
        "mesh": {"shape": "interval", "cells": 4},
        "parameters": {"k": [1, 5], "T": [1, 3], "h": {"range": [0.5, 20], "scale": "log"}, "q": 8},
        "diffusion": "k",
        "source": "q",
        "boundary": [
            {"group": "left", "dirichlet": "T"},
            {"group": "right", "robin": {"coefficient": "h", "value": 0}},
        ],
    },
    "outputs": {"loss": {"flux": "right"}, "middle": {"point": [0.5]}},
    "model": {"width": 4, "depth": 1},
    "training": {"tolerance": 1e-6},
}
"""A heated wall, held at T on one side and cooled on the other."""


def wall_temperature(x, k, T, h):
    slope = (8 + 4 * h / k - h * T) / (k + h)
    return T + slope * x - 4 * x**2 / k

"""The studies of the bounds and of the outputs, on curved domains and across contacts.

Each domain is made of rings or shells about the origin. The true outputs come from the exact
solutions by SymPy and product Gauss rules in polar coordinates, which know nothing of the mesh.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from experiments.bounds import State, solutions_of, states_of
from experiments.common import print_table
from experiments.outputs import AXES, WEIGHT, Check, as_matrix, parsed
from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.estimators.bounds.certification import certify_solution, subject_of
from vpinn_lightning.estimators.outputs.certification import certify_outputs
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.models.solution import Solution

SMOOTH, SOLID = "exp(x) * sin(2*y) + x*y", "exp(x*y) * sin(z + x) + z"
SQUARED, CUBED = "(x^2 + y^2)", "(x^2 + y^2 + z^2)"
ROBIN = {"robin": {"coefficient": "2 + x", "value": "exact"}}
HELD, GIVEN = {"dirichlet": "exact"}, {"neumann": "exact"}


def disc(cells: int) -> dict[str, Any]:
    return {"shape": "disc", "cells": cells}


def shapes(*entries: dict[str, Any], size: float | None = 0.6) -> dict[str, Any]:
    return {"shapes": list(entries), "size": size}


def round_shape(name: str, radius: float, kind: str = "disc", **more: Any) -> dict[str, Any]:
    return {"name": name, kind: {"radius": radius}, **more}


RIGHT_HALF = {"rectangle": [[0, 2], [-2, 2]], "keep": True}


@dataclass(frozen=True)
class Case:
    """A problem between some radii. Its first region, if it has one, is the innermost ring."""

    problem: dict[str, Any]
    radii: tuple[float, ...] = (0, 1)
    dim: int = 2
    angles: tuple[float, float] = (-np.pi, np.pi)
    stretch: tuple[float, ...] = (1, 1, 1)
    """The factor on each axis, which makes an ellipse of a disc."""
    more: dict[str, tuple[dict[str, Any], float]] = field(default_factory=dict)
    """Further outputs, with their values in closed form."""

    @cached_property
    def _rings(self) -> list[dict[str, Any]]:
        inner = [self.problem | region for region in self.problem.get("regions", ())]
        return [*inner, self.problem]

    def _points(self, radii: Any, angles: tuple[float, float]) -> tuple[Any, Any, Any]:
        """Return points, their weights per length of radius, and the gradients of that radius."""
        nodes, weights = np.polynomial.legendre.leggauss(80)
        turns = np.mean(angles) + nodes * np.ptp(angles) / 2
        units = np.column_stack([np.cos(turns), np.sin(turns)])
        weights = weights * np.ptp(angles) / 2
        if self.dim == 1:
            units, weights = np.ones((1, 1)), np.ones(1)
        elif self.dim == 3:
            slopes, more = np.polynomial.legendre.leggauss(40)
            rings = np.cos(slopes * np.pi / 2)
            units = np.array(
                [
                    [*(ring * unit), np.sin(slope * np.pi / 2)]
                    for ring, slope in zip(rings, slopes, strict=True)
                    for unit in units
                ]
            )
            weights = np.outer(more * rings * np.pi / 2, weights).ravel()
        stretch = np.array(self.stretch[: self.dim])
        points = np.reshape(radii, (-1, 1, 1)) * units * stretch
        weights = np.reshape(radii, (-1, 1)) ** (self.dim - 1) * weights * stretch.prod()
        power = {"axisymmetric": 1, "spherical": 2}.get(self.problem.get("coordinates"), 0)
        return (
            points,
            weights * (2 * power * np.pi * points[..., 0] ** power if power else 1),
            units / stretch,
        )

    def _values(self, tree: Any, points: Any) -> Any:
        return (
            sympy.lambdify(AXES[: self.dim], tree)(*np.moveaxis(points, -1, 0)) + 0 * points[..., 0]
        )

    def integral(self, weight: str = "1", *, of_u: bool = True) -> float:
        nodes, weights = np.polynomial.legendre.leggauss(60)
        total = 0.0
        for ring, low, high in zip(self._rings, self.radii, self.radii[1:], strict=False):
            points, measures, _ = self._points(low + (high - low) * (nodes + 1) / 2, self.angles)
            values = self._values(parsed(weight) * (parsed(ring["exact"]) if of_u else 1), points)
            total += (high - low) / 2 * weights @ (measures * values).sum(axis=1)
        return float(total)

    def on_rim(self, angles: tuple[float, float]) -> tuple[float, float]:
        """Return the mean of u and the flux, over a part of the outer rim."""
        points, measures, normals = self._points(self.radii[-1], angles)
        u, mu = parsed(self.problem["exact"]), as_matrix(self.problem.get("diffusion", 1), self.dim)
        flux = (mu * sympy.Matrix([u.diff(axis) for axis in AXES[: self.dim]])).subs("u", u)
        outflow = sum(
            self._values(entry, points) * normal
            for entry, normal in zip(flux, normals.T, strict=True)
        )
        areas = measures * np.linalg.norm(normals, axis=1)
        return float((areas * self._values(u, points)).sum() / areas.sum()), float(
            (measures * outflow).sum()
        )

    def at(self, radius: float, angle: float) -> tuple[dict[str, Any], float]:
        unit = {
            1: [1],
            2: [np.cos(angle), np.sin(angle)],
            3: [0.8 * np.cos(angle), 0.8 * np.sin(angle), 0.6],
        }
        point = radius * np.array(unit[self.dim]) * self.stretch[: self.dim]
        ring = self._rings[int(np.clip(np.searchsorted(self.radii, radius) - 1, 0, None))]
        return {"point": point.tolist()}, float(self._values(parsed(ring["exact"]), point))

    def outputs(self) -> dict[str, tuple[dict[str, Any], float]]:
        """Return its outputs by name, each with its true value."""
        low, high = self.radii[0], self.radii[-1]
        squares = (
            f"({axis} / {factor})^2"
            for axis, factor in zip("xyz"[: self.dim], self.stretch, strict=False)
        )
        rim = f"{' + '.join(squares)} > {high**2} - 1e-9"
        mean, flux = self.on_rim(self.angles)
        found = {
            "point inside": self.at(low + 0.31 * (high - low), 0.7),
            "point by the rim": self.at(low + 0.98 * (high - low), 1.1),
            "point on the rim": self.at(high, 0.4),
            "mean": ({"mean": {}}, self.integral() / self.integral(of_u=False)),
            "integral": ({"integral": {"weight": WEIGHT}}, self.integral(WEIGHT)),
        }
        if self.angles == (-np.pi, np.pi):
            found["mean on the rim"] = {"mean": {"where": rim, "over": "facets"}}, mean
            found["flux through the rim"] = {"flux": {"where": rim}}, flux
        if self.dim == 2:
            upper = f"y > 0 and {rim}" if self.angles[1] == np.pi else "y > 0"
            found["flux through half"] = (
                {"flux": {"where": upper}},
                self.on_rim((0, self.angles[1]))[1],
            )
        return found | self.more


def inclusion(mesh: dict[str, Any], selector: dict[str, Any], contrast: float) -> Case:
    """A core of radius 1/2 in a uniform gradient, with a smooth function added that has no kink."""
    smooth = f"({SQUARED} - 1/4)^2 * sin(x + 2*y)"
    inside = f"2 * x / (1 + {contrast}) + {smooth}"
    outside = f"x * (1 + (1 - {contrast}) / (1 + {contrast}) / (4 * {SQUARED})) + {smooth}"
    region = {**selector, "diffusion": contrast, "exact": inside}
    return Case({"mesh": mesh, "exact": outside, "regions": [region]}, (0, 0.5, 1))


def sleeve(conductance: float) -> Case:
    """A core that only a contact holds. The flux out of it is 1 + x, and so the jump is known."""
    both = f"-({SQUARED} - 1/4) * (1 + x)"
    region = {"group": "core", "exact": f"{both} + (1 + x * (3/2 - 2 * {SQUARED})) / {conductance}"}
    problem = {
        "mesh": shapes(round_shape("sleeve", 1), round_shape("core", 0.5)),
        "exact": both,
        "regions": [region],
        "boundary": [{"group": ["core", "sleeve"], "contact": conductance}, HELD],
    }
    more = {
        "flux across": ({"flux": "core.border", "side": "sleeve"}, np.pi),
        "mean on a face": ({"mean": "core.border", "side": "core"}, 1 / conductance),
    }
    return Case(problem, (0, 0.5, 1), more=more)


CASES: dict[str, dict[str, Case]] = {
    "discs of 6 to 54 cells": {
        "six cells": Case({"mesh": disc(1), "exact": SMOOTH}),
        "robin": Case(
            {"mesh": disc(4), "exact": SMOOTH, "diffusion": "2 + sin(x + 2*y)", "boundary": [ROBIN]}
        ),
        "swirl": Case(
            {
                "mesh": disc(6),
                "exact": SMOOTH,
                "advection": ["-5*y", "5*x"],
                "reaction": 1,
                "boundary": [GIVEN],
            }
        ),
        "tensor": Case(
            {
                "mesh": disc(4),
                "exact": SMOOTH,
                "diffusion": [[3, 1], [1, 2]],
                "boundary": [{"where": "x > 0.3", **GIVEN}, HELD],
            }
        ),
        "law": Case({"mesh": disc(4), "exact": SMOOTH, "diffusion": "1 + u^2 / 4"}),
    },
    "rings and ellipses": {
        "ring": Case(
            {
                "mesh": shapes(round_shape("ring", 1), round_shape("bore", 0.3, cut=True)),
                "exact": f"log{SQUARED} + x*y",
                "boundary": [{"group": "bore", **ROBIN}, HELD],
            },
            (0.3, 1),
        ),
        "thin ring": Case(
            {
                "mesh": shapes(round_shape("ring", 1), round_shape("bore", 0.95, cut=True)),
                "exact": SMOOTH,
                "boundary": [{"group": "bore", **HELD}, GIVEN],
            },
            (0.95, 1),
        ),
        "ellipse": Case(
            {
                "mesh": shapes({"ellipse": {"radii": [1, 0.4]}}),
                "exact": SMOOTH,
                "boundary": [ROBIN],
            },
            stretch=(1, 0.4),
        ),
    },
    "round interfaces": {
        "stiff core": inclusion(
            shapes(round_shape("ring", 1), round_shape("core", 0.5)), {"group": "core"}, 1e4
        ),
        "soft core by `where`": inclusion(disc(2), {"where": f"{SQUARED} < 1/4"}, 1e-2),
    },
    "contacts": {"poor": sleeve(0.01), "good": sleeve(1e4)},
    "revolved": {
        "ball by its section": Case(
            {
                "mesh": shapes(round_shape("ball", 1), RIGHT_HALF),
                "coordinates": "axisymmetric",
                "exact": "cos(2*x) * exp(y)",
                "boundary": [ROBIN],
            },
            angles=(-np.pi / 2, np.pi / 2),
            more={"pole": ({"point": [0, 1]}, np.e), "centre": ({"point": [0, 0]}, 1.0)},
        ),
        "ball by its radius": Case(
            {
                "mesh": {"shape": "interval", "cells": 4},
                "coordinates": "spherical",
                "exact": "cos(5*x)",
                "reaction": 2,
                "boundary": [ROBIN],
            },
            dim=1,
            more={"centre": ({"point": [0]}, 1.0)},
        ),
    },
    "3D": {
        "ball": Case(
            {"mesh": {"shape": "ball", "cells": 4}, "exact": SOLID, "boundary": [ROBIN]}, dim=3
        ),
        "shell": Case(
            {
                "mesh": shapes(
                    round_shape("shell", 1, "ball"),
                    round_shape("core", 0.4, "ball", cut=True),
                    size=None,
                ),
                "exact": f"1 / sqrt{CUBED} + x*y",
            },
            (0.4, 1),
            3,
        ),
    },
}


def study(
    case: Case, trial: str = "blended", seed: int = 0, **options: Any
) -> tuple[list[State], list[Check]]:
    """Return the states of one case, and its outputs' intervals in the `blended` space.

    Those take a minute in 3D, so there only the half-trained state has them.
    """
    known = case.outputs() if (trial, seed % 2) == ("blended", 0) else {}
    outputs = {name: output for name, (output, _) in known.items()}
    tests, solutions = solutions_of(case.problem, trial, seed, outputs=outputs, **options)
    checks = [
        check
        for solution in (solutions[1:2] if case.dim == 3 else solutions)
        for check in _checks(tests, solution, known)
    ]
    return list(states_of(tests, solutions)), checks


def _checks(tests: Discretization, solution: Solution, known: dict[str, Any]) -> Iterator[Check]:
    if known:
        error = certify_solution(tests.problem, solution).error_field
        intervals = certify_outputs(tests.problem, subject_of(solution, error.lift), error)
        for (name, (_, true)), interval in zip(known.items(), intervals, strict=True):
            yield Check(name, interval, true)


def rows(kinds: list[str]) -> Iterator[list[object]]:
    for kind in kinds:
        found = [
            study(case, *variant)
            for case in CASES[kind].values()
            for variant in [("blended", 0), ("interpolated", 0)][: 1 if case.dim == 3 else 2]
        ]
        states, checks = ([item for pair in found for item in pair[part]] for part in (0, 1))
        claimed = [check for check in checks if check.interval.reason is None]
        bounded = [state for state in states if state.upper < np.inf]
        violations = sum(not state.lower <= 1 <= state.upper for state in bounded)
        lower, upper = min(each.lower for each in bounded), max(each.upper for each in bounded)
        yield [
            kind,
            len(states),
            len(states) - len(bounded),
            f"{lower:.3f}",
            f"{upper:.3f}",
            len(claimed),
            len(checks) - len(claimed),
            violations + sum(check.is_violated for check in claimed),
        ]


if __name__ == "__main__":
    ratios = ["least lower / error", "greatest upper / error"]
    columns = ["problems", "states", "no bound", *ratios, "intervals", "none claimed", "violations"]
    with single_threaded_blas():
        print_table(columns, rows(sys.argv[1:] or list(CASES)))

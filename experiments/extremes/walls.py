"""Layered walls, drawn at random, and their solutions in 120-digit arithmetic.

A wall has its layers across the coordinate s, which is x or y, or the radius of a tube. Each layer
has a conductivity and a source. In the plane the data on the first face may also vary as a cosine
along the wall, so that heat flows along the layers too. The truth is that of the decimals in the
config, and not of the floats that they become.
"""

from dataclasses import dataclass, replace
from decimal import Context, Decimal
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import mpmath
import numpy as np

MP = mpmath.mp.clone()
MP.dps = 120
DECIMALS = Context(prec=60)
SHAPES = {1: "interval", 2: "square", 3: "cube"}
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


class Face(NamedTuple):
    """The condition on a face: u = value, a Robin condition towards it, or a flux of that size."""

    kind: str
    value: Decimal
    coefficient: Decimal = Decimal(0)


@dataclass(frozen=True)
class Wall:
    dim: int
    axis: int
    """The coordinate across the layers."""
    edges: tuple[Decimal, ...]
    """That coordinate on the faces and the interfaces."""
    span: tuple[Decimal, Decimal]
    """The range of each other coordinate."""
    conductivities: tuple[Decimal, ...]
    sources: tuple[Decimal, ...]
    faces: tuple[Face, Face]
    rise: Decimal
    """The size of the differences in u that the data were drawn for."""
    ripple: Decimal
    """The amplitude of the cosine in the first face's value."""
    point: tuple[Decimal, Decimal]
    """Where u is asked for, across the layers and along them."""
    cells: int
    is_tube: bool = False

    def config(self, conductivities: list[Any] | None = None) -> dict[str, Any]:
        """Return the `problem` and the `outputs`. The last layer is what no region takes."""
        across, sides = "xyz"[self.axis], SIDES[self.axis]
        bounds = [[float(end) for end in self.span]] * self.dim
        bounds[self.axis] = [float(self.edges[0]), float(self.edges[-1])]
        data = [
            {"diffusion": k, "source": float(f)}
            for k, f in zip(
                conductivities or map(float, self.conductivities), self.sources, strict=True
            )
        ]
        problem = data[-1] | {
            "mesh": {"shape": SHAPES[self.dim], "cells": self.cells, "bounds": bounds},
            "regions": [
                {"where": f"{across} < {edge}"} | layer
                for edge, layer in zip(self.edges[1:-1], data, strict=False)
            ],
            "boundary": [{"group": sides[end]} | self._condition(end) for end in (0, 1)],
        }
        point = [float(self.point[1])] * self.dim
        point[self.axis] = float(self.point[0])
        outputs = {"first": {"flux": sides[0]}, "last": {"flux": sides[1]}}
        outputs |= {"point": {"point": point}, "mean": {"mean": {}}}
        coordinates = {"coordinates": "axisymmetric"} if self.is_tube else {}
        return {"problem": problem | coordinates, "outputs": outputs}

    def _condition(self, end: int) -> dict[str, Any]:
        kind, value, coefficient = self.faces[end]
        text, (start, stop) = str(value), self.span
        if self.ripple and end == 0:
            text += f" + {self.ripple} * cos(pi * ({'yx'[self.axis]} - {start}) / {stop - start})"
        if kind == "robin":
            return {
                "robin": {"coefficient": str(coefficient), "value": f"{coefficient} * ({text})"}
            }
        return {kind: text}

    def with_conductivity(self, layer: int, value: float) -> "Wall":
        values = list(self.conductivities)
        values[layer] = Decimal(value)
        return replace(self, conductivities=tuple(values))

    @property
    def thinnest_in_ulps(self) -> float:
        """The thinnest layer, in units of the last place of its coordinates."""
        return min(
            float(b - a) / np.spacing(max(abs(float(a)), abs(float(b))))
            for a, b in pairwise(self.edges)
        )

    def truth(self) -> dict[str, Any]:
        """Return the exact value of each output."""
        edges, (start, stop) = list(map(_mp, self.edges)), map(_mp, self.span)
        section, u = (stop - start) ** (self.dim - 1), self._mean_profile
        layer = max(sum(edge <= self.point[0] for edge in self.edges[:-1]) - 1, 0)
        value = u.value(layer, _mp(self.point[0]))
        if self.ripple:
            wavenumber = MP.pi / (stop - start)
            mode = _Profile(self, wavenumber, (self.ripple, Decimal(0)))
            along = MP.cos(wavenumber * (_mp(self.point[1]) - start))
            value += along * mode.value(layer, _mp(self.point[0]))
        last = len(edges) - 2
        volume = (edges[-1] - edges[0]) * self._density((edges[0] + edges[-1]) / 2)
        return {
            "first": -section * self._density(edges[0]) * u.flux(0, edges[0]),
            "last": section * self._density(edges[-1]) * u.flux(last, edges[-1]),
            "point": value,
            "mean": sum(u.integral(number) for number in range(last + 1)) / volume,
        }

    def energy_error(self, solution: Any) -> float:
        """Return the true error of a solution on a line, by Gauss rules on its own cells."""
        nodes, weights = np.polynomial.legendre.leggauss(40)
        ends, u, total = np.sort(solution.mesh.points[:, 0]), self._mean_profile, 0.0
        if self.is_tube:  # the slope goes as 1 / r
            ends = np.union1d(ends, np.geomspace(ends[0], ends[-1], 12)[1:-1])
        spans = np.sort(solution.mesh.points[solution.mesh.cells, 0], axis=1)
        inner = np.array([float(edge) for edge in self.edges[1:-1]])
        for a, b in pairwise(ends):
            at, layer = a + (b - a) * (nodes + 1) / 2, int((inner < (a + b) / 2).sum())
            k = float(self.conductivities[layer])
            exact = np.array([float(u.flux(layer, MP.mpf(s))) / k for s in at])
            # In a cell of a few roundings, a point alone would not tell which side it is meant on.
            cell = np.flatnonzero((spans[:, 0] <= a) & (b <= spans[:, 1]))
            gaps = exact - solution.field(at[None, :, None], cell).gradient[0, :, 0]
            densities = 2 * np.pi * at if self.is_tube else 1.0
            total += k * (b - a) / 2 * weights @ (densities * gaps**2)
        for face, layer, edge in zip(self.faces, (0, len(inner)), (0, -1), strict=True):
            s = _mp(self.edges[edge])
            gap = u.value(layer, s) - solution(ends[[edge], None])[0]
            total += float(_mp(face.coefficient) * self._density(s) * gap**2)
        return total**0.5

    def _density(self, s: Any) -> Any:
        return 2 * MP.pi * s if self.is_tube else 1

    @cached_property
    def _mean_profile(self) -> "_Profile":
        return _Profile(self, 0, (self.faces[0].value, self.faces[1].value))


class _Profile:
    """The factor X(s) of one cosine along the wall. The wavenumber 0 has the sources."""

    def __init__(self, wall: Wall, wavenumber: Any, values: tuple[Decimal, Decimal]) -> None:
        self.wall, self.wavenumber = wall, wavenumber
        self.edges, count = list(map(_mp, wall.edges)), len(wall.conductivities)
        rows = []
        for end, (layer, sign) in enumerate([(0, -1), (count - 1, 1)]):
            kind, _, alpha = wall.faces[end]
            u, flux = self._rows(layer, self.edges[-end])
            row = {"dirichlet": u, "neumann": sign * flux, "robin": sign * flux + _mp(alpha) * u}
            rows.append(row[kind])
            rows[-1][2 * count] -= _mp(values[end]) * (_mp(alpha) if kind == "robin" else 1)
        for layer, s in enumerate(self.edges[1:-1]):
            pairs = zip(self._rows(layer, s), self._rows(layer + 1, s), strict=True)
            rows += [before - after for before, after in pairs]
        system = MP.matrix([list(row / MP.norm(row[: 2 * count], "inf")) for row in rows])
        solution = MP.lu_solve(system[:, : 2 * count], -system[:, 2 * count])
        self.coefficients = [*solution, 1]

    def _rows(self, layer: int, s: Any) -> tuple[Any, Any]:
        """Return X and k X' at s, as rows that act on all the unknown coefficients and on 1."""
        k, f = _mp(self.wall.conductivities[layer]), _mp(self.wall.sources[layer])
        t, w = s - self.edges[layer], self.wavenumber
        if w:
            terms = [(MP.cosh(w * t), w * MP.sinh(w * t)), (MP.sinh(w * t), w * MP.cosh(w * t))]
            terms.append((0, 0))
        elif self.wall.is_tube:
            terms = [(1, 0), (MP.log(s), 1 / s), (-f * s**2 / (4 * k), -f * s / (2 * k))]
        else:
            terms = [(1, 0), (t, 1), (-f * t**2 / (2 * k), -f * t / k)]
        size = 2 * len(self.wall.conductivities) + 1
        u, flux = MP.zeros(size, 1), MP.zeros(size, 1)
        for place, (value, slope) in zip((2 * layer, 2 * layer + 1, size - 1), terms, strict=True):
            u[place], flux[place] = value, k * slope
        return u, flux

    def value(self, layer: int, s: Any) -> Any:
        return MP.fdot(self._rows(layer, s)[0], self.coefficients)

    def flux(self, layer: int, s: Any) -> Any:
        return MP.fdot(self._rows(layer, s)[1], self.coefficients)

    def integral(self, layer: int) -> Any:
        """Return the integral of X over a layer, with the weight of a tube if it is one."""
        a, b = self.edges[layer : layer + 2]
        if not self.wall.is_tube:  # Simpson's rule is exact for a parabola
            values = [self.value(layer, s) for s in (a, (a + b) / 2, b)]
            return (b - a) * MP.fdot([1, 4, 1], values) / 6
        constant, logarithm = self.coefficients[2 * layer : 2 * layer + 2]
        curvature = _mp(self.wall.sources[layer]) / _mp(self.wall.conductivities[layer])

        def primitive(s: Any) -> Any:
            of_logarithm = s**2 * (2 * MP.log(s) - 1) / 4
            return constant * s**2 / 2 + logarithm * of_logarithm - curvature * s**4 / 16

        return 2 * MP.pi * (primitive(b) - primitive(a))


def draw_wall(seed: int, dim: int) -> Wall:
    """Return a wall. Each extreme is drawn apart, and is left mild about half of the time."""
    random = np.random.default_rng([dim, seed])

    def chance(probability: float = 0.5) -> bool:
        return bool(random.random() < probability)

    def power(low: float, high: float) -> Decimal:
        return Decimal(f"{10 ** random.uniform(low, high):.2e}")

    def share() -> Decimal:
        return Decimal(f"{random.uniform(0.05, 0.95):.3f}")

    length, is_tube = power(-9, 6), dim == 1 and chance(0.2)
    start, low = (length * power(0, 7) if chance() else Decimal(0) for _ in range(2))
    if is_tube:
        start = length * power(-9, 7)
    shares = {Decimal(0), Decimal(1), *(share() for _ in range(random.integers(3)))}
    if chance(0.7):
        beside, thickness = sorted(shares)[random.integers(len(shares))], power(-9, -2)
        shares.add(beside + thickness if beside < 1 else beside - thickness)
    edges = tuple(DECIMALS.add(start, length * own) for own in sorted(shares))
    width, base = length * power(-0.3, 0.3), power(-3, 3)

    decades = random.uniform(0, 20 if chance(0.7) else 3)
    conductivities = tuple(
        base * power(*[decades * (chance() if chance(0.7) else random.random())] * 2)
        for _ in edges[1:]
    )
    resistance = sum((b - a) / k for (a, b), k in zip(pairwise(edges), conductivities, strict=True))
    level, rise = random.choice([Decimal(0), Decimal("293.15"), Decimal(10**5)]), power(0, 2)
    inflow = Decimal(f"{rise / resistance:.2e}")
    sources = tuple(
        Decimal(f"{inflow / (b - a) * share():.2e}") if chance(0.25) else Decimal(0)
        for a, b in pairwise(edges)
    )

    def face(value: Decimal, kinds: list[str]) -> Face:
        kind = str(random.choice(kinds))
        if kind == "robin":
            return Face(kind, value, power(-3, 20))
        return Face(kind, inflow if kind == "neumann" else value)

    held = ["dirichlet", "robin"]
    faces = face(level + rise, held), face(level, [*held, *held, "neumann"])
    layer = random.integers(len(edges) - 1)
    across = DECIMALS.add(edges[layer], (edges[layer + 1] - edges[layer]) * share())
    return Wall(
        dim=dim,
        axis=int(random.integers(dim)),
        edges=edges,
        span=(low, low + width),
        conductivities=conductivities,
        sources=sources,
        faces=faces,
        rise=rise,
        ripple=rise * share() if dim == 2 and chance() else Decimal(0),
        point=(across, low + width * share()),
        cells=int(random.integers(1, {1: 9, 2: 5, 3: 3}[dim])),
        is_tube=is_tube,
    )


def _mp(value: Decimal) -> Any:
    return MP.mpf(str(value))

"""The child process that builds a geometry with Open CASCADE, and meshes it with Netgen.

Its libraries clash with torch's and can crash on a bad geometry, so no other process loads them.
It works on a copy of the geometry of about unit size, which suits their absolute tolerances.
"""

import os
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.processes import parent


class GeometryError(Exception):
    """A geometry cannot be meshed. The arguments are a shape's place or None, and the reason."""


class Mesher:
    """Answers the parent's requests, each of which is the name of a method and its arguments."""

    def __init__(self) -> None:
        from netgen import meshing, occ

        self.occ, self.meshing = occ, meshing
        self.shape: Any = None
        self.mesh: Any = None
        self.dim = 0

    def build(
        self, solids: list[dict[str, Any]], dim: int, smallest: float, shifts: list[Array]
    ) -> dict[str, Any]:
        """Combine shapes in order, and pair the sides that some `shifts` take onto each other."""
        self.dim, parts = dim, dict[int, Any]()
        for place, solid in enumerate(solids):
            shape = self._primitive(**solid["primitive"])
            parts = {
                n: part * shape if solid["keep"] else part - shape for n, part in parts.items()
            }
            parts = {n: part for n, part in parts.items() if len(self._bodies(part))}
            if not (solid["cut"] or solid["keep"]):
                earlier = parts.get(solid["body"])
                parts[solid["body"]] = shape if earlier is None else self._fused(earlier, shape)
            if not parts:
                raise GeometryError(
                    place, "leaves nothing of the shapes before it. Check its size and its place"
                )
            if any(self._thinnest(part) < smallest for part in parts.values()):
                raise GeometryError(
                    place,
                    f"makes a detail below {smallest:g} of the whole, which is too small to mesh. "
                    "Enlarge that, or make the two outlines there coincide",
                )
        for place, part in parts.items():
            self._bodies(part).name = str(place)
        self.shape = self.occ.Glue([body for part in parts.values() for body in self._bodies(part)])
        for number, shift in enumerate(shifts):
            self._identify(np.pad(shift, (0, 3 - dim)), f"seam {number}")
        return self._described()

    def read(self, path: str) -> dict[str, Any]:
        """Read a STEP file. The answer has the centre and the scale of the copy, in millimetres."""
        shape = self.occ.OCCGeometry(path).shape
        self.dim = 3 if len(shape.solids) else 2
        low, high = self._box(shape)
        if not len(shape.faces) or (self.dim == 2 and (high - low)[2] > 1e-6 * (high - low).max()):
            raise GeometryError(
                None, "has no solid, and no flat face across z. Export a solid body"
            )
        centre, scale = (low + high) / 2, 2.0 ** np.round(np.log2((high - low).max()))
        bodies = list(self._bodies(shape))
        names = [body.name for body in bodies]
        for place, body in enumerate(bodies):
            body.name = str(place)
        shape = self.occ.Glue(bodies) if len(bodies) > 1 else bodies[0]
        self.shape = shape.Move(self.occ.Vec(*-centre)).Scale(self.occ.Pnt(0, 0, 0), 1 / scale)
        return self._described() | {"centre": centre, "scale": scale, "bodies": names}

    def generate(
        self, size: float, per_radius: float, grading: float, limits: list[tuple[Array, float]]
    ) -> dict[str, Array]:
        """Mesh it, with cells no larger than the `limits` at some points."""
        settings = self.meshing.MeshingParameters(
            maxh=size, curvaturesafety=per_radius, grading=grading
        )
        for point, limit in limits:
            settings.RestrictH(*np.pad(point, (0, 3 - self.dim)), limit)
        self.mesh = mesh = self.occ.OCCGeometry(self.shape, dim=self.dim).GenerateMesh(settings)
        by_dimension = mesh.Elements1D(), mesh.Elements2D(), mesh.Elements3D()
        facets, cells = (each.NumPy() for each in by_dimension[self.dim - 2 : self.dim])
        bodies = {
            index: int(mesh.GetMaterial(index)) for index in map(int, np.unique(cells["index"]))
        }
        sides = {
            index: int(mesh.GetBCName(index - 1)) for index in map(int, np.unique(facets["index"]))
        }
        if not len(cells) or set(bodies.values()) != {
            int(body.name) for body in self._bodies(self.shape)
        }:
            raise GeometryError(None, "could not be filled with cells. Try a smaller `size`")
        return {
            "points": np.array(mesh.Coordinates())[:, : self.dim],
            "cells": cells["nodes"][:, : self.dim + 1].astype(np.int64) - 1,
            "bodies": np.array([bodies[index] for index in cells["index"]]),
            "facets": facets["nodes"][:, : self.dim].astype(np.int64) - 1,
            "sides": np.array([sides[index] for index in facets["index"]]),
        }

    def curve(self, degree: int, nodes: Array) -> Array:
        """Return the points (cells, nodes, d) of each curved cell at some barycentric nodes."""
        self.mesh.Curve(degree)
        count = len(self.mesh.Elements3D() if self.dim == 3 else self.mesh.Elements2D())
        points = np.zeros((count, len(nodes), self.dim))
        self.mesh.CalcElementMapping(np.ascontiguousarray(nodes[:, :-1]), points)
        return points

    def _described(self) -> dict[str, Any]:
        """Number the sides, and return the names that they had, with the size of the whole."""
        sides = list(dict.fromkeys(self._sides(self.shape)))
        names = [side.name for side in sides]
        for number, side in enumerate(sides):
            side.name = str(number)
        low, high = self._box(self.shape)
        measure = sum(abs(body.mass) for body in self._bodies(self.shape))
        return {"dim": self.dim, "sides": names, "size": (high - low).max(), "measure": measure}

    def _primitive(self, kind: str, points: Array, radii: Array) -> Any:
        occ = self.occ
        first, *_, last = (*map(tuple, points), tuple(points[-1]))
        if kind == "polygon":
            pen = occ.WorkPlane().MoveTo(*first)
            for point in points[1:]:
                pen.LineTo(*point)
            return pen.Close().Face()
        if kind == "ellipse" and radii[0] == radii[1]:
            return occ.WorkPlane().Circle(*first, radii[0]).Face()
        if kind == "ellipse":
            axes = occ.gp_Ax2d(occ.gp_Pnt2d(*first), occ.gp_Dir2d(*np.eye(2)[radii.argmax()]))
            return occ.Ellipse(axes, radii.max(), radii.min()).Face()
        if kind == "cylinder":
            axis = points[1] - points[0]
            return occ.Cylinder(first, tuple(axis), r=radii[0], h=np.linalg.norm(axis))
        return occ.Box(first, last) if kind == "box" else occ.Sphere(first, radii[0])

    def _fused(self, first: Any, second: Any) -> Any:
        """Return the union of two shapes, with no side between them."""
        return (first + second).UnifySameDomain()

    def _bodies(self, shape: Any) -> Any:
        return shape.solids if self.dim == 3 else shape.faces

    def _sides(self, shape: Any) -> Any:
        return shape.faces if self.dim == 3 else shape.edges

    def _thinnest(self, shape: Any) -> float:
        """Return the least of its edges' lengths and its bodies' thicknesses. A pole is no edge."""
        lengths = [length for edge in shape.edges if (length := edge.mass) > 1e-12]
        widths = [
            2 * abs(body.mass) / sum(side.mass for side in self._sides(body))
            for body in self._bodies(shape)
        ]
        return float(min(lengths + widths))

    def _box(self, shape: Any) -> Array:
        return np.array([[corner.x, corner.y, corner.z] for corner in shape.bounding_box])

    def _identify(self, shift: Array, name: str) -> None:
        sides = list(dict.fromkeys(self._sides(self.shape)))
        centres = np.array([[side.center.x, side.center.y, side.center.z] for side in sides])
        gaps = np.abs(centres[:, None] + shift - centres).max(axis=2)
        for first, second in np.argwhere(gaps < 1e-7):
            if np.isclose(sides[first].mass, sides[second].mass, rtol=1e-7):
                translation = self.occ.gp_Trsf.Translation(self.occ.Vec(*shift))
                sides[first].Identify(sides[second], name, trafo=translation)


def serve() -> None:
    """Answer requests until the parent goes. An answer is a result, or a refusal's arguments."""
    channel, mesher = parent(on_close=lambda: os._exit(0)), None
    while request := channel.receive():
        try:
            mesher = mesher or Mesher()
            channel.send({"result": getattr(mesher, request[0])(*request[1:])})
        except GeometryError as error:
            channel.send({"refusal": error.args})
        except Exception as error:
            channel.send(
                {"refusal": (None, f"could not be meshed ({str(error)[:100].strip()}). Check it")}
            )


if __name__ == "__main__":
    serve()

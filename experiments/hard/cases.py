"""The hard problems, the values that are known of them, and variations on them.

The files in problems/ are our own renderings of benchmarks by W. F. Mitchell (NISTIR 7668), NAFEMS
and ISO 10211. Each says in its first lines which one it is.
"""

import re
from pathlib import Path
from typing import Any

import meshio
import numpy as np

import vpinn_lightning as vp
from vpinn_lightning.mesh.refine import bisect
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.materials import DirichletCondition

FOLDER = Path(__file__).parent / "problems"
PLANE = [
    "peak",
    "sharp_peak",
    "laser_spot",
    "front",
    "steep_front",
    "slit",
    "checkerboard",
    "cooled_plate",
    "plate",
    "roof",
]
LAYERS = ["transport", "boundary_layer"]
SOLIDS = ["iron_bar", "fichera"]
POINT_VALUES: dict[str, dict[tuple[float, ...], float]] = {
    "cooled_plate": {(0.6, 0.2): 18.25376},
    "laser_spot": {(0, 0.005): 916.24},
    "roof": {
        (0, 0.0475): 7.06417,
        (0.015, 0.0415): 6.2723,
        (0.015, 0.0365): 16.33356,
        (0, 0): 16.76717,
        (0.5, 0): 18.33367,
    },
    "transport": {(0.5, 0.5): 0.5, (0.5, 0.02): 0.33741},
    "iron_bar": {(0.5, 0, 0.5): 0.805},
}
HEAT_FLOWS = {
    "cooled_plate": 10_287.95,
    "laser_spot": 25_066.28,
    "plate": 2326.223,
    "roof": 9.491449,
    "iron_bar": 0.540,
}
"""The flux through the part where the heat enters."""


def load(name: str, overrides: dict[str, Any] | None = None) -> vp.Config:
    """Return a problem's config, with default settings whatever an example's own are."""
    source = FOLDER / f"{name}.yaml" if (FOLDER / f"{name}.yaml").exists() else name
    content = {"problem": vp.load_config(source).problem, "tracking": {"name": name}}
    return vp.load_config(content, overrides)


class Variation:
    """A plane problem that is moved, rotated and rescaled at random, on a mesh refined at random.

    A similarity leaves the relative energy error alone, so the same targets apply.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name, self.seed, self.original = name, seed, load(name)
        self.problem = build_problem(self.original.problem)
        self.random = np.random.default_rng(seed)
        self.angle, self.scale = self.random.uniform(0, 2 * np.pi), 10 ** self.random.uniform(-2, 2)
        self.shift = self.random.uniform(-3, 3, 2) * self.scale * self.problem.mesh.extent
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        self.rotation = np.array([[cos, -sin], [sin, cos]])

    def move(self, points: Any) -> Any:
        """Return the images of points (n, 2) of the original problem."""
        return self.scale * np.asarray(points) @ self.rotation.T + self.shift

    def config(self, folder: Path, overrides: dict[str, Any] | None = None) -> vp.Config:
        """Write the variation's mesh to a folder, and return its config."""
        mesh = self.problem.mesh
        problem = self.problem.refined(bisect(mesh, self.random.random(len(mesh)) < 0.15))
        mesh, path = problem.mesh, folder / f"{self.name}_{self.seed}.vtu"
        cells = [("triangle", mesh.cells), ("line", mesh.facets[mesh.boundary])]
        tags = [problem.cell_materials + 1, problem.facet_conditions[mesh.boundary] + 101]
        points = np.pad(self.move(mesh.points), ((0, 0), (0, 1)))
        meshio.write(path, meshio.Mesh(points, cells, cell_data={"material": tags}))

        regions = [self._region(number, own) for number, own in enumerate(problem.materials)]
        boundary = [self._condition(number, own) for number, own in enumerate(problem.conditions)]
        section = {"mesh": str(path), "regions": regions, "boundary": boundary}
        content = {"problem": section, "training": {"seed": self.seed}}
        return vp.load_config(content | {"tracking": {"name": self.name}}, overrides)

    def _region(self, number: int, material: Any) -> dict[str, Any]:
        beta = np.array([float(component.tree) for component in material.advection])
        return {
            "group": number + 1,
            "diffusion": self._moved(material.diffusion),
            "advection": (self.rotation @ beta / self.scale).tolist(),
            "source": self._moved(material.source, self.scale**-2),
            "exact": self._moved(material.exact),
        }

    def _condition(self, number: int, condition: Any) -> dict[str, Any]:
        if isinstance(condition, DirichletCondition):
            return {"group": number + 101, "dirichlet": self._moved(condition.value)}
        parts = {"coefficient": condition.coefficient, "value": condition.value}
        robin = {key: self._moved(part, 1 / self.scale) for key, part in parts.items()}
        return {"group": number + 101, "robin": robin}

    def _moved(self, function: Any, factor: float = 1.0) -> str | None:
        """Return a datum's expression in the new coordinates, or None if it was derived."""
        if function is None or function.text is None:
            return None
        (a, b), (c, d) = (self.rotation.T / self.scale).tolist()
        x, y = (f"({axis} - {at!r})" for axis, at in zip("xy", self.shift.tolist(), strict=True))
        old = {"x": f"({a!r}*{x} + {b!r}*{y})", "y": f"({c!r}*{x} + {d!r}*{y})"}
        text = re.sub(r"\b[xy]\b", lambda found: old[found[0]], function.text)
        return f"{float(factor)!r} * ({text})"

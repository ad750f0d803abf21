"""The solution sampled on a mesh that is fine enough to draw."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.true_error import exact_mean
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.quadrature import chunks
from vpinn_lightning.mesh.refine import subdivision
from vpinn_lightning.mesh.topology import Mesh, unique_rows
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.laws.linear import Jet
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.problem import Problem

WANTED_CELLS = {1: 500, 2: 2000, 3: 10_000}
"""A picture has about this many cells or more, so that it looks smooth."""
MAX_CELLS = 200_000
"""It has no more than this, unless the mesh itself does, so that drawing it takes seconds."""
SINGULAR_INSET = 0.5
"""What is unbounded at a vertex is taken this far towards a centroid, as a fraction of a piece."""


@dataclass(frozen=True)
class Display:
    """A subdivided mesh with the solution at its points.

    Points are not shared across an interface or a sheet, so the flux keeps its jump there.
    """

    points: Array
    cells: Indices
    parents: Indices
    values: Array
    gradient: Array
    flux: Array
    """The physical flux, -mu grad u."""
    exact: Array | None
    has_infinite_energy: bool
    """Whether the flux has a pole that would take up the whole of a colour scale."""

    def point_data(self) -> dict[str, Array]:
        """Return its arrays by their names in solution.vtu."""
        data = {"u": self.values, "gradient": self.gradient, "flux": self.flux}
        if self.exact is not None:
            data |= {"exact": self.exact, "error": self.exact - self.values}
        return data


class Lattice(NamedTuple):
    """A mesh whose cells are each cut into `parts` along every edge."""

    points: Array
    """Its points (n, 1, d), which lie in the cells `owners`."""

    cells: Indices
    owners: Indices
    vertices: Indices
    """The vertex of the mesh that each point is, or -1."""

    parts: int
    parents: Indices

    @classmethod
    def of(cls, problem: Problem, degree: int) -> "Lattice":
        """Cut each cell as the test degree suggests, or more if there are few.

        Once the time is up, only a mesh of few cells is cut.
        """
        return cls.on(problem.mesh, _zones(problem), degree)

    @classmethod
    def on(cls, mesh: Mesh, zones: Indices, degree: int) -> "Lattice":
        """Cut a mesh in that way. Cells share their points only within each of some `zones`."""
        dim = mesh.dim
        wanted = int(np.ceil((WANTED_CELLS[dim] / len(mesh)) ** (1 / dim)))
        wanted = wanted if is_time_up() else max(degree, wanted)
        parts = max(1, min(wanted, int((MAX_CELLS / len(mesh)) ** (1 / dim))))
        lattice, pieces = unique_rows(
            np.rint(subdivision(dim, parts) * parts).astype(int).reshape(-1, dim + 1)
        )

        # A lattice point is named by its cell's zone, and by the vertices that it is a mean of.
        corners = np.array([np.repeat(np.arange(dim + 1), counts) for counts in lattice])
        zones = np.broadcast_to(zones[:, None, None], (len(mesh), len(lattice), 1))
        _, numbers = unique_rows(np.dstack([zones, mesh.cells[:, corners]]).reshape(-1, parts + 1))
        owners, nodes = np.divmod(np.unique(numbers, return_index=True)[1], len(lattice))
        points = mesh.place(mesh.cells[owners], lattice[nodes, None] / parts)
        cells = numbers.reshape(len(mesh), -1)[:, pieces].reshape(-1, dim + 1)
        flipped = np.linalg.det(points[cells[:, 1:], 0] - points[cells[:, :1], 0]) < 0
        cells[flipped, :2] = cells[flipped, 1::-1]
        is_vertex = lattice[nodes].max(axis=1) == parts
        vertices = np.where(is_vertex, mesh.cells[owners, corners[nodes, 0]], -1)
        return cls(points, cells, owners, vertices, parts, np.arange(len(mesh)).repeat(parts**dim))


def display(problem: Problem, field: Field, degree: int) -> Display:
    """Sample a field on the `Lattice` for a test degree."""
    mesh, (points, cells, owners, vertices, parts, parents) = (
        problem.mesh,
        Lattice.of(problem, degree),
    )
    samples = [field(points[rows], owners[rows]) for rows in chunks(np.arange(len(points)), 1)]
    values = np.concatenate([sample.value[:, 0] for sample in samples])
    gradient = np.concatenate([sample.gradient[:, 0] for sample in samples])
    if len(rows := np.flatnonzero(np.isin(vertices, problem.singular_vertices))):
        inwards = mesh.centroids[owners[rows], None] - points[rows]
        beside = field(points[rows] + SINGULAR_INSET / parts * inwards, owners[rows])
        is_infinite = np.isin(vertices[rows], problem.infinite_vertices)
        is_pole = is_infinite & ~np.isin(vertices[rows], problem.jump_vertices)
        gradient[rows], values[rows[is_pole]] = beside.gradient[:, 0], beside.value[is_pole, 0]
    u = Jet(values[:, None], gradient[:, None])
    flux = -problem.flux(points, owners, u)[:, 0]
    exact = None
    if problem.has_exact:
        mean = exact_mean(WeakForm(problem, CHECKS.balance_precision))
        exact = problem.by_material(_exact, points, owners)[:, 0] - mean
    has_poles = bool(len(problem.infinite_vertices))
    return Display(points[:, 0], cells, parents, values, gradient, flux, exact, has_poles)


def _zones(problem: Problem) -> Indices:
    """Return a label for each cell, such that the flux is continuous among cells of one label.

    A sheet need not part the mesh, so each cell that touches one has a label of its own.
    """
    mesh = problem.mesh
    zones = mesh.pieces(problem.cell_materials, problem.interfaces)
    is_at_sheet = np.isin(mesh.cells, mesh.facets[problem.sheets]).any(axis=1)
    return np.where(is_at_sheet, len(mesh) + np.arange(len(mesh)), zones)


def _exact(material: Material, points: Array) -> Array:
    assert material.exact is not None
    return material.exact(points)

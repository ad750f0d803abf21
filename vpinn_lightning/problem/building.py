"""From the config's `problem` section to a checked `Problem`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from math import factorial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from vpinn_lightning.config.schema import (
    DIMENSIONS,
    BoundaryEntry,
    Data,
    OutputConfig,
    ProblemConfig,
    Shape,
)
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh import shapes
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.callables import TorchCallable, evaluate_callable
from vpinn_lightning.problem.checks import checked
from vpinn_lightning.problem.corners import find_corners
from vpinn_lightning.problem.declared import DeclaredTables, check_fields
from vpinn_lightning.problem.expressions import parse_function
from vpinn_lightning.problem.functions import Function
from vpinn_lightning.problem.junctions import find_junctions
from vpinn_lightning.problem.materials import Dirichlet, Material, Robin
from vpinn_lightning.problem.model import Geometry, Problem
from vpinn_lightning.problem.names import Names
from vpinn_lightning.problem.output_places import OutputPlaces
from vpinn_lightning.problem.selection import boundary_parts, first_matches, follow_selectors


def build_problem(
    config: ProblemConfig, outputs: Mapping[str, OutputConfig] | None = None
) -> Problem:
    """Read the mesh, cut it to follow the selectors, give it the data, and check the result."""
    names, given = Names.of(config), build_mesh(config.mesh)
    tables = DeclaredTables(config, outputs, given)
    followed = tables.followed()
    places = OutputPlaces(outputs or {}, followed.mesh, names)
    cut = follow_selectors(config, followed.mesh, places.sections, followed.kept)
    in_cells, on_boundary, *of_outputs = cut.sections
    mesh, regions = in_cells.mesh, first_matches(config.regions, in_cells)
    names, given_cells = tables.added_to(names, mesh), followed.given_cells[cut.given_cells]
    used, cell_materials = np.unique(regions, return_inverse=True)
    materials = tuple(_material(config, region, mesh.dim, names) for region in used)

    entries: Sequence[BoundaryEntry] | None = config.boundary
    matches = first_matches(entries or [], on_boundary)
    # Data that come from `exact` depend on the material beside the facet.
    beside = cell_materials[mesh.facet_sides[0][mesh.boundary]]
    pairs, numbers = np.unique(np.stack([matches, beside], axis=1), axis=0, return_inverse=True)
    conditions = []
    for match, number in pairs:
        material = materials[number]
        if entries is None:
            entry = BoundaryEntry(dirichlet=0 if material.exact is None else "exact")
        else:
            entry = entries[match] if match >= 0 else BoundaryEntry(neumann=0)
        behind = np.unique(mesh.facet_sides[0][mesh.boundary[matches == match]])
        own = names.on_cells(behind, entry.dirichlet)
        conditions.append(_condition(entry, material, f"problem.boundary[{match}]", own))
    facet_conditions = np.full(len(mesh.facets), -1)
    facet_conditions[mesh.boundary] = numbers.ravel()

    none = np.empty(0, dtype=np.int64)
    problem = Problem(
        mesh=mesh,
        materials=materials,
        cell_materials=cell_materials,
        conditions=tuple(conditions),
        facet_conditions=facet_conditions,
        boundary_parts=boundary_parts(entries or [], matches, mesh),
        unmatched_facets=0 if entries is None else int((matches < 0).sum()),
        singular_vertices=none,
        jump_vertices=none,
        failed_assumptions=(),
        geometry=Geometry(given_cells, mesh is not given, max(cut.closeness[:2])),
        outputs=places.on_cut_mesh(mesh, of_outputs, cut.closeness[2:], names),
        names=names,
    )
    check_fields(problem)
    problem = checked(problem)
    exponents = {c.vertex: c.exponent(1) for c in find_corners(problem) if c.is_strong}
    exponents |= {j.vertex: j.modes[0].exponent for j in find_junctions(problem) if j.is_strong}
    singular = np.union1d(problem.singular_vertices, np.array(list(exponents), dtype=np.int64))
    return replace(problem, singular_vertices=singular, singular_exponents=exponents)


def build_mesh(source: Path | Shape) -> Mesh:
    """Return the mesh in a file, or that of a built-in shape."""
    if isinstance(source, Path):
        if source.name in DIMENSIONS and not source.exists():
            raise InputError(f"problem.mesh: for a built-in shape, write {{shape: {source.name}}}.")
        from vpinn_lightning.mesh.reading import read_mesh  # meshio is slow to import

        return read_mesh(source)
    dim = DIMENSIONS[source.shape]
    count = source.cells**dim * factorial(dim) * (3 if source.shape == "lshape" else 1)
    if count > MAX_CELLS:
        raise InputError(
            f"problem.mesh.cells: {source.cells} a side makes {count:,} cells, past the limit of "
            f"{MAX_CELLS:,} that keeps a job in memory. Use fewer."
        )
    if source.shape == "lshape":
        return shapes.lshape(source.cells)
    return shapes.box(source.bounds or [(0, 1)] * dim, source.cells)


def _material(config: ProblemConfig, region: int, dim: int, names: Names) -> Material:
    """Return a region's material, which falls back on the problem's keys. Region -1 is the rest."""
    layers: list[tuple[str, Data]] = [("problem", config)]
    if region >= 0:
        layers.insert(0, (f"problem.regions[{region}]", config.regions[region]))

    def lookup(name: str, default: Any) -> tuple[Any, str]:
        given = ((getattr(data, name), f"{prefix}.{name}") for prefix, data in layers)
        return next((pair for pair in given if pair[0] is not None), (default, f"problem.{name}"))

    def scalar(name: str, default: float | None) -> Any:
        value, key = lookup(name, default)
        own = names.without_fields() if name == "exact" else names
        return None if value is None else parse_function(value, dim, key, own)

    mu, sigma, u = scalar("diffusion", 1), scalar("reaction", 0), scalar("exact", None)
    beta = _vector(*lookup("advection", (0,)), dim, names)
    material = Material(mu, beta, sigma, scalar("source", 0), u)
    if u is not None and lookup("source", None)[0] is None:
        return replace(material, source=material.derived_source())
    return material


def _vector(given: Sequence[Any], key: str, dim: int, names: Names) -> tuple[Function, ...]:
    """Return d components, from d formulas, a single zero, or one callable that gives them all."""
    if len(given) == 1 and given[0] in (0, "0"):
        given = [0] * dim
    elif len(given) == 1 and callable(whole := given[0]) and dim > 1:
        given = [partial(_component, whole, key, axis) for axis in range(dim)]
    if len(given) != dim:
        raise InputError(
            f"{key} has length {len(given)}, but the mesh is {dim}D. Give {dim} component(s)."
        )
    return tuple(parse_function(component, dim, key, names) for component in given)


def _component(vector: TorchCallable, key: str, axis: int, points: Tensor) -> Tensor:
    return evaluate_callable(vector, points, key, points.shape[1])[:, axis]


def _condition(
    entry: BoundaryEntry, material: Material, key: str, names: Names
) -> Dirichlet | Robin:
    """Return an entry's condition beside a material, from which `exact` data are derived."""
    dim = material.diffusion.dim
    zero = parse_function(0, dim, key)
    if entry.dirichlet is not None:
        given, alpha, key = entry.dirichlet, None, f"{key}.dirichlet"
    elif entry.robin is None:
        given, alpha, key = entry.neumann, zero, f"{key}.neumann"
    else:
        alpha = parse_function(entry.robin.coefficient, dim, f"{key}.robin.coefficient", names)
        given, key = entry.robin.value, f"{key}.robin.value"

    if not (isinstance(given, str) and given.strip().lower() == "exact"):
        value = parse_function(given, dim, key, names)
        return Dirichlet(value) if alpha is None else Robin(alpha, value, (zero,) * dim)
    u = material.exact
    if u is None:
        raise InputError(f"{key} is `exact`, but problem.exact is not given. Give it, or a value.")
    if alpha is None:
        return Dirichlet(u)
    return material.derived_robin(alpha, key)

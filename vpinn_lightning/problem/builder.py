"""From the config's `problem` section to a checked `Problem`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.config.outputs import OutputConfig
from vpinn_lightning.config.problem import Data, ProblemConfig
from vpinn_lightning.errors import InputError, unknown
from vpinn_lightning.expressions.names import Names, spelled
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import MODEL
from vpinn_lightning.problem.building import Builder, Inputs
from vpinn_lightning.problem.checks import checked
from vpinn_lightning.problem.conditions.boundary import FacetEntries
from vpinn_lightning.problem.conditions.inner import with_slits_opened
from vpinn_lightning.problem.conditions.periodic import with_seams
from vpinn_lightning.problem.declared_fields import check_fields
from vpinn_lightning.problem.laws.nonlinear.linear_part import with_nonlinearities_separated
from vpinn_lightning.problem.laws.tensors import read_diffusion
from vpinn_lightning.problem.materials import (
    BoundaryCondition,
    Material,
)
from vpinn_lightning.problem.outputs import BoundaryFlux, Output
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.selection import check_rest, first_matches
from vpinn_lightning.problem.singularities.corners import find_corners
from vpinn_lightning.problem.singularities.junctions import find_junctions
from vpinn_lightning.problem.singularities.singular_points import (
    with_jumps_at_vertices,
    with_point_sources,
)
from vpinn_lightning.problem.systems.builder import SystemBuilder
from vpinn_lightning.problem.systems.equations import looked_up
from vpinn_lightning.problem.vectors import read_vector


class ProblemData(NamedTuple):
    """A problem's expressions, in the order in which its cells and its facets refer to them."""

    materials: tuple[Material, ...]
    conditions: tuple[BoundaryCondition, ...]
    facet_conditions: Indices
    outputs: tuple[Output, ...]


def build_problem(
    config: ProblemConfig,
    outputs: Mapping[str, OutputConfig] | None = None,
    inputs: Inputs | None = None,
) -> Problem:
    """Read the mesh, cut it to follow the selectors, give it the data, and check the result.

    If the config's files have been read already, they may be passed as `inputs`.
    """
    builder = SystemBuilder if config.is_system else ProblemBuilder
    return builder(config, outputs, inputs).problem()


class ProblemBuilder(Builder):
    """Builds the problem of one scalar equation."""

    def __init__(
        self,
        config: ProblemConfig,
        outputs: Mapping[str, OutputConfig] | None,
        inputs: Inputs | None,
    ) -> None:
        super().__init__(config, outputs, inputs)
        self._config = config = config.as_scalar()
        _check_outputs(outputs or {}, self.names.unknowns[0])
        in_cells, on_boundary, *_ = self._cut.sections
        regions = first_matches(config.regions, in_cells)
        check_rest(config, in_cells)
        self._regions, self._cell_materials = np.unique(regions, return_inverse=True)
        self._entries = FacetEntries.of(
            config.boundary, on_boundary, self._mesh, regions, self.names
        )
        self._geometry = replace(self._geometry, inner_conditions=self._entries.inner_meanings())

    def data(self, names: Names) -> ProblemData:
        """Parse the config's expressions, in which the names stand for what `names` says."""
        mesh = self._mesh
        materials = tuple(_material(self._config, region, mesh, names) for region in self._regions)
        return ProblemData(
            materials,
            *self._entries.conditions(materials, self._cell_materials, names),
            self._outputs(names),
        )

    def _checked(self, names: Names) -> Problem:
        none = np.empty(0, dtype=np.int64)
        problem = Problem(
            mesh=self._mesh,
            cell_materials=self._cell_materials,
            boundary_parts=self._entries.parts(),
            unmatched_facets=self._entries.unmatched,
            singular_vertices=none,
            jump_vertices=none,
            failed_assumptions=tuple(
                self._cut.lost_layers if self._config.cut_mesh == "float32" else ()
            ),
            geometry=self._geometry,
            names=names,
            distortions=self._distortions,
            **self.data(names)._asdict(),
        )
        return _completed(problem, self._config)


def _completed(problem: Problem, config: ProblemConfig) -> Problem:
    """Check a problem, and give it its seams, its slits and its singular points."""
    check_fields(problem)
    _check_fluxes(problem)
    problem = with_nonlinearities_separated(problem)
    problem = with_slits_opened(with_seams(problem, config.boundary or ()))
    if config.cut_mesh is not False:
        problem = with_jumps_at_vertices(problem)
    problem = checked(with_point_sources(problem, config.point_sources or ()))
    exponents = {c.vertex: c.exponent(1) for c in find_corners(problem) if c.is_strong}
    exponents |= {j.vertex: j.modes[0].exponent for j in find_junctions(problem) if j.is_strong}
    singular = np.union1d(problem.singular_vertices, np.array(list(exponents), dtype=np.int64))
    return _with_frames(replace(problem, singular_vertices=singular, singular_exponents=exponents))


def _with_frames(problem: Problem) -> Problem:
    """Return the problem on a mesh that is refined in the metric of mu, if mu is very anisotropic.

    Its layers are as thin as the root of its ratio, and so the cells in them come to be.
    """
    mesh = problem.mesh
    if not problem.has_tensor:
        return problem
    diffusion = problem.diffusion(mesh.centroids, np.arange(len(mesh)))
    if (
        diffusion.greatest_eigenvalue
        <= MODEL.greatest_singular_stretch**2 * diffusion.least_eigenvalue
    ).all():
        return problem
    return replace(problem, mesh=replace(mesh, frames=diffusion.isotropic_form(mesh.dim)[0]))


def _check_outputs(outputs: Mapping[str, OutputConfig], unknown_name: str) -> None:
    """Refuse an output that only a system has."""
    for name, output in outputs.items():
        if output.compliance is not None:
            raise InputError(f"outputs.{name}: a compliance needs problem.elasticity.")
        if output.of is not None and spelled(output.of) != spelled(unknown_name):
            raise InputError(f"outputs.{name}.of: " + unknown("unknown", output.of, [unknown_name]))


def _check_fluxes(problem: Problem) -> None:
    """Refuse the flux through facets inside the domain that have no condition, and so no side."""
    is_plain = problem.facet_conditions < 0
    is_plain[problem.mesh.boundary] = False
    for output in problem.outputs:
        if isinstance(output, BoundaryFlux) and is_plain[output.facets].any():
            raise InputError(
                f"outputs.{output.name}.flux: its group lies inside the domain and has no "
                "condition, so nothing enters there. Name a part of the boundary."
            )


def _material(config: ProblemConfig, region: int, mesh: Mesh, names: Names) -> Material:
    """Return a region's material, which falls back on the problem's keys. Region -1 is the rest."""
    dim = mesh.dim
    layers: list[tuple[str, Data]] = [("problem", config)]
    if region >= 0:
        layers.insert(0, (f"problem.regions[{region}]", config.regions[region]))

    lookup = partial(looked_up, layers)

    def scalar(name: str, default: float | None) -> Any:
        value, key = lookup(name, default)
        allowed = names.without_fields() if name == "exact" else names.with_gradient()
        return None if value is None else parse_function(value, dim, key, allowed)

    mu, tensor = read_diffusion(*lookup("diffusion", 1), dim, names.with_gradient())
    sigma, u = scalar("reaction", 0), scalar("exact", None)
    beta, flux = (
        read_vector(*lookup(name, (0,)), dim, names.with_gradient())
        for name in ("advection", "flux")
    )
    material = Material(
        mu,
        beta,
        sigma,
        scalar("source", 0),
        u,
        tensor,
        mesh.is_revolved,
        is_spherical=mesh.is_spherical,
        added_flux=flux if any(component.tree != 0 for component in flux) else (),
    )
    if u is not None and lookup("source", None)[0] is None:
        return replace(material, source=material.derived_source())
    return material

"""A boundary-value problem on a mesh: which material and condition hold where, and their law."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import pdist

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.functions import (
    Function,
    callables_in,
    finite_values,
    functions_in,
)
from vpinn_lightning.expressions.names import NO_NAMES, Names
from vpinn_lightning.expressions.piecewise import piecewise
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import CHECKS, NONLINEAR
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.problem.geometry import Geometry
from vpinn_lightning.problem.laws.linear import (
    ContactLaw,
    Curvature,
    Diffusion,
    Jet,
    Law,
    TensorDiffusion,
    dot,
)
from vpinn_lightning.problem.laws.nonlinear.flux_law import FluxLaw, flux_at
from vpinn_lightning.problem.laws.nonlinear.law import NonlinearLaw, Sites
from vpinn_lightning.problem.laws.nonlinear.terms import Nonlinearity, NonlinearTraits
from vpinn_lightning.problem.materials import (
    BoundaryCondition,
    ContactCondition,
    DirichletCondition,
    DirichletJump,
    Material,
    PointSource,
    RobinCondition,
)
from vpinn_lightning.problem.outputs import Output


@dataclass(frozen=True, eq=False)
class Problem:
    """A mesh with a material on each cell and a condition on each boundary facet."""

    mesh: Mesh
    materials: tuple[Material, ...]
    cell_materials: Indices
    conditions: tuple[BoundaryCondition, ...]
    facet_conditions: Indices
    """Each facet's place in `conditions`, which is -1 if it has none, as on a seam."""
    boundary_parts: dict[str, Indices]
    """The facets of each boundary group, and of each config entry that names no group."""
    unmatched_facets: int
    """How many facets of the user's mesh no entry took, and so have zero flux."""
    singular_vertices: Indices
    """The vertices where the solution or the data are singular, and quadrature must be graded."""
    jump_vertices: Indices
    """The vertices where the Dirichlet data jump."""
    failed_assumptions: tuple[str, ...]
    """The assumptions of the error bounds that do not hold, each as a clause for a message."""
    geometry: Geometry
    singular_exponents: Mapping[int, float] = field(default_factory=dict)
    """At a singular vertex where the solution is known to go as r^l, that exponent l."""
    outputs: tuple[Output, ...] = ()
    """The numbers that are wanted of the solution."""
    point_sources: tuple[PointSource, ...] = ()
    carried_jumps: tuple[DirichletJump, ...] = ()
    """The jumps in the Dirichlet data whose part of the solution is known in closed form."""
    is_floating: bool = False
    """Whether only fluxes are given, so that the solution is the one with mean zero."""
    names: Names = NO_NAMES
    """The parameters and the fields that its expressions may use."""
    nonlinear: NonlinearTraits | None = None
    """What is known of its nonlinear terms, if it has any."""
    distortions: Array | None = None
    """By what fraction of itself the rounding of the geometry may have stretched each cell."""
    measurements: Any = None
    """The `Measurements` of its solution, if the config has any."""
    builder: Any = None
    """The `Builder` that builds it again, if its data can be learned or trained."""

    @property
    def coordinate_count(self) -> int:
        """How many coordinates a point has: those of the mesh, and then any time."""
        return self.mesh.dim + self.names.has_time

    @property
    def time_spans(self) -> list[tuple[float, float]]:
        """The range of each of those coordinates that the mesh lacks."""
        return []

    @property
    def components(self) -> Sequence["Problem"]:
        """A scalar problem for each unknown, which has the constraints of that one."""
        return (self,)

    @property
    def has_singular_functions(self) -> bool:
        """Whether its corners have the shapes that are known in closed form."""
        return not self.has_nonlinear_flux

    @property
    def has_exact(self) -> bool:
        """Whether every material has an exact solution."""
        return all(material.exact is not None for material in self.materials)

    @property
    def is_linear(self) -> bool:
        """Whether its law is linear in u."""
        return self.nonlinear is None

    @property
    def is_symmetric(self) -> bool:
        """Whether there is no advection, so that a(u, v) = a(v, u)."""
        return all(beta.tree == 0 for material in self.materials for beta in material.advection)

    @property
    def has_only_dirichlet_constraints(self) -> bool:
        """Whether a solution need not be periodic, and need not have mean zero."""
        return not (self.mesh.seams or self.is_floating)

    @property
    def least_degree(self) -> int:
        """The least degree of finite elements that is worth solving with, for a first guess."""
        return 2 if self.nonlinear else 1

    @cached_property
    def dirichlet_facets(self) -> Indices:
        """The facets that have a Dirichlet condition."""
        return self._facets_with(DirichletCondition)

    @cached_property
    def contact_facets(self) -> Indices:
        """The facets that have a contact. Once the mesh is opened, they are those of its joints."""
        return self._facets_with(ContactCondition)

    def _facets_with(self, kind: type) -> Indices:
        is_of_kind = [isinstance(condition, kind) for condition in self.conditions]
        return np.flatnonzero(np.isin(self.facet_conditions, np.flatnonzero(is_of_kind)))

    @cached_property
    def free_facets(self) -> Indices:
        """All the other facets, on which a test function need not vanish."""
        return np.setdiff1d(np.arange(len(self.mesh.facets)), self.dirichlet_facets)

    @cached_property
    def natural_facets(self) -> Indices:
        """The facets that have a Neumann or Robin condition, or a contact."""
        return np.setdiff1d(np.flatnonzero(self.facet_conditions >= 0), self.dirichlet_facets)

    @cached_property
    def sheets(self) -> Indices:
        """Those of them that lie inside the domain."""
        return np.setdiff1d(self.natural_facets, self.mesh.boundary)

    @property
    def has_nonlinear_diffusion(self) -> bool:
        """Whether mu depends on u in some material, and none has a `FluxTerm`."""
        return self.nonlinear is not None and self.nonlinear.has_diffusion

    @property
    def has_flux_terms(self) -> bool:
        """Whether the flux of any material is more than mu(x, u) grad u."""
        return self.nonlinear is not None and self.nonlinear.has_flux

    @property
    def has_nonlinear_flux(self) -> bool:
        """Whether any such flux is not affine, so that the linear part only stands in for it."""
        return self.nonlinear is not None and bool(self.nonlinear.stand_ins)

    @property
    def nonlinearities(self) -> list[Nonlinearity]:
        """The terms that its materials and its conditions have beside their linear parts."""
        holders = *self.materials, *self.conditions
        return [term for holder in holders if (term := getattr(holder, "nonlinearity", None))]

    @property
    def ignores_level(self) -> bool:
        """Whether none of those changes when a constant is added to u."""
        return all(term.ignores_level for term in self.nonlinearities)

    @property
    def has_tensor(self) -> bool:
        """Whether mu is a tensor in any material."""
        return any(material.tensor for material in self.materials)

    @property
    def curvature(self) -> Curvature:
        """The second derivatives of u that the divergence of its flux needs, if it has one."""
        entries = (entry for material in self.materials for entry in material.diffusion_entries)
        may_jump = self.has_flux_terms or (self.has_nonlinear_diffusion and self.failed_assumptions)
        if may_jump or not all(entry.is_known_continuous for entry in entries):
            return False
        return "hessian" if self.has_tensor else True

    @property
    def reference_value(self) -> float:
        """A value of u at which every law is defined."""
        return self.nonlinear.reference if self.nonlinear else 0.0

    @property
    def is_held_by_linear_part(self) -> bool:
        """Whether the level of u needs no nonlinear term to hold it."""
        return self.nonlinear is None or self.nonlinear.is_held_by_linear_part

    @property
    def is_strongly_monotone(self) -> bool:
        """Whether its extended law is, so that it has exactly one solution."""
        is_plain = not (self.failed_assumptions or self.has_nonlinear_diffusion)
        return is_plain and self.is_held_by_linear_part

    def findings(self) -> dict[str, Any]:
        """Return the entries of result.json that say what was found of its law."""
        return {"nonlinear": self.nonlinear.findings()} if self.nonlinear else {}

    @cached_property
    def infinite_vertices(self) -> Indices:
        """The vertices at which the solution has infinite energy. A source on a line has not."""
        sources = np.array([source.vertex for source in self.point_sources], dtype=np.int64)
        return np.union1d(
            self.jump_vertices, sources[self.mesh.is_on_axis[sources] | (self.mesh.dim > 1)]
        )

    def counts_in_norm(self, points: Array) -> Array | float:
        """Return 0 within a small ball about each of those, and 1 elsewhere."""
        centers = self.mesh.points[self.infinite_vertices]
        if not len(centers):
            return 1.0
        return 1.0 * (KDTree(centers).query(points)[0] > CHECKS.jump_ball * self._diameter)

    def is_infinite_at(self, point: Array) -> bool:
        """Return whether a point is one of those where the solution has infinite energy."""
        distances = np.linalg.norm(self.mesh.points[self.infinite_vertices] - point, axis=1)
        return bool((distances <= OUTPUTS.on_facet * self.mesh.extent).any())

    @cached_property
    def _diameter(self) -> float:
        mesh = self.mesh
        outline = mesh.points[np.unique(mesh.facets[mesh.boundary])]
        return float(
            pdist(outline[ConvexHull(outline).vertices] if mesh.dim > 1 else outline).max()
        )

    @cached_property
    def interfaces(self) -> Indices:
        """The facets between two materials, and those on which a table makes mu or beta jump."""
        differs = self.cell_materials[self.mesh.neighbours] != self.cell_materials[:, None]
        return np.unique(self.mesh.cell_facets[differs | self.names.jumps(self.mesh)])

    @cached_property
    def facets_with_terms(self) -> Indices:
        """The facets that add to the weak form, or to the energy if beta . n can jump on them."""
        if self.is_symmetric:
            return self.natural_facets
        return np.union1d(self.natural_facets, self.interfaces)

    @cached_property
    def rounding(self) -> Array:
        """The rounding error of a coordinate, as a fraction of each cell's least height."""
        mesh = self.mesh
        return np.finfo(float).eps * np.abs(mesh.bounds).max() / mesh.heights.min(axis=1)

    def has_constant_data_on(self, cell: int) -> bool:
        """Return whether no datum of a cell, or of a condition on its facets, depends on x."""
        material, numbers = self.materials[self.cell_materials[cell]], self.facet_conditions
        data = [
            *material.diffusion_entries,
            *material.advection,
            material.reaction,
            material.source,
        ]
        for number in numbers[self.mesh.cell_facets[cell]]:
            if number >= 0:
                data.append((condition := self.conditions[number]).value)
                data += (
                    [condition.coefficient, *condition.flux]
                    if isinstance(condition, RobinCondition)
                    else []
                )
        return not material.nonlinearity and all(datum.tree.is_Number for datum in data)

    def refined(self, refinement: Refinement) -> Self:
        """Return the same problem on a finer mesh, whose cells and facets inherit their data."""
        parents = refinement.parent_facets
        return replace(
            self,
            mesh=refinement.mesh,
            cell_materials=self.cell_materials[refinement.parent_cells],
            facet_conditions=np.where(parents >= 0, self.facet_conditions[parents], -1),
            boundary_parts={
                name: np.flatnonzero(np.isin(parents, facets))
                for name, facets in self.boundary_parts.items()
            },
            outputs=tuple(output.refined(refinement) for output in self.outputs),
            distortions=None
            if self.distortions is None
            else self.distortions[refinement.parent_cells],
        )

    def rebuilt(self, refinement: Refinement) -> Self:
        """Return the problem as if it had been built on a finer mesh."""
        given_cells = self.geometry.given_cells[refinement.parent_cells]
        return replace(
            self.refined(refinement), geometry=replace(self.geometry, given_cells=given_cells)
        )

    def with_data_of(self, other: "Problem") -> Self:
        """Return it with the data of another, and all that follows from those. It may be finer."""
        of_mesh = {"mesh", "cell_materials", "facet_conditions", "boundary_parts", "distortions"}
        names = {part.name for part in fields(self)} - of_mesh - {"geometry", "outputs"}
        return replace(self, **{name: getattr(other, name) for name in names})

    def law_on(self, block: Any) -> Law:
        """Return the law on a `Block` of quadrature points, in cells or on facets."""
        if block.side is None:
            return self.law(block.points, block.cells)
        return self.facet_law(block.points, block.cells, block.side)

    @cached_property
    def callables(self) -> list[Any]:
        """The nodes of its data that are torch callables, or derivatives of those."""
        functions = functions_in((self.materials, self.conditions))
        trees = [each.tree for each in functions]
        trees += [tree for term in self.nonlinearities for tree in term.trees]
        return list(dict.fromkeys(node for tree in trees for node in callables_in(tree)))

    def with_raised(self, node: Any) -> Self:
        """Return it with one of those raised by 1 everywhere. Nothing is checked again."""

        def raised(data: Any) -> Any:
            if isinstance(data, Function):
                return replace(data, tree=data.tree.xreplace({node: node + 1}))
            if isinstance(data, Nonlinearity):
                return data.mapped(lambda tree: tree.xreplace({node: node + 1}))
            if not functions_in(data):
                return data
            if isinstance(data, tuple):
                return tuple(map(raised, data))
            return replace(
                data, **{key.name: raised(getattr(data, key.name)) for key in fields(data)}
            )

        return replace(self, materials=raised(self.materials), conditions=raised(self.conditions))

    def with_move_named(self, what: str, meant: Array, found: Array) -> Self:
        """Return the problem with a change named, if points were moved by more than rounding."""
        gaps = np.abs(found - meant)
        if (gaps <= CHECKS.roundings * np.spacing(np.abs(self.mesh.bounds).max(axis=0))).all():
            return self
        clause = f"{what} was moved by {np.linalg.norm(gaps, axis=-1).max():.2g}, to fit the mesh"
        return replace(self, geometry=self.geometry.changed(clause))

    def by_material(
        self, function: Callable[[Material, Array], Array], points: Array, cells: Indices
    ) -> Array:
        """Return function(material, points) for points (n, q, d) in cells (n,) of any materials."""
        numbers = self.cell_materials[cells]
        return piecewise(function, self.materials, numbers, points, self._inside(cells))

    def _inside(self, cells: Indices) -> Array | None:
        """Return a point inside each cell, if there are tables that need it to take a limit."""
        return self.mesh.centroids[cells] if self.names.fields else None

    def sites(self, points: Array, cells: Indices) -> Sites:
        """Return points (n, q, d) of cells (n,), with the nonlinear terms of their materials."""
        terms = [material.nonlinearity for material in self.materials]
        return Sites.of(terms, self.cell_materials[cells], points, self.mesh.centroids[cells])

    def diffusion(
        self, points: Array, cells: Indices, *, with_gradient: bool = False, u: Jet | None = None
    ) -> Diffusion:
        """Return the principal part of the law at points (n, q, d) of cells (n,).

        If mu depends on the solution, it is taken at u, or with none at the reference value.
        """
        diffusion: Diffusion
        if self.has_tensor:
            diffusion = TensorDiffusion(self.by_material(Material.diffusion_matrix, points, cells))
        else:
            diffusion = Diffusion(
                self.by_material(lambda material, at: material.diffusion(at), points, cells)
            )
        slope = (
            self.by_material(Material.diffusion_divergence, points, cells)
            if with_gradient
            else None
        )
        if u is not None and self.has_nonlinear_diffusion:
            sites = self.sites(points, cells)
            slope = None if slope is None else sites.diffusion_divergence(diffusion, u, slope)
            diffusion = sites.diffusion(diffusion, u)
        if slope is None:
            return diffusion
        if self.mesh.is_revolved:
            slope += (
                self.mesh.radial_power
                * diffusion.matrix(self.mesh.dim)[..., 0, :]
                / points[..., :1]
            )
        return replace(diffusion, mu_gradient=slope)

    def law(self, points: Array, cells: Indices) -> Law:
        """Return the law at points (n, q, d) of cells (n,), or refuse data that are unusable."""

        def sample(material: Material, at: Array) -> Array:
            scalars = material.diffusion, material.reaction, material.source
            vectors = *material.advection, *material.advection_divergence
            return finite_values([*scalars, *vectors], at)

        values = self.by_material(sample, points, cells)
        mu, sigma, f = np.moveaxis(values[..., :3], -1, 0)
        beta, divergence_terms = np.split(values[..., 3:], 2, axis=-1)
        self.check_diffusion(mu, points, cells)
        diffusion = self.diffusion(points, cells) if self.has_tensor else Diffusion(mu)
        law = Law.in_cells(diffusion, beta, sigma, f, divergence_terms)
        if len(rows := np.flatnonzero((law.absorption < 0).any(axis=1))):
            noise = self.by_material(Material.absorption_rounding, points[rows], cells[rows])
            law.absorption[rows] *= np.abs(law.absorption[rows]) > CHECKS.roundings * noise
        if not self.nonlinear:
            return law
        slight = NONLINEAR.regularization * diffusion.least_eigenvalue / self.mesh.extent**2
        return self._nonlinear_law(law, self.sites(points, cells), slight)

    def _nonlinear_law(self, linear: Law, sites: Sites, regularization: Array) -> Law:
        kind = FluxLaw if self.has_flux_terms else NonlinearLaw
        return kind(**vars(linear), sites=sites, regularization=regularization)

    def flux(self, points: Array, cells: Indices, u: Jet) -> Array:
        """Return the flux of u at points (n, q, d) of cells (n,), which may be on their facets."""
        diffusion = self.diffusion(points, cells, u=u)
        if not self.has_flux_terms:
            return diffusion.flux(u.gradient)
        return flux_at(self.sites(points, cells), diffusion, u)

    def facet_law(self, points: Array, cells: Indices, side: int) -> Law:
        """Return the law at points (n, q, d) on the facets opposite vertex `side` of cells (n,).

        The facets must be among `facets_with_terms`. An interface has an absorption only. Each side
        of a sheet has half of its condition. The faces of joints have to be asked for by
        themselves.
        """
        mesh = self.mesh
        facets, normal = mesh.cell_facets[cells, side], mesh.normals_at(points, cells, side)

        if (is_joint := mesh.across_joints[facets] >= 0).all() and is_joint.any():
            return self._contact_law(points, cells, side, normal)

        def sample(condition: BoundaryCondition | None, at: Array) -> Array:
            if not isinstance(condition, RobinCondition):
                return np.zeros((*at.shape[:-1], 2 + mesh.dim))
            return finite_values([condition.coefficient, condition.value, *condition.flux], at)

        numbers, inside = self.facet_conditions[facets], self._inside(cells)
        values = piecewise(sample, [*self.conditions, None], numbers, points, inside)
        shares = np.where(mesh.neighbours[cells, side] != cells, 0.5, 1.0)
        values *= shares[:, None, None]
        alpha, g = values[..., 0], values[..., 1] + dot(values[..., 2:], normal)
        law = Law.on_facets(alpha, g, self._outflow(points, cells, side, normal), mesh.dim)
        if not self.nonlinear:
            return law
        terms = [
            condition.nonlinearity if isinstance(condition, RobinCondition) else None
            for condition in self.conditions
        ]
        sites = Sites.of(terms, numbers, points, mesh.centroids[cells], shares)
        return self._nonlinear_law(law, sites, 0 * alpha)

    def _contact_law(self, points: Array, cells: Indices, side: int, normal: Array) -> Law:
        """Return the law on one face of a joint, or refuse one that has no meaning."""
        numbers = self.facet_conditions[self.mesh.cell_facets[cells, side]]
        conductances = piecewise(_values, self.conditions, numbers, points, self._inside(cells))
        faults = {"the conductance is negative": conductances < 0}
        if not self.is_symmetric:
            faults["the advection crosses it, which a contact cannot carry,"] = (
                self._outflow(points, cells, side, normal) != 0
            )
        for fault, is_found in faults.items():
            if is_found.any():
                key = self.conditions[numbers[is_found.any(axis=1).argmax()]].value.key
                raise InputError(
                    f"{key}: {fault} at {describe_point(points[is_found][0])}. Change that."
                )
        return ContactLaw.of(conductances, self.mesh.dim)

    def _outflow(self, points: Array, cells: Indices, side: int, normal: Array) -> Array:
        """Return beta . n on boundary facets, and this side's half of its jump on interfaces."""

        def advection(at: Array, holders: Indices) -> Array:
            return self.by_material(
                lambda material, x: finite_values(material.advection, x), at, holders
            )

        mesh = self.mesh
        is_interface = mesh.neighbours[cells, side] != cells
        near, other = advection(points, cells), advection(points, mesh.neighbours[cells, side])
        velocity = np.where(is_interface[:, None, None], (near - other) / 2, near)
        outflow = dot(velocity, normal)

        # Where beta is tangential or vanishes on the facet, it does so only to rounding.
        inside = advection(mesh.place(mesh.cells[cells], scattered(mesh.dim)), cells)
        speed = max(np.abs([near, other]).max(), np.abs(inside).max())
        noise = CHECKS.negligible_datum + CHECKS.roundings * self.rounding[cells, None]
        return np.where(np.abs(outflow) <= noise * speed, 0.0, outflow)

    def dirichlet_values(self, facets: Indices, points: Array) -> Array:
        """Return the Dirichlet data at points (n, q, d) of Dirichlet facets (n,)."""
        return piecewise(_values, self.conditions, self.facet_conditions[facets], points)

    def check_diffusion(self, mu: Array, points: Array, cells: Indices) -> None:
        """Refuse the problem unless mu (n, q) is positive at points (n, q, d) of cells (n,)."""
        if not (mu > 0).all():
            row, column = np.argwhere(~(mu > 0))[0]
            material = self.materials[self.cell_materials[cells[row]]]
            if material.tensor:
                matrix = material.diffusion_matrix(points[row, column])
                raise InputError(
                    f"{material.diffusion.key}: the tensor mu must be positive definite, "
                    f"but at {describe_point(points[row, column])} it has the eigenvalue "
                    f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
                )
            key = material.diffusion.key
            raise InputError(
                f"{key}: the diffusion mu must be positive everywhere, but it is "
                f"{mu[row, column]:.3g} at {describe_point(points[row, column])}."
            )


def _values(condition: BoundaryCondition, points: Array) -> Array:
    return finite_values([condition.value], points)[..., 0]

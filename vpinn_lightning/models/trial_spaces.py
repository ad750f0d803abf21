"""The three trial spaces, as maps from a model w to a function on the test mesh.

blended        w + singular functions + z, where the lift z makes it meet its constraints
distance       Phi w + lift, and z as well if that misses the data or has several heads
interpolated   the Lagrange interpolant of Phi w + lift on the coarse mesh
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, OnFinerMesh
from vpinn_lightning.fem.galerkin import galerkin_solution
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.constraints import Constraints, number_heads
from vpinn_lightning.models.envelope import Envelope
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.lift import Blending
from vpinn_lightning.models.model import Model, ModelField
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import MODEL, NONLINEAR


@dataclass(frozen=True, eq=False)
class Layout:
    """What a model's outputs and amplitudes stand for, which must outlast a refinement."""

    heads: Indices
    """The output that serves each cell."""
    singular: SingularFunctions
    inputs: Array | None = None
    """The `shape_table` of the heads' inputs, if each head has a network of its own."""

    @classmethod
    def of(
        cls,
        tests: Discretization,
        config: ModelConfig,
        outputs: int | None = None,
        heads: Indices | None = None,
    ) -> "Layout":
        """Return the `heads`, by default one for each piece of a material, and singular functions.

        A user's network has its own number of `outputs`, which may be one for all materials. It
        gets the functions of the boundary's corners, and not those of the junctions.
        """
        is_enriched = config.trial == "blended" and bool(config.singular_functions)
        has_junctions = is_enriched and config.singular_functions is True and outputs is None
        if heads is None:  # They are numbered on the coarse mesh, so that refining keeps them.
            first = tests.coarse.components[0]
            heads = number_heads(first, split_at_slits=has_junctions)[tests.parents]
        if outputs == len(tests.problem.components):
            heads = np.zeros_like(heads)
        if not is_enriched or not tests.problem.has_singular_functions:
            return cls(heads, SingularFunctions.none())
        return cls(heads, SingularFunctions.of(tests.problem, heads if has_junctions else None))

    def refined(self, parents: Indices) -> "Layout":
        """Return the same layout on a finer mesh, whose cells have these parents."""
        return replace(self, heads=self.heads[parents])


class TrialSpace:
    """The functions that a config's model can stand for on one discretisation."""

    def __init__(
        self, discretization: Discretization, config: ModelConfig, layout: Layout | None = None
    ) -> None:
        self.discretization, self.config = discretization, config
        problem = discretization.problem
        self.layout = layout or Layout.of(discretization, config)
        self.constraints = Constraints.of(problem, self.layout.heads)
        self.singular = self.layout.singular
        self.envelope = None
        if config.trial != "blended" and len(problem.dirichlet_facets):
            self.envelope = Envelope.of(self.constraints, config)
        self.interpolation = Interpolation(self) if config.trial == "interpolated" else None
        conforms = self.constraints.head_count == 1 and (
            self.envelope.meets(self.constraints) if self.envelope else not self.constraints.data
        )
        self.known = KnownSingularities.of(problem)
        is_free = conforms and not self.known and problem.has_only_dirichlet_constraints
        self.is_blended = self.interpolation is None and not is_free
        """Whether the function needs the lift z."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle only its arguments, since sparse factorisations and closures cannot be."""
        return type(self), (self.discretization, self.config, self.layout)

    @property
    def head_count(self) -> int:
        """The number of a model's outputs."""
        return self.constraints.head_count

    @property
    def parts(self) -> Sequence["TrialSpace"]:
        """The space of each unknown."""
        return (self,)

    @property
    def heads(self) -> Indices:
        """The output that serves each cell."""
        return self.layout.heads

    def anchored(self, points: Array, random: np.random.Generator) -> Array:
        """Return points (n, 1, d) of the mesh as a model's, which over time get random instants."""
        return points

    def output_ranges(self) -> tuple[Array, Array]:
        """Return each head's middle and half range, as low-order finite elements predict them.

        This makes training independent of units.
        """
        rough = self.rough_solution
        middle, radius, widest = ranges_by_head(
            rough.coefficients[rough.space.dofs], self.layout.heads
        )
        if self.envelope is not None:
            return 0 * middle, np.full(len(middle), widest or 1.0)
        return middle, radius.clip(MODEL.least_head_scale * (widest or 1.0))

    def with_fresh_data(self) -> "TrialSpace":
        """Return the same space, with its problem's callables sampled again.

        It keeps the energy of its lift and its rough solution, which only weight the loss's rows.
        """
        fresh = TrialSpace(replace(self.discretization), self.config, self.layout)
        fresh.discretization.space = self.discretization.space
        vars(fresh).update(blending=self.blending, rough_solution=self.rough_solution)
        return fresh

    @cached_property
    def blending(self) -> Blending:
        """The maker of the lift z."""
        return Blending(self.constraints, self.discretization.form)

    @cached_property
    def rough_solution(self) -> Polynomial:
        """The finite-element solution of the least degree that shows the solution's range."""
        tests, constraints = self.discretization, self.constraints
        least = min(tests.problem.least_degree, tests.degree)
        for degree in range(least, tests.degree + 1):
            space = LagrangeSpace(constraints.mesh, degree)
            if space.off_facets(constraints.dirichlet_facets).sum() >= MODEL.scaling_unknowns:
                break
        _, data = constraints.dirichlet_nodes(space)
        return Polynomial(space, galerkin_solution(tests.form, space, data))

    def trained_part(self, model: Model) -> Field:
        """Return the function that the loss sees, which lacks the lift."""
        core = self.core(model)
        return core if self.interpolation is None else self.interpolation(core)

    def is_near_rough_solution(self, model: Model) -> bool:
        """Return whether a model is close enough to a solution for Newton's method to go on."""
        mesh, rough = self.discretization.mesh, self.rough_solution
        at = mesh.centroids[:, None], np.arange(len(mesh))
        gaps = (self.trained_part(model)(*at).value - rough(*at).value)[:, 0]
        distance = np.sqrt(np.average(gaps**2, weights=mesh.measures))
        return bool(distance <= NONLINEAR.trust_radius * np.ptp(rough.coefficients))

    def core(self, model: Model) -> ModelField:
        """Return the model as a field, before it is lifted or interpolated."""
        return ModelField(model, self.heads, self.envelope, self.singular, self.known)

    def solution(self, model: Model) -> Solution:
        """Return the function that the model stands for, valid until its weights next change."""
        model.check_float64()
        core = self.core(model)
        if self.interpolation is not None:
            interpolant = self.discretization.form.normalized(self.interpolation(core))
            return Solution(self.constraints, self.config, polynomial=interpolant)
        lift = self.blending(core) if self.is_blended else None
        return Solution(self.constraints, self.config, core, lift)


def ranges_by_head(values: Array, heads: Indices) -> tuple[Array, Array, float]:
    """Return the middle and the half range of values (cells, k) on each head, and that on all."""
    pieces = [values[heads == head] for head in range(heads.max() + 1)]
    middle = np.array([(piece.max() + piece.min()) / 2 for piece in pieces])
    widest = max(np.ptp(values) / 2, MODEL.least_solution_scale * np.abs(values).max())
    return middle, np.array([np.ptp(piece) / 2 for piece in pieces]), float(widest)


class Interpolation:
    """The paper's I_H (its Remark 2): interpolation of degree q + 2 - p on the coarse mesh.

    A node takes its Dirichlet data if it has any, and else the value of its highest head.
    """

    def __init__(self, trial: TrialSpace) -> None:
        discretization = trial.discretization
        degree = discretization.precision + 2 - discretization.degree
        self.space = LagrangeSpace(discretization.coarse.mesh, degree)
        self.fine_space = LagrangeSpace(discretization.mesh, degree)
        self.parents = discretization.parents
        first_children = np.unique(self.parents, return_index=True)[1]
        constraints = Constraints.of(discretization.coarse, trial.constraints.heads[first_children])
        self.is_dirichlet, self.data = constraints.dirichlet_nodes(self.space)
        sources = constraints.sources(self.space)
        self.owners: Indices = constraints.owners(self.space)[sources]
        self.points: Array = self.space.points[sources]
        """Where each node's value is taken, which across a seam is at one of its images."""

    def __call__(self, core: ModelField) -> Polynomial:
        """Return the interpolant of a model."""
        cells = np.unique(core.heads, return_index=True)[1][self.owners]
        return self._of_values(core(self.points[:, None], cells).value[:, 0])

    @cached_property
    def of_data(self) -> Polynomial:
        """The interpolant that has the Dirichlet data, and is zero at all other nodes."""
        return self._of_values(0.0)

    def _of_values(self, values: Array | float) -> Polynomial:
        """Return the interpolant of values at the nodes, as a polynomial on the test mesh."""
        coarse = Polynomial(self.space, np.where(self.is_dirichlet, self.data, values))
        return self.fine_space.interpolate(OnFinerMesh(coarse, self.parents))

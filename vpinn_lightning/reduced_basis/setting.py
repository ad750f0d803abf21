"""What the members of a family share: one mesh, one Lagrange space, and the quadrature on them."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.audit import finer_rule, flux_precision
from vpinn_lightning.estimators.outputs.adjoints import (
    Adjoint,
    graded_for_outputs,
    why_no_adjoint,
)
from vpinn_lightning.estimators.outputs.boundary_fluxes import why_infinite
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import FormTerm, KeptForm, WeakForm, form_matrix
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.operators import Stiffness, shifted
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.refine import Refinement, inherit
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.problem.laws.linear import Law
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.poles import unbounded_vertices
from vpinn_lightning.reduced_basis.lifting import KnownParts


class SharedForm(KeptForm):
    """A form whose blocks of quadrature points serve every problem on its mesh."""

    def of(self, problem: Problem) -> Self:
        """Return the form of another such problem."""
        form = copy.copy(self)
        form.problem = problem
        form._kept_cells = [
            (block, problem.law(block.points, block.cells)) for block, _ in self._kept_cells
        ]
        vars(form).pop("terms", None)
        return form

    @cached_property
    def terms(self) -> list[FormTerm]:
        """All the terms: first those on cells, and then those on facets."""
        return list(WeakForm.stream(self))

    def stream(self, *, graded_facets: bool = False) -> Iterator[FormTerm]:
        """Yield the terms, whose laws are sampled only once."""
        return super().stream(graded_facets=True) if graded_facets else iter(self.terms)


class Setting:
    """A family on a refinement of its mesh, with polynomials of one degree.

    `parents` gives the cell of the problem's own mesh that holds each cell of `mesh`.
    """

    def __init__(
        self, parametric: ParametricProblem, mesh: Mesh, parents: Indices, degree: int
    ) -> None:
        self.parametric, self.parents = parametric, parents
        coarse = parametric.reference
        self.refinement = inherit(coarse.mesh, mesh.flat_points, mesh.cells, parents)
        self.mesh = self.refinement.mesh
        self.space = LagrangeSpace(self.mesh, degree)
        problem = parametric.reference_on(self.refinement)
        self.why_unbounded = [why_no_adjoint(problem, output) for output in problem.outputs]
        """For each output, why it can have no interval, or None."""
        self.bounded = [place for place, why in enumerate(self.why_unbounded) if why is None]
        """The places of the other outputs."""
        graded = self._graded_vertices(problem)
        self.reference = replace(problem, singular_vertices=graded, singular_exponents={})
        self.constrained = ConstrainedSpace(self.reference, self.space)
        self.form = SharedForm(self.reference, flux_precision(self.mesh, degree))
        """Its rule is exact for the square of a Raviart-Thomas field."""
        self.known_parts = KnownParts(self.reference, self.space)

    def _graded_vertices(self, problem: Problem) -> Indices:
        """Return where data or known parts are singular. All the rest is polynomial."""
        sources = np.array([source.vertex for source in problem.point_sources], dtype=np.int64)
        others = self.parametric.corner_problems(problem) if self.parametric.may_move_poles else []
        poles = map(unbounded_vertices, [problem, *others])
        vertices = np.unique(np.concatenate([*poles, problem.jump_vertices, sources]))
        outputs = tuple(problem.outputs[place] for place in self.bounded)
        problem = replace(problem, singular_vertices=vertices, outputs=outputs)
        return graded_for_outputs(problem).singular_vertices

    def refined(self, refinement: Refinement) -> "Setting":
        """Return the setting on a refinement of its mesh."""
        return self.on(refinement.mesh, refinement.parent_cells)

    def on(self, mesh: Mesh, parents: Indices) -> "Setting":
        """Return the setting on a finer mesh, whose cells have these parents in the present one."""
        return Setting(self.parametric, mesh, self.parents[parents], self.space.degree)

    @cached_property
    def finer_form(self) -> SharedForm:
        """The form by which the integrals are audited, whose rule is chosen as a solve's is."""
        return SharedForm(self.reference, *finer_rule(self.form, FAMILY.check_points))

    @cached_property
    def is_reducible(self) -> bool:
        """Whether a certificate can be reduced too. If not, each member gets that of a solve.

        A small basis is made and applied through matrices, so it needs ones that keep their digits.
        """
        parametric, reference = self.parametric, self.parametric.reference
        return parametric.is_affine and all(
            map(_keeps_its_digits, [reference, *parametric.corner_problems(reference)])
        )

    @cached_property
    def infinite_outputs(self) -> Indices:
        """The places of the outputs that have no finite value."""

        def is_infinite(output: Output) -> bool:
            if isinstance(output, BoundaryFlux):
                return why_infinite(self.reference, output.facets) is not None
            return isinstance(output, PointValue) and self.reference.is_infinite_at(output.point)

        return np.flatnonzero(list(map(is_infinite, self.reference.outputs)))

    @cached_property
    def has_inexact_geometry(self) -> bool:
        """Whether a jump, a curved `where`, a moved point or a distorted cell needs a margin."""
        problem, points = self.reference, self.mesh.points
        outputs = [problem.outputs[place] for place in self.bounded]
        if problem.distortions is not None and problem.distortions.max() > FAMILY.slight_distortion:
            return True
        return bool(problem.carried_jumps) or any(
            output.misplaced
            or problem.geometry.closeness
            or (isinstance(output, PointValue) and not (points == output.point).all(axis=1).any())
            for output in outputs
        )

    def problem_at(self, member: Array) -> Problem:
        """Return a member's problem on this mesh, or raise InputError if it has none."""
        if self.parametric.is_affine:
            return self.parametric.problem_at(member, self.reference)
        return self.parametric.checked_problem(member).refined(self.refinement)

    def adjoints_of(self, problem: Problem) -> list[Adjoint]:
        """Return a member's adjoints, which are cut off where the reference member's are.

        So the rest of each adjoint varies smoothly with the parameters, and suits a small basis.
        """
        return [
            Adjoint.of(problem, problem.outputs[place], self.reference)
            if reference.singularities
            else replace(reference, output=problem.outputs[place])
            for place, reference in zip(self.bounded, self._reference_adjoints, strict=True)
        ]

    @cached_property
    def _reference_adjoints(self) -> list[Adjoint]:
        return [
            Adjoint.of(self.reference, self.reference.outputs[output]) for output in self.bounded
        ]

    @cached_property
    def inner_product(self) -> sparse.csr_array:
        """The reference member's energy product, with a little of L2 to make it definite."""
        dim, extent = self.mesh.dim, self.mesh.extent
        laws = (
            (
                block,
                Law.symmetric(
                    law.diffusion,
                    np.abs(law.absorption) + law.diffusion.least_eigenvalue / extent**2,
                    dim,
                ),
            )
            for block, law in self.form.terms
        )
        product = form_matrix(self.space, laws)
        is_singular = Stiffness(self.reference, self.form.terms).is_ill_conditioned
        return shifted(product) if is_singular else product

    def admissible(self, coefficients: Array) -> Array:
        """Return a function as a basis may hold it: periodic, and zero on the Dirichlet facets.

        If only fluxes are given, it has mean zero too.
        """
        if self.reference.is_floating:
            coefficients = coefficients - coefficients[0]
        coefficients = self.constrained.expand(coefficients[self.constrained.free])
        return self.form.normalized(Polynomial(self.space, coefficients)).coefficients

    @cached_property
    def locator(self) -> Locator:
        """The map from points to the cells of this mesh."""
        return Locator(self.mesh)


def _keeps_its_digits(problem: Problem) -> bool:
    """Return whether no cell is too thin, and no link too stiff or too weak, for small bases."""
    if problem.mesh.aspect_ratios.max() > FAMILY.greatest_aspect:
        return False
    try:
        stiffness = Stiffness(problem, WeakForm(problem, 1).terms)
    except InputError:
        return True  # it has no bound in any case
    contrast = max(stiffness.greatest, stiffness.greatest_hold) / stiffness.least
    return contrast * (np.finfo(float).eps + problem.mesh.distortions.max()) <= FAMILY.greatest_loss

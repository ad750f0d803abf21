"""One member's equations on the family's mesh. Number 0 is its own, and the others are adjoints."""

from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.lift_margins import LiftMargins
from vpinn_lightning.estimators.bounds.theorem import FirstOrder
from vpinn_lightning.estimators.bounds.unseen import Unseen
from vpinn_lightning.estimators.energy import function_norm
from vpinn_lightning.estimators.outputs.adjoints import Adjoint
from vpinn_lightning.estimators.outputs.first_order import AuditedValue
from vpinn_lightning.estimators.outputs.values import own_value, weight_on
from vpinn_lightning.estimators.residual_equation import load_vector
from vpinn_lightning.estimators.residual_functional import Density, residual_densities
from vpinn_lightning.fem.fields import Field, Remembered, Sum
from vpinn_lightning.fem.forms import KeptForm, form_matrix
from vpinn_lightning.fem.lagrange import Polynomial, lagrange_basis
from vpinn_lightning.mesh.insertion import vertex_at
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.checks import INFLOW, NOT_COERCIVE
from vpinn_lightning.problem.outputs import BoundaryFlux, Output, PointValue
from vpinn_lightning.problem.singularities.poles import unbounded_vertices
from vpinn_lightning.reduced_basis.answers import UNRESOLVED
from vpinn_lightning.reduced_basis.setting import Setting


class Equations:
    """The equations of what is left beside the known parts. InputError says why there are none."""

    def __init__(self, setting: Setting, member: Array) -> None:
        self.setting, self.space = setting, setting.space
        self.problem = setting.problem_at(member)
        self.form = setting.form.of(self.problem)
        self.known = setting.known_parts(self.form)
        self._known = Remembered(self.known)
        self._residuals: dict[tuple[int, bool], list[Density]] = {}

    @cached_property
    def finer_form(self) -> KeptForm:
        """The form by which the integrals are audited."""
        return self.setting.finer_form.of(self.problem)

    @cached_property
    def adjoints(self) -> list[Adjoint]:
        """The adjoint of each output that has an interval."""
        return self.setting.adjoints_of(self.problem)

    def matrix(self, *, finer: bool = False) -> sparse.csr_array:
        """Return a(u, v), with a row for each v. Its transpose serves the adjoints."""
        return form_matrix(self.space, (self.finer_form if finer else self.form).terms)

    def residual(self, number: int, *, finer: bool = False) -> list[Density]:
        """Return the residual of an equation's known part, which is the load of the rest."""
        if (number, finer) not in self._residuals:
            form = self.finer_form if finer else self.form
            self._residuals[number, finer] = list(
                self.adjoints[number - 1].densities(form)
                if number
                else residual_densities(form, self._known, by_parts=False)
            )
        return self._residuals[number, finer]

    def load(self, number: int, *, finer: bool = False) -> Array:
        """Return that residual on every basis function."""
        return load_vector(self.space, self.residual(number, finer=finer))

    def check_assumptions(self) -> None:
        """Raise InputError unless the bounds' assumptions hold at the quadrature points."""
        if failures := self.problem.failed_assumptions:
            raise InputError("; ".join(failures))
        for block, law in self.form.terms:
            if (law.absorption < 0).any():
                raise InputError(INFLOW if block.is_on_facets else NOT_COERCIVE)
        if self.setting.parametric.may_move_poles:
            poles = unbounded_vertices(self.problem)
            if not np.isin(poles, self.problem.singular_vertices).all():
                raise InputError(UNRESOLVED)
        if self.problem.is_floating:
            self._check_balance()

    def _check_balance(self) -> None:
        if any(law.reaction.any() for _, law in self.form.terms):
            raise InputError("only fluxes are given for other members, but not for this one")
        if self.problem.is_symmetric:
            rough, load = self.load(0), self.load(0, finer=True)
            doubt = CHECKS.balance_safety * np.abs(load - rough).sum()
            if abs(load.sum()) > CHECKS.imbalance * np.abs(load).sum() + doubt:
                raise InputError("only fluxes are given, and they do not balance")

    def residual_after(self, number: int, coefficients: Array) -> Unseen:
        """Return an equation's residual once a polynomial has joined its known part."""
        added = Polynomial(self.space, coefficients)
        densities = [density.after_adding(added) for density in self.residual(number)]
        output = self.adjoints[number - 1].output if number else None
        return Unseen(self.problem, densities, added, output)

    def first_order(self, number: int, primal: Unseen, dual: Unseen) -> FirstOrder:
        """Return Q(v) + R(w) for an adjoint, given the residuals of v and of w."""
        samplings = []
        for form, finer in ((self.form, False), (self.finer_form, True)):
            residual = self.residual(0, finer=finer)
            if len(self.problem.singular_vertices):
                form = form.with_graded_facets()
                residual = list(residual_densities(form, self._known, by_parts=False))
            samplings.append((form, [density.after_adding(primal.added) for density in residual]))
        v = Sum((self._known, primal.added))
        adjoint = self.adjoints[number - 1]
        return AuditedValue.of(adjoint, v, samplings, primal, dual, self.hidden_lift).first_order

    @cached_property
    def hidden_lift(self) -> float:
        """The energy that the Dirichlet data can hide in the known part."""
        cells = np.arange(len(self.problem.mesh))
        margins = LiftMargins(self.problem).about(self._known, self.problem, cells)
        return float(np.linalg.norm(margins))

    def norm_of(self, coefficients: Array) -> float:
        """Return the norm that a relative error refers to, of the known part plus a polynomial."""
        return function_norm(self.problem, self.residual(0), Polynomial(self.space, coefficients))

    def own_value(self, output: Output, function: Field) -> float:
        """Return an output of a function as it is."""
        return own_value(self.form, output, function)

    def own_functional(self, output: Output) -> Array:
        """Return that value for every basis function."""
        mesh, total = self.space.mesh, np.zeros(self.space.size)
        if isinstance(output, PointValue):
            cell = self.setting.locator(output.point[None])
            vertex = vertex_at(mesh, output.point)
            if cell[0] < 0 or np.array_equal(mesh.points[vertex], output.point):
                total[vertex] = 1
            else:
                barycentric = mesh.barycentric(output.point[None, None], cell)[0, 0]
                total[self.space.dofs[cell[0]]] = lagrange_basis(
                    self.space.degree, barycentric[None]
                )[0, 0]
            return total
        blocks = [block for block, _ in self.form.cell_terms] if len(output.cells) else []
        for block in (*blocks, *self.form.facet_blocks(output.facets)):
            conormal = None
            if isinstance(output, BoundaryFlux) and block.normals is not None:
                conormal = self.problem.diffusion(block.points, block.cells).flux(block.normals)
            total += self.space.test(block, weight_on(mesh, output, block), conormal)
        return total

"""The weak form by quadrature: the law's integrands, summed over blocks of cells and of facets.

`problem/laws/linear.py` says what a(u, v) and F(v) are. The energy product is the symmetric part of
a.
"""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Field, Sample, sample_on
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial, lagrange_basis
from vpinn_lightning.fem.quadrature import Block, cell_blocks, cell_rule, facet_blocks
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.problem.laws.linear import Jet, Law, dot
from vpinn_lightning.problem.problem import Problem

FormTerm = tuple[Block, Law]
"""A block of quadrature points, with the law at them."""


class WeakForm:
    """A problem's forms, with rules of one precision that are graded at its singular vertices.

    With `parts` above 1, each cell is cut into parts^d pieces that each have the rule.
    """

    def __init__(self, problem: Problem, precision: int, parts: int = 1) -> None:
        self.problem, self.precision, self.parts = problem, precision, parts

    @property
    def facet_rule(self) -> Rule:
        """The rule on each facet."""
        return cell_rule(self.problem.mesh.dim - 1, self.precision, self.parts)

    @cached_property
    def terms(self) -> list[FormTerm]:
        """All the terms: first those on cells, and then those on facets."""
        return list(self.stream())

    @property
    def cell_terms(self) -> list[FormTerm]:
        """The terms on cells."""
        return [(block, law) for block, law in self.terms if not block.is_on_facets]

    @property
    def facet_terms(self) -> list[FormTerm]:
        """The terms on Neumann, Robin and interface facets."""
        return [(block, law) for block, law in self.terms if block.is_on_facets]

    def stream(self, *, graded_facets: bool = False) -> Iterator[FormTerm]:
        """Yield the terms one at a time, for a rule that is too large to keep.

        With `graded_facets`, the rule on each facet is graded towards all its vertices.
        """
        yield from self._cell_stream()
        problem = self.problem
        mesh, joints = problem.mesh, problem.mesh.joint_facets.ravel()
        plain = np.setdiff1d(problem.facets_with_terms, joints)
        for block in self.facet_blocks(plain, graded=graded_facets):
            yield block, problem.law_on(block)
        for block in self.facet_blocks(joints, graded=graded_facets) if len(joints) else ():
            beyond = mesh.cells_across_joints(mesh.cell_facets[block.cells, block.side])
            yield replace(block, across=beyond), problem.law_on(block)

    def facet_blocks(self, facets: Indices, *, graded: bool = False) -> Iterable[Block]:
        """Yield the rule on some facets, each once from every cell that holds it."""
        mesh = self.problem.mesh
        tips = tuple((vertex, None) for vertex in range(mesh.dim)) if graded else ()
        return facet_blocks(mesh, facets, cell_rule(mesh.dim - 1, self.precision, self.parts, tips))

    def _cell_stream(self) -> Iterable[FormTerm]:
        problem = self.problem
        singular, exponents = problem.singular_vertices, problem.singular_exponents
        for block in cell_blocks(problem.mesh, self.precision, singular, self.parts, exponents):
            yield block, problem.law(block.points, block.cells)

    def sample(self, field: Field) -> list[Sample]:
        """Return a field's samples on the blocks of `terms`."""
        return [sample_on(field, block) for block, _ in self.terms]

    def load(self, space: LagrangeSpace) -> Array:
        """Return F(v) for every basis function v."""
        return sum(
            (space.test(block, law.source) for block, law in self.terms), self.point_load(space)
        )

    def point_load(self, space: LagrangeSpace) -> Array:
        """Return the part of F(v) that the point sources give. Each of them is at a vertex."""
        load = np.zeros(space.size)
        for source in self.problem.point_sources:
            load[source.vertex] += source.strength
        return load

    def mean(self, field: Field) -> float:
        """Return a field's mean over the domain."""
        blocks = (block for block, _ in self.cell_terms)
        total = sum(
            block.integrate(field(block.points, block.cells).value).sum() for block in blocks
        )
        return float(total / self.problem.mesh.measures.sum())

    def free_constant(self, field: Field) -> float:
        """Return the constant that a solution may not have: a field's mean, or 0 if u is held."""
        return self.mean(field) if self.problem.is_floating else 0.0

    def normalized(self, function: Polynomial) -> Polynomial:
        """Return a polynomial less that constant."""
        return Polynomial(function.space, function.coefficients - self.free_constant(function))

    def residual(self, space: LagrangeSpace, field: Field) -> Array:
        """Return F(v) - a(field, v) for every basis function v."""
        total = self.point_load(space)
        for block, law in self.terms:
            total += space.test(block, *law.residual_density(sample_on(field, block)))
        return total

    def linearized(self, field: Field | None) -> "WeakForm":
        """Return the form whose law is linearised at a field. A linear problem's is this one."""
        return LinearizedForm(self, field) if self.problem.nonlinear and field else self

    def operator(self, space: LagrangeSpace) -> Array:
        """Return the cell matrices of a, (cells, test function, trial function)."""
        return cell_matrices(space, self.terms)

    def energy(self, space: LagrangeSpace) -> Array:
        """Return the cell matrices of the energy product, made definite where a is not coercive."""
        return cell_matrices(space, self.energy_terms)

    @property
    def energy_terms(self) -> list[FormTerm]:
        """The terms of that product."""
        return [(block, law.energy_law()) for block, law in self.terms]


class LinearizedForm(WeakForm):
    """The affine form that agrees with a nonlinear one to first order at a field."""

    def __init__(self, form: WeakForm, field: Field) -> None:
        super().__init__(form.problem, form.precision, form.parts)
        self._form, self._field = form, field

    def stream(self, *, graded_facets: bool = False) -> Iterator[FormTerm]:
        """Yield the other form's terms, with their laws linearised."""
        terms = self._form.stream(graded_facets=True) if graded_facets else self._form.terms
        for block, law in terms:
            yield block, law.linearized(sample_on(self._field, block))

    def load(self, space: LagrangeSpace) -> Array:
        """Return the residual of zero on every basis function, which has a flux too."""
        return self.residual(space, Polynomial(space, np.zeros(space.size)))


class KeptForm(WeakForm):
    """A form that keeps its blocks, so that a `Remembered` field is sampled only once on each."""

    def __init__(self, problem: Problem, precision: int, parts: int = 1) -> None:
        super().__init__(problem, precision, parts)
        self._kept_cells = list(super()._cell_stream())
        self._kept_facets: dict[tuple[bytes, bool], list[Block]] = {}
        self._grades_singular_facets = False

    def with_graded_facets(self) -> "KeptForm":
        """Return the form whose rule on the facets at a singular vertex is graded too.

        That integrates singular functions on them, but leaves the facets with no common rule.
        """
        form = copy.copy(self)
        form._grades_singular_facets = True
        vars(form).pop("terms", None)
        return form

    def facet_blocks(self, facets: Indices, *, graded: bool = False) -> Iterable[Block]:
        """Yield the blocks that are kept for these facets, with the singular ones last."""
        problem = self.problem
        is_singular = np.isin(problem.mesh.facets[facets], problem.singular_vertices).any(axis=1)
        for chosen, is_graded in (
            (facets[~is_singular], graded),
            (facets[is_singular], graded or self._grades_singular_facets),
        ):
            if (key := (chosen.tobytes(), is_graded)) not in self._kept_facets:
                self._kept_facets[key] = list(super().facet_blocks(chosen, graded=is_graded))
            yield from self._kept_facets[key]

    def _cell_stream(self) -> Iterable[FormTerm]:
        return self._kept_cells


def conormal_flux(
    problem: Problem, block: Block, u: Jet, gradient: Array | float | None = None
) -> Array:
    """Return the flux through a block of facets, or what a part of u's `gradient` gives of it."""
    assert block.normals is not None
    if gradient is None:
        return dot(problem.flux(block.points, block.cells, u), block.normals)
    diffusion = problem.diffusion(block.points, block.cells, u=u)
    return diffusion.conormal_flux(np.asarray(gradient), block.normals)


def form_matrix(space: LagrangeSpace, terms: Iterable[FormTerm]) -> sparse.csr_array:
    """Return the matrix (test function, trial function) of the terms' bilinear form."""
    terms = list(terms)
    matrix = space.assemble(cell_matrices(space, terms))
    for block, law in terms:
        if block.across is not None:
            own = lagrange_basis(space.degree, block.barycentric)[0]
            local = own.T @ ((block.weights * law.reaction)[..., None] * space.basis_across(block))
            rows, columns = np.broadcast_arrays(
                space.dofs[block.cells, :, None], space.dofs[block.across, None]
            )
            matrix -= sparse.coo_array(
                (local.ravel(), (rows.ravel(), columns.ravel())), matrix.shape
            )
    return matrix


def cell_matrices(space: LagrangeSpace, terms: Iterable[FormTerm]) -> Array:
    """Return the cell matrices (cells, test function, trial function) of the terms' bilinear form.

    What couples the two sides of a joint is left to `form_matrix`.
    """
    count = len(space.nodes)
    matrices = np.zeros((len(space.mesh), count, count))
    for block, law in terms:
        matrices[block.cells] += block_matrices(space, space, block, law.tangent())
    return matrices


def block_matrices(
    tests: LagrangeSpace, trials: LagrangeSpace, block: Block, tangent: Array
) -> Array:
    """Return the cell matrices between two spaces of a tangent (n, q, 1 + d, 1 + d) on a block.

    The tangent is pulled back to the reference simplex. Each of its entries then multiplies a
    product of reference derivatives that all cells share, so one matrix product serves the block.
    """
    left, right = (lagrange_basis(space.degree, block.barycentric) for space in (tests, trials))
    weights = _reference_tangent(
        block.stretch.pulled_tangent(tangent), tests.gradient_maps[block.cells]
    )
    weights *= block.weights[:, None, None]
    matrices = np.zeros((len(block.cells), left.shape[2] * right.shape[2]))
    for a, b in np.argwhere(weights.any(axis=(0, 3))):
        products = left[a, :, :, None] * right[b, :, None, :]
        matrices += weights[:, a, b] @ products.reshape(len(products), -1)
    return matrices.reshape(len(matrices), left.shape[2], right.shape[2])


def _reference_tangent(tangent: Array, inverse_jacobians: Array) -> Array:
    """Return a law's tangent for jets in reference coordinates, (n, 1 + d, 1 + d, q)."""
    n, q, size, _ = tangent.shape
    pull_back = np.zeros((n, size, size))
    pull_back[:, 0, 0], pull_back[:, 1:, 1:] = 1, inverse_jacobians
    on_both_sides = np.einsum("nai,nbj->nabij", pull_back, pull_back).reshape(n, size**2, -1)
    return (on_both_sides @ tangent.reshape(n, q, -1).mT).reshape(n, size, size, q)

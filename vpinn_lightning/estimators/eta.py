"""The a posteriori estimator of Berrone, Canuto and Pintore, term by term and cell by cell.

The paper has P1 tests, and projects on the degrees q and q - 1. What its proof needs is that the
rule integrates a projection times a test function exactly, so for tests of degree p the degrees
here are k = q - p + 1 and k - 1.

Singular functions s are harmonic and no polynomial follows them, so their flux is not projected,
and their part of r_h is integrated by parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from vpinn_lightning.arrays import Array, scatter_sum
from vpinn_lightning.estimators.oscillation import CellTerms
from vpinn_lightning.estimators.projection import project
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field, Sample
from vpinn_lightning.fem.forms import WeakForm, cell_matrices, dot, residual_density
from vpinn_lightning.fem.quadrature import Block, facet_blocks, gauss_rule
from vpinn_lightning.fem.solvers import factorize
from vpinn_lightning.problem.model import Coefficients

MAX_PROJECTION_DEGREE = {1: 12, 2: 8, 3: 5}
"""A lower degree than k is as valid, and these keep an epoch's estimate cheap."""
COEF = tuple(f"coef_{number}" for number in range(1, 7))
RHS = ("rhs_1", "rhs_2")


@dataclass(frozen=True)
class Estimate:
    terms: dict[str, Array]
    """The paper's terms by cell: `res`, `loss`, `coef_1` to `coef_6`, `rhs_1` and `rhs_2`."""
    loss: float
    """C_h R_h."""

    @property
    def cells(self) -> Array:
        """eta(E)."""
        return np.linalg.norm(list(self.terms.values()), axis=0)

    @property
    def total(self) -> float:
        """The root of the sum of eta(E)^2, as in the paper's figures."""
        return self.norm(*self.terms)

    @property
    def res(self) -> float:
        return self.norm("res")

    @property
    def coef(self) -> float:
        return self.norm(*COEF)

    @property
    def rhs(self) -> float:
        return self.norm(*RHS)

    @property
    def sum(self) -> float:
        """The four parts added up, as in the paper's theorem."""
        return self.res + self.loss + self.coef + self.rhs

    def norm(self, *names: str) -> float:
        return float(np.linalg.norm([self.terms[name] for name in names]))

    def numbers(self) -> dict[str, float]:
        parts = {
            name: getattr(self, name) for name in ("total", "sum", "res", "loss", "coef", "rhs")
        }
        return parts | {name: self.norm(name) for name in COEF + RHS}


class Estimator:
    """Keeps whatever does not depend on the function."""

    def __init__(self, discretization: Discretization) -> None:
        it = self.discretization = discretization
        self.degree = min(it.precision - it.degree + 1, MAX_PROJECTION_DEGREE[it.mesh.dim])
        self.fine = WeakForm(it.problem, max(2 * self.degree + 2, it.precision + 2))
        """For the integrals that the paper takes as exact."""
        self.facet_rule = gauss_rule(it.mesh.dim - 1, self.fine.precision)
        self.c_h = norm_equivalence_constant(it)
        self._cells = [
            CellTerms(it, self.degree, block, self.facet_rule)
            for block, _ in self.fine.terms
            if block.side is None
        ]

    def __call__(self, field: Field, samples: list[Sample] | None = None) -> Estimate:
        """`samples` are the field's on `fine`, for a caller that has them already."""
        it, mesh = self.discretization, self.discretization.mesh
        samples = samples or self.fine.sample(field)
        terms = {name: np.zeros(len(mesh)) for name in ("res", "loss", *COEF, *RHS)}
        outflow = np.zeros((*mesh.cells.shape, len(self.facet_rule.weights)))
        residuals = np.zeros(it.space.size)
        for part, sample in zip(self._cells, samples, strict=False):
            norms, outflow[part.cells], tested = part.evaluate(field, sample)
            residuals += tested
            for name, values in norms.items():
                terms[name][part.cells] = values
        for block, data in it.form.facet_terms:
            density, _ = residual_density(data, field(block.points, block.cells))
            residuals += it.space.test(block, density)
        if not np.isscalar(samples[0].singular_gradient):
            for block, density in self._singular_outflow(field):
                outflow[block.cells, block.side] += density
                residuals -= it.space.test(block, density)

        # On a Neumann or Robin facet the jump is the condition's residual, and its data oscillate.
        on_facets = zip(self.fine.facet_terms, samples[len(self._cells) :], strict=True)
        for (block, data), u in on_facets:
            for name, density in (("rhs_1", data.source), ("coef_3", -data.reaction * u.value)):
                _, left = project(self.degree, self.facet_rule, density)
                outflow[block.cells, block.side] -= density - left
                h = mesh.diameters[block.cells]
                terms[name][block.cells] += np.sqrt(h * block.square(left))
        jumps = scatter_sum(mesh.cell_facets, outflow, len(mesh.facets))
        jumps[it.problem.dirichlet_facets] = 0
        jump_norms = np.sqrt(
            mesh.facet_areas * (jumps**2 @ self.facet_rule.weights)[mesh.cell_facets]
        )
        terms["res"] += np.sqrt(mesh.diameters) * jump_norms.sum(axis=1)

        residuals[~it.free] = 0
        terms["loss"] = self.c_h * np.linalg.norm(residuals[it.space.dofs], axis=1)
        return Estimate(terms, self.c_h * float(np.linalg.norm(residuals)))

    def _singular_outflow(self, field: Field) -> Iterator[tuple[Block, Array]]:
        """mu ds/dn, on the facets where it does not cancel against the neighbour's."""
        problem = self.discretization.problem
        facets = np.union1d(problem.natural_facets, problem.interfaces)
        for block in facet_blocks(problem.mesh, facets, self.facet_rule):
            gradient = np.asarray(field(block.points, block.cells).singular_gradient)
            mu = problem.diffusion(block.points, block.cells)
            yield block, mu * dot(gradient, problem.mesh.normals[block.cells, block.side, None])


def norm_equivalence_constant(it: Discretization) -> float:
    """The least C_h with |coefficients| <= C_h |v|_1: one over the root of K's least eigenvalue.

    On a part of the mesh with no Dirichlet facet |v|_1 is no norm, and |v|_0 / diameter joins it.
    """
    mesh = it.mesh
    held = mesh.components[mesh.facet_sides[0][it.problem.dirichlet_facets]]
    mass = ~np.isin(mesh.components, held) / mesh.extent**2

    def laplacian(data: Coefficients, mass: Array) -> Coefficients:
        zero = 0 * data.diffusion
        return Coefficients(zero + 1, 0 * data.advection, zero + mass[:, None], zero, zero)

    terms = (
        (block, laplacian(data, mass[block.cells]))
        for block, data in it.form.terms
        if block.side is None
    )
    stiffness = it.space.assemble(cell_matrices(it.space, terms))
    if it.free.sum() <= 50:
        return float(np.linalg.eigvalsh(stiffness[it.free][:, it.free].toarray())[0] ** -0.5)
    inverse = LinearOperator(stiffness.shape, factorize(stiffness, it.free), dtype=float)
    start = it.free.astype(float)
    return float(eigsh(inverse, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0] ** 0.5)

"""The a posteriori estimator of Berrone, Canuto and Pintore, term by term and cell by cell.

The paper has P1 test functions, and projects on the degrees q and q - 1. What its proof needs is
that the rule integrates a projection times a test function exactly, so for test functions of
degree p the degrees here are k = q - p + 1 and k - 1.

Singular functions s are harmonic and no polynomial follows them, so their flux is not projected,
and their part of r_h is integrated by parts.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.estimators.bounds.seams import across_seams
from vpinn_lightning.estimators.eta.cell_terms import CellTerms
from vpinn_lightning.estimators.true_error import ErrorMeter
from vpinn_lightning.fem.discretization import Discretization, gather_indicators
from vpinn_lightning.fem.fields import Field, Sample, sample_on, smooth_pieces
from vpinn_lightning.fem.forms import FormTerm, WeakForm, conormal_flux, form_matrix
from vpinn_lightning.fem.operators import factorize_reduced
from vpinn_lightning.fem.projection import project
from vpinn_lightning.fem.quadrature import Block, cell_rule, facet_blocks, facet_weights
from vpinn_lightning.policies import DISCRETIZATION, RESOURCES
from vpinn_lightning.problem.laws.linear import Diffusion, Law

COEF = tuple(f"coef_{number}" for number in range(1, 7))
RHS = ("rhs_1", "rhs_2")
OVER_TIME = ("initial", "time")


@dataclass(frozen=True)
class Estimate:
    """The estimator of one function. It bounds the H1 error only up to an unknown constant.

    Attributes:
        terms: The paper's terms by cell: `res`, `loss`, `coef_1` to `coef_6`, `rhs_1` and
            `rhs_2`. A problem over time also has `initial` and `time`.
        loss: The global eta_loss = C_h R_h, which is what the test functions see of the error.
        unknowns: In a system, the part of each unknown's equation, by name.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> eta = vp.estimate(bar, lambda x: 0 * x)
        >>> eta.loss > eta.res > eta.rhs
        True
    """

    terms: dict[str, Array]
    loss: float
    unknowns: dict[str, "Estimate"] = field(default_factory=dict)

    @property
    def cells(self) -> Array:
        """The indicator eta(E) of each cell."""
        return np.linalg.norm(list(self.terms.values()), axis=0)

    @property
    def total(self) -> float:
        """The root of the sum of eta(E)^2, as in the paper's figures."""
        return self.norm(*self.terms)

    @property
    def res(self) -> float:
        """The residual estimator eta_res, of bulk residuals and flux jumps."""
        return self.norm("res")

    @property
    def coef(self) -> float:
        """The oscillation eta_coef of the operator's terms."""
        return self.norm(*COEF)

    @property
    def rhs(self) -> float:
        """The oscillation eta_rhs of the source, which does not depend on the function."""
        return self.norm(*RHS)

    @property
    def sum(self) -> float:
        """The four parts added up, as in the paper's theorem, and any that time adds."""
        return self.res + self.loss + self.coef + self.rhs + sum(self._over_time().values())

    def norm(self, *names: str) -> float:
        """Return the root of the sum of squares of the named terms, over all cells."""
        return float(np.linalg.norm([self.terms[name] for name in names]))

    def gathered(self, parents: Indices) -> "Estimate":
        """Return it on a coarser mesh, in which its cells have these parents."""
        terms = {name: gather_indicators(values, parents) for name, values in self.terms.items()}
        unknowns = {name: part.gathered(parents) for name, part in self.unknowns.items()}
        return replace(self, terms=terms, unknowns=unknowns)

    def numbers(self) -> dict[str, Any]:
        """Return every global figure by its name in result.json."""
        unknowns = {name: part.numbers() for name, part in self.unknowns.items()}
        return self._figures() | ({"unknowns": unknowns} if unknowns else {})

    def metrics(self) -> dict[str, float]:
        """Return them by their names in a logger. Each unknown has its total and its four parts."""
        metrics = {f"eta/{name}": value for name, value in self._figures().items()}
        for unknown, part in self.unknowns.items():
            names = "total", "res", "loss", "coef", "rhs"
            own = {name: getattr(part, name) for name in names} | part._over_time()
            metrics |= {f"eta/{unknown}/{name}": value for name, value in own.items()}
        return metrics

    def _figures(self) -> dict[str, float]:
        parts = {
            name: getattr(self, name) for name in ("total", "sum", "res", "loss", "coef", "rhs")
        }
        return parts | {name: self.norm(name) for name in COEF + RHS} | self._over_time()

    def _over_time(self) -> dict[str, float]:
        return {name: self.norm(name) for name in OVER_TIME if name in self.terms}


class Estimator:
    """Estimates functions on one discretisation, and keeps whatever does not depend on them.

    With `parts` above 1, its exact integrals cut each edge of a cell into so many.
    """

    def __init__(self, discretization: Discretization, parts: int = 1) -> None:
        self.discretization = discretization
        dim, precision = discretization.mesh.dim, discretization.precision
        self.degree = min(
            precision - discretization.degree + 1, DISCRETIZATION.highest_projection_degree[dim]
        )
        """The degree k of the projections."""
        self.fine = WeakForm(discretization.problem, max(2 * self.degree + 2, precision + 2), parts)
        """The form for the integrals that the paper takes as exact."""
        self.facet_rule = cell_rule(dim - 1, self.fine.precision, parts)
        self._cell_terms = [
            CellTerms(discretization, self.degree, block, self.facet_rule)
            for block, _ in self.fine.cell_terms
        ]

    @cached_property
    def c_h(self) -> float:
        """The paper's constant C_h, which turns the residuals' Euclidean norm into eta_loss."""
        return norm_equivalence_constant(self.discretization)

    def error_meter(self) -> ErrorMeter:
        """Return what measures the true error from a function's samples on `fine`."""
        return ErrorMeter(self.fine)

    def __call__(self, field: Field, samples: list[Sample] | None = None) -> Estimate:
        """Return a field's estimate. A caller that has its `samples` on `fine` may pass them."""
        discretization = self.discretization
        mesh, space = discretization.mesh, discretization.space
        samples = samples or self.fine.sample(field)
        terms = {name: np.zeros(len(mesh)) for name in ("res", "loss", *COEF, *RHS)}
        outflow = np.zeros((*mesh.cells.shape, len(self.facet_rule.weights)))
        residuals = np.zeros(space.size)
        for part, sample in zip(self._cell_terms, samples, strict=False):
            found = part.evaluate(field, sample)
            outflow[part.cells] = found.outflow
            residuals += found.residuals
            for name, values in found.terms.items():
                terms[name][part.cells] = values
        for block, law in discretization.form.facet_terms:
            residuals += space.test(block, law.net_source(sample_on(field, block)))
        if samples[0].has_singular_part:
            for block, density in self._singular_outflow(field):
                outflow[block.cells, block.side] += block.pulled_scalar(density)
                residuals -= space.test(block, density)
        else:  # integrating a pole by parts would have taken up its source
            residuals += discretization.form.point_load(space)

        # On a Neumann or Robin facet the jump is the condition's residual, and its data oscillate.
        on_facets = zip(self.fine.facet_terms, samples[len(self._cell_terms) :], strict=True)
        for (block, law), u in on_facets:
            for name, density in (("rhs_1", law.source), ("coef_3", -law.reaction_term(u))):
                projection, oscillation = self._on_facets(block, density)
                outflow[block.cells, block.side] -= projection
                terms[name][block.cells] += oscillation
        terms["res"] += self._jump_terms(outflow)

        residuals = discretization.constrained.gather(residuals)
        by_node = discretization.constrained.expand(residuals)
        terms["loss"] = self.c_h * np.linalg.norm(by_node[space.dofs], axis=1)
        return Estimate(terms, self.c_h * float(np.linalg.norm(residuals)))

    def data_oscillation(self) -> Array:
        """Return each cell's eta_rhs, which does not depend on any function."""
        mesh = self.discretization.mesh
        exact, discrete = np.zeros((2, len(mesh)))
        for part in self._cell_terms:
            exact[part.cells], discrete[part.cells] = part.source_oscillations
        for block, law in self.fine.facet_terms:
            exact[block.cells] += self._on_facets(block, law.source)[1]
        return np.hypot(exact, discrete)

    def _on_facets(self, block: Block, density: Array) -> tuple[Array, Array]:
        """Return the projection of a density on some facets, and the oscillation that it leaves."""
        density = block.pulled_scalar(density)
        _, rest = project(self.degree, self.facet_rule, density)
        h = self.discretization.mesh.diameters[block.cells]
        return density - rest, np.sqrt(h * block.flat.square(rest))

    def _jump_terms(self, outflow: Array) -> Array:
        """Return each cell's sum of h^(1/2) |jump_e| over its facets, from the cells' outflows."""
        problem, mesh = self.discretization.problem, self.discretization.mesh
        jumps = scatter_sum(mesh.cell_facets, outflow, len(mesh.facets))
        jumps[problem.dirichlet_facets] = 0
        twins = mesh.twin_facets
        jumps[twins] += across_seams(mesh, self.degree, self.facet_rule, jumps[twins])
        squares = (facet_weights(mesh, self.facet_rule) * jumps**2).sum(axis=1)
        return np.sqrt(mesh.diameters) * np.sqrt(squares[mesh.cell_facets]).sum(axis=1)

    def _singular_outflow(self, field: Field) -> Iterator[tuple[Block, Array]]:
        """Yield mu ds/dn on the facets where it does not cancel against the neighbour's."""
        problem, mesh = self.discretization.problem, self.discretization.mesh
        facets = np.union1d(problem.natural_facets, problem.interfaces)
        facets = np.union1d(facets, mesh.twin_facets)
        for heads in smooth_pieces(field, np.arange(len(mesh))):  # They may meet in one material.
            facets = np.union1d(facets, mesh.cell_facets[heads[mesh.neighbours] != heads[:, None]])
        for block in facet_blocks(mesh, facets, self.facet_rule):
            u = field(block.points, block.cells)
            yield block, conormal_flux(problem, block, u, u.singular_gradient)


def norm_equivalence_constant(discretization: Discretization) -> float:
    """Return the least C_h with |coefficients of v| <= C_h |v|_1 for all test functions v.

    It is one over the root of the least eigenvalue of their Laplace matrix. On a part of the mesh
    with no Dirichlet facet |v|_1 is no norm, and |v|_0 over the diameter joins it.
    """
    mesh, space = discretization.mesh, discretization.space
    held = mesh.components[mesh.facet_sides[0][discretization.problem.dirichlet_facets]]
    mass = ~np.isin(mesh.components, held) / mesh.extent**2

    def laplace_term(block: Block) -> FormTerm:
        one = np.ones_like(block.weights)
        return block, Law.symmetric(Diffusion(one), one * mass[block.cells, None], mesh.dim)

    terms = (laplace_term(block) for block, _ in discretization.form.cell_terms)
    stiffness = discretization.constrained.restrict(form_matrix(space, terms))
    if discretization.test_count <= RESOURCES.dense_eigenvalue_size:
        return float(np.linalg.eigvalsh(stiffness.toarray())[0] ** -0.5)
    inverse = LinearOperator(stiffness.shape, factorize_reduced(stiffness), dtype=float)
    tolerance, start = RESOURCES.eigenvalue_tolerance, np.ones(discretization.test_count)
    return float(eigsh(inverse, k=1, v0=start, tol=tolerance, return_eigenvectors=False)[0] ** 0.5)

"""Functions, coefficients and residuals as plain arrays over all of a setting's quadrature points.

In the shapes, p counts the points in cells, f the facets, and q the points on each facet. Any
leading axes run over several functions at once. All of it is on the flat mesh, so that on
curved cells the gradients, the coefficients and the densities are pulled back.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.equilibration import RaviartThomas
from vpinn_lightning.estimators.bounds.majorant import normal_jumps
from vpinn_lightning.estimators.residual_functional import Density, Functional
from vpinn_lightning.expressions.sample_points import near_vertices
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import lagrange_basis
from vpinn_lightning.fem.quadrature import Block, facet_weights, place_rule
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.problem.laws.linear import Diffusion, Jet, Law, TensorDiffusion
from vpinn_lightning.reduced_basis.setting import Setting


class PointResidual(NamedTuple):
    """The densities r (p), G (p, d) and j (f, q) of a residual."""

    scalar: Array
    vector: Array
    facets: Array


class Values(NamedTuple):
    """A polynomial's values (p) and gradients (p, d) in cells, and its values (f, q) on facets."""

    value: Array
    gradient: Array
    facets: Array


class Coefficients(NamedTuple):
    """The coefficients of a linear operator. Each depends linearly on the problem's data."""

    mu: Array
    """A scalar or a matrix at each point, and then beside each vertex of each cell."""
    beta: Array
    sigma: Array
    alpha: Array
    absorption: Array
    """The weight of v^2 in the energy, at the points in cells and then at those on facets."""

    def residual_of(self, u: Values, *, is_adjoint: bool) -> PointResidual:
        """Return -a(u, .), or -a(., u) if u is an adjoint."""
        mu = self.mu[: len(self.sigma)]
        diffusion = Diffusion(mu) if mu.ndim == 1 else TensorDiffusion(mu)
        law = Law(diffusion, self.beta, self.sigma, np.zeros(1), np.zeros(1))
        law = law.adjoint(law.source) if is_adjoint else law
        return PointResidual(
            *law.residual_density(Jet(u.value, u.gradient)), -self.alpha * u.facets
        )


@dataclass(eq=False)
class Points:
    """The quadrature points of a setting, in the order of its form's blocks."""

    setting: Setting

    def __post_init__(self) -> None:
        form, mesh = self.setting.form, self.setting.mesh
        self.blocks = [block for block, _ in form.cell_terms]
        self.weights = _joined([block.flat.weights for block in self.blocks])
        self.cells = np.concatenate([b.cells.repeat(b.weights.shape[1]) for b in self.blocks])
        """The cell of each point."""
        self.places = _joined([block.flat.points for block in self.blocks])
        self.true_places = _joined([block.points for block in self.blocks])
        self.facet_weights = facet_weights(mesh, form.facet_rule)

    @property
    def element(self) -> RaviartThomas:
        """The fluxes' element. It is not kept here, since Basix reports any left at exit."""
        return RaviartThomas.of(self.setting.mesh.dim, self.setting.space.degree)

    def of_field(self, field: Field) -> Array:
        """Return a field's gradients (p, d)."""
        gradients = ((block, field(block.points, block.cells).gradient) for block in self.blocks)
        return _joined([block.stretch.flat_gradient(gradient) for block, gradient in gradients])

    def of_polynomial(self, coefficients: Array) -> Values:
        """Return the polynomial of the setting's space that has these coefficients."""
        space, rule = self.setting.space, self.setting.form.facet_rule
        samples = [space.sample(coefficients, block.flat) for block in self.blocks]
        on_facets, (cells, sides) = np.empty(self.facet_weights.shape), space.mesh.facet_sides
        for side in range(space.mesh.dim + 1):
            table = lagrange_basis(space.degree, np.insert(rule.barycentric, side, 0, axis=1))[0]
            on_facets[sides == side] = coefficients[space.dofs[cells[sides == side]]] @ table.T
        values = _joined([sample.value for sample in samples])
        return Values(values, _joined([sample.gradient for sample in samples]), on_facets)

    def of_flux(self, coefficients: Array) -> PointResidual:
        """Return what a flux tau adds to a residual's densities, without changing its values."""
        mesh, rule = self.setting.mesh, self.setting.form.facet_rule
        samples = [self.element.sample(mesh, coefficients, block.flat) for block in self.blocks]
        tau, divergence = (_joined(parts) for parts in zip(*samples, strict=True))
        return PointResidual(divergence, tau, -normal_jumps(mesh, self.element, coefficients, rule))

    def of_densities(self, densities: Iterable[Density]) -> PointResidual:
        """Return the residual that has these densities on the setting's blocks."""
        cells, facets, _ = Functional.of(self.setting.form, densities)
        scalar = _joined([part.scalar for part in cells])
        return PointResidual(scalar, _joined([part.vector for part in cells]), facets)

    def of_operator(self, form: WeakForm) -> Coefficients:
        """Return the coefficients of a form that has the setting's blocks."""
        problem, mesh = form.problem, self.setting.mesh
        terms = form.cell_terms
        nodes, cells = near_vertices(mesh.dim), np.arange(len(mesh))
        corners = place_rule(mesh, cells, Rule(nodes, np.ones(len(nodes))))
        at_corners = problem.diffusion(corners.points, cells)
        problem.check_diffusion(at_corners.least_eigenvalue, corners.points, cells)
        alpha, on_facets = np.zeros((2, *self.facet_weights.shape))
        for block, law in form.facet_terms:
            facets = mesh.cell_facets[block.cells, block.side]
            np.add.at(alpha, facets, block.pulled_scalar(law.reaction))
            np.add.at(on_facets, facets, block.pulled_scalar(law.absorption))
        return Coefficients(
            _joined(
                [
                    *(self._mu(block, law.diffusion) for block, law in terms),
                    self._mu(corners, at_corners),
                ]
            ),
            _joined([block.pulled_vector(law.advection) for block, law in terms]),
            _joined([block.pulled_scalar(law.reaction) for block, law in terms]),
            alpha,
            _joined([*(block.pulled_scalar(law.absorption) for block, law in terms), on_facets]),
        )

    def _mu(self, block: Block, diffusion: Diffusion) -> Array:
        """Return mu on a block. If any cell of the mesh is curved, it is a matrix everywhere."""
        mesh = self.setting.mesh
        if mesh.curving is None:
            return diffusion.mu
        return np.asarray(block.ratios)[..., None, None] * block.stretch.pulled_tensor(
            diffusion.matrix(mesh.dim)
        )


def _joined(blocks: "list[Array] | tuple[Array, ...]") -> Array:
    """Return arrays (n, q, ...) on blocks as one array (points, ...)."""
    return np.concatenate([block.reshape(-1, *block.shape[2:]) for block in blocks])

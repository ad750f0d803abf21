"""A bound of the dual norm of any residual, as the lengths of two vectors that are linear in it.

A flux from a small basis is never quite equilibrated. So with r, G and j the densities after that
flux has been added, the residual is split as

    (G, grad v)  +  (r - mean of r, v) + (j - mean of j, v)  +  (the means of r and j, v).

The first term is bounded by the Cauchy-Schwarz inequality, and gives the *flux rows*. The second is
bounded by the Poincare and trace inequalities on each cell. The third sees only the means of v on
cells and on facets, and `Network` bounds it. Those two give the *balance rows*. All of them are for
the reference member's energy, and `ratios` says how much smaller another member's can be.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.inequalities import poincare_constants, trace_constants
from vpinn_lightning.estimators.bounds.majorant import least_diffusion
from vpinn_lightning.mesh.seams import glued_components, translation
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.reduced_basis.mean_value_bound import Network
from vpinn_lightning.reduced_basis.points import Coefficients, PointResidual, Points

NOTHING_HOLDS = "its Robin coefficient or its reaction vanishes, so nothing holds the level of u"

_BALANCE_TERMS = 3
"""The sum of the norms for cells, for facets and for means is at most the root of this number
times the root of their sum of squares."""


class ResidualNorm:
    """The rows of residuals on the quadrature points of one setting."""

    def __init__(self, points: Points) -> None:
        self.points, setting = points, points.setting
        mesh, problem = setting.mesh.flat, setting.reference
        reference = points.of_operator(setting.form)
        self._inverse_root = np.linalg.inv(np.linalg.cholesky(_matrices(reference.mu)))
        self._least_mu = np.minimum(least_diffusion(problem), self._least_by_cell(reference.mu))
        self.absorption = self._held_absorption(reference)
        """What counts of the weight of v^2 in the reference energy, at each point of its rule."""
        self._facets = np.setdiff1d(
            problem.free_facets, np.union1d(mesh.twin_facets[:, 1], mesh.axis_facets)
        )
        count = len(points.cells)
        self._integrals = sparse.csr_array((points.weights, (points.cells, np.arange(count))))
        inverse_root = self._inverse_root[:count]
        self.network = Network(points, inverse_root, self._least_mu, self.absorption, self._facets)
        groups = setting.parametric.diffusion_groups[problem.cell_materials]
        self.groups = np.concatenate([groups[points.cells], groups.repeat(mesh.dim + 1)])
        """For each point at which mu is sampled, its group of materials."""

    def _least_by_cell(self, mu: Array) -> Array:
        least, cells = np.full(len(self.points.setting.mesh.flat), np.inf), self.points.cells
        np.minimum.at(least, cells, least_eigenvalues(_matrices(mu[: len(cells)])))
        return least

    def _held_absorption(self, reference: Coefficients) -> Array:
        """Return the least absorption of some members, wherever the energy needs it.

        Beside Dirichlet data, only a reaction that outweighs the diffusion is worth counting.
        """
        setting, points, least = self.points.setting, self.points, reference.absorption
        mesh, ranges = setting.mesh.flat, setting.parametric.ranges
        components = glued_components(mesh)
        held = components[mesh.facet_sides[0][setting.reference.dirichlet_facets]]
        worthwhile = np.zeros(len(least))
        if np.isin(components, held).all():
            worthwhile[:] = np.inf
            in_cells = FAMILY.strong_reaction * self._least_mu[points.cells] / mesh.extent**2
            worthwhile[: len(in_cells)] = in_cells
        for member in ranges.corners(FAMILY.pilot_corners, 0) if (least > worthwhile).any() else ():
            try:
                of_member = points.of_operator(
                    setting.form.of(setting.problem_at(member))
                ).absorption
            except InputError:
                continue  # that member will say what is wrong with it
            least = (
                np.minimum(least, of_member) if (np.minimum(least, of_member) > 0).any() else least
            )
        return np.where(least > worthwhile, least, 0.0)

    def flux_rows(self, residual: PointResidual) -> Array:
        """Return rows (..., p, d) whose length is that of mu^-1/2 G, for the reference mu."""
        count = len(self.points.cells)
        scaled = np.sqrt(self.points.weights)[:, None] * residual.vector
        return times(self._inverse_root[:count], scaled)

    def balance_rows(self, residual: PointResidual) -> Array:
        """Return rows (..., m) whose length bounds the dual norm of (r, v) + (j, v)."""
        points, mesh, facets = self.points, self.points.setting.mesh.flat, self._facets
        leading = residual.scalar.shape[:-1]
        r = residual.scalar.reshape(-1, len(points.cells))
        j = residual.facets.reshape(len(r), points.facet_weights.size)
        j = (j @ self._fold if mesh.seams else j).reshape(len(r), *points.facet_weights.shape)
        j, weights = j[:, facets], points.facet_weights[facets]
        in_cells, on_facets = (self._integrals @ r.T).T, (j * weights).sum(axis=-1)
        r = r - (in_cells / mesh.measures)[:, points.cells]
        j = j - (on_facets / weights.sum(axis=1))[..., None]
        cell_scales, facet_scales = self._scales
        rows = [r * cell_scales, (j * facet_scales).reshape(len(r), facet_scales.size)]
        rows.append(self.network.rows(in_cells, on_facets))
        joined = np.sqrt(_BALANCE_TERMS) * np.hstack(rows)
        return joined.reshape(*leading, joined.shape[-1])

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """The constants of the two inequalities, times the roots of the quadrature weights."""
        points, mesh, root_mu = self.points, self.points.setting.mesh.flat, np.sqrt(self._least_mu)
        cells, sides = (array[self._facets] for array in mesh.facet_sides)
        facets_of_cell = np.bincount(cells, minlength=len(mesh))[cells]
        on_facets = trace_constants(mesh)[cells, sides] * np.sqrt(facets_of_cell) / root_mu[cells]
        return (
            (poincare_constants(mesh) / root_mu)[points.cells] * np.sqrt(points.weights),
            on_facets[:, None] * np.sqrt(points.facet_weights[self._facets]),
        )

    @cached_property
    def _fold(self) -> sparse.csr_array:
        """The matrix that adds the values on each seam's second side to those on its first."""
        mesh, rule = self.points.setting.mesh.flat, self.points.setting.form.facet_rule
        numbers = np.arange(self.points.facet_weights.size).reshape(len(mesh.facets), -1)
        targets = numbers.copy()
        for seam in mesh.seams:
            first, second = (mesh.find_facets(seam[:, side]) for side in (0, 1))
            here, there = (
                mesh.place(mesh.facets[facets], rule.barycentric) for facets in (first, second)
            )
            moved = (here + translation(mesh, seam)).reshape(-1, mesh.dim)
            targets[second] = numbers[first].ravel()[KDTree(moved).query(there)[1]]
        entries = np.ones(numbers.size), (numbers.ravel(), targets.ravel())
        return sparse.csr_array(entries, shape=(numbers.size,) * 2)

    def relative_diffusion(self, mu: Array) -> Array:
        """Return mu at its points as matrices, in the units of the reference member's."""
        return (
            self._inverse_root @ _matrices(mu) @ self._inverse_root.mT
            if mu.ndim > 1
            else (self._inverse_root**2 * _matrices(mu))
        )

    @cached_property
    def counts_absorption(self) -> Mask:
        """At which points the reference energy has a weight of v^2."""
        return self.absorption > 0

    def of_loads(self, loads: Array) -> Array:
        """Estimate the dual norms of functionals (k, dofs) that are given on the basis functions.

        It is Jacobi's estimate, plus the norm of what the hat functions receive.
        """
        setting = self.points.setting
        gathered = setting.constrained.gather(loads.T)
        local = np.sqrt(((gathered**2).T / self._diagonal).sum(axis=1))
        return local + self._of_masses((self._to_cells @ gathered).T)

    def on_hats(self, loads: Array) -> float:
        """Estimate the dual norm of loads on the hat functions, each spread over its cells."""
        mesh = self.points.setting.mesh.flat
        around = np.bincount(mesh.cells.ravel(), mesh.measures.repeat(mesh.dim + 1))
        masses = (np.pad(loads, (0, len(around) - len(loads))) / around)[mesh.cells].sum(axis=1)
        return float(self._of_masses(masses[None] * mesh.measures)[0])

    def _of_masses(self, masses: Array) -> Array:
        rows = self.network.rows(masses, np.zeros((len(masses), len(self._facets))))
        return np.linalg.norm(rows, axis=1)

    @cached_property
    def _diagonal(self) -> Array:
        setting = self.points.setting
        return setting.constrained.gather(setting.inner_product.diagonal())

    @cached_property
    def _to_cells(self) -> sparse.csr_array:
        """The matrix that gives each unknown's load to one of the cells that have it."""
        space, free = self.points.setting.space, self.points.setting.constrained.free
        cells = np.unique(space.dofs, return_index=True)[1][free] // space.dofs.shape[1]
        entries = np.ones(len(cells)), (cells, np.arange(len(cells)))
        return sparse.csr_array(entries, shape=(len(space.mesh), len(cells)))


def times(matrices: Array, vectors: Array) -> Array:
    """Return matrices (p, m, m) times vectors (..., p, d). With m = 1 they stand for scalars."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] * vectors
    return np.einsum("pij,...pj->...pi", matrices, vectors, optimize=True)


def least_eigenvalues(matrices: Array) -> Array:
    """Return the least eigenvalue of each of some symmetric matrices (..., m, m)."""
    return matrices[..., 0, 0] if matrices.shape[-1] == 1 else np.linalg.eigvalsh(matrices)[..., 0]


def _matrices(mu: Array) -> Array:
    return mu if mu.ndim > 1 else mu[:, None, None]

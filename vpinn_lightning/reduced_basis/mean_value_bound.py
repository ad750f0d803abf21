"""A lower bound of a function's energy by its means on cells and on facets, as a resistor network.

Let rho be a lowest-order Raviart-Thomas field on a cell K, with the flow c_F out through each facet
F. With m_K and m_F the means of v, the divergence theorem gives

    sum of c_F (m_F - m_K) = (rho, grad v) <= sqrt(c . M c) |mu^1/2 grad v|,

where M is the mass matrix of those fields with the weight 1 / mu. So the energy on K is at least
(m_F - m_K) . M^-1 (m_F - m_K). Loads on the means therefore have a dual norm that is at most their
dual norm in this network, which one sparse solve gives. It takes the place of Friedrichs's
inequality and of a global trace inequality, and needs no eigenvalue.
"""

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.estimators.bounds.inequalities import poincare_constants
from vpinn_lightning.fem.operators import factorize_reduced
from vpinn_lightning.reduced_basis.points import Points

_AXIS_SAFETY = 2
"""Next to an axis, quadrature meets the integrable 1 / x, so its result gets this factor."""


class Network:
    """The network of a setting's reference energy. Its nodes are the cells and some `facets`.

    The other facets are held at zero, or are the twins of these across a seam. `inverse_root` is
    mu^-1/2 at each point, and `absorption` the weight of v^2 in cells and then on all facets.
    """

    def __init__(
        self,
        points: Points,
        inverse_root: Array,
        least_mu: Array,
        absorption: Array,
        facets: Indices,
    ) -> None:
        mesh = points.setting.mesh.flat
        nodes = np.full(len(mesh.facets), -1)
        nodes[facets] = len(mesh) + np.arange(len(facets))
        nodes[mesh.twin_facets[:, 1]] = nodes[mesh.twin_facets[:, 0]]
        size = len(mesh) + len(facets)

        rises = sparse.eye_array(size + 1, size, format="csr")[nodes[mesh.cell_facets].ravel()]
        rises -= sparse.eye_array(size, format="csr")[np.arange(len(mesh)).repeat(mesh.dim + 1)]
        roots = _conductance_roots(points, inverse_root, least_mu)
        blocks = sparse.bsr_array((roots, np.arange(len(mesh)), np.arange(len(mesh) + 1)))
        leaks = _leaks(points, absorption)
        leaks = np.append(leaks[: len(mesh)], leaks[len(mesh) + facets])
        to_ground = sparse.diags_array(np.sqrt(leaks), format="csr")[np.flatnonzero(leaks)]
        self._first = int(points.setting.reference.is_floating)
        """If only fluxes are given, the loads add up to zero, and the first node is held."""
        self._root = sparse.vstack([blocks @ rises, to_ground], format="csr")[:, self._first :]
        self._solve = factorize_reduced(sparse.csr_array(self._root.T @ self._root))

    def rows(self, in_cells: Array, on_facets: Array) -> Array:
        """Return rows (k, m) whose lengths are the dual norms of k sets of loads on the nodes."""
        loads = np.hstack([in_cells, on_facets])[:, self._first :]
        if not len(loads):
            return np.zeros((0, self._root.shape[0]))
        return np.asarray(self._root @ self._solve(loads.T)).T


def _conductance_roots(points: Points, inverse_root: Array, least_mu: Array) -> Array:
    """Return matrices E (cells, d + 1, d + 1), such that |E (m_F - m_K)|^2 is below the energy.

    In a body of revolution, the divergence of rho has the further term rho_x / x. It meets
    v - m_K, which Poincare's inequality bounds.
    """
    mesh, cells = points.setting.mesh.flat, points.cells
    fields = points.places[:, None] - mesh.points[mesh.cells[cells]]
    fields /= mesh.dim * mesh.volumes[cells, None, None]
    scaled = fields * inverse_root if inverse_root.shape[-1] == 1 else fields @ inverse_root.mT
    products = scaled @ scaled.mT
    densities = mesh.density(mesh.points)[mesh.facets].mean(axis=1)[mesh.cell_facets]
    if mesh.is_revolved:
        constants = _AXIS_SAFETY * poincare_constants(mesh) ** 2 / least_mu
        radial = mesh.radial_power * fields[..., 0] / points.places[:, :1]
        products += constants[cells, None, None] * radial[:, :, None] * radial[:, None]
        products *= 2  # as (a + b)^2 is at most 2 a^2 + 2 b^2
    mass = scatter_sum(cells, points.weights[:, None, None] * products, len(mesh))
    has_area = (densities[:, :, None] * densities[:, None]) > 0  # nothing flows through the axis
    mass = np.where(has_area | np.eye(mesh.dim + 1, dtype=bool), mass, 0)
    return np.linalg.inv(np.linalg.cholesky(mass)) * densities[:, None]


def _leaks(points: Points, absorption: Array) -> Array:
    """Return the least absorption times the measure, on each cell and then on each facet."""
    mesh, count = points.setting.mesh.flat, len(points.cells)
    in_cells = np.full(len(mesh), np.inf)
    np.minimum.at(in_cells, points.cells, absorption[:count])
    on_facets = absorption[count:].reshape(points.facet_weights.shape).min(axis=1)
    return np.append(in_cells * mesh.measures, on_facets * points.facet_weights.sum(axis=1))

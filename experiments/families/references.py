"""Reference solutions of the four families, by scikit-fem and from forms that are written by hand.

They are quartic finite elements on the family's mesh, refined once everywhere and many more times
at the singular points. That space holds the members, so their errors are integrated exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import vpinn_lightning as vp

RESIDUAL = 1e-8
"""A combination of earlier solutions serves as a new one if its relative residual is below this."""
HOT, WATER = 373.15, 293.15

Values = dict[str, float]


@skfem.BilinearForm
def _diffusion(u, v, w):
    return w.mu * dot(grad(u), grad(v))


@skfem.BilinearForm
def _advection(u, v, w):
    return grad(u)[w.axis] * v


@skfem.BilinearForm
def _mass(u, v, w):
    return u * v


@skfem.LinearForm
def _load(v, w):
    return w.f * v


@dataclass
class Reference:
    """A family as a sum of matrices with weights. Its unknown is u less a constant `level`."""

    basis: skfem.Basis
    held: np.ndarray
    matrices: list
    weights: Callable[[Values], list[float]]
    load: Callable[[Values], np.ndarray]
    outputs: Callable[[Values, np.ndarray], Values] = lambda values, u: {}
    level: float = 0.0
    _solutions: list[np.ndarray] = field(default_factory=list)

    def matrix(self, values: Values):
        return sum(
            w * matrix for w, matrix in zip(self.weights(values), self.matrices, strict=True)
        )

    def solve(self, values: Values) -> np.ndarray:
        """Return a member's coefficients. Most are combinations of those of earlier members."""
        free = self.basis.complement_dofs(self.held)
        matrix, load = self.matrix(values)[free][:, free].tocsc(), self.load(values)[free]
        whole = self.basis.zeros()
        if self._solutions:
            earlier = self._orthonormal
            whole[free] = earlier @ np.linalg.solve(earlier.T @ (matrix @ earlier), load @ earlier)
            residual = load - matrix @ whole[free]
            if residual @ self._factor.solve(residual) <= RESIDUAL**2 * (load @ whole[free]):
                return whole
        self._factor = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        whole[free] = self._factor.solve(load)
        self._solutions.append(whole[free])
        self._orthonormal = np.linalg.qr(np.transpose(self._solutions))[0]
        return whole

    def energy(self, values: Values, u: np.ndarray) -> float:
        return float(np.sqrt(u @ (self.matrix(values) @ u)))


def _basis(family: vp.Family, singular_points: list[tuple[float, float]], times: int):
    own = family.setting.mesh
    mesh = skfem.MeshTri(own.points.T.copy(), own.cells.T.copy()).refined()
    for _ in range(times):
        distances = np.linalg.norm(mesh.p.T[:, None] - singular_points, axis=-1).min(axis=1)
        mesh = mesh.refined(np.flatnonzero((distances[mesh.t] < 1e-15).any(axis=0)))
    return skfem.Basis(mesh, skfem.ElementTriP4(), intorder=8)


def thermal_block(family: vp.Family) -> Reference:
    basis = _basis(family, [(0.5, 0.5)], 12)
    x, y = np.asarray(basis.global_coordinates())
    blocks = (x > 0.5) + 2 * (y > 0.5)
    load = _load.assemble(basis, f=1.0)
    return Reference(
        basis,
        basis.get_dofs().all(),
        [_diffusion.assemble(basis, mu=1.0 * (blocks == block)) for block in range(4)],
        lambda values: [values[f"k{block + 1}"] for block in range(4)],
        lambda values: load,
        lambda values, u: {"mean": load @ u},
    )


def wind(family: vp.Family) -> Reference:
    basis = _basis(family, [(0, 0), (0, 1), (1, 0), (1, 1)], 4)
    load = _load.assemble(basis, f=1.0)
    return Reference(
        basis,
        basis.get_dofs().all(),
        [_diffusion.assemble(basis, mu=1.0), *(_advection.assemble(basis, axis=n) for n in (0, 1))],
        lambda values: [values["k"], np.cos(values["angle"]), np.sin(values["angle"])],
        lambda values: load,
    )


def moving_source(family: vp.Family) -> Reference:
    basis = _basis(family, [(-1, -1), (-1, 1), (1, -1), (1, 1)], 4)
    x, y = np.asarray(basis.global_coordinates())

    def load(values: Values) -> np.ndarray:
        squares = (x - values["a"]) ** 2 + (y - values["b"]) ** 2
        return _load.assemble(basis, f=np.exp(-2 * squares))

    matrices = [_diffusion.assemble(basis, mu=1.0)]
    return Reference(basis, basis.get_dofs().all(), matrices, lambda values: [1.0], load)


def plate(family: vp.Family) -> Reference:
    corners = [(x, y) for x in (0.03, 0.09, 0.12, 0.17) for y in (0.03, 0.07)]
    basis = _basis(family, corners, 8)
    x, y = np.asarray(basis.global_coordinates())
    is_copper = 1.0 * (np.abs(x - 0.06) < 0.03) * (np.abs(y - 0.05) < 0.02)
    window = basis.boundary(
        basis.mesh.facets_satisfying(
            lambda at: (np.abs(at[0] - 0.145) < 0.026) & (np.abs(at[1] - 0.05) < 0.021), True
        )
    )
    wetted, copper = _load.assemble(window, f=1.0), _load.assemble(basis, f=is_copper)
    matrices = [_diffusion.assemble(basis, mu=mu) for mu in (1 - is_copper, is_copper)]
    return Reference(
        basis,
        basis.get_dofs(lambda at: at[0] < 1e-12).all(),
        [*matrices, _mass.assemble(window)],
        lambda values: [values["k_steel"], values["k_copper"], values["h"]],
        lambda values: values["h"] * (WATER - HOT) * wetted,
        lambda values, u: {
            "heat_flow": values["h"] * wetted @ (u + HOT - WATER),
            "copper": HOT + copper @ u / copper.sum(),
        },
        HOT,
    )


REFERENCES = {own.__name__: own for own in (thermal_block, wind, moving_source, plate)}

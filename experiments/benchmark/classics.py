"""This module defines the five problems on which PINN packages usually show themselves.

Their error is the relative one in L2, as in that literature. It is that of the velocity for the
flow, and that of the displacement for the membrane.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import skfem
import yaml
from skfem.models.elasticity import linear_elasticity

from experiments.over_time import references
from vpinn_lightning.arrays import Array

EXPERIMENTS = Path(__file__).parents[1]
VISCOSITY = 1 / 20
DECAY = 1 / (2 * VISCOSITY) - np.sqrt(1 / (2 * VISCOSITY) ** 2 + 4 * np.pi**2)
"""This is the rate at which Kovasznay's wake decays downstream."""
LAME = 3 / 8, 3 / 8
"""These are the membrane's constants in plane stress, for a Poisson's ratio of 1/3."""


@dataclass(frozen=True)
class Classic:
    """A problem with its config `file`, and a `reference` that gives points, values and weights."""

    name: str
    file: str
    reference: Callable[[], tuple[Array, ...]]
    targets: tuple[float, ...]

    tolerance: ClassVar[None] = None
    measure: ClassVar[str] = "relative $L^2$ error"
    goal: ClassVar[float] = 0.0
    """A training is not ended by its error, since its best one is compared too."""

    @cached_property
    def problem(self) -> dict[str, Any]:
        """Return the `problem` section of its config."""
        return yaml.safe_load((EXPERIMENTS / self.file).read_text())["problem"]

    @cached_property
    def samples(self) -> tuple[Array, Array, Array]:
        """Return the reference's points (n, 2), values (n, m) and weights (n,)."""
        points, values, *weights = self.reference()
        return points, values.reshape(len(points), -1), *(weights or [np.ones(len(points))])

    def l2_error(self, function: Callable[[Array], Array]) -> float:
        """Return the error of a function, whose first columns are those of the reference."""
        points, values, weights = self.samples
        errors = function(points).reshape(len(points), -1)[:, : values.shape[1]] - values
        return float(np.sqrt((weights @ errors**2).sum() / (weights @ values**2).sum()))

    def error_of(self, solution: Any) -> float:
        """Return the error of one of our solutions, which is infinite until it spans the time."""
        return float(np.nan_to_num(self.l2_error(solution), nan=np.inf))


def velocity(points: Array) -> Array:
    """Return the velocity (n, 2) of Kovasznay's flow."""
    wake, angle = np.exp(DECAY * points[:, 0]), 2 * np.pi * points[:, 1]
    return np.column_stack([1 - wake * np.cos(angle), DECAY / (2 * np.pi) * wake * np.sin(angle)])


def kovasznay() -> tuple[Array, Array]:
    """Return the centres of a grid, and the velocity there."""
    centres = (np.indices((60, 60)).reshape(2, -1).T + 1 / 2) / 60
    points = centres * [1.5, 2] - 1 / 2
    return points, velocity(points)


def on_membrane(along: Any, across: Any) -> tuple[Any, Any]:
    """Return the point of Cook's membrane that a point of the unit square stands for."""
    return 48 * along, 44 * along + across * (44 - 28 * along)


def cook() -> tuple[Array, Array, Array]:
    """Return the displacement by quartic elements, on a mesh that is graded towards every side."""
    half = np.array([0, *0.4 ** np.arange(9, 1, -1), 0.27, 0.38, 0.5])
    square = skfem.MeshTri.init_tensor(*[np.union1d(half, 1 - half)] * 2)
    mesh = skfem.MeshTri(np.array(on_membrane(*square.p)), square.t)
    element = skfem.ElementVector(skfem.ElementTriP4())
    basis = skfem.Basis(mesh, element, intorder=6)
    loaded = basis.boundary(mesh.facets_satisfying(lambda x: x[0] == 48))
    load = skfem.LinearForm(lambda v, _: v[1] / 16).assemble(loaded)
    held = basis.get_dofs(lambda x: x[0] == 0)
    found = skfem.solve(*skfem.condense(linear_elasticity(*LAME).assemble(basis), load, D=held))
    rule = skfem.Basis(mesh, element, intorder=4)
    points, values = (
        np.reshape(each, (2, -1)).T for each in (rule.global_coordinates(), rule.interpolate(found))
    )
    return np.asarray(points), np.asarray(values), rule.dx.ravel()


CLASSICS = [
    Classic("heat", "over_time/heat.yaml", references.heat, (1e-4, 1e-6)),
    Classic("burgers", "over_time/burgers.yaml", references.burgers, (1e-2, 1e-4)),
    Classic("allen_cahn", "over_time/allen_cahn.yaml", references.allen_cahn, (1e-2, 1e-3)),
    Classic("kovasznay", "systems/kovasznay.yaml", kovasznay, (1e-3, 1e-5)),
    Classic("cook", "systems/cook.yaml", cook, (1e-2, 1e-3)),
]

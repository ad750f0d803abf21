"""An estimate of each unknown's error, from one step of Newton's method in richer polynomials.

That step stands for the error (Bank and Smith, 1993). It has the system's own stability in it, so
it also sees an error that a small residual hides. It guarantees nothing.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.heuristic.hierarchical import HierarchicalEstimate
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import SystemNorms, own_energies, shared_energies
from vpinn_lightning.fem.systems.solvers import SingularMatrixError, SystemSolver
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace
from vpinn_lightning.problem.systems.system import System


@dataclass(frozen=True)
class SystemEstimate(HierarchicalEstimate):
    """The estimate of a system. Its `cells` have the weighted error that can be placed in them."""

    unknowns: dict[str, dict[str, float]] = field(default_factory=dict)
    """Each unknown's `error` in its own norm, and that as a fraction of its size."""

    @classmethod
    def of(
        cls,
        cells: Array,
        unit: float,
        found: ErrorField,
        errors: Array,
        sizes: Array,
        unresolved: str | None = None,
    ) -> Self:
        """Return the estimate in which the unknowns have these errors and these sizes."""
        unknowns = {
            name: {"error": float(error), "relative": float(min(error / size, 1))}
            for name, error, size in zip(found.problem.names.unknowns, errors, sizes, strict=True)
        }
        return cls(cells, unit, found, unresolved, unknowns)

    @property
    def relative(self) -> float:
        """The relative error of the worst unknown."""
        return max(each["relative"] for each in self.unknowns.values())

    def numbers(self) -> dict[str, Any]:
        worst = max(self.unknowns.values(), key=lambda each: each["relative"])
        return worst | ({"unknowns": self.unknowns} if len(self.unknowns) > 1 else {})

    def metrics(self) -> dict[str, float]:
        return {
            f"estimate/{name}/relative": each["relative"]
            for name, each in self.unknowns.items()
            if len(self.unknowns) > 1
        }


def estimate_system(system: System, function: Field, degree: int) -> SystemEstimate:
    """Estimate the error of a function that has its Dirichlet data, with polynomials of a degree.

    A small ball about each jump of those data is left out of the norms.
    """
    norms, mesh = SystemNorms.of(system), system.mesh
    space, form = MixedSpace(system, degree), SystemForm(system, 2 * degree + 2)
    jets, unresolved = form.sample(function), None
    try:
        solver = SystemSolver(form, space, space.matrix(form.tangents(jets)), norms.floats)
        with np.errstate(all="ignore"):
            step, imbalances = solver.solve_with_imbalances(form.residual(space, jets))
    except SingularMatrixError:
        step, imbalances = np.full(space.size, np.nan), np.zeros(len(norms.sizes))
    if not np.isfinite(step).all():
        step, imbalances = np.zeros(space.size), np.zeros(len(norms.sizes))
        unresolved = "the law is not finite at this function, or is singular there"

    phi = MixedPolynomial(space, step)
    cells, squares = np.zeros(len(mesh)), np.zeros(len(norms.sizes))
    for block in form.blocks:
        counts = np.reshape(
            system.counts_in_norm(block.points),
            (*block.weights.shape, 1, 1) if len(system.jump_vertices) else (),
        )
        energy, error = norms.energy(block), counts * phi.on(block)
        squares += own_energies(block, energy, error).sum(axis=0)
        cells[block.cells] += shared_energies(block, norms.weighted(energy), error).sum(axis=1)
    # No function can remove an imbalance, so it must not pass for accuracy.
    unbalanced = norms.imbalance_norms(imbalances) / norms.residual_sizes * norms.sizes
    errors = norms.sizes if unresolved else np.sqrt(squares + unbalanced**2)
    found = ErrorField(system, np.arange(len(mesh)), phi)  # type: ignore[arg-type]
    return SystemEstimate.of(np.sqrt(cells), norms.unit, found, errors, norms.sizes, unresolved)

"""How the values of a system's solution at the sensors depend on the data that are learned."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.galerkin import GalerkinSystem
from vpinn_lightning.fem.systems.solvers import SystemSolver
from vpinn_lightning.fem.systems.spaces import MixedPolynomial
from vpinn_lightning.inverse.sensitivities import Response
from vpinn_lightning.inverse.unknowns import Unknown
from vpinn_lightning.problem.measurements import sensor_cells


@dataclass(eq=False)
class SystemResponse(Response):
    """The same as a `Response`, by the finite elements of a system."""

    tests: SystemDiscretization

    def error_of(self, field: Field) -> Array:
        form = self.tests.form
        return self._at_sensors(
            self._solver.solve(form.residual(self.tests.mixed, form.sample(field)))
        )

    def _derivatives(self, unknown: Unknown) -> Iterator[Array]:
        names, step = unknown.shifted(self.names)
        other, space = self.at(names).tests, self.tests.mixed
        assert isinstance(other, SystemDiscretization)
        loads = np.zeros((space.size, unknown.size))
        for (block, law), jets in zip(self.tests.form.terms, self._jets, strict=True):
            change = other.problem.law_on(block).density(jets) - law.density(jets)
            shapes = unknown.shapes(self.names, block.points) * block.weights[..., None] / step
            for equation in np.flatnonzero(change.any(axis=(0, 1, 3))).tolist():
                tested = np.einsum(
                    "nqic,nqc->niq", space.spaces[equation].basis(block), change[:, :, equation]
                )
                loads += scatter_sum(space.dofs(equation)[block.cells], tested @ shapes, space.size)
        moved = other.mixed.dirichlet_data() - space.dirichlet_data()
        nodes = np.vstack([each.points for each in space.spaces])
        lifts = moved[:, None] * unknown.shapes(self.names, nodes) / step
        for load, lift in zip(loads.T, lifts.T, strict=True):
            yield lift + self._solver.solve(load - self._matrix @ lift)

    @cached_property
    def _galerkin(self) -> MixedPolynomial:  # type: ignore[override]
        """The solution in the test space, which Newton's method finds from the rough one."""
        space, rough = self.tests.mixed, self.tests.norms.rough
        pairs = zip(space.spaces, rough.parts, strict=True)
        start = np.concatenate([own.interpolate(part).coefficients for own, part in pairs])
        start = np.where(space.free_places >= 0, start, space.dirichlet_data())
        return GalerkinSystem(self.tests.problem, space.degree).solve(start)[0]

    @cached_property
    def _jets(self) -> list[Array]:
        return self.tests.form.sample(self._galerkin)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return self.tests.mixed.matrix(self.tests.form.tangents(self._jets))

    @cached_property
    def _solver(self) -> SystemSolver:
        tests = self.tests
        return SystemSolver(tests.form, tests.mixed, self._matrix, tests.norms.floats)

    def _at_sensors(self, coefficients: Array) -> Array:
        data, space = self.tests.problem.measurements, self.tests.mixed
        values = MixedPolynomial(space, coefficients)(data.points[:, None], self._cells).value[:, 0]
        return values[np.arange(len(values)), data.unknowns]

    @cached_property
    def _cells(self) -> Indices:
        return sensor_cells(self.tests.mesh, self.tests.problem.measurements.points)

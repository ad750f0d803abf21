"""What no quadrature rule shows of a residual: narrow features of the data, and rounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.round_off import Rounding
from vpinn_lightning.estimators.bounds.subgrid_features import FunctionSize, HiddenResidual
from vpinn_lightning.estimators.residual_functional import Density
from vpinn_lightning.fem.lagrange import Polynomial
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Unseen:
    """Those two for a residual, whose `densities` are those after a polynomial was `added`."""

    problem: Problem
    densities: Sequence[Density]
    added: Polynomial
    output: Output | None = None
    """The output whose adjoint equation this is the residual of, if it is not the problem's own."""

    @cached_property
    def size(self) -> FunctionSize:
        """The size of the function. At an adjoint's poles, mean absolute values stand for it."""
        mesh = self.problem.mesh
        size = FunctionSize.of(mesh, self.densities)
        for density in self.densities if self.output else ():
            if (block := density.block).tips:
                volumes, z = mesh.measures[block.cells], density.u
                size.value[block.cells] = block.integrate(np.abs(z.value)) / volumes
                slopes = np.linalg.norm(z.gradient, axis=-1)
                size.slope[block.cells] = block.integrate(slopes) / volumes
        return size

    @cached_property
    def energies(self) -> Array:
        """The root of the integral of mu |grad u|^2 over each cell."""
        return self.size.slope * np.sqrt(self.rounding.conductivities)

    @cached_property
    def hidden_in_weight(self) -> HiddenResidual:
        """What the weight of the output can hide."""
        return HiddenResidual.of_weights(self.problem, [self.output] if self.output else [])

    @cached_property
    def hidden(self) -> HiddenResidual:
        """What all of the data can hide."""
        if self.output is None:
            return HiddenResidual.of(self.problem, self.size)
        return HiddenResidual.of(self.problem, self.size, adjoint=True) + self.hidden_in_weight

    @cached_property
    def rounding(self) -> Rounding:
        """What rounding can have changed."""
        is_adjoint = self.output is not None
        return Rounding(self.problem, self.densities, self.added, is_adjoint=is_adjoint)

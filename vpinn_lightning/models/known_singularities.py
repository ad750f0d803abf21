"""The part of a solution that has infinite energy. It is known exactly, and nothing trains it.

It is Green's function at each point source, and a multiple of the angle at each jump in the
Dirichlet data. The model and its lift supply the rest, whose energy is finite.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone, Green


@dataclass(frozen=True, eq=False)
class CarriedPart:
    """That part as a field. It counts as singular, and is never integrated by parts."""

    poles: tuple[Green, ...]
    angles: SingularFunctions
    amplitudes: Array
    """Those of the angles."""

    @classmethod
    def of(cls, problem: Problem) -> "CarriedPart | None":
        """Return a problem's part, or None if it has none."""
        if not (problem.point_sources or problem.carried_jumps):
            return None
        poles = tuple(
            Cone(problem, vertex).green(strength) for vertex, strength in problem.point_sources
        )
        angles, amplitudes = SingularFunctions.none(), []
        for vertex, rise in problem.carried_jumps:
            angle, opening = SingularFunctions.of_jump(problem, vertex)
            angles += angle
            amplitudes.append(rise / opening)
        return cls(poles, angles, np.array(amplitudes))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "CarriedPart | None":
        """Return the part among the arrays of a stored solution, or None if it has none."""
        own = {
            name.removeprefix("carried."): arrays[name]
            for name in arrays
            if name.startswith("carried.")
        }
        if not own:
            return None
        poles = tuple(
            Green(*row) for row in zip(*(own[name] for name in Green._fields), strict=True)
        )
        return cls(poles, SingularFunctions.from_tables(own), own["amplitudes"])

    def arrays(self) -> dict[str, Array]:
        """Return it as plain arrays by name, to be stored."""
        own = {
            name: np.array([getattr(pole, name) for pole in self.poles]) for name in Green._fields
        }
        own |= {**self.angles.tables(), "amplitudes": self.amplitudes}
        return {f"carried.{name}": array for name, array in own.items()}

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        total = Sample(np.zeros(points.shape[:-1]), np.zeros(points.shape))
        for pole in self.poles:
            jet = pole(points)
            total += Sample(
                jet.value, jet.gradient, jet.gradient, singular_hessian=pole.hessian(points)
            )
        if len(self.angles):
            total += self.angles.sample(points, 0, self.amplitudes, hessian=False)
        return total

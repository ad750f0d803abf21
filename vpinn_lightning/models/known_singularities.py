"""The part of a solution that has infinite energy. It is known exactly, and nothing trains it.

It is Green's function at each point source, and a multiple of the angle at each jump in the
Dirichlet data. The model and its lift supply the rest, whose energy is finite.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.io.archives import with_prefix
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.problem.laws.linear import Curvature
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.cones import Cone, Green


@dataclass(frozen=True, eq=False)
class KnownSingularities:
    """That part as a field. It counts as singular, and is never integrated by parts."""

    poles: tuple[Green, ...]
    angles: SingularFunctions
    amplitudes: Array
    """Those of the angles."""

    @classmethod
    def of(cls, problem: Problem) -> "KnownSingularities":
        """Return a problem's part, which is empty for most problems."""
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
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "KnownSingularities":
        """Return the part among the arrays of a stored solution."""
        if not (tables := with_prefix("carried.", arrays)):
            return NO_SINGULARITIES
        columns = (tables[name] for name in Green._fields)
        poles = tuple(Green(*row) for row in zip(*columns, strict=True))
        return cls(poles, SingularFunctions.from_tables(tables), tables["amplitudes"])

    def __len__(self) -> int:
        return len(self.poles) + len(self.angles)

    def arrays(self) -> dict[str, Array]:
        """Return it as plain arrays by name, to be stored."""
        tables = {
            name: np.array([getattr(pole, name) for pole in self.poles]) for name in Green._fields
        }
        tables |= {**self.angles.tables(), "amplitudes": self.amplitudes}
        return {f"carried.{name}": array for name, array in tables.items()} if self else {}

    def __call__(self, points: Array, cells: Indices, *, curvature: Curvature = False) -> Sample:
        return self.added_to(Sample(np.zeros(points.shape[:-1]), np.zeros(points.shape)), points)

    def added_to(self, total: Sample, points: Array) -> Sample:
        """Return the sum of this part and a function that was sampled at these points."""
        for pole in self.poles:
            jet = pole(points)
            total += Sample(
                jet.value, jet.gradient, jet.gradient, singular_hessian=pole.hessian(points)
            )
        if len(self.angles):
            total += self.angles.sample(points, 0, self.amplitudes, hessian=False)
        return total


NO_SINGULARITIES = KnownSingularities((), SingularFunctions.none(), np.zeros(0))
"""This is the part of a solution whose energy is finite."""

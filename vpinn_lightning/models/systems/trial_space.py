"""The blended space of a system. Each unknown has its own heads of one model, and its own lift."""

from collections.abc import Sequence

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.discretization import SystemDiscretization
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, Stack
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.known_singularities import NO_SINGULARITIES
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.solution import SystemSolution
from vpinn_lightning.models.trial_spaces import Layout, TrialSpace, ranges_by_head
from vpinn_lightning.policies.model import MODEL
from vpinn_lightning.policies.nonlinear import NONLINEAR


class UnknownSpace(TrialSpace):
    """The blended space of one unknown, whose cells have the outputs `heads` of a shared model.

    Its constraints know the pieces across which it has to be made continuous.
    """

    def __init__(
        self, tests: Discretization, config: ModelConfig, pieces: Indices, heads: Indices
    ) -> None:
        super().__init__(tests, config, Layout(pieces, SingularFunctions.none()))
        self._heads = heads

    @property
    def heads(self) -> Indices:
        return self._heads


class SystemSpace(TrialSpace):
    """The functions that a model can stand for. With p pieces, unknown k has heads k p onwards."""

    discretization: SystemDiscretization

    def __init__(
        self,
        discretization: SystemDiscretization,
        config: ModelConfig,
        layout: Layout | None = None,
    ) -> None:
        self.discretization, self.config = discretization, config
        self.layout = layout or Layout.of(discretization, config)
        self.singular, self.known = self.layout.singular, NO_SINGULARITIES
        self.envelope = self.interpolation = None
        self.is_blended = True
        pieces, system = self.layout.heads, discretization.problem
        self._pieces = int(pieces.max()) + 1
        self._parts = [
            UnknownSpace(tests, config, pieces * (not may_jump), pieces + unknown * self._pieces)
            for unknown, (tests, may_jump) in enumerate(
                zip(discretization.of_unknowns, system.is_constraint, strict=True)
            )
        ]
        self.constraints = self._parts[0].constraints

    @property
    def head_count(self) -> int:
        return self._pieces * len(self._parts)

    @property
    def parts(self) -> Sequence[TrialSpace]:
        return self._parts

    @property
    def rough_solution(self) -> MixedPolynomial:  # type: ignore[override]
        return self.discretization.norms.rough

    def output_ranges(self) -> tuple[Array, Array]:
        middles, radii = [], []
        for rough, least in zip(self._rough_values(), self._variations, strict=True):
            middle, radius, widest = ranges_by_head(rough, self.layout.heads)
            middles.append(middle)
            radii.append(radius.clip(MODEL.least_head_scale * widest if widest > least else least))
        return np.concatenate(middles), np.concatenate(radii)

    def with_fresh_data(self) -> TrialSpace:
        return self  # Its law keeps no samples of the data.

    def trained_part(self, model: Model) -> Field:
        return Stack(tuple(part.core(model) for part in self._parts))

    def is_near_rough_solution(self, model: Model) -> bool:
        mesh, rough = self.discretization.mesh, self.rough_solution
        at = self.discretization.form.at(mesh.centroids[:, None], np.arange(len(mesh)))
        gaps = self.trained_part(model)(*at).value - rough(*at).value
        return bool((self._distances(gaps, at[1]) <= self._trust_radius).all())

    def _distances(self, gaps: Array, cells: Indices) -> Array:
        """Return each unknown's root mean square of gaps (n, 1, m), as a fraction of its range."""
        squares = np.average(
            gaps[:, 0] ** 2, weights=self.discretization.mesh.measures[cells], axis=0
        )
        ranges = np.maximum([np.ptp(values) for values in self._rough_values()], self._variations)
        return np.asarray(np.sqrt(squares) / ranges)

    def solution(self, model: Model) -> Solution:
        parts = [part.solution(model) for part in self._parts]
        return SystemSolution.of(parts)

    def _rough_values(self) -> list[Array]:
        """Return each unknown's values (cells, nodes) in the rough solution."""
        return [part.coefficients[part.space.dofs] for part in self.rough_solution.parts]

    @property
    def _trust_radius(self) -> float:
        return NONLINEAR.trust_radius

    @property
    def _variations(self) -> Array:
        return self.discretization.norms.variations

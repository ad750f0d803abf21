"""Choosing the mesh and the model before training, by estimates that need no exact solution.

1. The mesh is refined until it resolves the data.
2. The fixed features are solved for. While their estimated error is above the aim, the cells that
   hold it are refined and get local neurons. That suits whatever sits at a point: peaks, corners.
3. If that falls short, a plain deep network is tried on the mesh of step 1, for as long as it gains
   fast. If it is better, training goes on from where it has got to. That suits fronts and holes,
   along which local neurons would be too many.

A smooth problem leaves after the first solve of step 2, with the level that it came with. A layer
along a wall, or one that the solution itself makes, goes to the network at once. So do many
corners, and the edges of a solid, if that first solve falls short, and sharp data in the plane if
the tolerance is modest. Whenever a network has no waves beside it, it gets the inputs that
`inputs/` derives from the problem.
"""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vpinn_lightning.adaptivity.inputs.corners import strong_corners
from vpinn_lightning.adaptivity.inputs.edges import edge_landmarks
from vpinn_lightning.adaptivity.inputs.grading import graded, landmarks_of, with_affordable_degree
from vpinn_lightning.adaptivity.inputs.landmark import Landmark, named
from vpinn_lightning.adaptivity.inputs.layers import find_layers, is_faint
from vpinn_lightning.adaptivity.inputs.parts import partitioned_layout
from vpinn_lightning.adaptivity.inputs.peaks import find_peaks
from vpinn_lightning.adaptivity.level import Level, count_local_neurons, with_local_neurons
from vpinn_lightning.clock import OutOfTimeError, abandonable, is_time_up
from vpinn_lightning.config import Config
from vpinn_lightning.config.loader import without_waves
from vpinn_lightning.estimators.assessment import Assessment
from vpinn_lightning.estimators.heuristic.data_oscillation import DataOscillation, data_oscillation
from vpinn_lightning.estimators.heuristic.hierarchical import HierarchicalEstimate
from vpinn_lightning.fem.auto_discretization import for_network_alone
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.lagrange import count_dofs
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.policies import DESIGN, ENCLOSURE, OPTIMIZER
from vpinn_lightning.policies.inputs import INPUTS
from vpinn_lightning.problem.problem import Problem

Watch = Callable[[dict[str, Any]], None]
"""This is called with the sizes and the estimate of each round."""


@dataclass(frozen=True)
class Candidate:
    """A level with the estimated error of its model."""

    level: Level
    assessment: Assessment
    """It holds the estimate, which training then need not take again."""

    @property
    def estimate(self) -> HierarchicalEstimate:
        """The estimate itself."""
        return self.assessment.estimate


def leaves_model_open(config: Config) -> bool:
    """Return whether a config leaves its test functions to `auto`, with the default method."""
    given, method = config.discretization, (config.model.trial, config.training.optimizer)
    is_auto = given.refine is None and given.test_degree is None
    return is_auto and method == ("blended", "gauss-newton") and config.training.max_epochs > 0


@dataclass
class ModelSelection:
    """Chooses the level to train, for a relative error of `aim` on up to `most_cells` cells.

    With `is_backed`, a correction can finish the job, and fewer local neurons are worth their cost.
    """

    aim: float
    most_cells: int
    is_backed: bool
    watch: Watch
    adds_neurons: bool = True
    """Whether `auto` gives local neurons, which are wasted where finite elements do the work."""
    solution_norm: float | None = None
    """The energy norm of the solution, once a round has estimated it."""
    assessment: Assessment | None = None
    """That of the level that was chosen, after its linear solve, if one was taken."""
    trained_epochs: int = 0
    """The epochs that the chosen network has had, if it was chosen by a trial."""
    _trial_epochs: int = field(default=0, init=False)
    _landmarks: Sequence[Landmark] = field(default=(), init=False)
    _best: Candidate | None = field(default=None, init=False)
    _oscillation: tuple[Discretization, DataOscillation] | None = field(default=None, init=False)

    def choose(self, first: Level) -> Level:
        """Return the level to train, which is `first` itself if that will do.

        At the hard limit the round is given up, and the best level that was estimated is taken.
        """
        with suppress(OutOfTimeError), abandonable():
            return self._choose(first)
        return first if self._best is None else self._best.level

    def _choose(self, first: Level) -> Level:
        if first.tests.test_count > DESIGN.most_tests:
            return first
        model = first.config.model
        has_choice = not (model.waves or model.local_neurons)
        if not first.module.model.fixed_features:
            return self._network_level(first)
        if has_choice and (model.derived_inputs or self._has_layer(first.tests)):
            return self._network_level(first)
        if _has_layer_along_wall(first.tests.problem) and _may_derive_inputs(first.config):
            level = self._network_level(first)
            if level.module.model.has_derived_inputs:
                return level

        most_neurons = self._most_neurons(first.config)
        start = self._on_resolved_data(first, most_neurons)
        if start is None or (start is not first and has_choice and self._suits_network(start)):
            return self._network_level(first)
        if is_time_up():  # The first epoch would only repeat the solve below.
            return start

        untrained = copy.deepcopy(start.module.model.state_dict())
        chosen = start
        is_smooth = solve_linearly(start) <= DESIGN.smooth_residual * self.aim and start is first
        if not (is_smooth or is_time_up()):
            best = self._estimated(start, "linear solve")
            if best.estimate.relative > self.aim and (network := self._for_singularities(first)):
                return network
            best = self._add_neurons(best, most_neurons)
            may_win = best.estimate.relative > self.aim and not _is_beyond_plain_network(
                start.tests
            )
            if start is first:  # It is no front, so the geometry is what the neurons fell short of.
                may_win &= not (self.is_backed or _has_many_singularities(first.tests.problem))
            plain = self._try_plain_network(first, best.estimate.relative) if may_win else None
            if plain is not None and plain.estimate.relative < best.estimate.relative:
                self.trained_epochs = self._trial_epochs
                return plain.level
            chosen, self.assessment = best.level, best.assessment
        if chosen is start:  # its first epoch repeats the solve, with the same factorisation
            start.module.model.load_state_dict(untrained)
        return chosen

    def _suits_network(self, start: Level) -> bool:
        """Return whether a network will meet the aim sooner than local neurons, or be corrected."""
        is_modest = self.is_backed and self.adds_neurons and self.aim > DESIGN.least_aim
        return is_modest and start.tests.mesh.dim == 2 and not _is_beyond_plain_network(start.tests)

    def _most_neurons(self, config: Config) -> int:
        """Return the most local neurons that the chosen level may have."""
        if not self.adds_neurons and config.model.local_neurons is None:
            return 0
        is_limited = self.is_backed and config.model.local_neurons is None
        most = count_local_neurons(config)
        return min(most, DESIGN.most_backed_neurons) if is_limited else most

    def _data_oscillation(self, tests: Discretization) -> DataOscillation:
        """Return the oscillation of the data, which is kept until that of other tests is wanted."""
        if self._oscillation is None or self._oscillation[0] is not tests:
            self._oscillation = tests, data_oscillation(tests)
        return self._oscillation[1]

    def _has_layer(self, tests: Discretization) -> bool:
        """Return whether a source that depends on the solution makes a layer."""
        oscillation = self._data_oscillation(tests)
        return oscillation.is_layer and oscillation.total > DESIGN.data_oscillation

    def _refiner(self, tests: Discretization, most_tests: int) -> Refiner[Discretization]:
        """Return a refiner that keeps to the budgets of cells and of test functions."""
        return Refiner(
            tests, self.most_cells, lambda mesh: count_dofs(mesh, tests.degree) <= most_tests
        )

    def _resolve_data(
        self, tests: Discretization, most_tests: int, *, is_sliced: bool = False
    ) -> tuple[Refiner[Discretization], bool]:
        """Refine for the data, and return the refinements and whether they were enough."""
        refiner, visible_rounds = self._refiner(tests, most_tests), 0
        while True:
            oscillation = self._data_oscillation(refiner.current)
            visible_rounds += not oscillation.hides_most
            if is_sliced:
                oscillation = oscillation.across_stretched_cells(refiner.current.mesh)
            marked, is_resolved = oscillation.spikes, oscillation.total <= DESIGN.data_oscillation
            if not is_resolved:
                marked = marked | mark_bulk(oscillation.cells, DESIGN.data_bulk)
            is_spent = visible_rounds > DESIGN.most_data_rounds or is_time_up()
            is_spent |= len(refiner.steps) == ENCLOSURE.most_rounds
            if is_spent or not refiner.bisect(marked, tests.mesh.dim):
                return refiner, is_resolved or is_spent

    def _on_resolved_data(self, first: Level, most_neurons: int) -> Level | None:
        """Return a level with local neurons wherever the data need them, or None for too many.

        A limit only ends the adding of neurons if the config gives it, or if nothing else would do.
        """
        refiner, is_resolved = self._resolve_data(first.tests, DESIGN.most_tests)
        tests, refinements = refiner.current, refiner.steps
        if not refinements:
            return first
        has_no_other_way = _is_beyond_plain_network(tests)
        if not (is_resolved or has_no_other_way):
            return None
        level, layout = first.like(first.config, tests), first.module.trial.layout
        model = level.module.model
        for refinement in refinements if most_neurons else ():
            layout = layout.refined(refinement.parent_cells)
            neurons = with_local_neurons(model, refinement, layout.heads)
            if len(neurons or ()) > most_neurons:
                return level if has_no_other_way or first.config.model.local_neurons else None
            model.neurons = neurons
        return level

    def _add_neurons(self, best: Candidate, most_neurons: int) -> Candidate:
        """Refine and add neurons until the aim is met or they are too many, and return the best."""
        latest = best
        for _ in range(DESIGN.most_neuron_rounds if most_neurons else 0):
            if latest.estimate.relative <= self.aim or is_time_up():
                break
            finer = self._with_more_neurons(latest, DESIGN.neuron_bulk, most_neurons)
            is_last = finer is None
            if is_last and not self.is_backed:
                finer = self._with_more_neurons(latest, DESIGN.last_neuron_bulk, most_neurons)
            if finer is not None:
                solve_linearly(finer)
                latest = self._estimated(finer, "linear solve")
                best = min(latest, best, key=lambda candidate: candidate.estimate.relative)
            if is_last:
                break
        return best

    def _with_more_neurons(self, latest: Candidate, bulk: float, most_neurons: int) -> Level | None:
        """Return the next level by Doerfler's marking, or None if it is beyond the budgets."""
        level, tests = latest.level, latest.level.tests
        marked = mark_bulk(latest.estimate.cells, bulk)
        refiner = self._refiner(tests, DESIGN.most_tests)
        if not refiner.bisect(marked, tests.mesh.dim):
            return None
        finer = level.refined(level.config, refiner.steps[0], most_neurons)
        has_more = len(finer.module.model.neurons or ()) > len(level.module.model.neurons or ())
        return finer if has_more else None

    def _estimated(self, level: Level, method: str) -> Candidate:
        """Estimate the error of a level's model as it is, and tell `watch` of it."""
        module, tests = level.module, level.tests
        assessment = Assessment(module.trial.solution(module.model), tests)
        estimate = assessment.estimate
        self.solution_norm = estimate.solution_norm
        sizes = {"cells": len(tests.mesh), "local_neurons": len(module.model.neurons or ())}
        self.watch({"method": method, **sizes, "estimate": float(estimate.relative)})
        latest = Candidate(level, assessment)
        self._best = min(
            latest, self._best or latest, key=lambda candidate: candidate.estimate.relative
        )
        return latest

    def _network_level(self, first: Level) -> Level:
        """Return a network with no waves but those asked for, on a mesh that resolves the data.

        It gets the inputs of any landmarks, unless the config forbids that.
        """
        has_features = bool(first.module.model.fixed_features)
        config = without_waves(first.config) if has_features else first.config
        start, landmarks = for_network_alone(first.config, first.tests), []
        if _may_derive_inputs(config):
            landmarks = landmarks_of(start.problem)
            following = graded(start, landmarks, min(self.most_cells, INPUTS.most_cells))
            start, landmarks = (following, landmarks) if following else (start, [])
        tests = self._for_network(start, config, is_sliced=bool(named("layer", landmarks)))
        landmarks += find_peaks(tests) if _may_derive_inputs(config) else []
        if not landmarks or first.module.formulation.outputs is not None:
            # A module that was given as it is takes no further inputs, and gets the mesh alone.
            return first.like(config, tests) if has_features or tests is not first.tests else first
        tests = with_affordable_degree(tests, config)
        layout = partitioned_layout(tests, config.model, landmarks)
        self._landmarks = landmarks
        return first.renewed(config, tests, layout)

    def _for_singularities(self, first: Level) -> Level | None:
        """Return a network for many corners or for edges, if it will beat the local neurons.

        It is not tried where a correction may follow, which reaches a tolerance in half the time.
        """
        config, problem = first.config, first.tests.problem
        if self.is_backed or not _may_derive_inputs(config) or is_time_up():
            return None
        if config.training.max_epochs < DESIGN.trial_epochs or not _has_many_singularities(problem):
            return None
        level = self._network_level(first)
        is_affordable = level.tests.test_count <= INPUTS.most_default_tests[problem.mesh.dim]
        is_worthwhile = is_affordable or config.has_tolerance
        return level if level.module.model.has_derived_inputs and is_worthwhile else None

    def _for_network(
        self, start: Discretization, config: Config, *, is_sliced: bool
    ) -> Discretization:
        """Return tests that resolve the data, and have a lower degree if that needs many cells."""
        refiner, is_resolved = self._resolve_data(
            start, DESIGN.most_plain_tests, is_sliced=is_sliced
        )
        if is_resolved:
            return refiner.current
        degree = min(start.degree, DESIGN.front_degree)
        precision = config.discretization.quadrature or DESIGN.front_precision
        tests = replace(refiner.current, degree=degree, precision=precision, is_adapted=True)
        return self._resolve_data(tests, DESIGN.most_front_tests, is_sliced=is_sliced)[0].current

    def inputs_of(self, level: Level) -> list[dict[str, Any]]:
        """Return what the inputs of the chosen level were derived from, for result.json."""
        has_inputs = level.module.model.has_derived_inputs
        return [landmark.numbers() for landmark in self._landmarks] if has_inputs else []

    def _try_plain_network(self, first: Level, rival: float) -> Candidate | None:
        """Return a plain network after a few epochs, unless the config or the time forbids that.

        It gets more of them until it beats a `rival` estimate, or an epoch on all the test
        functions gains little. An epoch on fewer of them says nothing of what the network can do.
        """
        most_epochs = first.config.training.max_epochs
        if (
            first.config.model.waves is not None
            or most_epochs < DESIGN.trial_epochs
            or is_time_up()
        ):
            return None
        level, residual, tried = self._network_level(first), np.inf, None
        optimizer = GaussNewton(level.module.nested_residuals(), steps=OPTIMIZER.gauss_newton_steps)
        for epoch in range(1, most_epochs + 1):
            was_coarse, before = optimizer.is_coarse, residual
            residual = float(optimizer.step()) ** 0.5
            if epoch >= DESIGN.trial_epochs:
                tried, self._trial_epochs = self._estimated(level, "plain network"), epoch
                has_stalled = not was_coarse and DESIGN.trial_gain * residual >= before
                if tried.estimate.relative <= rival or has_stalled:
                    break
            if is_time_up():
                break
        return tried


def _is_beyond_plain_network(tests: Discretization) -> bool:
    """Return whether the data have a feature that is too small for a network without neurons."""
    return bool(tests.mesh.diameters.min() < DESIGN.finest_plain_cell * tests.mesh.extent)


def solve_linearly(level: Level) -> float:
    """Solve for a level's linear parameters, and return the fraction of the residual left."""
    residual = level.module.residual
    loss = GaussNewton([residual], steps=0, linear_start=True).step()
    data_norm, model = float(residual.assembly.elimination.data_norm), level.module.model
    mesh = level.tests.mesh
    mu = level.tests.problem.diffusion(mesh.centroids, np.arange(len(mesh))).mean_eigenvalue
    offset_norm = float(model.offset.abs().max()) * (mu @ mesh.volumes) ** 0.5 / mesh.extent
    if data_norm <= DESIGN.faintest_oscillation * offset_norm:
        return 0.0  # the solution is a constant, which the model's offset has found already
    return float(loss.sqrt()) / data_norm


def _may_derive_inputs(config: Config) -> bool:
    """Return whether a config allows derived inputs, and names no fixed features in their place."""
    model = config.model
    return model.derived_inputs is not False and not (model.waves or model.local_neurons)


def _has_layer_along_wall(problem: Problem) -> bool:
    """Return whether a layer is too thin for the waves, and too long for local neurons."""
    thinnest = INPUTS.thinnest_for_waves * problem.mesh.extent
    return problem.mesh.dim > 1 and any(
        layer.width < thinnest and not is_faint(problem, layer) for layer in find_layers(problem)
    )


def _has_many_singularities(problem: Problem) -> bool:
    """Return whether it has more corners than one network can follow, or any singular edge."""
    return bool(strong_corners(problem) or edge_landmarks(problem))

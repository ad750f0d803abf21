"""A function from outside over space and time. Nothing about it is taken on trust."""

from dataclasses import replace
from functools import cache
from itertools import pairwise, starmap

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor, nn

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.bounds.regularity import (
    continuity_gaps,
    single_precision_gap,
)
from vpinn_lightning.estimators.external_function import has_same_cells, nested
from vpinn_lightning.estimators.systems.external_function import (
    as_system_field,
    declined_with_values,
)
from vpinn_lightning.estimators.time.certificate import (
    CertificateOverTime,
    allowing_for_gaps,
    allowing_for_networks,
    certify_over_time,
)
from vpinn_lightning.estimators.time.estimate import (
    ErrorOverTime,
    degree_for_error,
    steps_for_error,
)
from vpinn_lightning.estimators.time.intervals import bound_outputs_over_time
from vpinn_lightning.estimators.time.outputs import OutputsOverTime
from vpinn_lightning.estimators.time.rounds import SubjectOverTime
from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.spaces import Stack
from vpinn_lightning.fem.time.forms import time_rule
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.time import TIME_BOUND, TIME_STEPS, WINDOWS
from vpinn_lightning.problem.time.events import halved
from vpinn_lightning.problem.time.evolution import Evolution


def as_field_over_time(function: TorchCallable, system: Evolution) -> Field:
    """Return a callable from points (n, d + 1) to values (n,) or (n, m) as a field."""
    count = len(system.components)
    if not callable(function):
        raise InputError(
            f"The function must be callable on points (n, {system.coordinate_count}), "
            f"not {function!r:.60}."
        )
    if isinstance(function, EvolutionSolution):
        if function.span != system.span:
            raise InputError(
                f"The solution is for the time {list(function.span)}. Give the config that time."
            )
        if has_same_cells(function.mesh, system.mesh):
            return function.field
    if count == 1:
        return Stack((TorchField(function, system.mesh),))
    return as_system_field(function, system)


def certify_function_over_time(system: Evolution, function: TorchCallable) -> Certificate:
    """Certify a function with its outputs, and check that it is continuous in space."""
    mesh, refiner = system.mesh, Refiner(system)
    windows = [np.linspace(*system.span, TIME_BOUND.foreign_cells + 1)]
    if isinstance(function, EvolutionSolution):
        refiner.take(nested(mesh, function.mesh))
        windows = [window.knots for window in function.windows]
    system = refiner.current
    field, (knots, breaks) = as_field_over_time(function, system), steps_for_error(system, windows)
    is_foreign = isinstance(field, Stack)
    if is_foreign:
        knots = _showing_pulses(field, system, knots)
    subject = SubjectOverTime.lifted(system, field, breaks, is_foreign=is_foreign)
    certificate = certify_over_time(
        system, subject, degree_for_error(system, WINDOWS.test_degree[mesh.dim]), knots
    )

    if isinstance(function, EvolutionSolution) and not is_foreign:
        certificate = allowing_for_networks(certificate, function)
    elif isinstance(certificate, CertificateOverTime):
        certificate = _allowing_for_foreign(certificate, function)
    if not isinstance(certificate, CertificateOverTime):
        values = OutputsOverTime.of(ErrorOverTime.none(system, knots, breaks))
        own = {each: values.value(each, field) for each in system.outputs}
        return declined_with_values(mesh, certificate.reason or "", own)

    intervals = bound_outputs_over_time(certificate) if system.outputs else {}
    outputs = {name: each.numbers() for name, each in intervals.items()}
    cells = gather_indicators(certificate.cells, refiner.ancestors)
    return replace(certificate, cells=cells, outputs=outputs, error_field=None, rounds=None)


def _showing_pulses(field: Field, system: Evolution, knots: Array) -> Array:
    """Halve the steps on which a function's history at some points is far from a polynomial."""
    mesh, degree = system.mesh, 2 * TIME_STEPS.stages + 3
    places, count = TIME_BOUND.scanned
    cells = np.linspace(0, len(mesh) - 1, places).astype(int)
    inside = np.random.default_rng(0).dirichlet(np.ones(mesh.dim + 1), (places, 1))
    points = (inside @ mesh.points[mesh.cells[cells]]).repeat(count, axis=1)
    times = system.span[0] + system.duration * (np.arange(count) + 1 / 2) / count
    values = field(np.dstack([points, np.tile(times, (places, 1))]), cells).value[..., 0].T
    values = np.nan_to_num(values, posinf=0, neginf=0)
    noise = np.median(np.abs(np.diff(values, degree, axis=0)), axis=0).max()
    allowed = max(AUDIT.safety_factor * noise, TIME_BOUND.faintest_pulse * np.abs(values).max())

    @cache
    def is_rough(first: int, last: int) -> bool:
        if last - first <= 2 * degree:
            return False
        modes = legendre.legvander(np.linspace(-1, 1, last - first), degree)
        own = values[first:last]
        return bool(np.abs(own - modes @ np.linalg.lstsq(modes, own)[0]).max() > allowed)

    while (rough := np.array([*starmap(is_rough, pairwise(times.searchsorted(knots)))])).any():
        knots = halved(knots, rough)
    return knots


def _allowing_for_foreign(certificate: CertificateOverTime, function: TorchCallable) -> Certificate:
    """Return the bounds with a margin for a function's gaps and its precision, or decline them."""
    assert certificate.rounds is not None
    system = certificate.rounds.latest.system
    laplace, times = system.components[0], time_rule(np.array(system.span), TIME_STEPS.snapshots)[0]
    fields = [TorchField(_AtTime(function, float(time)), system.mesh) for time in times]
    rounding = max(single_precision_gap(laplace, field) for field in fields)
    gaps = (continuity_gaps(laplace, field) for field in fields)
    return allowing_for_gaps(certificate, system.mesh, gaps, rounding)


class _AtTime(nn.Module):
    """A function at one instant. It is a module, so that a network in it is widened to float64."""

    def __init__(self, function: TorchCallable, time: float) -> None:
        super().__init__()
        self.function, self.time = function, time

    def forward(self, points: Tensor) -> Tensor:
        return self.function(torch.cat([points, torch.full_like(points[:, :1], self.time)], dim=1))

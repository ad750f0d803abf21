"""A function from outside that has a column for each unknown of a system."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import cast

from vpinn_lightning.estimators.bounds.certificate import Certificate, lift_of
from vpinn_lightning.estimators.bounds.regularity import (
    continuity_gaps,
    single_precision_gap,
)
from vpinn_lightning.estimators.bounds.subgrid_features import resolve_features
from vpinn_lightning.estimators.elasticity.certificate import (
    allowing_for_gaps,
    allowing_for_network,
    certify_body,
)
from vpinn_lightning.estimators.elasticity.outputs import bound_outputs
from vpinn_lightning.estimators.external_function import as_field, nested
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.systems.outputs import SystemOutputs
from vpinn_lightning.estimators.torch_field import TorchField
from vpinn_lightning.expressions.callables import TorchCallable, column_of
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import Stack
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.solution import SystemSolution
from vpinn_lightning.policies.certificate import AUDIT, CERTIFICATE
from vpinn_lightning.problem.outputs import Output
from vpinn_lightning.problem.systems.system import System


def as_system_field(function: TorchCallable, system: System) -> Stack:
    """Return a callable from points (n, d) to values (n, m) as a field on a system's mesh."""
    count = len(system.components)
    if isinstance(function, SystemSolution) and len(function.parts) == count:
        return Stack(tuple(as_field(part, system.mesh) for part in function.parts))
    if not callable(function):
        as_field(function, system.mesh)
    columns = (partial(column_of, function, count, "The function", k) for k in range(count))
    return Stack(tuple(TorchField(column, system.mesh) for column in columns))


def certify_system_function(system: System, function: TorchCallable) -> Certificate:
    """Certify a displacement of a plane body with its outputs, and check that it is continuous."""
    mesh = system.mesh
    if system.failed_assumptions:
        return _declined(system, function, "; ".join(system.failed_assumptions), mesh)
    refiner = Refiner(system)
    if isinstance(function, Solution):
        refiner.take(nested(mesh, function.mesh))
    for number in range(mesh.dim) if not refiner.steps else ():  # for the lift's sake
        component = refiner.current.components[number]
        most_cells = len(mesh) + CERTIFICATE.spare_cells[2]
        for step in resolve_features(component, None, 0, most_cells).steps:
            refiner.take(step)
    system = refiner.current
    field = as_system_field(function, system)
    pairs = list(zip(system.components, field.parts, strict=True))
    lifts = [lift_of(*pair) for pair in pairs]
    certificate = certify_body(system, field, Stack(cast(tuple[Field, ...], tuple(lifts))))
    if isinstance(function, SystemSolution) and not isinstance(field.parts[0], TorchField):
        certificate = allowing_for_network(certificate, function)
    elif certificate.error_field is not None:
        certificate = _allowing_for_foreign(certificate, field)
    if (error := certificate.error_field) is None:
        return _declined(system, function, certificate.reason or "", mesh)

    intervals = bound_outputs(field, error, certificate.doubt)
    outputs = {name: each.numbers() for name, each in intervals.items()}
    cells = gather_indicators(certificate.cells, refiner.ancestors)
    return replace(certificate, cells=cells, outputs=outputs, error_field=None)


def _allowing_for_foreign(certificate: Certificate, field: Stack) -> Certificate:
    """Return the bounds with a margin for a function's gaps and its precision, or decline them."""
    assert certificate.error_field is not None
    body = certificate.error_field.problem
    parts = [replace(cast(TorchField, part), mesh=body.mesh) for part in field.parts]
    gaps = map(continuity_gaps, body.components, parts)
    rounding = sum(map(single_precision_gap, body.components, map(_as_it_runs, parts)))
    return allowing_for_gaps(certificate, body.mesh, gaps, rounding)


def _as_it_runs(part: TorchField) -> TorchField:
    """Return a column of a function with nothing widened to float64."""
    if not isinstance(part.function, partial):  # It is a part of one of our solutions.
        return part
    function, *_, number = part.function.args
    return replace(part, function=lambda points: function(points)[:, number])


def _declined(system: System, function: TorchCallable, reason: str, mesh: Mesh) -> Certificate:
    field, form = as_system_field(function, system), SystemForm(system, AUDIT.regularity_precision)
    values = {each: SystemOutputs(form).value(each, field) for each in system.outputs}
    return declined_with_values(mesh, reason, values)


def declined_with_values(mesh: Mesh, reason: str, values: Mapping[Output, float]) -> Certificate:
    """Return the certificate that claims nothing, with a function's own values of the outputs."""
    outputs = {
        output.name: OutputInterval(
            value, reason=reason, own_value=value, tolerance=output.tolerance
        ).numbers()
        for output, value in values.items()
    }
    return replace(Certificate.declined(mesh, reason), outputs=outputs)

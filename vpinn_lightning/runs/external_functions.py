"""`estimate` and `certify`: the error of a function that was made elsewhere."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.eta.estimator import Estimate, Estimator
from vpinn_lightning.estimators.external_function import as_field, certify_function
from vpinn_lightning.estimators.heuristic.facet_error import estimate_faceting
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.reporting.geometry import describe_geometry
from vpinn_lightning.reporting.intervals import missed_outputs


def estimate(config: ConfigSource, function: TorchCallable) -> Estimate:
    """Return the paper's estimator of any differentiable torch callable from (n, d) to (n,).

    It is taken on the config's discretisation.
    Its cell values are for the cells of the config's mesh, even where that is refined for testing.
    """
    discretization = discretize(load_config(config))
    with single_threaded_blas():
        found = Estimator(discretization)(as_field(function, discretization.mesh))
    if not np.isfinite(found.total):
        raise InputError("The function or its gradient is not finite somewhere on the mesh.")
    parents = discretization.coarse.geometry.given_cells[discretization.parents]
    terms = {name: gather_indicators(values, parents) for name, values in found.terms.items()}
    return replace(found, terms=terms)


def certify(config: ConfigSource, function: TorchCallable) -> Certificate:
    """Return guaranteed bounds of the energy error of any differentiable torch callable.

    Where none can be claimed this warns, and the certificate's `reason` says why. Its `outputs` has
    an interval for each of the config's, and the function's `own_value` beside it.
    """
    config = load_config(config)
    problem = build_problem(config.problem, config.outputs)
    with single_threaded_blas():
        certificate = certify_function(problem, function)
        geometry = {"geometry": problem.geometry.numbers(), "faceting": estimate_faceting(problem)}
    if certificate.reason is not None:
        warn(f"No error bound: {certificate.reason}.")
    for miss in missed_outputs(certificate.outputs):
        warn(f"{miss}.")
    cells = gather_indicators(certificate.cells, problem.geometry.given_cells)
    return replace(certificate, cells=cells, remarks=tuple(describe_geometry(geometry)))

"""`estimate` and `certify`: the error of a function that was made elsewhere."""

from dataclasses import replace

import numpy as np

from vpinn_lightning.arrays import single_threaded_blas
from vpinn_lightning.config import ConfigSource, load_config
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.estimators.bounds.certificate import Certificate
from vpinn_lightning.estimators.eta.estimator import Estimate
from vpinn_lightning.estimators.external_function import as_learned
from vpinn_lightning.estimators.heuristic.facet_error import estimate_faceting
from vpinn_lightning.estimators.methods import estimator_on, method_of
from vpinn_lightning.expressions.callables import TorchCallable
from vpinn_lightning.fem.auto_discretization import discretize, with_names
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.reporting.geometry import describe_geometry
from vpinn_lightning.reporting.intervals import missed_outputs


def estimate(config: ConfigSource, function: TorchCallable) -> Estimate:
    """Take the paper's estimator of any function, on the config's discretisation.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        function: Any differentiable torch callable from points (n, d) to values (n,) or (n, 1).
            A system has a column for each unknown, and over time a point ends with its t.

    Returns:
        The `Estimate`. Its values by cell are for the config's mesh, even where that is refined
        for testing.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> near, far = (vp.estimate(bar, lambda x: c * x * (1 - x)) for c in (1.01, 1.1))
        >>> round(far.total / near.total)
        10
    """
    discretization = discretize(config := load_config(config))
    if (learned := as_learned(discretization.coarse, function)) is not discretization.coarse:
        discretization = with_names(config, discretization, learned.names)
    with single_threaded_blas():
        found = estimator_on(discretization)(
            method_of(discretization.problem).as_field(function, discretization.problem)
        )
    if not np.isfinite(found.total):
        raise InputError("The function or its gradient is not finite somewhere on the mesh.")
    parents = discretization.coarse.geometry.given_cells[discretization.parents]
    return found.gathered(parents)


def certify(config: ConfigSource, function: TorchCallable) -> Certificate:
    """Bound the energy error of any function from above and from below, with a guarantee.

    Args:
        config: A path, an example's name, a dict or a `Config`.
        function: Any differentiable torch callable from points (n, d) to values (n,) or (n, 1).
            A system has a column for each unknown, and over time a point ends with its t.

    Returns:
        The `Certificate`. Where no bound can be claimed there is a warning, and its `reason` says
        why. Its `outputs` has an interval for each of the config's, beside the function's
        `own_value`.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> bounds = vp.certify(bar, lambda x: 0 * x)
        >>> print(f"{bounds.lower:.4f} <= {3**-0.5:.4f} <= {bounds.upper:.4f}")
        0.5774 <= 0.5774 <= 0.5774
    """
    config = load_config(config)
    problem = as_learned(build_problem(config.problem, config.outputs), function)
    with single_threaded_blas():
        certificate = method_of(problem).certify(problem, function)
        geometry = {"geometry": problem.geometry.numbers(), "faceting": estimate_faceting(problem)}
    if certificate.reason is not None:
        warn(f"No error bound: {certificate.reason}.")
    for miss in missed_outputs(certificate.outputs):
        warn(f"{miss}.")
    cells = gather_indicators(certificate.cells, problem.geometry.given_cells)
    return replace(certificate, cells=cells, remarks=tuple(describe_geometry(geometry)))

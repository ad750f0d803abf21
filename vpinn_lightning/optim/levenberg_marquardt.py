"""One step of the Levenberg-Marquardt method, with geodesic acceleration and variable projection.

With J the Jacobian of -rho at theta, the step's velocity v minimises

    |rho - J v|^2 + damping |v - m|^2

(Levenberg, 1944; Marquardt, 1963). The momentum m is a fraction of the last velocity. It acts only
in the directions that the damping holds back, and there it carries the steps on along a valley
(Goldshlager, Abrahamsen and Lin, 2024).

A network's valleys are narrow and curved, and a straight step soon leaves them. So an acceleration
a is added, such that  rho(theta + v + a) = rho - J v,  the residual that the linear model predicts.
Its second-order term is the geodesic acceleration (Transtrum and Sethna, 2012). Fixed-point
iterations add higher ones, each for one residual and one back-substitution.

Last, the parameters in which rho is linear are solved for by QR, with far less damping (Golub and
Pereyra, 1973).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from vpinn_lightning.clock import check_time
from vpinn_lightning.optim.block_least_squares import BlockSystem
from vpinn_lightning.optim.damped_least_squares import DampedSystem, damped_solution, damped_system
from vpinn_lightning.optim.objective import Objective
from vpinn_lightning.policies import OPTIMIZER


class Step(NamedTuple):
    """The outcome of a step that lowered the loss."""

    rho: Tensor
    damping: float
    """The damping for the next step."""
    velocity: Tensor
    size: float
    """The sum of the squares of the Jacobian's entries."""


def take_step(
    objective: Objective,
    rho: Tensor,
    damping: float,
    last_velocity: Tensor,
    *,
    length: float,
    precise: bool,
    is_rough: bool,
) -> Step | None:
    """Move the parameters downhill from where the residual is `rho`, raising the damping as needed.

    The velocity is multiplied by `length`. With `is_rough`, the Jacobian may be in float32. If no
    damping gives a descent, the parameters are left as they were, and None is returned.
    """
    theta = parameters_to_vector(objective.parameters)
    system = damped_system(objective.jacobian(is_rough=is_rough), precise=precise)
    momentum, rise = last_velocity, OPTIMIZER.first_rise
    for _ in range(OPTIMIZER.most_tries):
        momentum = OPTIMIZER.momentum * momentum
        if system.factorize(damping):
            velocity = length * (momentum + system.solve(rho - system.jacobian @ momentum))
            predicted = rho - system.jacobian @ velocity
            acceleration = _acceleration(objective, system, theta, velocity, rho, predicted)
            if acceleration is not None:
                _assign(objective, theta + velocity + acceleration)
                reached = solve_linear_parameters(objective, damping)
                if reached @ reached < rho @ rho:
                    damping *= _damping_change(rho, predicted, reached)
                    return Step(reached, damping, velocity, system.size)
        damping *= rise
        rise *= OPTIMIZER.first_rise
    _assign(objective, theta)
    return None


def solve_linear_parameters(objective: Objective, damping: float) -> Tensor:
    """Move the linear parameters to their best values for the others, and return the residual."""
    if not (count := objective.linear_count):
        return objective()
    theta = parameters_to_vector(objective.parameters)
    check_time()
    design, data = objective.linear_system()
    check_time()
    rho = data - design @ theta[-count:]
    if not rho.isfinite().all():
        return rho
    change = damped_solution(design, rho, OPTIMIZER.linear_damping * damping)
    _assign(objective, torch.cat([theta[:-count], theta[-count:] + change]))
    return rho - design @ change if objective.residual.is_plain else objective()


def _acceleration(
    objective: Objective,
    system: DampedSystem | BlockSystem,
    theta: Tensor,
    velocity: Tensor,
    rho: Tensor,
    predicted: Tensor,
) -> Tensor | None:
    """Return the acceleration, or None if the valley curves too sharply for a step this long."""

    def rho_at(point: Tensor) -> Tensor:
        _assign(objective, point)
        return objective()

    h = OPTIMIZER.curvature_step
    second_order_term = (rho_at(theta + h * velocity) - rho + h * (rho - predicted)) / h**2
    acceleration = system.solve(second_order_term)
    if not acceleration.norm() <= velocity.norm():
        return None
    least_norm, previous = torch.inf, acceleration
    for _ in range(OPTIMIZER.most_corrections):
        reached = rho_at(theta + velocity + acceleration)
        if not (norm := float(reached.norm())) < least_norm:
            return previous
        correction = system.solve(reached - predicted)
        least_norm, previous, acceleration = norm, acceleration, acceleration + correction
        effect = (system.jacobian @ correction).norm()
        if effect < OPTIMIZER.negligible_correction * predicted.norm():
            break
    return acceleration


def _damping_change(rho: Tensor, predicted: Tensor, reached: Tensor) -> float:
    """Return Nielsen's factor (1999): the better the linear model predicted, the less damping."""
    actual_fall = float(rho @ rho - reached @ reached)
    gain_ratio = actual_fall / max(float(rho @ rho - predicted @ predicted), actual_fall)
    return max(1 / OPTIMIZER.damping_factor, 1 - (2 * gain_ratio - 1) ** 3)


def _assign(objective: Objective, theta: Tensor) -> None:
    sizes = [parameter.numel() for parameter in objective.parameters]
    for parameter, part in zip(objective.parameters, theta.split(sizes), strict=True):
        parameter.copy_(part.view_as(parameter))

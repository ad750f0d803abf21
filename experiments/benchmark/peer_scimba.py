"""This module runs ScimBa's PyTorch API, with the energy natural gradient and a line search."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from time import perf_counter

import torch
from scimba_torch.approximation_space.nn_space import NNxSpace
from scimba_torch.domain.meshless_domain.domain_2d import Square2D
from scimba_torch.domain.meshless_domain.domain_3d import Cube3D
from scimba_torch.integration.monte_carlo import DomainSampler, TensorizedSampler
from scimba_torch.integration.monte_carlo_parameters import UniformParametricSampler
from scimba_torch.neural_nets.coordinates_based_nets.mlp import GenericMLP
from scimba_torch.numerical_solvers.elliptic_pde.pinns import NaturalGradientPinnsElliptic
from scimba_torch.physical_models.elliptic_pde.abstract_elliptic_pde import StrongFormEllipticPDE
from scimba_torch.utils.scimba_tensors import LabelTensor, MultiLabelTensor
from torch import Tensor

from experiments.benchmark.problems import Benchmark
from experiments.benchmark.strong_forms import Derivative, StrongForm, strong_form
from experiments.benchmark.trace import Recorder, Trace

UNLIMITED = 10**9
"""This count of epochs is never reached, so that the time budget ends the training."""

Network = Callable[..., Tensor]


@dataclass(frozen=True)
class Settings:
    """These settings give ScimBa's network, points and optimiser for one problem.

    `damping` is the Gram matrix's first shift. ScimBa shrinks it after each full step. With no
    `boundary_weight` there is no condition in the loss, as all are `hard`.
    """

    hard: bool = True
    width: int = 12
    depth: int = 3
    activation: str = "tanh"
    points: int = 900
    boundary_points: int = 200
    boundary_weight: float = 0.0
    damping: float = 1e-2


SETTINGS = {
    "paper": Settings(hard=False, boundary_weight=100, damping=1e-6),
    "oscillatory": Settings(width=16, activation="sine", points=1200, damping=1.0),
    "operator": Settings(),
    "cube": Settings(),
    "peak": Settings(points=3000),
    "front": Settings(points=2000),
    "slit": Settings(hard=False, boundary_points=400, boundary_weight=100, damping=1e-6),
    "heat": Settings(),
    "burgers": Settings(points=3000),
    "allen_cahn": Settings(points=3000),
    "kovasznay": Settings(width=16, boundary_weight=10),
    "cook": Settings(width=16, boundary_points=400, boundary_weight=10),
}


def in_batch(w: MultiLabelTensor, x: LabelTensor) -> Derivative:
    """Return the derivatives of a network's outputs `w` at a batch of points."""

    @cache
    def gradient(output: int, *axes: int) -> Tensor:
        return torch.autograd.grad(d(output, *axes).sum(), x.x, create_graph=True)[0]

    def d(output: int, *axes: int) -> Tensor:
        return gradient(output, *axes[:-1])[:, axes[-1], None] if axes else w.w[:, output, None]

    return d


def at_point(function: Callable[[Tensor], Tensor], x: Tensor, order: int) -> Derivative:
    """Return a function's derivatives up to an order at one point, in one nested pass."""

    def jets(point: Tensor, order: int) -> tuple[Tensor, ...]:
        if not order:
            return (function(point),)

        def one_order_less(at: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
            lower = jets(at, order - 1)
            return lower[-1], lower

        highest, lower = torch.func.jacrev(one_order_less, has_aux=True)(point)
        return *lower, highest

    found = jets(x, order)
    return lambda output, *axes: found[len(axes)][(output, *axes)][None]


class Equation(StrongFormEllipticPDE):
    """This class presents a `StrongForm` to ScimBa.

    ScimBa wants it batched for the loss and pointwise for the Gram matrix. The argument `mu` holds
    ScimBa's parameters, of which there are none here.
    """

    def __init__(self, space: NNxSpace, form: StrongForm) -> None:
        sizes = {"residual_size": form.outputs, "bc_residual_size": form.condition_count}
        super().__init__(space, linear=form.is_linear, **sizes)
        self.form = form

    def operator(self, w: MultiLabelTensor, x: LabelTensor, mu: LabelTensor) -> tuple[Tensor, ...]:
        """Return the equations' left sides for the network's outputs `w` at the batch `x`."""
        return tuple(self.form.equations(x.x, in_batch(w, x)))

    def functional_operator(self, func: Network, x: Tensor, mu: Tensor, theta: dict) -> Tensor:
        """Return them at one point `x`, for `func` with the weights `theta`."""
        d = at_point(lambda y: func(y, mu, theta), x, self.form.order)
        return torch.cat(self.form.equations(x, d))

    def rhs(self, w: MultiLabelTensor, x: LabelTensor, mu: LabelTensor) -> tuple[Tensor, ...]:
        """Return their right sides at the batch `x`."""
        return torch.from_numpy(self.form.source(x.x.detach().numpy())).split(1, dim=1)

    def bc_operator(
        self, w: MultiLabelTensor, x: LabelTensor, *_: LabelTensor
    ) -> tuple[Tensor, ...]:
        """Return the conditions' left sides at the batch `x` of boundary points."""
        return tuple(self.form.conditions(x.x, in_batch(w, x)))

    def functional_operator_bc(
        self, func: Network, x: Tensor, n: Tensor, mu: Tensor, theta: dict
    ) -> Tensor:
        """Return them at one point `x`, for `func` with the weights `theta`."""
        return torch.cat(self.form.conditions(x, at_point(lambda y: func(y, mu, theta), x, 0)))

    def bc_rhs(self, w: MultiLabelTensor, x: LabelTensor, *_: LabelTensor) -> tuple[Tensor, ...]:
        """Return their right sides at the batch `x`."""
        return torch.from_numpy(self.form.boundary_data(x.x.detach().numpy())).split(1, dim=1)


def build(form: StrongForm, settings: Settings) -> NaturalGradientPinnsElliptic:
    """Return an untrained ScimBa solver of `form`, with the network and damping of `settings`."""
    box = Square2D if form.dim == 2 else Cube3D
    domain = box([(0.0, 1.0)] * form.dim, is_main_domain=True)
    space = NNxSpace(
        form.outputs,
        0,
        GenericMLP,
        domain,
        TensorizedSampler([DomainSampler(domain), UniformParametricSampler([])]),
        layer_sizes=[settings.width] * settings.depth,
        activation_type=settings.activation,
        pre_processing=lambda x, mu: 2 * x.x - 1,
        post_processing=lambda w, x, mu: form.constrain(x.x, w),
    )
    return NaturalGradientPinnsElliptic(
        Equation(space, form),
        bc_type="weak" if settings.boundary_weight else "strong",
        bc_weight=settings.boundary_weight,
        one_loss_by_equation=True,
        matrix_regularization=settings.damping,
        adaptive_matrix_regularization=True,
        functional_pre_processing=lambda x, mu: 2 * x - 1,
        functional_post_processing=lambda func, x, *rest: form.constrain(x, func(x, *rest)),
    )


def run(problem: Benchmark, seed: int, seconds: float) -> Trace:
    """Train on `problem` from `seed` for about `seconds`, and return the trace.

    The warm-up is the symbolic set-up and one step of a network that is thrown away.
    """
    settings = SETTINGS[problem.name]
    points = {"n_collocation": settings.points, "n_bc_collocation": settings.boundary_points}

    start = perf_counter()
    form = strong_form(problem, hard=settings.hard)
    build(form, settings).solve(epochs=1, silent=True, **points)

    torch.manual_seed(seed)
    recorder = Recorder(seconds, problem.goal, warm_up=perf_counter() - start)
    solver = build(form, settings)

    def network(x: Tensor) -> Tensor:
        return solver.evaluate(LabelTensor(x), LabelTensor(x.new_empty(len(x), 0))).w

    def before_epoch(_: tuple) -> None:
        if recorder.expired:
            solver.max_epochs = 0
        recorder.sample(lambda: form.error(network))

    solver.create_quantities_for_loss = before_epoch
    with suppress(torch.linalg.LinAlgError):  # its damping can shrink until the system is singular
        solver.solve(epochs=UNLIMITED, silent=True, **points)
    return recorder.trace

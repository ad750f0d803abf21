"""This module runs ScimBa's PyTorch API, with the energy natural gradient and a line search."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from time import perf_counter

import sympy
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

from experiments.benchmark.collocation import StrongForm, bubble
from experiments.benchmark.problems import BESIDE_SLIT, Problem
from experiments.benchmark.trace import Recorder, Trace

UNLIMITED = 10**9
"""This count of epochs is never reached, so that the time budget ends the training."""

Network = Callable[..., Tensor]


@dataclass(frozen=True)
class Settings:
    """These settings give ScimBa's network, points and optimiser for one problem.

    `damping` is the Gram matrix's first shift. ScimBa shrinks it after each full step.
    """

    hard: bool = True
    width: int = 12
    depth: int = 3
    activation: str = "tanh"
    points: int = 900
    boundary_points: int = 200
    boundary_weight: float = 100.0
    damping: float = 1e-2


SETTINGS = {
    "paper": Settings(hard=False, damping=1e-6),
    "oscillatory": Settings(width=16, activation="sine", points=1200, damping=1.0),
    "operator": Settings(),
    "cube": Settings(),
    "peak": Settings(points=3000),
    "front": Settings(points=2000),
    "slit": Settings(hard=False, boundary_points=400, damping=1e-6),
}


class Equation(StrongFormEllipticPDE):
    """This class presents a `StrongForm` to ScimBa.

    ScimBa wants it batched for the loss and pointwise for the Gram matrix. The argument `mu` holds
    ScimBa's parameters, of which there are none here.
    """

    def __init__(self, space: NNxSpace, form: StrongForm) -> None:
        super().__init__(space, linear=True, residual_size=1, bc_residual_size=1)
        self.form = form
        self.coefficients = sympy.lambdify(form.problem.coordinates, form.expressions, torch)

    def combine(self, x: Tensor, value: Tensor, gradient: Tensor, laplacian: Tensor) -> Tensor:
        """Return the equation's left side at `x`, from v's value, gradient and Laplacian there."""
        if self.form.is_poisson:
            return -laplacian
        diffusion, reaction, *drift = self.coefficients(*x.split(1, dim=-1))
        transport = sum(b * d for b, d in zip(drift, gradient.split(1, dim=-1), strict=True))
        return -diffusion * laplacian + transport + reaction * value

    def operator(self, w: MultiLabelTensor, x: LabelTensor, mu: LabelTensor) -> Tensor:
        """Return the equation's left side for the network's output `w` at the batch `x`."""
        value = w.get_components()
        gradient = list(self.grad(value, x))
        laplacian = sum(list(self.grad(slope, x))[i] for i, slope in enumerate(gradient))
        return self.combine(x.x.detach(), value, torch.cat(gradient, dim=1), laplacian)

    def functional_operator(self, func: Network, x: Tensor, mu: Tensor, theta: dict) -> Tensor:
        """Return the equation's left side at one point `x`, for `func` with weights `theta`."""

        def gradient(point: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            slope, value = torch.func.grad_and_value(lambda y: func(y, mu, theta)[0])(point)
            return slope, (value, slope)

        hessian, (value, slope) = torch.func.jacrev(gradient, has_aux=True)(x)
        return self.combine(x, value, slope, hessian.diagonal().sum(dim=0, keepdim=True))

    def rhs(self, w: MultiLabelTensor, x: LabelTensor, mu: LabelTensor) -> Tensor:
        """Return the equation's right side at the batch `x`."""
        return torch.from_numpy(self.form.source(x.x.detach().numpy()))

    def bc_operator(self, w: MultiLabelTensor, *_: LabelTensor) -> Tensor:
        """Return the network's values on the boundary, which the Dirichlet data constrain."""
        return w.get_components()

    def functional_operator_bc(
        self, func: Network, x: Tensor, n: Tensor, mu: Tensor, theta: dict
    ) -> Tensor:
        """Return the value of `func` with weights `theta` at one boundary point `x`."""
        return func(x, mu, theta)

    def bc_rhs(self, w: MultiLabelTensor, x: LabelTensor, *_: LabelTensor) -> Tensor:
        """Return the Dirichlet data at the batch `x` of boundary points."""
        return torch.from_numpy(self.form.dirichlet(x.x.detach().numpy()))


def build(form: StrongForm, settings: Settings) -> NaturalGradientPinnsElliptic:
    """Return an untrained ScimBa solver of `form`, with the network and damping of `settings`."""

    def constrain(w: Tensor, x: Tensor) -> Tensor:
        return bubble(x) * w if settings.hard else w

    box = Square2D if form.problem.dim == 2 else Cube3D
    domain = box([(0.0, 1.0)] * form.problem.dim, is_main_domain=True)
    space = NNxSpace(
        1,
        0,
        GenericMLP,
        domain,
        TensorizedSampler([DomainSampler(domain), UniformParametricSampler([])]),
        layer_sizes=[settings.width] * settings.depth,
        activation_type=settings.activation,
        pre_processing=lambda x, mu: 2 * x.x - 1,
        post_processing=lambda w, x, mu: constrain(w, x.x),
    )
    return NaturalGradientPinnsElliptic(
        Equation(space, form),
        bc_type="strong" if settings.hard else "weak",
        bc_weight=settings.boundary_weight,
        matrix_regularization=settings.damping,
        adaptive_matrix_regularization=True,
        functional_pre_processing=lambda x, mu: 2 * x - 1,
        functional_post_processing=lambda func, x, *rest: constrain(func(x, *rest), x),
    )


def run(problem: Problem, seed: int, seconds: float) -> Trace:
    """Train on `problem` from `seed` for about `seconds`, and return the trace.

    The warm-up is the symbolic set-up and one step of a network that is thrown away.
    """
    problem, settings = problem if problem.is_on_box else BESIDE_SLIT, SETTINGS[problem.name]
    points = {"n_collocation": settings.points, "n_bc_collocation": settings.boundary_points}

    start = perf_counter()
    form = StrongForm(problem, hard=settings.hard)
    build(form, settings).solve(epochs=1, silent=True, **points)

    torch.manual_seed(seed)
    recorder = Recorder(seconds, problem.targets[-1], warm_up=perf_counter() - start)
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

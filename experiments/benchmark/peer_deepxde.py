"""This module runs DeepXDE on its PyTorch backend, with Adam and then L-BFGS."""

import os
from dataclasses import dataclass
from time import perf_counter

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
from torch import Tensor

from experiments.benchmark.collocation import StrongForm, bubble
from experiments.benchmark.problems import BESIDE_SLIT, Problem
from experiments.benchmark.trace import Recorder, Trace

UNLIMITED = 10**9
"""This count of iterations is never reached, so that the time budget ends the training."""

LBFGS_BLOCK = 50
"""L-BFGS runs this many iterations at a time, so that the monitor is called between them."""

LBFGS_EVALUATIONS = 4 * LBFGS_BLOCK
"""A block may evaluate the loss this often, which leaves room for its line searches."""


@dataclass(frozen=True)
class Settings:
    """These settings give DeepXDE's network, points and optimisers for one problem.

    `loss_scale` keeps L-BFGS learning: PyTorch drops curvature pairs with y . s < 1e-10.
    """

    hard: bool = True
    width: int = 20
    depth: int = 3
    activation: str = "tanh"
    points: int = 500
    boundary_points: int = 80
    boundary_weight: float = 100.0
    adam_steps: int = 30
    learning_rate: float = 5e-3
    history: int = 100
    loss_scale: float = 1e8


SETTINGS = {
    "paper": Settings(),
    "oscillatory": Settings(points=600, boundary_points=120, adam_steps=300),
    "operator": Settings(points=400),
    "cube": Settings(points=600, boundary_points=120),
    "peak": Settings(points=2500, adam_steps=300),
    "front": Settings(points=1500, adam_steps=300),
    "slit": Settings(hard=False, points=1000, boundary_points=400, adam_steps=300),
}


class Monitor(dde.callbacks.Callback):
    """This callback samples the error, and stops training when the time is up."""

    def __init__(self, form: StrongForm, recorder: Recorder) -> None:
        super().__init__()
        self.form = form
        self.recorder = recorder

    def on_epoch_end(self) -> None:
        """Ask the model to stop if the budget is spent, and offer the recorder a sample."""
        self.model.stop_training = self.recorder.expired
        self.recorder.sample(lambda: self.form.error(self.model.net))


def build(form: StrongForm, settings: Settings) -> dde.Model:
    """Return an untrained DeepXDE model of `form`, with the network and points of `settings`."""
    dim = form.problem.dim

    def residual(x: Tensor, v: Tensor, source: Tensor) -> Tensor:
        laplacian = sum(dde.grad.hessian(v, x, i=i, j=i) for i in range(dim))
        if form.is_poisson:
            return -laplacian - source
        mu, sigma, *drift = x.new_tensor(form.coefficients(x.detach().numpy())).split(1, dim=1)
        transport = sum(b * dde.grad.jacobian(v, x, j=j) for j, b in enumerate(drift))
        return -mu * laplacian + transport + sigma * v - source

    box = dde.geometry.Rectangle if dim == 2 else dde.geometry.Cuboid
    geometry = box([0] * dim, [1] * dim)
    dirichlet = dde.icbc.DirichletBC(geometry, form.dirichlet, lambda _, on_boundary: on_boundary)
    data = dde.data.PDE(
        geometry,
        residual,
        [] if settings.hard else [dirichlet],
        num_domain=settings.points,
        num_boundary=settings.boundary_points,
        auxiliary_var_function=form.source,
    )
    layers = [dim, *[settings.width] * settings.depth, 1]
    network = dde.nn.FNN(layers, settings.activation, "Glorot normal")
    network.apply_feature_transform(lambda x: 2 * x - 1)
    if settings.hard:
        network.apply_output_transform(lambda x, w: bubble(x) * w)
    return dde.Model(data, network)


def run(problem: Problem, seed: int, seconds: float) -> Trace:
    """Train on `problem` from `seed` for about `seconds`, and return the trace.

    The warm-up is the symbolic set-up and one Adam step of a network that is thrown away.
    """
    problem, settings = problem if problem.is_on_box else BESIDE_SLIT, SETTINGS[problem.name]
    weights = [1.0] if settings.hard else [1.0, settings.boundary_weight]
    dde.config.set_default_float("float64")
    dde.optimizers.set_LBFGS_options(maxcor=settings.history, ftol=0, gtol=0, maxiter=UNLIMITED)
    dde.optimizers.LBFGS_options.update(iter_per_step=LBFGS_BLOCK, fun_per_step=LBFGS_EVALUATIONS)

    start = perf_counter()
    form = StrongForm(problem, hard=settings.hard)
    model = build(form, settings)
    model.compile("adam", lr=settings.learning_rate, verbose=0)
    model.train(iterations=1, verbose=0)

    dde.config.set_random_seed(seed)
    recorder = Recorder(seconds, problem.targets[-1], warm_up=perf_counter() - start)
    callbacks = [Monitor(form, recorder)]
    model = build(form, settings)
    model.compile("adam", lr=settings.learning_rate, loss_weights=weights, verbose=0)
    model.train(iterations=settings.adam_steps, callbacks=callbacks, verbose=0)
    if not recorder.expired:
        scaled = [settings.loss_scale * weight for weight in weights]
        model.compile("L-BFGS", loss_weights=scaled, verbose=0)
        model.train(callbacks=callbacks, verbose=0)
    return recorder.trace

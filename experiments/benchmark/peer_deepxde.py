"""This module runs DeepXDE on its PyTorch backend, with Adam and then L-BFGS."""

import os
from dataclasses import dataclass, replace
from time import perf_counter

os.environ["DDE_BACKEND"] = "pytorch"

import deepxde as dde
from torch import Tensor

from experiments.benchmark.problems import Benchmark
from experiments.benchmark.strong_forms import Derivative, StrongForm, strong_form
from experiments.benchmark.trace import Recorder, Trace

UNLIMITED = 10**9
"""This count of iterations is never reached, so that the time budget ends the training."""

LBFGS_BLOCK = 50
"""L-BFGS runs this many iterations at a time, so that the monitor is called between them."""

LBFGS_EVALUATIONS = 4 * LBFGS_BLOCK
"""A block may evaluate the loss this often, which leaves room for its line searches."""

ADAM_SHARE = 1 / 3
"""Adam ends at this share of the budget, since the examples' steps would leave L-BFGS none."""


@dataclass(frozen=True)
class Settings:
    """These settings give DeepXDE's network, points and optimisers for one problem.

    With no `boundary_weight` there is no condition in the loss, as all are `hard`.
    `loss_scale` keeps L-BFGS learning: PyTorch drops curvature pairs with y . s < 1e-10.
    """

    hard: bool = True
    width: int = 20
    depth: int = 3
    activation: str = "tanh"
    points: int = 500
    boundary_points: int = 80
    boundary_weight: float = 0.0
    adam_steps: int = 30
    learning_rate: float = 5e-3
    history: int = 100
    loss_scale: float = 1e8


EXAMPLE = Settings(points=2540, boundary_points=240, adam_steps=15_000, learning_rate=1e-3)
"""These are the settings of its example of Burgers' equation, from which the others differ."""

SETTINGS = {
    "paper": Settings(),
    "oscillatory": Settings(points=600, boundary_points=120, adam_steps=300),
    "operator": Settings(points=400),
    "cube": Settings(points=600, boundary_points=120),
    "peak": Settings(points=2500, adam_steps=300),
    "front": Settings(points=1500, adam_steps=300),
    "slit": Settings(
        hard=False, points=1000, boundary_points=400, boundary_weight=100, adam_steps=300
    ),
    "heat": replace(EXAMPLE, adam_steps=20_000),
    "burgers": EXAMPLE,
    "allen_cahn": replace(EXAMPLE, points=8000, boundary_points=1200, adam_steps=40_000),
    "kovasznay": replace(
        EXAMPLE,
        width=50,
        depth=4,
        points=2601,
        boundary_points=400,
        boundary_weight=1,
        adam_steps=30_000,
    ),
    "cook": replace(
        EXAMPLE,
        width=40,
        depth=4,
        points=500,
        boundary_points=500,
        boundary_weight=1,
        adam_steps=5000,
    ),
}


class Monitor(dde.callbacks.Callback):
    """This callback samples the error, and stops training after a `share` of the budget."""

    def __init__(self, form: StrongForm, recorder: Recorder, share: float = 1.0) -> None:
        super().__init__()
        self.form, self.recorder, self.seconds = form, recorder, share * recorder.budget

    def on_epoch_end(self) -> None:
        """Ask the model to stop if the budget is spent, and offer the recorder a sample."""
        self.model.stop_training = self.recorder.expired or self.recorder.elapsed > self.seconds
        self.recorder.sample(lambda: self.form.error(self.model.net))


def derivatives(x: Tensor, v: Tensor) -> Derivative:
    """Return the derivatives of a network's outputs `v` at the points `x`."""

    def d(output: int, *axes: int) -> Tensor:
        if len(axes) == 2:
            return dde.grad.hessian(v, x, component=output, i=axes[0], j=axes[1])
        return dde.grad.jacobian(v, x, i=output, j=axes[0]) if axes else v[:, output, None]

    return d


def build(form: StrongForm, settings: Settings) -> dde.Model:
    """Return an untrained DeepXDE model of `form`, with the network and points of `settings`."""

    def residuals(x: Tensor, v: Tensor, source: Tensor) -> list[Tensor]:
        sides = form.equations(x, derivatives(x, v)), source.split(1, dim=1)
        return [left - right for left, right in zip(*sides, strict=True)]

    box = dde.geometry.Rectangle if form.dim == 2 else dde.geometry.Cuboid
    geometry = box([0] * form.dim, [1] * form.dim)

    def condition(number: int) -> dde.icbc.PointSetOperatorBC:
        return dde.icbc.PointSetOperatorBC(
            points,
            form.boundary_data(points)[:, [number]],
            lambda x, v, _: form.conditions(x, derivatives(x, v))[number],
        )

    points = geometry.random_boundary_points(settings.boundary_points, "Hammersley")
    conditions = [condition(n) for n in range(form.condition_count) if settings.boundary_weight]
    data = dde.data.PDE(
        geometry,
        residuals,
        conditions,
        num_domain=settings.points,
        num_boundary=0 if conditions else settings.boundary_points,
        auxiliary_var_function=form.source,
    )
    layers = [form.dim, *[settings.width] * settings.depth, form.outputs]
    network = dde.nn.FNN(layers, settings.activation, "Glorot normal")
    network.apply_feature_transform(lambda x: 2 * x - 1)
    network.apply_output_transform(form.constrain)
    return dde.Model(data, network)


def run(problem: Benchmark, seed: int, seconds: float) -> Trace:
    """Train on `problem` from `seed` for about `seconds`, and return the trace.

    The warm-up is the symbolic set-up and one Adam step of a network that is thrown away.
    """
    settings = SETTINGS[problem.name]
    dde.config.set_default_float("float64")
    dde.optimizers.set_LBFGS_options(maxcor=settings.history, ftol=0, gtol=0, maxiter=UNLIMITED)
    dde.optimizers.LBFGS_options.update(iter_per_step=LBFGS_BLOCK, fun_per_step=LBFGS_EVALUATIONS)

    start = perf_counter()
    form = strong_form(problem, hard=settings.hard)
    model = build(form, settings)
    model.compile("adam", lr=settings.learning_rate, verbose=0)
    model.train(iterations=1, verbose=0)

    dde.config.set_random_seed(seed)
    recorder = Recorder(seconds, problem.goal, warm_up=perf_counter() - start)
    model = build(form, settings)
    weights = [1.0] * form.outputs + [settings.boundary_weight] * len(model.data.bcs)
    model.compile("adam", lr=settings.learning_rate, loss_weights=weights, verbose=0)
    monitor = Monitor(form, recorder, ADAM_SHARE)
    model.train(iterations=settings.adam_steps, callbacks=[monitor], verbose=0)
    if not recorder.expired:
        scaled = [settings.loss_scale * weight for weight in weights]
        model.compile("L-BFGS", loss_weights=scaled, verbose=0)
        model.train(callbacks=[Monitor(form, recorder)], verbose=0)
    return recorder.trace

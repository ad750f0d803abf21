import csv
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn

import vpinn_lightning as vp
from tests.support import config, full_operator
from tests.training.fitting import POINTS, fit, stopping
from vpinn_lightning.optim.damped_least_squares import DampedSystem, damped_solution
from vpinn_lightning.policies import OPTIMIZER

TERMS = [
    "total",
    "res",
    "loss",
    "coef",
    "rhs",
    "rhs_1",
    "rhs_2",
    *(f"coef_{k}" for k in range(1, 7)),
]


@pytest.mark.parametrize(
    ("optimizer", "loss", "epochs", "accuracy"),
    [
        ("gauss-newton", "dual", 8, 2e-4),
        ("gauss-newton", "euclidean", 8, 2e-4),
        pytest.param("adam", "dual", 20, 5e-2, marks=pytest.mark.long),
        pytest.param("lbfgs", "dual", 10, 1e-2, marks=pytest.mark.long),
        pytest.param("adam+lbfgs", "dual", 10, 1e-2, marks=pytest.mark.long),
    ],
)
def test_every_optimiser_reaches_its_accuracy(optimizer, loss, epochs, accuracy):
    module = vp.VPINN(
        config(full_operator(2, 3), 10, 2, 4, training__optimizer=optimizer, training__loss=loss)
    )
    trainer = fit(module, epochs, vp.EstimatorCallback())
    assert trainer.callback_metrics["error/h1"] < accuracy


@pytest.mark.parametrize(("dim", "accuracy"), [(1, 1e-6), (3, 1e-2)])
@pytest.mark.parametrize("trial", ["blended", "distance"])
def test_other_dimensions(dim, accuracy, trial):
    module = vp.VPINN(
        config(
            full_operator(dim, 24 if dim == 1 else 2),
            10,
            2,
            4 if dim == 1 else 3,
            model__trial=trial,
        )
    )
    assert fit(module, 12 // dim, vp.EstimatorCallback()).callback_metrics["error/h1"] < accuracy


def test_a_coarse_start_is_left_once_it_gains_little(tune):
    tune(OPTIMIZER, outgrown_ratio=np.inf)
    trainer = fit(vp.VPINN(config(full_operator(2, 3), 2, 1, 4, model__waves=0)), 8)
    assert trainer.optimizers[0].param_groups[0]["level"] == 2


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_the_precise_step_resolves_what_the_gram_matrix_rounds_away(shape):
    generator = torch.Generator().manual_seed(0)
    left, _, right = torch.linalg.svd(
        torch.randn(shape, generator=generator).double(), full_matrices=False
    )
    values, damping = torch.logspace(0, -11, 12, dtype=torch.float64), 1e-20
    system = DampedSystem(left * values @ right, precise=True)
    assert system.factorize(damping)
    reached = left.T @ system.jacobian @ system.solve(left.sum(dim=1))
    # Through the Gram matrix, all below 1e-8 would be lost. QR's rounding is eps / sqrt(mu).
    torch.testing.assert_close(reached, values**2 / (values**2 + damping), rtol=0, atol=1e-4)


def test_a_wide_system_is_factorised_at_the_size_of_its_rows(monkeypatch):
    generator, widths = torch.Generator().manual_seed(0), []
    matrix, b = (torch.randn(size, generator=generator).double() for size in ((7, 300), 7))

    def counted(factorize, given, *more, **options):
        widths.append(given.shape[1])
        return factorize(given, *more, **options)

    for name in ("lstsq", "qr"):
        monkeypatch.setattr(torch.linalg, name, partial(counted, getattr(torch.linalg, name)))

    def expected(damping):
        return torch.linalg.solve(matrix @ matrix.T + damping * torch.eye(7), b) @ matrix

    torch.testing.assert_close(damped_solution(matrix, b, 64), expected(64))
    system = DampedSystem(matrix, precise=True)
    assert system.factorize(1e-20)
    torch.testing.assert_close(system.solve(b), expected(0))
    assert widths == [7, 7]


def test_lbfgs_takes_over_from_adam_and_goes_on_at_a_tiny_loss():
    problem = full_operator(1, 8, exact="1e-9 * sin(3*x)")
    trainer = fit(
        vp.VPINN(config(problem, training__optimizer="adam+lbfgs", training__adam_epochs=2)), 5
    )
    adam, lbfgs = trainer.optimizers
    assert adam.param_groups[0]["steps_taken"] == 200
    assert lbfgs.state_dict()["state"][0]["n_iter"] == 300
    losses = [epoch["loss"] for epoch in stopping(trainer).history]
    assert losses[-1] < 1e-2 * losses[1]


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_a_users_trainer_logger_and_checkpoints(precision, tmp_path):
    source = config(full_operator(2))
    module, best = vp.VPINN(source), ModelCheckpoint(tmp_path / "best", monitor="eta/total")
    options = {"logger": CSVLogger(tmp_path), "enable_checkpointing": True, "precision": precision}
    trainer = fit(
        module, 3, vp.EstimatorCallback(), best, data=vp.MeshDataModule(source), **options
    )
    rows = list(
        csv.DictReader(Path(trainer.logger.log_dir, "metrics.csv").read_text().splitlines())
    )
    for key in ("loss", "error/h1", "error/l2", "effectivity", *(f"eta/{name}" for name in TERMS)):
        assert [row["step"] for row in rows if row[key] and float(row[key]) > 0] == ["0", "1", "2"]
    restored = vp.VPINN.load_from_checkpoint(best.best_model_path)
    np.testing.assert_array_equal(restored.solution()(POINTS), module.solution()(POINTS))


@pytest.mark.parametrize("optimizer", ["gauss-newton", "lbfgs"])
def test_a_users_network(optimizer):
    torch.manual_seed(0)
    network = nn.Sequential(
        nn.Linear(2, 10), nn.Tanh(), nn.Linear(10, 10), nn.Tanh(), nn.Linear(10, 1)
    )
    source = config(full_operator(2, 3), degree=3, training__optimizer=optimizer)
    module = vp.VPINN(source, network)
    error = fit(module, 6, vp.EstimatorCallback()).callback_metrics["error/h1"]
    assert error < 3e-2
    assert 1 < vp.certify(source, module.solution()).upper / error < 2.5


def test_the_trainers_datamodule_sets_the_mesh():
    module = vp.VPINN(config(full_operator(2, 2)))
    fit(module, 1, data=vp.MeshDataModule(config(full_operator(2, 4))))
    assert len(module.solution().mesh) == 32
    with pytest.raises(vp.InputError, match="another problem"):
        fit(module, 1, data=vp.MeshDataModule(config(full_operator(1))))


def test_a_seed_fixes_the_run_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    modules = [vp.VPINN(config(full_operator(2), training__seed=seed)) for seed in (3, 3, 4)]
    for module in modules:
        fit(module, 2)
    same, again, other = (module.solution()(POINTS) for module in modules)
    assert (same == again).all()
    assert not (same == other).any()
    assert torch.equal(state, torch.get_rng_state())


def test_the_exact_solution_steers_nothing():
    problem = {
        "mesh": {"shape": "square", "cells": 2},
        "source": "-4",
        "boundary": [{"dirichlet": "x^2 + y^2"}],
    }
    modules = [vp.VPINN(config(problem | more)) for more in ({}, {"exact": "x^2 + y^2"})]
    for module in modules:
        fit(module, 30, vp.EstimatorCallback())
    np.testing.assert_array_equal(*(module.solution()(POINTS) for module in modules))


def test_the_best_state_by_eta_is_kept_and_not_the_last():
    class Spoil(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.current_epoch == 2:
                module.model.network.layers[-1].data += 5

    source = config(full_operator(2))
    module, estimator = vp.VPINN(source), vp.EstimatorCallback()
    etas = [epoch["eta/total"] for epoch in stopping(fit(module, 3, Spoil(), estimator)).history]
    assert etas[2] > 10 * min(etas)
    assert vp.estimate(source, module.solution()).total == pytest.approx(min(etas))


@pytest.mark.parametrize(
    ("reason", "options"),
    [
        ("stalled", {"width": 2, "depth": 1, "degree": 4}),
        ("converged", {"width": 12, "degree": 1, "model__trial": "distance"}),
        ("max_seconds", {"training__max_seconds": 1e-6}),
        ("diverged", {"training__optimizer": "adam", "training__learning_rate": 1e9}),
    ],
)
def test_training_stops_by_itself_and_says_why(reason, options):
    trainer = fit(vp.VPINN(config(full_operator(2, 3), **options)), 100, vp.EstimatorCallback())
    assert stopping(trainer).reason == reason
    assert trainer.current_epoch < 30


def test_a_tolerance_stops_training_once_it_is_certified():
    options = {"training__tolerance": 1e-4, "training__steps_per_epoch": 2, "model__waves": 0}
    source = config(full_operator(2, 3), 10, 2, 4, **options)
    module = vp.VPINN(source)
    trainer = fit(module, 100, vp.EstimatorCallback())
    assert stopping(trainer).reason == "tolerance"
    assert 3e-5 < vp.certify(source, module.solution()).relative <= 1e-4


def test_another_lightning_pinn_logs_bounds():
    class Ritz(LightningModule):
        """a x (1 - x) for -u'' = 2, whose error is |1 - a| / sqrt(3)."""

        def __init__(self):
            super().__init__()
            self.a = nn.Parameter(torch.zeros(()))

        def forward(self, x):
            return self.a * x * (1 - x)

        def training_step(self, batch):
            return (self.a - 1) ** 2

        def train_dataloader(self):
            return torch.zeros(1)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.25)

    bounds = vp.BoundCallback({"problem": {"mesh": {"shape": "interval"}, "source": 2}})
    metrics = fit(Ritz(), 3, bounds).callback_metrics
    assert (
        metrics["bound/lower"]
        <= 0.125 / 3**0.5
        <= metrics["bound/upper"]
        <= 1.01 * metrics["bound/lower"]
    )

"""A model component from outside the package: a few monomials beside the network.

The problem is -u'' = 12 x^2 on (0, 1) with u = 0 at both ends, which x - x^4 solves. In the
network's coordinate s = 2 x - 1 that is (7 + 4 s - 6 s^2 - 4 s^3 - s^4) / 16. The network has one
neuron and no waves, so only the monomials can give that.
"""

import lightning
import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from vpinn_lightning.models.components.fixed_features import FixedFeatures

PROBLEM = {"mesh": {"shape": "interval", "cells": 4}, "source": "12 * x^2"}
POWERS = [0, 1, 2, 3, 4]
COEFFICIENTS = np.array([4, -6, -4, -1]) / 16
X = np.linspace(0, 1, 12)[:, None]


class Monomials(FixedFeatures):
    """Powers of the network's coordinate, in one dimension."""

    name = "toy_monomials"
    BUFFERS = ("heads", "powers")

    def functions(self, points, head):
        return points ** self.powers[self.heads == head]


def build(powers=POWERS, optimizer="gauss-newton"):
    module = vp.VPINN(
        {
            "problem": PROBLEM,
            "model": {"width": 1, "depth": 1, "waves": 0},
            "training": {"optimizer": optimizer, "seed": 0},
        }
    )
    if powers:
        module.model.add(
            Monomials(torch.zeros(len(powers), dtype=torch.long), torch.tensor(powers))
        )
    return module


def fit(module):
    trainer = lightning.Trainer(
        max_epochs=2,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module)
    return trainer


def certify(module):
    return vp.certify({"problem": PROBLEM}, module.solution())


def coefficients(module):
    """Return those of the monomials in the problem's units."""
    return (module.model.toy_monomials.coefficients * module.model.scale).detach().numpy()


@pytest.fixture
def trained():
    module = build()
    fit(module)
    return module


@pytest.mark.parametrize("optimizer", ["gauss-newton", "adam"])
def test_training_finds_the_coefficients(optimizer):
    module = build(optimizer=optimizer)
    assert not coefficients(module).any()
    fit(module)
    # The constant is shared with the network's bias and the model's offset.
    assert coefficients(module)[1:] == pytest.approx(COEFFICIENTS, abs=1e-5)


def test_it_is_part_of_the_solution(trained):
    solution = trained.solution()
    assert solution(X) == pytest.approx((X - X**4)[:, 0], abs=1e-9)
    assert solution.gradient(X) == pytest.approx(1 - 4 * X**3, abs=1e-8)


def test_the_network_alone_stays_far_off():
    module = build(powers=[])
    fit(module)
    assert certify(module).lower > 0.05


def test_it_is_part_of_the_certificate(trained):
    assert certify(trained).upper < 1e-8

    # The lift cancels s^2 at both ends, so the error is shift (s^2 - 1), of energy 16 shift^2 / 3.
    shift = 0.01
    with torch.no_grad():
        trained.model.toy_monomials.coefficients[POWERS.index(2)] += shift / trained.model.scale[0]
    bounds, error = certify(trained), 4 * shift / np.sqrt(3)
    assert 0.99 * error < bounds.lower <= error <= bounds.upper < 1.01 * error


def test_it_survives_a_checkpoint(tmp_path):
    module = build()
    fit(module).save_checkpoint(tmp_path / "toy.ckpt")
    loaded = vp.VPINN.load_from_checkpoint(tmp_path / "toy.ckpt")
    assert isinstance(loaded.model.toy_monomials, Monomials)
    assert loaded.model.toy_monomials.powers.tolist() == POWERS
    assert np.array_equal(coefficients(loaded), coefficients(module))
    assert loaded.solution()(X) == pytest.approx(module.solution()(X), abs=1e-14)
    assert certify(loaded).upper < 1e-8

"""What a newcomer gets wrong in a term or a component is refused, and never passes in silence."""

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from tests.training.fitting import fit
from vpinn_lightning.loss.terms import Probe, Rows, Term
from vpinn_lightning.models.components.fixed_features import FixedFeatures

CONFIG = {
    "problem": {"mesh": {"shape": "interval", "cells": 4}, "source": 2},
    "model": {"width": 4, "depth": 1, "waves": 0},
}


class Powers(FixedFeatures):
    name, BUFFERS = "mistaken_powers", ("heads", "powers")

    def __init__(self, degree, heads=None, formula=torch.pow):
        heads = torch.zeros(degree, dtype=torch.long) if heads is None else torch.tensor(heads)
        super().__init__(heads, torch.arange(1, degree + 1))
        self.formula = formula

    def functions(self, points, head):
        return getattr(self, "formula", torch.pow)(points, self.powers)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": lambda x, p: x.detach() ** p}, "gradient is not that of the values"),
        ({"formula": lambda x, p: x * x.detach() ** p}, "gradient is not that of the values"),
        ({"formula": lambda x, p: x[:, 0]}, "a column for each"),
        ({"heads": [1, 1]}, "from 0 to 0"),
        ({"heads": [0.0, 0.0]}, "vector of integers"),
    ],
)
def test_a_faulty_component_is_refused(options, message):
    with pytest.raises(vp.InputError, match=message):
        vp.VPINN(CONFIG).model.add(Powers(2, **options))


@pytest.mark.parametrize("name", ["network", "waves", "train"])
def test_a_name_that_is_taken_is_refused(name):
    with pytest.raises(vp.InputError, match="another `name`"):
        type("Usurper", (FixedFeatures,), {"name": name})


def test_a_component_with_its_own_constructor_is_loaded():
    module = vp.VPINN(CONFIG)
    module.model.add(Powers(3))
    fit(module, 1).save_checkpoint("a.ckpt")
    assert vp.VPINN.load_from_checkpoint("a.ckpt").loss() == module.loss()


def measured(data):
    class Sensors(Term):
        def rows(self, trial, about):
            return Rows(np.array(data), [Probe.of_values(trial, [[0.25], [0.5]], 10)])

    class Measured(vp.VPINN):
        def loss_terms(self):
            return [*super().loss_terms(), Sensors()]

    return Measured(CONFIG)


@pytest.mark.parametrize("data", [[1.0], [1.0, 2, 3], [[1.0], [2.0]], [1.0, np.nan]])
def test_data_that_do_not_fit_the_probes_are_refused(data):
    with pytest.raises(vp.InputError, match="A term's"):
        measured(data).loss()


def test_the_estimator_does_not_undo_a_term():
    plain, watched, callback = (
        measured([30.0, -30.0]),
        measured([30.0, -30.0]),
        vp.EstimatorCallback(),
    )
    fit(plain, 4)
    fit(watched, 4, callback)
    assert callback.best_epoch < 3
    assert watched.loss() == plain.loss()

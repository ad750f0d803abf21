"""Names that stored files or the released docs hold, which no move or renaming may change."""

from importlib import import_module

import pytest
import torch
import yaml

import vpinn_lightning as vp
from tests.releases import program
from vpinn_lightning.tracking.model import describe_model

IMPORTED_BY_NAME = [
    "vpinn_lightning.studies.pyfunc:_load_pyfunc",
    "vpinn_lightning.mesh.locate:Locator",
    "vpinn_lightning.mesh.reading:read_mesh",
    "vpinn_lightning.cli:main",
]


@pytest.mark.parametrize("name", IMPORTED_BY_NAME)
def test_what_is_imported_by_name_is_where_it_was(name):
    module, attribute = name.split(":")
    assert callable(getattr(import_module(module), attribute))


def test_an_mlflow_model_names_the_released_loader(tmp_path):
    describe_model(tmp_path, "data", None)
    flavor = yaml.safe_load((tmp_path / "MLmodel").read_text())["flavors"]["python_function"]
    assert flavor["loader_module"] == "vpinn_lightning.studies.pyfunc"


def test_a_checkpoint_has_the_released_keys(store, no_plots):
    changes = {"model.waves": 20, "training.max_epochs": 1, "training.tolerance": 0.5}
    vp.solve(vp.load_config(program.CONFIG, changes), "out")
    checkpoint = torch.load("out/checkpoint.ckpt", weights_only=True)
    callbacks = {"EstimatorCallback", "Stopping", "Story", "ToleranceCallback"}
    assert set(checkpoint["callbacks"]) == callbacks
    parts = {key.split(".")[1] for key in checkpoint["state_dict"]}
    assert parts == {"network", "waves", "amplitudes", "center", "radius", "offset", "scale"}

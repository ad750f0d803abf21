import os
import shutil

import pytest

import vpinn_lightning as vp
from tests.families.cases import WALL


@pytest.fixture(scope="session")
def wall_folder(tmp_path_factory, empty_store):
    """The working directory in which the family WALL was built as `wall`, with its store."""
    home = tmp_path_factory.mktemp("families")
    shutil.copytree(empty_store.location.parent, home / "mlruns")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        patch.setattr(os, "environ", {k: v for k, v in os.environ.items() if "MLFLOW" not in k})
        vp.family(WALL, "wall")
    return home


@pytest.fixture(scope="session")
def wall(wall_folder):
    return vp.load(wall_folder / "wall")

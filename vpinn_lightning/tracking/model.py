"""This module writes a solution or a family as an MLflow pyfunc model.

The model holds arrays and the name of a loader module, and no pickle but that of a network of the
user's. Its files are written directly, because MLflow's `log_model` imports all of `mlflow.pyfunc`
and loads the model in a second process to guess its requirements, which takes longer than many a
training.
"""

import json
import shutil
from pathlib import Path

import yaml

from vpinn_lightning.tracking.provenance import versions

MODEL_FILES = ("MLmodel", "python_env.yaml", "conda.yaml", "requirements.txt")
"""These files make a folder an MLflow model."""

NETWORK_FILE = "network.pickle"
"""A network of the user's is pickled into this file, which only MLflow's loader opens."""

_CONTENTS = ("solution.npz", "family.npz")
_LOADER = "vpinn_lightning.studies.pyfunc"


def write_model(result: Path, destination: Path, run_id: str) -> None:
    """Fill the empty folder `destination` with the model of the result folder `result`."""
    (destination / "data").mkdir()
    name = next((name for name in _CONTENTS if (result / name).exists()), _CONTENTS[0])
    shutil.copyfile(result / name, destination / "data" / name)
    if (result / NETWORK_FILE).exists():
        shutil.copyfile(result / NETWORK_FILE, destination / "data" / NETWORK_FILE)
    numbers = json.loads(file.read_bytes()) if (file := result / "result.json").exists() else {}
    signature = _signature(numbers["axes"], numbers["unknowns"]) if "axes" in numbers else None
    describe_model(destination, "data", run_id, signature)


def _signature(axes: str, unknowns: list[str]) -> dict[str, str]:
    """Return the signature of a solution.

    MLflow drops any column that a signature does not list, and refuses integers for reals. So each
    coordinate is optional and of any type, under its name and under its place in an array. One more
    place lets the model see an array that is too wide. The name 0 is found only if it is first.
    """
    places = range(len(axes) + 1)
    names = [*places, *axes, *axes.removesuffix("t").upper(), *map(str, places)]
    values = {"dtype": "float64", "shape": [-1, len(unknowns)] if len(unknowns) > 1 else [-1]}
    return {
        "inputs": json.dumps([{"type": "any", "name": name, "required": False} for name in names]),
        "outputs": json.dumps([{"type": "tensor", "tensor-spec": values}]),
    }


def describe_model(
    destination: Path, data: str, run_id: str | None, signature: dict[str, str] | None = None
) -> None:
    """Write the `MODEL_FILES` into a folder whose entry `data` holds the model's arrays."""
    installed = versions()
    requirements = [
        f"{name}=={installed[name]}" if name in installed else name
        for name in ("mlflow", "vpinn-lightning")
    ]
    python = installed["python"]
    flavor = {
        "loader_module": _LOADER,
        "data": data,
        "python_version": python,
        "env": {"conda": "conda.yaml", "virtualenv": "python_env.yaml"},
    }
    documents = {
        "MLmodel": {
            "artifact_path": "model",
            "run_id": run_id,
            "mlflow_version": installed.get("mlflow"),
            "flavors": {"python_function": flavor},
            **({"signature": signature} if signature else {}),
        },
        "python_env.yaml": {
            "python": python,
            "build_dependencies": ["pip"],
            "dependencies": ["-r requirements.txt"],
        },
        "conda.yaml": {
            "name": "vpinn",
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": requirements}],
        },
    }
    for name, document in documents.items():
        (destination / name).write_text(yaml.safe_dump(document), encoding="utf-8")
    (destination / "requirements.txt").write_text("\n".join(requirements) + "\n", encoding="utf-8")

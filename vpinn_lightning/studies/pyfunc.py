"""`mlflow.pyfunc.load_model` imports this module by name, to open a solution or a family."""

import os
import pickle
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import vpinn_lightning
from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.io.sheets import with_time_apart
from vpinn_lightning.reduced_basis.family import Family
from vpinn_lightning.tracking.model import NETWORK_FILE

_AXES = ("x", "y", "z")


@dataclass(frozen=True)
class SolutionModel:
    """This model gives a solution the `predict` method that MLflow's pyfunc interface needs."""

    solution: Callable[[Array], Any]

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Array:
        """Return the solution's values, (n,) or (n, m), at the n points of `model_input`.

        The input is an (n, d) array, or a DataFrame or a dict with the columns x, y and z. Over
        time it also has t, which comes last in an array. MLflow's `params` are ignored.
        """
        model_input = _as_table(model_input)
        if hasattr(model_input, "columns"):
            has_time = "t" in getattr(self.solution, "axes", "")
            model_input = model_input.iloc[:, _coordinates(list(model_input.columns), has_time)]
        return np.asarray(self.solution(np.array(model_input, dtype=np.float64)))


@dataclass(frozen=True)
class FamilyModel:
    """This model gives a family the `predict` method, which is its sweep."""

    family: Family

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Return the table of a sweep as a DataFrame. MLflow's `params` are ignored.

        The input is a DataFrame or a dict with the parameters by name, or an array (n, k) that has
        them in the config's order.
        """
        import pandas

        names = self.family.ranges.names
        model_input = model_input if isinstance(model_input, Mapping) else _as_table(model_input)
        if not hasattr(model_input, "items") or all(isinstance(key, int) for key in model_input):
            rows = np.atleast_2d(np.array(model_input, dtype=np.float64))
            if rows.shape[1:] != (len(names),):
                raise InputError(f"An array needs a column for each of {', '.join(names)}.")
            model_input = dict(zip(names, rows.T, strict=True))
        return pandas.DataFrame(self.family.sweep(model_input))


def _as_table(given: Any) -> Any:
    """Return columns or records by name, which is how a server passes them on, as a DataFrame."""
    import pandas

    if isinstance(given, Mapping):
        return pandas.DataFrame(
            dict(zip(given, np.broadcast_arrays(*map(np.ravel, given.values())), strict=True))
        )
    is_records = (
        isinstance(given, list | np.ndarray)
        and np.ndim(given) == 1
        and all(isinstance(each, Mapping) for each in given)
    )
    return pandas.DataFrame(list(given)) if is_records else given


def _coordinates(columns: list[object], has_time: bool) -> list[int]:
    """Return the positions of x, y and z in `columns`, or every position if they are unnamed.

    Other named columns are left out. Raise InputError unless the axes are x, or x and y, or x, y
    and z.
    """
    names = [with_time_apart(str(column)).strip() for column in columns]
    if all(name.isdigit() for name in names):
        return list(range(len(names)))
    axes = sorted(name for name in names if name in _AXES)
    if not axes or tuple(axes) != _AXES[: len(axes)]:
        raise InputError(
            f"The columns must be x, or x and y, or x, y and z, not {printable(', '.join(names))}. "
            "Rename them, or pass an array."
        )
    if has_time and "time" not in names:
        raise InputError("The solution depends on the time. Give it a column t.")
    return [names.index(axis) for axis in (*axes, *["time"] * has_time)]


def _load_pyfunc(path: str) -> SolutionModel | FamilyModel:
    """Return the model in a folder, or in a family's file. MLflow calls this function by name."""
    folder = Path(path).parent if Path(path).is_file() else Path(path)
    network = [_pickled_network(file)] if (file := folder / NETWORK_FILE).exists() else []
    loaded = vpinn_lightning.load(folder, *network)
    return FamilyModel(loaded) if isinstance(loaded, Family) else SolutionModel(loaded)


def _pickled_network(path: Path) -> Any:
    """Return the user's network of a model, unless MLflow is told to allow no pickle."""
    if os.environ.get("MLFLOW_ALLOW_PICKLE_DESERIALIZATION", "true").lower() in ("false", "0"):
        raise InputError(
            "This model's network is pickled, which MLFLOW_ALLOW_PICKLE_DESERIALIZATION forbids. "
            "Open its folder with vp.load(folder, network=build)."
        )
    return pickle.loads(path.read_bytes())

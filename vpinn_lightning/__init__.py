"""Variational PINNs for elliptic and parabolic PDEs, with error estimates and guaranteed bounds."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# MLflow reads this as it is imported, which a user's own logger may do before our tracking does.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")

if TYPE_CHECKING:
    from vpinn_lightning.config import Config, load_config
    from vpinn_lightning.errors import InputError, VpinnError, VpinnWarning
    from vpinn_lightning.estimators.bounds.certificate import Certificate
    from vpinn_lightning.estimators.eta.estimator import Estimate
    from vpinn_lightning.families.build import family
    from vpinn_lightning.families.calibration import fit
    from vpinn_lightning.models.solution import Solution
    from vpinn_lightning.reduced_basis.family import Family
    from vpinn_lightning.runs.adapt import adapt
    from vpinn_lightning.runs.convergence import convergence
    from vpinn_lightning.runs.external_functions import certify, estimate
    from vpinn_lightning.runs.saving import save
    from vpinn_lightning.runs.solve import solve
    from vpinn_lightning.searches.comparison import compare
    from vpinn_lightning.searches.search import search
    from vpinn_lightning.training.callbacks.bound import BoundCallback
    from vpinn_lightning.training.callbacks.estimator import EstimatorCallback
    from vpinn_lightning.training.datamodule import MeshDataModule
    from vpinn_lightning.training.module import VPINN

__version__ = "0.1.0"

__all__ = [
    "VPINN",
    "BoundCallback",
    "Certificate",
    "Config",
    "Estimate",
    "EstimatorCallback",
    "Family",
    "InputError",
    "MeshDataModule",
    "Solution",
    "VpinnError",
    "VpinnWarning",
    "adapt",
    "certify",
    "compare",
    "convergence",
    "estimate",
    "family",
    "fit",
    "load",
    "load_config",
    "save",
    "search",
    "solve",
]

_HOMES = {
    "config": ("Config", "load_config"),
    "errors": ("InputError", "VpinnError", "VpinnWarning"),
    "estimators.bounds.certificate": ("Certificate",),
    "estimators.eta.estimator": ("Estimate",),
    "reduced_basis.family": ("Family",),
    "runs.adapt": ("adapt",),
    "runs.external_functions": ("certify", "estimate"),
    "runs.loading": ("load",),
    "runs.convergence": ("convergence",),
    "families.build": ("family",),
    "families.calibration": ("fit",),
    "searches.comparison": ("compare",),
    "searches.search": ("search",),
    "runs.saving": ("save",),
    "runs.solve": ("solve",),
    "training.callbacks.bound": ("BoundCallback",),
    "training.datamodule": ("MeshDataModule",),
    "training.callbacks.estimator": ("EstimatorCallback",),
    "training.module": ("VPINN",),
    "models.solution": ("Solution",),
}


def __getattr__(name: str) -> Any:
    """Import a name on its first use, so that the command line starts without torch."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

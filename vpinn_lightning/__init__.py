"""Variational PINNs for elliptic PDEs, with error estimates and guaranteed bounds."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

# MLflow reads this as it is imported, which a user's own logger may do before our tracking does.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")

if TYPE_CHECKING:
    from vpinn_lightning.config import Config, load_config
    from vpinn_lightning.errors import InputError, VpinnError, VpinnWarning
    from vpinn_lightning.estimators.bounds import Certificate
    from vpinn_lightning.estimators.eta import Estimate
    from vpinn_lightning.reduced.family import Family
    from vpinn_lightning.studies.adapt import adapt
    from vpinn_lightning.studies.assessing import certify, estimate, load
    from vpinn_lightning.studies.convergence import convergence
    from vpinn_lightning.studies.family.building import family
    from vpinn_lightning.studies.family.calibration import fit
    from vpinn_lightning.studies.search.study import search
    from vpinn_lightning.studies.solve import solve
    from vpinn_lightning.training.certifying import BoundCallback
    from vpinn_lightning.training.data import MeshDataModule
    from vpinn_lightning.training.estimating import EstimatorCallback
    from vpinn_lightning.training.module import VPINN
    from vpinn_lightning.trial.solution import Solution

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
    "convergence",
    "estimate",
    "family",
    "fit",
    "load",
    "load_config",
    "search",
    "solve",
]

_HOMES = {
    "config": ("Config", "load_config"),
    "errors": ("InputError", "VpinnError", "VpinnWarning"),
    "estimators.bounds": ("Certificate",),
    "estimators.eta": ("Estimate",),
    "reduced.family": ("Family",),
    "studies.adapt": ("adapt",),
    "studies.assessing": ("certify", "estimate", "load"),
    "studies.convergence": ("convergence",),
    "studies.family.building": ("family",),
    "studies.family.calibration": ("fit",),
    "studies.search.study": ("search",),
    "studies.solve": ("solve",),
    "training.certifying": ("BoundCallback",),
    "training.data": ("MeshDataModule",),
    "training.estimating": ("EstimatorCallback",),
    "training.module": ("VPINN",),
    "trial.solution": ("Solution",),
}


def __getattr__(name: str) -> Any:
    """Import a name on its first use, so that the command line starts without torch."""
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""The software that a run was made with."""

import platform
from contextlib import suppress
from functools import cache
from importlib import metadata

_PACKAGES = (
    "vpinn-lightning",
    "torch",
    "lightning",
    "numpy",
    "scipy",
    "sympy",
    "fenics-basix",
    "meshio",
    "mlflow",
    "optuna",
)


def versions() -> dict[str, str]:
    """Of Python and of the main packages that are installed, none of which is imported."""
    return dict(_installed())


@cache
def _installed() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found

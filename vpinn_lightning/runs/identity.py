"""This module recognises work that is to be continued, and refuses other work in its place."""

import hashlib
import json
import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from vpinn_lightning.config import Config
from vpinn_lightning.config.loader import earlier_meshings
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import COORDINATES, evaluate
from vpinn_lightning.models.user_networks import NetworkSource, built, seeded
from vpinn_lightning.policies import CHECKS
from vpinn_lightning.problem.builder import build_problem
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.problem.problem import Problem

STOPPING_KEYS = "max_epochs", "max_seconds", "tolerance", "patience"
"""These keys of `training` say when it ends, and so decide a run's result."""
BUDGETS = *STOPPING_KEYS, "threads", "accelerator", "devices", "nodes"
"""These keys of `training` may change when work is continued."""
PYTHON_CODE = "Python callable or network"
"""Work from before format 4 has no digest under this name, and goes on without one."""


def identify(config: Config, problem: Problem, *more: str) -> dict[str, str]:
    """Return a digest of each section of `config`, by which continued work is recognised.

    The sections are `problem`, `model`, `discretization`, `training` without its `BUDGETS`, and
    those named in `more`. The mesh and the tables count by their contents, which `problem` holds.
    """
    sections: dict[str, Any] = config.plain()
    mesh = problem.mesh
    curves = mesh.centroids[mesh.is_curved]
    sections["problem"]["mesh"] = digest(
        mesh.points, mesh.cells, problem.cell_materials, problem.facet_conditions, curves.tobytes()
    )
    sections["problem"] |= problem.names.contents()
    if problem.measurements is not None:
        sections["problem"]["measurements"] = [
            digest(problem.measurements.as_csv().encode()),
            {name: entry.positive for name, entry in config.problem.unknowns.items()},
        ]
    for key in ("cut_mesh", "curves"):  # the mesh shows what they came to
        del sections["problem"][key]
    sections["training"] = {
        key: value for key, value in sections["training"].items() if key not in BUDGETS
    }
    # The default was `false` before it was `auto`, and the two differ only after training.
    sections["model"]["correction"] = bool(config.model.correction)
    names = ("problem", "model", "discretization", "training", *more)
    # Keys that are left at `null` stay out, so a key added in a later release changes no digest.
    return {
        name: digest(json.dumps(_without_nulls(sections[name]), sort_keys=True).encode())
        for name in names
    }


def identify_python(problem: Problem, network: NetworkSource | None) -> dict[str, str]:
    """Return a digest of what a problem's callables and a user's network are, if it has any.

    A study reuses its finished runs, which it must not do once that code has changed. A callable
    counts by its values at some fixed points, and a network by its layers.
    """
    mesh, random = problem.mesh, np.random.default_rng(0)
    cells = mesh.cells[random.integers(len(mesh), size=CHECKS.identifying_points)]
    points = mesh.place(cells, random.dirichlet(np.ones(mesh.dim + 1), (len(cells), 1)))[:, 0]
    times = [random.uniform(*span, len(cells)) for span in problem.time_spans]
    points = np.column_stack([points, *times])
    nodes = [node.func(*COORDINATES[: len(node.args)]) for node in problem.callables]
    described = [f"{value:.5g}" for value in evaluate(nodes, points).ravel()]
    if network is not None:
        # A builder may reject these knobs. If it fails at all of them, its trials say so.
        with seeded(0), suppress(Exception):
            layers = built(network, problem.coordinate_count, len(problem.components))
            described.append(re.sub("0x[0-9a-f]+", "", repr(layers)))
    return {PYTHON_CODE: digest(" ".join(described).encode())} if described else {}


def identify_family(parametric: ParametricProblem) -> dict[str, str]:
    """Return those digests for a family, with one more for its ranges and one for its outputs."""
    plain = parametric.config.plain()
    outputs = {name: output | {"tolerance": None} for name, output in plain["outputs"].items()}
    ranges = list(plain["problem"]["parameters"].items())
    more = {"problem.parameters": ranges, "outputs": list(_without_nulls(outputs).items())}
    digests = {
        key: digest(json.dumps(section, sort_keys=True).encode()) for key, section in more.items()
    }
    return digests | identify(parametric.config, parametric.reference)


def as_it_began(
    config: Config,
    stored: Callable[[], Iterable[Mapping[str, str]]],
    identify_work: Callable[[Config], Mapping[str, str]] | None = None,
) -> Config:
    """Return the config with the meshing of an earlier release, if work in `stored()` began so.

    Such work goes on with the mesh that it has. The identities come latest first, and the latest
    work of any meshing decides. They are those of a solve, unless `identify_work` gives others.
    """

    def of_solve(meshing: Config) -> Mapping[str, str]:
        outputs = None if meshing.problem.cut_mesh is False else meshing.outputs
        return identify(meshing, build_problem(meshing.problem, outputs))

    earlier = earlier_meshings(config)
    if not (digests := [each["problem"] for each in stored()] if earlier else []):
        return config
    candidates: dict[str, Config] = {}
    for meshing in (config, *earlier):
        with warnings.catch_warnings(action="ignore"), suppress(InputError):
            candidates.setdefault((identify_work or of_solve)(meshing)["problem"], meshing)
    return next((candidates[each] for each in digests if each in candidates), config)


def differences(identity: Mapping[str, str], stored: Mapping[str, str]) -> list[str]:
    """Return the names of the digests by which some work differs from the `stored` one."""
    names = dict.fromkeys([*identity, *(stored.keys() & {"network", "module"})])
    comparable = (name for name in names if name in stored or name != PYTHON_CODE)
    return [name for name in comparable if stored.get(name) != identity.get(name)]


def check_same(identity: dict[str, str], stored: dict[str, str], what: str, remedy: str) -> None:
    """Raise InputError if any digest in `identity` differs from the one in `stored`.

    The message names the work as `what`, gives the first section that differs, and ends with
    `remedy`.
    """
    if changed := differences(identity, stored):
        raise InputError(
            f"{what} was started with a different `{changed[0]}`, so it cannot be continued. "
            + remedy
        )


def _without_nulls(value: Any) -> Any:
    """Return `value` without the keys whose value is None, at any depth."""
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value


def digest(*parts: Any) -> str:
    """Return a short hexadecimal hash of the bytes of `parts`."""
    return hashlib.sha256(b"".join(bytes(part) for part in parts)).hexdigest()[:16]

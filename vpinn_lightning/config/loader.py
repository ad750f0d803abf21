"""From a file, an example's name or a dict to a checked `Config`."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from vpinn_lightning.config.fields import normal_key
from vpinn_lightning.config.meshes import STEP_SUFFIXES, Shape, StepFile
from vpinn_lightning.config.packed_mesh import PACKED_SUFFIX
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.config.schema import Config
from vpinn_lightning.config.syntax import parse_yaml
from vpinn_lightning.config.unsupported import SEVERAL_EQUATIONS
from vpinn_lightning.errors import InputError, unknown, warn
from vpinn_lightning.io.files import check_format, read_text

ConfigSource = str | PathLike[str] | Mapping[str, Any] | Config

EXAMPLES = Path(__file__).parents[1] / "examples"
MAX_BYTES = 200_000
"""A larger file is no config, and is refused before it is parsed."""


FIRST_CURVED_FORMAT = 4
"""A config that was stored in an earlier format describes a result on straight cells."""


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config.

    Args:
        source: A path, an example's name, a dict or a `Config`.
        overrides: Values that replace those of the source, under dotted keys.

    Returns:
        The `Config`.

    Example:
        >>> import vpinn_lightning as vp
        >>> vp.load_config("rod", {"model.width": 32}).model.width
        32
    """
    label, content, defaults = "the config", source, {}
    folder = Path()
    if isinstance(source, str | PathLike):
        path = _find(source)
        label, folder, defaults = str(source), path.parent, {"name": path.stem[:200]}
        content = parse_yaml(read_text(path, max_bytes=MAX_BYTES), label)
    elif isinstance(source, Config):
        content = _as_given(source)
    if isinstance(content, list) and content and all(isinstance(item, dict) for item in content):
        raise InputError(
            f"{label} is a list, but {SEVERAL_EQUATIONS} It needs `problem:` with a `mesh:`."
        )
    if not isinstance(content, Mapping):
        raise InputError(f"{label} holds no keys. It needs at least `problem:` with a `mesh:`.")
    content = dict(content)
    stored_format = content.pop("format", None)
    check_format(1 if stored_format is None else stored_format, label)
    for key, value in (overrides or {}).items():
        _warn_of_new_parameter(content, key)
        content = _replace(content, key.split("."), value, key)
    config = _validate(content, label)
    config = config.model_copy(update={"problem": _with_paths(config.problem, folder, overrides)})

    if stored_format is not None and stored_format < FIRST_CURVED_FORMAT:
        config = without_curves(config)
    tracking = defaults | config.tracking.model_dump(exclude_unset=True)
    return config.model_copy(update={"tracking": type(config.tracking)(**tracking)})


def example_names() -> list[str]:
    """Return the names of the configs that ship with the package."""
    return sorted(path.stem for path in EXAMPLES.glob("*.yaml"))


def _as_given(value: Any) -> Any:
    """Return the keys that were set. Pydantic's own dump would take a callable dataclass apart."""
    if isinstance(value, BaseModel):
        return {key: _as_given(item) for key, item in value if key in value.model_fields_set}
    if isinstance(value, dict):
        return {key: _as_given(item) for key, item in value.items()}
    return tuple(map(_as_given, value)) if isinstance(value, tuple) else value


def _find(source: str | PathLike[str]) -> Path:
    """Return the path of a config file, or of the example that has this name."""
    path = Path(source)
    name = str(source).lower()
    if name in example_names() and not path.is_file():
        return EXAMPLES / f"{name}.yaml"
    if not _exists(path):
        raise InputError(
            f"There is no config file {str(source)[:200]!r}. "
            f"Give a YAML file, or one of the examples: {', '.join(example_names())}."
        )
    return path


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:
        return False


def _warn_of_new_parameter(content: Any, key: str) -> None:
    """Warn of an override that adds to the declared parameters, as a mistyped name would."""
    section, _, name = normal_key(key).rpartition(".")
    if section != "problem.parameters":
        return
    for part in section.split("."):
        items = dict(content).items() if isinstance(content, Mapping | BaseModel) else ()
        content = next((value for known, value in items if normal_key(known) == part), None)
    if isinstance(content, Mapping) and content and name not in map(normal_key, content):
        warn(f"{key}: {unknown('parameter', name, content)} It is added to them.")


def _with_paths(
    problem: ProblemConfig, folder: Path, overrides: Mapping[str, Any] | None
) -> ProblemConfig:
    """Return the problem with absolute paths. They start in `folder`, unless overridden."""
    typed = tuple(f"{normal_key(key)}." for key in overrides or ())

    def absolute(path: Path, key: str) -> Path:
        return _absolute(path, Path() if f"{normal_key(key)}.".startswith(typed) else folder)

    updates: dict[str, Any] = {}
    if isinstance(problem.mesh, Path):
        updates["mesh"] = absolute(problem.mesh, "problem.mesh")
    elif isinstance(problem.mesh, StepFile):
        file = absolute(problem.mesh.file, "problem.mesh.file")
        updates["mesh"] = problem.mesh.model_copy(update={"file": file})
    for name, entry in problem.tables.items():
        if entry.file is not None:
            file = absolute(entry.file, f"problem.fields.{name}.file")
            fields = updates.setdefault("fields", dict(problem.fields or {}))
            fields[name] = entry.model_copy(update={"file": file})
    if (measured := problem.measurements) is not None:
        file = absolute(measured.file, "problem.measurements.file")
        updates["measurements"] = measured.model_copy(update={"file": file})
    return problem.model_copy(update=updates)


def _absolute(given: Path, folder: Path) -> Path:
    """Return the absolute path of a file, which may have been typed with backslashes."""
    if str(given).startswith("~/"):
        given = given.expanduser()
    if not _exists(folder / given):
        given = Path(str(given).replace("\\", "/"))
    return (folder / given).absolute()


def _replace(content: Any, path: list[str], value: Any, key: str) -> Any:
    """Return a copy of nested content with one value replaced. `key` is the path as typed."""
    if not path:
        return value
    if isinstance(content, BaseModel):
        content = _as_given(content)
    if isinstance(content, list | tuple):
        if not path[0].isdecimal() or int(path[0]) >= len(content):
            raise InputError(f"Cannot set {key}: give a position from 0 to {len(content) - 1}.")
        items = list(content)
        items[int(path[0])] = _replace(items[int(path[0])], path[1:], value, key)
        return items
    if not isinstance(content, Mapping | None):
        raise InputError(f"Cannot set {key}: {str(content)[:80]!r} has no key {path[0]!r}.")
    section = dict(content or {})
    name = next((name for name in section if normal_key(name) == normal_key(path[0])), path[0])
    return section | {name: _replace(section.get(name), path[1:], value, key)}


def _validate(content: dict[str, Any], label: str) -> Config:
    """Return the checked config, or refuse it with the first fault and the key that has it."""
    try:
        return Config.model_validate(content)
    except ValidationError as failure:
        error = failure.errors()[0]
    key = "".join(
        f"[{part}]" if isinstance(part, int) else f".{part}"
        for part in error["loc"]
        if not str(part).startswith("<")
    )
    if error["type"] == "value_error":
        reason = str(error["ctx"]["error"])
    elif error["type"] == "missing":
        reason = "this is required. Add it."
    else:
        reason = f"{error['msg'].replace('Input', 'this')}, got {str(error['input'])[:60]!r}."
    raise InputError(": ".join(part for part in (label, key.lstrip("."), reason) if part))


def without_junctions(config: Config) -> Config:
    """Return the config with singular functions at the boundary's corners only, if it has any."""
    if config.model.singular_functions is not True:
        return config
    return load_config(config, {"model.singular_functions": "boundary"})


def without_cutting(config: Config) -> Config:
    """Return the config with its mesh left as it is, as all meshes were before format 3."""
    problem = config.problem.model_copy(update={"cut_mesh": False})
    return without_curves(config.model_copy(update={"problem": problem}))


def with_float32_geometry(config: Config) -> Config:
    """Return the config with its coordinates taken as rounded to float32, as format 3 first did."""
    problem = config.problem.model_copy(update={"cut_mesh": "float32"})
    return without_curves(config.model_copy(update={"problem": problem}))


def without_curves(config: Config) -> Config:
    """Return the config with straight cells, if a release before format 4 could have solved it so.

    Those read only the corners of a file's cells, and followed a round `where` by a polygon.
    """
    problem, mesh = config.problem, config.problem.mesh
    is_mesh_file = isinstance(mesh, Path) and mesh.suffix.lower() not in (
        *STEP_SUFFIXES,
        PACKED_SUFFIX,
    )
    is_cut_shape = (
        isinstance(mesh, Shape) and mesh.shape not in ("disc", "ball") and _has_selectors(config)
    )
    if problem.curves is not None or problem.smooth_boundary or not (is_mesh_file or is_cut_shape):
        return config
    return config.model_copy(update={"problem": problem.model_copy(update={"curves": False})})


def earlier_meshings(config: Config) -> list[Config]:
    """Return the config as each earlier release meshed it, if that may have been otherwise."""
    problem, straight = config.problem, without_curves(config)
    earlier = [] if straight is config else [straight]
    if problem.cut_mesh is None and (
        _has_selectors(config) or problem.coordinates == "axisymmetric"
    ):
        earlier += [with_float32_geometry(config), without_cutting(config)]
    return earlier


def _has_selectors(config: Config) -> bool:
    return any(entry.where is not None for entry in config.selectors)


def without_waves(config: Config) -> Config:
    """Return the config with none of the waves that `auto` would add. A given number stays."""
    return load_config(config, {"model.waves": config.model.waves or 0})

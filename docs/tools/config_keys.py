"""Write the reference of the config's keys from the schema, whose docstrings say what they mean.

python -m docs.tools.config_keys
"""

import ast
import inspect
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from vpinn_lightning.config import fields, meshes, names, outputs, problem, schema
from vpinn_lightning.config.packed_mesh import PackedMesh

PAGE = Path(__file__).parents[1] / "reference" / "config.md"

INTRODUCTION = """\
<!-- `make docs` writes this page from the schema. Change the docstrings there. -->

# Config keys

A config is a YAML file, or from Python a dict or a `vp.Config`. Only `problem.mesh` is required.
The [guides](../index.md#guides) show the keys at work, and [the rules of input](input.md) say how
a file and its expressions are read.
"""

HEADINGS: dict[type[fields.Section], str] = {
    problem.ProblemConfig: "## `problem`",
    problem.Data: "### Data",
    problem.Selector: "### Selector",
    problem.Region: "### Region",
    problem.BoundaryEntry: "### Condition",
    problem.Robin: "### Robin condition",
    problem.PointSourceConfig: "### Point source",
    problem.EquationConfig: "### Equation",
    problem.ElasticityConfig: "### Elastic body",
    problem.ElasticData: "### Elastic material",
    meshes.Shape: "### Built-in shape",
    meshes.Solids: "### Drawing",
    meshes.Solid: "### Shape",
    meshes.Ball: "### Ball",
    meshes.Ellipse: "### Ellipse",
    meshes.Cylinder: "### Cylinder",
    meshes.StepFile: "### STEP file",
    names.ParameterRange: "### Range",
    names.Learned: "### Unknown",
    names.FieldConfig: "### Table",
    names.MeasurementsConfig: "### Measurements",
    outputs.OutputConfig: "## `outputs`",
    outputs.Place: "### Place",
    outputs.WeightedPlace: "### Weighted place",
    schema.ModelConfig: "## `model`",
    schema.DiscretizationConfig: "## `discretization`",
    schema.TrainingConfig: "## `training`",
    schema.SearchConfig: "## `search`",
    schema.SearchRange: "### Searched range",
    schema.AdaptConfig: "## `adapt`",
    schema.TrackingConfig: "## `tracking`",
}
"""Each section has this heading, and they come in this order."""

BY_VALIDATOR = {
    "_formula": "expression",
    "_formulas": "expression, or a list or a matrix of them",
    "_group": "name or tag",
    "_from_zero": "end, or [start, end]",
}
"""A value that one of these validators reads is described by that, and not by its type."""

BY_TYPE = {
    int: "whole number",
    float: "number",
    bool: "`true` or `false`",
    str: "text",
    Path: "path",
    PackedMesh: "[arrays](../guides/geometry.md#a-mesh-from-python)",
    outputs.ComplianceConfig: "`{}`",
}

LIMITS = {"ge": "from", "gt": "above", "le": "up to", "lt": "below"}
UNLIMITED = 10**9
"""A limit as high as this is not worth telling."""


def link(section: type[fields.Section]) -> str:
    """Return a link to a section's heading."""
    title = HEADINGS[section].strip("# `")
    return f"[{title}](#{title.lower().replace(' ', '-')})"


def describe(annotation: Any, metadata: Sequence[Any] = ()) -> str:
    """Return what a value of some type may be, in a few words."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return describe(arguments[0], [*metadata, *arguments[1:]])
    metadata = [each for item in metadata for each in getattr(item, "metadata", [item])]
    for item in metadata:
        if text := BY_VALIDATOR.get(_validator(item)):
            return text
    if origin in (Union, UnionType):
        choices = (describe(each, metadata) for each in arguments if each is not NoneType)
        return " or ".join(dict.fromkeys(choices))
    if origin is Literal:
        return ", ".join(f"`{value}`" for value in arguments)
    if origin is dict:
        return f"by name: {describe(arguments[1])}"
    if origin is tuple:
        item = describe(arguments[0])
        if arguments[-1] is Ellipsis:
            return f"[{item}, ...]"
        return f"two of: {item}" if " " in item else f"[{', '.join([item] * len(arguments))}]"
    if annotation in HEADINGS:
        return link(annotation)
    limits = [
        f"{word} {value:,g}"
        for key, word in LIMITS.items()
        for item in metadata
        if (value := getattr(item, key, UNLIMITED)) < UNLIMITED
    ]
    return " ".join([BY_TYPE[annotation], *limits])


def _validator(item: Any) -> str:
    return getattr(getattr(item, "func", None), "__name__", "")


def default_of(field: FieldInfo) -> str:
    """Return a key's default as a config would spell it."""
    if field.is_required():
        return "required"
    if field.default in (None, ()):
        return "`auto`" if "_auto" in map(_validator, field.metadata) else ""
    if isinstance(field.default, tuple):
        return f"`{list(field.default)}`"
    return f"`{field.default:g}`" if type(field.default) is float else f"`{field.default}`".lower()


def meanings(section: type) -> dict[str, str]:
    """Return the docstring of each key that a section has, but for those of a section it links."""
    found: dict[str, str] = {}
    for base in section.__bases__:
        if base is not fields.Section and base not in HEADINGS:
            found |= meanings(base)
    for first, second in pairwise(ast.parse(inspect.getsource(section)).body[0].body):
        if isinstance(first, ast.AnnAssign) and isinstance(second, ast.Expr):
            found[first.target.id] = " ".join(second.value.value.split())
    return found


def lines_of(section: type[fields.Section]) -> Iterator[str]:
    """Yield a section's heading, its docstring and the table of its keys."""
    yield from ("", HEADINGS[section], "", inspect.getdoc(section), "")
    if bases := [link(base) for base in section.__bases__ if base in HEADINGS]:
        yield from (f"It has the keys of {' and '.join(bases)}, and these:", "")
    yield from ("| Key | Takes | Default | Meaning |", "|---|---|---|---|")
    for name, meaning in meanings(section).items():
        field = section.model_fields[name]
        takes = describe(field.annotation, field.metadata)
        yield f"| `{field.alias or name}` | {takes} | {default_of(field)} | {meaning} |"


def page() -> str:
    """Return the whole page."""
    lines = (line for section in HEADINGS for line in lines_of(section))
    return INTRODUCTION + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

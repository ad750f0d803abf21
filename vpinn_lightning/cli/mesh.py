"""Describe a mesh file: its size, its measure, its groups and its arrays."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vpinn_lightning.errors import printable
from vpinn_lightning.signals import interruptible

if TYPE_CHECKING:
    from vpinn_lightning.mesh.topology import Mesh


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn mesh` to `parser`."""
    parser.add_argument("file", type=Path, metavar="FILE", help="a mesh in a format meshio reads")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def run(args: argparse.Namespace) -> int:
    """Read the mesh file, print its description as a table or as JSON, and return 0."""
    from vpinn_lightning.mesh.reading import read_mesh

    with interruptible():  # a reader may have a child process to stop
        description = describe(read_mesh(args.file))
    print(json.dumps(description, indent=2) if args.json else tabulate(description))
    return 0


def describe(mesh: "Mesh") -> dict[str, Any]:
    """Return the mesh's counts, measure, extent, cell sizes, groups and arrays, in JSON's types."""
    groups: dict[str, dict[str, int]] = {}
    for kind, members in (("cells", mesh.cell_groups), ("facets", mesh.facet_groups)):
        for name, items in members.items():
            groups.setdefault(str(name), {})[kind] = len(items)
    return {
        "dim": mesh.dim,
        "cells": len(mesh),
        "points": len(mesh.points),
        "boundary_facets": len(mesh.boundary),
        "parts": int(mesh.components.max()) + 1,
        "measure": float(mesh.volumes.sum()),
        "bounds": mesh.bounds.T.tolist(),
        "diameters": [float(mesh.diameters.min()), float(mesh.diameters.max())],
        "groups": dict(sorted(groups.items(), key=lambda group: _names_then_tags(group[0]))),
        "arrays": {name: _describe_array(values) for name, values in sorted(mesh.arrays.items())},
    }


def _describe_array(values: Any) -> dict[str, Any]:
    """Return what an array is given on, and the range of its finite values if it has any."""
    finite = values[abs(values) < float("inf")]
    ends = [float(finite.min()), float(finite.max())] if len(finite) else None
    return {"on": "cells" if values.shape[1] == 1 else "points", "range": ends}


def tabulate(description: dict[str, Any]) -> str:
    """Return the result of `describe` as text: a list of facts, then a table of the groups."""
    counts = ("dim", "cells", "points", "boundary_facets", "parts")
    facts = {key.replace("_", " "): str(description[key]) for key in counts}
    facts["measure"] = f"{description['measure']:.10g}"
    for axis, (low, high) in zip("xyz", description["bounds"], strict=False):
        facts[axis] = f"{low:.10g} to {high:.10g}"
    facts["cell diameters"] = "{:.3g} to {:.3g}".format(*description["diameters"])
    lines = [f"{label:<17}{value}" for label, value in facts.items()]
    for name, array in description["arrays"].items():
        span = "{:.6g} to {:.6g}".format(*array["range"]) if array["range"] else "no values"
        lines.append(f"{array['on'][:-1] + ' array':<17}{printable(name)}: {span}")
    rows = [
        (printable(name), sizes.get("cells", "-"), sizes.get("facets", "-"))
        for name, sizes in description["groups"].items()
    ]
    if not rows:
        return "\n".join([*lines, "", "It has no groups. Select cells and facets with `where`."])
    rows.insert(0, ("group", "cells", "facets"))
    width = max(len(name) for name, _, _ in rows)
    table = [f"{name:<{width}}  {cells:>8}  {facets:>8}" for name, cells, facets in rows]
    return "\n".join([*lines, "", *table])


def _names_then_tags(name: str) -> tuple[int, str]:
    """Return a key that sorts names alphabetically, and after them numeric tags by their value."""
    return (len(name) if name.isdigit() else 0, name)

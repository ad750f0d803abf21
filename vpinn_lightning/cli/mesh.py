"""Describe the mesh of a file or of a config: its size, its measure, its groups and its arrays."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vpinn_lightning.errors import InputError, printable
from vpinn_lightning.signals import interruptible

if TYPE_CHECKING:
    from vpinn_lightning.mesh.topology import Mesh


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn mesh` to `parser`."""
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="a mesh in a format meshio reads, a STEP file, a config, or an example's name",
    )
    parser.add_argument(
        "--draw",
        type=Path,
        nargs="?",
        const=Path("mesh.png"),
        metavar="PICTURE",
        help="draw its groups into this file, by default mesh.png",
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")


def run(args: argparse.Namespace) -> int:
    """Make the mesh, print its description as a table or as JSON, draw it if asked, and return
    0."""
    from vpinn_lightning.config.loader import example_names, load_config
    from vpinn_lightning.mesh.sources import build_mesh, mesh_of

    is_example = str(args.file).lower() in example_names() and not args.file.is_file()
    with interruptible():  # a reader may have a child process to stop
        if is_example or args.file.suffix.lower() in (".yaml", ".yml"):
            config = load_config(args.file)
            mesh = mesh_of(config.problem, config.outputs)
        else:
            mesh = build_mesh(args.file)
    description = describe(mesh)
    print(json.dumps(description, indent=2) if args.json else tabulate(description))
    if args.draw is not None:
        from vpinn_lightning.reporting.groups import plot_groups

        if args.draw.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"--draw {args.draw}: give a file that ends in .png, .pdf or .svg.")
        plot_groups(args.draw, args.file.name, mesh)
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
        "measure": float(replace(mesh, is_revolved=False).measures.sum()),
        "curved_cells": int(mesh.is_curved.sum()),
        "distance": mesh.curving.map.distance if mesh.curving else 0.0,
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
    if curved := description["curved_cells"]:
        distance = description["distance"]
        facts["curved cells"] = f"{curved}" + f", within about {distance:.1e} of the shape" * bool(
            distance
        )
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

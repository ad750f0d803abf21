"""What the summary says of the difference between the mesh and what the config describes."""

from collections.abc import Mapping
from decimal import ROUND_CEILING, Context
from typing import Any

MAX_CHANGES = 8
"""At most this many changes on a curve are listed, to stay short. The rest are in result.json."""


def describe_geometry(result: Mapping[str, Any]) -> list[str]:
    """Return a remark for each thing that was done to the user's mesh, or that it only comes near.

    `result` has the entries `geometry` and `faceting` of result.json, unless it is too old to.
    """
    geometry, remarks = result.get("geometry") or {}, []
    if curves := geometry.get("curves"):
        remarks.append(f"its cells are curved, after {curves['from']}")
    if curves and curves["distance"]:
        remarks.append(
            f"those curves are within about {curves['distance']:.1e} of the true ones, and the "
            "guarantee is for that approximation"
        )
    if geometry.get("cut"):
        sizes = f"from {geometry['given_cells']:,} to {geometry['cells']:,} cells"
        remarks.append(f"cut to follow `where` or a table, {sizes}")
    if closeness := geometry.get("closeness"):
        distance = float(Context(3, ROUND_CEILING).create_decimal(closeness))
        remarks.append(
            f"interfaces are followed to within {distance:.2e}; the outputs' intervals allow for "
            "that by an estimate, and the energy error does not count it"
        )
    remarks += geometry.get("changes", []) + geometry.get("inner_conditions", [])
    if faceting := result.get("faceting"):
        remarks.append(_describe_faceting(faceting))
    return remarks


def _describe_faceting(faceting: Mapping[str, Any]) -> str:
    text = (
        "the guarantee is for the mesh's flat facets. Some look like a polygon for a curve, up to "
        f"{faceting['distance']:.1e} away (`smooth_boundary: true` would follow that)"
    )
    if faceting["u"] is None:
        return f"{text}, on which the numbers would differ"
    named = faceting["outputs"] or {
        f"the flux {name}": difference for name, difference in faceting["fluxes"].items()
    }
    changes = [f"{name} by {change:+.2g}" for name, change in named.items()][:MAX_CHANGES]
    changes.append(f"u by up to {faceting['u']:.2g}")
    return (
        f"{text}. By an estimate, NOT guaranteed, the curved part would change {', '.join(changes)}"
    )

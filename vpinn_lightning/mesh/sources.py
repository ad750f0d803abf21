"""From a config's `problem.mesh`, however that is given, to the user's mesh with its curves."""

from collections.abc import Mapping
from dataclasses import replace
from math import factorial
from pathlib import Path

from vpinn_lightning.config.meshes import (
    DIMENSIONS,
    STEP_SUFFIXES,
    MeshSource,
    Needs,
    Shape,
    Solids,
    StepFile,
)
from vpinn_lightning.config.outputs import OutputConfig, selectors_of
from vpinn_lightning.config.packed_mesh import PackedMesh
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.mesh import shapes
from vpinn_lightning.mesh.blocks import MAX_CELLS
from vpinn_lightning.mesh.topology import Mesh


def mesh_of(config: ProblemConfig, outputs: Mapping[str, OutputConfig] | None = None) -> Mesh:
    """Return a problem's mesh, before any selector or table has cut it."""
    mesh = build_mesh(config.mesh, needs_of(config, outputs or {}))
    if config.smooth_boundary and (config.curves is False or mesh.curving is not None):
        why = "with `curves: false`" if config.curves is False else "on a mesh that has curves"
        warn(f"problem.smooth_boundary has no effect {why}. Remove it.")
    if config.curves is False:
        return replace(mesh, curving=None)
    if not config.smooth_boundary or mesh.curving is not None:
        return mesh
    from vpinn_lightning.mesh.curves.smoothing import smoothed  # Its fits are slow to import.

    notes: list[str] = []
    mesh = smoothed(mesh, notes)
    if mesh.curving is None:
        notes.append(
            "no side turns by under 25 degrees, so it has no effect. Mesh curves more finely."
        )
    for note in notes:
        warn(f"problem.smooth_boundary: {note}")
    return mesh


def is_drawn(source: MeshSource) -> bool:
    """Return whether a mesh is made from a geometry, so that its sides are just what was meant."""
    is_step = isinstance(source, Path) and source.suffix.lower() in STEP_SUFFIXES
    return is_step or isinstance(source, Shape | Solids | StepFile)


def needs_of(config: ProblemConfig, outputs: Mapping[str, OutputConfig]) -> Needs:
    """Return what a config's selectors and conditions need of its mesh."""
    entries = selectors_of(config, outputs)
    names = [name for entry in entries for name in entry.group or ()]
    names += [output.side for output in outputs.values() if output.side is not None]
    pairs = (getattr(entry, "periodic", None) for entry in entries)
    groups = frozenset(str(name).strip().lower() for name in names)
    return Needs(tuple(dict.fromkeys(filter(None, pairs))), groups, config.closeness)


def build_mesh(source: MeshSource, needs: Needs | None = None) -> Mesh:
    """Return the mesh of any source. A mesher heeds what the rest of a config `needs` of it.

    What each kind needs is imported only for it, since meshio and the fits are slow to import.
    """
    if isinstance(source, Shape):
        return _built_in(source)
    if isinstance(source, Solids):
        from vpinn_lightning.mesh.solids.shapes import mesh_of_shapes

        return mesh_of_shapes(source, needs or Needs())
    if isinstance(source, Path) and is_drawn(source):
        source = StepFile(file=source)
    if isinstance(source, StepFile):
        from vpinn_lightning.mesh.solids.step import mesh_of_step

        return mesh_of_step(source.file, source.size, needs.closeness if needs else None)
    from vpinn_lightning.mesh.reading import read_mesh, unpack_mesh

    if isinstance(source, PackedMesh):
        return unpack_mesh(source)
    if source.name in DIMENSIONS and not source.exists():
        raise InputError(f"problem.mesh: for a built-in shape, write {{shape: {source.name}}}.")
    return read_mesh(source)


def _built_in(source: Shape) -> Mesh:
    dim = DIMENSIONS[source.shape]
    count = source.cells**dim * factorial(dim) * (3 if source.shape == "lshape" else 1)
    if count > MAX_CELLS:
        raise InputError(
            f"problem.mesh.cells: {source.cells} a side makes {count:,} cells, past the limit of "
            f"{MAX_CELLS:,} that keeps a job in memory. Use fewer."
        )
    if source.shape == "lshape":
        return shapes.lshape(source.cells)
    if not source.is_box:
        return shapes.unit_ball(dim, source.cells)
    return shapes.box(source.bounds or [(0, 1)] * dim, source.cells)

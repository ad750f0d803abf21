"""This module turns the sets and surfaces of a model into the named groups of a mesh.

A name in an instance becomes INSTANCE.NAME. The bare NAME is the assembly's if that has one, or
else that of the only instance that has one. This is decided apart for cells and for facets, which
a config also names apart.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.mesh.blocks import FACE_SHAPES, CellBlock, Contents
from vpinn_lightning.mesh.formats.abaqus.model import NONE, DeckContents, Scope
from vpinn_lightning.mesh.formats.abaqus.surfaces import SIDES, SLOTS, Surfaces, distinct_corners
from vpinn_lightning.mesh.formats.groups import limit_groups


class _Group(NamedTuple):
    """This is the share of a set or a surface that gives cells, or else the share for facets."""

    scope: Scope
    key: str
    """This is the name in upper case."""
    is_surface: bool
    gives_cells: bool
    elements: Indices = NONE
    faces: Indices = NONE
    nodes: Indices = NONE


def add_groups(contents: Contents, surfaces: Surfaces, scopes: list[Scope]) -> None:
    """Add the groups of the scopes to contents whose blocks are those of the model, in order."""
    groups = [group for scope in scopes for group in _groups(scope, surfaces)]
    owners = defaultdict(set)
    for group in groups:
        owners[group.key, group.gives_cells].add(group.scope)
    set_names = {(g.scope, g.key, g.gives_cells) for g in groups if not g.is_surface}
    declared: dict[str, None] = {}
    for group in groups:
        bare = surfaces.sets.spellings[group.key]
        names = [f"{group.scope.name}.{bare}"] if group.scope.name else []
        if not names or len(owners[group.key, group.gives_cells]) == 1:
            names.append(bare)
        if group.is_surface and (group.scope, group.key, group.gives_cells) in set_names:
            contents.contested_names.update({f"surface:{name}": name for name in names})
            names = [f"surface:{name}" for name in names]
        elif not group.is_surface or surfaces.types[group.scope, group.key] != "UNSUPPORTED":
            declared[names[-1]] = None
            limit_groups(len(declared))
        _add_members(contents, surfaces.model, group, names)
    contents.names += declared


def _groups(scope: Scope, surfaces: Surfaces) -> Iterator[_Group]:
    """Yield the groups of a scope's element sets, node sets and surfaces."""
    sets, model = surfaces.sets, surfaces.model
    for key in sets.names(scope, "ELSET"):
        cells, others = _cells_and_others(model, sets.members(scope, "ELSET", key))
        if len(cells) or not len(others):
            yield _Group(scope, key, is_surface=False, gives_cells=True, elements=cells)
        if len(others):
            yield _Group(scope, key, is_surface=False, gives_cells=False, elements=others)
    for key in sets.names(scope, "NSET"):
        nodes = sets.members(scope, "NSET", key)
        yield _Group(scope, key, is_surface=False, gives_cells=False, nodes=nodes)
    for key in sets.names(scope, "SURFACE"):
        members = sets.members(scope, "SURFACE", key)
        if surfaces.types[scope, key] == "NODE":
            yield _Group(scope, key, is_surface=True, gives_cells=False, nodes=members)
            continue
        is_side = np.isin(members % SLOTS, list(SIDES.values()))
        cells, others = _cells_and_others(model, np.unique(members[is_side] // SLOTS))
        faces = members[~is_side]
        if len(cells):
            yield _Group(scope, key, is_surface=True, gives_cells=True, elements=cells)
        if len(others) or len(faces) or not len(cells):
            yield _Group(
                scope, key, is_surface=True, gives_cells=False, elements=others, faces=faces
            )


def _cells_and_others(model: DeckContents, elements: Indices) -> tuple[Indices, Indices]:
    """Return those of the sorted elements that have the domain's dimension, and the others."""
    cells, others = [NONE], [NONE]
    for position, rows in model.by_block(elements):
        block = model.blocks[position]
        (cells if block.type.shape.dim == model.dim else others).append(block.first + rows)
    return np.concatenate(cells), np.concatenate(others)


def _add_members(contents: Contents, model: DeckContents, group: _Group, names: list[str]) -> None:
    """Add a group's nodes, elements and faces to the contents, under each of its names."""
    if len(group.nodes):
        contents.point_sets.update(dict.fromkeys(names, group.nodes))
    for position, rows in model.by_block(group.elements):
        contents.blocks[position].groups.update(dict.fromkeys(names, rows))
    elements, slots = np.divmod(group.faces, SLOTS)
    for slot in np.unique(slots):
        for position, rows in model.by_block(elements[slots == slot]):
            block, face = contents.blocks[position], model.blocks[position].type.faces[slot]
            corners = block.vertices[rows][:, face]
            # In a collapsed element, a face may have shrunk to an edge or a point.
            corners = corners[(distinct_corners(corners) >= 0).sum(axis=1) >= block.shape.dim]
            if len(corners):
                facets = CellBlock(FACE_SHAPES[len(face)], corners)
                facets.groups.update(dict.fromkeys(names, np.arange(len(corners))))
                contents.blocks.append(facets)

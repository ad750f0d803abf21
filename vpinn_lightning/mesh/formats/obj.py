"""This module reads a Wavefront OBJ file, with its lines and its groups."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, pairwise

import meshio
import numpy as np

from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.blocks import Contents
from vpinn_lightning.mesh.formats.groups import contents_of
from vpinn_lightning.mesh.formats.refusals import check_for_truncation, damaged, unsupported
from vpinn_lightning.mesh.formats.text import decode


def read_obj(data: bytes) -> Contents:
    """Return the contents of such a file. Its objects, groups and materials are all groups."""
    points, names = list[list[float]](), dict[str, list[str]]()
    blocks: list[list[Sequence[int]]] = []
    members: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    try:
        for line in decode(data).replace("\\\n", " ").splitlines():
            key, *words = line.partition("#")[0].split() or [""]
            if key in ("curv", "surf", "call"):
                raise unsupported(f"the OBJ statement {key}", "Export it as polygons.")
            if key == "v":
                points.append([float(words[axis]) for axis in range(min(max(len(words), 2), 3))])
            elif key in ("o", "g", "usemtl"):
                names[key] = words
            elif key in ("f", "l"):
                numbers = (int(word.partition("/")[0]) for word in words)
                nodes = [each - 1 if each >= 0 else len(points) + each for each in numbers]
                for cell in [nodes] if key == "f" else pairwise(nodes):
                    if not blocks or len(blocks[-1][0]) != len(cell):
                        blocks.append([])
                    for name in chain(*names.values()):
                        members[name][len(blocks) - 1].append(len(blocks[-1]))
                    blocks[-1].append(cell)
        cells = [("line" if len(each[0]) == 2 else "polygon", np.array(each)) for each in blocks]
        mesh = meshio.Mesh(np.array(points), cells)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        raise damaged(f"read as OBJ: {error}") from None
    mesh.cell_sets = {
        name: [np.array(own[number]) for number in range(len(blocks))]
        for name, own in members.items()
    }
    contents = contents_of(mesh)
    used = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
    check_for_truncation(len(used), len(points), data, contents.notes)
    return contents

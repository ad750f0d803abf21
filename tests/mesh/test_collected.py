"""Meshes from other programs are read correctly. They are kept beside the repository, not in it."""

import csv
import re
import warnings
from pathlib import Path

import pytest

from tests.mesh.samples import sizes
from vpinn_lightning.errors import InputError
from vpinn_lightning.mesh.reading import read_mesh

FOLDER = Path(__file__).parents[3] / "shared" / "meshes"
MANIFEST = FOLDER / "manifest.tsv"
if not MANIFEST.exists():
    pytest.skip("the collection ../shared/meshes is not here", allow_module_level=True)
ROWS = list(csv.DictReader(MANIFEST.read_text().splitlines(), delimiter="\t"))


def read_with_warnings(name):
    """Return the mesh in a collected file, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return read_mesh(FOLDER / name), " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["file"])
def test_the_manifest(row):
    if row["format"] == "mfem":
        with pytest.raises(InputError, match="MFEM"):
            read_mesh(FOLDER / row["file"])
        return
    mesh, said = read_with_warnings(row["file"])
    assert mesh.dim == int(row["dim"])
    assert mesh.volumes.sum() == pytest.approx(float(row["measure"]), rel=1e-7)
    assert mesh.is_curved.any() == ("higher order" in row["oddities"])
    if stored := re.search(r"/(\d+) boundary facets", row["oddities"]):
        assert len(mesh.boundary) == int(stored[1])
    found = sizes(mesh.cell_groups) | sizes(mesh.facet_groups)
    for name, count in re.findall(r"(\w+)\[.*?n=(\d+)\]", row["named_groups"]):
        if name not in found:
            assert repr(name) in said
        elif "quad" not in row["cells"]:
            assert found[name] == int(count)
    assert set(re.findall(r"skfem:.:(\S+)", row["integer_tags"])) <= set(found)
    for dim, tags in re.findall(r"(?:physical|ref) dim([1-3]) \w+: \[(.*?)\]", row["integer_tags"]):
        groups = mesh.cell_groups if int(dim) == mesh.dim else mesh.facet_groups
        assert set(map(int, tags.split(","))) <= set(groups)


@pytest.mark.parametrize(
    ("name", "dim", "whole", "facets", "warning"),
    [
        ("twogroups22", 2, {"a", "b", 2, 3}, {"bottom": 8, 1: 8}, "^$"),
        ("twogroups41", 2, {"a", "b", 2, 3}, {"bottom": 8, 1: 8}, "^$"),
        ("sametag41", 2, {"a", 1}, {"bottom": 8, 1: 8}, "^$"),
        ("saveall22", 2, set(), {}, "Mesh.SaveAll.*'bottom', 'a'"),
        ("saveall41", 2, {"a", 2}, {"bottom": 8, 1: 8}, "^$"),
        ("nosurface41", 1, {"bottom", 1}, {}, "surface .* may be missing"),
        ("interval41", 1, {"rod", 2}, {"left": 1, 1: 1}, "^$"),
    ],
)
def test_the_habits_of_gmsh_users(name, dim, whole, facets, warning):
    mesh, said = read_with_warnings(f"made/{name}.msh")
    assert (mesh.dim, mesh.volumes.sum()) == (dim, pytest.approx(1))
    assert sizes(mesh.cell_groups) == dict.fromkeys(whole, len(mesh))
    assert sizes(mesh.facet_groups) == facets
    assert re.search(warning, said)

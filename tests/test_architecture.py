"""The rules of docs/theory/architecture.md that can be counted."""

import ast
import re
from collections import Counter

from tests.support import ROOT

PACKAGE = ROOT / "vpinn_lightning"
DESCRIBING = ("problem", "mesh", "config", "expressions")
KINDS = {
    "nonlinear": "nonlinear is_nonlinear is_linear has_nonlinear_diffusion "
    "NonlinearLaw nonlinearity has_flux_terms has_nonlinear_flux",
    "helmholtz": "is_helmholtz is_steered_by_estimate has_no_bound_by_nature HelmholtzEstimate",
    "singular": "singular_vertices infinite_vertices jump_vertices carried carried_jumps "
    "point_sources singularities",
    "floating": "is_floating",
    "axisymmetric": "is_revolved",
    "advection": "is_symmetric",
    "tensor": "has_tensor frames",
    "periodic": "seams",
}


def trees(package=PACKAGE):
    for path in sorted(package.rglob("*.py")):
        yield path.relative_to(package).as_posix(), ast.parse(path.read_text())


def questions_of_kind(package=PACKAGE):
    """The file of each conditional on the kind of problem, outside the folders that describe it."""
    words = set(" ".join(KINDS.values()).split())
    for file, tree in trees(package):
        for node in ast.walk(tree) if not file.startswith(DESCRIBING) else ():
            tests = getattr(node, "ifs", [])
            if isinstance(node, ast.If | ast.IfExp | ast.While):
                tests = [node.test]
            for test in tests:
                if words & {
                    getattr(part, "attr", getattr(part, "id", "")) for part in ast.walk(test)
                }:
                    yield file, ast.unparse(test)


def test_the_docs_give_the_reason_of_each_conditional_on_the_kind_of_problem():
    page = (ROOT / "docs/theory/architecture.md").read_text().partition("## Where the kind")[2]
    assert {file for file, _ in questions_of_kind()} == set(re.findall(r"`([\w/]+\.py)`", page))


def test_no_two_classes_have_one_name():
    classes = (node for _, tree in trees() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [
        name for name, count in Counter(node.name for node in classes).items() if count > 1
    ] == []


def test_every_file_that_the_docs_name_is_there():
    folders = "|".join(path.name for path in PACKAGE.iterdir() if path.is_dir())
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for name in re.findall(
            rf"`(?:vpinn_lightning/)?((?:{folders})/[\w/]*(?:\.py)?)`", page.read_text()
        ):
            assert (PACKAGE / name).exists(), f"{page.name}: {name}"

"""The chosen numbers are frozen, each has its kind and its reason, and each is used."""

import ast
import dataclasses
import inspect
import re
from itertools import pairwise

import pytest

from tests.support import ROOT
from vpinn_lightning import policies

SOURCE = "".join(
    path.read_text()
    for path in (ROOT / "vpinn_lightning").rglob("*.py")
    if path.parent.name != "policies"
)


@pytest.mark.parametrize("name", policies.__all__)
def test_every_field_is_frozen_explained_and_used(name):
    policy = getattr(policies, name)
    body = ast.parse(inspect.getsource(type(policy))).body[0].body
    explained = {
        field.target.id
        for field, following in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr)
    }
    for field in dataclasses.fields(policy):
        assert field.name in explained
        assert field.type.__metadata__ in [("limit",), ("margin",), ("tuned",)]
        assert re.search(rf"\.{field.name}\b", SOURCE), field.name
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(policy, field.name, 0)

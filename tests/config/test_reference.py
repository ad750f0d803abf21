"""docs/config.md says what the code does."""

import re
from pathlib import Path

import pytest

from vpinn_lightning.config import Config, load_config
from vpinn_lightning.config.syntax import parse_yaml
from vpinn_lightning.expressions.functions import PRIMITIVES
from vpinn_lightning.problem.builder import build_problem

PAGE = (Path(__file__).parents[2] / "docs" / "config.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "section", [name for name in Config.model_fields if name not in ("problem", "outputs")]
)
def test_every_key_is_listed_with_its_default(section):
    table = PAGE.split(f"## `{section}`")[1].split("\n## ")[0]
    listed = dict(re.findall(r"^\| `(\w+)` \| `(.*?)` \|", table, re.MULTILINE))
    kind = Config.model_fields[section].annotation
    assert set(listed) == set(kind.model_fields)
    assert kind(**{key: parse_yaml(value, key) for key, value in listed.items()}) == kind()


def test_every_function_is_listed():
    assert {name for name in PRIMITIVES if f"`{name}`" not in PAGE} == set()


@pytest.mark.parametrize(
    "text", re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL), ids=lambda text: len(text)
)
def test_the_examples_are_well_posed(text):
    config = load_config(parse_yaml(text, "example"))
    assert build_problem(config.problem, config.outputs).failed_assumptions == ()

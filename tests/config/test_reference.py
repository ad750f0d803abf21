"""The manual says what the config does."""

import re

import pytest

from docs.tools import config_keys
from tests.support import ROOT
from vpinn_lightning.config import Config, load_config
from vpinn_lightning.config.syntax import parse_yaml
from vpinn_lightning.expressions.functions import PRIMITIVES
from vpinn_lightning.problem.builder import build_problem


def text_of(*pages):
    return "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)


def test_the_reference_is_that_of_the_schema():
    assert text_of("reference/config.md") == config_keys.page(), "Run `make docs`."


@pytest.mark.parametrize("section", config_keys.HEADINGS, ids=lambda section: section.__name__)
def test_every_key_has_a_meaning(section):
    linked = (base for base in section.__mro__ if base in config_keys.HEADINGS)
    assert {key for base in linked for key in config_keys.meanings(base)} == {*section.model_fields}


@pytest.mark.parametrize(
    "section", [name for name in Config.model_fields if name not in ("problem", "outputs")]
)
def test_the_defaults_as_they_are_listed_give_the_default_section(section):
    table = text_of("reference/config.md").split(f"## `{section}`")[1].split("\n#")[0]
    listed = dict(re.findall(r"^\| `(\w+)` \| .*? \| `?(.*?)`? \|", table, re.MULTILINE))
    kind = Config.model_fields[section].annotation
    assert set(listed) == set(kind.model_fields)
    assert (
        kind(**{key: parse_yaml(value or "null", key) for key, value in listed.items()}) == kind()
    )


def test_every_function_is_listed():
    assert {
        name for name in PRIMITIVES if f"`{name}`" not in text_of("reference/input.md")
    } == set()


@pytest.mark.parametrize(
    "text",
    re.findall(
        r"```yaml\n(.*?)```",
        text_of("guides/equation.md", "guides/tables.md", "guides/accuracy.md"),
        re.DOTALL,
    ),
    ids=lambda text: len(text),
)
def test_the_examples_are_well_posed(text):
    config = load_config(parse_yaml(text, "example"))
    assert build_problem(config.problem, config.outputs).failed_assumptions == ()

"""The gallery shows the examples as they ship."""

import re

import pytest

from experiments.gallery import EXAMPLES as SHOWN
from tests.support import ROOT
from vpinn_lightning.config.loader import EXAMPLES

SECTIONS = (ROOT / "docs/guides/gallery.md").read_text(encoding="utf-8").split("\n## ")[1:]


def test_the_script_solves_the_examples_of_the_page():
    assert [re.search(r"`vpinn solve (\w+)`", section)[1] for section in SECTIONS] == SHOWN


@pytest.mark.parametrize("name", SHOWN)
def test_a_section_has_its_config_and_its_picture(name):
    section = SECTIONS[SHOWN.index(name)]
    shipped = (EXAMPLES / f"{name}.yaml").read_text(encoding="utf-8")
    assert re.findall(r"^```yml\n(.*?)^```", section, re.MULTILINE | re.DOTALL) == [shipped]
    assert f"](../images/gallery/{name}.png)" in section

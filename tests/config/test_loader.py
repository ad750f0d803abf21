"""A config is read from a file, a dict or the command line, and a bad one is refused."""

import json
import random
import re
from argparse import Namespace
from pathlib import Path

import pytest

from vpinn_lightning.cli.options import read_config
from vpinn_lightning.config import load_config
from vpinn_lightning.config.syntax import parse_yaml
from vpinn_lightning.errors import InputError

TEXT = """\
problem:
  mesh: {shape: square, cells: 10, bounds: [[0, 1], [-1, 2]]}
  source: "sin(x)"
  boundary:
    - {group: 3, dirichlet: 293.15}
model: {activation: sin, correction: true}
discretization: {test_degree: auto}
training:
  tolerance: 0.001
"""
SQUARE = "problem: {mesh: {shape: square}}\n"


@pytest.fixture
def load(tmp_path):
    """Return a function that saves text or bytes as a YAML file, and loads it as a config."""

    def load(content, overrides=None):
        path = tmp_path / "my case.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, overrides)

    return load


SAVED = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Windows": TEXT.replace("\n", "\r\n"),
    "code page": ("# 20 \xb0C\n" + TEXT).encode("cp1252"),
    "exponent": TEXT.replace("0.001", "1e-3"),
    "leading zero": TEXT.replace("10", "010"),
    "capitals": TEXT.upper().replace("SIN(X)", "sin(x)"),
    "hyphen": TEXT.replace("test_degree", "test-degree"),
    "tabs": TEXT.replace("  ", "\t"),
    "word processor": TEXT.replace('"sin(x)"', "\u201csin(x)\u201d").replace("-1", "\u22121"),
    "empty keys": TEXT + "  seed:\nsearch:\n",
    "one entry": TEXT.replace("- {", "{"),
    "merge": TEXT.replace("{activation: sin,", "{<<: {activation: sin},"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_config_as_people_save_it(load, name):
    config = load(SAVED[name])
    assert config == load(TEXT)
    assert (config.training.tolerance, config.problem.mesh.cells) == (1e-3, 10)
    assert config.problem.boundary[0].group == (3,)
    assert (config.discretization.test_degree, config.tracking.name) == (None, "my case")


def test_words_stay_words():
    assert parse_yaml("[no, on, 1:30, 2024-01-02, '7', 7]", "") == [
        "no",
        "on",
        "1:30",
        "2024-01-02",
        "7",
        7,
    ]
    assert parse_yaml("1" * 100_000 + "x", "").endswith("1x")


def test_a_resolved_config_reads_back(load):
    config = load(TEXT)
    assert load(json.dumps({"format": 1} | config.plain())) == config == load_config(config)


def test_the_mesh_is_relative_to_the_file_but_not_when_overridden(load, tmp_path):
    text = r"problem: {mesh: my meshes\a.msh}"
    assert load(text).problem.mesh == tmp_path / "my meshes" / "a.msh"
    assert load(text, {"problem.mesh": "b.msh"}).problem.mesh == Path.cwd() / "b.msh"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no keys"),
        ("model: {}", "problem: this is required"),
        ("problem: {source: 1}", "problem.mesh: this is required"),
        ("problem: {mesh: a, difusion: 1}", "Did you mean 'diffusion'.*Known keys: "),
        ("problem: {mesh: a, source: 1,5}", "decimals with a point"),
        ("problem: {mesh: a, source: max(x, y)}", "quotes around each expression"),
        ("problem: {mesh: a, source: 1e999}", "problem.source: expected a finite number"),
        ("problem: {mesh: a, source: true}", "problem.source: expected a finite number"),
        ("problem: {mesh: a, boundary: [{group: a}]}", r"boundary\[0\]: give exactly one"),
        ("problem: {mesh: {shape: torus}}", "problem.mesh.shape: .*'lshape'"),
        ("problem: {mesh: {shape: cube, bounds: [[0, 1]]}}", "needs 3 pairs"),
        ("problem: {mesh: {shape: interval, bounds: [[1, 0]]}}", "low clearly below high"),
        (SQUARE + "model: {width: 0}", "model.width: .*greater than or equal to 1"),
        (SQUARE + "model: {width: 2.5}", "model.width: .*integer"),
        (SQUARE + "model: {width: true}", "model.width: expected a number"),
        (SQUARE + "search: {width: [9, 3]}", r"a range is \[low, high\]"),
        (SQUARE + SQUARE, "line 2: 'problem' is given twice"),
        (SQUARE + SQUARE.title(), "'problem' is given twice"),
        (SQUARE + "format: 99", "newer than this release"),
        ("problem:\n  mesh: a\n source: 1", "line 3: not valid YAML"),
        ("a: " + "[" * 2000, "limit of 16 levels"),
        ("a: &a [*a, *a]", "limit of 20,000 values or 16 levels"),
        ("#" * 200_001, "limit of 200,000 bytes"),
        ("a: \x01", "not a text file"),
    ],
    ids=lambda item: ascii(item)[:60],
)
def test_refusals_name_the_file(load, text, message):
    with pytest.raises(InputError, match=rf"my case\.yaml.*{message}"):
        load(text)


@pytest.mark.parametrize("name", ["tanhh", "a" * 5000, "a\0b"], ids=["typo", "long", "null"])
def test_a_missing_config_lists_the_examples(name):
    with pytest.raises(InputError, match=r"no config file.*paper"):
        load_config(name)


def command_line(*words):
    """Return the config of the example `rod` with these command-line overrides."""
    return read_config(Namespace(config="rod", command="solve", overrides=words))


def test_overrides_from_the_command_line():
    config = command_line(
        "--Training.max-epochs=7",
        "--problem.boundary.1.robin.coefficient=1e-3",
        "--problem.reaction=null",
        "--problem.source=-max(x, 1)",
        "--search.width=[4, 8]",
        "--tracking.name=run #3: fine",
    )
    assert (config.training.max_epochs, config.search.width) == (7, (4, 8))
    assert config.problem.boundary[1].robin.coefficient == 1e-3
    assert (config.problem.reaction, config.problem.source) == (None, "-max(x, 1)")
    assert config.tracking.name == "run #3: fine"


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("--width=3", "Unknown argument"),
        ("--model.width=", "needs a value"),
        ("--model.widht=3", "Did you mean 'width'"),
        ("--problem.boundary.2.neumann=0", "position from 0 to 1"),
        ("--problem.reaction.a=0", "has no key 'a'"),
    ],
)
def test_refused_overrides(word, message):
    with pytest.raises(InputError, match=message):
        command_line(word)


def test_any_text_gives_a_config_or_our_error(load):
    rng, accepted = random.Random(0), 0
    tokens = re.findall(r"\w+|\W", TEXT)
    extras = [
        *"{}[],:-?&*!|>%@'\"#\n\t\0~",
        "&a ",
        "*a",
        "<<",
        "1e999",
        "9" * 5000,
        '"\\U99999999"',
    ]
    for _ in range(300):
        words = list(tokens)
        for _ in range(rng.randint(1, 3)):
            place = rng.randrange(len(words))
            words[place : place + rng.randint(0, 2)] = [rng.choice(rng.choice([tokens, extras]))]
        try:
            accepted += "problem" in load("".join(words)).plain()
        except InputError as error:
            assert "my case.yaml" in str(error) and len(str(error)) < 700
    assert 0 < accepted < 300

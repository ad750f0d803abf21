"""Named constants work in every expression, and what is unsupported is refused by its name."""

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.expressions.tables.samples import SQUARE, matrix
from tests.support import problem_of
from vpinn_lightning.errors import InputError, VpinnWarning
from vpinn_lightning.problem.builder import build_problem


def test_constants_are_usable_everywhere_in_any_letter_case():
    parameters = {"T0": 3, "t": 0.4, "i": 2, "J": 5, "lambda": 7, "\u03bc": 11}
    problem = {
        "mesh": SQUARE,
        "parameters": parameters,
        "source": "t0 + T + I*j + Lambda*x + \u03bc + 1e0",
        "regions": {"where": "x < t", "reaction": "i"},
    }
    outputs = {"part": {"integral": {"weight": "J", "where": "y < t"}}}
    config = vp.load_config({"problem": problem, "outputs": outputs})
    assert list(config.plain()["problem"]["parameters"]) == list(parameters)
    built = build_problem(config.problem, config.outputs)
    assert built.materials[0].source(np.array([[2.0, 0]])) == pytest.approx(39.4)
    assert built.mesh.volumes[built.cell_materials == 1].sum() == pytest.approx(0.4)
    assert built.mesh.volumes[built.outputs[0].cells].sum() == pytest.approx(0.4)


@pytest.mark.parametrize("given", [[10, 400], {"range": [1, 1000], "scale": "LOG"}])
def test_a_range_needs_a_value(given):
    content = {"problem": {"mesh": SQUARE, "parameters": {"K": given}, "source": "k"}}
    config = vp.load_config(vp.load_config(content).plain())
    with pytest.raises(InputError, match=r"a value, as in --problem\.parameters\.K \d"):
        build_problem(config.problem)
    problem = vp.load_config(config, {"problem.parameters.k": 45}).problem
    assert problem.parameters == {"K": 45}
    assert float(build_problem(problem).materials[0].source.tree) == 45


def test_a_mistyped_override_is_not_silent():
    content = {"problem": {"mesh": SQUARE, "parameters": {"k": 1}, "source": "k"}}
    with pytest.warns(VpinnWarning, match="unknown parameter 'kk'"):
        vp.load_config(content, {"problem.parameters.kk": 45})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *(({name: 1}, "is taken by") for name in ("x", "Z", "u", "E", "PI", "Sin", "ln")),
        ({"k": 1, "K": 2}, "taken by problem.parameters.k"),
        ({"Perm": 1}, "problem.fields.perm: .* taken by problem.parameters.Perm"),
        ({"2k": 1}, "letters, digits"),
        ({"k": [4, 1]}, "low below high"),
        ({"k": [1, 2, 3]}, "a number or a range"),
        ({"k": {"range": [0, 1], "scale": "log"}}, "positive range"),
        ({"k": True}, "expected a number"),
        ({"k": "1 + 2j"}, "complex numbers"),
    ],
)
def test_a_bad_parameter_is_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        problem_of({"mesh": SQUARE, "parameters": parameters, "fields": {"perm": "k.csv"}})


@pytest.mark.parametrize("more", [{"exact": "k"}, {"regions": {"where": "k > 1", "source": 1}}])
def test_a_table_is_for_data_only(more, tmp_path):
    with pytest.raises(InputError, match="the table 'k' cannot be used here"):
        problem_of({"mesh": SQUARE, "fields": {"k": matrix(tmp_path)[1]}, **more})


IMAGINARY = ("1j", "2i", "2.5J*x", "1 + 2 i", "exp(i*x)", "I", "sqrt(-1)", "(-4)^0.5", 1j)


@pytest.mark.parametrize(
    ("more", "name"),
    [
        *(({"source": own}, "time-dependent problems") for own in ("exp(-t)", "2t", "du/dt")),
        ({"regions": {"where": "t > 1"}}, "time-dependent problems"),
        ({"initial": 0}, "time-dependent problems"),
        *(({"source": own}, "complex numbers") for own in IMAGINARY),
        *(({key: ["x", "y"]}, "systems") for key in ("source", "exact", "reaction", "equations")),
        ({"source": "[x, y]"}, "systems"),
        ({"boundary": {"dirichlet": [0, 1]}}, "systems"),
        ({"boundary": {"robin": {"coefficient": 1, "value": [0, 1]}}}, "systems"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(more, name):
    remedies = {"systems": "under its unknown in problem.equations"}
    remedies["time-dependent problems"] = "problem.time|`time`"
    with pytest.raises(InputError, match=remedies.get(name, f"{name}.* are not supported")):
        problem_of({"mesh": SQUARE, **more})


def test_a_list_of_problems_is_a_system():
    with pytest.raises(InputError, match=r"under its unknown in problem\.equations"):
        problem_of([{"mesh": SQUARE}] * 2)

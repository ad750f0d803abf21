"""A solution shows itself, and draws the values that it has."""

import numpy as np
import pytest

import vpinn_lightning as vp

pytestmark = pytest.mark.usefixtures("store")

LINE = {"shape": "interval"}
SQUARE = {"shape": "square", "cells": 2}
TWO = {"a": {"exact": "1 + x"}, "b": {"exact": "2 - y"}}


def untrained(problem):
    config = vp.load_config({"problem": problem}, {"model.width": 4, "model.depth": 1})
    return vp.VPINN(config).solution()


def test_a_loaded_solution_shows_its_summary_and_its_curve(no_plots):
    config = {"problem": {"mesh": LINE, "source": 2}, "outputs": {"<b>": {"point": [0.5]}}}
    solution = vp.load(vp.solve(vp.load_config(config, {"training.max_epochs": 1})).folder)
    x, u = solution.plot().axes[0].lines[0].get_data()
    np.testing.assert_allclose(u, x * (1 - x), atol=1e-5)
    assert "solved by: linear solve; energy error between" in repr(solution)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b"PNG"))
        page = solution._repr_html_()
    assert "&lt;b&gt;: between 0.2" in page
    assert 'src="data:image/png;base64,UE5H"' in page
    with pytest.raises(vp.InputError, match="steady"):
        solution.plot(time=1)


def test_each_unknown_has_a_panel_and_no_error_is_claimed():
    solution = untrained({"mesh": SQUARE, "equations": TWO})
    figure = solution.plot()
    assert [axes.get_title() for axes in figure.axes[:2]] == ["a", "b"]
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "no bound of its error" in solution._repr_html_()


def test_a_line_over_time_has_a_curve_for_each_instant():
    solution = untrained({"mesh": LINE, "time": [1, 2], "exact": "t * x"})
    curves = solution.plot().axes[0].lines
    ends = [np.nanmax(np.where(line.get_xdata() == 1, line.get_ydata(), np.nan)) for line in curves]
    assert ends == pytest.approx(np.linspace(1, 2, len(curves)), abs=1e-4)
    assert solution.plot(1).axes[0].get_title() == "u at t = 1"
    with pytest.raises(vp.InputError, match="from 1 to 2"):
        solution.plot(3)


@pytest.mark.parametrize(
    "problem",
    [
        {"mesh": {"shape": "disc", "cells": 2}, "source": 1},
        {"mesh": SQUARE, "point_sources": [{"point": [0.5, 0.5]}]},
        {"mesh": SQUARE, "time": 1, "exact": "t * x"},
    ],
    ids=["curved", "pole", "time"],
)
def test_every_drawn_value_is_finite(problem):
    assert np.isfinite(untrained(problem).plot().axes[0].collections[0].get_array().data).all()

"""Every public name documents its parameters, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import vpinn_lightning as vp

SLOW = ("family", "Family", "fit", "search", "convergence", "adapt")


@pytest.mark.parametrize("name", vp.__all__)
def test_its_parameters_are_documented(name):
    public = getattr(vp, name)
    documented = set(re.findall(r"^    (\w+): ", inspect.getdoc(public), re.MULTILINE))
    is_exception = inspect.isclass(public) and issubclass(public, Exception)
    assert documented == (set() if is_exception else set(inspect.signature(public).parameters))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name in SLOW)) for name in vp.__all__]
)
def test_its_example_runs(name, store, no_plots):
    example = doctest.DocTestParser().get_doctest(getattr(vp, name).__doc__, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted > 1 and not failed

"""The problems that users brought, against the values that each file's header gives."""

import numpy as np
import pytest

import vpinn_lightning as vp
from tests.support import SHARED, needs_shared

pytestmark = [pytest.mark.long, needs_shared, pytest.mark.usefixtures("store", "no_plots")]

KNOWN = {
    "anisotropic": {(0.5, 0.5): 0.073816},
    "battery": {"top": -6.10785, "right": -93.4623, "bottom": -19.9898},
    "flux_only": {(1, 0.5): 0.9668689, (0, 0.5): -0.9668689, (0.9, 0.4): 0.5344688},
    "four_temperatures": {(0, 0): 31.25, (-0.5, 0.5): 35.800708},
    "fuel_rod": {(0,): 395.8335682, (0.534035,): 340.9395815, "right": -37.94},
    "hollow_cylinder": {(0.04, 0.04): 332.97},
    "periodic": {(0, 0.5): np.sin(1), (0.3, 0.25): np.sin(0.6 * np.pi + 1) / 2**0.5},
    "permeability_map": {(0.5, 0.5): 0.55767, "left": 0.911},
    "point_load": {(0.7, 0.7): 0.042645, "left right bottom top": -1},
    "strip_electrode": {(0, 0.25): 0.43287, "3": -3.774},
}
"""A point stands for the value there, and groups for the sum of their fluxes."""


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", KNOWN)
def test_it_is_certified_and_has_its_values(name):
    path = SHARED / "problems" / "physics" / f"{name}.yaml"
    solution = vp.solve(vp.load_config(path, {"training.tolerance": 1e-3}), "out")
    fluxes = solution.result["fluxes"]
    assert solution.result["bound"]["relative"] <= 1e-3
    for place, true in KNOWN[name].items():
        is_flux = isinstance(place, str)
        found = sum(map(fluxes.get, place.split())) if is_flux else solution([place]).item()
        assert found == pytest.approx(true, rel=1e-3), place

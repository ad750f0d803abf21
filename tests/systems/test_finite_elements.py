"""The law, the rough solution and the corners of systems, against independent results."""

import numpy as np
import pytest
from scipy.optimize import brentq

from experiments.systems.bodies import BODIES
from tests.systems.cases import LINE, PAIR, PULLED, SQUARE, STEEL, flow, norms_of, system_of
from vpinn_lightning import VpinnWarning
from vpinn_lightning.fem.systems.corners import singular_ridges
from vpinn_lightning.fem.systems.galerkin import GalerkinSystem
from vpinn_lightning.fem.systems.spaces import jets_at
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.problem.systems.law import applied


def rough_at(norms, *points):
    points = np.array(points, dtype=float)
    return jets_at(norms.rough, points[:, None], Locator(norms.system.mesh)(points))[:, 0, :, 0]


def test_the_tangent_is_the_derivative_of_the_density():
    data = {"diffusion": ["1 + v^2", "2 + u_y^2"], "advection": ["u", "sin(p)"], "reaction": "v_x"}
    system, random = system_of(flow({}, {}, **data)), np.random.default_rng(0)
    law = system.cell_law(random.random((3, 4, 2)), np.arange(3))
    jets, change = random.normal(size=(2, 3, 4, 3, 3))
    slope = (law.density(jets - 1e-6 * change) - law.density(jets + 1e-6 * change)) / 2e-6
    assert applied(law.tangent(jets), change) == pytest.approx(slope, abs=1e-7)


@pytest.mark.parametrize(
    ("elasticity", "strains"),
    [
        (STEEL, (1 / 50, -1 / 200)),
        (STEEL | {"plane": "strain"}, (15 / 16 / 50, -5 / 16 / 50)),
        (STEEL | {"thermal_strain": 0.1}, (0.12, 0.095)),
        (STEEL | {"thermal_strain": 0.1, "plane": "strain"}, (0.125 + 15 / 800, 0.125 - 5 / 800)),
    ],
)
def test_hookes_law_in_the_plane(elasticity, strains):
    assert rough_at(norms_of(PULLED | {"elasticity": elasticity}), [1, 1])[0] == pytest.approx(
        strains
    )


def test_a_pressure_and_a_weight_in_a_solid():
    rollers = zip(("left", "bottom", "back"), np.where(np.eye(3), 0, None).tolist(), strict=True)
    boundary = [{"group": name, "displacement": held} for name, held in rollers]
    body = {"mesh": {"shape": "cube", "cells": 1}, "boundary": [*boundary, {"pressure": 3}]}
    squeezed = norms_of(body | {"elasticity": {"young": 10, "poisson": 0.2}})
    assert rough_at(squeezed, [1, 1, 1])[0] == pytest.approx([-3 * 0.6 / 10] * 3)
    heavy = {"boundary": boundary, "elasticity": {"young": 10, "poisson": 0, "force": [0, -4, 0]}}
    assert rough_at(norms_of(body | heavy), [1, 1, 1])[0] == pytest.approx([0, -0.2, 0])


def test_a_solved_temperature_strains_a_body():
    heat = {"T": {"boundary": [{"group": "left", "dirichlet": 10}]}}
    body = PULLED | {"elasticity": STEEL | {"thermal_strain": "0.01 * T"}, "equations": heat}
    assert rough_at(norms_of(body), [1, 1])[0] == pytest.approx([0.12, 0.095, 10])


def test_taylor_and_hoods_elements_converge_at_their_rate():
    def error(cells):
        velocities = {"exact": "sin(x) * cos(y)"}, {"exact": "-cos(x) * sin(y)"}
        mesh, pressure = SQUARE | {"cells": cells}, {"exact": "cos(pi*x)"}
        system = system_of(flow(*velocities, mesh, pressure, advection=["u", "v"]))
        at = system.mesh.centroids[:, None], np.arange(len(system.mesh))
        gaps = jets_at(GalerkinSystem(system, 2).solve()[0], *at) - system.exact_jets(*at)
        return np.sqrt(np.mean(gaps[..., :2, 1:] ** 2) + np.mean(gaps[..., 2, 0] ** 2))

    assert error(4) / error(8) > 3.5


def test_a_pressure_jumps_between_two_viscosities():
    layer = {"regions": [{"where": "y > 0.5", "diffusion": 10}], "source": 0}
    stretch = {"exact": "x", **layer}, {"exact": "-y", **layer}
    norms = norms_of(flow(*stretch))
    assert rough_at(norms, [0.3, 0.4], [0.3, 0.6])[:, 2] == pytest.approx([4.5, -4.5])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_the_units_of_an_unknown_do_not_matter(unit):
    heated = {"diffusion": 1 / unit, "source": "exp(T / s) * V_x^2"}
    equations = {"V": {"boundary": [{"dirichlet": "x"}]}, "T": heated}
    norms = norms_of(
        {"mesh": LINE | {"cells": 16}, "parameters": {"s": unit}, "equations": equations}
    )
    theta = brentq(lambda t: t - 2**0.5 * np.cosh(t / 4), 0, 4)  # Bratu's solution
    assert rough_at(norms, [0.5])[0, 1] / unit == pytest.approx(2 * np.log(np.cosh(theta / 4)))
    assert norms.sizes * norms.weights == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("equation", "middle"),
    [
        ({"diffusion": "a_x^2", "source": 1}, 0.75 * 0.5 ** (4 / 3)),
        ({"source": "16 - a^4", "boundary": [{"neumann": 0}]}, 2),
        (
            {"diffusion": "exp(12 * a)", "boundary": [{"dirichlet": "x"}]},
            np.log((1 + np.exp(12)) / 2) / 12,
        ),
    ],
)
def test_no_first_guess_is_needed(equation, middle):
    norms = norms_of(
        {"mesh": LINE | {"cells": 64}, "equations": {"a": equation, "b": {"source": "a"}}}
    )
    assert abs(rough_at(norms, [0.5])[0, 0]) == pytest.approx(middle, rel=1e-2)


def test_an_unknown_that_vanishes_has_a_size_and_the_others_keep_their_own():
    norms = norms_of(flow({"boundary": [{"dirichlet": "y * (1 - y)"}]}, {}))
    assert norms.sizes[[0, 2]] == pytest.approx([3**-0.5, 3**-0.5])
    assert 1e-3 < norms.sizes[1] / norms.sizes[0] < 0.1
    assert norms.floats.tolist() == [False, False, True]


def test_only_symmetric_couplings_share_an_energy():
    assert len(set(norms_of(PULLED).groups)) == 1
    assert len(set(norms_of(PAIR).groups)) == 2


def exponents_of(problem):
    system = system_of(problem)
    ridges, exponents = singular_ridges(system)
    places = system.mesh.points[ridges].mean(axis=1).round(6).tolist()
    return dict(zip(map(tuple, places), exponents, strict=True))


def test_the_exponents_are_those_of_williams():
    assert exponents_of(BODIES["notch"](0.3))[0, 0] == pytest.approx(0.5444837, abs=1e-6)
    assert exponents_of(PULLED) == {}
    kappa = 3 - 4 * 0.25
    clamped = brentq(
        lambda p: kappa * np.sin(p * np.pi / 2) ** 2 + p**2 - (kappa + 1) ** 2 / 4, 0.5, 0.95
    )
    body = {
        "elasticity": STEEL | {"plane": "strain"},
        "boundary": [{"group": "left", "displacement": 0}],
    }
    assert exponents_of(PULLED | body) == pytest.approx(
        {(0, 0): clamped, (0, 1): clamped}, abs=1e-6
    )
    solid = body | {
        "mesh": {"shape": "cube", "cells": 1},
        "elasticity": {"young": 1, "poisson": 0.25},
    }
    assert list(exponents_of(solid).values()) == pytest.approx([clamped] * 4, abs=1e-6)


def test_a_lid_that_jumps_is_rounded_off_with_no_leak():
    lid = {"boundary": [{"group": "top", "dirichlet": 1}, {"dirichlet": 0}]}
    with pytest.warns(VpinnWarning, match="rounded off over a width of 0.006"):
        component = system_of(flow(lid, {})).components[0]
    mesh, y = component.mesh, np.linspace(0, 1, 20_001)
    wall = mesh.find_facets(mesh.facet_groups["left"])[:1]
    values = component.dirichlet_values(wall, np.column_stack([0 * y, y])[None])[0]
    assert not len(component.jump_vertices) and values[-1] == 0.5
    assert np.trapezoid(values, y) == pytest.approx(0, abs=1e-12)


def test_a_pressure_that_vanishes_is_not_sized_by_a_cross_flow_that_does_too():
    sizes = norms_of(flow({"exact": "y"}, {"exact": 0}, p={"exact": 0}, source=0)).sizes
    assert sizes == pytest.approx([1, 0.03, 0.03], rel=1e-3)

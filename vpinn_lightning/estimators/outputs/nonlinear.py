"""Which outputs of a monotone nonlinear problem have an interval, and how it is got.

Where the problem is linear in Kirchhoff's variable, duality applies as it stands. Elsewhere the
error meets an unknown term n(u) - n(v), which only has the right sign. So an output that is bounded
by the energy norm gets an interval of the first order, from the adjoint w of the linear part:

    |Q(u) - Q(v)|  <=  (|||w||| + eta*) eta.
"""

import numpy as np

from vpinn_lightning.arrays import Indices
from vpinn_lightning.mesh.seams import vertex_orbits
from vpinn_lightning.problem.enclosures import natural_range
from vpinn_lightning.problem.functions import SOLUTION
from vpinn_lightning.problem.intervals import Interval
from vpinn_lightning.problem.materials import Material, Robin
from vpinn_lightning.problem.model import Problem
from vpinn_lightning.problem.nonlinear.levels import is_held_by_linear_part
from vpinn_lightning.problem.outputs import BoundaryFlux, Integral, Output, PointValue


def is_first_order(problem: Problem) -> bool:
    """Return whether a source or a boundary term is nonlinear, so that duality does not apply."""
    return any(map(_has_source, (*problem.materials, *problem.conditions)))


def nonlinear_facets(problem: Problem) -> Indices:
    """Return the facets whose condition has a nonlinear term."""
    numbers = [number for number, own in enumerate(problem.conditions) if _has_source(own)]
    return np.flatnonzero(np.isin(problem.facet_conditions, numbers))


def why_no_interval(problem: Problem, output: Output) -> str | None:
    """Return why nonlinear terms leave an output without an interval, or None if they do not."""
    mesh = problem.mesh
    if problem.has_nonlinear_diffusion and isinstance(output, Integral):
        return "mu depends on u, and the bound of the flux does not bound an integral of u"
    if not is_first_order(problem):
        return None
    if not problem.is_symmetric:
        return "the problem has both advection and a nonlinear term"
    if not is_held_by_linear_part(problem):
        return "only a nonlinear term holds the level of u, which the energy norm does not bound"
    if isinstance(output, PointValue) and (mesh.dim > 1 or mesh.is_revolved):
        return (
            "the energy norm does not bound a point value, and duality does not with a nonlinear "
            "source or boundary term"
        )
    if isinstance(output, BoundaryFlux) and _meets_unknown_flux(problem, output):
        return (
            "its facets touch a nonlinear source, or other facets whose flux is not given. Ask for "
            "the flux through all such facets together"
        )
    return None


def solution_range(
    problem: Problem, value: float, lower: float, upper: float
) -> tuple[float, float]:
    """Return the range of u at a point, if its Kirchhoff transform has this range.

    The transform has the slope m(u), and is taken to equal u at `value`. Where m cannot be shown to
    stay away from zero over the range, the result is the whole line.
    """
    assert problem.nonlinear is not None
    factor, reach = problem.nonlinear.kirchhoff_factor, max(upper - value, value - lower, 0.0)

    def least_and_greatest(radius: float) -> Interval:
        u = Interval(np.array([value - radius]), np.array([value + radius]))
        with np.errstate(all="ignore"):
            return natural_range(factor, {SOLUTION: u}, np.zeros(1))

    slope = least_and_greatest(0.0).low[0]
    slopes = np.ravel(least_and_greatest(2 * reach / slope)) if slope > 0 else np.zeros(2)
    if not slopes[0] > slope / 2 > 0:
        return -np.inf, np.inf
    return value + min((lower - value) / slopes), value + max((upper - value) / slopes)


def _has_source(data: object) -> bool:
    term = data.nonlinearity if isinstance(data, Material | Robin) else None
    return term is not None and term.source != 0


def _meets_unknown_flux(problem: Problem, output: BoundaryFlux) -> bool:
    """Return whether the hats on a flux's facets reach a term that the bound does not control.

    Those hats matter on its Dirichlet and nonlinear facets only.
    """
    mesh, orbit = problem.mesh, vertex_orbits(problem.mesh)
    unknown = np.union1d(problem.dirichlet_facets, nonlinear_facets(problem))
    own = orbit[mesh.facets[np.intersect1d(unknown, output.facets)]]
    sources = [number for number, material in enumerate(problem.materials) if _has_source(material)]
    cells = mesh.cells[np.isin(problem.cell_materials, sources)]
    others = mesh.facets[np.setdiff1d(unknown, output.facets)]
    return bool(np.isin(own, orbit[cells]).any() or np.isin(own, orbit[others]).any())

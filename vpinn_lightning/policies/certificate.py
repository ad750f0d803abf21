"""How much work a certificate does, and how far it trusts its own integrals."""

import sys
from dataclasses import dataclass
from math import inf

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class CertificatePolicy:
    """The effort that makes the bounds tight. They hold for any values of these fields."""

    degrees: Limit[ByDimension[tuple[tuple[int, float], ...]]] = ByDimension(
        ((10, 20_000), (4, inf)),
        ((7, 600), (5, 2500), (4, 8000), (3, inf)),
        ((5, 200), (4, 2000), (3, 10_000), (2, inf)),
    )
    """Each pair is a polynomial degree and the most cells that get it. A high degree is tighter,
    and these limits keep a round on a small mesh to a second or so."""
    few_triangles: Tuned[int] = 200
    """On so few, a solve first tries twice its test degree, which is cheaper than refining."""
    highest_degree: Limit[int] = 10
    """That first try stops at this degree, since a patch problem costs the sixth power of it."""
    solver_tolerance: Margin[float] = 1e-4
    """An inexact solve only loosens the bounds, and by about this fraction."""
    tight_ratio: Tuned[float] = 1.15
    """While it is cheap, the mesh is refined until upper / lower is below this."""
    loose_ratio: Tuned[float] = 1.6
    """When it is dear, this ratio is accepted: it still gives the error's order of magnitude."""
    negligible_error: Margin[float] = 1e-3
    """Below this relative error, the audit's margin alone is not worth a round that is dear."""
    wanted_quadrature_error: Tuned[float] = 0.03
    """Refinement aims at this fraction of the bound, whose margin then fits in `tight_ratio`."""
    bulk: Tuned[float] = 0.9
    """Doerfler's fraction is high, since each round costs a whole certificate."""
    tightening_rounds: Limit[int] = 3
    """Only this many rounds go to tightness alone, which bounds its cost."""
    ripple_share: Tuned[float] = 0.03
    """Quadrature that is in doubt on this share of the cells is first made more precise."""
    extra_precision: Limit[int] = 5
    """It gains this much, which in 3D is as far as the symmetric rules go."""
    precise_cells: Limit[ByDimension[int]] = ByDimension(0, 0, 4000)
    """That is tried on up to this many cells. In the plane, refining is cheap enough."""
    greatest_aspect: Margin[float] = 50
    """On a mesh with a cell that is more slender than this, nothing is integrated by parts, and
    the flux is equilibrated on the whole mesh at once."""
    most_multipliers: Limit[ByDimension[int]] = ByDimension(0, 400_000, 120_000)
    """That takes a sparse factorisation, and is done with up to this many unknowns."""
    greatest_contrast: Margin[float] = 1e9
    """Nor is it if a cell is this many times as stiff as the weakest link that holds it."""
    stiff_robin: Margin[float] = 1e4
    """A facet whose alpha times its cell's height is this many times mu takes any flux, as a
    Dirichlet facet does. That loosens eta by about one over the root of this."""
    most_anisotropic_metric: Margin[float] = 1e10
    """A cell's flux is fitted in a metric of no greater condition, which leaves it six digits."""
    radius_ratio: Tuned[float] = 3
    """Towards a thin bore each ring of cells is this much thinner. Degree 7 follows it to 1e-4."""
    most_rounds: Limit[int] = 12
    """This many rounds shrink a cell 2,000 times, to follow a narrow feature."""
    cheap_cells: Limit[ByDimension[int]] = ByDimension(40_000, 16_000, 400)
    """A round on up to this many cells takes seconds, and counts as cheap."""
    closure_factor: Limit[int] = 4
    """Conformity may multiply the new cells by this. In a thin layer it could do so without end."""
    spare_cells: Limit[ByDimension[int]] = ByDimension(20_000, 4000, 2000)
    """A certificate adds about this many cells, so that data which no mesh resolves end it."""


@dataclass(frozen=True)
class AuditPolicy:
    """What the guarantee rests on beside the theorem: quadrature, rounding and regularity.

    These fields are margins of safety. docs/theory/bounds.md says what they do and do not cover.
    """

    check_points: Limit[int] = 30_000
    """The second rule has about this many points in all, so a coarse mesh is searched as well."""
    foreign_check_points: Limit[int] = 300_000
    """A function from outside may have features of any width, and gets ten times as many."""
    most_check_parts: Limit[ByDimension[int]] = ByDimension(1000, 24, 6)
    """The second rule cuts an edge into at most so many parts, which bounds one cell's memory."""
    check_extra_precision: Margin[int] = 3
    """Where it does not cut the cells, it is this much more precise, and so has other points."""
    safety_factor: Margin[float] = 2
    """The bounds widen by this times the rules' disagreement. That covers the error of the first
    rule whenever the second has no more than half of it."""
    greatest_quadrature_error: Margin[float] = 0.15
    """Past this fraction of the bound neither rule is near converged, and no bound is claimed."""
    spike_ratio: Margin[float] = 8
    """A rule that sees this many times the other's oscillation has met the tail of a feature."""
    faintest_spike: Margin[float] = 1e-5
    """Such a tail is followed up if it is above this fraction of a cell's share of the bound."""
    vertex_inset: Margin[float] = 1e-6
    """The least mu is also sought this near each vertex, where no quadrature point lies."""

    rounding: Margin[float] = 16 * sys.float_info.epsilon
    """The function's values are taken to be this accurate, after the sums of a few layers."""
    relative_rounding: Margin[float] = 1e-9
    """The bounds widen by this fraction, for the rounding in their own sums and solves."""
    noise_in_bounds: Margin[float] = 100
    """A gap or a disagreement below this many roundings is noise, which refining cannot lower."""
    noise_in_function: Margin[float] = 1e3
    """An oscillation or a gradient below this many roundings is no feature of the function."""

    regularity_precision: Margin[int] = 12
    """The divergence theorem is checked with this precision, so a smooth function leaves no gap."""
    regularity_facet_precision: Margin[int] = 18
    """Facets have few points, and their rule can be finer still."""
    regularity_points: Margin[int] = 100_000
    """Cells are cut until that check has this many points, to place a kink inside a cell."""
    most_regularity_parts: Limit[int] = 8
    """They are cut into at most so many parts along an edge, which bounds one cell's memory."""
    greatest_kink: Margin[float] = 1e-3
    """Integrating by parts would miss a kink, so one above this fraction of the bound bars it."""
    greatest_facet_jump: Margin[float] = 1e-3
    """A jump on a facet is measured exactly, so even this fraction of the bound voids it."""
    greatest_cell_gap: Margin[float] = 0.1
    """A gap inside a cell includes the quadrature error of kinks, so it gets this much room."""
    regularity_noise: Margin[float] = 1e-10
    """Gaps below this fraction of the function's norm are rounding in autograd's derivatives."""
    foreign_rounding: Margin[float] = 0.1
    """A foreign function's bounds widen by this fraction of that noise, as its sums are unknown."""
    singular_part_gap: Margin[float] = 1e-4
    """A function has a singular part if it is this near it, a ten-millionth of a cell away."""
    nesting_tolerance: Margin[float] = 1e-6
    """A cell lies in another if its barycentric coordinates there are no further below zero."""
    derivative_inset: Margin[float] = 1e-12
    """Its derivatives are taken this far inside a cell, in case it kinks on the facets."""
    foreign_form_precision: Margin[int] = 4
    """Its lift and its float32 error need only be estimated, so a rule this coarse serves."""


CERTIFICATE = CertificatePolicy()
AUDIT = AuditPolicy()

"""How the intervals of outputs are computed."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class OutputPolicy:
    """The effort that makes an output's interval narrow, and the margins that keep it true."""

    same_point: Margin[float] = 2e-7
    """A point may be outside the mesh by this fraction of its size, as float32 leaves a mesh."""
    outside_share: Margin[float] = 1e-3
    """But it may never be outside by more than this fraction of the nearest cell."""
    on_facet: Margin[float] = 1e-10
    """A point this near a facet is put on it, since cells that parted the two would be rounding."""
    on_facet_roundings: Margin[float] = 100
    """So is one within this many roundings of its coordinates, on a mesh far from the origin."""
    edge_exponent: Margin[float] = 0.5
    """In 3D, u may change as this power of that move, as it does at the edge of a slit."""
    ray_precision: Margin[int] = 80
    """A foreign function is integrated along rays from a point with so precise a graded rule."""
    least_barycentric: Tuned[float] = 0.12
    """A point becomes a vertex once it is this far inside its face, so the star has no slivers."""
    barycentric_relaxation: Tuned[float] = 0.97
    """Each bisection lowers that demand by this factor, so that no point can go on for ever."""
    size_per_distance: Tuned[int] = 4
    """Gauss points follow a pole if a cell is no more than this times its distance from it."""
    point_cells: Limit[ByDimension[int]] = ByDimension(200, 800, 12_000)
    """A point adds no more cells than this. In a thin layer each halving doubles their number."""
    most_grading_rounds: Limit[int] = 40
    """So many halvings reach from a cell to the rounding of its coordinates."""
    greatest_contrast: Margin[float] = 2
    """A pole's function is cut off before a material that conducts this much better than at the
    pole. It is a poor guess of the adjoint there, and its error would weigh the most."""
    solver_tolerance: Margin[float] = 1e-8
    """An adjoint is not small, as the error is. So an iteration for it has to go further."""
    batch: Limit[int] = 8
    """So many outputs share one equilibration, whose memory grows with them, and so many points
    share one mesh."""
    few_meshes: Limit[int] = 2
    """Under a time limit, points that need more meshes than this first get quick intervals."""
    quick_degree: Tuned[int] = 3
    """Those have this degree, at a tenth of the cost of the certificate's own."""
    most_rounds: Limit[int] = 12
    """This many rounds shrink a cell 2,000 times, as those of a certificate do."""
    tightening_rounds: Limit[int] = 2
    """Only this many go to a margin for quadrature that is wider than the theorem's interval."""
    negligible_width: Margin[float] = 1e-10
    """None does if the interval is within this fraction of the sizes that its value is made of."""
    narrow_width: Tuned[float] = 1e-4
    """An interval that has this fraction of its value as its half-width is not tried again."""
    safety_factor: Margin[float] = 4
    """An interval widens by this times the disagreement of two rules on its value. That covers the
    finer rule's error whenever it has no more than four fifths of the other's."""
    rounding: Margin[float] = 1e-11
    """An interval widens by this fraction of those sizes, for the rounding in their long sums and
    in the modes of a junction."""
    splitting_steps: Limit[int] = 3
    """So many splits of an unknown nonlinear source are tried. For a linear one, two suffice."""
    faceting_unknowns: Limit[ByDimension[int]] = ByDimension(0, 30_000, 10_000)
    """The effect of flat facets is estimated with the highest degree that has no more unknowns."""
    cheap_cells: Limit[ByDimension[int]] = ByDimension(20_000, 1500, 100)
    """A round on up to this many cells takes a second or two. Only then is it repeated to tighten
    an interval, or run unasked for the groups' fluxes."""


OUTPUTS = OutputPolicy()

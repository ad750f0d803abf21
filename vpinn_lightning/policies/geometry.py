"""How expressions are enclosed on cells, and how a mesh is cut to follow its selectors."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class EnclosurePolicy:
    """What counts as too narrow for quadrature, and how much work goes into an enclosure."""

    sweep: Margin[float] = 16
    """exp(-16) across a cell is a layer of a sixteenth of it, or a Gaussian of a quarter. Both of
    the audit's rules have points in such a feature."""
    dirichlet_sweep: Margin[float] = 128
    """A lift carries Dirichlet data across a whole cell, where the audit follows narrower ones."""
    algebraic_growth: Margin[float] = 1000
    """A peak like 1 / r^2 that grows less than this in a cell has a tail that every rule sees."""
    visible_side: Margin[float] = 0.05
    """A rule has points on both sides of a kink or a step that leaves this much to either."""
    rounding_of_switch: Margin[float] = 1e-10
    """One that leaves less, and goes through a vertex, lies on a facet but for rounding."""
    rounding: Margin[float] = 1e-14
    """A sum of a few terms is wrong by less than this fraction of them."""
    largest_roughness: Limit[float] = 1e100
    """A larger roughness counts as unbounded, since its square is needed."""
    parts: Margin[ByDimension[int]] = ByDimension(16, 4, 2)
    """An edge is cut into this many parts at a time, which makes 8 to 16 pieces."""
    most_suspects: Limit[int] = 4000
    """This many rough cells of a block are looked at piece by piece, in a fraction of a second."""
    most_halvings: Limit[int] = 32
    """Branch and bound ends on pieces of 1e-10 of a cell, which is near its rounding."""
    most_pieces: Limit[int] = 50_000
    """It also ends at this many pieces, as it must along a line."""
    diffusion_slack: Margin[float] = 0.8
    """A bound of the least mu that is this fraction of it loosens one small term by 12%."""

    wanted_margin: Tuned[float] = 0.03
    """A certificate refines until hidden features add this fraction to its bound."""
    accepted_margin: Tuned[float] = 0.1
    """It does not begin to for less than this, which costs less than another round does."""
    least_reduction: Margin[float] = 1e-14
    """A bound of zero would make that endless, so it stops once they have fallen by this factor."""
    most_rounds: Limit[int] = 40
    """This many rounds shrink a cell to 1e-12 of itself, past which points are rounded."""


@dataclass(frozen=True)
class CuttingPolicy:
    """How closely a cut mesh follows its interfaces, and how well shaped its cells stay."""

    closeness: Tuned[ByDimension[float]] = ByDimension(0, 2e-3, 6e-2)
    """A curve is followed to this fraction of the volume over the surface of what it bounds. That
    gives a circle about 1e-3 of its radius, and a sphere 2e-2, on a few thousand cells."""
    closeness_on_faces: Tuned[float] = 1.5e-2
    """A curve on the boundary of a solid gets this fraction, since it is paid for in tetrahedra."""
    closeness_margin: Margin[float] = 2
    """A closeness from the config is aimed at this much more closely, as moves widen cells."""
    measurement_margin: Margin[float] = 1.1
    """The distance that is reported is this times the greatest one at its sample points."""
    greatest_turn: Tuned[ByDimension[float]] = ByDimension(0, 0.25, 0.8)
    """Its normal turns by at most this angle in a cell, so a small circle beside a large one is
    still round."""
    gradient_spread: Margin[float] = 0.5
    """If a gradient is enclosed to this fraction of itself, its level set is one simple sheet."""
    spare_cells: Limit[ByDimension[int]] = ByDimension(20_000, 12_000, 12_000)
    """Following curves adds about this many cells at most, on which a solve takes a minute."""
    most_rounds: Limit[int] = 26
    """This many rounds find a region of 1e-7 of a cell. Where curves cross, they never end."""
    bending_attempts: Limit[ByDimension[int]] = ByDimension(1, 8, 4)
    """A cut whose cells would fold is made again so often, with those cells halved once more."""
    most_levels: Limit[int] = 256
    """A comparison is taken apart into at most this many smooth functions."""
    most_roots: Limit[int] = 4096
    """A function of one quantity is replaced by its roots if it has fewer than this many."""

    greatest_move: Tuned[float] = 0.3
    """A vertex this near to an interface, along an edge, is moved onto it and leaves no sliver."""
    least_volume: Margin[float] = 0.3
    """No cell may keep less than this fraction of its volume through such moves."""
    tangent_tolerance: Margin[float] = 1e-14
    """A move is along a surface if the squared sine of its angle is below this, as by rounding."""
    single_precision: Margin[float] = 2e-7
    """A vertex that cannot move is on an interface if it misses that by this fraction of the
    mesh's size, as it does in a file of seven digits."""
    excused_roundings: Margin[float] = 4
    """An interface that is within this many roundings of its place is followed exactly."""
    greatest_distortion: Margin[float] = 0.25
    """A cell that rounding can stretch by more than this, at some 50 ulps, is not representable."""
    snap_share: Margin[float] = 1e-3
    """That distance stays below this fraction of a cell, and of a region's thickness."""
    sample_inset: Margin[float] = 0.01
    """A callable is sampled this far inside a cell, to find what a cut left on the wrong side."""
    sampled_rounds: Limit[ByDimension[int]] = ByDimension(12, 8, 3)
    """Such cells are refined this often at most, since a corner of a region never ends that."""

    corner_angle: Tuned[float] = 0.44
    """The boundary has a corner where it turns by this, 25 degrees. A meshed arc turns less."""
    arc_cosines: Tuned[tuple[float, float]] = (0.6, 0.99999)
    """Two facets whose normals have a cosine in this range are chords of an arc, and not sides."""
    slightest_bend: Margin[float] = 1e-4
    """Facets that meet at a smaller angle lie in one plane, to the six digits of a file."""
    widest_chord: Tuned[float] = 4
    """A face that is wider than this many times its neighbour is a flat side beside an arc."""
    arc_samples: Limit[int] = 100
    """That is tested on the pairs with this many facets, which finds any arc at little cost."""
    spill_share: Margin[float] = 0.1
    """A selection that goes round a corner by less than this share of itself has only spilt."""


@dataclass(frozen=True)
class CurvesPolicy:
    """How the map to a curved domain is made, inverted and bounded."""

    roundings: Margin[float] = 16
    """A vertex is on a face of its root if it misses that by so many units of its last place."""
    last_step: Margin[float] = 1e-13
    """Newton's method for a flat point ends with a step of this fraction of its root."""
    most_newton_steps: Limit[int] = 12
    """A point inside a root needs about five steps. One outside need not converge."""
    lattice_parts: Limit[ByDimension[tuple[int, ...]]] = ByDimension((), (16, 64, 256), (6, 14, 40))
    """The map's derivative is bounded on lattices that cut an edge into so many parts."""
    lattice_reach: Margin[ByDimension[float]] = ByDimension(0.5, 0.578, 0.867)
    """No point is further from a lattice than this times the longest edge over the parts. That is
    Jung's radius of its pieces, whose diagonals in a tetrahedron are up to sqrt(2) edges long."""
    lattice_slack: Margin[float] = 0.4
    """A lattice will do once the curvature takes only this share of the least stretch on it."""
    bulge_lattices: Tuned[tuple[tuple[int, float], ...]] = ((4, 0.03), (10, 0.15))
    """A simplex whose bulge may be above such a share of its size is measured on so many parts."""
    box_parts: Limit[int] = 6
    """The box around a curved mesh is sought on lattices of so many parts."""
    box_roots: Limit[int] = 8
    """So many roots are searched for each side of it, which covers those about one vertex."""
    box_halvings: Limit[int] = 22
    """The lattice shrinks so often, which finds a smooth extreme to about 1e-13."""
    table_parts: Margin[ByDimension[int]] = ByDimension(1, 32, 8)
    """A curved cell lies in one piece of a table if a lattice of so many parts on its faces
    does."""
    outline_parts: Margin[int] = 64
    """A branch cut is kept clear of a curved side by cutting that into so many straight pieces."""
    bending_step: Margin[float] = 1e-4
    """A facet's curvature at a vertex is taken over this fraction of each of its edges."""
    umbilic_gap: Margin[float] = 1e-8
    """Those curvatures are equal if they differ by less than this over the facet's size."""
    least_stretch: Margin[float] = 0.02
    """A cell that may be squeezed to less than this counts as folded."""
    on_quadric: Margin[float] = 1e-12
    """A point is on a quadric if it misses that by this fraction of the mesh's size."""
    straight_edge: Margin[float] = 1e-6
    """A midside node this near its edge, as a fraction of that, is on it but for a file's
    digits."""
    fitted_precision: Margin[float] = 1e-6
    """Vertices lie on a quadric if they miss it by this fraction of the mesh, as in six digits."""
    ear_rounds: Limit[int] = 2
    """Folded cells that have no inner vertex are split this often."""
    chunk: Limit[int] = 100_000
    """This many points are mapped at once, to bound the memory."""
    measure_precisions: Margin[tuple[int, ...]] = (4, 8, 12, 16, 22, 30)
    """The volume of a curved cell is taken by rules of these precisions in turn."""
    settled_measure: Margin[float] = 1e-12
    """Once two agree to this fraction, the later one is right to rounding."""
    extra_precision: Margin[int] = 2
    """No rule is exact on a curved cell, so a certificate's has this much more precision there."""
    radius_safety: Margin[float] = 2
    """The true radius over the flat one, in a body of revolution, is within this of its samples."""


@dataclass(frozen=True)
class MesherPolicy:
    """How shapes and STEP files are meshed. Lengths are fractions of the geometry's size."""

    size: Tuned[ByDimension[float]] = ByDimension(0, 0.15, 0.3)
    """`auto` gives cells of this size, since a solve refines them as it needs."""
    cells_per_radius: Tuned[ByDimension[float]] = ByDimension(0, 3, 1.5)
    """A curve gets this many cells along a length of its radius."""
    grading: Tuned[float] = 0.5
    """Cells grow by this fraction of their distance from smaller ones."""
    smallest_detail: Margin[float] = 1e-5
    """Open CASCADE merges what is 1e-7 apart, and a detail has to be well above that."""
    on_surface: Margin[float] = 1e-6
    """The mesher's vertices are nearer than this to their surfaces."""
    between_vertices: Margin[float] = 1e-3
    """Its curved facets are nearer than this fraction of their own size."""
    wanted_distance: Margin[float] = 1e-8
    """A map that only approximates a surface is to come this close, unless `closeness` is given."""
    degrees: Limit[tuple[int, ...]] = (4, 6, 8)
    """Such a map has the least of these degrees that does, or else the last."""
    most_rounds: Limit[int] = 6
    """Cells that fold are meshed again at a third of the size this often, which a cusp never
    survives."""
    rounds_before_fusing: Limit[int] = 2
    """Shapes that nothing tells apart are fused if cells still fold after so many."""
    most_folded_cells: Limit[int] = 300
    """More than this line a cusp along an edge, where each round would triple them."""
    seconds: Limit[float] = 120
    """A mesher that has not answered after this long is stopped."""


MESHER = MesherPolicy()
CURVES = CurvesPolicy()
ENCLOSURE = EnclosurePolicy()
CUTTING = CuttingPolicy()

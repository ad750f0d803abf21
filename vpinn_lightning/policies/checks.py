"""How closely a problem's data are examined before anything is solved."""

from dataclasses import dataclass

from vpinn_lightning.policies.kinds import Limit, Margin


@dataclass(frozen=True)
class CheckPolicy:
    """The sampling of the data, and the differences that count as rounding."""

    samples: Limit[int] = 20_000
    """The data are sampled at about this many points in all, which takes milliseconds."""
    most_sample_parts: Limit[int] = 8
    """A cell is cut into at most so many parts along an edge to hold those points."""
    window_steps: Margin[int] = 8
    """A search cuts its window into this many steps, enough for their median to be typical."""
    jump_rounds: Margin[int] = 10
    """This many rounds place a jump to 1e-9 of a cell, which is still well above rounding."""
    jump_persistence: Margin[float] = 0.9
    """A jump keeps this much of its change over the second half of the rounds. A function as
    rough as r^0.02 does not."""
    pole_growth: Margin[tuple[tuple[int, int, float], ...]] = ((5, 9, 50), (9, 15, 1000))
    """Between these rounds a pole grows by more than this factor. 1/r grows four or five times
    as much, which leaves room for where in the window the pole lies."""
    pole_distances: Margin[tuple[float, float]] = (1e-4, 1e-6)
    """The growth towards a vertex is measured between these fractions of the cell, where the
    pole outweighs the smooth part and rounding does not yet count."""
    pole_suspects: Limit[int] = 100
    """Poles are sought in this many cells, where the function is largest."""
    integrable_growth: Margin[float] = 0.49
    """r^-a is square integrable across codimension c for a < c / 2. This is a hair below that."""
    facet_overshoot: Margin[float] = 1e-3
    """A segment goes this fraction past a facet, so that a jump on the facet is crossed."""
    identifying_points: Limit[int] = 500
    """A study knows a callable by its values at so many points, which cost next to nothing."""
    vertex_closeness: Margin[float] = 1e-6
    """A jump within this fraction of a facet's size from a vertex is at that vertex."""
    periodic_gap: Margin[float] = 1e-6
    """A vertex may miss its periodic image by this fraction of the mesh, as a file's digits do."""
    periodic_gap_per_cell: Margin[float] = 1e-2
    """But it may never miss it by more than this fraction of a cell there."""
    axis_gap: Margin[float] = 2e-7
    """A vertex within this fraction of the mesh of the axis is on it, as float32 leaves one."""
    imbalance: Margin[float] = 1e-8
    """Fluxes and sources balance if their sum is below this fraction of their absolute values."""
    balance_precision: Margin[int] = 10
    """They are integrated with this precision, and again with a finer rule."""
    balance_safety: Margin[float] = 10
    """An imbalance is real once it is this many times what the two disagree by."""
    balance_rounds: Limit[int] = 12
    """Cells where the two rules disagree are bisected so often, before the doubt is allowed for."""
    same_shape: Margin[float] = 1e-9
    """Tensors whose isotropic maps differ by less than this are multiples of each other."""
    most_inner_jumps: Limit[int] = 16
    """So many jumps of the Dirichlet data inside facets are made vertices."""
    jump_ball: Margin[float] = 0.01
    """Norms leave out a ball of this fraction of the domain about a jump, where they diverge."""

    exact_tolerance: Margin[float] = 1e-5
    """`exact` may miss a condition by this fraction, as constants typed to six digits do."""
    exact_offset: Margin[float] = 1e-6
    """A constant `exact` is compared at this fraction of its value, having no variation."""
    trace_inset: Margin[float] = 1e-11
    """Its traces are extrapolated from this far inside a cell, to stay on the cell's branch."""
    trace_roundings: Margin[float] = 20
    """Far from the origin, they are taken at least this many roundings inside."""
    kink_reach: Margin[float] = 0.99
    """Its kinks are sought in this part of a cell, since those on the facets are checked apart."""

    roundings: Margin[float] = 100
    """An expression is taken to magnify the rounding of its coordinates this many times."""
    value_rounding: Margin[float] = 1e-15
    """A value is itself taken to be wrong by this fraction, which is a few units of float64."""
    cancellation: Margin[float] = 1e-12
    """Terms that cancel to this fraction sum to zero, as in a divergence-free advection."""
    negligible_datum: Margin[float] = 1e-10
    """A Dirichlet jump or a normal velocity below this fraction of the data's size is zero."""
    negligible_advection_jump: Margin[float] = 1e-8
    """A jump in the advection below this fraction is lost in the search's own differences."""


CHECKS = CheckPolicy()

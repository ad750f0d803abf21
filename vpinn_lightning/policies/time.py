"""How time is stepped, tested and cut into windows, and the effort of its bound."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class TimeStepPolicy:
    """The collocation steps of the rough solution and of the estimate, and the events in data."""

    stages: Tuned[int] = 4
    """Radau's method with so many stages has order 7, and needs two complex factorisations."""

    first_steps: Limit[int] = 4
    """The rough solution begins with so many steps over the span."""

    step_aim: Tuned[float] = 1e-2
    """A step is halved until its highest mode is below this fraction of the solution's size."""

    shortest_step: Limit[float] = 2.0**-26
    """It is not halved below this fraction of the span, where the time has few digits left."""

    most_steps: Limit[int] = 4000
    """More steps than this would take minutes even on a line."""

    newton_tolerance: Margin[float] = 1e-6
    """A step's iteration ends once it changes the stages by less than this of their change."""

    most_iterations: Limit[int] = 14
    """A step that needs more is halved."""

    slow_contraction: Tuned[float] = 0.25
    """An iteration that gains less than this gets a new Jacobian."""

    kept_factors: Limit[int] = 4
    """The factors of so many lengths of step are kept, if the operator is constant."""

    snapshots: Limit[int] = 4
    """The data are checked at so many instants, where a check needs one instant at a time."""

    event_samples: Limit[int] = 4097
    """The argument of a switch is sampled at so many times, between which its zeros are found."""

    same_time: Margin[float] = 1e-12
    """Two instants within this fraction of the span are one."""

    faintest_feature: Margin[float] = 1e-13
    """A feature below this fraction of its datum's size is rounding."""

    averaged_steps: Limit[int] = 16
    """The norms are averaged over at most so many runs of the rough solution's steps."""

    batch_points: Limit[int] = 60_000
    """A function is sampled at about so many points of space and time at once."""


@dataclass(frozen=True)
class WindowPolicy:
    """The windows of time, the instants at which they are tested, and their networks' inputs."""

    least_instants: Tuned[ByDimension[int]] = ByDimension(22, 12, 10)
    """A window is tested at no fewer instants than this."""

    cell_instants: Tuned[ByDimension[int]] = ByDimension(5, 3, 3)
    """Each cell of time has Lobatto's rule with at least one point more than this."""

    most_cells: Tuned[int] = 8
    """A window has at most so many cells of time, of which those of an onset count half."""

    most_growth: Tuned[float] = 2.0
    """Within a window, the sources alone may multiply an error by the exponential of this."""

    onset_ratio: Tuned[float] = 8
    """After an onset, each cell of time is about this many times as long as all before it."""

    onset_share: Tuned[float] = 1 / 30
    """A first step that is shorter than this fraction of its window shows an onset."""

    onset_width: Tuned[float] = 2
    """An onset's inputs are rounded off at this multiple of the first cell of time."""

    most_walls: Limit[int] = 6
    """So many flat walls get the input of an onset. More of them stand for a curve."""

    wall_share: Tuned[float] = 0.1
    """A wall gets it if the solution moves there by this fraction of the most that it does."""

    wall_cell: Tuned[float] = 0.25
    """The cells along such a wall are cut to this fraction of the width of its first layer."""

    most_kinks: Limit[int] = 4
    """A window ends at each kink in the data, unless there are more than this."""

    tests_each_instant: Tuned[ByDimension[int]] = ByDimension(100, 200, 400)
    """All the equations together have at least so many test functions at each instant."""

    most_tests: Limit[ByDimension[int]] = ByDimension(600, 1800, 2200)
    """The mesh is not refined beyond so many at each instant."""

    test_degree: Tuned[ByDimension[int]] = ByDimension(4, 4, 3)
    """The instants multiply the test functions, so a plane has a lower degree than when steady."""

    extra_precision: Tuned[ByDimension[int]] = ByDimension(5, 2, 1)
    """The rule in space is exact to so many degrees more than twice the test degree."""

    mesh_aim: Tuned[float] = 1e-2
    """The mesh is refined until the rough solution's highest modes are this fraction of it."""

    least_slope_share: Limit[float] = 0.1
    """That is a fraction of its gradients' norm, or of this much of its size if that is more."""

    blind_error: Tuned[float] = 1e-3
    """Even with no tolerance, a window gets more instants if its loss was cheated by this much."""

    most_instants: Limit[int] = 64
    """That does not go on beyond so many."""

    tolerance_share: Tuned[float] = 0.5
    """The windows before the last aim together at this fraction of a tolerance."""


@dataclass(frozen=True)
class TimeBoundPolicy:
    """The estimate and the certificate over time."""

    extra_degree: Tuned[ByDimension[int]] = ByDimension(3, 2, 1)
    """The error is solved for with polynomials of so many degrees more than the tests have."""

    flux_extra_degree: Tuned[ByDimension[int]] = ByDimension(2, 1, 0)
    """The equilibrated flux has so many more again, as it has to follow the solution's own."""

    most_unknowns: Limit[ByDimension[int]] = ByDimension(20_000, 60_000, 8000)
    """That is on no more unknowns in space than this."""

    instants_each_step: Tuned[int] = 2
    """It begins with one step for so many of the instants that were trained on."""

    foreign_cells: Tuned[int] = 8
    """A function from outside counts as one window with so many cells of time."""

    scanned: Margin[tuple[int, int]] = (6, 2**15)
    """Its history is scanned for pulses at so many points, and at so many instants."""
    faintest_pulse: Margin[float] = 1e-7
    """A pulse below this fraction of its size is left to the two rules."""
    tightness: Tuned[float] = 0.35
    """The rounds end once the bound of what that solution misses is this fraction of it."""

    most_rounds: Limit[int] = 12
    """They also end after so many, or when one gains too little."""

    least_gain: Tuned[float] = 0.85
    """A round gains too little if it leaves more than this fraction of what was missed."""

    most_work: Limit[float] = 1.5e6
    """A round may have so many unknowns in space times steps, which takes about a minute."""

    bulk: Tuned[float] = 0.7
    """Each round marks this fraction of what is missed."""

    hot_share: Tuned[float] = 0.04
    """A vertex whose cells have this fraction of it is taken for a singular one."""

    hot_bisections: Tuned[ByDimension[int]] = ByDimension(2, 4, 3)
    """Its cells are bisected so many more times."""

    minor_share: Tuned[float] = 0.2
    """Space or time is left as it is while it has less than this fraction of that square."""

    onset_cuts: Tuned[tuple[float, ...]] = (1 / 6, 1 / 24)
    """A step that has that fraction by itself is also cut at these fractions of its length."""

    penalty: Tuned[float] = 10
    """The square of what a flux misses of equilibrium weighs this many times its energy."""

    greatest_penalty: Margin[float] = 1e8
    """A cell's imbalance weighs no more than this beside its flux, which keeps their digits."""

    corrections: Margin[int] = 3
    """The least squares of that flux are solved so often, to win back the digits of a penalty."""

    audit_precision: Margin[int] = 4
    """The second rule in space is exact to so many degrees more than the first."""

    greatest_doubt: Margin[float] = 4
    """No bound is claimed if the second rule and its doubt raise the first's by this factor."""

    shortest_step: Limit[float] = 1e-10
    """A step is not cut below this fraction of its own time, which has only so many digits."""

    between_samples: Margin[float] = 1.01
    """The greatest squared norm on a step is taken as this times the greatest at its instants."""

    rounding: Margin[float] = 1e-12
    """Rounding can move a bound by this fraction of the size of the residual's terms."""

    least_gradient: Margin[float] = 1e-3
    """A solution that is level in space is measured by this fraction of its change in time."""

    output_share: Tuned[float] = 0.8
    """The rounds aim at this fraction of an output's tolerance, which leaves room for its audit."""

    distant_tolerance: Tuned[float] = 10
    """If an interval is so many times too wide, finite elements alone are quicker to narrow it."""

    kernel_points: Margin[tuple[int, int]] = (6, 9)
    """The two rules of a point's formula have so many points on each of its pieces."""

    kernel_levels: Margin[int] = 12
    """They halve the time so often, after which the kernel has not yet left the inner ball."""

    smallest_ball: Limit[float] = 1e-3
    """A point needs constant data within this fraction of the domain's extent."""

    history_instants: Limit[int] = 101
    """An output's history has so many evenly spaced instants, beside those of the events."""


TIME_STEPS = TimeStepPolicy()
WINDOWS = WindowPolicy()
TIME_BOUND = TimeBoundPolicy()

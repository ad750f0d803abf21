"""How a law that depends on u is analysed, and how Newton's method is run on it."""

from dataclasses import dataclass

from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class NonlinearPolicy:
    """The limits of the analysis and of Newton's method. No linear problem reads these."""

    largest_solution: Limit[float] = 1e30
    """A law is shown to be monotone for every u up to this size, which no unit makes physical."""
    interval_parts: Tuned[int] = 8
    """An interval of u on which the sign of a slope is in doubt is cut into this many."""
    most_intervals: Limit[int] = 20_000
    """With more of them in doubt at once, the enclosures are too loose to settle it."""
    narrowest_interval: Margin[int] = 64
    """An interval of so few floating-point numbers holds a kink or a zero, and is not cut again."""
    most_factored_operations: Limit[int] = 200
    """A larger expression is not given to SymPy to factorise, which could take minutes."""
    sampled_cells: Limit[int] = 64
    """What is sampled for many values of u is sampled on about this many cells."""
    balance_samples: Limit[int] = 2000
    """The inflow is tried at so many sizes of u, 2.5% apart, so as to find a cold branch."""
    most_cuts: Limit[int] = 12
    """So many cuts find a forbidden band of u that is 1e-10 of its range on a cell."""
    least_fraction: Margin[float] = 1e-30
    """What has to be positive is held above this fraction of its size at the reference value."""
    range_inset: Margin[float] = 1e-10
    """The argument of asin and its like is held this far inside its range."""
    saturation: Margin[float] = 1e-8
    """Sources that respond by less than this times the regularisation have saturated."""
    root_floor: Margin[float] = 1e-100
    """The argument of a root is held above this, so that its slope is finite."""
    limit_slack: Margin[float] = 1e-4
    """A solution may pass a limit of its law by this fraction of its range, and by twice its
    relative error. One that only touches the limit, as at a root of 0, does so by rounding."""
    most_newton_steps: Limit[int] = 100
    """Newton's method lowers the argument of an exponential by about 1 a step, from far away."""
    least_damping: Margin[float] = 1e-3
    """A step that has to be shorter than this is at a fold or at a limit of the law."""
    line_tolerance: Tuned[float] = 0.05
    """A line search needs no more than this relative accuracy to gain nearly all that it can."""
    chord_contraction: Tuned[float] = 0.05
    """A factorised Jacobian is kept for as long as each step is this fraction of the one before."""
    newton_rounding: Margin[float] = 1e-15
    """A step below this fraction of u is rounding, and ends the iteration."""
    newton_noise: Margin[float] = 1e-9
    """So does a step below this fraction of u that fails to contract, as on an ill-scaled mesh."""
    rough_tolerance: Tuned[float] = 1e-6
    """The low-order solution is only a first point of linearisation, and needs no more digits."""
    first_time_step: Tuned[float] = 1e-4
    """Pseudo-transient continuation begins with this fraction of the time of diffusion."""
    time_step_factor: Tuned[float] = 4
    """A time step that succeeds is followed by one this much longer, and one that fails shorter."""
    most_time_steps: Limit[int] = 40
    """So many steps span every time scale, with as many failures on the way."""
    most_failed_time_steps: Limit[int] = 12
    """A solution that blows up fails ever shorter steps, and is given up after this many."""
    regularization: Margin[float] = 1e-4
    """The energy product of the test functions has this times mu v^2 over the squared extent. It
    stays definite that way, where only a nonlinear term holds the solution's level."""
    least_slope: Margin[float] = 1e-12
    """A linearised flux has this times its norm's mu added, which keeps its matrix regular."""
    least_monotonicity: Margin[float] = 1e-6
    """A slope that falls below this times the typical secant would give a bound of no use."""
    monotonicity_shares: Margin[tuple[float, ...]] = (0.99, 0.5, 0.05)
    """These fractions of the least slope that was sampled are tried in turn, until one is proved.
    Rounded to three digits, the first stays below that slope."""
    trust_radius: Tuned[float] = 0.15
    """An epoch linearises about the model once its root mean square distance from the low-order
    solution is below this fraction of that solution's range. Until then it uses that solution."""
    most_linear_solves: Limit[int] = 6
    """From the low-order solution, Newton's method reaches rounding in fewer steps than this."""
    linearization_ratio: Tuned[float] = 2
    """Linear solves end once the residual is within this factor of the linearised one."""
    projected_epochs: Tuned[int] = 3
    """An epoch costs more than correcting, so a tolerance is worth only this many more."""
    reachable_excess: Tuned[float] = 30
    """A level gains a factor of about 5, and assembles its residual anew in each epoch. Further
    than two levels from the tolerance, the correction is the cheaper way there."""
    range_padding: Margin[float] = 0.1
    """The range of u or its gradient on a cell exceeds its samples' by less than this fraction."""


NONLINEAR = NonlinearPolicy()

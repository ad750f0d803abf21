"""How a system is scaled, tested and estimated, and how an elastic body is certified."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class SystemPolicy:
    """The rough solution of a system, its test functions, and the estimate of its error."""

    free_motion: Margin[float] = 1e-14
    """Supports that resist a rigid motion by less than the root of this leave it free."""

    exact_misfit: Margin[float] = 1e-8
    """An exact solution that misses its equation by more than this of its terms is wrong."""

    rough_degree: Tuned[ByDimension[int]] = ByDimension(3, 3, 2)
    """The rough solution has this degree. With a constraint, no lower one than 2 is stable."""

    rough_tolerance: Margin[float] = 1e-8
    """Newton's method finds it to this fraction, which is far below its own error."""

    least_scale: Margin[float] = 1e-6
    """An unknown that is smaller than this beside the others, once their matrix is balanced, may
    be rounding alone."""

    first_relaxation: Tuned[float] = 0.1
    """A step of the continuation first tries to lower its artificial stiffness to this fraction."""

    slowest_relaxation: Limit[float] = 0.95
    """If it cannot even be lowered to this fraction, the path of solutions has turned back."""

    settled_change: Tuned[float] = 0.05
    """Once a step changes the solution by less than this fraction, the stiffness is removed."""

    most_relaxations: Limit[int] = 80
    """So many steps would take the stiffness through the whole range of float64's digits."""

    balancing_sweeps: Limit[int] = 8
    """Each sweep of Ruiz's scaling halves the decades between a matrix's rows and columns."""

    least_singular_value: Margin[float] = 1e-13
    """A balanced matrix with a smaller singular value than this is singular to rounding."""

    greatest_imbalance: Margin[float] = 1e-2
    """Data that miss their balance by more than this fraction do so on any mesh."""

    least_share: Tuned[float] = 0.03
    """An unknown counts as at least this fraction of the size that the others would give it."""

    least_diffusion_share: Margin[float] = 1e-4
    """The diffusion in an unknown's norm is at least this fraction of its mean on a material."""

    least_hold: Margin[float] = 1e-6
    """A reaction or a Robin condition that is weaker than this beside the diffusion holds no
    level, as far as the test functions' norm is concerned."""

    test_degree: Tuned[ByDimension[int]] = ByDimension(4, 5, 4)
    """A network with several outputs fits lower degrees long before its error is small."""

    tests_per_parameter: Tuned[float] = 2
    """All the equations together get at least this many test functions for each weight."""

    estimate_extra_degree: Tuned[ByDimension[int]] = ByDimension(3, 2, 1)
    """The estimate's degree is this far above the tests', if it can afford that."""

    most_unknowns: Limit[ByDimension[int]] = ByDimension(200_000, 80_000, 25_000)
    """A factorisation of more unknowns than this takes over some ten seconds."""

    mesh_aim: Tuned[float] = 1.5e-2
    """The test mesh is refined until the rough solution has this relative error."""

    mesh_bulk: Tuned[float] = 0.7
    """Each of those rounds marks this fraction of that error."""

    most_tests: Limit[ByDimension[int]] = ByDimension(2000, 12_000, 12_000)
    """They end before all the equations together have more test functions than this."""

    angular_degree: Tuned[int] = 6
    """Polynomials of this degree in the angle, on each cell, give a corner's exponent to 1e-6."""

    singular_exponent: Margin[float] = 0.999
    """A corner with a smaller exponent has an infinite gradient, beyond that accuracy."""

    least_turn: Tuned[float] = 0.25
    """A side that turns by fewer radians stands for a curve, whose corners are not looked at."""

    most_corners: Limit[int] = 400
    """A shape with more corners or edges than this has too many to solve an eigenproblem for."""

    most_landmarks: Limit[int] = 8
    """Each costs the one network three inputs, so only those with the most error get them."""

    least_corner_width: Tuned[float] = 0.05
    """If a corner's cells could not be graded, it is rounded off at this fraction of their size."""

    corner_width: Tuned[float] = 2e-3
    """A corner's inputs are rounded off at this fraction of its distance from the next one."""

    jump_width: Tuned[float] = 6e-3
    """A jump of Dirichlet data is rounded off over this fraction of the way to the next."""

    hole_width: Tuned[float] = 0.1
    """The inputs of a round hole are rounded off at this fraction of its radius, inside it."""

    projected_epochs: Tuned[int] = 40
    """No finite elements finish a system, so a tolerance is worth this many further epochs."""

    level_epochs: Tuned[int] = 30
    """For the same reason, a level after the first may have this many epochs."""


@dataclass(frozen=True)
class ElasticityPolicy:
    """The equilibrated stress, and the rounds in which the bounds of an elastic body close."""

    least_degree: Limit[int] = 4
    """Below this degree the displacement locks, and few symmetric stresses are in equilibrium."""

    highest_degree: Tuned[int] = 8
    """The stress has the highest degree up to this one that keeps to a budget."""

    affordable_unknowns: Limit[int] = 14_000
    """That budget is so many unknowns of the displacement, on the mesh that the rounds begin on."""

    most_unknowns: Limit[int] = 90_000
    """The rounds refine up to this many."""

    most_rounds: Limit[int] = 12
    """So many rounds shrink the cells at a corner some four thousand times."""

    bulk: Tuned[float] = 0.8
    """Each round marks this fraction of the gap between the bounds."""

    tightness: Tuned[float] = 1.12
    """They end once the upper bound is within this factor of the lower."""

    penalty: Tuned[float] = 10
    """The square of what a stress misses of equilibrium weighs this many times its energy."""

    greatest_penalty: Margin[float] = 1e4
    """In units of a cell's height, a greater one leaves its normal equations too few digits."""

    hidden_share: Margin[float] = 1e-3
    """What the data may hide from the rules, beside their size, has to be below this fraction of
    the relative bound."""

    settled_step: Margin[float] = 1e-2
    """A correction of the stress below this fraction of its gap is the last."""

    most_corrections: Limit[int] = 4
    """The normal equations lose half of the digits, and each correction regains as many."""

    shape_samples: Limit[int] = 17
    """A curved side is sampled at so many points, for the radii of its cell."""

    shape_safety: Margin[float] = 0.9
    """A curved cell is taken as star-shaped about a disc of this fraction of the sampled radius."""

    exact_place: Margin[float] = 1e-12
    """A `where` that is followed to this fraction of the body is followed to rounding."""

    rounding: Margin[float] = 2e-13
    """Rounding can move a bound by this fraction of the norm of the stress."""


SYSTEMS = SystemPolicy()
ELASTICITY = ElasticityPolicy()

"""How `auto` chooses the test space, and how precise the quadrature rules are."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class DiscretizationPolicy:
    """The choice of test functions and of quadrature.

    A checkpoint stores `auto`, and not what was chosen. So a change to any field down to
    `interpolated_shape_cells` moves stored work onto other test functions, and needs a migration.
    """

    test_degree: Tuned[int] = 4
    """A high degree shows a smooth network's error with the fewest test functions."""
    test_degree_with_waves: Tuned[ByDimension[int]] = ByDimension(4, 5, 4)
    """Waves need more test functions. In 2D one more degree is cheaper than a refinement."""
    tests_per_parameter: Tuned[float] = 0.8
    """With fewer, a network can satisfy every test function and still be wrong between them."""
    tests_per_wave: Tuned[float] = 2.5
    """With fewer, the waves too can be wrong between the test functions."""
    fewest_tests: Limit[ByDimension[int]] = ByDimension(120, 500, 1000)
    """Even a tiny network gets this many, since they must resolve the data as well."""
    most_tests_on_a_line: Limit[int] = 400
    """A network has fewer independent features than this on a line, however many weights."""
    plenty: Tuned[float] = 3
    """With this many times the test functions needed, a lower degree that keeps half of that
    surplus is taken, since the cost of a step grows with their number."""
    waves_per_parameter: Tuned[float] = 0.8
    """This keeps the waves' part of a step about as costly as the network's."""
    most_waves: Limit[int] = 640
    """This is a little more than the default network gets. A wider one does not need more."""
    tests_for_most_waves: Limit[int] = 60_000
    """The waves' columns are dense, so past this many rows their number falls in proportion."""
    fewest_tests_for_waves: Limit[ByDimension[int]] = ByDimension(10, 40, 100)
    """A handful of waves fills the gaps between test functions worse than the network does."""
    extra_precision: Limit[ByDimension[int]] = ByDimension(9, 2, 1)
    """The training rule has precision 2 p plus this. Points are cheap in 1D and dear in 3D."""
    interpolated_shape_cells: Tuned[int] = 256
    """A built-in shape with this many boxes still resolves its data after it is coarsened."""

    highest_projection_degree: Limit[ByDimension[int]] = ByDimension(12, 8, 5)
    """Eta is valid with any lower degree than the paper's, and these keep it cheap each epoch."""
    interpolation_inset: Margin[float] = 1e-10
    """Eta's nodes are drawn this far into a cell, so that data which jump are taken from it."""
    singular_interpolation_inset: Margin[float] = 0.1
    """They are drawn in this far where the cell has a pole, which would spoil an interpolant."""
    graded_radial_precision: Tuned[int] = 11
    """A graded rule has 2 q plus this along its rays, where r = t^3 raises the degree."""
    graded_subdivided_precision: Tuned[int] = 6
    """A singularity looks the same at every scale, so smaller pieces alone integrate it no better.
    A subdivided rule is this much more precise there, and can then audit a plain one."""
    graded_angular_precision: Tuned[int] = 6
    """It has q plus this across them, where a singular function is smooth but no polynomial."""
    weighted_exponent: Tuned[float] = 0.499
    """Below r^(1/2), grading alone does not integrate the energy, and the rule is weighted."""
    singular_extra_precision: Tuned[int] = 8
    """The singular functions are integrated once only, so their rule can be this much finer."""
    condensed_extra_degree: Tuned[int] = 2
    """Singular test functions see the network's projection of degree q / 2 plus this, which is a
    little more than the training rule itself resolves."""
    mismatch_degree_factor: Tuned[ByDimension[int]] = ByDimension(1, 2, 1)
    """Constraints are tested at nodes of this times p, plus 1. Nodes are cheap on a curve, and
    too few let the network stray between them."""
    singular_test_shift: Margin[float] = 1e-7
    """A weakly singular test function is nearly a polynomial one. Raising its energy by this
    fraction keeps the energy matrix positive definite."""
    subdivided_error_cells: Limit[ByDimension[int]] = ByDimension(10_000, 3000, 300)
    """On up to this many cells the final true error can afford a rule on halved cells."""


DISCRETIZATION = DiscretizationPolicy()

"""How the neural model and its trial space are set up."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class ModelPolicy:
    """The initial network, its waves, its singular functions and its lift.

    The limits on heads, corners and exponents decide the shape of a model's state, and the fitted
    lift is built again when a solution is opened. A change to those needs a migration.
    """

    anchors: Limit[int] = 512
    """Neurons bend at points drawn from this many, which give a spread to a few percent."""
    first_layer_spread: Tuned[float] = 1.0
    """With this standard deviation of its input, a neuron is neither linear nor saturated."""
    deeper_layer_spread: Tuned[float] = 0.6
    """Later layers start closer to linear, so that their composition stays smooth."""
    output_spread: Tuned[float] = 0.1
    """The untrained output is this fraction of a head's range: small, yet with a gradient."""
    scaling_unknowns: Limit[int] = 40
    """The finite-element solve that predicts each head's range has this many unknowns or more."""
    checked_points: Limit[int] = 64
    """The gradients of a user's component are compared with differences at so many points."""
    difference_step: Margin[float] = 1e-6
    """Those differences are over this step, which balances their rounding and their truncation."""
    gradient_agreement: Margin[float] = 1e-5
    """They have to agree to this, which a feature of a thousandth of the domain still does."""
    least_input_span: Margin[float] = 0.1
    """An input that varies by less than this on its head's part is not magnified any further."""
    tests_per_neuron: Tuned[float] = 0.5
    """With more test functions on a cell than this for each neuron of a layer, the Jacobian is
    faster by points. That took two thirds of the time at 15 tests, and half at 40."""

    least_head_scale: Margin[float] = 1e-4
    """A head that is predicted to be flat keeps this fraction of the solution's range."""
    least_solution_scale: Margin[float] = 1e-9
    """A solution that is predicted to be constant keeps this fraction of its value as a range."""
    most_heads: Limit[int] = 16
    """Each head widens the Jacobian, so past this many pieces those of a material share one."""

    wave_dependence: Tuned[float] = 1e-8
    """The box of the waves is enlarged until their least singular value on the cells is this. A
    larger box converges faster, and this is as far as float64 can follow."""
    fewest_waves_for_box: Tuned[int] = 8
    """With fewer waves along an axis that rule would enlarge the box without bound."""

    highest_singular_exponent: Tuned[int] = 3
    """A network follows r^l well enough by itself from this exponent on."""
    highest_weak_corner_exponent: Tuned[int] = 2
    """A corner whose first exponent is higher than this limits no accuracy that is reached."""
    most_strong_corners: Limit[int] = 64
    """Every singular function is evaluated at every point, which limits their number."""
    most_corners_with_weak: Limit[int] = 32
    """A polygon with more corners than this stands for a curve, and each corner is very weak."""
    resonance: Margin[float] = 1e-3
    """An exponent this near an integer counts as one, since r^l is then almost a polynomial."""
    greatest_singular_stretch: Tuned[float] = 12
    """A tensor stretches angles by about this at a ratio of 140. Beyond it a singular function has
    a layer that no rule on an isotropic cell resolves, and none is used."""
    exponent_samples: Limit[int] = 600
    """Where tensors meet, exponents are bracketed on a grid of so many points."""
    corner_contrast: Tuned[float] = 1.01
    """If mu varies by more than this factor at a corner, Laplace's exponents are wrong there."""
    branch_cut_candidates: Limit[int] = 49
    """The end of a branch cut is the clearest of this many points, 2% of the gap apart."""
    most_junction_candidates: Limit[int] = 2000
    """Each takes an eigenproblem. An interface with more bends is a finely drawn curve."""
    most_ridges: Limit[int] = 2000
    """Each edge of a solid's mesh at which its surfaces bend takes an eigenproblem too."""
    angular_degree: Margin[int] = 14
    """This degree follows cos(3 theta) across any cell's angle to nine digits or more."""

    sources_per_hole: Tuned[ByDimension[int]] = ByDimension(0, 25, 37)
    """A round hole gets so many sources, which stand for its multipoles up to order 12, or 5."""
    most_hole_sources: Limit[int] = 300
    """Many holes share this many, which is half of the waves."""
    source_depth: Tuned[float] = 0.25
    """They lie at this fraction of its radius. At 0.4 and 0.6 they left 4 and 50 times the
    error."""
    slight_exponent: Tuned[float] = 0.9
    """A corner above this exponent gets no inputs, and among too many junctions no functions."""
    neuron_width: Tuned[float] = 1.5
    """A local neuron is this many times as wide as the edges where it sits."""

    jump_inset: Margin[float] = 1e-7
    """Where Dirichlet data jump, their limit is taken this far along the edge, past rounding."""
    vertex_reach: Margin[float] = 1e-9
    """A point of a facet counts as its vertex within this fraction, as eta's nodes there are."""
    greatest_mode_gap: Margin[float] = 1e-7
    """A junction's mode is left out if rounding has torn it by more than this fraction."""
    interface_inset: Margin[float] = 1e-6
    """Within this fraction of an interface's edge from its ends, the heads' mismatch is taken as
    linear. That is wrong by its square, and keeps the rounding of r^0.1 out of the lift."""
    fitted_lift_degree: Limit[ByDimension[int]] = ByDimension(3, 14, 8)
    """The lift of the distance space is a polynomial with up to about 150 coefficients."""
    fitted_lift_facets: Tuned[int] = 500
    """From this many facets on, quadratic nodes give that fit enough points."""
    fitted_lift_node_degree: Tuned[int] = 6
    """Below that, nodes of this degree do."""
    fitted_lift_least_penalty: Margin[float] = 1e-9
    """This penalty on high degrees fixes the polynomial away from the boundary."""
    fitted_lift_penalty_per_misfit: Tuned[float] = 1e-2
    """Data that no polynomial follows raise the penalty, or the fit would oscillate inside."""
    fitted_lift_rounds: Limit[int] = 3
    """The penalty and the misfit depend on each other, and are iterated this often."""
    revealing_weight: Margin[float] = 1e6
    """A last layer with weights of this size reaches any clamp that follows it."""
    stored_misfit: Margin[float] = 1e-6
    """A loaded function that differs by this fraction of its size is no longer the saved one."""
    stored_data_degree: Margin[ByDimension[int]] = ByDimension(1, 14, 8)
    """Callable Dirichlet data are stored with this degree, which keeps smooth data to rounding."""


MODEL = ModelPolicy()

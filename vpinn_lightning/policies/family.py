"""How a family is built and evaluated, and how its parameters are fitted to measurements."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class FamilyPolicy:
    """The samples, the aims and the budgets of a family, and the margins of its arithmetic."""

    seconds: Limit[float] = 1800
    """A family is built once and used for long, so by default it may take half an hour."""
    finishing_share: Tuned[float] = 0.15
    """This share of the time is kept for the fresh sample and the files."""
    typical_spread: Tuned[float] = 0.1
    """The reference member is off the middle by up to half of this, in unit coordinates."""

    separated_sample: Limit[int] = 2000
    """Where members are cheap, a sample of this size leaves well under 1% of them worse."""
    assembled_sample: Limit[int] = 500
    """Where each takes some hundredths of a second, a pass over this many takes seconds."""
    unreduced_sample: Limit[int] = 32
    """Where each takes a whole certificate, so does a pass over this many."""
    looks_per_pass: Limit[int] = 10
    """With dear members, a step looks only at this part of the sample: where it was worst."""
    overshoot: Tuned[float] = 0.06
    """The sample is drawn beyond each range by this much and moved back, since the ends are the
    hardest. A tenth of its values are then at an end."""
    corner_share: Tuned[float] = 0.25
    """Up to this share of it are corners of the box."""
    aim: Tuned[float] = 0.8
    """The sample is brought below this fraction of the tolerance, to leave room for all others."""
    fresh_share: Tuned[float] = 0.995
    """If fewer of a fresh sample meet the tolerance, the others join the sample."""
    most_fresh_samples: Limit[int] = 4
    """That is done until so many have been drawn."""
    most_trainings: Limit[int] = 200
    """A family that needs more solutions than this is too rich for a linear basis."""
    most_certificate_members: Limit[int] = 300
    """The certificate's basis takes the cube of its size to use, which limits it to this."""
    patience: Tuned[int] = 6
    """Building ends once so many different members could not be brought to the aim."""

    training_aim: Tuned[float] = 0.5
    """A training ends at this fraction of the tolerance, which leaves the rest to the basis."""
    usable_training: Tuned[float] = 0.65
    """One that is further off than this fraction gives way to its finite-element correction."""
    corrections_in_a_row: Tuned[int] = 2
    """After so many of those, trainings are kept short, until one is usable as it is."""
    training_share: Tuned[float] = 0.1
    """One training may take this share of the family's time."""

    certificate_blame: Tuned[float] = 1.3
    """A bound that is this far above the member's distance from the certificate's own solution
    asks for a richer certificate, and not for a training."""
    loosest_ratio: Tuned[float] = 1.4
    """In the end, the certificate is enriched until no bound is further above that distance."""
    mesh_floor: Tuned[float] = 1.4
    """But it is left alone where its remainder is within this factor of what the mesh allows."""
    negligible_remainder: Margin[float] = 1e-10
    """So it is where that remainder is below this fraction of the solution, and mostly rounding."""
    enrichment_growth: Tuned[float] = 0.15
    """Its basis grows by this share at a time, since each step factorises all of it again."""
    offenders_per_choice: Limit[int] = 8
    """A step takes members that are far apart, among this many times as many of the worst."""

    pilot_corners: Limit[int] = 16
    """The mesh is first refined for so many corners of the box, and for half as many members."""
    cheap_mesh_share: Tuned[float] = 0.12
    """Its own error is brought below this share of the tolerance, while cells are cheap."""
    cheap_cells: Limit[ByDimension[int]] = ByDimension(5000, 1200, 400)
    """They are cheap up to this many."""
    mesh_share: Tuned[float] = 0.35
    """After that it may take this share, which is an eighth of the squared bound."""
    mesh_slack: Tuned[float] = 1.5
    """A later member may miss that aim by this factor, since a new mesh needs new bases."""
    adjoint_aim: Tuned[float] = 0.3
    """An adjoint's relative error aims at this times the root of the tolerance. Its interval is
    then far narrower than the tolerance."""
    bulk: Tuned[float] = 0.7
    """This is Doerfler's fraction for that refinement."""
    refinement_patience: Tuned[int] = 8
    """It ends if so many rounds have not halved the error, as happens at rounding."""
    most_points: Limit[int] = 1_500_000
    """Every basis function is held at all quadrature points, so memory allows about this many."""
    solver_tolerance: Margin[float] = 1e-10
    """The solutions in a basis are subtracted from each other, so they are solved for precisely."""
    independence: Margin[float] = 1e-10
    """A function with less than this fraction outside a basis would add only rounding to it."""
    newton_guesses: Tuned[int] = 3
    """Newton's method starts from each of so many nearest trained members in turn."""

    balance_weight: Tuned[float] = 2
    """A flux is chosen by least squares, with this weight on what it leaves unbalanced. The bound
    is a sum and not a sum of squares, and that term is the smaller one."""
    strong_reaction: Tuned[float] = 100
    """A reaction counts in the reference energy once it is this times mu over the squared size."""
    least_ratio: Margin[float] = 1e-12
    """An energy below this fraction of its pieces' cannot be told from none."""
    rounding: Margin[float] = 1e-13
    """A bound widens by this fraction of the terms that cancel in it."""
    check_points: Limit[int] = 2000
    """The audit's rule has about this many points or more. A solve's has far more, to search the
    callables that a family cannot have."""
    slight_distortion: Margin[float] = 1e-12
    """Cells that rounding stretches by less than this are within an output's own allowance."""
    greatest_loss: Margin[float] = 1e-5
    """A small basis serves while the contrast of the stiffest link to the weakest, times the
    rounding of the cells, is below this. At 100 times more, some fluxes had no right digit."""
    greatest_aspect: Margin[float] = 1e5
    """So it does on a cell that is more slender than this, whose matrices have its square."""

    most_factors: Limit[int] = 300
    """With more factors than this, assembling each member is no slower than combining pieces."""
    candidates: Limit[int] = 1000
    """The pieces are chosen among so many members, which is more than any number of factors."""
    least_singular_value: Margin[float] = 1e-13
    """Factors or pieces that are this nearly dependent are taken as dependent."""
    exact_interpolation: Margin[float] = 1e-11
    """A member's factors have to be met this closely by those of the pieces."""
    probes: Margin[int] = 2
    """The combinations are checked on so many random members. One would show almost any fault."""
    same_combination: Margin[float] = 1e-9
    """They must agree to this, which leaves room for the limits that are taken at a jump."""
    remembered_members: Limit[int] = 8
    """So many members' equations are kept while the pieces are made, as several may share one."""
    batch_entries: Limit[int] = 1_000_000
    """Members are evaluated in batches whose matrices have about this many entries."""
    least_batch: Limit[int] = 16
    """But a batch has at least so many members, to share the cost of Python."""


@dataclass(frozen=True)
class CalibrationPolicy:
    """How parameters are fitted, and when a fit is warned of."""

    screened_members: Limit[int] = 64
    """The misfit is first taken at so many members for each parameter, if members are cheap."""
    screened_dear_members: Limit[int] = 8
    """If each has to be assembled, it is taken at so many for each parameter."""
    starts: Limit[int] = 8
    """Least squares then starts from so many of the best of those, or half as many if dear."""
    most_evaluations: Limit[int] = 100
    """A start that has not settled after so many steps is creeping along a valley."""
    least_gradient: Margin[float] = 1e-14
    """A start ends by the size of its steps, since the gradient is small all along a valley."""
    difference_step: Margin[float] = 1e-6
    """Derivatives are differences over this step in unit coordinates. It is about the cube root of
    the rounding."""
    least_singular_value: Margin[float] = 1e-9
    """Those derivatives show nothing below this fraction of the greatest."""
    undetermined_std: Margin[float] = 0.25
    """With this standard error in unit coordinates, two on each side span the whole range."""
    involved_share: Margin[float] = 0.1
    """A parameter is named in a combination of which it has at least this share."""
    rival_chi_square: Margin[float] = 4
    """Another minimum whose chi-square is within this of the best is two standard errors away."""
    rival_distance: Margin[float] = 4
    """It is another one if it is further off than so many standard errors."""
    same_member: Margin[float] = 1e-3
    """Starts that end within this of each other, in unit coordinates, have found one minimum."""
    at_end: Margin[float] = 1e-6
    """A value this near an end of its range, in unit coordinates, is held there."""
    surrogate_share: Margin[float] = 0.3
    """A surrogate's error below this share of the noise adds less than a tenth to its variance."""
    unlikely_misfit: Margin[float] = 1e-4
    """A misfit that the given noise would leave with a smaller probability is warned of."""
    profile_points: Limit[int] = 41
    """The plot shows the misfit at so many values of each parameter, or a quarter if dear."""


FAMILY = FamilyPolicy()
CALIBRATION = CalibrationPolicy()

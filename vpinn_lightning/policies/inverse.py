"""How unknown data are learned from measurements."""

from dataclasses import dataclass

from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class InversePolicy:
    """The steps in the unknowns, a field's prior, and what is worth a warning."""

    difference_step: Margin[float] = 1e-7
    """The law is differentiated in an unknown over this fraction of it, near the root of
    rounding."""
    steps: Limit[int] = 8
    """The unknowns take up to so many steps before the network is trained on them again."""
    first_damping: Tuned[float] = 1e-4
    """The first step is damped by this fraction of the misfit's curvature."""
    damping_factor: Tuned[float] = 16
    """The damping falls by this after a step, and rises by it after a failure. With 64, the fit of
    a field ended too early."""
    least_damping: Margin[float] = 1e-12
    """Below this fraction, a step would follow the error of the differences."""
    greatest_log_step: Limit[float] = 2.0
    """A step changes the logarithm of a positive unknown by no more, lest it run off to zero."""
    least_gain: Margin[float] = 1e-3
    """A move has to lower chi-square by this, which a thirtieth of a standard error does."""
    least_field_gain: Margin[float] = 1.0
    """A field's network creeps on for long, so its move has to be worth a whole standard error."""
    error_factor: Margin[float] = 4.0
    """It also has to gain this many times what the model's own error could pretend to."""
    neuron_spread: Tuned[float] = 1.5
    """A field's neurons start with inputs of about this size, so that they bend within the box."""
    prior_points: Limit[int] = 600
    """A field's roughness is measured at so many points, which is three for each weight."""
    prior_step: Margin[float] = 1e-3
    """It is measured by differences over this fraction of the domain."""
    prior_length: Tuned[float] = 1.0
    """The prior weighs the field, its slope and its curvature alike over this many domains."""
    smoothing_change: Limit[float] = 10.0
    """The smoothing changes by at most this factor in a step, as the field is linearised for it."""
    smoothing_rounds: Limit[int] = 5
    """MacKay's iteration takes so many rounds in each step."""
    least_effect: Margin[float] = 1e-13
    """An unknown that moves the sensors by less than this fraction does so by rounding alone."""
    least_singular_value: Margin[float] = 1e-5
    """A combination of unknowns that moves the sensors less than this, relatively, is unseen."""
    greatest_remaining_step: Margin[float] = 0.5
    """A fit that is more standard errors than this from the best one is not finished."""


INVERSE = InversePolicy()

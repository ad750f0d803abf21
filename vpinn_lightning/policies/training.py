"""How the optimisers step, and when training stops."""

from dataclasses import dataclass

from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class OptimizerPolicy:
    """The Levenberg-Marquardt method, the waves' ridge, and the first-order optimisers."""

    gauss_newton_steps: Tuned[int] = 5
    """With this many steps in an epoch, the estimator is a small part of the epoch's cost."""
    steps_with_neurons: Tuned[int] = 2
    """Local neurons make a step several times as dear, and leave the network less to do."""
    first_order_steps: Tuned[int] = 100
    """This many steps of Adam or L-BFGS take about as long as those."""

    first_damping: Tuned[float] = 1e-5
    """The first damping is this times the first loss, which makes it independent of units. One that
    is too low costs a few tries, and one that is too high costs as many Jacobians."""
    damping_factor: Tuned[float] = 8.0
    """The damping falls by no more than this after a good step."""
    first_rise: Tuned[float] = 2.0
    """It rises by this after a failure, then by its square, and so on (Nielsen, 1999)."""
    most_tries: Limit[int] = 9
    """After this many tries the damping has risen by 1e10, and no descent is left to find."""
    momentum: Tuned[float] = 0.7
    """Each try keeps this fraction of the last velocity, or of what the try before it kept."""
    linear_damping: Tuned[float] = 1e-2
    """The linear parameters have this fraction of the damping, since their model is exact."""
    curvature_step: Tuned[float] = 0.1
    """The curvature is a difference over this fraction of the step (Transtrum and Sethna)."""
    most_corrections: Tuned[int] = 3
    """Each correction of the acceleration costs one residual, far less than a Jacobian."""
    negligible_correction: Tuned[float] = 0.2
    """They end once one changes the residual by less than this fraction of the predicted one."""
    wide_ratio: Tuned[float] = 2
    """With more columns a row than this, a QR of the transpose first saves over half the work."""
    gram_rounding: Margin[float] = 1e-16
    """Damping below this fraction of the Gram matrix's trace is lost in rounding, and needs QR."""

    rough_damping: Tuned[float] = 5e-14
    """While the damping is above this fraction of that trace, the Jacobian may be in float32."""
    coarse_levels: Tuned[int] = 2
    """Without waves, training starts on this many lower test degrees, but none below 2."""
    outgrown_ratio: Tuned[float] = 2.0
    """Coarse test functions are left once the next ones see this many times their residual."""
    coarse_progress: Tuned[float] = 0.5
    """They are also left when an epoch leaves more than this fraction of their residual, since a
    cheap rule has a floor of its own, at which the finer test functions agree with it."""

    ridge_per_residual: Tuned[float] = 0.3
    """The waves' ridge is this times the relative residual: they need fit no better than that."""
    least_ridge: Margin[float] = 1e-10
    """Below this, nearly dependent waves lose to rounding what they gain in fit."""
    greatest_ridge: Tuned[float] = 1e-4
    """Above this, the ridge would keep the waves from the smooth part of a hard problem."""

    adam_final_rate: Tuned[float] = 1e-2
    """Adam's rate falls along a cosine to this fraction, since its noise is proportional to it."""
    adam_epsilon: Margin[float] = 1e-14
    """Torch's 1e-8 would exceed the gradients of a loss that has fallen by many digits."""
    adam_share: Tuned[int] = 5
    """In `adam+lbfgs` Adam has one epoch in this many, as it only has to find the basin."""
    lbfgs_history: Limit[int] = 100
    """A long history costs little beside a residual, and the loss is badly conditioned."""
    lbfgs_first_loss: Margin[float] = 1e20
    """Torch drops any update with y . s < 1e-10, so it is shown a loss that starts this high."""
    lbfgs_evaluations_per_step: Limit[int] = 4
    """An epoch may use this many losses a step, so that line searches do not cut it short."""
    lbfgs_spare_evaluations: Limit[int] = 25
    """It may use this many more, which is the longest line search that torch makes."""


@dataclass(frozen=True)
class StoppingPolicy:
    """When further epochs no longer pay.

    Each `slow` field is a fraction: training is slow if `patience` epochs leave the residual, or
    eta, above that fraction of what it was.
    """

    slow: Tuned[float] = 0.85
    """At this rate Gauss-Newton would need over forty epochs for the next digit."""
    slow_first_order: Tuned[float] = 0.97
    """Adam and L-BFGS never progress as fast as that, even when all is well."""
    patience_with_neurons: Tuned[int] = 1
    """Beside local neurons the network has little left to do, and one epoch shows how much."""
    accurate: Tuned[float] = 1e-6
    """A residual that has fallen by this factor is more accurate than most data are."""
    slow_when_accurate: Tuned[float] = 0.4
    """Past that point, and with no tolerance, only fast progress is worth the time."""
    many_tests: Tuned[int] = 20_000
    """With more test functions than this, an epoch costs some ten times the usual."""
    fair: Tuned[float] = 1e-3
    """A residual that has fallen by this factor is past the plateau at the start."""
    slow_with_many_tests: Tuned[float] = 0.3
    """With no tolerance, such epochs must from then on gain as much as seven usual ones."""
    enough: Tuned[float] = 1e-9
    """With no tolerance, a residual that has fallen by this factor is left as it is."""
    tests_met: Tuned[float] = 0.1
    """With eta_loss below this fraction of eta_res, training could lower eta by 0.5% at most."""
    flat_loss: Margin[float] = 1e-3
    """A loss with a user's terms has a floor, and is done once it falls by less than this of
    itself."""
    blow_up: Margin[float] = 1e8
    """A loss that has grown by this factor has diverged. Adam recovers from smaller spikes."""
    adam_grace: Tuned[float] = 0.75
    """Adam is noisy until its rate has fallen, and is not judged in this part of its epochs."""
    declined_bound: Tuned[float] = 4
    """A certificate that claims nothing counts as this many tolerances, so that the next one, which
    would be as slow, waits until the residual is four times smaller."""


OPTIMIZER = OptimizerPolicy()
STOPPING = StoppingPolicy()

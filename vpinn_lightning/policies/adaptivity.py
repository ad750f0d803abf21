"""How the adaptive loop, the correction and the search decide."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class AdaptivityPolicy:
    """What is done around a training: refining, growing, correcting and choosing a network."""

    default_tolerance: Tuned[float] = 1e-3
    """Three digits are what engineering data usually support."""
    poor_error: Margin[float] = 1e-2
    """An answer that may be wrong by more than a percent is never called converged."""
    level_epochs: Tuned[int] = 4
    """A level starts from trained weights, and this many epochs show whether it still gains."""
    seen_fraction: Tuned[float] = 0.7
    """Below this ratio of dual residual to bound, the tests miss half of the squared error."""
    stalled_fraction: Tuned[float] = 0.7
    """A level that leaves this fraction of the residual has not halved the loss, and is stalled."""
    width_growth: Tuned[float] = 1.4
    """Widening by this factor doubles the number of weights."""
    projected_epochs: Tuned[int] = 12
    """A training that would need more epochs than this at its present rate hands over."""
    barely_seen_fraction: Tuned[float] = 0.25
    """It also hands over once its dual residual is below this fraction of a bound that is far from
    the tolerance, since the test functions then miss 94% of the squared error."""
    far_from_tolerance: Tuned[float] = 2
    """A bound counts as far once it is this many times the tolerance."""
    cheap_step: Limit[float] = 4e9
    """With more multiplications than this in a step, another level costs more than a correction."""
    cheap_level_cells: Limit[ByDimension[int]] = ByDimension(20_000, 5000, 500)
    """So it does on more cells than this, where its certificate alone takes seconds."""
    dear_epoch_gain: Tuned[float] = 2.0
    """On a dear level, training ends at an epoch that lowers the residual by less than this."""
    dearest_step: Limit[float] = 1e11
    """With more multiplications than this in a step, an epoch would take minutes, and a solve
    ends at its linear solve."""
    network_patience: Tuned[int] = 2
    """A correction takes over once this many levels in a row have not halved the bound."""
    epochs_with_kinks: Tuned[int] = 1
    """It does so after this many epochs if a table makes mu jump. On a map of 900 boxes, seven more
    took 35 s and lowered the residual by 0.4%."""

    correction_degree: Tuned[ByDimension[int]] = ByDimension(4, 4, 3)
    """A higher degree would converge faster, but its certificate needs one degree more still."""
    precise_tolerance: Tuned[float] = 1e-5
    """From this tolerance down, the cells that a higher degree saves outweigh its cost."""
    precise_correction_degree: Tuned[int] = 6
    """That degree reaches 1e-6 in a boundary layer on a sixth of the cells that degree 4 needs."""
    precise_correction_cells: Limit[int] = 600
    """It is for plane meshes and lines of up to this many cells, whose own cost is small."""
    large_mesh: Limit[int] = 25_000
    """A correction that begins on more cells than this has one degree less, to fit in memory."""
    correction_extra_precision: Tuned[int] = 4
    """Its rule has twice its degree plus this, since the network in its load is no polynomial."""
    correction_tolerance: Margin[float] = 1e-8
    """The correction is part of the answer, so its iteration goes far past its own accuracy."""
    useful_weight: Tuned[float] = 0.7
    """A network whose Galerkin weight is above this is left as it was trained."""
    indistinct_energy: Margin[float] = 1e-8
    """If the network changes the energy by less than this fraction, that weight is only noise."""
    network_advantage: Tuned[float] = 2
    """The adaptive correction keeps the neural model only if that lowers its error by this factor,
    since it has to be evaluated in every round, and its ripples have to be resolved."""
    correction_aim: Tuned[float] = 0.9
    """Its rounds aim at this fraction of the tolerance, so that the certificate seldom misses."""
    correction_patience: Tuned[int] = 4
    """They end if this many have gained nothing, as happens at rounding."""
    correction_progress: Tuned[float] = 0.9
    """Gaining nothing means leaving more than this fraction of the error."""
    finishing_rounds: Tuned[float] = 5
    """The certificate and the result files take about as long as this many rounds."""

    real_training_gain: Tuned[float] = 2
    """If training lowers the residual by less than this, the linear solve did the work."""

    design_share: Tuned[float] = 0.4
    """Choosing the model may take this share of a time budget."""
    network_share: Tuned[float] = 0.5
    """Where a correction can follow, training ends at this share of it."""
    finishing_estimates: Tuned[float] = 8
    """A certificate and the result files take about as long as this many evaluations of eta."""
    finishing_with_outputs: Tuned[float] = 3
    """Outputs take that time so many times. On 60 materials they cost 1.8 certificates."""
    overtime_factor: Limit[float] = 1.15
    """A certificate is given up at this times `max_seconds`, plus `overtime_seconds`."""
    overtime_seconds: Limit[float] = 5
    """That leaves time for the result files, within the promised 1.2 times plus 10 s."""

    random_trials: Tuned[int] = 6
    """A search draws this many trials at random, so that TPE has some in 20 left to guide."""
    telling_spread: Margin[float] = 2.0
    """Trials that differ by less than this factor differ no more than two seeds commonly do."""
    unpruned_trials: Tuned[int] = 4
    """Pruning compares with a median, which means little before this many trials have ended."""
    unpruned_epochs: Tuned[int] = 3
    """The first epochs mostly show the linear solve, and not what a network can learn."""


ADAPTIVITY = AdaptivityPolicy()

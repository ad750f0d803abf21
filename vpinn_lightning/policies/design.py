"""How the mesh and the model are chosen before training."""

from dataclasses import dataclass

from vpinn_lightning.policies.dimension import ByDimension
from vpinn_lightning.policies.kinds import Limit, Margin, Tuned


@dataclass(frozen=True)
class DesignPolicy:
    """The aims and the budgets of that choice. The budgets count work, so that runs repeat."""

    aim: Tuned[float] = 3e-4
    """With no tolerance, an estimate below this leaves room for a certified three digits."""
    network_aim: Tuned[float] = 1e-3
    """A large network that `auto` chose ends at this estimate, as a further digit takes minutes."""
    least_aim: Tuned[float] = 1e-4
    """Below this, training gains digits more cheaply than local neurons do."""
    aim_per_tolerance: Tuned[float] = 0.5
    """The estimate errs on the low side, so it aims at this fraction of a tolerance."""
    smooth_residual: Tuned[float] = 0.03
    """A first solve that leaves less than this times the aim needs no estimate: the test functions
    outnumber the waves, so these cannot hide thirty times what is seen."""
    estimate_extra_degree: Tuned[ByDimension[int]] = ByDimension(3, 2, 1)
    """The estimate's degree is this far above the tests', to see what strays between them."""

    data_oscillation: Tuned[float] = 3e-2
    """Eta_rhs overstates the data's effect some thirty times, so this leaves about 1e-3."""
    faintest_oscillation: Margin[float] = 1e-9
    """A relative oscillation below this is rounding, and not the tail of a peak."""
    data_bulk: Tuned[float] = 0.8
    """A round for the data is cheap but gains little, so Doerfler's fraction is high."""
    most_data_rounds: Limit[int] = 16
    """This many rounds shrink a cell 65,000 times. Data with a pole would never end them.
    The rounds that close in on a feature which no rule sees yet do not count."""

    most_neurons: Limit[int] = 1400
    """The linear solve costs the square of their number, and takes seconds at this many."""
    most_backed_neurons: Tuned[int] = 900
    """Past this many, a correction finishes the job for less than further neurons cost."""
    most_tests: Limit[int] = 12_000
    """It also costs in proportion to the test functions, and so does every step of training."""
    neuron_bulk: Tuned[float] = 0.6
    """An unresolved peak spreads error over the domain, so Doerfler's fraction is low."""
    last_neuron_bulk: Tuned[float] = 0.35
    """If that would make too many neurons and no correction follows, a last round takes this."""
    most_neuron_rounds: Limit[int] = 10
    """A problem that still gains after this many rounds has a singularity that they cannot end."""

    finest_plain_cell: Tuned[float] = 2e-4
    """Data that need cells below this fraction of the domain are lost on a plain network."""
    most_plain_tests: Limit[int] = 6000
    """If a plain network's data need more test functions than this, their degree is lowered."""
    front_degree: Tuned[int] = 3
    """It is lowered to this, which spends them on more cells along a front."""
    front_precision: Tuned[int] = 9
    """Their rule stays this precise, since its error in the source limits the accuracy there."""
    most_front_tests: Limit[int] = 10_000
    """It then gets up to this many, on which an epoch takes a few seconds."""
    trial_epochs: Tuned[int] = 3
    """A plain network that suits a problem has gained two or three digits by then."""
    trial_gain: Tuned[float] = 1.5
    """Its trial goes on while an epoch on all the tests lowers the residual by this factor."""


DESIGN = DesignPolicy()

"""What all the components of a model have in common.

A component is a set of given functions. The model adds their combination to its network, so it is
linear in their coefficients. Waves, local neurons and singular functions are components. To write
a smooth one of your own, subclass `FixedFeatures`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

from torch import Tensor, nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.fem.fields import Sample
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.problem.laws.linear import Curvature

Jets = Callable[[Tensor, int], Tensor]
"""This maps the jet (d, c, n) of the scaled coordinates, and a head, to jets of functions."""


class Sampler(Protocol):
    """A model, as its components see it."""

    scale: Tensor
    """The unit of each head's output."""

    def sample(self, head_jet: Jets, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        """Return a function that is given in scaled units, at points (n, q, d) of heads (n,)."""


class Prober(Protocol):
    """The residuals of a loss, as components see them. Both methods give a column to a function."""

    def of_smooth(self, features: Jets, heads: Tensor) -> Tensor:
        """Return the rows of functions in scaled units, each of which belongs to one head."""

    def of_singular(self, jets: Callable[[Array, Indices], Array], count: int) -> Tensor:
        """Return the rows of functions that need a graded rule, in units of the largest scale."""


class Component(Protocol):
    """Some functions beside the network, with their coefficients."""

    name: ClassVar[str]
    """What the `work` of a result calls them."""
    is_eliminated: ClassVar[bool]
    """Whether the coefficients are solved for by variable projection, and so never stepped."""

    @property
    def coefficients(self) -> nn.Parameter:
        """One coefficient for each function."""

    def sample(self, model: Sampler, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        """Return the combination in the problem's units, at points (n, q, d) of heads (n,)."""

    def columns(self, prober: Prober) -> Tensor:
        """Return what each function takes from the residuals of a loss."""


@dataclass(frozen=True, eq=False)
class SingularComponent:
    """The singular functions of a trial space, with a model's amplitudes."""

    functions: SingularFunctions
    coefficients: nn.Parameter
    name: ClassVar[str] = "singular_functions"
    is_eliminated: ClassVar[bool] = False

    def sample(self, model: Sampler, points: Array, heads: Indices, curvature: Curvature) -> Sample:
        amplitudes = (self.coefficients * model.scale.max()).detach().cpu().numpy()
        u = self.functions.sample(points, heads[:, None], amplitudes, curvature == "hessian")
        if curvature == "hessian":
            return u.as_smooth(hessian=u.singular_hessian)
        return u.as_smooth(laplacian=0.0) if curvature else u

    def columns(self, prober: Prober) -> Tensor:
        return prober.of_singular(self.functions.jets, len(self.functions))

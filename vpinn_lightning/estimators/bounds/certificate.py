"""What a certificate says, and what it needs to know of the function that it is about."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.estimators.residual_functional import suits_integration_by_parts
from vpinn_lightning.fem.fields import Field, OnFinerMesh, Sum
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.lift import Blending
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.problem.problem import Problem


@dataclass(frozen=True)
class Certificate:
    """Guaranteed bounds, lower <= sqrt(a(e, e)) <= upper, of the error e of a function.

    An elastic body's `relative` is over the function's own energy norm. Over time, the norm also
    has the error that is left at the end.

    Attributes:
        upper: The upper bound, which is infinite if none can be claimed.
        lower: The lower bound.
        relative: `upper` over the root of the function's own integral of mu |grad u|^2.
        cells: Each cell's error indicator. Their squares add up to the square of `upper`.
        reason: Why no bound is claimed, if none is.
        error_field: For one of our solutions, the approximation of its error that the bounds rest
            on.
        outputs: From `certify`, the config's outputs with their intervals, as result.json has
            them.
        remarks: From `certify`, how the mesh that it holds for differs from what the config
            describes.
        doubt: The part of the bounds' margin that is for what the function may hide.

    Example:
        >>> import vpinn_lightning as vp
        >>> bar = {"problem": {"mesh": {"shape": "interval"}, "source": 2}}  # solved by x (1 - x)
        >>> certificate = vp.certify(bar, lambda x: 2 * x * (1 - x))
        >>> print(f"{certificate.relative:.3f}", certificate.reason)
        0.500 None
    """

    upper: float
    lower: float
    relative: float
    cells: Array
    reason: str | None = None
    error_field: ErrorField | None = field(default=None, repr=False, compare=False)
    outputs: dict[str, dict[str, Any]] = field(default_factory=dict, compare=False)
    remarks: tuple[str, ...] = field(default=(), compare=False)
    doubt: float = field(default=0.0, repr=False, compare=False)

    @classmethod
    def declined(cls, mesh: Mesh, reason: str) -> "Certificate":
        """Return the certificate that claims nothing, for this reason."""
        return cls(np.inf, 0.0, np.inf, np.full(len(mesh), np.inf), reason)

    def numbers(self) -> dict[str, float] | None:
        """Return the bounds by their names in result.json, or None if none is claimed."""
        if self.reason is not None:
            return None
        return {"upper": self.upper, "lower": self.lower, "relative": self.relative}

    def metrics(self) -> dict[str, float]:
        """Return the bounds by their names in a logger. There are none if none is claimed."""
        return {f"bound/{name}": value for name, value in (self.numbers() or {}).items()}

    def widened(self, margin: float) -> Self:
        """Return the certificate with each bound moved outwards by `margin`."""
        if self.reason is not None or margin == 0 or self.upper == 0:
            return self
        factor = 1 + margin / self.upper
        return replace(
            self,
            upper=factor * self.upper,
            lower=max(self.lower - margin, 0.0),
            relative=factor * self.relative,
            cells=factor * self.cells,
        )

    def doubted(self, margin: float) -> Self:
        """Return it widened by what quadrature may have missed, which its outputs share."""
        return replace(self.widened(margin), doubt=self.doubt + margin)

    @property
    def noise(self) -> float:
        """The size of a gap that only rounding has opened. A constant's whole bound is that."""
        return self.upper * (AUDIT.regularity_noise / self.relative if self.relative else 1)


@dataclass(frozen=True)
class Subject:
    """A function that is to be certified, and how it has to be treated."""

    field: Field
    lift: Field | None = None
    """If the field misses its Dirichlet data, field + lift must meet them."""
    by_parts: bool = True
    """Whether its smooth part may be integrated by parts, which a kink inside a cell forbids."""
    is_foreign: bool = False
    """A function from outside may have features of any width, and is audited more finely."""
    is_costly: bool = False
    """Whether it is so slow to evaluate that no further round is cheap, as with local neurons."""
    suits_threads: bool = False
    """Whether two threads may evaluate it at once, which a user's own code may not allow."""
    discard_above: float = np.inf
    """Once its relative error is known to be above this, its bounds need not be tight."""

    is_bare: bool = False
    """Whether it has nothing but what the data give, and so leaves all to finite elements."""

    @classmethod
    def bare(cls, problem: Problem) -> "Subject":
        """Return the function that has only a problem's singular parts and its Dirichlet data."""
        field = KnownSingularities.of(problem)
        return cls(field, lift_of(problem, field), is_bare=True).suited_to(problem)

    @property
    def with_lift(self) -> Field:
        """The function that has its Dirichlet data."""
        return self.field if self.lift is None else Sum((self.field, self.lift))

    @property
    def check_points(self) -> int:
        """About how many points the rule has that audits its integrals."""
        return AUDIT.foreign_check_points if self.is_foreign else AUDIT.check_points

    def suited_to(self, problem: Problem) -> "Subject":
        """Return the same function, which is integrated by parts only if that suits a problem."""
        return replace(self, by_parts=self.by_parts and suits_integration_by_parts(problem))

    def size_without_lift(self, mesh: Mesh) -> float:
        """Return the greatest |u| at the centroids, whose rounding the lift does not take away."""
        return float(np.abs(self.field(mesh.centroids[:, None], np.arange(len(mesh))).value).max())

    def on_finer_mesh(self, parents: Indices) -> "Subject":
        """Return the same function on a refined mesh, whose cells have these parents."""
        lift = None if self.lift is None else OnFinerMesh(self.lift, parents)
        return replace(self, field=OnFinerMesh(self.field, parents), lift=lift)


def lift_of(problem: Problem, field: Field) -> Field | None:
    """Return the lift that gives a continuous field its Dirichlet data, and makes it periodic."""
    if not (len(problem.dirichlet_facets) or problem.mesh.seams):
        return None
    form = WeakForm(problem, AUDIT.foreign_form_precision)
    return Blending(Constraints.of(problem).with_one_head(), form)(field)

"""What a term of the loss is, and the probes in which it is written.

A *probe* is a linear functional of the model: a weighted sum of its values and its gradients at
some points. A term's residuals are  data - probes(model),  and their squares join the loss. The
loss derives their Jacobian from the probes, for any network and any components, so no term has to.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from vpinn_lightning.arrays import Array, Indices, scatter_sum
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.models.trial_spaces import TrialSpace
from vpinn_lightning.problem.problem import Problem

NO_ROW = -1
"""What a probe adds to this row is dropped."""


@dataclass(frozen=True)
class Probe:
    """Adds  sum over q and c of  weights[n, q, i, c] jet_c(u)(points[n, q])  to row rows[n, i].

    The jet is the value alone, or the value and the gradient, of head heads[n, q]. The points are
    in the problem's own units, and lie in the `cells` (n,) of the test mesh.
    """

    points: Array
    heads: Indices
    weights: Array
    rows: Indices
    cells: Indices | None = None
    """Only a probe that the interpolated space never sees may leave them out."""

    @classmethod
    def of_values(
        cls, trial: TrialSpace, points: Array, weights: Array | float = 1.0, unknown: int = 0
    ) -> "Probe":
        """Return the probe whose row k is weights[k] times u at points[k], for points (n, d).

        In a system, u is the `unknown` that has this place. Over time, a point ends with its t.
        """
        problem = trial.discretization.problem
        points = np.asarray(points, dtype=float).reshape(-1, problem.coordinate_count)
        cells = Locator(problem.mesh)(points[:, : problem.mesh.dim])
        if (cells < 0).any():
            outside = describe_point(points[cells.argmin()])
            raise InputError(f"A term's point {outside} is outside the mesh. Leave it out.")
        weights = np.broadcast_to(weights, len(points)).astype(float)[:, None, None, None]
        heads, rows = trial.parts[unknown].heads[cells, None], np.arange(len(points))[:, None]
        return cls(points[:, None], heads, weights, rows, cells)

    def apply(self, jets: Array, size: int) -> Array:
        """Return the `size` rows of the probe of k functions, from their jets (n, q, c, k)."""
        n, q, i, c = self.weights.shape
        weights = self.weights.swapaxes(1, 2).reshape(n, i, q * c)
        return scatter_sum(self.rows, weights @ jets[:, :, :c].reshape(n, q * c, -1), size)


class Energy(NamedTuple):
    """The energy matrix K of some test functions, by which the dual loss weights their rows."""

    matrix: sparse.csr_array
    blocks: Indices
    """The number of each test function's block, by which K is factorised."""

    copies: int = 1
    """The rows are those of the test functions so many times over, as at each of some instants."""


@dataclass(frozen=True)
class Rows:
    """A term's residuals  data - probes(model),  whose rows are numbered from 0."""

    data: Array
    probes: Sequence[Probe]
    graded_probes: Callable[[], Iterable[Probe]] | None = None
    """This gives the same functionals for singular functions, if those need another rule."""
    energy: Energy | None = None

    def __post_init__(self) -> None:
        if isinstance(self.probes, Probe):
            raise InputError("A term's `Rows` takes a list of probes. Write [probe].")
        count = 1 + max(
            (int(probe.rows.max(initial=NO_ROW)) for probe in self.probes), default=NO_ROW
        )
        if np.ndim(self.data) != 1 or (self.probes and not self.energy and len(self.data) != count):
            raise InputError(
                f"A term's probes have {count} row(s), but its data have the shape "
                f"{np.shape(self.data)}. Give one number for each row."
            )
        if not (self.energy or np.isfinite(self.data).all()):
            raise InputError("A term's data are not all finite. Leave those rows out.")


NO_ROWS = Rows(np.zeros(0), ())
"""These are the rows of a term that has nothing to say about a problem."""


class Term(Protocol):
    """One term of the loss. A class that inherits from this needs only to give its `rows`."""

    @abstractmethod
    def rows(self, trial: TrialSpace, about: Field | None) -> Rows:
        """Return its residuals on a trial space. If they are not linear, linearise `about` this."""

    def is_linear(self, trial: TrialSpace) -> bool:
        """Return whether the residuals are linear in u. If not, `rows` gets a field each epoch."""
        return True

    def data_probes(self, trial: TrialSpace, raised: Problem, u: Field) -> Iterable[Probe]:
        """Return the derivatives of u's residuals in one of the data, as probes of its values.

        In the problem `raised`, that datum is greater by 1 everywhere. Only a term that reads the
        problem's data has any, and they are needed only if the datum is trained.
        """
        return ()

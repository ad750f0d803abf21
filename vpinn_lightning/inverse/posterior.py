"""The least-squares problem of the unknowns, linearised at their present values.

    minimise  |misfits - J step|^2 + sum over the fields of  smoothing |roughness + L step|^2

The misfits are in units of the noise. So this is a Gaussian posterior, and a field's smoothing is
the one under which the measurements are most probable (MacKay, 1992).
"""

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.expressions.names import Names
from vpinn_lightning.inverse.roughness import Roughness
from vpinn_lightning.inverse.unknowns import Unknowns
from vpinn_lightning.policies.inverse import INVERSE


class Posterior:
    """That problem, for the unknowns' values `names` and the Jacobian J of the sensors."""

    def __init__(
        self, unknowns: Unknowns, names: Names, jacobian: Array, roughness: Roughness
    ) -> None:
        self.unknowns, self.names, self.jacobian = unknowns, names, jacobian
        self._priors = {}
        for unknown in unknowns.fields:
            field = unknown.value(names)
            both = np.column_stack([roughness.jacobian(field), roughness.rows(field)])
            factor = np.asarray(np.linalg.qr(both, mode="r"))
            matrix = np.zeros((len(factor), unknowns.size))
            matrix[:, unknowns.places[unknown.name]] = factor[:, :-1]
            self._priors[unknown.name] = matrix, factor[:, -1]
        self.smoothings = {
            each.name: each.value(names).smoothing or self._balanced(each.name)
            for each in unknowns.fields
        }

    def _balanced(self, name: str) -> float:
        """Return the strong smoothing at which the prior is as stiff as the data."""
        seen = np.square(self.jacobian[:, self.unknowns.places[name]]).sum()
        return float(seen / np.square(self._priors[name][0]).sum()) or 1.0

    def step(self, misfits: Array, damping: float) -> tuple[Array, float]:
        """Return the minimiser with a relative damping, and by how much it lowers the sum."""
        matrix, goal = self._matrix, self._goal(misfits)
        step = self._inverse(damping) @ goal
        return step, float(goal @ goal - np.square(goal - matrix @ step).sum())

    def pretended_gain(self, errors: Array) -> float:
        """Return how much of such a gain some errors at the sensors could make up by themselves."""
        return float(
            errors @ self.jacobian @ self._inverse(INVERSE.least_damping)[:, : len(errors)] @ errors
        )

    def choose_smoothings(self, misfits: Array) -> None:
        """Move each smoothing towards its field's resolved features over its squared roughness."""
        first, reach = dict(self.smoothings), INVERSE.smoothing_change
        for _ in range(INVERSE.smoothing_rounds if first else 0):
            step, features = self.step(misfits, INVERSE.least_damping)[0], self.resolved_features()
            for name, (matrix, rows) in self._priors.items():
                best = features[name] / (np.square(rows + matrix @ step).sum() or np.inf)
                self.smoothings[name] = float(
                    np.clip(best or np.inf, first[name] / reach, first[name] * reach)
                )

    def resolved_features(self) -> dict[str, float]:
        """Return how many numbers of each unknown the data determine, and not the prior."""
        inverse = self._inverse(INVERSE.least_damping)[:, : len(self.jacobian)]
        shares = np.einsum("ij,ji->i", inverse, self.jacobian)
        return {name: float(shares[place].sum()) for name, place in self.unknowns.places.items()}

    def parameter_factor(self) -> Array:
        """Return F such that F^T F is the inverse covariance of the parameters' coordinates."""
        ours, others = np.hsplit(self._matrix, [len(self.unknowns.parameters)])
        return ours - others @ np.linalg.lstsq(others, ours, rcond=INVERSE.least_damping**0.5)[0]

    @property
    def _matrix(self) -> Array:
        priors = (self.smoothings[name] ** 0.5 * pair[0] for name, pair in self._priors.items())
        return np.vstack([self.jacobian, *priors])

    def _goal(self, misfits: Array) -> Array:
        priors = (-(self.smoothings[name] ** 0.5) * pair[1] for name, pair in self._priors.items())
        return np.concatenate([misfits, *priors])

    def _inverse(self, damping: float) -> Array:
        """Return the map from a goal to its step. Each unknown is damped in its own units."""
        matrix, scales = self._matrix, np.ones(self.unknowns.size)
        for place in self.unknowns.places.values():
            scales[place] = np.sqrt(np.square(matrix[:, place]).sum(axis=0).mean()) or 1.0
        left, values, right = np.linalg.svd(matrix / scales, full_matrices=False)
        return (right.T * (values / (values**2 + damping)) / scales[:, None]) @ left.T

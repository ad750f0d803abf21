"""pyMOR's certified reduced basis for the two families that its own problem classes describe.

It is set up as in its thermal block demo: linear elements on 40,000 triangles, and the weak greedy
algorithm. The affine split and the coercivity constant are written by hand.
"""

from time import perf_counter

import numpy as np
from pymor import basic as mor

from experiments.families.references import Reference, Values
from vpinn_lightning.mesh.locate import Locator
from vpinn_lightning.mesh.topology import Mesh

NAMES = ("thermal_block", "wind")
DIAMETER = 1 / 100


class Reduced:
    """A reduced model whose bound on a training set is below a relative tolerance."""

    def __init__(self, name: str, tolerance: float) -> None:
        mor.set_log_levels({"pymor": "ERROR"})
        started, self.name = perf_counter(), name
        problem, coercivity, samples = _thermal_block() if name == "thermal_block" else _wind()
        full, data = mor.discretize_stationary_cg(problem, diameter=DIAMETER)
        self.reductor = mor.CoerciveRBReductor(
            full, product=full.h1_0_semi_product, coercivity_estimator=coercivity
        )
        training_set = problem.parameter_space.sample_uniformly(samples)
        least_norm = full.h1_0_semi_norm(full.solve(training_set[-1]))[0]
        greedy = mor.rb_greedy(full, self.reductor, training_set, atol=tolerance * least_norm)
        self.model, self.seconds = greedy["rom"], perf_counter() - started
        self.size = len(self.reductor.bases["RB"])
        grid = data["grid"]
        self.mesh = Mesh(grid.centers(2), np.sort(grid.subentities(0, 2)).astype(np.int64))
        self._cells = None

    def member(self, values: Values) -> dict:
        """Return a member's coordinates with their bound, and any output with its bound."""
        if self.name == "wind":
            return self.model.compute(solution=True, solution_error_estimate=True, mu=values)
        wanted = ("solution", "solution_error_estimate", "output", "output_error_estimate")
        mu = {"diffusion": list(values.values())}
        return self.model.compute(**dict.fromkeys(wanted, True), mu=mu)

    def relative_errors(self, values: Values, reference: Reference, exact: np.ndarray) -> list:
        """Return a member's bound and its true error, both relative and in its H1 seminorm."""
        found, basis, mesh = self.member(values), reference.basis, self.mesh
        if self._cells is None:
            self._cells = Locator(mesh)(np.asarray(basis.global_coordinates()).reshape(2, -1).T)
        nodal = self.reductor.reconstruct(found["solution"]).to_numpy().ravel()
        slopes = (nodal[mesh.cells][:, None] @ mesh.barycentric_gradients)[:, 0]
        gradient = basis.interpolate(exact).grad
        error = gradient - slopes[self._cells].T.reshape(gradient.shape)
        error, norm = (np.sqrt((own**2 * basis.dx).sum()) for own in (error, gradient))
        return [found["solution_error_estimate"].item() / norm, error / norm]


def _thermal_block():
    problem = mor.thermal_block_problem((2, 2), parameter_range=(0.1, 1))
    problem = problem.with_(outputs=[("l2", mor.ConstantFunction(1.0, 2))])
    return problem, mor.ExpressionParameterFunctional("min(diffusion)", {"diffusion": 4}), 4


def _wind():
    def of(expression: str):
        return mor.ExpressionParameterFunctional(expression, {"k": 1, "angle": 1})

    one = mor.ConstantFunction(1.0, 2)
    axes = [mor.ConstantFunction(axis, 2) for axis in np.eye(2)]
    problem = mor.StationaryProblem(
        mor.RectDomain(),
        rhs=one,
        diffusion=mor.LincombFunction([one], [of("k[0]")]),
        advection=mor.LincombFunction(axes, [of("cos(angle[0])"), of("sin(angle[0])")]),
        parameter_ranges={"k": (0.05, 1), "angle": (0, 1.5)},
    )
    return problem, of("k[0]"), 16

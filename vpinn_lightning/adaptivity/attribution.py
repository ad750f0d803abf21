"""What did the work: a linear solve, a trained network, or finite elements."""

from typing import Any

from vpinn_lightning.adaptivity.report import Report
from vpinn_lightning.models.components.local_neurons import LocalNeurons
from vpinn_lightning.models.components.waves import Waves
from vpinn_lightning.policies import ADAPTIVITY


def describe_work(report: Report, training_gain: float | None) -> dict[str, Any]:
    """Return the `work` entry of result.json.

    `training_gain` is the factor by which all training lowered the residual beyond the linear
    solves.
    """
    model, polynomial = report.module.model, report.solution.polynomial
    gain = None if report.training_gain is None else training_gain or report.training_gain
    sizes = {Waves.name: 0, LocalNeurons.name: 0}
    sizes |= {
        part.name: len(part.coefficients) for part in model.components(report.module.trial.singular)
    }
    neural = "trained network"
    if not report.fit.history:
        neural = (
            "linear solve"
            if model.fixed_features and model.feature_coefficients().any()
            else "untrained network"
        )
    elif not model.derivatives.hidden_weights or (gain and gain < ADAPTIVITY.real_training_gain):
        neural = "linear solve"
    work: dict[str, Any] = {"by": neural, "neural_model": neural, "training_gain": gain}
    work |= {"network_weights": model.count_weights() - sum(sizes.values()), **sizes}
    parts = len(model.networks)
    work |= {"networks": parts, "correction": None}
    if model.user_network:
        work["network"] = model.user_network
    if report.is_corrected and polynomial is not None:
        core = report.solution.core
        weight = 1.0 if core is None else float(core.model.scale.max() / model.scale.max())
        work["by"] = (
            f"{neural} and finite elements"
            if weight > ADAPTIVITY.useful_weight
            else "finite elements"
        )
        space = polynomial.space
        work["correction"] = {
            "degree": space.degree,
            "unknowns": space.size,
            "network_weight": weight,
        }
    return work

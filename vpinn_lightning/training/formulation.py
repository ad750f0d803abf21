"""What a model is trained on: a config's trial space and loss, on the test functions of a batch.

Everything that depends on what the model is made of is decided here, so that the LightningModule
sees only a model and its residuals.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import log2
from typing import Any

import torch
from torch import Tensor, nn

from vpinn_lightning.config import Config, load_config
from vpinn_lightning.config.loader import (
    with_float32_geometry,
    without_curves,
    without_cutting,
    without_waves,
)
from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.balance import check_balance
from vpinn_lightning.estimators.methods import trial_space
from vpinn_lightning.fem.auto_discretization import choose_waves, for_network_alone
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.inverse.learning import Learning
from vpinn_lightning.loss.joint_loss import Additions, JointLoss
from vpinn_lightning.loss.loss import Loss, loss_of
from vpinn_lightning.loss.terms import Term
from vpinn_lightning.mesh.sources import mesh_of
from vpinn_lightning.models.initialization import (
    add_hole_sources,
    new_model,
    new_waves,
    set_scaling,
)
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.trial_spaces import Layout, TrialSpace
from vpinn_lightning.models.user_networks import NetworkSource, count_outputs
from vpinn_lightning.policies import OPTIMIZER
from vpinn_lightning.training.datamodule import Batch, MeshDataModule
from vpinn_lightning.training.memory import check_memory

LATER_KEYS = {
    "regions": ("flux", "elasticity", "capacity", "initial"),
    "boundary": ("contact", "displacement", "traction", "pressure"),
}
"""Entries have had these keys only since format 4. Left empty, they must not change a
fingerprint."""

Terms = Callable[[], Sequence[Term]]
"""This gives the terms of a loss. It is called only when one has to be built."""


@dataclass(frozen=True)
class WarmStart:
    """A trained model to go on from, with what its outputs stand for on the new mesh."""

    model: Model
    layout: Layout


@dataclass(frozen=True, eq=False)
class Formulation:
    """A trial space on a batch, with the config that describes both."""

    config: Config
    batch: Batch
    trial: TrialSpace
    outputs: int | None
    """The number of outputs of a user's module. It is None for a network built to fit the
    problem."""
    network: NetworkSource | None = None
    """The user's network as it was given, or None for our own."""
    first_weights: Tensor | None = None
    """The weights that a new model began with, by which it is known to be still untrained."""
    _residuals: dict[tuple[Any, ...], Loss] = field(default_factory=dict, init=False)

    @classmethod
    def start(
        cls,
        batch: Batch,
        network: NetworkSource | None,
        warm: WarmStart | None,
        *,
        is_plain: bool = True,
    ) -> tuple["Formulation", Model]:
        """Return the formulation of the batch's own config, and the model to train on it.

        `auto` gives no waves to a user's network, or to a loss that is not plain.
        """
        config, outputs = batch.config, None
        if network is not None or not is_plain or config.problem.is_system:
            config = without_waves(config)
        if isinstance(network, nn.Module):
            outputs = count_outputs(network, batch.discretization.problem.coordinate_count)
        formulation = cls._build(config, batch, outputs, network, warm.layout if warm else None)
        if warm is not None:
            return formulation, warm.model
        model = new_model(formulation.trial, config.training.seed, network)
        formulation._choose_waves(model)
        return replace(formulation, first_weights=_weights(model)), model

    @classmethod
    def _build(
        cls,
        config: Config,
        batch: Batch,
        outputs: int | None,
        network: NetworkSource | None,
        layout: Layout | None = None,
    ) -> "Formulation":
        tests = batch.discretization
        if config.model.waves == 0:  # the batch may have made room for waves all the same
            tests = for_network_alone(batch.config, tests)
        check_memory(config, tests)
        layout = layout or Layout.of(tests, config.model, outputs)
        trial = trial_space(tests, config.model, layout)
        if outputs not in (None, heads := trial.head_count):
            unknowns = len(trial.parts)
            remedy = f"{unknowns}, or the {heads} heads" if heads > unknowns else unknowns
            raise InputError(f"The network has {outputs} outputs. Give it {remedy}.")
        return cls(config, batch, trial, outputs, network)

    def for_batch(self, batch: Batch, model: Model) -> "Formulation":
        """Return the formulation that trains this model on a batch: itself, if that is its own.

        The batch brings its problem and its test functions, and the config then names those. A
        trained model stays the function that it is. An untrained one is scaled to the new problem,
        and waves that have not been used yet are chosen again.
        """
        if batch.discretization is self.batch.discretization:
            return self
        earlier = without_cutting, with_float32_geometry, without_curves
        is_earlier = any(
            meshing(batch.config).problem == self.config.problem for meshing in earlier
        )
        if is_earlier and batch.config.problem != self.config.problem:
            return self  # work stays on the mesh that an earlier release gave it
        layout = None
        if batch.config.problem == self.config.problem:
            tests = batch.discretization
            is_alike = batch.config.discretization == self.config.discretization
            if is_alike and self.trial.discretization.is_adapted and not tests.is_adapted:
                return self  # local neurons need the cells that were refined for them
            if self.trial.discretization.is_adapted or tests.is_adapted:
                layout = replace(
                    Layout.of(tests, self.config.model, self.outputs), singular=self.trial.singular
                )
        other = self.rebuilt(batch, layout)
        if model_shape(other.trial) != model_shape(self.trial):
            raise InputError(
                "The DataModule has another problem. Build the VPINN from it: VPINN(data)."
            )
        if self.first_weights is not None and torch.equal(self.first_weights, _weights(model)):
            set_scaling(other.trial, model)
        if model.waves is None or not model.waves.coefficients.any():
            other._choose_waves(model)
        config = _describing(self.config, batch, other.trial.discretization)
        return replace(other, config=config, first_weights=self.first_weights)

    def rebuilt(self, batch: Batch, layout: Layout | None) -> "Formulation":
        """Return the formulation of the same config on another batch and layout."""
        return self._build(self.config, batch, self.outputs, self.network, layout)

    def with_config(self, config: Config) -> "Formulation":
        """Return the formulation of another config, on the same batch if it meshes alike."""
        meshings = {(each.problem.cut_mesh, each.problem.curves) for each in (config, self.config)}
        if len(meshings) > 1:
            return self._build(config, MeshDataModule(config).batch, self.outputs, self.network)
        if config.model == self.config.model:
            return replace(self, config=config)
        return self._build(config, self.batch, self.outputs, self.network)

    def residual(self, model: Model, terms: Terms) -> Loss:
        """Return the model's residuals for some terms, whose sum of squares is the loss."""
        return self._residual(model, terms, self.trial.discretization.degree)

    def joint_residual(self, model: Model, terms: Terms, additions: Additions) -> Loss:
        """Return the same residuals, and after them those that a module adds."""
        key = model, tuple(map(id, additions.parameters))
        if key not in self._residuals:
            norm = self.config.training.loss
            self._residuals[key] = JointLoss(self.trial, model, norm, terms(), additions)
        return self._residuals[key]

    def with_data(self, tests: Discretization) -> "Formulation":
        """Return the formulation on the same test functions, for a problem whose data have moved.

        The singular functions follow those data, unless that would change their number.
        """
        check_balance(tests.coarse)
        config, layout = self.trial.config, self.trial.layout
        singular = Layout.of(tests, config, self.outputs, layout.heads).singular
        if len(singular) == len(layout.singular):
            layout = replace(layout, singular=singular)
        return replace(self, trial=trial_space(tests, config, layout))

    @cached_property
    def learning(self) -> Learning | None:
        """The problem's measurements and its unknowns, if it has any measurements."""
        tests = self.trial.discretization
        return None if tests.problem.measurements is None else Learning(self.config, tests)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factorisations of `learning`, which cannot be copied."""
        return {name: value for name, value in vars(self).items() if name != "learning"}

    def coarse_residuals(self, model: Model, terms: Terms) -> list[Loss]:
        """Return the residuals that a coarse start goes through before that of the loss.

        They have test functions of lower degree on the same mesh. Those cannot see fixed features,
        and only in the dual loss are they comparable.
        """
        config, degree = self.config, self.trial.discretization.degree
        comparable = config.training.loss == "dual" and config.model.trial != "interpolated"
        if not (config.training.coarse_start and comparable and not model.fixed_features):
            return []
        lowest = max(2, degree - OPTIMIZER.coarse_levels)
        candidates = (self._residual(model, terms, each) for each in range(lowest, degree))
        return [residual for residual in candidates if residual.trial.discretization.test_count]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the problem and the test functions. Losses compare only if it is equal."""
        tests, data = self.trial.discretization, self.config.plain()["problem"] | {"mesh": None}
        data |= tests.problem.names.contents() | {"measurements": None, "curves": None}
        for section, keys in LATER_KEYS.items():
            for entry, key in product(data[section] or (), keys):
                if entry[key] is None:
                    del entry[key]
        given = {key: value for key, value in data.items() if value is not None}
        text = json.dumps([given, tests.degree, tests.precision], sort_keys=True)
        arrays = tests.mesh.points.tobytes() + tests.mesh.cells.tobytes() + tests.times.tobytes()
        return hashlib.sha256(text.encode() + arrays).hexdigest()

    def settings(self, model: Model) -> dict[str, Any]:
        """Return the hyperparameters for a logger, with the sizes that `auto` came to."""
        settings = self.config.plain()
        settings["discretization"] |= self.trial.discretization.numbers()
        settings["model"] = described_model(settings["model"], model)
        settings["model"]["parameters"] = model.count_weights()
        return {key: settings[key] for key in ("problem", "model", "discretization", "training")}

    def _residual(self, model: Model, terms: Terms, degree: int) -> Loss:
        if (model, degree) not in self._residuals:
            trial, tests = self.trial, self.trial.discretization
            if degree != tests.degree:
                trial = trial_space(tests.with_degree(degree), trial.config, trial.layout)
            self._residuals[model, degree] = loss_of(
                trial, model, self.config.training.loss, terms()
            )
        return self._residuals[model, degree]

    def _choose_waves(self, model: Model) -> None:
        tests, heads = self.trial.discretization, self.trial.constraints.heads
        model.waves = new_waves(self.trial, model, *choose_waves(self.config, tests, heads))
        add_hole_sources(self.trial, model)


def _weights(model: Model) -> Tensor:
    """Return a copy of the amplitudes and the network's weights, as one vector."""
    parts = model.amplitudes, *model.network.parameters()
    return torch.cat([part.detach().cpu().flatten() for part in parts])


def described_model(section: dict[str, Any], model: Model) -> dict[str, Any]:
    """Return a `model` section, with a user's network in place of the perceptron's keys."""
    if model.user_network is None:
        return section
    kept = section.keys() - {"width", "depth", "activation"}
    return {"network": model.user_network} | {key: section[key] for key in section if key in kept}


def model_shape(trial: TrialSpace) -> tuple[int, int, int]:
    """Return the sizes that a model must have to stand for a function in this trial space."""
    return trial.discretization.problem.coordinate_count, trial.head_count, len(trial.singular)


def _describing(config: Config, batch: Batch, tests: Discretization) -> Config:
    """Return the config with the batch's problem and test functions in place of its own.

    If the batch's `auto` was for another model, what it came to is written out, so that a
    checkpoint of this config has the same test functions again.
    """
    theirs = batch.config
    config = config.model_copy(
        update={"problem": theirs.problem, "discretization": theirs.discretization}
    )
    is_alike = (config.model, config.training.optimizer) == (
        theirs.model,
        theirs.training.optimizer,
    )
    if is_alike or config.model.trial == theirs.model.trial == "interpolated":
        return config
    chosen = {"test_degree": tests.degree, "refine": tests.refinements}
    if theirs.model.trial == "interpolated":  # it has its own rule, and may have coarsened a shape
        given = (
            mesh_of(theirs.problem, theirs.outputs) if not tests.problem.geometry.is_cut else None
        )
        growth = len(tests.mesh) / len(tests.coarse.mesh if given is None else given)
        chosen |= {"quadrature": tests.precision, "refine": round(log2(growth) / tests.mesh.dim)}
    return load_config(config, {f"discretization.{key}": value for key, value in chosen.items()})

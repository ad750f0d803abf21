"""The part of a formulation that its config does not determine, as a checkpoint holds it.

That is a locally refined mesh, the parts with their derived inputs, the windows of time, what
has been learned, and the singular functions, whose branch cuts were placed on the mesh that
training began with.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from vpinn_lightning.errors import InputError
from vpinn_lightning.estimators.methods import trial_space
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.expressions.names import Names, spelled
from vpinn_lightning.fem.auto_discretization import with_names
from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.time.discretization import EvolutionDiscretization
from vpinn_lightning.mesh.refine import inherit
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.initialization import new_model
from vpinn_lightning.models.model import Model
from vpinn_lightning.models.solution_file import described_solution, restore_solution
from vpinn_lightning.models.time.solution import EvolutionSolution
from vpinn_lightning.models.trial_spaces import Layout
from vpinn_lightning.models.user_networks import NetworkSource
from vpinn_lightning.training.datamodule import Batch
from vpinn_lightning.training.formulation import Formulation, model_shape


def formulation_state(formulation: Formulation) -> dict[str, Any]:
    """Return what a checkpoint has to hold of a formulation, as tensors and plain numbers."""
    tests, tables = formulation.trial.discretization, formulation.trial.singular.tables()
    state: dict[str, Any] = {"singular": {name: torch.tensor(tables[name]) for name in tables}}
    if (layout := formulation.trial.layout).inputs is not None:
        state |= {"heads": torch.tensor(layout.heads), "inputs": torch.tensor(layout.inputs)}
    if tests.problem.measurements is not None:
        names = tests.problem.names
        state["constants"] = dict(names.constants)
        state["fields"] = {
            name: {key: torch.tensor(array) for key, array in field.arrays().items()}
            for name, field in names.learned.items()
        }
    if tests.is_adapted:
        mesh = tests.mesh
        arrays = {"points": mesh.flat_points, "cells": mesh.cells, "parents": tests.parents}
        state |= {name: torch.tensor(array) for name, array in arrays.items()}
        state |= {"degree": tests.degree, "precision": tests.precision}
    if isinstance(tests, EvolutionDiscretization) and tests.is_adapted:
        state["planned"] = [torch.tensor(knots) for knots in tests.planned or (tests.knots,)]
        if tests.past:
            header, arrays = described_solution(EvolutionSolution.of(tests.past))
            tensors = {
                key: each if isinstance(each, str) else torch.tensor(each)
                for key, each in arrays.items()
            }
            state["past"] = header, tensors
    return state


def restore_formulation(
    formulation: Formulation, model: Model, state: dict[str, Any]
) -> tuple[Formulation, Model]:
    """Return the formulation that a checkpoint was trained on, and a model that can hold its state.

    What was stored for another mesh or other corners than the module's own is passed over, so that
    weights can still be carried to another problem.
    """
    formulation = _with_learned_values(formulation, state)
    config, trial, batch = formulation.config, formulation.trial, formulation.batch
    tests, layout = _stored_tests(trial.discretization, state), trial.layout
    tests = _in_stored_window(tests, state, formulation.network)
    if tests is not trial.discretization:
        batch, layout = Batch(config, tests), Layout.of(tests, config.model, formulation.outputs)
    tables = {name: table.cpu().numpy() for name, table in state.get("singular", {}).items()}
    if "inputs" in state:
        if not np.array_equal(tests.mesh.cells, state["cells"].cpu()):
            raise InputError(
                "The checkpoint's network has inputs that were derived from another mesh. Load it "
                "with the problem that it was trained on."
            )
        heads, inputs = (state[name].cpu().numpy() for name in ("heads", "inputs"))
        layout = Layout(heads, SingularFunctions.from_tables(tables), inputs)
    elif "singular" in state:
        stored, present = SingularFunctions.from_tables(tables), layout.singular
        is_same = all(
            np.array_equal(tables.get(name, ()), table) for name, table in present.tables().items()
        )
        if not is_same and _span_alike(stored, present):
            layout = replace(layout, singular=stored)
    if "constants" in state:  # They were made for earlier values.
        layout = replace(layout, singular=SingularFunctions.from_tables(tables))
    if layout is not trial.layout:
        formulation = formulation.rebuilt(batch, layout)
        if formulation.trial.discretization.problem.names is not tests.problem.names:
            formulation = replace(formulation, trial=trial_space(tests, config.model, layout))
    shape = len(model.center), len(model.scale), len(model.amplitudes)
    if model_shape(formulation.trial) != shape or layout.inputs is not trial.layout.inputs:
        network = formulation.network if formulation.outputs is None else model.network
        model = new_model(formulation.trial, config.training.seed, network).to(model.center.device)
    return formulation, model


def _with_learned_values(formulation: Formulation, state: dict[str, Any]) -> Formulation:
    """Return the formulation with what the checkpoint has learned of its own unknowns."""
    tests = formulation.trial.discretization
    if "constants" not in state or tests.problem.builder is None:
        return formulation
    fields = {
        name: LearnedField.from_arrays({key: array.cpu() for key, array in arrays.items()})
        for name, arrays in state["fields"].items()
    }
    unknowns = set(map(spelled, tests.problem.builder.unknowns))
    names = tests.problem.names.with_values_of(Names(state["constants"], learned=fields), unknowns)
    return formulation.with_data(with_names(formulation.config, tests, names))


def _span_alike(first: SingularFunctions, second: SingularFunctions) -> bool:
    """Return whether two sets have the same exponents at the same points, in whatever order.

    Rounding decides the order of equal junctions, and so it can change with the mesh.
    """
    places = np.unique(first.corners[:, :2], axis=0), np.unique(second.corners[:, :2], axis=0)
    exponents = np.sort(first.exponents), np.sort(second.exponents)
    return len(first) == len(second) and np.array_equal(*places) and np.allclose(*exponents)


def _stored_tests(present: Discretization, state: dict[str, Any]) -> Discretization:
    """Return the stored discretisation if it is another refinement of the same coarse mesh."""
    if "points" not in state:
        return present
    points, cells, parents = (state[name].cpu().numpy() for name in ("points", "cells", "parents"))
    coarse = present.coarse
    is_nested = np.array_equal(points[: len(coarse.mesh.points)], coarse.mesh.flat_points)
    if not is_nested or parents.max() + 1 != len(coarse.mesh):
        return present
    sizes = state["degree"], state["precision"]
    if np.array_equal(cells, present.mesh.cells) and sizes == (present.degree, present.precision):
        return present
    problem = coarse.refined(inherit(coarse.mesh, points, cells, parents))
    return type(present)(problem, *sizes, coarse, parents, is_adapted=True)


def _in_stored_window(
    tests: Discretization, state: dict[str, Any], network: NetworkSource | None
) -> Discretization:
    """Return the tests in a checkpoint's window of time, with the windows that it had finished."""
    if not (isinstance(tests, EvolutionDiscretization) and "planned" in state):
        return tests
    planned, past = tuple(knots.cpu().numpy() for knots in state["planned"]), ()
    if "past" in state:
        header, arrays = state["past"]
        arrays = {
            key: each if isinstance(each, str) else each.cpu().numpy()
            for key, each in arrays.items()
        }
        past = cast(
            Any, restore_solution(header, arrays, network if "network" in header else None)
        ).windows
    if ((past[0].knots if past else planned[0])[0], planned[-1][-1]) != tests.problem.span:
        return tests  # Its weights are carried to another span.
    return replace(tests, planned=planned, past=past, is_adapted=True)

"""A solution as one file of plain arrays. Opening it runs no code, and needs no other file.

Dirichlet data and a user's distance function are stored as their expressions, which go through
the whitelist again, with the parameters and the tables that they use. Data that were a Python
callable are stored as polynomials on their facets. Of a user's network it holds only the weights,
so that code has to be passed again.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.learned_fields import LearnedField
from vpinn_lightning.expressions.names import Names, spelled, words_in
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.expressions.tables.fields import TableField, fields_in
from vpinn_lightning.expressions.tabulated import Tabulated
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.io.archives import read_archive, with_prefix, write_archive
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.envelope import Envelope
from vpinn_lightning.models.initialization import new_network
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.lift import Bubbles, Lift
from vpinn_lightning.models.model import Model, ModelField
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.models.systems.solution import SystemSolution
from vpinn_lightning.models.time.solution import EvolutionSolution, Window
from vpinn_lightning.models.user_networks import NetworkSource, seeded
from vpinn_lightning.policies import MODEL


def save_solution(solution: Solution, path: Path) -> None:
    """Write a solution to a file, which is then either whole or as it was before."""
    write_archive(path, *described_solution(solution), compressed=True)


def described_solution(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays from which a solution can be restored."""
    if isinstance(solution, SystemSolution):
        return _described_system(solution.parts)
    if not isinstance(solution, EvolutionSolution):
        return _described(solution)
    headers, arrays = [], dict[str, Any]()
    for number, window in enumerate(solution.windows):
        header, own = _described_system(window.parts)
        headers.append(header)
        own |= {"knots": window.knots, "means": window.means}
        arrays |= {f"window.{number}.{key}": array for key, array in own.items()}
    return headers[-1] | {"windows": headers}, arrays


def _described_system(parts: Sequence[Solution]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return those of some unknowns that share one model."""
    described = list(map(_described, parts))
    header, arrays = described[0][0] | {"parts": [own for own, _ in described]}, described[0][1]
    for number, (part, (_, own)) in enumerate(zip(parts, described, strict=True)):
        assert part.core is not None
        own = {key: own[key] for key in own if not key.startswith(("model.", "network_"))}
        own["outputs"] = part.core.heads
        arrays = arrays | {f"part.{number}.{key}": array for key, array in own.items()}
    return header, arrays


def _described(solution: Solution) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays of one unknown's solution."""
    constraints, core = solution.constraints, solution.core
    header: dict[str, Any] = {
        "unknowns": solution.unknowns,
        "model": solution.config.model_dump(mode="json"),
        "data": [_text(function) for function in constraints.data],
        "envelope": core is not None and core.envelope is not None,
        "parameters": dict(constraints.names.constants),
    }
    arrays: dict[str, Any] = {
        **constraints.mesh.stored(),
        "heads": constraints.heads,
        "facet_data": constraints.facet_data,
        "jump_vertices": constraints.jump_vertices,
    }
    arrays |= {f"seam.{number}": seam for number, seam in enumerate(constraints.mesh.seams)}
    for number, function in enumerate(constraints.data):
        for field in fields_in(function.tree):
            prefix = f"field.{number}.{spelled(field.name)}"
            arrays |= {f"{prefix}.{key}": array for key, array in field.arrays().items()}
        if _text(function) is None:
            space, dofs = _table(constraints.mesh, constraints.facet_data == number)
            arrays[f"table.{number}"] = function(space.points[dofs])
            misfit = _misfit(solution, number, arrays[f"table.{number}"])
            header["data_misfit"] = max(header.get("data_misfit", 0.0), misfit)
    texts = [*header["data"], solution.config.distance, solution.config.lift]
    for word in words_in(texts) & constraints.names.functions.keys():
        table = constraints.names.functions[word]
        arrays[f"function.{word}"] = np.stack([table.knots, table.values])
    for name, learned in constraints.names.learned.items():
        arrays |= {f"learned.{name}.{key}": array for key, array in learned.arrays().items()}
    if core is not None:
        if core.model.user_network:
            header["network"] = core.model.user_network
            arrays |= {
                "network_seed": core.model.seed,
                "network_values": _network_values(core.model),
            }
        arrays |= {
            f"model.{key}": value.cpu().numpy() for key, value in core.model.state_dict().items()
        }
        arrays |= core.singular.tables() | core.known.arrays()
    if solution.lift is not None:
        arrays["lift"] = solution.lift.nodal
    if (polynomial := solution.polynomial) is not None:
        arrays |= {"degree": polynomial.space.degree, "polynomial": polynomial.coefficients}
    return header, arrays


def load_solution(path: Path, network: NetworkSource | None = None) -> Solution:
    """Read the solution in a file of any released format, or say why it cannot be read."""

    def restore(header: dict[str, Any], arrays: Mapping[str, Array]) -> Solution:
        if (name := header.get("network")) and network is None:
            raise InputError(
                f"{path} holds the weights of your own network {name}, but not its code. Pass that "
                "again, as in vp.load(folder, network=build) or --network package.module:build."
            )
        return restore_solution(header, arrays, network if name else None)

    return read_archive(path, restore, "solve again")


def restore_solution(
    header: dict[str, Any], arrays: Mapping[str, Array], source: NetworkSource | None
) -> Solution:
    """Rebuild a solution from its header and its arrays."""
    if "windows" in header:
        windows = []
        for number, own in enumerate(header["windows"]):
            stored = with_prefix(f"window.{number}.", arrays)
            windows.append(
                Window(stored["knots"], _restore_system(own, stored, source), stored["means"])
            )
        return EvolutionSolution.of(windows)
    if "parts" in header:
        return SystemSolution.of(_restore_system(header, arrays, source))
    return _restore_unknown(header, arrays, source)


def _restore_system(
    header: dict[str, Any], arrays: Mapping[str, Array], source: NetworkSource | None
) -> tuple[Solution, ...]:
    dim, heads = len(arrays["model.center"]), len(arrays["model.scale"])
    model = _stored_model(ModelConfig(**header["model"]), dim, heads, 0, arrays, source)
    return tuple(
        _restore_unknown(own, with_prefix(f"part.{number}.", arrays), source, model)
        for number, own in enumerate(header["parts"])
    )


def _restore_unknown(
    header: dict[str, Any],
    arrays: Mapping[str, Array],
    source: NetworkSource | None,
    model: Model | None = None,
) -> Solution:
    """Rebuild the solution of one unknown, which in a system is given the `model` of them all."""
    if (misfit := header.get("data_misfit", 0.0)) > MODEL.stored_misfit:
        warn(
            "The Dirichlet data were a Python callable, and are stored only to "
            f"{misfit:.1g} of the solution's size. So it differs from the certified one near the "
            "boundary. Solve with an expression, or with a condition for each smooth piece."
        )
    seams = tuple(with_prefix("seam.", arrays).values())
    mesh = Mesh.from_stored(arrays, seams=seams)
    config = ModelConfig(**header["model"])
    learned = {
        name: LearnedField.from_arrays(with_prefix(f"learned.{name}.", arrays))
        for name in {key.partition(".")[0] for key in with_prefix("learned.", arrays)}
    }
    pairs = with_prefix("function.", arrays)
    functions = {name: Tabulated(name, *pairs[name]) for name in pairs}
    names = Names(header.get("parameters", {}), learned=learned, functions=functions)
    names = replace(names, unknowns=tuple(header.get("unknowns", names.unknowns)))
    names = replace(names, has_time=model is not None and len(model.center) > mesh.dim)
    data = tuple(
        _tabulated(mesh, arrays["facet_data"] == number, arrays[f"table.{number}"])
        if text is None
        else parse_function(
            text, mesh.dim, "the stored Dirichlet data", _names(names, number, text, arrays)
        )
        for number, text in enumerate(header["data"])
    )
    constraints = Constraints(
        mesh, arrays["heads"], data, arrays["facet_data"], arrays["jump_vertices"], names
    )
    solution = Solution(constraints, config)
    if "terms" in arrays:
        singular = SingularFunctions.from_tables(arrays)
        heads = constraints.head_count
        model = model or _stored_model(config, mesh.dim, heads, len(singular), arrays, source)
        envelope = Envelope.of(constraints, config) if header["envelope"] else None
        solution.core = ModelField(
            model,
            arrays.get("outputs", constraints.heads),
            envelope,
            singular,
            KnownSingularities.from_arrays(arrays),
        )
        if "lift" in arrays:
            solution.lift = Lift(Bubbles(constraints), solution.core, arrays["lift"])
    if "polynomial" in arrays:
        solution.polynomial = Polynomial(
            LagrangeSpace(mesh, int(arrays["degree"])), arrays["polynomial"]
        )
    return solution


def _stored_model(
    config: ModelConfig,
    dim: int,
    heads: int,
    amplitudes: int,
    arrays: Mapping[str, Array],
    source: NetworkSource | None,
) -> Model:
    """Return the frozen model whose state is among some arrays."""
    state = {key: torch.tensor(array) for key, array in with_prefix("model.", arrays).items()}
    inputs = arrays.get("model.network.table") if "network.inputs.0.spans" in state else None
    if isinstance(source, nn.Module):
        source = copy.deepcopy(source).cpu().double()
    try:
        with seeded(seed := int(arrays.get("network_seed", 0))):
            model = Model(new_network(config, dim, heads, inputs, source), dim, heads, amplitudes)
        model.load_state_dict(state)
    except RuntimeError as error:
        if source is None:
            raise
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"The stored weights do not fit this network. Pass the one that was trained. {reason}"
        ) from None
    if (then := arrays.get("network_values")) is not None and (
        np.abs(_network_values(model) - then).max() > MODEL.stored_misfit * np.abs(then).max()
    ):
        raise InputError(
            "With the stored weights, this network is not the function that was trained. Pass the "
            "same code, and keep any random tensor of it with register_buffer."
        )
    model.seed = seed
    return model.requires_grad_(False)


@torch.no_grad()
def _network_values(model: Model) -> Array:
    """Return a network's outputs at some fixed points, by which it is known again."""
    shape = MODEL.checked_points, len(model.center)
    points = model.center.new_tensor(np.random.default_rng(0).uniform(-1, 1, shape))
    outputs = [model.derivatives.values(points, head) for head in range(len(model.scale))]
    return torch.stack(outputs).nan_to_num(0, 0, 0).cpu().numpy()


def _text(function: Function) -> str | None:
    """Return the expression of Dirichlet data, unless a callable or a learned field enters it."""
    return function.text if function.is_expression else None


def _names(names: Names, number: int, text: str, arrays: Mapping[str, Array]) -> Names:
    """Return the names with the fields that were stored for one of the Dirichlet data."""
    fields = {}
    for word in words_in(text):
        if tables := with_prefix(f"field.{number}.{word}.", arrays):
            fields[word] = TableField.from_arrays(word, tables)
    return replace(names, fields=fields, learned={})


def _table(mesh: Mesh, chosen: Array) -> tuple[LagrangeSpace, Indices]:
    """Return a space on the cells behind the chosen facets, and its nodes on those facets."""
    rind, used = mesh.part(np.unique(mesh.facet_sides[0][chosen]))
    space = LagrangeSpace(rind, MODEL.stored_data_degree[mesh.dim])
    facets = rind.find_facets(np.searchsorted(used, mesh.facets[chosen]))
    return space, np.unique(space.facet_dofs(facets))


def _tabulated(mesh: Mesh, chosen: Array, values: Array) -> Function:
    """Return stored data as a function that is right along the facets, where alone it is used."""
    space, dofs = _table(mesh, chosen)
    coefficients = np.zeros(space.size)
    coefficients[dofs] = values
    table = Solution(
        Constraints.none(space.mesh), ModelConfig(), polynomial=Polynomial(space, coefficients)
    )
    return parse_function(table, mesh.dim, "the stored Dirichlet data")


def _misfit(solution: Solution, number: int, values: Array) -> float:
    """Return how far stored data are from their callable between the nodes, relative to u."""
    mesh, constraints = solution.mesh, solution.constraints
    if mesh.dim == 1:
        return 0.0
    chosen = constraints.facet_data == number
    points = mesh.place(mesh.facets[chosen], scattered(mesh.dim - 1))
    gaps = constraints.data[number](points) - _tabulated(mesh, chosen, values)(points)
    inside = solution.field(mesh.centroids[:, None], np.arange(len(mesh))).value
    size = max(np.abs(values).max(initial=0), np.abs(inside).max())
    return float(np.nanmax(np.abs(gaps), initial=0) / (size or 1))

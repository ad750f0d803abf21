"""A solution as one file of plain arrays. Opening it runs no code, and needs no other file.

Dirichlet data and a user's distance function are stored as their expressions, which go through
the whitelist again, with the parameters and the tables that they use. Data that were a Python
callable are stored as polynomials on their facets.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.config.schema import ModelConfig
from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.expressions.names import Names, spelled, words_in
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.tables.fields import TableField, fields_in
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.io.archives import read_archive, with_prefix, write_archive
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.models.components.singular_functions import SingularFunctions
from vpinn_lightning.models.constraints import Constraints
from vpinn_lightning.models.envelope import Envelope
from vpinn_lightning.models.initialization import own_network
from vpinn_lightning.models.known_singularities import KnownSingularities
from vpinn_lightning.models.lift import Bubbles, Lift
from vpinn_lightning.models.model import Model, ModelField
from vpinn_lightning.models.solution import Solution
from vpinn_lightning.policies import MODEL


def save_solution(solution: Solution, path: Path) -> None:
    """Write a solution to a file, which is then either whole or as it was before."""
    constraints, core = solution.constraints, solution.core
    header = {
        "model": solution.config.model_dump(mode="json"),
        "data": [function.text for function in constraints.data],
        "envelope": core is not None and core.envelope is not None,
        "parameters": dict(constraints.names.constants),
    }
    arrays: dict[str, Any] = {
        "points": constraints.mesh.points,
        "cells": constraints.mesh.cells,
        "heads": constraints.heads,
        "facet_data": constraints.facet_data,
        "jump_vertices": constraints.jump_vertices,
    }
    arrays |= {f"seam.{number}": seam for number, seam in enumerate(constraints.mesh.seams)}
    for number, function in enumerate(constraints.data):
        for field in fields_in(function.tree):
            prefix = f"field.{number}.{spelled(field.name)}"
            arrays |= {f"{prefix}.{key}": array for key, array in field.arrays().items()}
        if function.text is None:
            space, dofs = _table(constraints.mesh, constraints.facet_data == number)
            arrays[f"table.{number}"] = function(space.points[dofs])
    if core is not None:
        if not core.model.has_perceptron:
            raise InputError(
                "A network of your own needs its code to load. Save a checkpoint instead."
            )
        arrays |= {
            f"model.{key}": value.cpu().numpy() for key, value in core.model.state_dict().items()
        }
        arrays |= core.singular.tables() | core.known.arrays()
    if solution.lift is not None:
        arrays["lift"] = solution.lift.nodal
    if (polynomial := solution.polynomial) is not None:
        arrays |= {"degree": polynomial.space.degree, "polynomial": polynomial.coefficients}
    write_archive(path, header, arrays, compressed=True)


def load_solution(path: Path) -> Solution:
    """Read the solution in a file of any released format, or say why it cannot be read."""
    return read_archive(path, _restore, "solve again")


def _restore(header: dict[str, Any], arrays: Mapping[str, Array]) -> Solution:
    """Rebuild a solution from the parts that its file has."""
    seams = tuple(with_prefix("seam.", arrays).values())
    mesh, config = (
        Mesh(arrays["points"], arrays["cells"], seams=seams),
        ModelConfig(**header["model"]),
    )
    names = Names(header.get("parameters", {}))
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
        network = own_network(config, mesh.dim, heads, arrays.get("model.network.table"))
        model = Model(network, mesh.dim, heads, len(singular))
        state = with_prefix("model.", arrays)
        model.load_state_dict({key: torch.tensor(array) for key, array in state.items()})
        envelope = Envelope.of(constraints, config) if header["envelope"] else None
        solution.core = ModelField(
            model, constraints.heads, envelope, singular, KnownSingularities.from_arrays(arrays)
        )
        if "lift" in arrays:
            solution.lift = Lift(Bubbles(constraints), solution.core, arrays["lift"])
    if "polynomial" in arrays:
        solution.polynomial = Polynomial(
            LagrangeSpace(mesh, int(arrays["degree"])), arrays["polynomial"]
        )
    return solution


def _names(names: Names, number: int, text: str, arrays: Mapping[str, Array]) -> Names:
    """Return the names with the fields that were stored for one of the Dirichlet data."""
    fields = {}
    for word in words_in(text):
        if tables := with_prefix(f"field.{number}.{word}.", arrays):
            fields[word] = TableField.from_arrays(word, tables)
    return Names(names.constants, fields)


def _table(mesh: Mesh, chosen: Array) -> tuple[LagrangeSpace, Indices]:
    """Return a space on the cells behind the chosen facets, and its nodes on those facets."""
    used, cells = np.unique(mesh.cells[np.unique(mesh.facet_sides[0][chosen])], return_inverse=True)
    rind = Mesh(mesh.points[used], cells.reshape(-1, mesh.dim + 1))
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

"""A family as one file of plain arrays. Opening it runs no code, and needs no other file.

It holds the config with its mesh and its tables, the family's mesh, and the coefficients of the
bases. Everything that a bound rests on is computed from those again, so a bound holds whatever the
coefficients are.
"""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.config import load_config
from vpinn_lightning.config.loader import earlier_meshings
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.io.archives import read_archive, with_prefix, write_archive
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies import AUDIT
from vpinn_lightning.problem.builder import Inputs
from vpinn_lightning.problem.family.parametric import ParametricProblem
from vpinn_lightning.reduced_basis.bases import Bases, CertificateBasis
from vpinn_lightning.reduced_basis.setting import Setting

FAMILY_FILE = "family.npz"

_MESH_PARTS = ("cell_groups", "facet_groups", "arrays")


def save_bases(bases: Bases, notes: Mapping[str, Any], path: Path) -> None:
    """Write a family's bases and some `notes` in JSON to a file, which is whole or as it was."""
    setting, parametric = bases.setting, bases.setting.parametric
    given = parametric.inputs.mesh
    header = {
        "config": parametric.config.plain(),
        "files": dict(parametric.inputs.files),
        "is_revolved": given.is_revolved,
        **{part: list(getattr(given, part)) for part in _MESH_PARTS},
        "degree": setting.space.degree,
        "notes": notes,
    }
    arrays: dict[str, Any] = {
        **{f"given.{name}": array for name, array in given.stored().items()},
        "reference": parametric.reference_member,
        "points": setting.mesh.flat_points,
        "cells": setting.mesh.cells,
        "parents": setting.parents,
        "trained": bases.trained,
        "guesses": bases.guesses,
    }
    for part in _MESH_PARTS:
        arrays |= {f"{part}.{n}": item for n, item in enumerate(getattr(given, part).values())}
    for number, basis in enumerate(bases.certificate):
        arrays |= {f"functions.{number}": basis.functions, f"fluxes.{number}": basis.fluxes}
    write_archive(path, header, arrays, compressed=False)


def load_bases(path: Path, parametric: ParametricProblem | None = None) -> tuple[Bases, Any]:
    """Return the bases and the notes in a file. A resumed build passes its own `parametric`."""

    def restore(header: dict[str, Any], arrays: dict[str, Array]) -> tuple[Bases, Any]:
        return _restore(header, arrays, parametric or _parametric(header, arrays)), header["notes"]

    return read_archive(path, restore, "build the family again")


def _parametric(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> ParametricProblem:
    parts: dict[str, Any] = {
        part: {name: arrays[f"{part}.{n}"] for n, name in enumerate(header[part])}
        for part in _MESH_PARTS
    }
    mesh = Mesh.from_stored(with_prefix("given.", arrays), **parts)
    inputs = Inputs(replace(mesh, is_revolved=header["is_revolved"]), header["files"])
    config = load_config(header["config"])
    for meshing in (config, *earlier_meshings(config)):
        with warnings.catch_warnings(action="ignore"), suppress(InputError):  # they have been given
            parametric = ParametricProblem(meshing, inputs, arrays["reference"])
            points = parametric.reference.mesh.flat_points
            if np.array_equal(arrays["points"][: len(points)], points):
                break
    else:  # the nesting of the meshes decides, or the refusal is seen
        with warnings.catch_warnings(action="ignore"):
            return ParametricProblem(config, inputs, arrays["reference"])
    if meshing is not config and (changes := parametric.reference.geometry.changes):
        warn(f"This family keeps the geometry that it was built on: {changes[0]}. Build it again.")
    return parametric


def _restore(
    header: Mapping[str, Any], arrays: Mapping[str, Array], parametric: ParametricProblem
) -> Bases:
    mesh = Mesh(arrays["points"], arrays["cells"])
    parents = arrays["parents"]
    coarse = parametric.reference.mesh.flat
    is_inside = (
        coarse.barycentric(mesh.points[mesh.cells], parents).min() > -AUDIT.nesting_tolerance
    )
    covered = np.bincount(parents, mesh.volumes, len(coarse))
    if not (is_inside and np.allclose(covered, coarse.volumes, AUDIT.nesting_tolerance, 0)):
        raise ValueError("its mesh is no refinement of its problem's")
    setting = Setting(parametric, mesh, parents, header["degree"])

    def functions(name: str) -> Array:
        return np.reshape(list(map(setting.admissible, arrays[name])), (-1, setting.space.size))

    bases = replace(Bases.empty(setting), trained=functions("trained"), guesses=arrays["guesses"])
    if bases.norm is None:
        return bases
    certificate = (
        CertificateBasis.of(
            bases.norm, functions(f"functions.{number}"), arrays[f"fluxes.{number}"]
        )
        for number in range(len(bases.certificate))
    )
    return replace(bases, certificate=tuple(certificate))

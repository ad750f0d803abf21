"""Whether a system's data are usable, and whether a theorem bounds its error.

Whether it has exactly one solution shows only in its discrete equations, in `fem/systems/`.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError, describe_point, warn
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    evaluate,
    finite_values,
    functions_in,
)
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.policies import SYSTEMS
from vpinn_lightning.problem.outputs import BoundaryFlux, Compliance
from vpinn_lightning.problem.singularities.jumps import dirichlet_jumps
from vpinn_lightning.problem.systems.elasticity import check_supports
from vpinn_lightning.problem.systems.exact import strong_residual
from vpinn_lightning.problem.systems.jumps import with_jumps_rounded
from vpinn_lightning.problem.systems.law import applied, given_parts, jet_symbols
from vpinn_lightning.problem.systems.system import System, SystemMaterial
from vpinn_lightning.problem.time.dissipation import failed_assumptions
from vpinn_lightning.problem.time.evolution import Evolution, check_capacities, unmet_initial_value

NO_THEOREM = "among systems, only plane linear elasticity has a theorem for one"


def checked_system(system: System) -> System:
    """Refuse a system with unusable data, or return it with its jumps and failed assumptions."""
    mesh = system.mesh
    points = system.at_any_times(mesh.place(mesh.cells, scattered(mesh.dim, len(mesh))))
    _check_data(system, points)
    _check_diffusion(system, points)
    _check_outputs(system)
    if system.displacements:
        check_supports(system)
    if system.has_exact:
        _check_exact(system, points)

    system, vertices = with_jumps_rounded(system), []
    failures = ["the Dirichlet data jump"] if system.rounded_jumps else []
    for number, name in enumerate(system.names.unknowns):
        jumps, between = map(
            np.concatenate, zip(*map(dirichlet_jumps, system.snapshots(number)), strict=True)
        )
        vertices.append(jumps)
        if len(places := np.vstack([mesh.points[jumps], between])):
            failures.append(
                f"the Dirichlet data of {name} jump at {describe_point(places[0])}, so the "
                "solution has infinite energy"
            )
            warn(f"{failures[-1]}: the data are not met exactly next to the jump.")
    if len(mesh.pinched_vertices):
        where = describe_point(mesh.points[mesh.pinched_vertices[0]])
        failures.append(f"the mesh touches itself in the single point {where}")
        warn(f"{failures[-1]}, where the solution is made continuous. Separate or join the parts.")
    if isinstance(system, Evolution):
        check_capacities(system, points)
        failures += failed_assumptions(system)
    elif not _is_plane_elasticity(system):
        failures.insert(0, NO_THEOREM)
    elif mesh.seams:
        failures.append("the bound of an elastic body does not cover periodic sides")
    jump_vertices = np.unique(np.concatenate(vertices))
    return replace(system, jump_vertices=jump_vertices, failed_assumptions=tuple(failures))


def _is_plane_elasticity(system: System) -> bool:
    """Return whether it is Hooke's law alone, with loads that do not follow the displacement."""
    if not system.displacements == len(system.is_constraint) == 2:
        return False
    given = [each.tree for part in (*system.materials, *system.conditions) for each in part.sources]
    state = [symbol for jet in jet_symbols(2, 2) for symbol in jet]
    return all(material.least_modulus for material in system.materials) and not any(
        tree.has(*state) for tree in given
    )


def _check_data(system: System, points: Array) -> None:
    """Refuse a datum that is not finite. One that depends on the unknowns shows that later."""
    mesh = system.mesh
    on_facets = mesh.place(mesh.facets[mesh.boundary], scattered(mesh.dim - 1, len(mesh)))
    for balances, numbers, places in (
        (system.materials, system.cell_materials, points),
        (system.conditions, system.facet_conditions[mesh.boundary], system.at_any_times(on_facets)),
    ):
        for number, balance in enumerate(balances):
            parts = [
                replace(function, tree=part)
                for function in functions_in(
                    [getattr(balance, key, ()) for key in ("sources", "fluxes", "dirichlet")]
                )
                for part in given_parts(function.tree)
            ]
            finite_values(parts, places[numbers == number])


def _check_diffusion(system: System, points: Array) -> None:
    """Refuse an equation whose own diffusion is given, and is not positive in every direction."""
    dim = system.mesh.dim
    for number, material in enumerate(system.materials):
        own = points[system.cell_materials == number].reshape(-1, points.shape[-1])
        for unknown in np.flatnonzero(~np.array(system.is_constraint)):
            least = _least_diffusion(material, int(unknown), dim, own)
            if not least.min() > 0:
                raise InputError(
                    f"The diffusion of {system.names.unknowns[unknown]} must be positive "
                    f"everywhere, but it is {least.min():.3g} at "
                    f"{describe_point(own[least.argmin()])}. Write an equation that has none as a "
                    "`constraint`."
                )


def _least_diffusion(material: SystemMaterial, unknown: int, dim: int, points: Array) -> Array:
    """Return the least eigenvalue of an unknown's diffusion, along the axes where it is given."""

    def entry(row: int, column: int) -> Any:
        return material.tangent.get((unknown, unknown, row, column), sympy.S.Zero)

    def is_given(row: int, column: int) -> bool:
        return bool(entry(row, column).free_symbols <= set(COORDINATES))

    axes = [axis for axis in range(1, dim + 1) if is_given(axis, axis)]
    if not axes:
        return np.full(len(points), np.inf)
    trees = [entry(*pair) if is_given(*pair) else sympy.S.Zero for pair in product(axes, axes)]
    mu = evaluate(trees, points).reshape(len(points), len(axes), len(axes))
    return np.linalg.eigvalsh(np.nan_to_num(mu + mu.mT) / 2)[:, 0]


def _check_outputs(system: System) -> None:
    """Refuse an output that does not say what it is of, or asks for what the system lacks."""
    for output in system.outputs:
        key = f"outputs.{output.name}"
        if isinstance(output, Compliance):
            if not system.displacements:
                raise InputError(f"{key}: a compliance needs problem.elasticity.")
        elif output.side is not None:
            raise InputError(f"{key}.side is for a contact or an electrode, and a system has none.")
        elif output.of is None and len(system.is_constraint) > 1:
            raise InputError(
                f"{key} needs `of`, which names one of {', '.join(system.names.unknowns)}."
            )
        elif not isinstance(output, BoundaryFlux):
            system.quantity(output.of or system.names.unknowns[0], f"{key}.of")
        elif system.is_constraint[
            system.unknown_number(output.of or system.names.unknowns[0], f"{key}.of")
        ]:
            raise InputError(f"{key}.of: {output.of} has a constraint, and so no flux.")
        elif not np.isin(output.facets, system.mesh.boundary).all():
            raise InputError(
                f"{key}.flux: its group lies inside the domain. Name a part of the boundary."
            )


def _check_exact(system: System, points: Array) -> None:
    """Warn if the true error would be the distance to a function that does not solve the system."""
    name = _unmet_equation(system, points) or _unmet_condition(system)
    if isinstance(system, Evolution):
        name = name or unmet_initial_value(system, points)
    if name:
        warn(
            f"`exact` does not satisfy {name}, so the reported error is only the distance to that "
            "function. Check it, or leave the data to be derived from it."
        )


def _unmet_equation(system: System, points: Array) -> str | None:
    mesh, names, cells = system.mesh, system.names, np.arange(len(system.mesh))
    law, jets = system.cell_law(points, cells), system.exact_jets(points, cells)
    residuals = law.sample(
        [
            [
                strong_residual(
                    source.tree, [part.tree for part in flux], each.exact, names, mesh, ""
                )
                for source, flux in zip(each.sources, each.fluxes, strict=True)
            ]
            for each in system.materials
        ]
    )
    terms = np.abs(law.density(jets))
    tangent = {pair: np.abs(each) for pair, each in law.tangent(jets).items()}
    terms += applied(tangent, np.abs(jets), terms.shape[-1])
    sizes = (terms[..., 0] + terms[..., 1:].sum(axis=-1) / mesh.extent).max(axis=(0, 1))
    is_unmet = np.abs(residuals).max(axis=(0, 1)) > SYSTEMS.exact_misfit * sizes
    return f"the equation of {names.unknowns[is_unmet.argmax()]}" if is_unmet.any() else None


def _unmet_condition(system: System) -> str | None:
    mesh = system.mesh
    sizes = np.abs(
        system.exact_jets(system.at_any_times(mesh.centroids[:, None]), np.arange(len(mesh)))[
            ..., 0
        ]
    ).max(axis=(0, 1))
    for number, component in enumerate(system.components):
        if len(facets := component.dirichlet_facets):
            points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1, len(mesh)))
            points = system.at_any_times(points)
            exact = system.exact_jets(points, mesh.facet_sides[0][facets])[..., number, 0]
            gap = np.abs(exact - component.dirichlet_values(facets, points)).max()
            if gap > SYSTEMS.exact_misfit * sizes[number]:
                return f"the Dirichlet data of {system.names.unknowns[number]}"
    return None

"""Linear isotropic elasticity, as a law whose fluxes are the rows of the stress.

With the Lame constants of the body, or of its plane section, and a thermal strain e0,

    stress = 2 mu strain + (lambda trace(strain) - k e0) I,

where k is E / (1 - nu) in plane stress, and E / (1 - 2 nu) otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.config.problem import BoundaryEntry, ProblemConfig
from vpinn_lightning.errors import InputError, describe_point
from vpinn_lightning.expressions.functions import (
    BRACKET,
    COORDINATES,
    PRIMITIVES,
    Function,
    finite_values,
)
from vpinn_lightning.expressions.names import DISPLACEMENTS, Names
from vpinn_lightning.expressions.parser import parse_function
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.policies import SYSTEMS
from vpinn_lightning.problem.conditions.boundary import is_exact
from vpinn_lightning.problem.systems.equations import (
    Equation,
    EquationGroup,
    UnknownCondition,
    held_at,
    looked_up,
)
from vpinn_lightning.problem.systems.law import NORMAL, jet_symbols
from vpinn_lightning.problem.systems.system import System
from vpinn_lightning.problem.vectors import read_vector


@dataclass(frozen=True)
class ElasticBody(EquationGroup):
    """The equations of the displacement, whose components are a system's first unknowns."""

    config: ProblemConfig
    dim: int

    key = "problem"
    is_constraint = False

    def __post_init__(self) -> None:
        if self.dim == 1 or self.config.coordinates not in (None, "cartesian"):
            raise InputError(
                "problem.elasticity needs a Cartesian 2D or 3D mesh: bars and bodies of revolution "
                "are not supported. Mesh the whole body, or write its law as `equations`."
            )
        if (self._plane is None) == (self.dim == 2):
            raise InputError(
                "problem.elasticity.plane: a 2D mesh needs `stress`, for a thin plate, or "
                "`strain`, for a long body. A 3D mesh takes neither."
            )

    @property
    def unknowns(self) -> tuple[str, ...]:  # type: ignore[override]
        return DISPLACEMENTS[: self.dim]

    def equations(self, region: int, names: Names) -> list[Equation]:
        dim, layers, stress = self.dim, self._layers(region), self._stress(region, names)
        force, key = looked_up(layers, "force", None)
        forces = read_vector(force or (0,), key, dim, names.with_gradient())
        exact, key = looked_up(layers, "exact", None)
        exacts = read_vector(exact, key, dim, names.without_fields()) if exact else [None] * dim
        derives = exact is not None and force is None
        return [
            Equation("problem.elasticity", part.tree, list(row[:dim]), solution, derives)
            for part, row, solution in zip(forces, stress, exacts, strict=False)
        ]

    def sides(
        self, entry: BoundaryEntry, key: str, equations: Sequence[Equation], names: Names
    ) -> list[UnknownCondition]:
        dim, free = self.dim, names.with_solution()
        held = self._components(entry.displacement, f"{key}.displacement", None)
        pulled = self._components(entry.traction, f"{key}.traction", 0)
        pressure = parse_function(entry.pressure or 0, dim, f"{key}.pressure", free).tree
        sides = []
        for value, load, normal, equation in zip(held, pulled, NORMAL, equations, strict=False):
            if value is None:
                name = f"{key}.traction"
                traction = 0 if is_exact(load) else parse_function(load, dim, name, free).tree
                sides.append(
                    UnknownCondition(name, None, traction - pressure * normal, is_exact(load))
                )
            elif load in (0, "0") or is_exact(load):
                sides.append(held_at(value, equation.exact, f"{key}.displacement", names, dim))
            else:
                raise InputError(
                    f"{key} gives one component both a displacement and a traction. Write null for "
                    "the first, or 0 for the second."
                )
        if pressure != 0 and all(
            side.dirichlet is not None or side.derives_source for side in sides
        ):
            raise InputError(
                f"{key}.pressure has no effect where each component has a displacement or an "
                "`exact` traction. Remove it."
            )
        return sides

    def default_entry(self, *, has_exact: bool) -> BoundaryEntry | None:
        return BoundaryEntry(displacement=("exact" if has_exact else 0,))

    def material_keys(self, region: int, names: Names) -> dict[str, Any]:
        stress, (lame, shear, thermal) = self._stress(region, names), self._moduli(region, names)
        pairs = [(0, 0), (1, 1), (2, 2), (0, 1), *([(1, 2), (0, 2)] if self.dim == 3 else [])]
        quantities = {f"stress_{'xyz'[i]}{'xyz'[j]}": BRACKET(stress[i, j]) for i, j in pairs}
        quantities |= {f"stress_{'xyz'[j]}{'xyz'[i]}": BRACKET(stress[i, j]) for i, j in pairs}
        deviator = stress - np.eye(3, dtype=int) * (np.trace(stress) / 3)
        squares = sum(BRACKET(entry) ** 2 for entry in deviator.flat)
        quantities["von_mises"] = PRIMITIVES["sqrt"](3 * squares / 2)
        least = shear + self.dim * lame / 2
        least = min(shear, least) if (shear + least).is_Number else PRIMITIVES["min"](shear, least)
        key = looked_up(self._layers(region), "young", None)[1]
        is_hookean = all(tree.free_symbols <= set(COORDINATES) for tree in (lame, shear, thermal))
        modulus = Function(least, self.dim, key) if is_hookean else None
        return {"quantities": quantities, "least_modulus": modulus}

    def check_moduli(self, region: int, names: Names, points: Array) -> None:
        """Refuse a material that is not stable at some points, unless it depends on an unknown."""
        young, poisson = (self._datum(name, region, names) for name in ("young", "poisson"))
        most = np.nextafter(0.5, 1) if self._plane == "stress" else 0.5
        for datum, low, high, rule in (
            (young, 0, np.inf, "be positive"),
            (poisson, -1, most, "lie between -1 and 0.5. For rubber, give 0.499"),
        ):
            if datum.tree.free_symbols <= set(COORDINATES):
                values = finite_values([datum], points)[..., 0]
                if (is_wrong := (values <= low) | (values >= high)).any():
                    raise InputError(
                        f"{datum.key} is {values[is_wrong][0]:.6g} at "
                        f"{describe_point(points[is_wrong][0])}, but it must {rule}."
                    )

    @property
    def _plane(self) -> str | None:
        assert self.config.elasticity is not None
        return self.config.elasticity.plane

    def _layers(self, region: int) -> list[tuple[str, Any]]:
        own = (
            (f"problem.regions[{region}].elasticity", self.config.regions[region].elasticity)
            if region >= 0
            else None
        )
        return [*([own] if own else []), ("problem.elasticity", self.config.elasticity)]

    def _datum(
        self, name: str, region: int, names: Names, default: float | None = None
    ) -> Function:
        value, key = looked_up(self._layers(region), name, default)
        if value is None:
            raise InputError(f"{key}: this is required. Add it.")
        return parse_function(value, self.dim, key, names.with_gradient())

    def _moduli(self, region: int, names: Names) -> tuple[Any, Any, Any]:
        """Return the trees of lambda, of mu and of the thermal stress k e0."""
        young, poisson, strain = (
            _bracketed(self._datum(name, region, names, default).tree)
            for name, default in (("young", None), ("poisson", None), ("thermal_strain", 0))
        )
        stiffness = young / _bracketed(1 - (1 if self._plane == "stress" else 2) * poisson)
        lame, shear = stiffness * poisson, young / 2
        return lame / _bracketed(1 + poisson), shear / _bracketed(1 + poisson), stiffness * strain

    def _stress(self, region: int, names: Names) -> Array:
        """Return the trees (3, 3) of the stress. In plane stress its last row is zero."""
        lame, shear, thermal = self._moduli(region, names)
        gradient = np.full((3, 3), sympy.S.Zero)
        gradient[: self.dim, : self.dim] = [jet[1:] for jet in jet_symbols(self.dim, self.dim)]
        stress = shear * (gradient + gradient.T)
        for axis in range(2 if self._plane == "stress" else 3):
            stress[axis, axis] += lame * _bracketed(np.trace(gradient)) - thermal
        return stress

    def _components(self, given: Sequence[Any] | None, key: str, default: Any) -> Sequence[Any]:
        """Return a formula for each axis. A single 0 or `exact` stands for all of them."""
        if given is None or (len(given) == 1 and (given[0] in (0, "0") or is_exact(given[0]))):
            return [given[0] if given else default] * self.dim
        if len(given) != self.dim:
            raise InputError(
                f"{key} has length {len(given)}, but the mesh is {self.dim}D. Give {self.dim} "
                "components."
            )
        return given


def _bracketed(tree: Any) -> Any:
    return BRACKET(tree) if tree.is_Add else tree


def check_supports(system: System) -> None:
    """Refuse an elastic body, or a part of one, that its supports leave a rigid motion."""
    mesh = system.mesh
    for body in range(mesh.components.max() + 1):
        corners = mesh.points[mesh.cells[mesh.components == body]].reshape(-1, mesh.dim)
        centre = (corners.min(axis=0) + corners.max(axis=0)) / 2
        size = np.ptp(corners, axis=0).max()
        rows = [np.zeros((1, 6 if mesh.dim == 3 else 3))]
        for axis, component in enumerate(system.components[: mesh.dim]):
            facets = component.dirichlet_facets
            facets = facets[mesh.components[mesh.facet_sides[0][facets]] == body]
            points = mesh.place(mesh.facets[facets], scattered(mesh.dim - 1, len(mesh)))
            rows.append(rigid_motions((points.reshape(-1, mesh.dim) - centre) / size)[:, axis])
        squares, motions = np.linalg.eigh(np.vstack(rows).T @ np.vstack(rows))
        if (is_free := squares <= SYSTEMS.free_motion * squares[-1]).any():
            whole = not mesh.components.any()
            name = "The body" if whole else f"The part of the body near {describe_point(centre)}"
            raise InputError(
                f"{name} is free to {_described(motions[:, is_free], centre, size)}, so its "
                "displacement is not determined. Hold it by a `displacement` in problem.boundary."
            )


def rigid_motions(points: Array) -> Array:
    """Return the translations and then the rotations at points (..., d), as (..., d, 3 or 6)."""
    dim = points.shape[-1]
    padded = np.concatenate([points, np.zeros((*points.shape[:-1], 3 - dim))], axis=-1)
    rotations = [np.cross(axis, padded)[..., :dim] for axis in np.eye(3)[0 if dim == 3 else 2 :]]
    translations = np.broadcast_to(np.eye(dim), (*points.shape, dim))
    return np.concatenate([translations, np.stack(rotations, axis=-1)], axis=-1)


def _described(motions: Array, centre: Array, size: float) -> str:
    """Return in words the rigid motions that some orthonormal columns span."""
    dim = len(centre)
    axes = np.flatnonzero(np.isclose(np.linalg.norm(motions[:dim], axis=1), 1))
    clauses = [f"move along {' and '.join('xyz'[axis] for axis in axes)}"] if len(axes) else []
    if motions.shape[1] > len(axes):
        motion = motions @ np.linalg.svd(motions[dim:])[2][0]
        shift = np.pad(motion[:dim], (0, 3 - dim))
        spin = np.pad(motion[dim:], (3 - len(motion[dim:]), 0))
        pivot = centre + size * np.round(np.cross(spin, shift)[:dim] / (spin @ spin), 9)
        direction = np.round(spin / spin[np.abs(spin).argmax()], 6) + 0
        axis = f"the axis {describe_point(direction)} through " if dim == 3 else ""
        clauses.append(f"rotate about {axis}{describe_point(np.round(pivot / size, 9) * size + 0)}")
    return ", and to ".join(clauses)

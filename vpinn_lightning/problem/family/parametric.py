"""A problem whose data keep their parameters as symbols, so that a member is quick to make."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import sympy

from vpinn_lightning.arrays import Array
from vpinn_lightning.config import Config
from vpinn_lightning.config.problem import ProblemConfig
from vpinn_lightning.errors import InputError, warn
from vpinn_lightning.expressions.functions import (
    COORDINATES,
    STATE,
    Function,
    evaluate,
    functions_in,
    primitive_name,
)
from vpinn_lightning.expressions.names import Names, spelled, words_in
from vpinn_lightning.expressions.parser import as_tree, parse_function
from vpinn_lightning.mesh.insertion import vertex_at
from vpinn_lightning.mesh.refine import Refinement
from vpinn_lightning.policies.family import FAMILY
from vpinn_lightning.problem.builder import Inputs, ProblemBuilder, build_problem
from vpinn_lightning.problem.family.ranges import Ranges
from vpinn_lightning.problem.family.separation import has_parameters
from vpinn_lightning.problem.materials import DirichletCondition, PointSource, RobinCondition
from vpinn_lightning.problem.outputs import Integral, Output
from vpinn_lightning.problem.problem import Problem
from vpinn_lightning.problem.singularities.jumps import (
    advection_is_periodic,
    advection_jumps,
    dirichlet_jumps,
)
from vpinn_lightning.problem.singularities.singular_points import carried_jumps

MOVED_JUMP = (
    "A parameter moves a jump in the Dirichlet data, but a family's geometry is fixed. Give that "
    "place a constant."
)


class ParametricProblem:
    """The problems of a config with ranges. They all share the mesh of its `reference` member."""

    def __init__(self, config: Config, inputs: Inputs, reference: Array | None = None) -> None:
        self.config, self.inputs, self.ranges = config, inputs, Ranges.of(config.problem)
        if config.problem.measurements is not None:
            raise InputError(
                "problem.measurements are for `vpinn solve`. Give a family ranges in place of what "
                "is learned, and then fit it with `vpinn fit`."
            )
        if config.problem.equations or config.problem.elasticity:
            raise InputError(
                "A family of systems or of elastic bodies is not supported. Solve each member with "
                "`vpinn solve`, or write a single equation without `equations`."
            )
        if config.problem.time:
            raise InputError(
                "A family over time is not supported. Solve each member with `vpinn solve`."
            )
        _check_uses(config, self.ranges)
        self.reference_member = self.ranges.typical if reference is None else reference
        builder = ProblemBuilder(
            self.config_at(self.reference_member).problem, config.outputs, inputs
        )
        self.reference = _with_all_sources(builder.problem(), config.problem)
        """A typical member, which shows what all have in common, and what sizes their data have."""
        self._symbols = [sympy.Symbol(f"parameter {name}") for name in self.ranges.names]
        self._names = replace(
            builder.names,
            symbols=dict(zip(map(spelled, self.ranges.names), self._symbols, strict=True)),
        )
        self._builder = builder

    def config_at(self, member: Array) -> Config:
        """Return the config of one member, as `solve` takes it."""
        problem = self.config.problem
        parameters = {**(problem.parameters or {}), **self.ranges.by_name(member)}
        problem = problem.model_copy(update={"parameters": parameters})
        return self.config.model_copy(update={"problem": problem})

    def checked_problem(self, member: Array) -> Problem:
        """Return one member's problem by the slow way of `solve`, with all of its checks."""
        with warnings.catch_warnings(action="ignore"):  # the reference member has given them
            config = self.config_at(member)
            problem = build_problem(config.problem, config.outputs, self.inputs)
        if not np.array_equal(problem.mesh.points, self.reference.mesh.points):
            raise InputError(MOVED_JUMP)
        return problem

    def problem_at(self, member: Array, reference: Problem) -> Problem:
        """Return a linear member's problem, given the reference one on any refinement of its mesh.

        What is quick to check is checked here, and InputError says what fails. The signs of the
        coefficients are left to whoever samples them.
        """
        values = self.values(self._constants, member[None])[0]
        if not np.isfinite(values).all():
            raise InputError(
                "An expression is not finite there. Look for a division by 0 or a root."
            )
        numbers = dict(zip(self._constants, map(as_tree, values), strict=True))
        materials, conditions, weights, strengths = _substituted(self._data, numbers)
        problem = replace(
            reference,
            materials=materials,
            conditions=conditions,
            outputs=tuple(
                replace(output, weight=weight) if _has_own_weight(output) else output
                for output, weight in zip(reference.outputs, weights, strict=True)
            ),
            point_sources=tuple(
                PointSource(
                    vertex, float(sum(datum(reference.mesh.points[vertex]) for datum in summed))
                )
                for (vertex, _), summed in zip(reference.point_sources, strengths, strict=True)
            ),
        )
        self._check_continuity(problem)
        return replace(problem, carried_jumps=carried_jumps(problem))

    @property
    def is_affine(self) -> bool:
        """Whether a member's problem is the reference one with other data, and needs few checks."""
        reference = self.reference
        is_plain = self._is_written_linearly and not len(reference.contact_facets)
        return is_plain and (self.is_symmetric or not reference.is_floating)

    def reference_on(self, refinement: Refinement) -> Problem:
        """Return the reference member on a finer mesh, with data in the form that others' have."""
        problem = self.reference.refined(refinement)
        if not self._is_written_linearly:
            return problem
        return self.problem_at(self.reference_member, problem)

    def corner_problems(self, reference: Problem) -> list[Problem]:
        """Return those of the linear members at some corners of the ranges that are well posed."""
        problems, corners = [], self.ranges.corners(FAMILY.pilot_corners, 0)
        for member in corners if self._is_written_linearly else ():
            with suppress(InputError):  # that member will say what is wrong with it
                problems.append(self.problem_at(member, reference))
        return problems

    def values(self, trees: list[Any], members: Array) -> Array:
        """Return trees of the parameters alone at members (n, k), as (n, trees)."""
        parameters = dict(zip(self._symbols, members.T, strict=True))
        return evaluate(trees, members[:, :0], parameters=parameters)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether no member has any advection."""
        return all(beta.tree == 0 for material in self._data[0] for beta in material.advection)

    @cached_property
    def operator_trees(self) -> list[Any]:
        """The trees of mu, beta, sigma and the Robin coefficients."""
        materials, conditions, *_ = self._data
        data = [
            (material.diffusion_entries, material.advection, material.reaction)
            for material in materials
        ]
        return _trees(
            [
                data,
                [
                    condition.coefficient
                    for condition in conditions
                    if isinstance(condition, RobinCondition)
                ],
            ]
        )

    @cached_property
    def load_trees(self) -> list[Any]:
        """The trees of the sources, and of the Neumann and Robin data."""
        materials, conditions, *_ = self._data
        data = [
            (condition.value, condition.flux)
            for condition in conditions
            if isinstance(condition, RobinCondition)
        ]
        return _trees([[material.source for material in materials], data])

    @cached_property
    def may_move_poles(self) -> bool:
        """Whether the parameters could make a datum unbounded, or change how fast it grows."""
        nodes = (
            node
            for tree in (*self.operator_trees, *self.load_trees)
            for node in sympy.preorder_traversal(tree)
            if node.has(*COORDINATES) and has_parameters(node)
        )
        return any(
            (node.is_Pow and not (node.exp.is_Integer and node.exp > 0))
            or primitive_name(node) in ("log", "log10", "tan", "atanh")
            for node in nodes
        )

    @cached_property
    def dirichlet_trees(self) -> list[Any]:
        """The trees of the Dirichlet data."""
        return _trees(
            [condition for condition in self._data[1] if isinstance(condition, DirichletCondition)]
        )

    @property
    def weight_trees(self) -> list[list[Any]]:
        """For each output, the tree of its weight if it has one."""
        return [_trees(weight) for weight in self._data[2]]

    @property
    def strength_trees(self) -> list[list[Any]]:
        """For each point source, the trees that add up to its strength."""
        return [_trees(summed) for summed in self._data[3]]

    @cached_property
    def diffusion_groups(self) -> Array:
        """A number for each material. Those whose mu varies alike, or not at all, share one."""
        entries = [tuple(_trees(material.diffusion_entries)) for material in self._data[0]]
        keys = [entry if any(map(has_parameters, entry)) else () for entry in entries]
        return np.array([list(dict.fromkeys(keys)).index(key) for key in keys])

    @cached_property
    def _is_written_linearly(self) -> bool:
        """Whether no datum has u in it. Even a source that is linear in u has to be taken apart."""
        return self.reference.is_linear and not any(tree.has(*STATE) for tree in _trees(self._data))

    @cached_property
    def _data(self) -> tuple[Any, Any, Any, Any]:
        """The materials, the conditions, the outputs' weights and the strengths, with symbols."""
        materials, conditions, _, outputs = self._builder.data(self._names)
        materials = tuple(replace(material, exact=None) for material in materials)
        weights = tuple(getattr(output, "weight", None) for output in outputs)
        return materials, conditions, weights, self._strengths(self.config.problem, self._names)

    def _strengths(self, config: ProblemConfig, names: Names) -> tuple[tuple[Function, ...], ...]:
        mesh, given = self.reference.mesh, config.point_sources or ()
        return tuple(
            tuple(
                parse_function(source.strength, mesh.dim, "problem.point_sources", names)
                for source in given
                if vertex_at(mesh, np.array(source.point, dtype=float)) == vertex
            )
            for vertex, _ in self.reference.point_sources
        )

    @cached_property
    def _constants(self) -> list[Any]:
        """The largest branches of the data that have parameters and no coordinate."""

        def branches(node: Any) -> Iterator[Any]:
            if node.has(*COORDINATES):
                for argument in filter(has_parameters, node.args):
                    yield from branches(argument)
            elif has_parameters(node):
                yield node

        return list({branch: None for tree in _trees(self._data) for branch in branches(tree)})

    def _check_continuity(self, problem: Problem) -> None:
        """Refuse a member whose data jump where those of the reference member do not."""
        if self._varies["dirichlet"]:
            data = (
                condition.value
                for condition in problem.conditions
                if isinstance(condition, DirichletCondition)
            )
            may_jump = not all(datum.is_known_continuous for datum in data)
            vertices, inner = dirichlet_jumps(problem, searches_facets=may_jump)
            if len(inner) or not np.isin(vertices, problem.jump_vertices).all():
                raise InputError(MOVED_JUMP)
        if self._varies["advection"]:
            betas = (beta for material in problem.materials for beta in material.advection)
            may_jump = not all(beta.is_known_continuous for beta in betas)
            if (may_jump and advection_jumps(problem)) or not advection_is_periodic(problem):
                raise InputError("The advection jumps inside a region, or across periodic sides.")

    @cached_property
    def _varies(self) -> dict[str, bool]:
        advection = _trees([material.advection for material in self._data[0]])
        trees = {"dirichlet": self.dirichlet_trees, "advection": advection}
        return {name: any(map(has_parameters, tree)) for name, tree in trees.items()}


def _has_own_weight(output: Output) -> TypeGuard[Integral]:
    """Return whether the config gives an output's weight. That of a mean comes from its place."""
    return isinstance(output, Integral) and not output.is_mean


def _with_all_sources(problem: Problem, config: ProblemConfig) -> Problem:
    """Return a problem with the point sources too whose strength is zero, as others' may not be."""
    mesh, sources = problem.mesh, dict(problem.point_sources)
    for source in config.point_sources or ():
        vertex = vertex_at(mesh, np.array(source.point, dtype=float))
        if vertex not in mesh.facets[problem.dirichlet_facets]:
            sources.setdefault(vertex, 0.0)
    return replace(problem, point_sources=tuple(PointSource(*source) for source in sources.items()))


def _trees(data: Any) -> list[Any]:
    """Return the trees in a function, or in nested records and sequences that hold functions."""
    return [function.tree for function in functions_in(data)]


def _substituted(data: Any, numbers: dict[Any, Any]) -> Any:
    """Return such records and tuples, with some branches of their trees replaced by numbers."""
    if isinstance(data, Function):
        tree = data.tree.xreplace(numbers)
        return data if tree is data.tree else replace(data, tree=tree)
    if isinstance(data, tuple):
        return tuple(_substituted(item, numbers) for item in data)
    if is_dataclass(data) and not isinstance(data, type):
        parts = {
            entry.name: _substituted(getattr(data, entry.name), numbers) for entry in fields(data)
        }
        return replace(data, **parts)
    return data


def _check_uses(config: Config, ranges: Ranges) -> None:
    """Refuse a range that would move the geometry, and warn of one that no datum uses."""
    problem = config.problem
    selectors: dict[str, Any] = {
        f"problem.{section}[{index}]": entry
        for section in ("regions", "boundary")
        for index, entry in enumerate(getattr(problem, section) or ())
    }
    for name, output in config.outputs.items():
        selectors |= {f"outputs.{name}.{kind}": place for kind, place in output}
    used = words_in([problem, config.outputs])
    for name in ranges.names:
        for key, entry in selectors.items():
            if spelled(name) in words_in(getattr(entry, "where", None)):
                raise InputError(
                    f"{key}.where uses the parameter {name}, which has a range, but a family's "
                    "geometry is fixed. Give it a single value, and build a family for each."
                )
        if spelled(name) not in used:
            warn(f"problem.parameters.{name} has a range, but no expression uses it.")

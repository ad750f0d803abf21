"""The few members of which all others are combinations, in a family whose data separate.

The factors of the data are read off their expressions. The load of an equation is the residual of
its known part, so its factors are products of the operator's and of that part's. Whatever this
reasoning has missed shows when the combinations are checked against further members, and the
family is then treated as one that does not separate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from vpinn_lightning.arrays import Array, Mask
from vpinn_lightning.estimators.bounds.subgrid_features import (
    FunctionSize,
    HiddenResidual,
    hidden_lift,
)
from vpinn_lightning.estimators.bounds.theorem import FirstOrder
from vpinn_lightning.estimators.outputs.values import total_weight
from vpinn_lightning.estimators.singularities import Pole
from vpinn_lightning.expressions.functions import COORDINATES
from vpinn_lightning.policies import FAMILY
from vpinn_lightning.problem.family.separation import NotSeparableError, factors_of
from vpinn_lightning.problem.singularities.cones import Cone
from vpinn_lightning.reduced_basis.empirical_interpolation import (
    EmpiricalInterpolation,
    check_combination,
)
from vpinn_lightning.reduced_basis.equations import Equations
from vpinn_lightning.reduced_basis.norms import ResidualNorm
from vpinn_lightning.reduced_basis.points import Coefficients

T = TypeVar("T")


class Load(NamedTuple):
    """The load of one equation of one member."""

    vector: Array
    """Its value on every basis function."""
    doubt: Array
    """What a finer rule adds to that."""
    flux_rows: Array
    balance_rows: Array
    quadrature_error: float
    """The dual norm of `doubt`."""
    gross: float


class OutputTerms(NamedTuple):
    """What an output of one member has that does not depend on the bases."""

    numbers: Array
    """Q(v) + R(w) for the two known parts, and the own value of the member's known part."""
    own_functional: Array
    disagreement: float
    gross: float
    total_weight: float


class Weights(NamedTuple):
    """The weights (n, pieces) by which some members are combinations of the pieces."""

    operator: Array
    known: Array
    loads: list[Array]
    outputs: list[Array]
    is_exact: Mask


class Pieces:
    """The pieces on one setting. Making them raises NotSeparableError if there are none."""

    def __init__(self, norm: ResidualNorm) -> None:
        self.norm, self.setting = norm, norm.points.setting
        parametric = self.setting.parametric
        self._read_factors()
        self._equations = lru_cache(FAMILY.remembered_members)(self._new_equations)
        candidates = parametric.ranges.random(FAMILY.candidates, 0, FAMILY.overshoot)
        self.probes = parametric.ranges.random(FAMILY.probes, 1)
        """The members against which the combinations are checked."""

        by_datum = self._by_datum(candidates)
        self._operator = EmpiricalInterpolation(candidates, by_datum["operator"])
        operators = self._each(self._operator.members, self._operator_terms)
        self.operators, self.matrices, self.matrix_doubts, conductances = zip(
            *operators, strict=True
        )
        """For each piece: its coefficients, its matrix, and what a finer rule adds to that."""
        self._conductances = np.array(conductances)
        factors = self._factors(by_datum, self._operator(by_datum["operator"])[0])
        made = {id(by_datum["operator"]): self._operator}
        for factor in factors:
            made[id(factor)] = made.get(id(factor)) or EmpiricalInterpolation(candidates, factor)
        self._interpolations = [made[id(factor)] for factor in factors]
        self._sample()
        self._equations.cache_clear()

    def _read_factors(self) -> None:
        parametric = self.setting.parametric
        data: dict[Any, list[Any]] = {
            "operator": parametric.operator_trees,
            "load": parametric.load_trees,
            "dirichlet": parametric.dirichlet_trees,
        }
        data |= {("weight", n): tree for n, tree in enumerate(parametric.weight_trees)}
        data |= {("strength", n): tree for n, tree in enumerate(parametric.strength_trees)}
        factors = {key: factors_of(trees) for key, trees in data.items()}
        self._trees = list(dict.fromkeys(tree for of_key in factors.values() for tree in of_key))
        self._places = {
            key: np.array([self._trees.index(tree) for tree in of_key])
            for key, of_key in factors.items()
        }
        adjoints = self.setting.adjoints_of(self.setting.reference)
        self._poles = {
            place: [
                singularity.cone.vertex
                for singularity in adjoint.singularities
                if isinstance(singularity, Pole)
            ]
            for place, adjoint in zip(self.setting.bounded, adjoints, strict=True)
        }

    def _by_datum(self, members: Array) -> dict[Any, Array]:
        """Return the factors (n, f) that each kind of datum has for some members."""
        values = self.setting.parametric.values(self._trees, members)
        return {key: values.take(places, axis=1) for key, places in self._places.items()}

    def _factors(self, by_factor: dict[Any, Array], operator_weights: Array) -> list[Array]:
        """Return the factors of the known part, of each equation's load, and of each output."""
        sources = len(self.setting.reference.point_sources)
        outputs = len(self.setting.why_unbounded)
        conductances = operator_weights @ self._conductances
        poles = [by_factor["strength", n] / conductances[:, n, None] for n in range(sources)]
        known = _joined(by_factor["dirichlet"], *poles, is_whole=bool(poles))
        primal = _joined(_products(by_factor["operator"], known), by_factor["load"])
        loads, of_outputs = [primal], []
        for place in range(outputs):
            adjoint, weight = by_factor["operator"][:, :1], by_factor["weight", place]
            if self._poles.get(place):
                adjoint = np.hstack([adjoint, 1 / conductances[:, sources + place, None]])
            if place in self._poles:
                loads.append(_joined(_products(by_factor["operator"], adjoint), weight))
            strengths = (by_factor["strength", n] for n in range(sources))
            of_known = _products(weight, known) if weight.shape[1] > 1 else weight
            of_outputs.append(_joined(_products(primal, adjoint), of_known, *strengths))
        return [known, *loads, *of_outputs]

    def weights(self, members: Array) -> Weights:
        """Return the weights of members (n, k)."""
        by_datum = self._by_datum(members)
        with np.errstate(all="ignore"):
            operator, is_exact = self._operator(by_datum["operator"])
            found, factors = {self._operator: operator}, self._factors(by_datum, operator)
            for interpolation, values in zip(self._interpolations, factors, strict=True):
                if interpolation not in found:
                    found[interpolation], is_own_exact = interpolation(values)
                    is_exact &= is_own_exact
        known, *rest = (found[interpolation] for interpolation in self._interpolations)
        count = 1 + len(self.setting.bounded)
        return Weights(operator, known, rest[:count], rest[count:], is_exact)

    def _sample(self) -> None:
        """Take each quantity of its chosen members, and check it against the probes."""
        count, points = 1 + len(self.setting.bounded), self.norm.points
        known, *rest = (interpolation.members for interpolation in self._interpolations)
        self.known = self._each(known, lambda equations: equations.known)
        self.known_gradients = np.array([points.of_field(piece) for piece in self.known])
        self.loads = [self._each(piece, self._load, n) for n, piece in enumerate(rest[:count])]
        self.outputs = [self._each(piece, self._output, n) for n, piece in enumerate(rest[count:])]
        weights = self.weights(self.probes)
        for row, probe in enumerate(self.probes):
            equations = self._equations(tuple(probe))
            direct = points.of_operator(equations.form)
            for name, direct_piece in direct._asdict().items():
                pieces = [getattr(piece, name) for piece in self.operators]
                check_combination(weights.operator[row], pieces, direct_piece)
            gradients = points.of_field(equations.known)
            check_combination(weights.known[row], self.known_gradients, gradients)
            for number, loads in enumerate(self.loads):
                rows = [np.append(load.flux_rows, load.balance_rows) for load in loads]
                direct_rows = np.append(*self._rows(equations, number))
                check_combination(weights.loads[number][row], rows, direct_rows)
            for place, terms in enumerate(self.outputs):
                numbers, gross = [term.numbers for term in terms], max(term.gross for term in terms)
                direct_numbers = self._output(equations, place).numbers
                check_combination(weights.outputs[place][row], numbers, direct_numbers, gross)

    def _each(self, members: Array, take: Callable[..., T], *arguments: int) -> list[T]:
        return [take(self._equations(tuple(member)), *arguments) for member in members]

    def _new_equations(self, member: tuple[float, ...]) -> Equations:
        """Return a member's equations, unless its data have features that quadrature may miss."""
        equations = Equations(self.setting, np.array(member))
        equations.check_assumptions()
        problem, ones = equations.problem, np.ones(len(self.setting.mesh))
        hidden = HiddenResidual.of(problem, FunctionSize(ones, ones))
        hidden += HiddenResidual.of_weights(problem, problem.outputs)
        if hidden.cells.any() or hidden_lift(replace(problem, carried_jumps=())).any():
            raise NotSeparableError
        return equations

    def _operator_terms(self, equations: Equations) -> tuple[Coefficients, Any, Any, list[float]]:
        """Return a member's operator, and the conductance at each source and at each output."""
        problem, matrix = equations.problem, equations.matrix()
        vertices = [[source.vertex] for source in problem.point_sources]
        vertices += [self._poles.get(place, []) for place in range(len(problem.outputs))]
        conductances = [
            sum(Cone(problem, one).conductance for one in vertex) for vertex in vertices
        ]
        trees = self.setting.parametric.operator_trees
        is_exact = problem.mesh.curving is None and not any(
            tree.has(*COORDINATES) for tree in trees
        )
        doubt = None if is_exact else equations.matrix(finer=True) - matrix
        return self.norm.points.of_operator(equations.form), matrix, doubt, conductances

    def _rows(self, equations: Equations, number: int) -> tuple[Array, Array]:
        residual = self.norm.points.of_densities(equations.residual(number))
        return self.norm.flux_rows(residual), self.norm.balance_rows(residual)

    def _load(self, equations: Equations, number: int) -> Load:
        vector = equations.load(number)
        doubt = equations.load(number, finer=True) - vector
        sizes = self.norm.of_loads(np.array([doubt, vector]))
        return Load(vector, doubt, *self._rows(equations, number), *sizes)

    def _output(self, equations: Equations, place: int) -> OutputTerms:
        output, zero = equations.problem.outputs[place], np.zeros(equations.space.size)
        found = FirstOrder(0.0, 0.0, 0.0, 0.0)
        if place in self.setting.bounded:
            number = 1 + self.setting.bounded.index(place)
            residuals = (equations.residual_after(slot, zero) for slot in (0, number))
            found = equations.first_order(number, *residuals)
        numbers = np.array([found.value, equations.own_value(output, equations.known)])
        weight = total_weight(equations.form, output, absolute=True)
        functional = equations.own_functional(output)
        return OutputTerms(numbers, functional, found.disagreement, found.gross, weight)


def _products(some: Array, others: Array) -> Array:
    """Return all products of two sets of factors (n, f), each of which begins with the factor 1."""
    if others.shape[1] == 1 or some.shape[1] == 1:
        return some if others.shape[1] == 1 else others
    return (some[:, :, None] * others[:, None]).reshape(len(some), -1)


def _joined(first: Array, *others: Array, is_whole: bool = False) -> Array:
    """Return sets of factors as one. Unless `is_whole`, a set of one factor is the constant 1."""
    others = tuple(other for other in others if is_whole or other.shape[1] > 1)
    return np.hstack([first, *others]) if others else first

"""One round of an elastic certificate: the error of a functional's equation, on one mesh.

For a residual R whose solution is e, let phi be its finite-element solution. Then exactly

    |||e|||^2 = 2 R(phi) - |||phi|||^2 + |||e - phi|||^2,

and an equilibrated stress bounds the last term. Everything is taken by two rules, of which the
second has each cell in four pieces. Their difference, with a safety factor, joins the bounds.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.clock import is_time_up
from vpinn_lightning.estimators.bounds.subgrid_features import RoughnessOn
from vpinn_lightning.estimators.elasticity.equilibration import BodyRule, Loads, StressEquilibrator
from vpinn_lightning.estimators.elasticity.korn import RigidConstants, rigid_constants
from vpinn_lightning.expressions.functions import LARGEST_VALUE, evaluate
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.fem.fields import Field
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import shared_energies
from vpinn_lightning.fem.systems.solvers import SystemSolver
from vpinn_lightning.fem.systems.spaces import MixedPolynomial, MixedSpace, degree_within
from vpinn_lightning.mesh.refine import mark_bulk
from vpinn_lightning.mesh.refiner import Refiner
from vpinn_lightning.policies.certificate import AUDIT
from vpinn_lightning.policies.geometry import ENCLOSURE
from vpinn_lightning.policies.systems import ELASTICITY
from vpinn_lightning.problem.outputs import Integral
from vpinn_lightning.problem.systems.law import given_parts
from vpinn_lightning.problem.systems.system import System


class Settled(NamedTuple):
    """What a round knows of the solution e of one functional."""

    phi: MixedPolynomial
    left: list[Loads]
    """What phi leaves of the functional, on each rule."""

    gain: float
    """2 R(phi) - |||phi|||^2, which is at most |||e|||^2."""

    gain_doubt: float
    gaps: Array
    """The root of their sum of squares bounds |||e - phi|||."""

    rounding: float
    """What rounding can add to that."""

    @property
    def gap(self) -> float:
        """The bound of |||e - phi|||."""
        return float(np.linalg.norm(self.gaps)) + self.rounding


class BodyRound:
    """The finite elements and the equilibration of a plane body, of one degree on one mesh."""

    def __init__(self, system: System, degree: int, constants: RigidConstants) -> None:
        self.system, self.space = system, MixedSpace(system, degree)
        self.rules = [BodyRule(SystemForm(system, 2 * degree + 2, parts)) for parts in (1, 2)]
        first = self.rules[0]
        self._solver = SystemSolver(
            first.form, self.space, self.space.matrix(first.tangents), np.zeros(2, dtype=bool)
        )
        self._equilibrator = StressEquilibrator(system, degree, first, constants)
        self.rounding = ELASTICITY.rounding + system.greatest_distortion
        """The fraction of a function's size that rounding can make up."""

    def residuals(self, function: Field) -> tuple[list[Loads], float, float]:
        """Return a function's residual on each rule, its energy norm, and the size of its terms."""
        found = []
        for rule in self.rules:
            jets = rule.form.sample(function)
            found.append(
                rule.gathered(zip(rule.form.blocks, rule.form.densities(jets), strict=True))
            )
        terms = zip(rule.tangents, jets, strict=True)
        norm = (
            sum(
                shared_energies(*term, each).sum()
                for term, each in terms
                if not term[0].is_on_facets
            )
            ** 0.5
        )
        mesh, level = self.system.mesh, max(np.abs(each[..., 0]).max() for each in jets)
        # The rounding of a level shows in a gradient, and on every cell alike.
        of_level = (
            level * np.sqrt((1 / rule.compliances.min(axis=(1, 2))) @ mesh.volumes) / mesh.extent
        )
        return found, float(norm), float(norm + rule.energies(found[-1]).sum() ** 0.5 + of_level)

    def settled(self, functional: Sequence[Loads], size: float = 0.0) -> Settled:
        """Solve for a functional, which is given on each rule. Its terms have about this size."""
        tested = [
            rule.tested(self.space, each) for rule, each in zip(self.rules, functional, strict=True)
        ]
        phi = MixedPolynomial(self.space, self._solver.solve(tested[-1]))
        gains, gaps, lefts, pair = [], [], [], None
        for rule, loads, values in zip(self.rules, functional, tested, strict=True):
            own = rule.stresses(phi)
            energy = rule.energies(own).sum()
            gains.append(2 * values @ phi.coefficients - energy)
            lefts.append(loads._replace(cells=loads.cells - own.cells))
            pair, of_rule, moved = self._equilibrator.settled(rule, lefts[-1], pair)
            gaps.append(of_rule)
        doubts = AUDIT.safety_factor * (moved + np.abs(gaps[1] - gaps[0]))
        rounding = self.rounding * (size + energy**0.5)
        doubt = AUDIT.safety_factor * abs(gains[1] - gains[0]) + 2 * rounding * energy**0.5
        return Settled(phi, lefts, float(gains[1]), float(doubt), gaps[1] + doubts, float(rounding))


class BodyRounds:
    """Rounds on ever finer meshes, which begin on one that resolves the data."""

    def __init__(self, system: System, degree: int | None = None) -> None:
        self.degree = degree or degree_within(
            system, ELASTICITY.highest_degree, ELASTICITY.affordable_unknowns
        )
        self.degree = max(self.degree, ELASTICITY.least_degree)
        self.refiner = Refiner(
            system, max(ELASTICITY.most_unknowns // self.degree**2, len(system.mesh))
        )
        self.hidden = 0.0
        """The fraction of any datum that may still lie between the points of the rules."""
        for _ in range(ENCLOSURE.most_rounds):
            shares = hidden_shares(self.refiner.current)
            self.hidden = float(np.linalg.norm(shares))
            if self.hidden <= ELASTICITY.rounding or not self.refine(np.sqrt(shares)):
                break

    def __iter__(self) -> Iterator[BodyRound]:
        """Yield a round on the present mesh, for as long as that has been refined since the
        last."""
        last = None
        for _ in range(ELASTICITY.most_rounds):
            if (system := self.refiner.current) is last:
                return
            constants, last = rigid_constants(system), system
            if (is_bent := ~np.isfinite(constants.cells)).any():
                self.refiner.bisect(is_bent, 2)
            else:
                yield BodyRound(system, self.degree, constants)

    def refine(self, indicators: Array) -> bool:
        """Refine where some indicators are large, and return whether the budgets allowed that."""
        return not is_time_up() and self.refiner.bisect(mark_bulk(indicators, ELASTICITY.bulk), 2)


def hidden_shares(system: System) -> Array:
    """Return what each cell may hide of a datum from any rule, as a share of that datum's norm."""
    mesh, shares = system.mesh, np.zeros(len(system.mesh))
    of_facets, all_cells = mesh.facet_sides[0], np.arange(len(mesh))
    data: list[tuple[Any, Indices, Indices]] = []
    for balances, numbers, simplices, cells in (
        (system.materials, system.cell_materials, mesh.cells, all_cells),
        (system.conditions, system.facet_conditions, mesh.facets, of_facets),
    ):
        for number, balance in enumerate(balances):
            parts = {part for tree in balance.density for part in given_parts(tree)}
            data += [
                (part, simplices[numbers == number], cells[numbers == number]) for part in parts
            ]
    for output in (each for each in system.outputs if isinstance(each, Integral)):
        data.append((output.weight.tree, mesh.cells[output.cells], output.cells))
        data.append((output.weight.tree, mesh.facets[output.facets], of_facets[output.facets]))
    for tree, simplices, cells in data:
        if (hidden := RoughnessOn(system, simplices)(tree)).any():
            measures = mesh.true_measures(simplices)
            points = mesh.place(simplices, scattered(simplices.shape[1] - 1))
            seen = measures @ (evaluate([tree], points)[..., 0] ** 2).mean(axis=1)
            hidden = np.nan_to_num(hidden, posinf=LARGEST_VALUE).clip(max=LARGEST_VALUE) * np.sqrt(
                measures
            )
            np.add.at(shares, cells, hidden / np.hypot(seen**0.5, np.linalg.norm(hidden)))
    return shares

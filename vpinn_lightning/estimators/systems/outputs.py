"""The outputs of a system: their values for a function, and an estimate of how far off those
are."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vpinn_lightning.arrays import Array, Indices
from vpinn_lightning.estimators.outputs.interval import OutputInterval
from vpinn_lightning.estimators.residual_equation import ErrorField
from vpinn_lightning.fem.fields import Field, Sum
from vpinn_lightning.fem.lagrange import LagrangeSpace, Polynomial
from vpinn_lightning.fem.quadrature import Block, facet_blocks
from vpinn_lightning.fem.systems.corners import is_singular_at
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.spaces import jets_at, jets_on
from vpinn_lightning.mesh.insertion import holding_cells
from vpinn_lightning.policies.outputs import OUTPUTS
from vpinn_lightning.policies.systems import ELASTICITY
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.outputs import BoundaryFlux, Compliance, Integral, Output, PointValue
from vpinn_lightning.problem.systems.law import NORMAL, SystemLaw
from vpinn_lightning.problem.systems.system import System

INEXACT_PLACE = "a curved `where` is followed only approximately"
INFINITE_GRADIENT = "the gradient is infinite there, so no mesh or network can give this a value"


class Integrand(NamedTuple):
    """A part of an output: the integral over a block of a tree in the unknowns, times `weights`."""

    block: Block
    law: SystemLaw
    trees: Sequence[Any]
    """The tree for each of the law's balances."""

    weights: Array | float = 1.0

    def values(self, function: Field) -> Array:
        """Return what is integrated (n, q), for a function."""
        jets = jets_on(function, self.block)
        return self.weights * self.law.sample([[tree] for tree in self.trees], jets)[..., 0]


class SystemOutputs:
    """Evaluates outputs by the rules of one form."""

    def __init__(self, form: SystemForm) -> None:
        self.system, self.form = form.system, form

    @classmethod
    def for_error(cls, error: ErrorField) -> "SystemOutputs":
        """Return those on the mesh of an error field, with rules that suit its degree."""
        assert isinstance(error.problem, System)
        return cls(SystemForm(error.problem, 2 * error.phi.space.degree + 2))

    def estimated(self, output: Output, function: Field, phi: Field, reason: str) -> OutputInterval:
        """Return an output that has no interval, of a function whose error is about phi."""
        own, best = self.value(output, function), self.best_value(output, Sum((function, phi)))
        if isinstance(output, PointValue) and self.is_infinite(output):
            reason = INFINITE_GRADIENT
        known = {"own_value": own, "tolerance": output.tolerance, "error": abs(best - own)}
        return OutputInterval(best, reason=reason, **known)

    def value(self, output: Output, function: Field) -> Any:
        """Return the output of a function itself: a number, or one for each instant."""
        if isinstance(output, PointValue):
            return self._at_point(output, function)
        parts = self.integrands(output)
        return sum(self.form.total(part.block.integrate(part.values(function))) for part in parts)

    def best_value(self, output: Output, function: Field) -> Any:
        """Return the output of a function that is close to the solution.

        A flux where no condition gives it is then far better taken from the weak form, with a test
        function that is 1 there (Babuska and Miller, 1984).
        """
        if not isinstance(output, BoundaryFlux):
            return self.value(output, function)
        mesh, form, unknown = self.system.mesh, self.form, self.unknown_of(output)
        cutoff = Polynomial(LagrangeSpace(mesh, 1), self.cutoff(output))
        is_near, total = cutoff.coefficients != 0, self.value(output, function)
        for block in form.blocks:
            if len(rows := np.flatnonzero(is_near[mesh.cells[block.cells]].any(axis=1))):
                near = block.rows(rows)
                density = self.system.law_on(near).density(jets_on(function, near))[:, :, unknown]
                theta = cutoff.on(near)
                tested = density[..., 0] * theta.value + dot(density[..., 1:], theta.gradient)
                total = total - form.total(near.integrate(tested))
        facets = self.open_facets(unknown)
        for part in self._outflows(facets[is_near[mesh.facets[facets]].any(axis=1)], unknown):
            tested = part.values(function) * cutoff.on(part.block).value
            total = total - form.total(part.block.integrate(tested))
        return total

    def unknown_of(self, output: Output) -> int:
        """Return the place of the unknown that a flux is of."""
        return self.system.unknown_number(output.of or self.system.names.unknowns[0], output.name)

    def open_facets(self, unknown: int) -> Indices:
        """Return the facets on which no condition gives an unknown's flux."""
        held = self.system.components[unknown].dirichlet_facets
        return np.union1d(held, self.system.mesh.twin_facets)

    def cutoff(self, output: Output) -> Array:
        """Return 1 at the vertices of such facets among those of a flux, and else 0."""
        mesh = self.system.mesh
        facets = np.intersect1d(output.facets, self.open_facets(self.unknown_of(output)))
        return 1.0 * np.isin(np.arange(len(mesh.points)), mesh.facets[facets])

    def has_exact_place(self, output: Output) -> bool:
        """Return whether the mesh has the very place that an output is taken over."""
        extent = self.system.mesh.extent
        return (
            max(self.system.geometry.closeness, output.misplaced / extent)
            <= ELASTICITY.exact_place * extent
        )

    def touches_other_flux(self, output: Output) -> bool:
        """Return whether the cutoff of a flux reaches open facets that are not its own."""
        others = np.setdiff1d(self.open_facets(self.unknown_of(output)), output.facets)
        return bool(self.cutoff(output)[self.system.mesh.facets[others]].any())

    def is_infinite(self, output: PointValue) -> bool:
        """Return whether a point value is of a gradient, where that is unbounded."""
        slopes = [symbol for jet in self.system.materials[0].symbols for symbol in jet[1:]]
        has_gradient = any(tree.has(*slopes) for tree in self.quantity(output))
        return has_gradient and is_singular_at(self.system, output.point)

    def integrands(self, output: Output) -> Iterator[Integrand]:
        """Yield the parts of an output that is no point value."""
        system, mesh = self.system, self.system.mesh
        if isinstance(output, Compliance):
            values = [jet[0] for jet in system.materials[0].symbols[: system.displacements]]
            for block, law in self.form.terms:
                works = (zip(each.sources, values, strict=False) for each in law.balances)
                yield Integrand(block, law, [sum(f.tree * u for f, u in work) for work in works])
        elif isinstance(output, BoundaryFlux):
            unknown = self.unknown_of(output)
            is_open = np.isin(output.facets, self.open_facets(unknown))
            yield from self._outflows(output.facets[is_open], unknown)
            for block in self._on_facets(output.facets[~is_open]):
                trees = [condition.sources[unknown].tree for condition in system.conditions]
                yield Integrand(block, system.law_on(block), trees)
        elif isinstance(output, Integral):
            trees = [output.weight.tree * tree for tree in self.quantity(output)]
            for block in self.form.cell_blocks if len(output.cells) else ():
                inside = np.isin(block.cells, output.cells)[:, None]
                yield Integrand(block, system.law_on(block), trees, inside)
            for block in self._on_facets(output.facets):
                shares = np.where(mesh.neighbours[block.cells, block.side] == block.cells, 1, 0.5)
                yield Integrand(
                    block, system.cell_law(block.points, block.cells), trees, shares[:, None]
                )

    def _outflows(self, facets: Indices, unknown: int) -> Iterator[Integrand]:
        system = self.system
        fluxes = (zip(each.fluxes[unknown], NORMAL, strict=False) for each in system.materials)
        trees = [sum(part.tree * normal for part, normal in flux) for flux in fluxes]
        for block in self._on_facets(facets):
            law = replace(system.cell_law(block.points, block.cells), normals=block.normals)
            yield Integrand(block, law, trees)

    def _on_facets(self, facets: Indices) -> Iterator[Block]:
        return map(self.form.placed, facet_blocks(self.system.mesh, facets, self.form.facet_rule))

    def quantity(self, output: Output) -> list[Any]:
        """Return the tree on each material of what an output is of."""
        text = output.of or self.system.names.unknowns[0]
        return self.system.quantity(text, f"outputs.{output.name}.of")

    def _at_point(self, output: PointValue, function: Field) -> Any:
        """Return the mean of its limits from the cells around, of the first one's material."""
        system = self.system
        cells = holding_cells(system.mesh, output.point, OUTPUTS.same_point)
        shares = system.mesh.barycentric(np.tile(output.point, (len(cells), 1, 1)), cells)[
            :, 0
        ].min(axis=1)
        cells = cells[shares >= shares.max() - OUTPUTS.outside_share]
        cells = cells[system.cell_materials[cells] == system.cell_materials[cells].min()]
        count, trees = len(cells), [[tree] for tree in self.quantity(output)]
        points, cells = self.form.at(np.tile(output.point, (count, 1, 1)), cells)
        values = system.cell_law(points, cells).sample(trees, jets_at(function, points, cells))
        return self.form.total(values[:, 0, 0]) / count

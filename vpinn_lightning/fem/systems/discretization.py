"""A system with its test functions and its quadrature."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from scipy import sparse

from vpinn_lightning.fem.discretization import Discretization
from vpinn_lightning.fem.operators import shifted
from vpinn_lightning.fem.quadrature import Block
from vpinn_lightning.fem.systems.forms import SystemForm
from vpinn_lightning.fem.systems.norms import SystemNorms
from vpinn_lightning.fem.systems.spaces import MixedSpace
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.systems.law import Tangent
from vpinn_lightning.problem.systems.system import System, pure_diffusion


@dataclass(eq=False)
class SystemDiscretization(Discretization):
    """The test functions of each equation of a system, all on one mesh."""

    problem: System

    @cached_property
    def mixed(self) -> MixedSpace:
        """The spaces of all the equations' test functions."""
        return MixedSpace(self.problem, self.degree)

    @property
    def test_count(self) -> int:
        return len(self.mixed.owners)

    @cached_property
    def form(self) -> SystemForm:  # type: ignore[override]
        return SystemForm(self.problem, self.precision)

    @property
    def norms(self) -> SystemNorms:
        """The rough solution, and the norms that it gives the unknowns."""
        return SystemNorms.of(self.problem)

    @cached_property
    def energy(self) -> sparse.csr_array:
        """The matrix of the test functions' norm, on the free coefficients."""
        terms = (
            (block, self.test_energy(block))
            for block in SystemForm(self.problem, self.precision).blocks
        )
        return shifted(self.mixed.restrict(self.mixed.matrix(terms)))

    def test_energy(self, block: Block) -> Tangent:
        """Return the tangent of that norm on a block of the mesh."""
        return self.norms.test_energy(block)

    def _materials(self, unknown: int) -> Iterable[Material]:
        """Return the materials that have about the norm of one unknown."""
        return (pure_diffusion(mu, self.mesh) for mu in self.norms.diffusions[unknown])

    @cached_property
    def of_unknowns(self) -> list[Discretization]:
        """For each unknown, the scalar discretisation that has its constraints and its norm."""
        found = []
        for number, component in enumerate(self.problem.components):
            floats = bool(self.norms.floats[number])
            problem = replace(
                component, materials=tuple(self._materials(number)), is_floating=floats
            )
            found.append(
                Discretization(problem, self.degree, self.precision, problem, self.parents)
            )
        return found

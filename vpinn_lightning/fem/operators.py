"""A bilinear form on a constrained space, which is applied and inverted at any contrast.

A sum of floats keeps 16 digits. So the matrix of a stiff inclusion, of a thin layer or of a body
that a weak Robin condition holds has lost its softest modes, and a factorisation knows nothing of
them. Such a form is applied by quadrature, from the differences of the coefficients. It is inverted
by a multilevel method whose levels share one mesh. Each caps the stiffness of the cells lower than
the one before, and so resolves the modes that the one before has lost.
"""

import re
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from vpinn_lightning.arrays import Array
from vpinn_lightning.errors import InputError
from vpinn_lightning.fem.constrained import ConstrainedSpace
from vpinn_lightning.fem.forms import FormTerm, form_matrix
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.mesh.seams import glued_components
from vpinn_lightning.policies import RESOURCES
from vpinn_lightning.problem.problem import Problem

LinearSolve = Callable[[Array], Array]


def sparse_lu(
    matrix: sparse.sparray, order: str, pivot_threshold: float, **options: bool
) -> SuperLU:
    """Return SuperLU's factors. This raises RuntimeError only for a matrix that is singular."""
    try:
        return splu(
            matrix.tocsc(), order, pivot_threshold, options={"SymmetricMode": True, **options}
        )
    except (RuntimeError, SystemError) as error:
        # A size that overflows in a failed allocation is taken for an invalid argument.
        if not re.search("alloc|memory|invalid arguments", str(error), re.IGNORECASE):
            raise
        raise MemoryError(f"SuperLU has run out of memory: {error}") from None


def factorize_reduced(matrix: sparse.csr_array) -> LinearSolve:
    """Return a function that solves with a matrix that has only the unknowns."""
    if not matrix.shape[0]:
        return np.zeros_like
    try:
        factors = sparse_lu(matrix, "MMD_AT_PLUS_A", RESOURCES.pivot_threshold)
    except RuntimeError:
        raise InputError(
            "The problem has no unique solution: its finite-element matrix is singular. "
            "Check problem.reaction and the boundary conditions."
        ) from None
    return factors.solve


def shifted(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return a matrix whose diagonal is raised just past the rounding of its entries."""
    return matrix + sparse.diags_array(RESOURCES.diagonal_shift * matrix.diagonal(), format="csr")


class Stiffness:
    """How stiff the cells of a form are, and the weakest link that holds its solution."""

    def __init__(self, problem: Problem, terms: Iterable[FormTerm]) -> None:
        mesh = problem.mesh
        self.conductivities, absorptions = np.zeros((2, len(mesh)))
        """The integral of mu over each cell."""
        joints = []
        for block, law in terms:
            self.conductivities[block.cells] += block.integrate(law.diffusion.mean_eigenvalue)
            if block.across is None:
                absorptions[block.cells] += block.integrate(np.abs(law.reaction))
            else:
                joints.append(block.integrate(law.reaction))
        cells = self.conductivities / mesh.heights.min(axis=1) ** 2
        self.greatest, self.least = float(cells.max()), float(cells.min())
        self.greatest_hold = float(absorptions.max())
        """The most that a reaction or a Robin condition adds on one cell. It costs no digits."""
        if joints:  # a very good contact is as stiff as a cell, and a very poor one is a weak link
            conductances = np.concatenate(joints)
            self.greatest = max(self.greatest, float(conductances.max()))
            self.least = min(self.least, float(conductances.sum()) or np.inf)
        if absorptions.any():
            parts = glued_components(mesh)
            holds = np.bincount(parts, absorptions)
            holds[parts[mesh.facet_sides[0][problem.dirichlet_facets]]] = np.inf
            self.least = float(holds[holds > 0].min(initial=self.least))

    @property
    def is_ill_conditioned(self) -> bool:
        """Whether the form's matrix has lost too many digits of its softest modes."""
        return self.greatest > RESOURCES.greatest_contrast * self.least > 0

    def capped(self, space: LagrangeSpace, cap: float) -> LagrangeSpace:
        """Return the space whose gradients are shortened, so that no cell is stiffer than a cap.

        A thin cell is softened across its thickness first, and keeps what it conducts along it.
        """
        left, slopes, right = np.linalg.svd(space.mesh.barycentric_gradients[:, 1:])
        limits = np.sqrt(cap / self.conductivities)[:, None]
        maps = left * np.minimum(slopes, limits)[:, None] @ right
        is_capped = (slopes[:, :1] > limits)[..., None]
        return space.with_gradient_maps(np.where(is_capped, maps, space.gradient_maps))


class Operator:
    """The form of some linear terms. Its vectors have the unknowns of a constrained space.

    With a `cap`, it is one of the softer levels of an ill-conditioned form with that `stiffness`.
    """

    def __init__(
        self,
        space: ConstrainedSpace,
        terms: Iterable[FormTerm],
        stiffness: Stiffness | None = None,
        cap: float | None = None,
    ) -> None:
        self.space, self.terms = space, list(terms)
        self.stiffness = stiffness or Stiffness(space.problem, self.terms)
        self._lagrange = space.space if cap is None else self.stiffness.capped(space.space, cap)
        self._cap = cap or self.stiffness.greatest
        self.is_ill_conditioned = (
            self.stiffness.is_ill_conditioned
            and self._cap > RESOURCES.contrast_per_level * self.stiffness.least
        )

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Its matrix, which is shifted if rounding could have made it singular."""
        lagrange = self._lagrange
        matrix = self.space.restrict(form_matrix(lagrange, self.terms))
        return shifted(matrix) if self.is_ill_conditioned else matrix

    def in_subspace(self, space: ConstrainedSpace, embedding: sparse.csr_array) -> "Operator":
        """Return the same form on a subspace, whose unknowns `embedding` takes to these."""
        operator = Operator(space, self.terms, self.stiffness)
        if not self.is_ill_conditioned:  # this is cheaper than assembling
            operator.matrix = sparse.csr_array(embedding.T @ self.matrix @ embedding)
        return operator

    def functional(self, coefficients: Array) -> Array:
        """Return a(u, v) by quadrature, for any u of the Lagrange space and each basis v."""
        lagrange, total = self._lagrange, np.zeros(len(coefficients))
        for block, law in self.terms:
            u = lagrange.sample(coefficients, block)
            total += lagrange.test(block, law.lower_order_terms(u), law.flux(u))
        return total

    def __matmul__(self, unknowns: Array) -> Array:
        if not self.is_ill_conditioned:
            return np.asarray(self.matrix @ unknowns)
        return self.space.gather(self.functional(self.space.expand(unknowns)))

    def solve(self, load: Array) -> Array:
        """Return the unknowns of the solution for a load on them."""
        solution, last_gain = self._cycle(load), np.inf
        for _ in range(RESOURCES.most_cycles if self.is_ill_conditioned else 0):
            residual = load - self @ solution
            step = self._cycle(residual)
            if not (gain := abs(residual @ step)) < last_gain / 2:
                break  # only rounding is left
            solution, last_gain = solution + step, gain
            if gain <= np.finfo(float).eps ** 2 * abs(load @ solution):
                break
        return solution

    def solve_whole(self, load: Array) -> Array:
        """Return that solution, where both it and the load are in the whole Lagrange basis."""
        return self.space.expand(self.solve(self.space.gather(load)))

    @cached_property
    def solve_with_matrix(self) -> LinearSolve:
        """The solve with `matrix`, which leaves out the softest modes if that is shifted."""
        return factorize_reduced(self.matrix)

    @cached_property
    def _softer(self) -> "Operator":
        cap = self._cap / RESOURCES.contrast_per_level
        return Operator(self.space, self.terms, self.stiffness, cap)

    def _cycle(self, load: Array) -> Array:
        """Return an approximate solution by a V-cycle, whose smoother is this level's matrix."""
        direct = self.solve_with_matrix
        solution = direct(load)
        for solve in (
            (direct, self._softer._cycle, direct, direct) if self.is_ill_conditioned else ()
        ):
            solution = solution + solve(load - self @ solution)
        return solution

"""Guaranteed bounds of the energy error, on a mesh that is refined until they can be trusted."""

from dataclasses import dataclass

import numpy as np

from vpinn_lightning.arrays import Array, Indices, Mask
from vpinn_lightning.estimators.bracket import Bracket, Subject, bracket
from vpinn_lightning.fem.discretization import gather_indicators
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.mesh.refine import bisect, mark_bulk
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.problem.model import Problem, describe_point
from vpinn_lightning.trial.lift import Blending
from vpinn_lightning.trial.solution import Solution

DEGREES = {
    1: ((10, 20_000), (4, np.inf)),
    2: ((7, 600), (5, 2500), (4, 8000), (3, np.inf)),
    3: ((5, 200), (4, 2000), (3, 10_000), (2, np.inf)),
}
"""The polynomial degree of a certificate, for up to so many cells."""
FEW_TRIANGLES, HIGHEST_DEGREE = 200, 10
"""On so few, twice the tests' degree is tried first, which is cheaper than refining."""
TIGHT, LOOSE = 1.15, 1.6
"""Of upper / lower: refinement aims at the first while it is cheap, and else at the second."""
SAFETY = 2
"""The bounds are widened by this many times the disagreement between the two rules."""
WANTED_DOUBT, GREATEST_DOUBT = 0.03, 0.15
"""Fractions of the upper bound: refinement aims at the first, and past the second it is void."""
TIGHTENING_ROUNDS, MAX_ROUNDS = 3, 12
CHEAP_CELLS = {1: 40_000, 2: 16_000, 3: 400}
SPARE_CELLS = {1: 20_000, 2: 4000, 3: 2000}


@dataclass(frozen=True)
class Certificate:
    """lower <= sqrt(a(e, e)) <= upper. With no claim they are 0 and inf, and `reason` says why."""

    upper: float
    lower: float
    relative: float
    """`upper` over sqrt(integral of mu |grad u|^2) of the function."""
    cells: Array
    """Indicators whose squares add up to the square of `upper`."""
    reason: str | None = None

    @classmethod
    def declined(cls, mesh: Mesh, reason: str) -> "Certificate":
        return cls(np.inf, 0.0, np.inf, np.full(len(mesh), np.inf), reason)

    def numbers(self) -> dict[str, float] | None:
        if self.reason is not None:
            return None
        return {"upper": self.upper, "lower": self.lower, "relative": self.relative}

    def widened(self, margin: float) -> "Certificate":
        if self.reason is not None or margin == 0 or self.upper == 0:
            return self
        factor = 1 + margin / self.upper
        return Certificate(
            factor * self.upper,
            max(self.lower - margin, 0.0),
            factor * self.relative,
            factor * self.cells,
        )


def certify_subject(
    problem: Problem, subject: Subject, least_degree: int = 1, first_degree: int = 1
) -> tuple[Certificate, Problem]:
    """With the problem on the mesh that it ended on. `first_degree` holds until that is refined."""
    original = problem.mesh
    if problem.defects:
        return Certificate.declined(original, "; ".join(problem.defects)), problem
    parents, tightenings = np.arange(len(original)), 0
    for _ in range(MAX_ROUNDS):
        mesh = problem.mesh
        # Refinement may double the cells before it lowers the degree.
        size = max(len(original), len(mesh) // 2)
        degree, most = next(it for it in DEGREES[mesh.dim] if size <= it[1])
        used = max(degree, least_degree, first_degree if mesh is original else 1)
        it = bracket(problem, subject.on_finer_mesh(parents), used)
        outcome = _conclude(it, mesh, original, parents), problem

        marked, children = _marked(it, tighten=tightenings < TIGHTENING_ROUNDS), 2**mesh.dim
        is_cheap = len(mesh) + children * marked.sum() <= min(2 * most, CHEAP_CELLS[mesh.dim])
        if not (is_cheap and degree >= least_degree) and it.upper <= LOOSE * it.lower:
            marked = _marked(it, tighten=False)
        spare = (len(original) + SPARE_CELLS[mesh.dim] - len(mesh)) // children
        if marked.sum() > spare:
            marked = it.spikes
        if not 0 < marked.sum() <= spare:
            break
        tightenings += _is_resolved(it) and not it.spikes.any()
        refinement = bisect(mesh, marked, times=mesh.dim)
        problem, parents = problem.refined(refinement), parents[refinement.parent_cells]
    return outcome


def _marked(it: Bracket, *, tighten: bool) -> Mask:
    marked = it.spikes
    if not _is_resolved(it) or (tighten and it.doubt > WANTED_DOUBT * it.upper + it.rounding):
        marked = marked | mark_bulk(it.disagreement, 0.9)
    if tighten and it.upper > TIGHT * it.lower + 100 * it.rounding:
        marked = marked | mark_bulk(it.remainder, 0.9)
    return marked


def _conclude(it: Bracket, mesh: Mesh, original: Mesh, parents: Indices) -> Certificate:
    if not _is_resolved(it):
        where = describe_point(mesh.centroids[np.argmax(it.disagreement)])
        return Certificate.declined(
            original,
            f"the integrals are not resolved near {where}, where two quadrature rules disagree. "
            "Refine the mesh there, and give any jump in the data a region of its own",
        )
    cells = gather_indicators(it.cells, parents)
    margin = SAFETY * it.doubt + it.rounding + 1e-9 * it.upper
    upper = it.upper + margin
    cells *= upper / (np.linalg.norm(cells) or 1)
    relative = upper / it.norm if it.norm > 0 else np.inf
    if max(upper, it.norm) <= 1e3 * it.rounding:  # a constant solution, found to rounding
        relative = 0.0
    return Certificate(upper, max(it.lower - margin, 0.0), relative, cells)


def _is_resolved(it: Bracket) -> bool:
    return bool(it.doubt <= GREATEST_DOUBT * it.upper + 100 * it.rounding)


def certify_solution(problem: Problem, solution: Solution, test_degree: int = 1) -> Certificate:
    """`problem` is on the solution's mesh. The error lies beyond what the tests could see."""
    field, polynomial = solution.field, solution.polynomial
    lift = None
    if solution.core is None:  # an interpolant has its Dirichlet data at its nodes only
        lift = Blending(solution.constraints.with_one_head(), WeakForm(problem, 2))(field)
    least_degree = 1 + max(test_degree, polynomial.space.degree if polynomial else 0)
    is_small = problem.mesh.dim == 2 and len(problem.mesh) <= FEW_TRIANGLES
    first_degree = min(2 * test_degree, HIGHEST_DEGREE) if is_small else 1
    return certify_subject(problem, Subject(field, lift), least_degree, first_degree)[0]

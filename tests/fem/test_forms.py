import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad

from tests.support import discretization_of, full_operator, problem_of
from vpinn_lightning.fem import solvers
from vpinn_lightning.fem.dissection import dissection_blocks
from vpinn_lightning.fem.forms import WeakForm
from vpinn_lightning.fem.lagrange import LagrangeSpace
from vpinn_lightning.loss.dual_norm import DualNorm
from vpinn_lightning.policies import RESOURCES

MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri, 3: skfem.MeshTet}
ELEMENTS = [
    (1, 1, skfem.ElementLineP1),
    (1, 2, skfem.ElementLineP2),
    (2, 1, skfem.ElementTriP1),
    (2, 2, skfem.ElementTriP2),
    (2, 3, skfem.ElementTriP3),
    (2, 4, skfem.ElementTriP4),
    (3, 1, skfem.ElementTetP1),
    (3, 2, skfem.ElementTetP2),
]


@pytest.mark.parametrize(("dim", "degree", "element"), ELEMENTS)
def test_assembly_agrees_with_scikit_fem(dim, degree, element):
    """Polynomial data, so that both are exact, and functions that lie in both spaces."""
    robin = [{"group": "right", "robin": {"coefficient": 3, "value": "1 + x"}}, {"dirichlet": 0}]
    data = {"diffusion": "2 + x", "exact": None, "source": "x^2", "boundary": robin}
    problem = problem_of(full_operator(dim, 3, **data))
    mesh = problem.mesh
    theirs = MESHES[dim](mesh.points.T.copy(), mesh.cells.T.copy())
    order = 8 if dim == 3 else 2 * degree + 2
    inside = skfem.Basis(theirs, element(), intorder=order)
    right = theirs.facets_satisfying(lambda x: x[0] == 1)
    side = skfem.FacetBasis(theirs, element(), facets=right, intorder=order)

    @skfem.BilinearForm
    def a(u, v, w):
        x = w.x
        beta = np.array([1 + x[0], -x[0], x[min(1, dim - 1)]][:dim])
        return (2 + x[0]) * dot(grad(u), grad(v)) + (dot(beta, grad(u)) + (1 + x[0] ** 2) * u) * v

    matrix = a.assemble(inside) + skfem.BilinearForm(lambda u, v, w: 3 * u * v).assemble(side)
    load = skfem.LinearForm(lambda v, w: w.x[0] ** 2 * v).assemble(inside)
    load += skfem.LinearForm(lambda v, w: (1 + w.x[0]) * v).assemble(side)

    space, form = LagrangeSpace(mesh, degree), WeakForm(problem, 2 * degree + 2)
    assert space.size == inside.N
    to_ours = inside.probes(space.points.clip(1e-14, 1 - 1e-14).T).toarray()
    ours = to_ours.T @ space.assemble(form.operator(space)) @ to_ours
    np.testing.assert_allclose(ours, matrix.toarray(), atol=1e-10)
    np.testing.assert_allclose(form.load(space) @ to_ours, load, atol=1e-11)


def test_energy_is_the_symmetric_part_even_where_advection_jumps():
    regions = [{"where": "x > 0.5", "advection": [0.2, 1]}]
    problem = problem_of(full_operator(2, 4, regions=regions))
    space, form = LagrangeSpace(problem.mesh, 2), WeakForm(problem, 10)
    free = space.off_facets(problem.dirichlet_facets)
    a, energy = (
        space.assemble(matrices_of(space)).toarray()[free][:, free]
        for matrices_of in (form.operator, form.energy)
    )
    np.testing.assert_allclose((a + a.T) / 2, energy, atol=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_whitening_gives_the_dual_norm(dim):
    discretization = discretization_of(full_operator(dim, {1: 150, 2: 9, 3: 4}[dim]))
    energy = discretization.space.assemble(discretization.form.energy(discretization.space))[
        discretization.free
    ][:, discretization.free]
    space = discretization.space
    blocks = dissection_blocks(space.mesh.centroids, space.dofs, space.size)[discretization.free]
    order = np.argsort(blocks)
    energy = energy[order][:, order]
    whitening = DualNorm(energy, blocks[order], torch.device("cpu"))
    columns = np.random.default_rng(0).normal(size=(energy.shape[0], 3))
    white = whitening.apply_(torch.tensor(columns)).numpy()
    assert len(whitening.blocks) > 2
    np.testing.assert_allclose(
        white.T @ white, columns.T @ np.linalg.solve(energy.toarray(), columns)
    )


@pytest.mark.parametrize("advection", [0, [3, 1]])
def test_the_iterative_solver_agrees_with_the_direct_one(advection, tune):
    discretization = discretization_of(full_operator(2, 8, advection=advection), degree=3)
    arguments = discretization.constrained, discretization.form.terms
    load = discretization.form.load(discretization.space)
    direct = solvers.Solver(*arguments).solve(load, 1e-10)
    tune(RESOURCES, direct_unknowns={2: 0}, advective_direct_unknowns={2: 0})
    solver = solvers.Solver(*arguments)
    np.testing.assert_allclose(solver.solve(load, 1e-10), direct, atol=1e-8)
    free = discretization.free
    left = solver.embedding.T @ (load[free] - solver.operator @ solver.solve(load, 0.5)[free])
    assert np.abs(left).max() < 1e-12

"""Problems and helpers that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import vpinn_lightning as vp
from vpinn_lightning.fem.auto_discretization import discretize
from vpinn_lightning.optim.gauss_newton import GaussNewton
from vpinn_lightning.problem.builder import build_problem

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the acceptance inputs are absent")

SHAPES = {1: "interval", 2: "square", 3: "cube"}
EXACT = {1: "exp(x) * sin(3*x)", 2: "exp(x) * sin(2*y) + x*y", 3: "exp(x) * sin(2*y + z) + x*y"}
MIXED = [
    {"group": "right", "robin": {"coefficient": "2 + x", "value": "exact"}},
    {"dirichlet": "exact"},
]


def full_operator(dim, cells=2, **more):
    """Variable mu, beta and sigma, with a Robin side."""
    return {
        "mesh": {"shape": SHAPES[dim], "cells": cells},
        "diffusion": "2 + sin(x)" if dim == 1 else "2 + sin(x + 2*y)",
        "advection": ["1 + x", "-x", "y"][:dim],
        "reaction": "1 + x^2",
        "exact": EXACT[dim],
        "boundary": MIXED,
    } | more


def two_materials(dim, contrast=100.0, cells=2):
    """The exact solution kinks at x = 1/2, so that its flux is continuous."""
    across = {1: "1", 2: "(1 + sin(2*y))", 3: "(1 + sin(2*y + z))"}[dim]
    return {
        "mesh": {"shape": SHAPES[dim], "cells": cells},
        "exact": f"sin(2*x - 1) * {across}",
        "regions": [
            {
                "where": "x > 0.5",
                "diffusion": contrast,
                "exact": f"sin(2*x - 1) * {across} / {contrast}",
            }
        ],
    }


def config(problem, width=6, depth=2, degree=2, **overrides):
    """A small set-up on the mesh as it is. A key `a__b` stands for `a.b`."""
    content = {
        "problem": problem,
        "model": {"width": width, "depth": depth},
        "discretization": {"test_degree": degree},
    }
    return vp.load_config(
        content, {key.replace("__", "."): value for key, value in overrides.items()}
    )


def problem_of(problem):
    return build_problem(vp.load_config({"problem": problem}).problem)


def discretization_of(problem, **options):
    return discretize(config(problem, **options))


def trained(source, steps):
    module = vp.VPINN(source)
    if steps:
        GaussNewton([module.residual], steps=steps).step()
    return module


def points_in(mesh, count, seed=0):
    """Random points (n, 1, d), and their cells."""
    random = np.random.default_rng(seed)
    cells = random.integers(len(mesh), size=count)
    barycentric = random.dirichlet(np.ones(mesh.dim + 1), size=(count, 1))
    return mesh.place(mesh.cells[cells], barycentric), cells


def finite_difference(function, points, step=1e-6):
    axes = np.eye(points.shape[-1])
    slopes = [
        (function(points + step * e) - function(points - step * e)) / (2 * step) for e in axes
    ]
    return np.stack(slopes, axis=-1)


def torch_gradient(function, points):
    at = torch.tensor(points.reshape(-1, points.shape[-1]), requires_grad=True)
    return torch.autograd.grad(function(at).sum(), at)[0].numpy().reshape(points.shape)


def write_mesh(path, points, triangles):
    import meshio

    meshio.write(path, meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("triangle", triangles)]))
    return str(path)


def frame(path):
    """A square with a square hole, whose four corners are re-entrant."""
    from vpinn_lightning.mesh.shapes import box

    mesh = box([[-1.5, 1.5]] * 2, 6)
    return write_mesh(path, mesh.points, mesh.cells[np.abs(mesh.centroids).max(axis=1) > 0.5])


def step_file(statements, name="part.step"):
    """Write the `part` that some statements of Netgen's make. Its libraries stay out of this
    process."""
    code = f"from netgen.occ import *; {statements}; part.WriteStep({name!r})"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    return Path(name).absolute()

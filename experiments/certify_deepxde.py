"""Certify a network trained with DeepXDE: float32, with boundary data that it only nearly meets.

Run with `DDE_BACKEND=pytorch python experiments/certify_deepxde.py`.
"""

import deepxde as dde
import numpy as np
import torch

import vpinn_lightning as vp

PROBLEM = {"mesh": {"shape": "square", "cells": 8}, "source": "2*pi**2 * sin(pi*x) * sin(pi*y)"}


def residual(x: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    laplacian = dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1)
    return laplacian + 2 * np.pi**2 * torch.sin(np.pi * x).prod(dim=1, keepdim=True)


def true_error(network: torch.nn.Module) -> float:
    """The H1 seminorm of network - sin(pi x) sin(pi y), by a tensor Gauss rule."""
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(40))
    x = ((torch.cartesian_prod(nodes, nodes) + 1) / 2).requires_grad_()
    error = network(x.float())[:, 0] - torch.sin(np.pi * x).prod(dim=1)
    (gradient,) = torch.autograd.grad(error.sum(), x)
    return float((weights.kron(weights) / 4 @ gradient.square().sum(dim=1)).sqrt())


dde.config.set_random_seed(0)
square = dde.geometry.Rectangle([0, 0], [1, 1])
boundary = dde.icbc.DirichletBC(square, lambda x: 0, lambda x, on_boundary: on_boundary)
data = dde.data.PDE(square, residual, boundary, num_domain=500, num_boundary=100)
model = dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
model.compile("adam", lr=5e-3, loss_weights=[1, 100], decay=("step", 500, 0.5))
model.train(iterations=1500)

print(f"true H1 error: {true_error(model.net):.3e}")
bounds = vp.certify({"problem": PROBLEM}, model.net)
print(f"certified:     between {bounds.lower:.3e} and {bounds.upper:.3e}")

"""Certify a network over space and time that DeepXDE has trained on the heat equation.

It is in float32, and it meets neither its initial nor its boundary values exactly. Run with
`DDE_BACKEND=pytorch python experiments/certify_deepxde_heat.py`.
"""

import deepxde as dde
import numpy as np
import torch

import vpinn_lightning as vp

DIFFUSION = 0.4
PROBLEM = {"mesh": {"shape": "interval"}, "time": 1, "diffusion": DIFFUSION, "initial": "sin(pi*x)"}


def residual(points: torch.Tensor, u: torch.Tensor) -> torch.Tensor:
    rate = dde.grad.jacobian(u, points, i=0, j=1)
    return rate - DIFFUSION * dde.grad.hessian(u, points, i=0, j=0)


def true_error(network: torch.nn.Module) -> float:
    """The greatest value of the norm that is bounded, by Gauss's and the midpoint rule."""
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(60))
    times = torch.linspace(0, 1, 4001, dtype=torch.float64)
    points = torch.cartesian_prod(times, (nodes + 1) / 2).flip(1).requires_grad_()
    x, t = points.T
    error = network(points.float())[:, 0] - torch.exp(-DIFFUSION * np.pi**2 * t) * torch.sin(
        np.pi * x
    )
    (gradient,) = torch.autograd.grad(error.sum(), points)
    stored, slopes = (
        each.detach().view(len(times), -1) ** 2 @ weights / 2 for each in (error, gradient[:, 0])
    )
    dissipated = torch.cat([torch.zeros(1), (DIFFUSION * slopes[1::2] / 2000).cumsum(0)])
    return float((stored[::2] + dissipated).max().sqrt())


dde.config.set_random_seed(0)
domain = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
conditions = [
    dde.icbc.DirichletBC(domain, lambda points: 0, lambda points, on_boundary: on_boundary),
    dde.icbc.IC(
        domain, lambda points: np.sin(np.pi * points[:, :1]), lambda points, at_start: at_start
    ),
]
data = dde.data.TimePDE(
    domain, residual, conditions, num_domain=500, num_boundary=80, num_initial=80
)
model = dde.Model(data, dde.nn.FNN([2, 20, 20, 20, 1], "tanh", "Glorot normal"))
model.compile("adam", lr=5e-3, decay=("step", 700, 0.5))
model.train(iterations=2500)

print(f"true error: {true_error(model.net):.3e}")
bounds = vp.certify({"problem": PROBLEM}, model.net)
print(f"certified:  at most {bounds.upper:.3e}, and at the end at least {bounds.lower:.3e}")

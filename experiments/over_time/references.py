"""Solutions of the problems in this folder, which share no code with the package."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
Sampled = tuple[np.ndarray, np.ndarray]
"""Evenly spread points with the time last, and the solution's values there."""


def grid(left: float, right: float, end: float, count: int = 401) -> Sampled:
    x, t = np.meshgrid(np.linspace(left, right, count), end * (np.arange(50) + 1 / 2) / 50)
    return x.ravel(), t.ravel()


def heat() -> Sampled:
    x, t = grid(0, 1, 1)
    return np.column_stack([x, t]), np.exp(-0.4 * np.pi**2 * t) * np.sin(np.pi * x)


def two_species() -> Sampled:
    x, t = grid(0, 1, 2)
    both, left = np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x), np.exp(-2 * t)
    return np.column_stack([x, t]), np.column_stack([left * both, (1 - left) * both])


def wire() -> Sampled:
    (x, t), k = grid(0, 1, 0.1), np.pi * np.arange(1, 400, 2)[:, None]
    heated = (4 / k**3 * (1 - np.exp(-k * k * t)) * np.sin(k * x)).sum(axis=0)
    return np.column_stack([x, t]), np.column_stack([1 - x, heated])


def quench() -> Sampled:
    (x, t), k = grid(0, 1, 0.2), np.pi * np.arange(1, 400, 2)[:, None]
    return np.column_stack([x, t]), (4 / k * np.exp(-k * k * t) * np.sin(k * x)).sum(axis=0)


def burgers() -> Sampled:
    """Cole and Hopf's formula, by Hermite's rule."""
    (x, t), nu, (nodes, weights) = (
        grid(-1, 1, 1, 1001),
        0.01 / np.pi,
        np.polynomial.hermite.hermgauss(200),
    )
    y = x[:, None] - np.sqrt(4 * nu * t)[:, None] * nodes
    kernel = weights * np.exp(-np.cos(np.pi * y) / (2 * np.pi * nu))
    return np.column_stack([x, t]), -(np.sin(np.pi * y) * kernel).sum(axis=1) / kernel.sum(axis=1)


def moving_spot() -> Sampled:
    x, y, t = points = np.random.default_rng(0).random((3, 40_000))
    squares = (x - 0.5 - np.cos(np.pi * t) / 4) ** 2 + (y - 0.5 - np.sin(np.pi * t) / 4) ** 2
    return points.T, np.exp(-30 * squares)


def allen_cahn() -> Sampled:
    """Strang's splitting, with the exact flow of the reaction and a Fourier series."""
    x, step, points, values = np.linspace(-1, 1, 4096, endpoint=False), 2e-4, [], []
    u, damping = x**2 * np.cos(np.pi * x), np.exp(-1e-4 * step * (np.pi * np.arange(2049)) ** 2)

    def reacted(u: np.ndarray) -> np.ndarray:
        return u / np.sqrt(u**2 + (1 - u**2) * np.exp(-5 * step))

    for number in range(1, 5001):
        u = reacted(np.fft.irfft(damping * np.fft.rfft(reacted(u))))
        if number % 100 == 50:
            points.append(np.column_stack([x, 0 * x + number * step])[::4])
            values.append(u[::4])
    return np.vstack(points), np.concatenate(values)


REFERENCES = {
    each.__name__: each
    for each in (heat, two_species, wire, quench, burgers, moving_spot, allen_cahn)
}


def relative_error(name: str, solution: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return a solution's relative error in L2, for the worst of its unknowns."""
    points, values = REFERENCES[name]()
    errors = np.linalg.norm(solution(points) - values, axis=0)
    return float(np.max(errors / np.linalg.norm(values, axis=0)))

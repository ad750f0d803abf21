"""Seeded tables of every kind on the unit square, each with SciPy's own reading of its data."""

import meshio
import numpy as np
from scipy.interpolate import LinearNDInterpolator, NearestNDInterpolator, RegularGridInterpolator
from scipy.spatial import Delaunay

SQUARE = {"shape": "square", "cells": 3}
CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1.0]])
ENDS = [{"group": "left", "dirichlet": 0}, {"group": "right", "dirichlet": 1}]


def write_csv(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="")
    return str(path)


def nodes(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def values(*shape, seed=0):
    return np.exp(np.random.default_rng(seed).normal(size=shape))


def scattered(count, seed=1):
    return np.vstack([CORNERS, np.random.default_rng(seed).uniform(0.05, 0.95, (count, 2))])


def unstructured(path, **data):
    points = scattered(12, seed=5)
    cells = [("triangle", Delaunay(points).simplices)]
    meshio.write(path, meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), cells, **data))
    return str(path)


def matrix(folder, interpolation="nearest"):
    data, centres = values(4, 5), [(np.arange(n) + 0.5) / n for n in (5, 4)]
    entry = {"file": write_csv(folder / "k.csv", "", data), "interpolation": interpolation}
    inner = RegularGridInterpolator(centres, data.T, interpolation)
    low, high = np.array([own[[0, -1]] for own in centres]).T
    return SQUARE, entry, lambda points: inner(points.clip(low, high))


def smooth_matrix(folder):
    return matrix(folder, "linear")


def grid(folder, interpolation="linear"):
    axes, data = ([-0.1, 0.23, 0.5, 0.81, 1], [0, 0.37, 0.6, 1.2]), values(5, 4)
    order = np.random.default_rng(2).permutation(data.size)
    file = write_csv(folder / "k.csv", "x,y,k", nodes(*axes)[order], data.ravel()[order])
    entry = {"file": file, "interpolation": interpolation}
    return unstructured(folder / "a.vtu"), entry, RegularGridInterpolator(axes, data, interpolation)


def stepped_grid(folder):
    return grid(folder, "nearest")


def cloud(folder, interpolation="linear"):
    points, data = scattered(16), values(20)
    file = write_csv(folder / "k.csv", "x,y,k", points, data)
    kind = LinearNDInterpolator if interpolation == "linear" else NearestNDInterpolator
    return SQUARE, {"file": file, "interpolation": interpolation}, kind(points, data)


def stepped_cloud(folder):
    return cloud(folder, "nearest")


def cell_array(folder):
    triangles = Delaunay(scattered(12, seed=5))
    data = values(len(triangles.simplices))
    mesh = unstructured(folder / "a.vtu", cell_data={"K": [data]})
    return mesh, {"array": "k"}, lambda points: data[triangles.find_simplex(points)]


def point_array(folder):
    data = values(16)
    mesh = unstructured(folder / "a.vtu", point_data={"k": data})
    return mesh, {"array": "k"}, LinearNDInterpolator(scattered(12, seed=5), data)


FILES = [matrix, smooth_matrix, grid, stepped_grid, cloud, stepped_cloud]
KINDS = [*FILES, cell_array, point_array]

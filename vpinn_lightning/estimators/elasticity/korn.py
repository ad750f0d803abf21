"""The constants by which the energy on a cell bounds a displacement, up to a rigid motion.

A cell that lies in a disc of radius R, and is star-shaped about the concentric one of radius r, has
an inf-sup constant of the divergence of at least  beta = sin(psi / 2),  where  sin(psi) = r / R
(Costabel and Dauge, 2015). That gives Korn's inequality

    |grad w - its mean rotation|^2  <=  (1 + 2 / beta^2) |strain of w|^2.

Poincare's inequality and the trace inequality of the flat cell do the rest.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from vpinn_lightning.arrays import Array
from vpinn_lightning.estimators.bounds.inequalities import poincare_constants, trace_constants
from vpinn_lightning.estimators.bounds.majorant import least_diffusion
from vpinn_lightning.expressions.functions import Function
from vpinn_lightning.fem.quadrature import facet_blocks
from vpinn_lightning.mesh.gauss_rules import Rule
from vpinn_lightning.mesh.topology import Mesh
from vpinn_lightning.policies.systems import ELASTICITY
from vpinn_lightning.problem.laws.linear import dot
from vpinn_lightning.problem.systems.system import System, pure_diffusion


class RigidConstants(NamedTuple):
    """The C in  |w - a rigid motion| <= C |||w|||,  where one motion serves a cell and its
    sides."""

    cells: Array
    sides: Array
    """For the norm on each side, (cells, 3)."""


def rigid_constants(system: System) -> RigidConstants:
    """Return those of a plane body. They are infinite on a cell that is not star-shaped."""
    mesh, stretch = system.mesh, system.mesh.stretch_bounds
    moduli = (cast(Function, material.least_modulus) for material in system.materials)
    materials = tuple(replace(pure_diffusion(1, mesh), diffusion=modulus) for modulus in moduli)
    least = least_diffusion(replace(system.components[0], materials=materials))
    of_gradient = np.sqrt(korn_constants(mesh) / (2 * least))
    return RigidConstants(
        of_gradient * np.sqrt(stretch.greatest_volume) * poincare_constants(mesh),
        (of_gradient * np.sqrt(stretch.greatest))[:, None] * trace_constants(mesh),
    )


def korn_constants(mesh: Mesh) -> Array:
    """Return 1 + 2 / beta^2 for each cell, with the discs about the image of its incentre."""
    shares = mesh.facet_areas / mesh.facet_areas.sum(axis=1, keepdims=True)
    centres = mesh.place(mesh.cells, shares[:, None])
    inner, outer = np.full(len(mesh), np.inf), np.zeros(len(mesh))
    along = np.linspace(0, 1, 2 if mesh.curving is None else ELASTICITY.shape_samples)
    rule = Rule(np.column_stack([1 - along, along]), np.ones(len(along)))
    for block in facet_blocks(mesh, np.arange(len(mesh.facets)), rule):
        cells, offsets = block.cells, block.points - centres[block.cells]
        inner[cells] = np.minimum(inner[cells], dot(offsets, np.asarray(block.normals)).min(axis=1))
        outer[cells] = np.maximum(outer[cells], np.linalg.norm(offsets, axis=-1).max(axis=1))
    sines = (inner / outer * np.where(mesh.is_curved, ELASTICITY.shape_safety, 1)).clip(0)
    with np.errstate(divide="ignore"):
        return np.asarray(1 + 2 / np.sin(np.arcsin(sines) / 2) ** 2)

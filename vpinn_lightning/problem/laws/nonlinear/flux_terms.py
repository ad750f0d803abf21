"""Setting apart a flux that depends on the gradient of u, or that has a vector added to it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from vpinn_lightning.errors import InputError
from vpinn_lightning.expressions.functions import GRADIENT, LARGEST_VALUE, STATE, evaluate
from vpinn_lightning.policies import NONLINEAR
from vpinn_lightning.problem.laws.nonlinear.extension import (
    NOT_POSITIVE,
    Extender,
    is_never_negative,
)
from vpinn_lightning.problem.laws.nonlinear.reference import Piece, dirichlet_samples
from vpinn_lightning.problem.laws.nonlinear.strong_monotonicity import monotonicity_constant
from vpinn_lightning.problem.laws.nonlinear.terms import FluxTerm, Limit
from vpinn_lightning.problem.materials import Material
from vpinn_lightning.problem.problem import Problem


def needs_flux_term(material: Material) -> bool:
    """Return whether a material's flux is more than mu(x, u) grad u."""
    entries = material.diffusion_entries
    return bool(material.added_flux) or any(entry.tree.has(*GRADIENT) for entry in entries)


class Scales(NamedTuple):
    """What a problem's data say of its solution, with nothing solved."""

    value: float
    flux: float
    """What the sources and the Neumann data put in, for each unit of the boundary's area."""
    slope: float
    """The range of the Dirichlet data over the size of the domain."""

    @classmethod
    def of(cls, problem: Problem, pieces: Sequence[Piece], reference: float) -> "Scales":
        """Return them for a problem whose laws are defined at a `reference` value."""
        mesh = problem.mesh
        sizes = (np.abs(piece.sample(piece.source.tree, reference)) for piece in pieces)
        inflow = sum(
            np.nan_to_num(size, posinf=0).mean(axis=1) @ piece.measures
            for size, piece in zip(sizes, pieces, strict=True)
        )
        area = mesh.true_measures(mesh.facets[mesh.boundary]).sum()
        rise = np.ptp(dirichlet_samples(problem)[1]) if len(problem.dirichlet_facets) else 0.0
        return cls(reference, float(inflow / area), float(rise / mesh.extent))


def with_flux_term(material: Material, piece: Piece, scales: Scales) -> tuple[Material, str | None]:
    """Return a material whose own mu is linear, with its whole flux beside it.

    Return also the assumption of the bounds that this flux is not shown to meet, if any.
    """
    mu, written = material.diffusion, material.flux_trees
    given = [part for part in (*material.diffusion_entries, *material.added_flux) if part.tree != 0]
    keys = " with ".join(dict.fromkeys(part.key for part in given if part.tree.has(*STATE)))
    term, plain = material.nonlinearity, replace(material, added_flux=())
    if not keys:
        flux = FluxTerm(tuple(written), 1.0, is_affine=True) if material.added_flux else None
        return replace(plain, nonlinearity=replace(term, flux=flux)), None

    extend = Extender(keys, partial(piece.sample, u=scales.value))
    components = tuple(map(extend, written))
    slope, secant = _typical_state(components, piece, scales, keys)
    constant = None if extend.limits else monotonicity_constant(written, piece, slope, secant)
    if mu.tree.has(*STATE) and constant is None and not is_never_negative(least := extend(mu.tree)):
        extend.limits.append(Limit(least, mu.key, NOT_POSITIVE))
    term = replace(
        term,
        flux=FluxTerm(components, secant, is_affine=False),
        limits=(*term.limits, *extend.limits),
    )
    stand_in = replace(mu, tree=sympy.Float(constant or secant))
    failure = f"the flux of {keys} is not known to be strongly monotone"
    material = replace(plain, diffusion=stand_in, tensor=(), nonlinearity=term)
    return material, None if constant else failure


def _typical_state(
    flux: Sequence[Any], piece: Piece, scales: Scales, key: str
) -> tuple[float, float]:
    """Return the size of a gradient that the data call for, and the flux's secant there."""
    dim, sizes = len(flux), np.geomspace(1e-12, 1e12, NONLINEAR.balance_samples)
    points, direction = piece.few_points(len(sizes)), np.full(dim, dim**-0.5)
    ahead, behind = (
        evaluate(flux, points, scales.value, gradient=sign * sizes[:, None, None] * direction)
        for sign in (1, -1)
    )
    with np.errstate(all="ignore"):
        fluxes = np.median((ahead - behind) @ direction, axis=1) / 2
    if not len(usable := np.flatnonzero((fluxes > 0) & (fluxes < LARGEST_VALUE))):
        raise InputError(
            f"{key}: the flux does not point along the gradient at any size of it that was tried, "
            "so nothing diffuses. Look for a wrong sign, or a division by 0."
        )
    is_enough = (fluxes[usable] >= scales.flux) & (sizes[usable] >= scales.slope)
    if (scales.flux or scales.slope) and is_enough.any():
        chosen = usable[is_enough.argmax()]
    else:
        chosen = usable[np.abs(np.log(sizes[usable])).argmin()]
    return float(sizes[chosen]), float(f"{fluxes[chosen] / sizes[chosen]:.3g}")

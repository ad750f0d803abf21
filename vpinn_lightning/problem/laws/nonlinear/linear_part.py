"""Splitting data that depend on u into a linear problem and its nonlinear terms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy

from vpinn_lightning.errors import warn
from vpinn_lightning.expressions.enclosures import with_constant_exponent
from vpinn_lightning.expressions.functions import (
    BRACKET,
    GRADIENT,
    SOLUTION,
    STATE,
    Function,
    derivative,
)
from vpinn_lightning.expressions.sample_points import scattered
from vpinn_lightning.mesh.seams import glued_components
from vpinn_lightning.problem.laws.nonlinear.algebra import (
    are_proportional,
    factor_in_solution,
    without_signs,
)
from vpinn_lightning.problem.laws.nonlinear.extension import (
    NOT_POSITIVE,
    Extender,
    on_physical_branch,
)
from vpinn_lightning.problem.laws.nonlinear.flux_terms import (
    Scales,
    needs_flux_term,
    with_flux_term,
)
from vpinn_lightning.problem.laws.nonlinear.limits import check_dirichlet_data
from vpinn_lightning.problem.laws.nonlinear.monotonicity import (
    is_continuous_in_solution,
    never_rises,
)
from vpinn_lightning.problem.laws.nonlinear.reference import Piece, pieces_of, reference_value
from vpinn_lightning.problem.laws.nonlinear.terms import Nonlinearity, NonlinearTraits, at_value
from vpinn_lightning.problem.materials import Material, RobinCondition
from vpinn_lightning.problem.problem import Problem

SEVERAL_LAWS = (
    "mu is not one function of u times a function of position throughout the domain, so "
    "Kirchhoff's transform does not make its operator linear"
)
IN_CONTACT = "mu depends on u and there is a contact, so the operator is not known to be monotone"
ADVECTED = "mu depends on u and there is advection, so the operator is not known to be monotone"


class _SetApart(NamedTuple):
    """A material or a condition with its nonlinearity set apart, and what was found of that."""

    data: Any
    radiation_key: str | None = None
    failure: str | None = None


def with_nonlinearities_separated(problem: Problem) -> Problem:
    """Return the problem with no u in its data, and with whatever had it as a `Nonlinearity`.

    Data that are linear in u become a reaction or a Robin coefficient, and the problem stays
    linear. Each assumption of the bounds that cannot be established gives a warning.
    """
    data = [*problem.materials, *problem.conditions]
    has_flux = any(map(needs_flux_term, problem.materials))
    if not (has_flux or any(each.tree.has(*STATE) for part in data for each in _functions(part))):
        return problem
    pieces = list(pieces_of(problem))
    present = [piece for piece in pieces if piece is not None]
    reference = reference_value(problem, present)
    has_diffusion = not has_flux and any(
        material.diffusion.tree.has(SOLUTION) for material in problem.materials
    )
    found = [
        _SetApart(datum) if piece is None else _with_source(piece, reference, has_diffusion)
        for datum, piece in zip(data, pieces, strict=True)
    ]
    count = len(problem.materials)
    materials = [split.data for split in found[:count]]
    conditions = [split.data for split in found[count:]]
    failures, factor = [split.failure for split in found], None
    if has_diffusion:
        factor = _kirchhoff_factor(problem.materials, reference)
        failures.append(
            SEVERAL_LAWS if factor is None else None if problem.is_symmetric else ADVECTED
        )
        failures.append(IN_CONTACT if len(problem.contact_facets) else None)
        materials = [
            _with_diffusion(material, piece, reference, factor, problem.has_tensor)
            for material, piece in zip(materials, present, strict=False)
        ]
    if has_flux:
        scales = Scales.of(problem, present, reference)
        for number, piece in enumerate(present[:count]):
            materials[number], failure = with_flux_term(materials[number], piece, scales)
            failures.append(failure)
    problem = replace(problem, materials=tuple(materials), conditions=tuple(conditions))
    if not problem.nonlinearities:
        return problem

    radiation = tuple(dict.fromkeys(split.radiation_key for split in found if split.radiation_key))
    failed = tuple(dict.fromkeys(filter(None, failures)))
    problem = replace(
        problem,
        nonlinear=NonlinearTraits(
            reference,
            has_diffusion,
            factor,
            radiation,
            problem.ignores_level or _is_held_by_linear_part(problem),
            has_flux,
            tuple(
                (material.diffusion.key, float(material.diffusion.tree))
                for material in materials
                if (flux := material.nonlinearity.flux) and not flux.is_affine
            ),
        ),
        failed_assumptions=(*problem.failed_assumptions, *failed),
    )
    check_dirichlet_data(problem)
    for failure in failed:
        warn(f"{failure}: there will be no error bound, only an estimate.")
    return problem


def _functions(data: object) -> Sequence[Function]:
    if isinstance(data, Material):
        return data.diffusion, data.reaction, data.source, *data.advection
    return (data.coefficient, data.value) if isinstance(data, RobinCondition) else ()


def _with_source(piece: Piece, reference: float, has_diffusion: bool) -> _SetApart:
    """Set apart the term n of a piece's net source, with any advection that depends on u.

    Terms that are linear in u join the reaction, unless the rest is not monotone without them.
    If mu depends on u, a linear reaction is no part of the norm, and so it joins that term.
    """
    source, reaction = piece.source, piece.reaction
    terms = sympy.Add.make_args(without_signs(source.tree))
    given = sympy.Add(*(term for term in terms if not term.has(*STATE)))
    terms = [term for term in terms if term.has(*STATE)]
    keys, sigma = [source.key] if terms else [], reaction.tree
    if sigma.has(*STATE) or (has_diffusion and sigma != 0):
        terms.append(-(BRACKET(sigma) if sigma.is_Add else sigma) * SOLUTION)
        keys, sigma = [*keys, reaction.key], sympy.S.Zero
    own = piece.data
    if isinstance(own, Material) and any(beta.tree.has(*STATE) for beta in own.advection):
        pairs = zip(own.advection, GRADIENT, strict=False)
        terms += [-BRACKET(beta.tree) * slope for beta, slope in pairs if beta.tree != 0]
        keys.append(own.advection[0].key)
        own = replace(own, advection=tuple(replace(b, tree=sympy.S.Zero) for b in own.advection))

    def separated(linear: Any) -> _SetApart:
        new_source = replace(source, tree=given + at_value(linear, 0))
        new_reaction = replace(reaction, tree=sigma - derivative(linear, SOLUTION))
        if isinstance(own, Material):
            data: Material | RobinCondition = replace(own, source=new_source, reaction=new_reaction)
        else:
            data = replace(own, value=new_source, coefficient=new_reaction)
        rest = sympy.Add(*terms) - linear
        return (
            _SetApart(data)
            if rest == 0
            else _with_term(piece, data, rest, " with ".join(keys), reference)
        )

    linear = sympy.Add(*(term for term in terms if _is_linear(term) and not has_diffusion))
    slope = derivative(linear, SOLUTION)
    if linear == sympy.Add(*terms):
        return separated(linear)
    if slope.is_Number and slope < 0 and (found := separated(linear)).failure is None:
        return found
    return separated(sympy.S.Zero)


def _is_linear(tree: Any) -> bool:
    is_plain = is_continuous_in_solution(tree) and not tree.has(*GRADIENT)
    return is_plain and not derivative(tree, SOLUTION).has(SOLUTION)


def _with_term(
    piece: Piece, data: Material | RobinCondition, written: Any, key: str, reference: float
) -> _SetApart:
    """Return linear data with a nonlinear term, on its physical branch if that is monotone."""
    term, is_monotone = _extended(piece, written, key, reference)
    physical, limits = on_physical_branch(written, key)
    if limits and not is_monotone:
        radiation, is_monotone = _extended(piece, physical, key, reference)
        if is_monotone:
            radiation = replace(radiation, limits=(*radiation.limits, *limits))
            return _SetApart(replace(data, nonlinearity=radiation), radiation_key=key)
    cause = f"the heat that {key} puts in may rise with u"
    if written.has(*GRADIENT):
        cause = f"the term of {key} depends on the gradient of u"
    failure = f"{cause}, so the problem is not known to be monotone and may have several solutions"
    return _SetApart(replace(data, nonlinearity=term), failure=None if is_monotone else failure)


def _extended(piece: Piece, written: Any, key: str, reference: float) -> tuple[Nonlinearity, bool]:
    """Return a net source that is defined for every u, and whether it is shown never to rise."""
    extend = Extender(key, partial(piece.sample, u=reference))
    term = Nonlinearity(extend(written), limits=tuple(extend.limits))
    return term, never_rises(term.source, written, term.limits, piece.simplices)


def _kirchhoff_factor(materials: Sequence[Material], reference: float) -> Any | None:
    """Return m(u) with m(u0) = 1, if every entry of every material's mu is a multiple of it."""
    entries = (entry.tree for material in materials for entry in material.diffusion_entries)
    first, *others = factors = [factor_in_solution(tree) for tree in entries if tree != 0]
    if first is None or any(
        factor is None or not is_continuous_in_solution(factor) for factor in factors
    ):
        return None
    if not all(are_proportional(first, other) for other in others):
        return None
    first = first.replace(lambda node: node.is_Pow, with_constant_exponent)
    return BRACKET(first) / float(Function(at_value(first, reference), 1)(np.zeros(1)))


def _with_diffusion(
    material: Material, piece: Piece, reference: float, factor: Any | None, as_matrix: bool
) -> Material:
    """Return a material whose own mu is frozen at the reference value, with mu(x, u) beside it."""
    if not material.diffusion.tree.has(SOLUTION) and not any(
        entry.tree.has(SOLUTION) for entry in material.tensor
    ):
        return material

    def frozen(function: Function) -> Function:
        return replace(function, tree=at_value(function.tree, reference))

    extend = Extender(material.diffusion.key, partial(piece.sample, u=reference))
    if factor is not None:
        positive = extend.positive(extend(factor), NOT_POSITIVE)
        entries = [frozen(entry).tree * positive for entry in material.diffusion_entries]
    else:
        least = extend.positive(extend(material.diffusion.tree), NOT_POSITIVE)
        entries = [extend(entry.tree) for entry in material.tensor] or [least]
    if as_matrix and not material.tensor:
        entries = list(entries[0] * sympy.eye(material.diffusion.dim))
    term = material.nonlinearity or Nonlinearity()
    return replace(
        material,
        diffusion=frozen(material.diffusion),
        tensor=tuple(map(frozen, material.tensor)),
        nonlinearity=replace(term, diffusion=tuple(entries), limits=(*term.limits, *extend.limits)),
    )


def _is_held_by_linear_part(problem: Problem) -> bool:
    """Return whether every part of the mesh has Dirichlet data, or a linear reaction or alpha."""
    mesh, cells = problem.mesh, np.arange(len(problem.mesh))
    points = mesh.place(mesh.cells, scattered(mesh.dim))
    reaction = problem.by_material(lambda material, at: material.reaction(at), points, cells)
    is_held = np.count_nonzero(reaction, axis=1) > 0
    has_alpha = [
        isinstance(condition, RobinCondition) and condition.coefficient.tree != 0
        for condition in problem.conditions
    ]
    robin = np.flatnonzero(np.isin(problem.facet_conditions, np.flatnonzero(has_alpha)))
    is_held[mesh.facet_sides[0][np.union1d(problem.dirichlet_facets, robin)]] = True
    return bool(np.bincount(glued_components(mesh), is_held).all())

"""The choice among the three ways to evaluate a family's members."""

from contextlib import suppress
from functools import cached_property

from vpinn_lightning.errors import InputError
from vpinn_lightning.problem.family.separation import NotSeparableError
from vpinn_lightning.reduced_basis.affine_terms import Pieces
from vpinn_lightning.reduced_basis.assembled import Assembled
from vpinn_lightning.reduced_basis.bases import Bases
from vpinn_lightning.reduced_basis.norms import ResidualNorm
from vpinn_lightning.reduced_basis.separated import Separated, SeparatedParts
from vpinn_lightning.reduced_basis.unreduced import Unreduced

Evaluator = Separated | Assembled | Unreduced


class Evaluators:
    """Makes the fastest evaluator for any bases that have this norm, and so one setting."""

    def __init__(self, norm: ResidualNorm | None) -> None:
        self.norm = norm

    @cached_property
    def _parts(self) -> SeparatedParts | None:
        assert self.norm is not None
        with suppress(NotSeparableError, InputError):  # an ill-posed member will say so itself
            return SeparatedParts(Pieces(self.norm))
        return None

    def __call__(self, bases: Bases) -> Evaluator:
        if self.norm is None:
            return Unreduced(bases)
        return Assembled(bases) if self._parts is None else Separated(bases, self._parts)

"""The finite-element peers share these rules, so that their times compare."""

REPEATS = 3
"""Each solve is run up to this many times, and the fastest counts, to lessen timing noise."""

REFINEMENT = 1.12
"""The cells a side grow by this small factor, so that no target is overshot by much."""


def finer(cells: int) -> int:
    """Return the cells a side of the uniform mesh that follows one with so many."""
    return max(cells + 1, round(REFINEMENT * cells))

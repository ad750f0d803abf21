"""The three kinds of number in a policy. Each field says by its type which kind it is."""

from typing import Annotated, TypeVar

T = TypeVar("T")

Limit = Annotated[T, "limit"]
"""A cap on work, size or memory. It has to have some value, and ordinary problems stay below it."""

Margin = Annotated[T, "margin"]
"""A threshold for what counts as rounding or as safe. It follows from float64 or from a formula."""

Tuned = Annotated[T, "tuned"]
"""A trade between accuracy and time. A new value needs a measurement on more than one problem."""

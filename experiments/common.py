"""What the experiments share: where they write, and how they print."""

from collections.abc import Iterable, Sequence
from pathlib import Path

OUT = Path("out/experiments")
IMAGES = Path(__file__).parents[1] / "docs" / "images"


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print("| " + " | ".join(columns) + " |\n|" + "---|" * len(columns), flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def scientific(value: float, digits: int) -> str:
    return f"{value:.{digits}e}".replace("e-0", "e-")


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if 0.1 <= abs(value) < 1000 else scientific(value, 1)

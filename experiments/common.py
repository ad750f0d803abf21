"""What the experiments share: where they write, how they print, and a fresh process."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

OUT = Path("out/experiments")
IMAGES = Path(__file__).parents[1] / "docs" / "images"


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return what a function gives in a process of its own, which has its own peak of memory."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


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

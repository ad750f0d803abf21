"""This module shows one progress bar: of a training, of a search or of a family."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Self

from lightning.pytorch import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TaskID,
    TextColumn,
    TimeElapsedColumn,
)

from vpinn_lightning.errors import printable


def _bar(label: str, *, shown: bool = True, counts: bool = True) -> tuple[Progress, TaskID]:
    """Return a progress bar on standard error, and the id of its one task.

    A stream that is not a terminal gets the last state only.
    """
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        *((BarColumn(bar_width=12), MofNCompleteColumn()) if counts else ()),
        TimeElapsedColumn(),
        TextColumn("{task.fields[numbers]}"),
        console=Console(stderr=True),
        auto_refresh=False,
        redirect_stdout=False,
        disable=not shown,
    )
    return bar, bar.add_task(printable(label)[:20], numbers="")


@contextmanager
def trial_counter(
    total: int, *, shown: bool, label: str = "trials"
) -> Iterator[Callable[[list[float | None]], None]]:
    """Yield a function that updates a bar of `total` trials, which is drawn only if `shown`.

    Call the function with the values of all the trials that have ended, with None for a trial that
    has no value.
    """
    bar, task = _bar(label, shown=shown)

    def update(values: list[float | None]) -> None:
        best = min((value for value in values if value is not None), default=None)
        numbers = "" if best is None else f"best {best:.2e}"
        bar.update(task, total=total, completed=len(values), numbers=numbers, refresh=True)

    with bar if shown else nullcontext():
        yield update


@contextmanager
def status_line(label: str, *, shown: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a text beside the time, for work whose length is not known."""
    bar, task = _bar(label, shown=shown, counts=False)
    with bar if shown else nullcontext():
        yield lambda text: bar.update(task, numbers=text, refresh=True)


class ProgressLine(Callback):
    """One line for a whole command, headed by `label`, which is there for a `with` block.

    As a callback it shows a bar of the epochs, with the latest loss and eta.
    """

    def __init__(self, label: str, *, shown: bool = True) -> None:
        self._bar, self._task = _bar(label, shown=shown)
        self._is_shown, self._last_epoch = shown, ""

    def __enter__(self) -> Self:
        if self._is_shown:
            self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the line as it is, so that something can be printed below it."""
        if self._is_shown:
            self._bar.stop()
        self._is_shown = False

    def show(self, stage: str, numbers: str) -> None:
        """Say what is being done between trainings."""
        self._bar.update(self._task, numbers=f"{stage}  {numbers}", refresh=True)

    def show_training(self) -> None:
        """Show the numbers of the last epoch again."""
        self._bar.update(self._task, numbers=self._last_epoch, refresh=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Start the bar at the current epoch, which is past zero in a resumed training."""
        self._bar.update(self._task, total=trainer.max_epochs, completed=trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Advance the bar by one epoch, and show that epoch's loss and eta."""
        shown = {"loss": "loss", "eta": "eta/total"}
        numbers = [
            f"{name} {pl_module.metrics[key]:.2e}"
            for name, key in shown.items()
            if key in pl_module.metrics
        ]
        self._last_epoch = "  ".join(numbers)
        self._bar.update(self._task, advance=1, numbers=self._last_epoch, refresh=True)

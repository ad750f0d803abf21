"""Worker processes on this machine. Run as a module, this file is one of them."""

import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from vpinn_lightning.config import load_config
from vpinn_lightning.config.fields import CALLABLE
from vpinn_lightning.config.schema import Config
from vpinn_lightning.errors import InputError, PlotWarning, VpinnError, printable, warn
from vpinn_lightning.processes import parent, worker_processes
from vpinn_lightning.searches.optuna_study import open_ledger
from vpinn_lightning.searches.space import Space
from vpinn_lightning.searches.trials import POLL_SECONDS, Worker
from vpinn_lightning.tracking.store import worker_variables
from vpinn_lightning.training.trainer import computing


def run_workers(
    orders: dict[str, Any],
    count: int,
    cores: int,
    watch: Callable[[], None],
    module: str = __name__,
) -> None:
    """Run `count` workers of a module that share the cores, and call `watch` until they end."""
    with worker_processes(
        module, orders, count, cores, worker_variables(orders["parent"])
    ) as workers:
        processes = [worker.process for worker in workers]
        while None in [process.poll() for process in processes]:
            watch()
            time.sleep(POLL_SECONDS)
    failed = sum(process.returncode != 0 for process in processes)
    if failed == count:
        raise VpinnError("Every worker died. Finished trials are kept: run the same command again.")
    if failed:
        warn(f"{failed} of {count} workers died. The others took over their trials.")


def packed(code: object) -> tuple[list[str], bytes]:
    """Return a user's code as a worker can take it, with the paths from which it was imported."""
    try:
        return [str(Path(path).absolute()) for path in sys.path], cloudpickle.dumps(code)
    except Exception as error:
        raise InputError(f"Your network cannot be sent to other workers: {error}. Use 1.") from None


def unpacked(package: tuple[list[str], bytes]) -> Any:
    """Return the code that the parent has `packed`."""
    sys.path.extend(path for path in package[0] if path not in sys.path)
    return pickle.loads(package[1])


def check_workers(config: Config, workers: int) -> None:
    """Refuse a number of workers that this machine or a config cannot have."""
    most = 4 * (os.cpu_count() or 1)
    if not 1 <= workers <= most:
        raise InputError(f"--workers must be from 1 to {most} on this machine, not {workers}.")
    if workers > 1 and CALLABLE in config.model_dump_json():
        raise InputError(
            "A Python callable cannot be sent to other workers. Use expressions, or 1 worker."
        )


def main() -> None:
    """Take the orders, and work on their study."""
    orders = parent().receive()
    config = load_config(orders["config"], {"training.threads": orders["threads"]})
    folder = Path(orders["folder"])
    place = (folder, orders["storage"], orders["study"])
    try:
        with computing(config.training), open_ledger(config, orders["identity"], *place) as ledger:
            space = Space(config, ledger.format, unpacked(orders["network"]))
            space.keep_in(folder)
            Worker(space, ledger, folder, orders["parent"], orders["trials"]).run()
    except VpinnError as error:
        sys.exit(f"vpinn: a worker stopped: {printable(error)}")


def show_only_plot_warnings() -> None:
    """Print a failed plot's warning once. The parent has given the warnings about the problem."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"vpinn: warning: a trial's {message}", file=sys.stderr)

    shown: set[str] = set()
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", PlotWarning)
    warnings.showwarning = show


if __name__ == "__main__":
    show_only_plot_warnings()
    main()

"""Serve the MLflow UI for the tracked runs, on this machine only."""

import argparse

from vpinn_lightning.errors import VpinnError
from vpinn_lightning.signals import interruptible


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `vpinn ui` to `parser`."""
    parser.add_argument("--port", metavar="P", type=int, default=5000, help="default: 5000")


def run(args: argparse.Namespace) -> int:
    """Serve the UI until a signal comes, and raise VpinnError if it stops by itself.

    If the store is a tracking server, which has its own UI, print its address and return 0.
    """
    from vpinn_lightning.tracking.server import check_port, runs_page, serving
    from vpinn_lightning.tracking.store import Store

    store = Store.locate()
    if store.is_server:
        print(f"The tracking server has the UI: {store.where}")
        return 0
    check_port(args.port)
    kind = "a new, empty store in " if store.is_missing else ""
    print(f"Starting the MLflow UI on {kind}{store.where}", flush=True)

    with interruptible(), serving(store, args.port) as server:
        print(f"Open {runs_page(store, args.port)}\nCtrl-C stops it.", flush=True)
        status = server.wait()
    raise VpinnError(f"The MLflow UI stopped by itself, with status {status}. Start it again.")

"""Serve the MLflow UI for the tracked runs, on this machine only."""

import argparse
import signal
from types import FrameType

from vpinn_lightning.errors import VpinnError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", metavar="P", type=int, default=5000, help="default: 5000")


def run(args: argparse.Namespace) -> int:
    from vpinn_lightning.tracking.server import HOST, check_port, serving
    from vpinn_lightning.tracking.store import Store

    store = Store.locate()
    if store.is_server:
        print(f"The tracking server has the UI: {store.where}")
        return 0
    check_port(args.port)
    kind = "a new, empty store in " if store.is_missing else ""
    print(f"Starting the MLflow UI on {kind}{store.where}", flush=True)

    previous = {stop: signal.signal(stop, _leave) for stop in (signal.SIGINT, signal.SIGTERM)}
    try:
        with serving(store, args.port) as server:
            print(f"Open http://{HOST}:{args.port} in a browser. Ctrl-C stops it.", flush=True)
            status = server.wait()
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
    raise VpinnError(f"The MLflow UI stopped by itself, with status {status}. Start it again.")


def _leave(number: int, frame: FrameType | None) -> None:
    """Unwinds, so that the server is stopped too."""
    raise SystemExit(128 + number)

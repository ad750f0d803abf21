import json
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from vpinn_lightning.tracking.store import Store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Change to a working directory that has no store, and return its path."""
    folder = tmp_path / "my %41 runs?#"
    folder.mkdir()
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def client(folder, empty_store):
    """Return a client of an empty store in the working directory."""
    shutil.copytree(empty_store.location.parent, folder / "mlruns")
    return Store.locate().connect()


class Handler(BaseHTTPRequestHandler):
    """This handler serves as much of MLflow's REST interface as one run needs."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.status is None:
            self.server.released.wait()
            return
        reply = {}
        if self.server.status == 200:
            self.server.received.append((self.path.rpartition("/")[2], json.loads(body or "{}")))
            if "get-by-name" in self.path:
                reply = {"experiment": {"experiment_id": "1", "lifecycle_stage": "active"}}
            elif self.path.endswith("runs/create"):
                reply = {"run": {"info": {"run_id": "a" * 32, "experiment_id": "1"}}}
            elif "runs/get" in self.path and self.server.has_proxy:
                reply = {
                    "run": {"info": {"run_id": "a" * 32, "artifact_uri": "mlflow-artifacts:/a"}}
                }
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode() if self.server.status == 200 else b"No.")

    do_GET = do_POST

    def do_PUT(self):
        """Take an artifact, as slowly as a proxy that passes it on to a bucket."""
        self.server.received.append(
            ("artifact", self.rfile.read(int(self.headers["Content-Length"])))
        )
        self.server.released.wait(6)
        self.send_response(200)
        self.end_headers()

    def log_message(self, *args):
        pass


@pytest.fixture
def server(folder, monkeypatch):
    """Yield a tracking server that answers with its `status`, or never if that is None."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status, server.received, server.released = 200, [], threading.Event()
        server.has_proxy = False
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        uri = f"http://ann:hunter2@127.0.0.1:{server.server_port}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.released.set()
        server.shutdown()

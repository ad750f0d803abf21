"""The commands need nothing of the standard library that Windows lacks."""

import ast
import os
import signal
import sys
import threading
from pathlib import Path

import pytest
import yaml

import vpinn_lightning as vp
from tests.runs.tiny import CONTENT
from vpinn_lightning.cli import main
from vpinn_lightning.config.loader import EXAMPLES
from vpinn_lightning.signals import handling, terminate_this_process

WINDOWS_SIGNALS = {"SIGABRT", "SIGFPE", "SIGILL", "SIGINT", "SIGSEGV", "SIGTERM"}
POSIX_MODULES = {"fcntl", "grp", "posix", "pty", "pwd", "resource", "syslog", "termios", "tty"}
POSIX_NAMES = {
    signal: {
        *(signal.Signals.__members__.keys() - WINDOWS_SIGNALS),
        *("alarm", "pause", "pthread_kill", "pthread_sigmask", "setitimer", "siginterrupt"),
    },
    os: {
        *("chown", "fchown", "fdatasync", "fork", "getegid", "geteuid", "getgid", "getloadavg"),
        *("getpgid", "getuid", "killpg", "mkfifo", "nice", "sched_getaffinity", "setpgid"),
        *("setsid", "statvfs", "sysconf", "uname", "wait", "O_DIRECTORY"),
    },
}


def used_names(path):
    """Yield the modules that a file imports, and the `module.name` pairs that it uses."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield f"{node.value.id}.{node.attr}"


def test_the_source_names_nothing_that_only_posix_has():
    used = {name for path in Path(vp.__file__).parent.rglob("*.py") for name in used_names(path)}
    missing = {f"{home.__name__}.{name}" for home, names in POSIX_NAMES.items() for name in names}
    assert "signal.SIGTERM" in used
    assert used & (POSIX_MODULES | missing) == set()


@pytest.fixture
def without_posix(store, no_plots, monkeypatch):
    """Remove those names, once the libraries that look at the platform have been imported."""
    assert vp.search and vp.solve
    monkeypatch.setattr("gc.set_threshold", lambda _: None)
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.signal_connector._IS_WINDOWS", True)
    monkeypatch.setattr(signal, "valid_signals", lambda: {signal.SIGINT, signal.SIGTERM})
    for home, names in POSIX_NAMES.items():
        for name in names:
            monkeypatch.delattr(home, name, raising=False)
    for name in POSIX_MODULES:
        monkeypatch.setitem(sys.modules, name, None)


@pytest.mark.usefixtures("without_posix")
def test_the_commands_run_without_it(capfd):
    Path("tiny.yaml").write_text(yaml.safe_dump(CONTENT))
    Path("points.csv").write_text("x\n0.5\n")
    commands = [
        "solve tiny.yaml",
        "eval out/tiny points.csv",
        "search tiny.yaml --trials 1",
        "runs",
    ]
    assert [main(command.split()) for command in commands] == [0, 0, 0, 0]
    assert main(["mesh", str(EXAMPLES / "plate.msh")]) == 0
    assert "warning" not in capfd.readouterr().err


@pytest.mark.usefixtures("without_posix")
def test_a_closed_pipe_ends_a_command_quietly(monkeypatch, capfd):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w", buffering=1) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert main(["runs"]) == 141
    assert capfd.readouterr().err == ""


def test_a_worker_is_stopped_through_its_handler_on_windows(monkeypatch):
    received = []
    with monkeypatch.context() as patch, handling(lambda number, frame: received.append(number)):
        patch.setattr(sys, "platform", "win32")
        patch.delattr(os, "kill")  # There it would end the process at once.
        thread = threading.Thread(target=terminate_this_process)
        thread.start()
        thread.join()
    assert received == [signal.SIGTERM]

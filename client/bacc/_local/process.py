"""The parent's handle on one child process."""

import json
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from bacc_common.errors import UnavailableError, error_for_status
from bacc_common.service.resources import thread_environment

_START_TIMEOUT = 300.0


class Child:
    """A master's or worker's process. It is a new interpreter, as gRPC does not survive a fork."""

    def __init__(self, role: str, threads: int) -> None:
        self._role = role
        self._reaped = threading.Event()
        started: Future[subprocess.Popen[bytes]] = Future()

        def guard() -> None:
            # Linux ends the child when the thread that started it ends, so this one lives on.
            try:
                started.set_result(self._start(threads))
            except OSError as error:
                started.set_exception(UnavailableError(f"cannot start a local {role}: {error}"))
            else:
                self._reaped.wait()

        threading.Thread(target=guard, name="bacc-child", daemon=True).start()
        self._process = started.result()
        self.pid = self._process.pid

    def _start(self, threads: int) -> "subprocess.Popen[bytes]":
        return subprocess.Popen(
            # -P: a file in the working folder must not shadow one of our imports.
            [sys.executable, "-P", "-m", "bacc._local.child", self._role, str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**thread_environment(threads), "GRPC_VERBOSITY": "NONE", **os.environ},
            start_new_session=True,  # Ctrl-C goes to the parent, which may well carry on
        )

    def send(self, *values: object) -> None:
        """Pickle the values to the child's standard input, and close that pipe."""
        assert self._process.stdin is not None
        with suppress(BrokenPipeError), self._process.stdin as pipe:  # `report` says why it died
            for value in values:
                pickle.dump(value, pipe)

    def report(self) -> dict[str, Any]:
        """Wait until the child is serving, and return its ports."""
        pipe = self._process.stdout
        assert pipe is not None
        poller = select.poll()
        poller.register(pipe, select.POLLIN)
        if not poller.poll(_START_TIMEOUT * 1000):
            raise UnavailableError(f"a local {self._role} took over {_START_TIMEOUT:g} s to start")
        line = pipe.readline()
        if not line:
            code = self._process.wait()
            raise UnavailableError(f"a local {self._role} exited with code {code} as it started")
        report: dict[str, Any] = json.loads(line)
        if "error" in report:
            raise error_for_status(report["status"], report["error"])
        return report

    def kill(self) -> None:
        """Kill the child and any processes that its functions started. It has nothing to save."""
        if self._process.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)

    def reap(self) -> None:
        """Wait for the child to end, and close its pipes."""
        self._process.wait()
        self._reaped.set()
        for pipe in self._process.stdin, self._process.stdout:
            with suppress(BrokenPipeError):
                if pipe:
                    pipe.close()

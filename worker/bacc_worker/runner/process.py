"""The worker's handle on one runner."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from bacc_worker.runner.framing import pieces, read_value
from bacc_worker.runner.memory import SharedArrays
from bacc_worker.runner.requests import Attach, Detach

_SOCKET_BYTES = 4 * 2**20
_LAST_WORDS = 1.0  # seconds in which a process that has closed its socket may end by itself


class RunnerProcess(asyncio.BufferedProtocol):
    """A fresh interpreter in a process group of its own. `answered` gets each of its answers."""

    def __init__(self, answered: Callable[[Any], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Says how, as in "was killed by SIGSEGV"."""
        self._answered = answered
        self._transport: asyncio.Transport | None = None
        self._attached: set[str] = set()
        self._reader = read_value()
        self._place = next(self._reader)
        self._socket, requests = socket.socketpair()
        self._files, files = socket.socketpair()
        lifeline, self._lifeline = os.pipe()
        with requests, files, os.fdopen(lifeline, "rb"):
            for end in self._socket, requests:
                with suppress(OSError):
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BYTES)
            descriptors = requests.fileno(), files.fileno(), lifeline
            self._process = subprocess.Popen(
                # -P: a file in the working folder must not shadow one of our imports.
                [sys.executable, "-P", "-m", "bacc_worker.runner.program", *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                pass_fds=descriptors,
                process_group=0,
            )
        self.pid = self._process.pid
        threading.Thread(target=self._watch, name="bacc-runner", daemon=True).start()

    async def connect(self) -> None:
        self._transport, _ = await self._loop.create_unix_connection(
            lambda: self, sock=self._socket
        )

    def send(self, request: object) -> None:
        if self._transport and not self._transport.is_closing():
            self._transport.writelines(pieces(request))

    def attach(self, data_id: str, arrays: SharedArrays) -> None:
        if data_id not in self._attached:
            self._attached.add(data_id)
            with suppress(ConnectionError):  # `ended` will tell
                socket.send_fds(self._files, [b"f"], [arrays.fd])
            self.send(Attach(data_id, arrays.places))

    def detach(self, data_id: str) -> None:
        if data_id in self._attached:
            self._attached.remove(data_id)
            self.send(Detach(data_id))

    def kill(self) -> None:
        if not self.ended.done():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)

    async def close(self) -> None:
        """An idle runner ends by itself, and runs its exit handlers."""
        if self._transport:
            self._transport.abort()
        else:
            self._socket.close()
            self.kill()
        await asyncio.wait([self.ended], timeout=2 * _LAST_WORDS)
        self._files.close()
        os.close(self._lifeline)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._place

    def buffer_updated(self, nbytes: int) -> None:
        self._place = self._place[nbytes:]
        if not self._place:
            try:
                self._place = next(self._reader)
            except StopIteration as end:
                self._reader = read_value()
                self._place = next(self._reader)
                self._answered(end.value)

    def connection_lost(self, exc: Exception | None) -> None:
        self._loop.call_later(_LAST_WORDS, self.kill)

    def _watch(self) -> None:
        code = self._process.wait()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)
        names = {-number.value: number.name for number in signal.Signals}
        how = f"was killed by {names.get(code, 'a signal')}" if code < 0 else f"exited with {code}"
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.ended.set_result, how)
        with suppress(ChildProcessError):  # a container's first process inherits the orphans
            while True:
                os.waitpid(-self.pid, 0)

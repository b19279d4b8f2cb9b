"""The worker's handle on one runner."""

import asyncio
import fcntl
import math
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from bacc_common.transport.shared_memory.segments import IDLE, UNCLAIMED, Lent
from bacc_worker.runner.call_state import CallState
from bacc_worker.runner.framing import HEADER, buffers, parse, room_for
from bacc_worker.runner.lending import Arrays
from bacc_worker.runner.memory import ArrayFile, nameless_file
from bacc_worker.runner.requests import Attach, Detach, Trim

_PIPE_BYTES = 2**20
_FIRST_READ = 2**15
_LAST_WORDS = 1.0  # seconds in which a process that has closed its pipe may end by itself


class RunnerProcess:
    """A runner's process: a fresh interpreter in a process group of its own.

    `answered` is called with each of its answers.
    """

    def __init__(self, answered: Callable[[Any, Arrays], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """A future for how the process ended, such as "was killed by SIGSEGV"."""
        self._answered = answered
        self._attached: dict[str, set[str]] = {}
        self._unsent: deque[memoryview] = deque()
        self._trims = 0
        self._start = b""
        """The bytes received so far of an answer's header and description."""
        self._rest: tuple[Any, memoryview] | None = None
        """The buffer for the answer's arrays, and the part of it that is still empty."""
        # Pipes, because reading from a socket wakes a peer that waits on it for nothing.
        (requests, self._requests), (self._answers, answers) = os.pipe(), os.pipe()
        lifeline, self._lifeline = os.pipe()
        self._files, files = socket.socketpair()
        theirs = requests, answers, files.detach(), lifeline, nameless_file()
        for own in self._requests, self._answers:
            os.set_blocking(own, False)
            with suppress(AttributeError, OSError):
                fcntl.fcntl(own, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        try:
            self.call_state = CallState(theirs[-1])
            self._process = subprocess.Popen(
                # -P: a file in the working folder must not shadow one of our imports.
                [sys.executable, "-P", "-m", "bacc_worker.runner.program", *map(str, theirs)],
                stdin=subprocess.DEVNULL,
                pass_fds=theirs,
                process_group=0,
            )
        except OSError:
            self._close(self._requests, self._answers, self._lifeline, self._files.detach())
            raise
        finally:
            self._close(*theirs)
        self.pid = self._process.pid
        self._loop.add_reader(self._answers, self._read)
        threading.Thread(target=self._watch, name="bacc-runner", daemon=True).start()

    def send(self, request: bytes, arrays: Arrays) -> None:
        waiting = bool(self._unsent)
        self._unsent += buffers(request, arrays)
        if not waiting and not self._write():
            self._loop.add_writer(self._requests, self._write_more)

    def attach(self, data_id: str, files: Mapping[str, ArrayFile]) -> None:
        attached = self._attached.setdefault(data_id, set())
        for array in files.keys() - attached:
            attached.add(array)
            with suppress(ConnectionError):  # `ended` will tell
                socket.send_fds(self._files, [b"f"], [files[array].fd])
            self.send(pickle.dumps(Attach(data_id, array)), {})

    def detach(self, data_id: str) -> None:
        if self._attached.pop(data_id, None):
            self.send(pickle.dumps(Detach(data_id)), {})

    def kill(self) -> None:
        if not self.ended.done():
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)

    async def close(self) -> None:
        """Close the pipes, and give an idle runner time to exit and run its exit handlers."""
        self._trims = 0
        self._loop.remove_reader(self._answers)
        self._loop.remove_writer(self._requests)
        self._close(self._requests, self._answers, self._files.detach())
        try:
            await asyncio.wait([self.ended], timeout=2 * _LAST_WORDS)
        finally:
            self._close(self._lifeline)

    @staticmethod
    def _close(*descriptors: int) -> None:
        for descriptor in descriptors:
            os.close(descriptor)

    def _write(self) -> bool:
        """Write as much as the pipe takes, and return whether everything has been written."""
        try:
            while self._unsent:
                buffer = self._unsent[0]
                if (written := os.write(self._requests, buffer)) < len(buffer):
                    self._unsent[0] = buffer[written:]
                    return False
                self._unsent.popleft()
        except BlockingIOError:
            return False
        except BrokenPipeError:  # `ended` will tell
            self._unsent.clear()
        return True

    def _write_more(self) -> None:
        if self._write():
            self._loop.remove_writer(self._requests)

    def _read(self) -> None:
        """Read the next bytes of an answer, and pass it on once complete. Only one is under way."""
        try:
            if self._rest is None:
                came = os.read(self._answers, _FIRST_READ)
                count, self._start = len(came), self._start + came
                self._begin_arrays()
            else:
                count = os.readv(self._answers, [self._rest[1]])
                self._rest = self._rest[0], self._rest[1][count:]
        except BlockingIOError:
            return
        if not count:
            self._loop.remove_reader(self._answers)
            self._loop.call_later(_LAST_WORDS, self.kill)
        elif self._rest and not self._rest[1]:
            answer = parse(self._start, self._rest[0])
            self._start, self._rest = b"", None
            if Lent in map(type, answer[1].values()):
                idle, self._trims = not self._trims, math.ceil(UNCLAIMED / IDLE) + 3
                if idle:
                    self._loop.call_later(IDLE, self._trim)
            self._answered(*answer)

    def _trim(self) -> None:
        """Remind the runner for a while to free idle shared memory, as it has no timer thread."""
        if self._trims:
            self._trims -= 1
            self.send(pickle.dumps(Trim()), {})
        if self._trims:
            self._loop.call_later(IDLE, self._trim)

    def _begin_arrays(self) -> None:
        start = self._start
        if len(start) >= HEADER.size:
            described, size = HEADER.unpack_from(start)
            if len(start) >= (end := HEADER.size + described):
                room = memoryview(data := room_for(size))
                room[: len(start) - end] = start[end:]
                self._start, self._rest = start[HEADER.size : end], (data, room[len(start) - end :])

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

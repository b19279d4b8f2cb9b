"""The program that a runner process executes.

Its arguments are descriptors: for requests, answers, files, a lifeline and the `CallState`.
It never imports gRPC and starts no thread on Linux, so that functions are free to fork.
"""

import fcntl
import io
import os
import pickle
import signal
import socket
import sys
import threading
from contextlib import suppress
from functools import partial
from typing import Any

from bacc_common.errors import BaccError, FunctionError, describe, detached
from bacc_common.service.resources import keep_heap
from bacc_common.transport.shared_memory.segments import POOL
from bacc_worker.runner.call_state import CallState
from bacc_worker.runner.executor import Executor
from bacc_worker.runner.framing import HEADER, buffers, parse, room_for
from bacc_worker.runner.lending import Arrays, borrowed, lent
from bacc_worker.runner.requests import Attach, Detach, Trim

_NO_ERROR = pickle.dumps(None)


def main() -> None:
    incoming, answers, passed, lifeline, state = descriptors = [*map(int, sys.argv[1:])]
    del sys.argv[1:]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    _end_with_the_worker(lifeline)
    os.register_at_fork(after_in_child=partial(_disconnect, [incoming, answers]))
    keep_heap()
    POOL.timer = False
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)  # this process may well end by a signal
    requests, files = os.fdopen(incoming, "rb"), socket.socket(fileno=passed)
    with suppress(EOFError, BrokenPipeError):
        load, _ = _receive(requests)
        try:
            executor = Executor(load, CallState(state))
        except BaseException as error:
            _send(answers, pickle.dumps(_plain(error, BaccError)), {})
            return
        _send(answers, pickle.dumps((executor.inventory, executor.digests)), {})
        while True:
            _serve(executor, *_receive(requests), answers, files)


def _serve(
    executor: Executor, request: Any, arrays: Arrays, answers: int, files: socket.socket
) -> None:
    if isinstance(request, Attach):
        [descriptor] = socket.recv_fds(files, 1, 1)[1]
        os.set_inheritable(descriptor, False)
        executor.attach(request.data_id, request.array, descriptor)
    elif isinstance(request, Detach):
        executor.detach(request.data_id)
    elif isinstance(request, Trim):
        POOL.trim()
    else:
        try:
            reply = executor.run(request, borrowed(arrays))
            answer = _NO_ERROR, lent(reply)
            del reply  # which may be a view of the share, and would keep that from its owner
        except BaseException as error:
            answer = pickle.dumps(_plain(error, FunctionError)), {}
        _send(answers, *answer)  # whole, before the next call can touch it
        executor.tidy()


def _plain(error: BaseException, kind: type[BaccError]) -> BaccError:
    """Convert an error to one that the worker can unpickle without the user's code."""
    if isinstance(error, BaccError):
        return detached(error)
    return kind(
        f"{'the function' if kind is FunctionError else 'loading'} raised {describe(error)}"
    )


def _receive(requests: io.BufferedReader) -> tuple[Any, Arrays]:
    if not (header := requests.read(HEADER.size)):
        raise EOFError
    described, size = HEADER.unpack(header)
    description, data = requests.read(described), room_for(size)
    if requests.readinto(data) < size:
        raise EOFError
    return parse(description, data)


def _send(answers: int, value: bytes, arrays: Arrays) -> None:
    for buffer in buffers(value, arrays):
        while (written := os.write(answers, buffer)) < len(buffer):
            buffer = buffer[written:]


def _disconnect(descriptors: list[int]) -> None:
    """Point the pipes at /dev/null in a forked child, so that it cannot take or answer requests."""
    nothing = os.open(os.devnull, os.O_RDWR)
    while descriptors:
        os.dup2(nothing, descriptors.pop(), inheritable=False)
    os.close(nothing)


def _end_with_the_worker(lifeline: int) -> None:
    """When the worker's end of this pipe closes, end this process and all that it started."""
    if hasattr(fcntl, "F_SETSIG"):  # the kernel does it, whatever state this process is in
        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
        return

    def watch() -> None:
        os.read(lifeline, 1)
        os.killpg(0, signal.SIGKILL)

    threading.Thread(target=watch, name="bacc-lifeline", daemon=True).start()


if __name__ == "__main__":
    main()

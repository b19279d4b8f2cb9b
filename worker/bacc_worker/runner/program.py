"""A runner's program. Its arguments are three descriptors: requests, files, and a lifeline.

It never imports gRPC and starts no thread on Linux, so that functions are free to fork.
"""

import fcntl
import os
import signal
import socket
import sys
import threading
from contextlib import suppress
from typing import Any

from bacc_common.errors import BaccError, FunctionError, describe
from bacc_common.service.resources import keep_heap
from bacc_worker.runner.executor import Executor
from bacc_worker.runner.framing import pieces, read_value
from bacc_worker.runner.memory import MappedArrays
from bacc_worker.runner.requests import Apply, Attach, Detach


def main() -> None:
    descriptors = [int(argument) for argument in sys.argv[1:]]
    del sys.argv[1:]
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    requests, files = (socket.socket(fileno=descriptor) for descriptor in descriptors[:2])
    _end_with_the_worker(descriptors[2])
    os.register_at_fork(after_in_child=requests.close)  # a function's child must never answer
    keep_heap()
    with suppress(EOFError, ConnectionError):
        load = _receive(requests)
        try:
            executor = Executor(load)
        except BaseException as error:
            _send(requests, _plain(error, BaccError))
            return
        _send(requests, executor.catalogue)
        while True:
            _serve(executor, requests, files)


def _serve(executor: Executor, requests: socket.socket, files: socket.socket) -> None:
    request = _receive(requests)
    if isinstance(request, Attach):
        [descriptor] = socket.recv_fds(files, 1, 1)[1]
        os.set_inheritable(descriptor, False)
        return executor.attach(request.data_id, MappedArrays(descriptor, request.places))
    if isinstance(request, Detach):
        return executor.detach(request.data_id)
    answer: object
    try:
        is_call = isinstance(request, Apply)
        answer = executor.apply(request) if is_call else executor.differentiate(request)
    except BaseException as error:
        answer = _plain(error, FunctionError)
    for stream in sys.stdout, sys.stderr:  # this process may well end by a signal
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    return _send(requests, answer)  # whole, before the next call can touch it


def _plain(error: BaseException, kind: type[BaccError]) -> BaccError:
    """An error that the worker can unpickle without the user's code."""
    if isinstance(error, BaccError):
        return type(error)(str(error))
    return kind(
        f"{'the function' if kind is FunctionError else 'loading'} raised {describe(error)}"
    )


def _receive(requests: socket.socket) -> Any:
    reader = read_value()
    try:
        while True:
            place = next(reader)
            while place:
                if not (size := requests.recv_into(place, 0, socket.MSG_WAITALL)):
                    raise EOFError
                place = place[size:]
    except StopIteration as end:
        return end.value


def _send(requests: socket.socket, answer: object) -> None:
    for piece in pieces(answer):
        requests.sendall(piece)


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

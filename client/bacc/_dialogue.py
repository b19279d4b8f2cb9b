"""A streaming call to the master that is used strictly in turn."""

import queue
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Generic

from bacc_common.errors import UnavailableError
from bacc_common.wire.frames import Assembler, M, Received

Outbox = queue.SimpleQueue[Iterator[bytes] | None]


class Dialogue(Generic[M]):
    """It also ends when it is garbage collected."""

    def __init__(self, connect: Callable[[Iterator[bytes]], Any], response: type[M]) -> None:
        self._response = response
        self._outbox: Outbox = queue.SimpleQueue()
        self._errors: list[Exception] = []
        self._call = connect(_frames(self._outbox, self._errors))
        self.close = weakref.finalize(self, _end, self._call, self._outbox)

    def ask(self, frames: Iterator[bytes]) -> Received[M]:
        """`frames` are made while they are sent. What that raises is raised here."""
        self._outbox.put(frames)
        assembler = Assembler(self._response)
        try:
            for frame in self._call:
                if message := assembler.feed(frame):
                    return message
        finally:
            if self._errors:
                raise self._errors.pop() from None
        raise UnavailableError("the master ended the call")


def _frames(outbox: Outbox, errors: list[Exception]) -> Iterator[bytes]:
    """This runs in a thread of gRPC's, which would only log an error."""
    try:
        for frames in iter(outbox.get, None):
            yield from frames
    except Exception as error:
        errors.append(error)


def _end(call: Any, outbox: Outbox) -> None:
    call.cancel()
    outbox.put(None)

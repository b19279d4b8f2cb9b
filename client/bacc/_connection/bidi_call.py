"""Bidirectional streaming calls to a master, in which requests and responses alternate."""

import queue
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

from bacc._connection.routing import CallRoute, Masters
from bacc_common.errors import UnavailableError
from bacc_common.wire.frames import Assembler, M, Received

T = TypeVar("T")

_TURN_BYTES = 2**26  # for about as long as a master may take over these, it is not given up

Outbox = queue.SimpleQueue[Iterator[bytes] | None]


class BidiCall(Generic[M]):
    """One bidirectional streaming call, which ends at `close` or when it is garbage collected.

    The class of its `response` names the RPC: `PutResponse` stands for `Put`.
    """

    def __init__(self, route: CallRoute, response: type[M]) -> None:
        method = response.__name__.removesuffix("Response")
        self._response = response
        self._outbox: Outbox = queue.SimpleQueue()
        self._errors: list[Exception] = []
        frames = _frames(self._outbox, self._errors)
        self._call = route.master.link.open(method, frames, route.metadata)
        self.cancel: Callable[[], object] = self._call.cancel
        self.close = weakref.finalize(self, _end, self._call, self._outbox)

    def ask(self, frames: Iterator[bytes]) -> Received[M]:
        """Send one request, and wait for its response.

        The `frames` are produced while they are sent, and an error in producing them is raised
        here.
        """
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
    """Yield the outbox's frames to gRPC, and save any error in `errors`.

    This runs in one of gRPC's threads, which would only log the error.
    """
    try:
        for frames in iter(outbox.get, None):
            yield from frames
    except Exception as error:
        errors.append(error)


def _end(call: Any, outbox: Outbox) -> None:
    call.cancel()
    outbox.put(None)


class BidiRoute:
    """Picks the master for each `BidiCall` in a series, and fails over after a failure."""

    def __init__(self, masters: Masters) -> None:
        self._masters = masters
        self._route = CallRoute(masters, _TURN_BYTES)

    @property
    def may_move(self) -> bool:
        """Whether the latest call has failed, and there is another master to try."""
        return self._route.goes_on

    def exchange(self, response: type[M], talk: Callable[[BidiCall[M]], T]) -> T:
        """Run `talk` on a call of its own, on another master each time that one is unavailable."""
        call, outcome = self.open(response, talk)
        call.close()
        return outcome

    def open(self, response: type[M], talk: Callable[[BidiCall[M]], T]) -> tuple[BidiCall[M], T]:
        """Run `talk` as `exchange` does, but leave its call open for `ask`."""
        if not self.may_move:
            self._route = CallRoute(self._masters, _TURN_BYTES)
        route = self._route
        while route.advance():
            with route.attempt(), ExitStack() as on_failure:
                call = BidiCall(route, response)
                on_failure.callback(call.close)
                route.watch(call.cancel)
                outcome = talk(call)
                on_failure.pop_all()
        route.settle()
        return call, outcome

    def ask(self, call: BidiCall[M], frames: Iterator[bytes]) -> Received[M]:
        """Make a further request on an open call. After a failure, the caller opens another."""
        with self._route.attempt(moving=False):
            self._route.watch(call.cancel)
            response = call.ask(frames)
        self._route.settle()
        return response

    def cancel(self) -> None:
        """Cancel a `exchange`, whether it has begun or not. This is safe from any thread."""
        self._route.cancel()

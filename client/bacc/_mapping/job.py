"""The loop of a map: it reads ahead, keeps a few parts in flight, and isolates failing items."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple, TypeVar

from bacc._mapping.reading import READ_SECONDS, Reader, count_of, some_of
from bacc._mapping.sending import PartSender
from bacc_common.batch.result import Result
from bacc_common.errors import BaccError, DeadlineError, InputError, as_public

T = TypeVar("T")

_FIRST_ITEMS = 16
_MOST_ITEMS = 4096  # of a part, whose fixed cost is then under a microsecond for each
_STEP = 4  # the factor by which the size of parts changes at a time
_RUNNING = 3  # parts: one at work, one to take the slots that it frees, and one on its way
_AHEAD = 8  # parts, of which the later ones may be done and wait for an earlier one
_PIECES = 8  # of a part that has failed. Halves would take more rounds, and each may cost a crash.
_PROBES = 32  # items of a part that are tried alone, while the function has never succeeded
_PROBE_SECONDS = 1.0  # after which no further item of that part is tried


class Part(NamedTuple):
    """Consecutive items of a map with their result, or one item with its error."""

    items: Any
    outcome: Result | BaccError


class MapJob:
    """Runs a map's items in parts. Unless it `skips_errors`, the first failing item ends it."""

    def __init__(
        self,
        sender: PartSender,
        skips_errors: bool,
        canary: Any = None,
        most_items: int = _MOST_ITEMS,
    ) -> None:
        self.sender, self.skips_errors = sender, skips_errors
        self._size, self._most_items = _FIRST_ITEMS, most_items
        self._canary = canary
        """An item that has succeeded, which can be sent again to test that the function works."""

    def parts(self, read: Reader) -> Generator[Part, None, None]:
        """Run all items, and yield their parts in input order.

        An error from `read` is raised after the items that it gave before have been yielded.
        """
        try:
            source = _Input(read, self.sender)
            for part in self._in_order(source):
                yield part
                if isinstance(part.outcome, BaccError) and not self.skips_errors:
                    return
            if source.error:
                raise source.error
        finally:
            self.sender.cancel()

    def _in_order(self, source: "_Input") -> Iterator[Part]:
        unsent: deque[Any] = deque()
        needs_canary = self.skips_errors and self._canary is None
        if (first := source.wait_for(_FIRST_ITEMS)) is None:
            return
        if isinstance(outcome := self._send(first), Result):
            yield Part(first, outcome)
        elif not needs_canary or (second := source.wait_for(2 * _FIRST_ITEMS)) is None:
            yield from self._isolate(first, outcome)
        else:
            unsent += self._find_canary([first, second], source, outcome)
        pending: deque[Future[list[Part | BaseException]]] = deque()
        while pending or unsent or not source.has_ended:
            running = [future for future in pending if not future.done()]
            has_room = len(running) < _RUNNING and len(pending) < _AHEAD
            if has_room and unsent:
                pending.append(self._start(unsent.popleft()))
            elif pending and pending[0].done():
                for part in pending.popleft().result():
                    if isinstance(part, BaseException):
                        raise part
                    yield part
            elif not has_room or source.has_ended:
                wait(running, return_when=FIRST_COMPLETED)
            elif (items := source.read(self._size)) is not None:
                pending.append(self._start(items))
                if source.is_slow:  # a quick result should not have to wait for the next item
                    wait([pending[0]], READ_SECONDS)

    def _start(self, items: Any) -> "Future[list[Part | BaseException]]":
        def run() -> list[Part | BaseException]:
            parts: list[Part | BaseException] = []
            try:
                outcome = self._send(items)
                self._resize(count_of(items), outcome)
                parts += self._isolate(items, outcome)
            except BaseException as error:
                parts.append(error)
            return parts

        return in_background(run)

    def _send(self, items: Any) -> Result | BaccError:
        outcome = items if isinstance(items, InputError) else self.sender.send(items)
        if isinstance(outcome, Result):
            self._canary = some_of(items, 0, 1)
        return outcome

    def _resize(self, count: int, outcome: Result | BaccError) -> None:
        """Grow the parts after a success, and shrink them after a failure to waste less work."""
        if isinstance(outcome, Result):
            self._size = min(self._size * _STEP, self.sender.next_items, self._most_items)
        elif count > 1:
            self._size = max(min(self._size, count) // _STEP, 1)

    def _isolate(self, items: Any, outcome: Result | BaccError) -> Iterator[Part]:
        """Yield the items as parts, and split a failed part until its bad items are alone.

        A part fails only once the master has found that its items, not a worker, are at fault.
        """
        count = count_of(items)
        if isinstance(outcome, Result) or outcome is items:
            yield Part(items, outcome)
        elif count == 1:
            yield Part(items, self._item_error(outcome))
        else:
            size = math.ceil(count / _PIECES)
            for start in range(0, count, size):
                piece = some_of(items, start, start + size)
                for part in self._isolate(piece, self._send(piece)):
                    yield part
                    if isinstance(part.outcome, BaccError) and not self.skips_errors:
                        return

    def _item_error(self, error: BaccError) -> BaccError:
        """Return the error for a single failed item, or raise if the whole map should stop."""
        if isinstance(error, DeadlineError):  # it may have waited behind a call that hangs
            raise error
        if self.skips_errors and (canary := self._canary) is not None:
            outcomes = (self.sender.send(canary) for _ in range(2))
            if not any(isinstance(outcome, Result) for outcome in outcomes):
                raise _stopping(error, "now fails even on an item that it has computed before")
        return as_public(error)

    def _find_canary(self, ahead: list[Any], source: "_Input", error: BaccError) -> list[Any]:
        """Try single items of ever larger parts until one succeeds, and return the parts read."""
        probed = 0
        for number in itertools.count():
            if number == len(ahead):
                is_enough = probed == _AHEAD or number == _AHEAD * _PROBES
                if is_enough or (more := source.wait_for(_FIRST_ITEMS << probed)) is None:
                    break
                ahead.append(more)
            if isinstance(items := ahead[number], InputError):
                continue
            ends, probed = time.monotonic() + _PROBE_SECONDS, probed + 1
            for at in range(count_of(items) - 1, -1, -math.ceil(count_of(items) / _PROBES)):
                if isinstance(outcome := self._send(some_of(items, at, at + 1)), Result):
                    return ahead
                error = outcome
                if time.monotonic() > ends:
                    break
        if not probed:
            raise InputError(f"none of the first {len(ahead)} items can be read: {error}")
        count = sum(map(count_of, ahead))
        raise _stopping(error, f"has failed on every item that was tried of the first {count}")


class _Input:
    """Wraps a `Reader`, and remembers whether it has ended and with which error."""

    def __init__(self, read: Reader, sender: PartSender) -> None:
        self._read, self._sender = read, sender
        self.has_ended = self.is_slow = False
        self.error: Exception | None = None

    def read(self, count: int) -> Any:
        """Read up to `count` items, or return None if none is available now."""
        self._sender.check_open()
        began = time.monotonic()
        try:
            items = self._read(count)
        except Exception as error:
            items, self.error = None, error
        self.has_ended, self.is_slow = items is None, time.monotonic() > began + READ_SECONDS
        return None if items is None or not count_of(items) else items

    def wait_for(self, count: int) -> Any:
        """Wait for up to `count` items, or return None if the input has ended."""
        while not self.has_ended:
            if (items := self.read(count)) is not None:
                return items
        return None


def in_background(work: Callable[[], T]) -> "Future[T]":
    """Do some work in a daemon thread, since a pool's thread would keep the program alive."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="bacc-map", daemon=True).start()
    return future


def _stopping(error: BaccError, why: str) -> BaccError:
    return type(as_public(error))(f"stopped because the function {why}: {error}")

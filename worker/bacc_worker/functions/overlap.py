"""Guarding concurrent calls of a function that may write every result to the same array.

Copying the reply is not enough, because another thread may be writing to it already. So a call that
overlapped with another, and whose reply's memory the function still holds, is in doubt. If another
call has returned other memory, the function merely keeps its results. If it has returned the same
memory, the call is made again, and calls take turns for as long as there are any.
"""

import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from bacc_common.batch.conversion import is_tensor
from bacc_common.batch.fields import Fields, copied
from bacc_worker.functions.declaring import undeclared


class _Calls:
    """The count of calls under way of one piece of code, and whether they must take turns."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.running = self.started = 0
        self.take_turns = False


_calls: weakref.WeakValueDictionary[int, _Calls] = weakref.WeakValueDictionary()
_calls_lock = threading.Lock()


class OverlapGuard:
    """Makes one function's calls, and repeats any whose reply another may have overwritten."""

    def __init__(self, target: object) -> None:
        self._target = target
        self._kept: dict[object, list[object]] = {}
        """By the shapes of a reply, the memory that the function kept of the latest one."""

    def call(
        self, batch: Fields, invoke: Callable[[Fields], Any], convert: Callable[[Any], Fields]
    ) -> Fields:
        """Return `convert(invoke(batch))` on a copy of `batch`, in arrays of the caller's own."""
        with _calls_lock:
            calls = _calls.setdefault(id(_code_of(self._target)), _Calls())
        while True:
            with calls.changed:
                calls.changed.wait_for(lambda: not (calls.take_turns and calls.running))
                calls.running += 1
                calls.started += 1
                alone, number = calls.running == 1, calls.started
            try:
                reply, kept = _attempt(batch, invoke, convert)
            finally:
                with calls.changed:
                    calls.running -= 1
                    alone &= number == calls.started
                    calls.changed.notify_all()
            if not kept:
                return reply
            shapes = tuple(array.shape for array in reply.values())
            with calls.changed:
                earlier, self._kept[shapes] = self._kept.get(shapes), kept
                reused = any(memory is other for memory in kept for other in earlier or ())
                calls.take_turns |= reused
            if alone or (earlier and not calls.take_turns):
                return reply


def _code_of(target: Any) -> object:
    """Return a key shared by every lambda, partial or bound method of one piece of code."""
    while isinstance(target := undeclared(target), partial):
        target = target.func
    return getattr(target, "__code__", None) or getattr(target, "__self__", target)


def _attempt(
    batch: Fields, invoke: Callable[[Fields], Any], convert: Callable[[Any], Fields]
) -> tuple[Fields, list[object]]:
    """Make one call, and return a copy of the reply and the owners of its memory that live on."""
    given = copied(batch)
    inputs = [column for column in given.values() if isinstance(column, np.ndarray)]
    returned = invoke(given)
    owners = [*_owners(returned, inputs)]
    reply = copied(convert(returned))
    del returned
    return reply, [memory for owner in owners if (memory := owner()) is not None]


def _owners(returned: Any, inputs: list[Any]) -> Iterator[Callable[[], object]]:
    """Yield weak references to the owners of a result's memory, except for the call's inputs."""
    if isinstance(returned, Mapping | list | tuple):
        for part in returned.values() if isinstance(returned, Mapping) else returned:
            yield from _owners(part, inputs)
    elif is_tensor(returned):
        storage = returned.untyped_storage()
        if all(storage.data_ptr() != array.ctypes.data for array in inputs):
            yield weakref.ref(storage)
    elif isinstance(returned, np.ndarray):
        base = returned.base.obj if isinstance(returned.base, memoryview) else returned.base
        if isinstance(base, np.ndarray) or is_tensor(base):
            yield from _owners(base, inputs)
        elif base is not None and type(base).__name__ != "PyCapsule":
            yield lambda: base  # some buffer, of which nothing tells who else holds it
        elif all(returned is not array for array in inputs):
            yield weakref.ref(returned)

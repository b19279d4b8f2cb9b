"""Sending each part of a map as a job, with retries while the cluster is unavailable or full."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bacc._connection.blocking import run_blocking
from bacc._connection.job_call import JobCall
from bacc._connection.routing import CallRoute, Masters
from bacc._connection.session import Session
from bacc_common.batch.fields import bare_or_dict, each, fields_of
from bacc_common.batch.lists import pack_list
from bacc_common.batch.result import AUTO, Result
from bacc_common.codes.options import DEFAULT_TIMEOUT
from bacc_common.errors import (
    BaccError,
    DeadlineError,
    DependentItemsError,
    FunctionError,
    InputError,
    LimitError,
    OversizedError,
    UnavailableError,
    UnknownFunctionError,
)
from bacc_common.wire.frames import Received
from bacc_common.wire.messages import result_from_message
from bacc_proto.master_pb2 import ComputeResponse, MapPart

RETRY_SECONDS = 60.0
"""The seconds for which a map waits for a master, or for a worker that has its function."""

_PAUSES = 0.02, 1.0  # seconds between two tries: the first, which doubles, and the longest


class FunctionInfo(NamedTuple):
    """What the workers report about a function: its versions, and whether it can be split."""

    versions: set[str]
    is_whole: bool
    """Whether the function needs each request in one call."""
    takes_frame: bool
    """Whether the function takes a table's columns by name."""


class _PartCall(JobCall):
    """The call for one part. Its result is left as it arrived, with its lists still packed."""

    def __init__(self, function: str, x: Any, params: Mapping[str, Any], part: MapPart) -> None:
        super().__init__(function, x, {"scheme": AUTO, "params": params}, interim=False)
        self._head.part.CopyFrom(part)
        self.next_items = 0

    def result(self, response: Received[ComputeResponse]) -> Result:
        self.is_done, self.next_items = True, response.head.report.next_part_items
        return result_from_message(response)


@dataclass
class PartSender:
    """Sends the parts of one map, from any thread."""

    masters: Masters
    function: str
    params: Mapping[str, Any]
    version: str | None = None
    """The function's version. Unless it is given, the first result fixes it for the whole map."""
    as_lists: bool | None = None
    """Whether lists stay lists even if they could be arrays. The first part decides this."""
    next_items: int = 1
    """The master's latest advice on the size of a part."""

    def __post_init__(self) -> None:
        _PartCall(self.function, [], self.params, MapPart())  # to refuse bad arguments at once
        self._cancelled, self._routes = threading.Event(), set[CallRoute]()

    def look_up(self) -> FunctionInfo:
        """Ask a master about the function, and wait if that master has no workers yet."""
        began, session = time.monotonic(), Session(self.masters, blocking=True)
        while not (workers := run_blocking(session.status()).workers):
            self._pause(began, RETRY_SECONDS, UnavailableError("the master has no workers"))
        having = [worker for worker in workers if self.function in worker.functions]
        if not having:
            known = ", ".join(sorted({name for worker in workers for name in worker.functions}))
            raise UnknownFunctionError(
                f"unknown function {self.function!r:.100}; the workers have: {known or 'none'}"
            )
        return FunctionInfo(
            {worker.function_versions[self.function] for worker in having},
            any(self.function in worker.whole_functions for worker in having),
            any(self.function in worker.frame_functions for worker in having),
        )

    def send(self, items: Any) -> Result | BaccError:
        """Run some items, and return their result or an error that the items may have caused.

        Errors of the cluster are retried, and raised if they last too long.
        """
        since: dict[float, float] = {}
        while True:
            outcome = self._attempt(items)
            if isinstance(outcome, DependentItemsError):  # which no single item has caused
                raise outcome
            if isinstance(
                outcome, Result | FunctionError | InputError | OversizedError | DeadlineError
            ):
                self.check_open()
                return outcome
            if not isinstance(outcome, UnavailableError | UnknownFunctionError | LimitError):
                raise outcome
            # A full cluster is at work on other jobs, and a map gives way to those.
            timeout = DEFAULT_TIMEOUT if isinstance(outcome, LimitError) else RETRY_SECONDS
            since = {timeout: since.get(timeout, time.monotonic())}
            self._pause(since[timeout], timeout, outcome)

    def cancel(self) -> None:
        """Cancel the jobs in flight, and send no more."""
        self._cancelled.set()
        for route in [*self._routes]:
            route.cancel()

    def check_open(self) -> None:
        """Raise if the map has been cancelled, or its client closed."""
        if self._cancelled.is_set() or self.masters.closed:
            raise InputError(f"this {'client' if self.masters.closed else 'map'} is closed")

    def _attempt(self, items: Any) -> Result | BaccError:
        part = MapPart(function_version=self.version)
        try:
            x = bare_or_dict(each(_packed, fields_of(items))) if self.as_lists else items
            call = _PartCall(self.function, x, self.params, part)
        except InputError as error:
            return InputError(str(error))
        self._routes.add(route := call.route(self.masters))
        try:
            self.check_open()
            result = run_blocking(call.run(route))
        except BaccError as error:  # without the traceback, which holds the items
            return (route.failure or type(error))(str(error))
        finally:
            self._routes.discard(route)
        self.version, self.next_items = result.function_version, call.next_items
        if self.as_lists is None and len(result.exact) > 1:
            self.as_lists = isinstance(items, list) and not call.is_numeric
        return result

    def _pause(self, began: float, timeout: float, error: BaccError) -> None:
        """Back off before a retry, or give up if the `error` has lasted longer than `timeout`."""
        if (waited := time.monotonic() - began) > timeout:
            kind = LimitError if isinstance(error, LimitError) else UnavailableError
            raise kind(f"gave up after {timeout:.0f} s: {error}")
        self._cancelled.wait(min(max(waited, _PAUSES[0]), _PAUSES[1]))
        self.check_open()


def _packed(column: Any) -> Any:
    return pack_list(column, "input") if isinstance(column, list) else column

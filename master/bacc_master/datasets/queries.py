"""Running a query on a dataset until it has the answer that was asked for.

An attempt may meet workers that have moved on to another version, or are gone or late. It is then
made again: on the present version, and with those workers' shares loaded elsewhere.
"""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import BaccError, DeadlineError, NotHeldError, UnavailableError, detached
from bacc_common.wire import datasets
from bacc_master.datasets.cache import Cache
from bacc_master.datasets.placement import Need
from bacc_master.datasets.snapshots import Snapshot, read_by
from bacc_master.execution.request import JobRequest
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.worker_pb2 import DropRequest

_PAUSE = 0.01  # seconds between attempts that the workers refuse
_HOLDINGS_TIMEOUT = 0.2  # seconds for which a worker is given to say what it holds


class Query(NamedTuple):
    """What differs between a search and a function on a dataset."""

    attempt: Callable[[JobRequest, Snapshot], Awaitable[Result]]
    """Runs the query once. It notes in the snapshot's `errors` which replies it lacked."""
    needs: tuple[Need, Need]
    """The shares for a first attempt, and for the next if that was not exact."""
    may_use: Callable[[Connection], bool] = lambda worker: True


def requires_exact(options: Options, info: DatasetInfo) -> bool:
    """Return whether a query must be whole and exact, because no option allows less."""
    allowances = options.deadline, options.wait_for, options.tolerance
    return info.scheme in datasets.EXACT_SCHEMES and all(own is None for own in allowances)


async def run_query(cache: Cache, name: str, request: JobRequest, query: Query) -> Result:
    """Run a query. No attempt starts after its deadline, or the master's `job_timeout`."""
    try:
        return await _Attempts(cache, name, request, query).run()
    except (DeadlineError, UnavailableError) as error:
        kind = DeadlineError if isinstance(error, DeadlineError) else UnavailableError
        raise kind(f"the dataset {name}: {error}") from None


class _Attempts:
    def __init__(self, cache: Cache, name: str, request: JobRequest, query: Query) -> None:
        self._cache, self._name, self._query = cache, name, query
        timeout = request.reservation.usage.limits.job_timeout
        self._ends = request.arrived + min(request.options.deadline or math.inf, timeout)
        self._request, self._options, self._need = request, request.options, query.needs[0]
        self._lost: set[Connection] = set()
        self._late: set[Connection] = set()
        self._was_refused = False

    async def run(self) -> Result:
        while True:
            data = await self._snapshot()
            try:
                with self._cache.using(data.info.layout):
                    outcome: Result | BaccError = await self._query.attempt(self._request, data)
            except BaccError as error:
                outcome = detached(error)
            if isinstance(outcome, Result) and self._is_acceptable(outcome, data):
                return outcome
            if time.monotonic() >= self._ends or not await self._adapt(outcome, data):
                return self._give_up(outcome, data)

    async def _snapshot(self) -> Snapshot:
        def may_use(worker: Connection) -> bool:
            return self._query.may_use(worker) and worker not in self._lost | self._late

        # With a deadline, half of the time is left for the shares that there are by then.
        half = (time.monotonic() + self._ends) / 2 if self._options.deadline else math.inf
        ready = self._cache.ready(
            self._name,
            self._need,
            may_use,
            self._ends,
            partial_after=half,
            revalidate=self._was_refused,
        )
        try:
            version, holders = await read_by(self._ends + _PAUSE, ready)
            return Snapshot(self._cache.catalogue, version, holders, self._ends)
        except BaccError:
            if not self._late:
                raise
        self._late = set()  # nobody can take over, so they are waited for
        return await self._snapshot()

    def _is_acceptable(self, result: Result, data: Snapshot) -> bool:
        if requires_exact(self._options, data.info):
            return _is_whole(result, data)
        is_refused = any(isinstance(error, NotHeldError) for error in data.errors.values())
        return not is_refused or _is_whole(result, data) or bool(result.tolerance_met)

    async def _adapt(self, outcome: Result | BaccError, data: Snapshot) -> bool:
        """Prepare another attempt, or return False if it could do no better."""

        def blamed(kind: type[BaccError]) -> set[Connection]:
            return {data.holders[s] for s, error in data.errors.items() if isinstance(error, kind)}

        if (refusing := blamed(NotHeldError)) or isinstance(outcome, NotHeldError):
            await asyncio.sleep(_PAUSE if self._was_refused else 0)
            self._was_refused = True
            with suppress(TimeoutError):  # another master may have dropped their shares
                async with asyncio.timeout(_HOLDINGS_TIMEOUT):
                    asking = (worker.drop(DropRequest()) for worker in refusing)
                    await asyncio.gather(*asking, return_exceptions=True)
            return True
        lost, late = blamed(UnavailableError), blamed(DeadlineError)
        may_pass = isinstance(outcome, Result | DeadlineError | UnavailableError)
        if not may_pass or blamed(BaccError) - lost - late:
            return False
        if not requires_exact(self._options, data.info):
            self._lost |= lost
            return bool(lost)
        late = late if self._request.options is self._options else set()
        is_new = isinstance(outcome, Result) and not self._query.needs[1](data.info, data.holders)
        self._lost, self._late, self._need = self._lost | lost, late, self._query.needs[1]
        if late:  # if it is the block that is slow, and not its worker, this lets it finish
            longest = replace(self._options, deadline=self._ends - self._request.arrived)
            self._request = replace(self._request, options=longest)
        return bool(lost or late or is_new)

    def _give_up(self, outcome: Result | BaccError, data: Snapshot) -> Result:
        if isinstance(outcome, NotHeldError):
            raise DeadlineError("it changed under the query, and no time was left to start again")
        if isinstance(outcome, BaccError):
            raise outcome
        if not requires_exact(self._options, data.info):
            return outcome
        errors = sorted(data.errors.values(), key=lambda e: isinstance(e, UnavailableError))
        cause = errors[0] if errors else UnavailableError(outcome.explanation or "it is not exact")
        raise type(cause)(f"{cause}; with a deadline, you get the part that there is")


def _is_whole(result: Result, data: Snapshot) -> bool:
    removed = len(data.version.removed) if result.missing.any() else 0
    return bool(result.exact.sum() + removed == len(result.exact))

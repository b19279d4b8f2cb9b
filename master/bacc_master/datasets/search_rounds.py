"""One round of a search: the same rows of several shares, run as a job of the dispatcher."""

import asyncio
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Batch, Fields, fields_of
from bacc_common.batch.result import Result
from bacc_common.errors import BaccError, DeadlineError, FunctionError, UnavailableError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.wire.datasets import SEARCH
from bacc_common.wire.frames import Tensors
from bacc_master.datasets.queries import share_errors
from bacc_master.datasets.snapshots import Snapshot
from bacc_master.execution.records import run_recorded
from bacc_master.execution.request import JobRequest
from bacc_master.jobs.inputs import size_class
from bacc_master.jobs.job import Job
from bacc_master.jobs.replies import Decoder, Work
from bacc_master.jobs.share_replies import ShareReplies
from bacc_master.metrics import Metrics
from bacc_master.scheduler.costs import CostModels
from bacc_master.scheduler.shares import SharePolicy
from bacc_master.scheduler.sources import FIRST_WAIT, JobSpec
from bacc_master.scheduler.tasks import Task
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine, TaskSender
from bacc_proto.dataset_pb2 import Search
from bacc_proto.worker_pb2 import Call, WorkRequest

_LEAST_WAIT = 0.01  # seconds, before a worker is late
_LATE = 2  # times as long as the replies so far suggest for the rest

Enough = Callable[[Collection[int]], bool]
"""A predicate that says whether the replies of the given shares are enough."""


@dataclass(frozen=True)
class _Layout:
    """A round's layout, as scheduling sees it. Shares are numbered by position in `asked`."""

    asked: list[int]
    enough: Enough
    threshold: int = 1
    hedges: bool = False

    @property
    def shares(self) -> int:
        return len(self.asked)

    @property
    def workers(self) -> int:
        return len(self.asked)

    def is_exact(self, survivors: Collection[int]) -> bool:
        return self.enough([self.asked[position] for position in survivors])

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        return False

    def missing(self, survivors: Collection[int]) -> list[int]:
        return [position for position in range(self.shares) if position not in survivors]


class Round(ShareReplies):
    """The replies of several shares for one range of groups.

    The `ranked` shares send their best items, and the `dense` shares send all their products.
    `hits` is the shape of the ranking. The search reads the replies itself, once they are `enough`.
    """

    def __init__(
        self,
        groups: range,
        hits: tuple[int, ...],
        ranked: Collection[int],
        dense: Collection[int],
        enough: Enough,
    ) -> None:
        self.groups, self.ranked, self.dense = groups, set(ranked), set(dense)
        self.asked = sorted(self.ranked | self.dense)
        super().__init__(_Layout(self.asked, enough), len(groups), 0)
        self.queries, self.k = hits[0], min(hits[1], len(groups))
        self.by_share: dict[int, Fields] = {}
        self.expected = FIRST_WAIT
        """The seconds in which a first reply should come."""
        self._began = self._last_reply = time.monotonic()
        self._news, self._has_ended = asyncio.Event(), False

    @property
    def silent(self) -> list[int]:
        return [share for share in self.asked if share not in self.by_share]

    @property
    def is_enough(self) -> bool:
        return self.layout.is_exact(self.survivors)

    def end(self) -> None:
        self._has_ended = True
        self._news.set()

    async def wait_until_late(self, can_do_without: Enough, ends: float) -> None:
        """Wait until the round ends, or its silent shares are late and others could stand in."""
        await asyncio.sleep(0)  # for the round to begin
        while not self._has_ended:
            silent, replies = self.silent, len(self.by_share)
            taken = self._last_reply - self._began
            wait = _LATE * (taken * len(silent) / replies if replies else self.expected)
            # Standing in takes longer than a healthy round, and must fit in as well.
            wait = min(max(wait, _LEAST_WAIT), (ends - self._last_reply) / 3)
            left = (
                self._last_reply + wait - time.monotonic() if can_do_without(silent) else math.inf
            )
            if silent and left <= 0:
                return
            self._news.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(
                    self._news.wait(), left if silent and left < math.inf else None
                )

    def checked(self, work: Work, reply: Batch, count: int) -> Fields:
        assert work.share is not None
        share, fields = self.asked[work.share], fields_of(reply)
        wanted = {"products": (len(self.groups), self.queries)} if share in self.dense else {}
        if share in self.ranked:
            wanted |= dict.fromkeys(("places", "merits"), (self.queries, self.k))
        if (shapes := {name: array.shape for name, array in fields.items()}) != wanted:
            raise FunctionError(f"a worker answered a search with {shapes!r:.200}")
        return fields

    def add(self, work: Work, reply: Fields) -> None:
        assert work.share is not None
        self.whole[work.share] = self.by_share[self.asked[work.share]] = reply
        self.survivors = sorted(self.whole)
        self.revision, self._last_reply = self.revision + 1, time.monotonic()
        self._news.set()

    def decoder(self, thorough: bool, earlier: Result | None, last: bool) -> Decoder:
        nothing = np.empty(0, bool)
        return lambda: Result(
            values=nothing,
            error_estimate=0.0,
            responded=tuple(self.by_share),
            stop_reason=None,
            scheme="",
            workers=len(self.asked),
            blocks=0,
            exact=nothing,
            missing=nothing,
        )


class Rounds:
    """Runs rounds on a master's engine, and learns what they cost."""

    def __init__(self, engine: ClusterEngine, usage: Usage, metrics: Metrics) -> None:
        self._engine, self._usage, self._metrics = engine, usage, metrics
        self._models = CostModels()

    async def run(
        self,
        request: JobRequest,
        data: Snapshot,
        queries: Array,
        allowed: Array | None,
        round_: Round,
    ) -> None:
        """Collect a round's replies, and note in the snapshot why any have not come."""
        assert request.search is not None
        info, metric, groups = data.info, request.search.metric, round_.groups
        model = self._models[info.layout, size_class(queries.nbytes), bool(round_.dense)]
        spec = JobSpec(model, SEARCH, request.arrived, self._usage.limits.job_timeout)
        workers = [data.holders[share].record for share in round_.asked]
        policy = SharePolicy(Job(round_, request.options), spec, workers)
        if policy.timing.cost.largest:
            round_.expected = policy.timing.cost.seconds(len(groups))

        def message(task: Task, worker: Connection) -> tuple[WorkRequest, Tensors]:
            assert task.work.share is not None
            share = round_.asked[task.work.share]
            call = Call(
                dataset=data.reference(share),
                start=groups.start,
                stop=groups.stop,
                search=Search(k=round_.k if share in round_.ranked else 0, metric=metric),
                with_products=share in round_.dense,
            )
            tensors = {"input": queries}
            if allowed is not None and share in round_.ranked:
                own = allowed[share % info.blocks :: info.blocks]
                tensors["allowed"] = np.packbits(own[groups.start : groups.stop])
            return WorkRequest(call=call), tensors

        try:
            with Reservation(self._usage) as reservation:
                sender = TaskSender(message, reservation)
                await run_recorded(self._engine, self._metrics, policy, sender)
        except (DeadlineError, UnavailableError):
            pass  # the scan sees which replies it lacks
        except BaccError:
            if not policy.failures():
                raise
        finally:
            data.errors |= {round_.asked[n]: own for n, own in share_errors(policy).items()}

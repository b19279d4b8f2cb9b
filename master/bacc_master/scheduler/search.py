"""The source of a search's tasks: each block's best items, or else products to solve for them.

An uncoded share answers with its own best k items. Top-k is not linear, so no coded share can stand
in for a late uncoded one. Instead, K other shares send the products of all their rows with the
queries, a window of rows at a time, from which the caller solves for the late block's products.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

from bacc_common.batch.fields import Fields
from bacc_common.errors import BaccError, DeadlineError, FunctionError, UnavailableError
from bacc_master.jobs.replies import Work
from bacc_master.scheduler.costs import ROUND_TRIP
from bacc_master.scheduler.sources import Demand, JobSource, Offer
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.stopping import long_patience
from bacc_master.scheduler.tasks import Task
from bacc_master.scheduler.workers import Worker


class Holder(NamedTuple):
    """The worker that holds a share, and the block that the share is if it is uncoded."""

    worker: Worker
    block: int | None


@dataclass(eq=False, slots=True)
class SearchWork(Work):
    """Some rows of the share `source`. Its replicas count as one `share`, that of their block."""

    source: int = 0
    is_ranked: bool = True
    """Whether the share is to send its best items."""
    is_dense: bool = False
    """Whether the share is to send all of its products."""


class Hits(NamedTuple):
    """A block's best items, of which those in `rows` have not been covered in another way."""

    rows: range
    reply: Fields


class Window(NamedTuple):
    """The products of K shares for some `rows`, and the `blocks` that are to be solved for."""

    rows: range
    blocks: list[int]
    replies: dict[int, Fields]


class Search(JobSource):
    """A search of some `rows` of all blocks, for a ranking of the shape `hits`: (queries, k).

    The caller takes each `Hits` and `Window` off `found` once it has merged it into the ranking. A
    window has up to `window_rows` rows, and the next one waits for that.
    """

    retries = True

    def __init__(
        self,
        spec: JobSpec,
        deadline: float | None,
        holders: Mapping[int, Holder],
        blocks: int,
        rows: range,
        hits: tuple[int, ...],
        window_rows: int,
    ) -> None:
        super().__init__(spec, len(rows) * blocks, deadline)
        self.tries.patience_range = ROUND_TRIP, math.inf  # as standing in is costly
        self.tries.allows_for_pace = False
        self.width, self._blocks = blocks, blocks
        self.found: list[Hits | Window] = []
        self.errors: dict[int, BaccError] = {}
        """Why the search has given up on each of these shares."""
        self.responded: set[int] = set()
        self._holders, self._hits, self._stop = dict(holders), hits, rows.stop
        self._workers = {holder.worker for holder in holders.values()}
        self._has_mixes = any(holder.block is None for holder in holders.values())
        self._covered = dict.fromkeys(range(blocks), rows.start)
        """For each block that is not fully covered, the row up to which it is."""
        self._window_rows = math.ceil(len(rows) / math.ceil(len(rows) / max(window_rows, 1)))
        self._window: range | None = None
        self._products: dict[int, Fields] = {}
        self._is_decoding = False
        self._next: list[list[SearchWork]] = []
        """The work that waits for a slot, each as a list of alternatives."""
        self._latest = spec.arrived
        """When a task last began or ended, or else when the job arrived."""

    @property
    def has_stopped(self) -> bool:
        return self.is_over

    @property
    def needs_caller(self) -> bool:
        return bool(self.is_over or self.refusal or self._has_window_to_solve)

    @property
    def _has_window_to_solve(self) -> bool:
        return any(isinstance(own, Window) for own in self.found)

    @property
    def _patience(self) -> float:
        """The longest wait for a slot, beyond which a share counts as late before it is asked."""
        return max(self.tries.patience(self.rows // self._blocks), ROUND_TRIP)

    def demand(self) -> Demand:
        seconds = self.tries.timing.cost.at_least(rows := self.rows // self._blocks)
        return Demand(seconds * self.unsent / rows, seconds, seconds)

    def may_use(self, worker: Worker) -> bool:
        return worker in self._workers

    def review(self, now: float) -> None:
        running = {_work(task).source for task in self.tries.running}
        for share, (worker, _) in [*self._holders.items()]:
            if worker.number not in self.tries.workers and share not in running:
                self._lose(share, UnavailableError(f"no worker holds share {share}"), now)
        self._plan(now)
        awaited = running.union(work.source for own in self._next for work in own)
        if now >= (gives_up := self._gives_up_at(awaited, now)):
            for share in awaited & self._holders.keys():
                self._holders[share].worker.is_late = True
                self._lose(share, DeadlineError("a worker did not answer in time"), now)
            gives_up = now
            self._plan(now)
        has_more = self._next or self.tries.running or self._has_window_to_solve
        self.is_over = now >= self.ends or not (self._covered and has_more)
        self.review_by(gives_up)
        if self._next:  # whose workers' tasks may turn out late; in a long queue, look less often
            self.review_by(now + max(self._patience, (now - self._latest) / 2))

    def assign(self, offer: Offer, now: float) -> list[Task]:
        tasks = []
        for alternatives in [*self._next]:
            for work in alternatives:
                if (worker := self._holders[work.source].worker) in offer.free and worker.is_free:
                    is_retry = not work.is_dense and any(t.work == work for t in self.tries.running)
                    tasks.append(self._start(work, worker, now, "late" if is_retry else None))
                    self._next.remove(alternatives)
                    self.unsent, self._latest = self.unsent - work.size, now
                    break
        return tasks

    def _gives_up_at(self, awaited: set[int], now: float) -> float:
        """Return when to do without the `awaited` shares. Waiting for a slot is not their fault."""
        if self.deadline or not (self.tries.has_replied or self.errors):
            return self.ends
        workers = (self._holders[share].worker for share in awaited & self._holders.keys())
        since = max([self._latest, *(min(t.late_at, now) for w in workers for t in w.tasks)])
        began = self.tasks[0].started if self.tasks else since
        return min(since + long_patience(since - began), self.ends)

    def _plan(self, now: float) -> None:
        """Work out which tasks should go next: for the best items, or for a window's products."""
        holders, running = self._holders, self.tries.running
        self.tries.drop(t for t in running if not (_is_dense(t) or t.work.share in self._covered))
        late = self.tries.late(now)
        overdue = {_work(t).source for t in running if t.work.share in late and not _is_dense(t)}
        unasked = self._covered.keys() - {t.work.share for t in running if not _is_dense(t)}
        patience = self._patience
        held_up = overdue | {
            share
            for share, (worker, block) in holders.items()
            if (unasked or overdue) and not worker.is_free and min(worker.waits(now)) > patience
            if block is None or block in unasked
        }
        for share in overdue:
            holders[share].worker.is_late = True
        known = held_up | {share for share, own in holders.items() if own.worker.is_late}
        self._is_decoding = len(holders) >= self._blocks and (
            self._is_decoding or self._must_decode(held_up) or self._must_decode(known, unasked)
        )
        if self._is_decoding and self._covered:
            self._next = [[work] for work in self._window_work()]
        else:
            self._window = None
            self.tries.drop(filter(_is_dense, running))
            lacking = [block for block in self._covered if block in unasked or block in late]
            self._next = [*filter(None, (self._ranking_work(block, known) for block in lacking))]
        self.unsent = sum(own[0].size for own in self._next)

    def _must_decode(self, out: set[int], blocks: set[int] | None = None) -> bool:
        """Return whether shares that are `out` leave one of some blocks to be solved for."""
        others = [holder.block for share, holder in self._holders.items() if share not in out]
        wanted = self._covered.keys() if blocks is None else blocks
        return self._has_mixes and len(others) >= self._blocks and not wanted <= set(others)

    def _ranking_work(self, block: int, slow: set[int]) -> list[SearchWork]:
        """List the replicas that could rank a block's items: the prompt ones, if there are any."""
        asked = {_work(task).source for task in self.tries.running}
        shares = [s for s, own in self._holders.items() if own.block == block and s not in asked]
        rows = ((self._covered[block], self._stop),)
        prompt = [share for share in shares if share not in slow]
        return [SearchWork(rows, block, source=share) for share in prompt or shares]

    def _window_work(self) -> list[SearchWork]:
        """List the tasks that the window lacks, and move on to the next once it is covered."""
        if (start := min(self._covered.values())) >= (self._window.stop if self._window else 0):
            self.tries.drop(filter(_is_dense, self.tries.running))
            self._window, self._products = None, {}
            if self._has_window_to_solve:
                return []
            self._window = range(start, min(start + self._window_rows, self._stop))
        assert self._window is not None
        asked = self._products.keys() | {
            _work(t).source for t in self.tries.running if _is_dense(t)
        }
        rows, lacking = ((self._window.start, self._window.stop),), self._lacking(self._window)
        return [
            SearchWork(rows, share, source=share, is_ranked=block in lacking, is_dense=True)
            for share, (_, block) in self._holders.items()
            if share not in asked
        ]

    def _lacking(self, window: range) -> list[int]:
        return [block for block, row in self._covered.items() if row < window.stop]

    def _cover(self, block: int, row: int) -> None:
        self._covered[block] = row
        if row == self._stop:
            del self._covered[block]

    def _take(self, task: Task, reply: Fields) -> None:
        work, (queries, k) = _work(task), self._hits
        wanted = {"products": (task.size, queries)} if work.is_dense else {}
        if work.is_ranked:
            wanted |= dict.fromkeys(("places", "merits"), (queries, min(k, task.size)))
        if (shapes := {name: array.shape for name, array in reply.items()}) != wanted:
            raise FunctionError(f"a worker answered a search with {shapes!r:.200}")
        [(_, stop)], block = work.rows, self._holders[work.source].block
        if work.is_ranked and block is not None and self._covered.get(block, stop) < stop:
            self.found.append(Hits(range(self._covered[block], stop), reply))
            self._cover(block, stop)
        if work.is_dense and self._window and (lacking := self._lacking(self._window)):
            self._products[work.source] = reply
            if len(self._products) == self._blocks:
                self.found.append(Window(self._window, lacking, self._products))
                for block in lacking:
                    self._cover(block, stop)

    def _replied(self, task: Task, worker: Worker, now: float) -> None:
        self.responded.add(_work(task).source)
        self._latest = now
        if not _is_dense(task):
            self._time(task, worker, now, is_sizing=False)

    def _failed(self, task: Task, now: float) -> None:
        self._lose(_work(task).source, task.public_error, now)

    def _lose(self, share: int, error: BaccError, now: float) -> None:
        del self._holders[share]
        self.errors[share], self._latest = error, now
        self.tries.drop(task for task in self.tries.running if _work(task).source == share)


def _work(task: Task) -> SearchWork:
    return cast(SearchWork, task.work)


def _is_dense(task: Task) -> bool:
    return _work(task).is_dense

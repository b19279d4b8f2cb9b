"""The policies of the scheme "auto". docs/auto.md gives them in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bacc_common.job import runs
from bacc_common.job.auto.costs import Cost
from bacc_common.job.auto.plan import Plan
from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.policy.hedging import MOST_HARMED
from bacc_common.job.policy.splitting import fitting, split
from bacc_common.job.progress import Progress
from bacc_common.job.result import StopReason
from bacc_common.job.runs import Runs
from bacc_common.job.tasks import Task, items_task, share_task

_MOST_TRIES = 6
_DECODE_BEFORE = 1.0, 0.75, 0.5  # parts of the time set aside, which is twice the usual
_NEWS = 0.8  # decode again once the open items have shrunk to this part
# All in seconds.
_JITTER = 0.003
_FIRST_WAIT = 1.0  # for a function of which nothing is known
_LOOK_AGAIN = 0.05
_PATIENCE = 5.0


@dataclass(frozen=True)
class PlacedShares:
    """Gives a scheme's shares to the free workers at once, the raw ones to the fastest."""

    shares: int

    def __call__(self, progress: Progress, now: float) -> Decision:
        if progress.began is not None:
            return WAIT
        waits, paces = progress.outlook.waits, progress.outlook.paces
        free = [w for w, pace in enumerate(paces) if not waits[w] and pace < math.inf]
        free.sort(key=paces.__getitem__)
        return Decision([share_task(*pair) for pair in enumerate(free[: self.shares])])


@dataclass(frozen=True)
class Spreading:
    """Splits the items that nobody is on time with over the workers, as these become free."""

    plan: Plan

    def __call__(self, progress: Progress, now: float) -> Decision:
        if progress.reason or not progress.todo:
            return WAIT
        cost, outlook = self.plan.cost_now(progress), progress.outlook
        # What is very late comes before anything else. What is only late is worth idle workers.
        late, very_late = self._due(progress, cost, progress.running)
        urgent = wanted = self._open(progress, very_late, now)
        overdue = {task.worker for task, time in late.items() if time <= now}
        # If most are late together, the cause is common to all, and a second try would not help.
        if not urgent and not outlook.crowded and 0 < len(overdue) <= outlook.waits.count(0):
            wanted = self._open(progress, late, now)
        decision = (
            self._send(wanted, bool(urgent), progress, cost, overdue, now) if wanted else WAIT
        )

        new, _ = self._due(progress, cost, dict.fromkeys(decision.start, now))
        times = *very_late.values(), *new.values(), *(() if outlook.crowded else late.values())
        until = min([decision.until, *(time for time in times if time > now)])
        if urgent and overdue and 0 < len(decision.start) < outlook.waits.count(0):
            until = now  # for the workers that are left
        trial = self._trial(progress) if overdue else math.inf
        until, decode = min(until, trial) if trial > now else until, decision.decode or trial <= now
        return decision._replace(until=until, decode=decode)

    def _send(
        self,
        wanted: Runs,
        urgent: bool,
        progress: Progress,
        cost: Cost,
        overdue: set[int],
        now: float,
    ) -> Decision:
        plan, outlook = self.plan, progress.outlook
        waits, paces = self._candidates(progress, overdue, now)
        usable = {*range(len(paces))} - {task.worker for task in progress.failed}
        behind = math.inf in outlook.waits
        if not waits:
            return Decision((), now + (_FIRST_WAIT if behind else _LOOK_AGAIN), awaits=usable)
        left = plan.answer_by - now if cost.largest and plan.has_deadline else math.inf
        parts, awaited, seconds = split(
            runs.size(wanted),
            cost,
            waits,
            paces,
            elapsed=0.0 if progress.began is None else now,
            left=left,
            share=plan.count / sum(pace < math.inf for pace in paces) if outlook.crowded else None,
            may_copy=plan.count > 1 and not outlook.crowded,
        )
        if seconds > left and not urgent and self._should_rank(progress, cost, left):
            return Decision(decode=True)

        if plan.has_deadline and seconds * cost.slowdown(1 - 0.02 / len(waits)) > left:
            # Some items may well be late, and must then be decoded in time.
            early = left - plan.decoding
            left = early if 2 * fitting(cost, early) >= max(fitting(cost, left), 1) else left
        least = 0 if progress.replied or progress.running else 1
        sizes = [max(min(n, fitting(cost, left / paces[w])), least) for n, (w, *_) in parts]
        if overdue:  # a larger second try would only keep its worker from the next job
            largest = max(map(plan.size_of, progress.started))
            sizes = [min(size, largest) for size in sizes]
        if progress.began is None and len(sizes) > 2 and sizes[0] < parts[0][0]:
            sizes[-1] = -(-sizes[-1] // 2)  # for a reply even if all others just miss the deadline
            if not cost.has_slope:
                sizes[0] = parts[0][0]  # it fits after all if the function is not divisible
        pieces = runs.cut(runs.common(progress.ranking, wanted) or wanted, sizes)
        tasks = [
            items_task(piece, worker)
            for piece, (_, takers) in zip(pieces, parts, strict=True)
            for worker in takers
            if piece
        ]
        # A worker that is counted on may stall, and then those that are free must step in.
        idle = [*waits.values()].count(0) > len(tasks)
        pause = min(
            (max(waits[w], _JITTER) for w in awaited if idle and waits[w]), default=math.inf
        )
        more = behind and sum(sizes) < runs.size(wanted)
        tasks += self._retests(progress, tasks)
        return Decision(tasks, now + pause, awaits=usable if more else awaited)

    def _due(
        self, progress: Progress, cost: Cost, started: Mapping[Task, float]
    ) -> tuple[dict[Task, float], dict[Task, float]]:
        """When each task will be late, and when very late."""
        if not cost.largest:
            wait = min(_FIRST_WAIT, self.plan.answer_by / 3)
            due = {task: at + max(wait, at) for task, at in started.items()}
            return due, due
        paces = [pace if pace < math.inf else 1.0 for pace in progress.outlook.paces]
        size_of, fixed, per_item = self.plan.size_of, cost.fixed, cost.per_item
        usual = [
            (t, at + _JITTER, (fixed + per_item * size_of(t)) * paces[t.worker])
            for t, at in started.items()
        ]
        # One that is not expected by the deadline is late from the start.
        end = self.plan.answer_by if self.plan.has_deadline else math.inf
        usual = [
            (task, at, seconds if at + 0.8 * seconds < end else 0.0) for task, at, seconds in usual
        ]
        late, very_late = cost.late, cost.very_late
        return (
            {task: at + late * seconds for task, at, seconds in usual},
            {task: at + very_late * seconds for task, at, seconds in usual},
        )

    def _open(self, progress: Progress, due: dict[Task, float], now: float) -> Runs:
        """The items that should be sent, for the first time or again."""
        plan = self.plan
        on_time = [task for task, time in due.items() if time > now and not task.work.retest]
        wanted = runs.minus(progress.todo, runs.union(map(plan.items_of, on_time)))
        if not wanted:
            return ()
        others = [task for task, time in due.items() if time <= now or task.work.retest]
        barred = plan.given_up(progress, others), plan.in_at_least(_MOST_TRIES, others)
        return runs.minus(wanted, runs.union(barred))

    def _candidates(
        self, progress: Progress, overdue: set[int], now: float
    ) -> tuple[dict[int, float], Sequence[float]]:
        """When the workers that are worth counting on will be free, and the paces to count on."""
        outlook = progress.outlook
        out = overdue | {task.worker for task in progress.failed}
        started = {task.worker for task, at in progress.running.items() if at == now}
        waits = {
            worker: wait
            for worker, wait in enumerate(outlook.waits)
            if wait < math.inf and worker not in out and (wait or worker not in started)
        }
        trusted = {w: wait for w, wait in waits.items() if outlook.paces[w] < math.inf}
        if trusted or math.inf in outlook.waits:
            return trusted, outlook.paces
        return {w: wait for w, wait in waits.items() if not wait}, [1.0] * len(outlook.paces)

    def _should_rank(self, progress: Progress, cost: Cost, left: float) -> bool:
        """Whether to decode now, to learn which of the late items need the time that is left."""
        enough = 2 * runs.size(progress.todo) <= self.plan.count
        in_time = fitting(cost, left - self.plan.decoding_now(progress)) > 0
        return progress.decoded is None and enough and in_time

    def _trial(self, progress: Progress) -> float:
        """When to see if the tolerance is met without the stragglers: once waiting costs more."""
        plan, enough = self.plan, (progress.decoded or self.plan.count) / 2
        if plan.tolerance is None or runs.size(progress.todo) > enough:
            return math.inf
        seconds = plan.decoding_now(progress)
        return seconds if progress.last_reply + seconds < plan.answer_by else math.inf

    def _retests(self, progress: Progress, tasks: list[Task]) -> list[Task]:
        """A worker too slow to be given anything gets a copy now and then, to show a recovery."""
        if progress.began is not None or not tasks:
            return []
        outlook, used = progress.outlook, {task.worker for task in tasks}
        idle = [w for w in outlook.retest if not outlook.waits[w] and w not in used]
        return [
            Task(task.work._replace(retest=True), worker)
            for task, worker in zip(tasks, idle, strict=False)
        ]


@dataclass(frozen=True)
class Finishing:
    """Decodes in time for the deadline, takes in what still comes after that, and stops."""

    plan: Plan

    def __call__(self, progress: Progress, now: float) -> Decision:
        plan = self.plan
        if progress.reason:
            return WAIT
        patience = self._patience(progress, now)
        if reason := self._reason(progress, now) or ("patience" if now >= patience else None):
            return Decision(stop=reason)
        if not plan.has_deadline:
            return Decision((), min(plan.answer_by, patience))
        decoding = plan.decoding_now(progress)
        first, second, last = (plan.answer_by - part * decoding for part in _DECODE_BEFORE)
        todo = runs.size(progress.todo)
        coming = sum(runs.size(plan.items_of(task)) for task in progress.running)
        # Decoding from the first few replies would keep the job from those that are about to come.
        if now < (begin := first if 4 * coming <= plan.count - todo else second):
            return Decision((), begin)
        news = bool(progress.replied) and todo <= _NEWS * (progress.decoded or math.inf)
        return Decision((), plan.answer_by, decode=news and now < last)

    def _reason(self, progress: Progress, now: float) -> StopReason | None:
        plan, workers = self.plan, len(progress.outlook.waits)
        if not progress.todo or (plan.layout and plan.layout.is_exact(progress.survivors)):
            return "complete"
        if plan.tolerance is not None and progress.estimate <= plan.tolerance:
            return "tolerance"
        if progress.failed and (
            len({task.worker for task in progress.failed}) == workers
            or runs.common(plan.in_at_least(MOST_HARMED, progress.rejected), progress.todo)
        ):
            return "exhausted"
        return "deadline" if now >= plan.answer_by else None

    def _patience(self, progress: Progress, now: float) -> float:
        """When to stop waiting for items that seem to hang the function, or to look again."""
        plan = self.plan
        if plan.has_deadline or not progress.replied:
            return math.inf
        if now < progress.last_reply + _PATIENCE:
            return progress.last_reply + _PATIENCE
        if runs.minus(progress.todo, plan.given_up(progress, progress.running)):
            return now + _FIRST_WAIT
        taken = progress.last_reply - (progress.began or 0.0)
        return max([progress.last_reply, *progress.running.values()]) + max(10 * taken, _PATIENCE)

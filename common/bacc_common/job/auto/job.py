"""A job under the scheme "auto": exact results as they come, and approximations for the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bacc_common.coding.filling import fill_items
from bacc_common.data.arrays import Array, first_non_finite
from bacc_common.data.batch import (
    Batch,
    Fields,
    as_reply,
    batch_of,
    count_items,
    each,
    fields_of,
    form_of,
    joined,
    rows_of,
    worst_error,
)
from bacc_common.errors import FunctionError, UnavailableError
from bacc_common.job import runs
from bacc_common.job.auto.explanation import explain
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.plan import Plan
from bacc_common.job.base import Job
from bacc_common.job.coded import describe_items, describe_shapes
from bacc_common.job.decoding import decode, with_items
from bacc_common.job.inputs import Inputs, draw_audit
from bacc_common.job.options import Options
from bacc_common.job.policy.auditing import Auditing
from bacc_common.job.policy.auto import Finishing, PlacedShares, Spreading
from bacc_common.job.policy.base import Policy
from bacc_common.job.policy.hedging import MOST_HARMED
from bacc_common.job.result import AUTO, Result
from bacc_common.job.scheduler import Scheduler
from bacc_common.job.tasks import Outcome, Task, Work

_INTERIM = 0.25  # the most seconds to set aside for decoding a stream's interim result


class AutoJob(Job[Result]):
    """With `coded` inputs it begins with their shares. `why` says how that was chosen.

    In its result, the numbers that other schemes have for shares are those of workers.
    """

    def __init__(
        self,
        items: Items,
        workers: int,
        plan: Plan,
        options: Options,
        *,
        coded: Inputs | None = None,
        why: str = "",
        policies: Sequence[Policy] | None = None,
    ) -> None:
        self.items, self.plan, self.coded = items, plan, coded
        self._options, self._why = options, why
        if policies is None:
            first = [PlacedShares(coded.scheme.shares)] if coded else []
            last = [Auditing(options.deadline or plan.answer_by)] if options.audit else []
            policies = [*first, Spreading(plan), Finishing(plan), *last]
        super().__init__(Scheduler(workers, policies))
        self.progress.todo = ((0, items.count),)
        self._workers = workers
        self._audited = draw_audit(items.table, options.audit) if options.audit else np.arange(0)
        self._audit: Fields | None = None
        self._typical: Fields = {}
        self._shares: dict[int, Fields] = {}
        self._decoded: Result | None = None
        self._shown = 0
        """How many replies the latest result had."""
        self._doubled: set[Work] = set()
        """Single items that go out twice over. A function that ends in `squeeze` fails on one."""

    @property
    def has_news(self) -> bool:
        return self._shown < len(self.items.results) + len(self._shares)

    @property
    def must_decode(self) -> bool:
        return self.progress.must_decode and bool(self.progress.todo) and not self.progress.reason

    @property
    def has_work(self) -> bool:
        return True

    @property
    def result_bytes(self) -> int:
        return sum(array[:1].nbytes for array in self._typical.values()) * self.items.count

    def payload(self, work: Work) -> Batch:
        """What the function gets. It may be the job's own memory."""
        if work.audit:
            return batch_of(rows_of(self.items.fields, self._audited))
        parts = [self.coded.share(share) for share in work.shares if self.coded]
        if work.items:
            raw = rows_of(self.items.fields, self.items.numbers(work.items))
            parts += [raw] * (1 + (work in self._doubled))
        return joined(parts)

    def record(self, task: Task, outcome: Outcome, now: float) -> None:
        if self._may_be_too_small(task.work, outcome):
            self._doubled.add(task.work)
            self.scheduler.withdrawn(task)
            return
        super().record(task, outcome, now)
        if task in self.task_errors and not isinstance(self.task_errors[task], UnavailableError):
            self.progress.rejected.add(task)

    def result(self) -> Result:
        progress, tolerance = self.progress, self._options.tolerance
        if progress.reason not in (None, "complete"):
            self._check_usable()
        self._shown = len(self.items.results) + len(self._shares)
        result = self._approximate() if progress.todo else self._as_result(*self.items.values())
        progress.estimate = result.error_estimate
        first = [task for task in progress.opening[1] if task.work.items]
        return replace(
            result,
            responded=tuple(sorted({task.worker for task in progress.replied})),
            stop_reason=progress.reason,
            scheme=AUTO,
            workers=self._workers,
            blocks=len(self.plan.blocks) or len({task.work.items for task in first}) or 1,
            failures=dict(sorted((task.worker, str(e)) for task, e in self.task_errors.items())),
            audited_error=self._audited_error(result.values),
            tolerance_met=None if tolerance is None else result.error_estimate <= tolerance,
            explanation=explain(result, progress, self.plan, self._why),
        )

    def _may_be_too_small(self, work: Work, outcome: Outcome) -> bool:
        single = work.size == 1 < self.items.count and not (work.shares or work.audit)
        return single and isinstance(outcome, FunctionError) and work not in self._doubled

    def _check_usable(self) -> None:
        """Raise why a job that had to stop has no result to give."""
        progress, plan = self.progress, self.plan
        rejected = runs.common(plan.in_at_least(MOST_HARMED, progress.rejected), progress.todo)
        promised = not plan.has_deadline and progress.reason != "tolerance"
        if not rejected and not promised and self.items.results:
            return
        blamed = [t for t in progress.rejected if runs.common(plan.items_of(t), progress.todo)]
        if blamed and progress.reason == "exhausted":
            task = min(
                blamed,
                key=lambda t: (not runs.common(plan.items_of(t), rejected), plan.size_of(t), t),
            )
            error = self.task_errors[task]
            where = f" (for {self._name(plan.items_of(task))})" if self.items.results else ""
            raise type(error)(f"{error}{where}") from error.__cause__
        if progress.reason == "patience":
            raise FunctionError(
                f"the function has not returned on several workers, for {self._name(progress.todo)}"
                "; if it is only slow, give the job a deadline"
            )
        done = self.items.count - runs.size(progress.todo)
        shortfall = (
            f"results for only {done} of {self.items.count} items" if done else "no usable reply"
        )
        self._raise_shortfall(shortfall, self.task_errors.values(), bool(done))

    def _name(self, positions: runs.Runs) -> str:
        return describe_items(np.arange(self.items.count)[self.items.numbers(positions)])

    def _approximate(self) -> Result:
        """At the deadline there may be no time to decode, only to put in what has come since."""
        progress, earlier = self.progress, self._decoded
        spare = (self._options.deadline or 0.0) - self.plan.answer_by
        hurry = progress.reason == "deadline" and self.plan.decoding_now(progress) > spare
        if earlier and (hurry or progress.reason == "tolerance" or not self._is_outdated):
            return self._with_exact(earlier)
        if not (progress.reason or progress.must_decode or self._can_spare_decoding):
            return self._with_exact(earlier) if earlier else self._as_result(*self._known())
        self._decoded = result = self._decode(hurry)
        progress.decoded = runs.size(progress.todo)
        if not progress.reason:
            progress.ranking = self.items.ranking(result.item_errors)
        return result

    @property
    def _is_outdated(self) -> bool:
        return (
            not self.progress.reason
            or runs.size(self.progress.todo) < (self.progress.decoded or 0) / 2
        )

    @property
    def _can_spare_decoding(self) -> bool:
        """For an interim result. Replies wait meanwhile, and so may the deadline."""
        progress, seconds = self.progress, self.plan.decoding_now(self.progress)
        in_time = progress.last_reply + 2 * seconds < self.plan.answer_by
        return in_time and seconds <= _INTERIM and progress.decoded != runs.size(progress.todo)

    def _decode(self, hurry: bool) -> Result:
        if self.coded and not hurry and len(self._shares) >= self.coded.scheme.threshold:
            return self._with_exact(decode(self.coded, dict(sorted(self._shares.items())), 0))
        values, exact = self._known()
        tables = [array.reshape(self.items.count, -1) for array in values.values()]
        if not (exact.any() and all(_can_be_interpolated(table[exact]) for table in tables)):
            return self._as_result(values, exact)
        if hurry or not self.items.are_finite:
            errors, estimate = _fill_with_mean(exact, tables)
        else:
            errors, estimate = fill_items(self.items.table, exact, tables)
        return replace(
            self._as_result(values, exact),
            missing=np.zeros_like(exact),
            item_errors=errors,
            error_estimate=estimate,
        )

    def _known(self) -> tuple[Fields, Array]:
        if self.items.results:
            return self.items.values()
        count, typical = self.items.count, self._typical  # only mixes have come
        values = {n: np.full((count, *a.shape[1:]), np.nan, a.dtype) for n, a in typical.items()}
        return values, np.zeros(count, bool)

    def _with_exact(self, result: Result) -> Result:
        """Copies, because the result may have been handed out."""
        own = {name: getattr(result, name).copy() for name in ("exact", "missing", "item_errors")}
        result = replace(result, values=each(np.copy, result.values), **own)
        placed = ((self.items.numbers(positions), reply) for positions, reply in self.items.results)
        return with_items(result, [(n, reply) for n, reply in placed if not result.exact[n].all()])

    def _as_result(self, values: Fields, exact: Array) -> Result:
        return Result(
            values=batch_of(values),
            error_estimate=0.0 if exact.all() else math.inf,
            item_errors=np.where(exact, 0.0, math.inf),
            responded=(),
            stop_reason=None,
            scheme=AUTO,
            workers=self._workers,
            blocks=0,
            exact=exact,
            missing=~exact,
        )

    def _checked(self, work: Work, reply: Batch) -> Fields:
        count = len(self._audited) if work.audit else self.plan.size_of(Task(work, 0))
        count += work in self._doubled and count_items(reply) == 2
        fields: Fields = fields_of(as_reply(reply, count))
        if self._typical and form_of(fields) != form_of(self._typical):
            raise FunctionError(
                f"the function's results differ in form: one reply has {describe_shapes(fields)}, "
                f"and another {describe_shapes(self._typical)}"
            )
        return fields

    def _keep(self, work: Work, reply: Fields) -> None:
        def rows(start: int, count: int) -> Fields:
            return rows_of(reply, slice(start, start + count))

        self._typical = self._typical or reply
        if work.audit:
            self._audit = reply
            return
        blocks, pieces = self.plan.blocks, []
        groups = runs.size(blocks[0]) if blocks else 0
        for position, share in enumerate(work.shares):
            if all(map(_can_be_interpolated, (own := rows(position * groups, groups)).values())):
                self._shares[share] = own
            self.progress.survivors = sorted(self._shares)
            if share < len(blocks):
                pieces.append((blocks[share], position * groups))
        for positions, start in *pieces, (work.items, len(work.shares) * groups):
            if (todo := runs.minus(self.progress.todo, positions)) != self.progress.todo:
                self.progress.todo = todo
                self.items.results.append((positions, rows(start, runs.size(positions))))

    def _audited_error(self, values: Batch) -> float | None:
        if self._audit is None:
            return None
        return worst_error(each(lambda array: array[self._audited], values), self._audit)


def _can_be_interpolated(array: Array) -> bool:
    return array.dtype.kind == "f" and first_non_finite(array) is None


def _fill_with_mean(known: Array, tables: list[Array]) -> tuple[Array, float]:
    """The best guess that takes no time and no look at the items. Nothing checks it."""
    for table in tables:
        table[~known] = table[known].mean(axis=0)
    return np.where(known, 0.0, math.inf), math.inf

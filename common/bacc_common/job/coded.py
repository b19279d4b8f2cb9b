"""A batch through a function: check, arrange, encode, decode, restore the order."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bacc_common.coding.arrange import similar_order
from bacc_common.coding.grouping import Grouping
from bacc_common.coding.outliers import find_outliers
from bacc_common.coding.sample import take_sample
from bacc_common.data.arrays import Array, as_items, as_reply, first_non_finite, relative_error
from bacc_common.errors import FunctionError
from bacc_common.job.base import Job
from bacc_common.job.options import DEFAULT_TIMEOUT, Options
from bacc_common.job.policy.base import Policy
from bacc_common.job.result import Result
from bacc_common.job.scheduler import Scheduler, policies_for
from bacc_common.job.tasks import Work
from bacc_common.schemes import make_scheme
from bacc_common.schemes.estimate import estimate_error


class CodedJob(Job[Result]):
    """By default it follows the `policies` that its options ask for."""

    def __init__(
        self,
        x: Array,
        workers: int,
        options: Options,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        patient: bool = False,
        policies: Sequence[Policy] | None = None,
    ) -> None:
        self.x = as_items(x)
        self.options = options
        self.scheme = scheme = make_scheme(options, workers, len(self.x))
        policies = policies or policies_for(scheme, options, timeout, patient=patient)
        super().__init__(Scheduler(workers, policies, options.wait_for))
        items = self.x.reshape(len(self.x), -1)
        arranged = options.arrange == "similar" and scheme.gains_from_arranging
        order = similar_order(items, scheme.blocks) if arranged else None
        self.grouping = Grouping(items, scheme.blocks, order)
        self.share_shape = (self.grouping.groups, *self.x.shape[1:])
        self._audited = self._draw_audit() if options.audit else np.arange(0)
        self._audit: Array | None = None
        self._replies: dict[int, Array] = {}
        self._computed: list[tuple[list[int], Array]] = []
        """Raw items that were computed apart from any share, with their results."""
        self._non_finite: set[int] = set()
        self._undefined: set[int] = set()
        self._latest: tuple[tuple[list[int], int], Result] | None = None

    @cached_property
    def shares(self) -> Array:
        """All shares, encoded at once."""
        return self.grouping.encode(self.scheme.encoder).reshape(-1, *self.share_shape)

    def payload(self, work: Work) -> Array:
        """The batch that the function gets."""
        if work.audit:
            return self.x[self._audited]
        parts = [self.shares[share] for share in work.shares]
        if work.items:
            parts.append(self.x[list(work.items)])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @property
    def has_news(self) -> bool:
        decodable = len(self.progress.survivors) >= self.scheme.threshold or bool(self._computed)
        return decodable and (self._latest is None or self._latest[0] != self._evidence)

    @property
    def must_decode(self) -> bool:
        return self.options.tolerance is not None and not self.progress.reason and self.has_news

    @property
    def result_bytes(self) -> int:
        """The size of the result, once there is a reply to tell it from."""
        return self._typical[:1].nbytes * len(self.x)

    def result(self) -> Result:
        """Asking again costs nothing until more replies arrive."""
        progress = self.progress
        if progress.reason is not None and not self._computed:
            self._check_decodable()
        if self._latest is None or self._latest[0] != self._evidence:
            self._latest = None  # free the previous values first
            self._latest = self._evidence, self._with_computed(self._decode(progress.survivors))
        result, tolerance = self._latest[1], self.options.tolerance
        progress.estimate = result.error_estimate
        return replace(
            result,
            stop_reason=progress.reason,
            failures=self._describe_failures(),
            audited_error=self._audited_error(result.values),
            tolerance_met=None if tolerance is None else result.error_estimate <= tolerance,
        )

    @property
    def _evidence(self) -> tuple[list[int], int]:
        return self.progress.survivors, len(self._computed)

    @property
    def _typical(self) -> Array:
        """A reply of the usual form."""
        survivors = self.progress.survivors
        return self._replies[survivors[0]] if survivors else self._computed[0][1]

    def _decode(self, survivors: list[int]) -> Result:
        scheme, grouping = self.scheme, self.grouping
        if len(survivors) < scheme.threshold:
            return self._blank()
        replies = {share: self._replies[share].reshape(grouping.groups, -1) for share in survivors}
        suspects = self._find_suspects(replies) if self.options.robust else []
        for share in suspects:
            del replies[share]
        values = scheme.decode(grouping, replies)
        guessed = self._undefined - scheme.sources(replies).keys()
        return Result(
            values=values.reshape(grouping.count, *self._typical.shape[1:]),
            error_estimate=math.inf
            if guessed
            else estimate_error(scheme, grouping, replies, values),
            responded=tuple(replies),
            stop_reason=None,
            scheme=scheme.name,
            workers=scheme.workers,
            blocks=scheme.blocks,
            exact=grouping.items_of(list(scheme.sources(replies))),
            missing=grouping.items_of(scheme.missing(replies)),
            suspects=tuple(suspects),
        )

    def _blank(self) -> Result:
        count, typical = len(self.x), self._typical
        return Result(
            values=np.full((count, *typical.shape[1:]), np.nan, typical.dtype),
            error_estimate=math.inf,
            responded=(),
            stop_reason=None,
            scheme=self.scheme.name,
            workers=self.scheme.workers,
            blocks=self.scheme.blocks,
            exact=np.zeros(count, bool),
            missing=np.ones(count, bool),
        )

    def _with_computed(self, result: Result) -> Result:
        """Put in the results of raw items. Until all are exact, the estimate stays as it was."""
        for items, values in self._computed:
            if values.shape[1:] == result.values.shape[1:]:
                result.values[items] = values
                result.exact[items], result.missing[items] = True, False
        done = self._computed and result.exact.all()
        return replace(result, error_estimate=0.0) if done else result

    def _find_suspects(self, replies: dict[int, Array]) -> list[int]:
        survivors = list(replies)
        sample = take_sample(self.grouping, list(replies.values()))
        most = min(self.options.robust, len(survivors) - self.scheme.threshold)
        shares = self.scheme.encoder[survivors] @ sample.blocks
        return [survivors[row] for row in find_outliers(shares, sample.replies, most)]

    def _checked(self, work: Work, reply: Array) -> Array:
        mixes = len(work.shares) * self.grouping.groups
        reply = as_reply(reply, len(self._audited) if work.audit else mixes + len(work.items))
        if (row := first_non_finite(reply)) is None:
            return reply
        message = "the function returned NaN or infinity"
        if row >= mixes:
            raise FunctionError(message)
        position, group = divmod(row, self.grouping.groups)
        share = work.shares[position]
        for block in self.scheme.sources([share]):
            message += f" for item {self.grouping.index(slice(group, group + 1))[block, 0]}"
            if np.isfinite(reply).any():  # more like an item outside the domain than a bad worker
                self._undefined.add(block)
        if self.scheme.encoder[share].min() < 0:
            self._non_finite.add(share)
            message += (
                f"; {self.scheme.name} shares leave the range of the data, so they can leave the "
                "function's domain, which the systematic scheme avoids"
            )
        raise FunctionError(message)

    def _keep(self, work: Work, reply: Array) -> None:
        groups = self.grouping.groups
        for position, share in enumerate(work.shares):
            self._replies.setdefault(share, reply[position * groups : (position + 1) * groups])
        if work.items:
            self._computed.append((list(work.items), reply[-len(work.items) :]))
        if work.audit:
            self._audit = reply

    def _check_decodable(self) -> None:
        if 2 * len(self._non_finite) >= self.scheme.shares > 2:
            # What is left lies near a few anchors only, and would make a confident wrong answer.
            raise FunctionError(str(self.failures[min(self._non_finite)]))
        self._check_enough(self.scheme.threshold)

    def _describe_failures(self) -> dict[int, str]:
        usual = self._typical.shape
        failures = {s: str(error) for s, error in self.failures.items() if s not in self._replies}
        for share, reply in self._replies.items():
            if reply.shape != usual:
                failures[share] = f"the reply has shape {reply.shape}, and most have shape {usual}"
        return dict(sorted(failures.items()))

    def _draw_audit(self) -> Array:
        """A random sample that depends on the data alone, so that a job can be repeated."""
        random = np.random.default_rng(zlib.crc32(self.x.ravel()[:256].tobytes()))
        return random.choice(len(self.x), min(self.options.audit, len(self.x)), replace=False)

    def _audited_error(self, values: Array) -> float | None:
        if self._audit is None or self._audit.shape[1:] != values.shape[1:]:
            return None
        return relative_error(values[self._audited], self._audit)

"""Running a job in parts only if that gives the results that one call would give.

Workers check that in the job's own tasks, so the check waits for no straggler and needs no round
trip of its own. If the function fails it, the request runs whole.
"""

import itertools
from collections import defaultdict
from collections.abc import Awaitable, Callable, Hashable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from bacc_common.batch.batching_rules import BatchingRules
from bacc_common.batch.comparing import FEW_ITEMS
from bacc_common.batch.fields import item_bytes, taken
from bacc_common.batch.result import Result
from bacc_common.errors import BaccError, DependentItemsError, FunctionError
from bacc_master.jobs.audit import not_exact
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.items import Items
from bacc_master.jobs.neighbours import UNCHECKED, NeighbourCheck, Verdicts, check_key
from bacc_master.jobs.whole import WholeRequest

Run = Callable[[Items | Inputs], Awaitable[Result]]
"""A function that runs a prepared input on some engine."""

_DEPENDS = "its results depend on the other items of their call"
_SEARCHED = 1000  # items, among which the sample is to have different ones


def needs_check(data: Items | Inputs, rules: BatchingRules) -> bool:
    """Return whether a job is to be exact, and may be cut although nobody has said that it may."""
    is_exempt = rules.independent or data.info.whole or data.info.as_floats
    return not is_exempt and data.count > 1


def check_for(
    data: Items | Inputs, function: Hashable, params: Mapping[str, Any], verdicts: Verdicts
) -> NeighbourCheck:
    """Return the check for a job that `needs_check`."""
    return NeighbourCheck(verdicts, (function, check_key(data.fields, params)), data.count)


async def run_checked(
    data: Items | Inputs, check: NeighbourCheck | None, run: Run, *, is_part: bool = False
) -> Result:
    """Run a job in parts, or whole if its function's results depend on the cut.

    A job that `is_part` of a map has no whole, and raises `DependentItemsError` instead.
    """
    if check is None or check.verdict:
        return await run(data)
    if check.verdict is None or is_part:
        if data.count < FEW_ITEMS and isinstance(data, Items) and not is_part:
            return await _whole(data, run, "these are too few items to check it on")
        data.begin_check(check)
        try:
            return await _confirmed(await run(data), data, check, run)
        except DependentItemsError:
            check.conclude(False)
            if is_part:
                raise
        except FunctionError:
            if not (check.verdict or check.has_crashed or is_part):
                with suppress(BaccError):  # it may need more items than a part has
                    return await _whole(data, run, "it failed on parts of the request")
            raise
    try:
        return await _whole(data, run, _DEPENDS)
    except FunctionError as error:
        advice = f"it ran whole, as {_DEPENDS}; split=True has it cut all the same"
        raise FunctionError(f"{error} ({advice})") from error.__cause__


async def _whole(data: Items | Inputs, run: Run, why: str) -> Result:
    result = await run(WholeRequest.like(data, data.fields))
    return replace(result, explanation=f"{result.explanation}; the function runs whole, as {why}")


async def _confirmed(
    result: Result, data: Items | Inputs, check: NeighbourCheck, run: Run
) -> Result:
    """Return a result, after a check on a sample if its own tasks were too small or too alike."""
    if not check.needs_sample:
        return result
    if len(rows := _sample(data, result)) > 1:
        sample = WholeRequest.like(data, taken(data.fields, rows))
        sample.begin_check(check)
        try:
            latency = (await run(sample)).latency
        except (DependentItemsError, FunctionError):
            raise DependentItemsError from None
        except BaccError:  # as when the deadline has passed
            pass
        else:
            return replace(result, latency=latency)
    return not_exact(result, UNCHECKED) if check.is_in_doubt else result


def _sample(data: Items | Inputs, result: Result) -> list[int]:
    """Choose a few items that the function has computed, as different as possible."""
    alike = defaultdict(list)
    for row in np.random.default_rng(0).permutation(np.flatnonzero(result.exact))[:_SEARCHED]:
        alike[item_bytes(data.fields, row)].append(int(row))
        if len(alike) == FEW_ITEMS:
            break
    in_turn = itertools.zip_longest(*alike.values())
    return sorted([row for rows in in_turn for row in rows if row is not None][:FEW_ITEMS])

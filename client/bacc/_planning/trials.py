"""Trying schemes and block counts on a sample of the user's data, before there is a cluster."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bacc._planning.forecast import ClusterModel, Forecast, time_function
from bacc._planning.profiles import Profile
from bacc._simulate import simulate
from bacc_common.batch.arrays import Array, as_items, first_non_finite
from bacc_common.batch.checks import check_count
from bacc_common.batch.comparing import worst_error
from bacc_common.batch.fields import Fields, bare_or_dict, fields_of
from bacc_common.batch.info import BatchInfo
from bacc_common.batch.result import AUTO
from bacc_common.batch.stacking import list_names, with_arrays
from bacc_common.codes.options import Options
from bacc_common.errors import FunctionError, InputError
from bacc_master.scheduler.costs import Cost
from bacc_worker.functions import Function
from bacc_worker.functions import function as declared

_BASELINES = ("uncoded", "replication")
_FLOATS = BatchInfo(as_floats=True)
_EXACT = 1e-6  # errors below this are rounding, and count as equal


@dataclass(frozen=True)
class Trial:
    """The error and latency of one scheme and block count, over all draws of stragglers."""

    scheme: str
    blocks: int
    work: float
    """The fraction of the batch that the busiest worker computes."""
    mean_error: float
    worst_error: float
    options: Mapping[str, Any]
    problem: str | None = None
    p50: float = math.nan
    """The simulated median seconds of a job that does not wait for the stragglers."""
    p99: float = math.nan


@dataclass(frozen=True)
class PlanReport:
    """Everything that `bacc plan` has measured and simulated."""

    cost: Cost
    """The cost of the function's calls, as measured on this machine."""
    trials: list[Trial]
    auto: list[Forecast]
    """The forecasts for "auto" without a deadline, and with the deadline if one was given."""


def run_trials(
    f: Callable[..., Any] | str,
    items: Array | dict[str, Array],
    workers: int,
    lost: int,
    *,
    blocks: list[int] | None,
    draws: int,
    degree: int | None,
    params: Mapping[str, Any],
    profile: Profile,
    deadline: float | None,
) -> PlanReport:
    """Try each candidate scheme and block count against the same draws of `lost` stragglers."""
    if check_count("stragglers", lost, least=0) >= check_count("workers", workers):
        raise InputError(f"with {lost} stragglers among {workers} workers, none would reply")
    function, (x, as_given) = Function(f), _as_one_array(items)

    def call(batch: Array) -> Fields:
        return function(as_given(batch), params, _FLOATS)

    if function.rules.whole:
        raise InputError("the function needs each request whole, so only auto can run it")
    truth, degree = _stacked(call(x)), 1 if function.is_affine else degree
    for output in truth.values():
        if (bad := first_non_finite(output)) is not None:
            raise FunctionError(f"the function returns NaN or infinity for item {bad} itself")
    cost = time_function(call, x, workers)
    model, random, trials = ClusterModel(workers, cost, profile), np.random.default_rng(0), []
    losses = [random.permutation(workers)[:lost] for _ in range(check_count("draws", draws))]
    counts = blocks or [workers // (lost + 1), workers // 2, 2 * workers // 3, workers - lost]

    def trial(f: Callable[[Array], Any], scheme: str, count: int, options: dict[str, Any]) -> Trial:
        run = partial(simulate, f, x, workers=workers, scheme=scheme, blocks=count, **options)
        work = (2 if scheme == "hedged" and lost and workers - count < lost else 1) / count
        try:
            errors = [worst_error(fields_of(run(stragglers=some).values), truth) for some in losses]
        except FunctionError as error:
            return Trial(scheme, count, work, math.inf, math.inf, options, str(error))
        # The replies are remembered by now, so this is the time of the master's arithmetic.
        arithmetic = min(run(stragglers=losses[0]).latency for _ in range(2))
        found = Trial(scheme, count, work, float(np.mean(errors)), max(errors), options)
        waiting = Options(scheme, count, wait_for=_wait_for(found, workers, lost), **options)
        p50, p99 = model.latency(len(x), waiting, arithmetic)
        return replace(found, p50=p50, p99=p99)

    for count in sorted({min(check_count("blocks", n, least=0) or 1, len(x)) for n in counts}):
        remembering = _remembering(call)
        for scheme, variants in _candidates(workers, lost, count, degree):
            trials.append(min((trial(remembering, scheme, count, v) for v in variants), key=_rank))

    deadlines = dict.fromkeys([None, deadline])
    forecasts = [model.auto(x, truth, Options(AUTO, deadline=limit)) for limit in deadlines]
    return PlanReport(cost, trials, forecasts)


def _wait_for(trial: Trial, workers: int, lost: int) -> int | None:
    """Return the `wait_for` with which a trial's scheme skips `lost` stragglers.

    Under `uncoded`, only the stragglers that hold a block count.
    """
    if trial.scheme == "uncoded":
        return trial.blocks - round(lost * trial.blocks / workers)
    return None if trial.scheme == "hedged" else workers - lost


def recommend(trials: list[Trial], tolerance: float) -> Trial:
    """Pick the trial with the least work within the tolerance, or else with the least error.

    Ties go to the simplest scheme. Hedging is left out, because it is exact only after the wait
    that the others avoid. `uncoded` is left out too, because replication is the same but also uses
    the idle workers. Hedging is recommended only if all other schemes fail, as they do on labels.
    """
    direct = [trial for trial in trials if trial.scheme not in ("hedged", "uncoded")]
    if all(trial.problem for trial in direct):
        return min([t for t in trials if not t.problem] or trials, key=lambda trial: trial.work)
    enough = [trial for trial in direct if trial.mean_error <= max(tolerance, _EXACT)]
    if enough:
        return min(enough, key=lambda trial: (trial.work, *_rank(trial)))
    return min(direct, key=_rank)


def replication_wins(trials: list[Trial]) -> list[int]:
    """List the block counts at which no coded scheme has a lower error than replication."""
    coded = [trial for trial in trials if trial.scheme not in (*_BASELINES, "hedged")]
    return [
        trial.blocks
        for trial in trials
        if trial.scheme == "replication"
        and not trial.problem
        and all(_rank(trial) < _rank(other) for other in coded if other.blocks == trial.blocks)
    ]


def _rank(trial: Trial) -> tuple[float, bool]:
    return max(trial.mean_error, _EXACT), trial.scheme not in _BASELINES


def _candidates(
    workers: int, lost: int, blocks: int, degree: int | None
) -> Iterator[tuple[str, list[dict[str, Any]]]]:
    """Yield the schemes to try, each with the variants of its options, of which the best counts."""
    yield "berrut", [{}]
    yield "spline", [{}]
    if degree is not None and (blocks - 1) * degree < workers - lost:
        yield "lagrange", [{"degree": degree}]
    if blocks <= workers:
        yield "systematic", [{}]
        if degree != 1 or blocks <= workers - lost:
            yield "parity", [{"degree": 1} if degree == 1 else {}]
        fills = [{"fill": "nearest"}, {"fill": "kriging"}]
        yield "replication", fills
        if blocks > lost:
            yield "uncoded", fills
        yield "hedged", [{}]


def _as_one_array(items: Array | dict[str, Array]) -> tuple[Array, Callable[[Array], Fields]]:
    """Put named columns side by side, and return a function that takes such an array apart."""
    if not isinstance(items, dict):
        return as_items(items), fields_of
    row = np.dtype([(name, float, own.shape[1:]) for name, own in items.items()])
    table = np.hstack([own.reshape(len(own), -1) for own in items.values()], dtype=float)

    def apart(batch: Array) -> Fields:
        records = np.ascontiguousarray(batch).view(row)[:, 0]
        return {name: records[name].copy() for name in items}

    return as_items(table), apart


def _remembering(function: Callable[[Array], Fields]) -> Callable[[Array], Any]:
    """Wrap a function in a cache, since the shares are the same in every draw of stragglers."""
    replies: dict[bytes, Fields] = {}

    def call(share: Array) -> Any:
        key = hashlib.sha1(share.data, usedforsecurity=False).digest()
        if key not in replies:
            replies[key] = _stacked(function(share))
        return bare_or_dict(replies[key])

    return declared(call, split=True)


def _stacked(reply: Fields) -> Fields:
    [outputs] = with_arrays([reply], numeric_input=True)
    if list_names(outputs):
        raise FunctionError(
            "the function returns a list that makes no array, so it cannot be coded"
        )
    return outputs

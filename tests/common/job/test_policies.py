"""Whole jobs on the simulated engine: the real loop and policies, and a virtual clock."""

import copy
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc_common.errors import CrashError
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Inputs
from bacc_common.job.loop import drive_blocking
from bacc_common.job.options import Options
from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.policy.stopping import Stopping
from bacc_common.job.scheduler import policies_for
from bacc_common.job.simulated import SimulatedEngine
from bacc_common.job.tasks import Task, Work
from bacc_common.schemes import make_scheme

X = np.linspace(-2, 2, 60)
NEVER = math.inf


def run(times, policies=None, **options):
    """The result of a job whose worker n takes times[n] for each task, and when it ended."""
    job = CodedJob(Inputs(X, len(times), Options(**options)), Options(**options), policies=policies)
    engine = SimulatedEngine(
        lambda t: np.sin(job.coding.payload(t.work)), lambda t: times[t.worker]
    )
    return drive_blocking(job, engine), engine.now()


@pytest.mark.parametrize(
    ("times", "options", "reason", "end", "responded"),
    [
        ([4, 1, 3, 2], {"wait_for": 2}, "wait_for", 2, (1, 3)),
        ([1, 1, 1, 1], {"wait_for": 3}, "wait_for", 1, (0, 1, 2)),
        ([4, 1, 3, 2], {"deadline": 3.5}, "deadline", 3.5, (1, 2, 3)),
        ([4, 1, 3, 2], {}, "complete", 4, (0, 1, 2, 3)),
        ([9, 1, 3, 2], {}, "patience", 6, (1, 2, 3)),
        ([1, 1, 1, NEVER], {"scheme": "uncoded"}, "patience", 11, (0, 1, 2)),
        ([1, NEVER, NEVER, 2], {"scheme": "replication"}, "complete", 2, (0, 3)),
        ([1, 1, 1, NEVER], {"scheme": "hedged"}, "complete", 2.5, (0, 1, 2, 3)),
        ([1, 1, 1, NEVER], {"scheme": "hedged", "hedge_after": 7}, "complete", 8, (0, 1, 2, 3)),
        ([1, 2, 3, 4, 5, 6], {"tolerance": 0.5}, "tolerance", 3, (0, 1, 2)),
    ],
)
def test_when_and_why_a_job_ends(times, options, reason, end, responded):
    result, ended = run(times, **options)
    assert (result.stop_reason, ended, result.responded) == (reason, end, responded)


def test_with_no_reply_a_job_ends_at_its_timeout():
    with pytest.raises(bacc.DeadlineError):
        run([NEVER] * 3)


def test_an_audit_outlasts_the_stop_but_not_the_deadline():
    result, end = run([2, 2, 2, 9], wait_for=3, audit=len(X))
    error = np.linalg.norm(result.values - np.sin(X)) / np.linalg.norm(np.sin(X))
    assert (result.audited_error, end) == (pytest.approx(error), 4)
    result, end = run([2, 2, 2, 9], wait_for=3, audit=len(X), deadline=3)
    assert (result.audited_error, end) == (None, pytest.approx(2.98))


def starting(*tasks):
    return lambda progress, now: Decision(tasks) if progress.began is None else WAIT


def stopping(workers, **options):
    checked = Options(**options)
    return Stopping(make_scheme(checked, workers, len(X)), checked, deadline=100)


def test_a_task_is_any_shares_on_any_worker():
    tasks = Task(Work(shares=(3, 0)), 1), Task(Work(shares=(2,)), 0)
    result, _ = run([1, 2, NEVER, NEVER], [starting(*tasks), stopping(4)])
    expected = bacc.simulate(np.sin, X, workers=4, stragglers=[1]).values
    np.testing.assert_array_equal(result.values, expected)


def test_a_worker_does_one_task_at_a_time_and_finishes_one_that_was_cancelled():
    copied, first, second = Work((0,)), Work((1,)), Work((2,))
    tasks = Task(copied, 0), Task(copied, 1), Task(first, 1), Task(second, 1)
    _, end = run([1, 5, 1], [starting(*tasks), stopping(3)])
    assert end == 5 + 5 + 5


@given(
    times=st.lists(st.sampled_from([0.1, 0.2, 1.0, 30.0, NEVER]), min_size=3, max_size=8),
    scheme=st.sampled_from(["berrut", "systematic", "replication", "hedged"]),
    deadline=st.sampled_from([None, 0.5, 20.0]),
)
def test_policies_are_pure_and_keep_the_deadline(times, scheme, deadline):
    def watched(policy):
        def decide(progress, now):
            before = copy.deepcopy(progress)
            decision = policy(progress, now)
            assert (progress, policy(before, now)) == (before, decision)
            return decision

        return decide

    options = {"scheme": scheme, "deadline": deadline, "audit": 3}
    checked = Options(**options)
    policies = policies_for(make_scheme(checked, len(times) + 1, len(X)), checked)
    _, end = run([0.1, *times], [*map(watched, policies)], **options)
    assert end <= (deadline or 600)


@pytest.mark.parametrize("trouble", ["hangs", "crashes"])
def test_a_share_that_harms_two_workers_goes_to_no_third(trouble):
    job, tried = CodedJob(Inputs(X, 6, Options("hedged")), Options("hedged")), []

    def seconds(task):
        if task.work.shares != (2,):
            return 1
        tried.append(task.worker)
        return NEVER if trouble == "hangs" else 1

    def outcome(task):
        return CrashError("it died") if task.work.shares == (2,) else job.coding.payload(task.work)

    result = drive_blocking(job, SimulatedEngine(outcome, seconds, notices=True))
    assert (tried, result.missing.sum()) == ([2, 0], 10)
    assert result.failures[2].startswith("the block of items 2, 8, 14, 20")


@pytest.mark.parametrize(
    ("spare", "end", "exact"), [(10.5, 10.5, False), (NEVER, 11, True)], ids=["soon", "never"]
)
def test_a_stated_degree_waits_a_moment_for_a_spare_reply_to_check_it(spare, end, exact):
    result, ended = run([NEVER, 10, 10, 10, spare], scheme="parity", blocks=3, degree=1)
    assert (result.stop_reason, ended, result.exact.all()) == ("complete", end, exact)


def test_parity_waits_for_one_more_reply_when_those_it_has_are_nearly_dependent(rng):
    options = Options("parity", 40)
    inputs = Inputs(np.arange(80.0), 44, options, affine=True)
    losses = [rng.permutation(44)[:4] for _ in range(300)]
    conditions = [np.linalg.cond(np.delete(inputs.scheme.encoder, lost, 0)) for lost in losses]
    for lost, end in (losses[np.argmin(conditions)], 1), (losses[np.argmax(conditions)], 2):
        times = np.ones(44)
        times[lost] = 2, 3, 3, 3
        engine = SimulatedEngine(lambda t: inputs.payload(t.work), lambda t, s=times: s[t.worker])
        assert drive_blocking(CodedJob(inputs, options), engine).exact.all()
        assert engine.now() == end

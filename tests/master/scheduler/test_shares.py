"""Jobs of the fixed schemes on a virtual clock."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc_common.codes.options import Options
from bacc_common.errors import CrashError
from bacc_master.jobs.preparing import prepare
from bacc_master.scheduler.costs import JITTER, CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from tests.support.simulation import Simulation

X = np.linspace(-2, 2, 60)
NEVER = math.inf
RAISES = bacc.FunctionError("it raised")


def run(times, scheme="berrut", broken=(), **options):
    """A job whose worker n takes times[n] for each task. On the `broken` ones it then raises."""
    simulation = Simulation(len(times), lambda worker, batch: times[worker])
    simulation.broken = dict.fromkeys(broken, RAISES)
    return simulation.job(X, scheme=scheme, **options)


@pytest.mark.parametrize(
    ("times", "options", "reason", "end", "responded"),
    [
        ([4, 1, 3, 2], {"wait_for": 2}, "wait_for", 2, (1, 3)),
        ([1, 1, 1, 1], {"wait_for": 3}, "wait_for", 1, (0, 1, 2)),
        ([4, 1, 3, 2], {"deadline": 3.5}, "deadline", 3.5, (1, 2, 3)),
        ([4, 1, 3, 2], {}, "complete", 4, (0, 1, 2, 3)),
        ([9, 1, 3, 2], {}, "patience", 6, (1, 2, 3)),
        ([2, NEVER, NEVER, NEVER], {}, "patience", 22, (0,)),
        ([1, 1, 1, NEVER], {"scheme": "uncoded"}, "patience", 11, (0, 1, 2)),
        ([1, NEVER, NEVER, 2], {"scheme": "replication"}, "complete", 2, (0, 3)),
        ([1, 1, 1, 2], {"scheme": "replication", "robust": 1}, "complete", 2, (0, 1, 2, 3)),
        ([1, 1, 1, NEVER], {"scheme": "hedged"}, "complete", 2.5 + JITTER, (0, 1, 2, 3)),
        ([1, 1, 1, NEVER], {"scheme": "hedged", "hedge_after": 7}, "complete", 8, (0, 1, 2, 3)),
        ([0.1, 1, 1], {"scheme": "hedged", "blocks": 2, "broken": [0]}, "complete", 1.1, (0, 1)),
        ([1, 2, 3, 4, 5, 6], {"tolerance": 0.5}, "tolerance", 3, (0, 1, 2)),
        ([1, 1, 1, 2], {"wait_for": 3, "broken": [0, 1]}, "exhausted", 2, (2, 3)),
        ([1, 1, 1, NEVER], {"wait_for": 4, "broken": [0]}, "patience", 11, (1, 2)),
    ],
)
def test_when_and_why_a_job_ends(times, options, reason, end, responded):
    result, ended, _ = run(times, **options)
    assert (result.stop_reason, ended, result.responded) == (reason, end, responded)


def test_with_no_reply_a_job_ends_at_its_timeout_or_soon_after_most_have_failed():
    result, ended, _ = run([NEVER] * 3)
    assert (type(result), ended) == (bacc.DeadlineError, 600)
    result, ended, _ = run([0.1] * 5 + [NEVER], wait_for=5, broken=range(5))
    assert (str(result), ended) == ("it raised", 5.1)


def test_impossible_waits_are_refused():
    with pytest.raises(bacc.InputError, match="wait_for is 7, but there are only 6 workers"):
        run([1] * 6, wait_for=7)
    with pytest.raises(bacc.InputError, match="recovery threshold of 5"):
        run([1] * 6, "lagrange", degree=2, blocks=3, wait_for=4)


def test_a_reply_of_an_odd_form_does_not_count_even_if_first():
    calls = iter([lambda batch: np.ones((len(batch), 2))])
    simulation = Simulation(6, lambda worker, batch: 1 + worker, lambda b: next(calls, np.sin)(b))
    result, *_ = simulation.job(X, scheme="berrut", wait_for=3)
    assert (result.responded, "differ in form" in result.failures[0]) == ((1, 2, 3), True)


def test_a_late_block_is_hedged_again_and_again():
    _, ended, tasks = run([1, 1, None, None], "hedged", blocks=3)
    late = 1.5 + JITTER
    assert (tasks[3:], ended) == ([(3, 20, late), (0, 20, 2 * late)], 2 * late + 1)


def test_an_audit_goes_to_the_fastest_and_outlasts_the_stop_but_not_the_deadline():
    result, end, tasks = run([2.5, 2, 2, 9], wait_for=3, audit=len(X))
    error = np.linalg.norm(result.values - np.sin(X)) / np.linalg.norm(np.sin(X))
    assert (result.audited_error, end) == (pytest.approx(error), 4)
    assert tasks[4:] == [(1, 60, 2), (2, 60, 2)]
    result, end, _ = run([2, 2, 2, 9], wait_for=3, audit=len(X), deadline=3)
    assert (result.audited_error, end) == (None, pytest.approx(2.98))


@given(
    times=st.lists(st.sampled_from([0.1, 0.2, 1.0, 30.0, NEVER]), min_size=3, max_size=8),
    scheme=st.sampled_from(["berrut", "systematic", "replication", "hedged"]),
    deadline=st.sampled_from([None, 0.5, 20.0]),
)
def test_every_scheme_keeps_the_deadline(times, scheme, deadline):
    result, end, _ = run([0.1, *times], scheme, deadline=deadline, audit=3)
    assert (type(result), end <= (deadline or 600)) == (bacc.Result, True)


@pytest.mark.parametrize("trouble", ["hangs", "crashes"])
def test_a_share_that_harms_two_workers_goes_to_no_third(trouble):
    tried = []

    def seconds(worker, batch):
        tried.extend([worker] * (X[2] in batch))
        return NEVER if X[2] in batch and trouble == "hangs" else 1

    def f(batch):
        if X[2] in batch:
            raise CrashError("it died")
        return batch

    result, *_ = Simulation(6, seconds, f).job(X, scheme="hedged")
    assert (tried, result.missing.sum()) == ([2, 0], 10)
    assert result.failures[2].startswith("the block of items 2, 8, 14, 20")


@pytest.mark.parametrize(
    ("spare", "end", "exact"), [(10.5, 21, False), (NEVER, 11, True)], ids=["soon", "never"]
)
def test_a_stated_degree_waits_a_moment_for_a_spare_reply_to_check_it(spare, end, exact):
    result, ended, _ = run([NEVER, 10, 10, 10, spare], "parity", blocks=3, degree=1)
    assert (result.stop_reason, ended, result.exact.all()) == ("complete", end, exact)


def solving(times, huge, decoding=0.0, **options):
    """A linear job in three blocks: its result, its time, and how often it was decoded."""
    x = np.random.default_rng(0).normal(size=(60, 8))
    x[1] *= 1e9 if huge else 1
    cluster, decoded = SimulatedCluster(len(times)), []
    data = prepare({"": x}, len(times), Options("parity", 3, **options), affine=True)
    policy = policy_for(data, JobSpec(CostModel()), cluster.workers)

    async def decode(decoder):
        decoded.append(decoder())
        await cluster.sleep(decoding)
        return decoded[-1]

    behaviour = Behaviour(lambda task: data.payload(task.work), lambda task: times[task.worker])
    result = cluster.complete(cluster.run(policy, behaviour, decode))
    return result, cluster.now(), len(decoded)


@pytest.mark.parametrize(
    ("first", "huge", "options", "end", "exact", "decodings"),
    [
        (1.5, False, {}, 1, True, 1),
        (1.5, False, {"decoding": 0.75}, 1.75, True, 1),
        (1.5, True, {}, 1.5, True, 2),
        (1.5, True, {"decoding": 0.75}, 2.5, True, 2),
        (NEVER, True, {}, 2, False, 1),
        (1.5, True, {"deadline": 1.25}, 1.25, False, 1),
        (1.5, True, {"wait_for": 3}, 1, False, 1),
        (1.5, True, {"tolerance": 1e-3}, 1, False, 1),
        (1.5, True, {"tolerance": 1e-12}, 1.5, True, 2),
    ],
)
def test_only_inexact_solved_items_wait_for_raw_shares(first, huge, options, end, exact, decodings):
    result, ended, count = solving([first, 1, 1, 1], huge, **options)
    assert (ended, result.exact.all(), count) == (end, exact, decodings)


def test_a_quick_job_gives_raw_shares_some_time_too():
    result, ended, _ = solving([0.03, 0.001, 0.001, 0.001], huge=True)
    assert (ended, result.exact.all()) == (0.03, True)


def test_a_reply_may_overtake_the_order_to_cancel_its_task():
    dispatcher = SimulatedCluster(3).dispatcher
    data = prepare({"": X}, 3, Options("parity", 2), affine=True)
    spec = JobSpec(CostModel(), row_bytes=2**30)  # too large for its tasks to be left running
    policy = policy_for(data, spec, [*dispatcher.workers.values()])
    dispatcher.submit(policy, 0)
    tasks = [task for _, task in dispatcher.step(0).start]
    dispatcher.withdraw(policy, 1)
    dispatcher.finish(tasks[0], data.payload(tasks[0].work), 1)
    assert dispatcher.step(1).cancel == tasks[1:]


def test_parity_waits_for_one_more_reply_when_those_it_has_are_nearly_dependent(rng):
    x, options = np.arange(80.0), {"scheme": "parity", "blocks": 40, "degree": 1}
    encoder = Simulation(44, None).policy(x, **options)[0].scheme.encoder
    losses = [rng.permutation(44)[:4] for _ in range(300)]
    conditions = [np.linalg.cond(np.delete(encoder, lost, 0)) for lost in losses]
    for lost, end in (losses[np.argmin(conditions)], 1.1), (losses[np.argmax(conditions)], 2):
        times = np.ones(44)
        times[lost] = 2, 3, 3, 3
        simulation = Simulation(44, lambda w, batch, times=times: times[w], lambda batch: batch)
        result, ended, _ = simulation.job(x, **options)
        assert (result.exact.all(), ended) == (True, end)


@pytest.mark.parametrize("scheme", ["berrut", "spline", "systematic", "uncoded", "replication"])
def test_shares_in_slices_give_the_values_of_whole_ones(scheme, rng):
    x = rng.normal(size=(1001, 3))
    simulation = Simulation(6, lambda w, batch: None if w == 1 else 0.01 * len(batch))
    for _ in range(3):
        result, _, tasks = simulation.job(x, scheme=scheme, deadline=60)
    lost = set(range(6)) - set(result.responded)
    expected = bacc.simulate(np.sin, x, workers=6, scheme=scheme, stragglers=lost)
    np.testing.assert_array_equal(result.values, expected.values)
    assert max(size for _, size, _ in tasks) <= 1.5 * 25


@pytest.mark.parametrize("scheme", ["parity", "systematic", "uncoded", "replication"])
def test_a_slice_of_nothing_but_nan_costs_its_block_nothing(scheme):
    def f(batch):
        return np.where(batch > 0, batch, np.nan)

    x, simulation = np.arange(-600.0, 600), Simulation(6, lambda w, batch: 0.01 * len(batch))
    for simulation.f in np.sin, np.sin, f:  # the first jobs show the cost
        result, _, tasks = simulation.job(x, scheme=scheme, arrange="none", deadline=60)
    np.testing.assert_array_equal(result.values, f(x))
    assert (result.exact.all(), max(size for _, size, _ in tasks) < 50) == (True, True)


def test_a_block_of_nothing_but_nan_is_a_failure_also_in_slices():
    def f(batch):
        return np.where(batch % 3 == 1, np.nan, batch)

    simulation = Simulation(3, lambda w, batch: 0.01 * len(batch), f=f)
    for _ in range(3):
        result, _, tasks = simulation.job(np.arange(600.0), scheme="uncoded", deadline=60)
    assert (result.missing.sum(), [*result.failures], len(tasks) > 12) == (200, [1], True)


def test_shares_stay_whole_where_the_cost_is_fixed():
    simulation = Simulation(6, lambda w, batch: 2)
    *_, last = (simulation.job(np.ones(600), scheme="berrut") for _ in range(4))
    assert (last.seconds, len(last.tasks)) == (2, 6)


@pytest.mark.parametrize("scheme", ["uncoded", "replication", "hedged"])
def test_plain_blocks_outlive_the_workers_that_they_began_on(scheme):
    x, simulation = np.linspace(0, 1, 400), Simulation(2, lambda w, batch: 0.02 * len(batch))

    def replace(worker):
        simulation.broken[worker.number] = bacc.UnavailableError("it was killed")
        simulation.cluster.dispatcher.leave(worker)
        simulation.join()

    for worker in simulation.cluster.workers:
        simulation.cluster.at(1 + worker.number, lambda worker=worker: replace(worker))
    result, *_ = simulation.job(x, scheme=scheme)
    np.testing.assert_array_equal(result.values, np.sin(x))
    assert result.failures == {}


def test_new_workers_help_with_plain_blocks():
    x, simulation = np.linspace(0, 1, 800), Simulation(2, lambda w, batch: 0.02 * len(batch))
    for _ in range(3):
        simulation.job(x, scheme="uncoded")
    simulation.cluster.at(simulation.cluster.now() + 1, lambda: [simulation.join() for _ in "ab"])
    result, seconds, _ = simulation.job(x, scheme="uncoded")
    np.testing.assert_array_equal(result.values, np.sin(x))
    assert seconds < 1 + 7 / 2 + 0.5


def test_a_stream_gives_the_last_reply_only_in_its_final_result():
    simulation, counts = Simulation(3, None, tick=1), []
    cluster, (data, policy) = simulation.cluster, simulation.policy(X, "berrut")
    policy.spec = replace(policy.spec, streams=True)

    async def read(result):
        counts.append(len(result.responded))
        await cluster.sleep(1.5)  # past the last reply, but not to the dispatcher's next step

    workers = Behaviour(lambda task: data.payload(task.work), lambda task: [1, 1, 2.2][task.worker])
    final = cluster.complete(cluster.run(policy, workers, interim=read))
    assert (counts, len(final.responded)) == ([2], 3)


@pytest.mark.parametrize("count", [128, 202])
def test_costly_items_go_in_small_slices(count):
    simulation = Simulation(4, lambda worker, batch: 0.002 + 0.25 * len(batch))
    *_, last = simulation.jobs([0, 100, 200], np.ones(count), scheme="uncoded")
    assert {size for _, size, _ in last.tasks} == {1}


def test_one_slow_worker_does_not_make_the_slices_of_the_others_long():
    simulation = Simulation(4, lambda worker, batch: 0.001 * len(batch) * (1 if worker else 4))
    _, *later = simulation.jobs(range(0, 500, 100), np.ones(16_000), scheme="uncoded")
    assert max(size for ended in later for _, size, _ in ended.tasks) <= 375


def test_a_broken_worker_that_joins_costs_no_block():
    simulation = Simulation(4, lambda worker, batch: 0.001 * len(batch))
    simulation.broken[4] = RAISES
    simulation.cluster.at(1.5, simulation.join)
    result, _, tasks = simulation.job(np.ones(16_000), scheme="uncoded")
    assert (result.exact.all(), 4 in {worker for worker, *_ in tasks}) == (True, True)

"""The scheme "auto" on a virtual clock. A plain split's task takes one second."""

import math
import random
from collections import Counter

import numpy as np
import pytest

import bacc
from bacc_common.errors import CrashError
from bacc_master.scheduler.costs import CostModel
from tests.support.oracles import error
from tests.support.simulation import Simulation

X = np.random.default_rng(0).normal(size=(480, 2))


def divisible(worker, batch):
    return 0.05 + 0.95 * len(batch) / 40


def flat(worker, batch):
    return 0.9 + 0.1 * len(batch) / 40


def stalling(usual, workers, seconds=50):
    return lambda worker, batch: usual(worker, batch) + seconds * (worker in workers)


def erratic(usual, chance, slowdown):
    draw = random.Random(0)
    return lambda worker, batch: usual(worker, batch) * (slowdown if draw.random() < chance else 1)


def learned(seconds, jobs=6, x=X, **more):
    simulation = Simulation(12, seconds, **more)
    for _ in range(jobs):
        simulation.job(x)
    return simulation


def assert_exact(result, truth=np.sin(X)):  # noqa: B008
    np.testing.assert_array_equal(result.values, truth)
    assert (result.exact.all(), result.item_errors.any(), result.error_estimate) == (True, False, 0)
    assert result.explanation.startswith("exact: ")


@pytest.mark.parametrize("usual", [divisible, flat])
def test_a_healthy_cluster_computes_each_item_once_from_the_first_job_on(usual):
    simulation = Simulation(12, usual)
    for most in [1.1] * 3 + [1.02] * 3:
        result, seconds, tasks = simulation.job(X)
        assert_exact(result)
        assert sum(size for _, size, _ in tasks) == len(X)
        assert seconds < most


def test_a_stalled_task_of_a_divisible_function_is_split_over_the_others():
    simulation = learned(divisible)
    simulation.seconds = stalling(divisible, {3})
    result, seconds, tasks = simulation.job(X)
    assert_exact(result)
    assert len([at for *_, at in tasks if at]) >= 10
    assert seconds < 1.25
    assert "40 late or lost items sent again" in result.explanation


@pytest.mark.parametrize(("delay", "most"), [(0.3, 1), (5, 2)])
def test_a_delay_of_nearly_all_workers_does_not_pile_their_work_on_the_last(delay, most):
    simulation = learned(divisible)
    simulation.seconds = stalling(divisible, range(1, 12), delay)
    tasks = simulation.job(X).tasks
    assert max(size for _, size, _ in tasks) == 40
    assert len(tasks) <= 12 * most + 1


def test_a_flat_function_is_copied_up_front_once_stalls_have_been_seen():
    simulation = learned(erratic(flat, 0.03, 20), jobs=20)
    simulation.seconds = stalling(flat, {3})
    result, seconds, tasks = simulation.job(X)
    assert_exact(result)
    assert (seconds < 1.25, any(at for *_, at in tasks)) == (True, False)
    assert "copies up front" in result.explanation


def test_where_slow_tasks_are_common_the_fast_workers_do_more():
    simulation = learned(erratic(divisible, 0.15, 1.8), jobs=10)
    assert np.median([simulation.job(X).seconds for _ in range(15)]) < 1.5


def test_a_slower_worker_gets_less_and_a_faster_one_more():
    paces = {0: 2, 1: 0.5}
    simulation = learned(lambda w, batch: divisible(w, batch) * paces.get(w, 1), jobs=12)
    _, seconds, tasks = simulation.job(X)
    sizes = [sum(size for w, size, _ in tasks if w == worker) for worker in range(3)]
    assert sizes[2] / 3 < sizes[0] <= sizes[2] / 2
    assert sizes[1] == pytest.approx(2 * sizes[2], rel=0.1)
    assert seconds < 1


def test_a_frozen_worker_is_not_counted_on_until_it_has_recovered():
    simulation = learned(lambda w, batch: None if w == 5 else divisible(w, batch))
    result, seconds, *_ = simulation.job(X)
    assert (seconds < 1.11, "1 slow or busy worker left out" in result.explanation) == (True, True)
    simulation.seconds = divisible
    *_, last = simulation.jobs([2, 4, 6], X)
    assert (len(last.tasks), last.seconds) == (12, pytest.approx(1, abs=0.01))


def test_frozen_workers_are_not_taken_for_a_function_that_stalls():
    simulation = learned(lambda w, batch: None if w in (1, 5) else flat(w, batch), jobs=10)
    assert simulation.job(X).seconds < 1.05


def test_a_worker_that_is_still_on_an_earlier_task_gets_nothing():
    simulation, stalls = learned(divisible), iter([50])
    simulation.seconds = lambda w, batch: divisible(w, batch) + (next(stalls, 0) if w == 3 else 0)
    _, *later = simulation.jobs([0, 1.5, 6], X)
    for ended in later:
        assert (3 in {worker for worker, *_ in ended.tasks}, ended.seconds < 1.11) == (False, True)


def test_a_cheap_function_comes_to_use_one_worker():
    assert len(learned(lambda w, batch: 0.002 + 1e-7 * len(batch)).job(X).tasks) == 1


def test_parameters_that_make_a_function_slower_do_not_multiply_the_work():
    simulation = learned(divisible)
    simulation.seconds = lambda w, batch: 30 * divisible(w, batch) * (1 + w / 400)
    assert sum(size for _, size, _ in simulation.job(X).tasks) <= 1.2 * len(X)


@pytest.mark.parametrize("known", [0, 12])
def test_a_single_item_goes_to_one_worker_and_to_a_second_if_it_is_late(known):
    simulation = learned(lambda w, batch: 0.1, known, X[:1])
    [(first, *_)] = simulation.job(X[:1]).tasks
    simulation = learned(lambda w, batch: 0.1, known, X[:1])
    simulation.seconds = stalling(simulation.seconds, {first})
    result, seconds, tasks = simulation.job(X[:1])
    assert_exact(result, np.sin(X[:1]))
    assert (len(tasks), seconds < (0.25 if known else 1.15)) == (2, True)


def test_under_load_small_jobs_spread_over_free_workers_with_no_extra_work():
    simulation = learned(lambda w, batch: 0.1, 3, X[:1])
    ended = simulation.jobs([0] * 60, X[:1])
    assert Counter(worker for e in ended for worker, *_ in e.tasks) == dict.fromkeys(range(12), 5)
    assert [e.seconds for e in ended] == pytest.approx(np.repeat([0.1, 0.2, 0.3, 0.4, 0.5], 12))


def test_under_load_extra_work_is_bounded_and_no_job_waits_for_a_stall():
    simulation = learned(divisible)
    simulation.seconds = erratic(divisible, 0.02, 15)
    ended = simulation.jobs(np.arange(40) * 0.9, X)
    assert sum(size for e in ended for _, size, _ in e.tasks) < 1.05 * 40 * len(X)
    assert np.diff([e.seconds for e in ended]).max() < 5


def test_a_deadline_that_leaves_time_changes_nothing():
    simulation = learned(divisible)
    simulation.seconds = stalling(divisible, {3, 4})
    result, *_ = simulation.job(X, deadline=1.6)
    assert_exact(result)


@pytest.mark.parametrize("deadline", [0.3, 0.8, 1.1, 1.3])
@pytest.mark.parametrize("known", [0, 10])
def test_the_answer_comes_by_the_deadline_decoding_included(deadline, known):
    simulation = learned(erratic(divisible, 0.1, 3), known, filling=0.03)
    simulation.job(X, deadline=deadline)  # which shows how long decoding takes
    for _ in range(8):
        result, seconds, *_ = simulation.job(X, deadline=deadline)
        assert (seconds <= deadline, result.missing.any()) == (True, False)
        np.testing.assert_array_equal(result.values[result.exact], np.sin(X)[result.exact])
        np.testing.assert_array_equal(result.item_errors == 0, result.exact)
        assert error(result.values, np.sin(X)) <= min(4 * result.error_estimate, 0.5)


@pytest.mark.parametrize("option", [{"deadline": 1.1}, {"tolerance": 0.1}])
def test_it_does_not_begin_to_decode_what_would_take_longer_than_there_is_to_gain(option, rng):
    x = rng.normal(size=(400_000, 8))
    simulation = learned(lambda w, batch: 0.9 + 1e-6 * len(batch), 3, x, filling=5)
    simulation.seconds = stalling(simulation.seconds, {3, 4})
    result, seconds, *_ = simulation.job(x, **option)
    assert seconds <= option.get("deadline", 2.5)
    assert result.exact.all() == ("tolerance" in option)


def test_no_job_is_coded_or_less_exact_for_the_sake_of_a_trial():
    simulation = learned(erratic(flat, 0.15, 3), 10)
    simulation.seconds = flat
    for _ in range(20):
        assert_exact(simulation.job(X, deadline=1.3).result)


@pytest.mark.parametrize("usual", [divisible, flat])
@pytest.mark.parametrize("count", [1, 3, 480])
def test_a_feasible_deadline_gets_an_answer_despite_rare_stalls(usual, count):
    simulation = Simulation(16, erratic(usual, 0.01, 20))
    deadline = 1.8 * usual(0, range(-(-count // 16)))
    ended = [simulation.job(X[:count], deadline=deadline) for _ in range(300)]
    assert [e.result for e in ended if not isinstance(e.result, bacc.Result)] == []


@pytest.mark.parametrize("factor", [30, 1 / 30])
def test_jobs_with_a_deadline_follow_a_change_of_cost(factor):
    simulation = learned(divisible)
    simulation.seconds = lambda w, batch: factor * divisible(w, batch)
    *_, last = (simulation.job(X, deadline=1.5 * factor) for _ in range(3))
    assert_exact(last.result)


def test_a_deadline_that_only_smaller_tasks_can_keep_is_kept_from_the_second_job_on():
    simulation = learned(lambda w, batch: 0.01 * divisible(w, batch))
    simulation.seconds = lambda w, batch: len(batch) / 20
    _, *later = (simulation.job(X, deadline=0.5) for _ in range(5))
    assert all(e.result.exact.any() for e in later[1:])


def test_a_tolerance_ends_the_wait_for_stragglers_only_if_it_is_met():
    simulation = learned(flat)
    simulation.seconds = stalling(flat, {3})
    result, seconds, *_ = simulation.job(X, tolerance=0.1)
    assert (result.stop_reason, result.tolerance_met, seconds < 1.2) == ("tolerance", True, True)
    assert 0 < error(result.values, np.sin(X)) < 0.1
    simulation.seconds = stalling(flat, {4})
    assert_exact(simulation.job(X, tolerance=1e-9).result)


@pytest.mark.parametrize("kind", ["labels", "integers", "NaN"])
def test_what_cannot_be_mixed_never_is(kind):
    x = {"labels": X, "integers": (X * 100).astype("i2"), "NaN": np.where(X > 2, np.nan, X)}[kind]
    f = (lambda batch: batch.argmax(axis=1)) if kind == "labels" else np.sin
    simulation = learned(erratic(flat, 0.15, 3), 10, x, f=f)
    simulation.seconds = stalling(flat, {2})
    result, *_ = simulation.job(x, deadline=1.11)
    np.testing.assert_array_equal(result.values[result.exact], f(x)[result.exact])
    np.testing.assert_array_equal(result.missing, ~result.exact & (kind != "integers"))
    assert 0 < (~result.exact).sum() < 50


@pytest.mark.parametrize("trouble", ["raises", "crashes"])
def test_an_item_that_harms_two_workers_goes_to_no_third_and_is_named(trouble):
    harmed = []

    def seconds(worker, batch):
        harmed.extend([worker] * (X[100, 0] in batch))
        return divisible(worker, batch)

    def f(batch):
        if X[100, 0] in batch:
            raise CrashError("it died") if trouble == "crashes" else bacc.FunctionError("it raised")
        return batch

    result, ended, *_ = Simulation(12, seconds, f).job(X)
    assert (type(result), len(harmed), ended < 30) == (bacc.FunctionError, 2, True)
    assert "100" in str(result)
    assert str(result).count(",") < 20


def test_an_item_that_hangs_is_named_at_the_job_timeout():
    simulation = Simulation(12, lambda w, b: math.inf if X[100, 0] in b else divisible(w, b))
    result, seconds, _ = simulation.job(X)
    assert (type(result), seconds) == (bacc.DeadlineError, pytest.approx(600))
    assert ("100" in str(result), str(result).count(",") < 6) == (True, True)


def test_with_no_deadline_the_result_is_exact_or_an_error():
    result, seconds, *_ = Simulation(3, lambda w, batch: None).job(X)
    assert (type(result), seconds) == (bacc.DeadlineError, pytest.approx(600))


@pytest.mark.parametrize("workers", [2, 4, 12])
def test_a_costly_item_is_waited_for_and_takes_up_only_some_workers(workers):
    x, holders = np.full(64, 0.01), []
    x[9] = 300

    def seconds(worker, batch):
        holders.extend([worker] * (300 in batch))
        return batch.sum()

    result, ended, _ = Simulation(workers, seconds).job(x)
    assert_exact(result, np.sin(x))
    assert (len(holders), ended < 302) == ({2: 2, 4: 2, 12: 3}[workers], True)


def test_items_that_differ_a_hundredfold_are_computed_about_once(rng):
    x = np.where(rng.random(2000) < 0.1, 0.1, 0.001)
    simulation = Simulation(4, lambda w, batch: 0.001 + batch.sum())
    for _ in range(3):
        result, seconds, tasks = simulation.job(rng.permutation(x))
        assert_exact(result, result.values)
        assert sum(size for _, size, _ in tasks) < 1.1 * len(x)
        assert seconds < 1.15 * x.sum() / 4


def test_a_job_uses_workers_that_join_and_outlives_those_that_it_began_with():
    simulation = Simulation(2, lambda w, batch: 0.05 * len(batch))

    def replace_all():
        for worker in simulation.cluster.workers:
            simulation.broken[worker.number] = bacc.UnavailableError("it was killed")
            simulation.cluster.dispatcher.leave(worker)

    simulation.cluster.at(1, replace_all)
    simulation.cluster.at(5, lambda: [simulation.join() for _ in range(6)])
    result, seconds, _ = simulation.job(X)
    assert_exact(result)
    assert seconds < 5 + 24 / 6


def test_with_every_worker_gone_for_long_a_job_says_so():
    simulation = Simulation(2, divisible)
    simulation.broken = dict.fromkeys([0, 1], bacc.UnavailableError("it was killed"))
    result, seconds, _ = simulation.job(X)
    assert (type(result), "it was killed" in str(result), seconds < 15) == (
        bacc.UnavailableError,
        True,
        True,
    )


@pytest.mark.parametrize("max_batch", [None, 7])
def test_tasks_are_no_larger_for_ten_times_the_items(max_batch):
    def largest(count):
        simulation = Simulation(3, lambda w, batch: 0.001 + 0.001 * len(batch))
        tasks = simulation.job(np.ones(count), max_batch=max_batch).tasks
        return max(size for _, size, _ in tasks)

    assert max(largest(3000), largest(30_000)) <= (max_batch or 1.5 * 250)


def test_the_fit_finds_both_parts_of_a_cost_despite_stragglers(rng):
    model = CostModel()
    for _ in range(20):
        sizes = rng.choice([5, 20, 80], 12)
        times = (0.3 + 0.01 * sizes) * np.where(rng.random(12) < 0.15, 10, 1)
        model.add_timings([*zip(sizes.tolist(), times.tolist(), strict=True)], 0)
    assert (model.cost.fixed, model.cost.per_item) == pytest.approx((0.3, 0.01))


def test_a_costly_item_holds_one_slot_and_not_its_whole_worker():
    simulation = Simulation(0, lambda worker, batch: 0.005 * len(batch) + 5 * batch.max())
    simulation.join(slots=8)
    simulation.jobs([0, 10, 20], x := np.zeros(4000))
    x[0] = 1
    assert simulation.job(x, deadline=4).result.exact.mean() > 0.98

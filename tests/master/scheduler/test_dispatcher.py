"""Many jobs at once on a virtual clock: their order, overload, and workers that fail."""

import gc
import weakref

import numpy as np
import pytest

import bacc
from tests.support.simulation import Simulation

SCHEMES = "auto", "berrut", "uncoded", "hedged", "replication"


def per_item(worker, batch):
    return 0.001 + 0.05 * len(batch)


def poisson(rng, rate, seconds):
    starts = np.cumsum(rng.exponential(1 / rate, int(2 * rate * seconds)))
    return starts[starts < seconds]


@pytest.mark.parametrize("small", ["auto", "berrut"])
@pytest.mark.parametrize("large", SCHEMES)
def test_small_jobs_pass_a_large_one_and_hardly_delay_it(large, small):
    simulation, x = Simulation(4, per_item), np.ones(640)
    for count in 8, 16, 64, 16:
        simulation.job(x[:count], scheme=large)
    alone = simulation.job(x, scheme=large).seconds
    requests = [(start, x[:1], {"scheme": small}) for start in np.arange(0.1, 6, 0.83)]
    bulk, *others = simulation.mixed([(0, x, {"scheme": large}), *requests])
    assert max(ended.seconds for ended in others) < 0.5
    assert bulk.seconds < 1.1 * alone


@pytest.mark.parametrize("scheme", ["auto", "uncoded"])
def test_a_small_job_passes_even_the_first_large_one(scheme):
    jobs = [(0, np.ones(640), {"scheme": scheme}), (0.5, np.ones(1), {})]
    assert Simulation(4, per_item).mixed(jobs)[1].seconds < 0.5


@pytest.mark.slow
def test_a_large_job_finishes_although_small_ones_could_fill_every_slot(rng):
    flood = [(start, np.ones(1), {"deadline": 2}) for start in poisson(rng, 120, 45)]
    bulk, *small = Simulation(4, per_item).mixed([(1, np.ones(640), {}), *flood])
    assert (bulk.result.exact.all(), bulk.seconds < 5 * 8) == (True, True)
    assert sum(isinstance(ended.result, bacc.Result) for ended in small) > 0.7 * 45 * 78


@pytest.mark.parametrize("load", [2, 5])
@pytest.mark.parametrize(
    ("scheme", "fixed", "each", "items", "deadline"),
    [
        ("auto", 0.1, 0, 1, 0.5),
        ("auto", 0.2, 0, 10, 1),
        ("auto", 0.001, 0.005, 40, 0.5),
        ("auto", 0.02, 0.001, 100, 0.5),
        ("auto", 0.001, 0.01, 200, 1),
        ("uncoded", 0.1, 0, 1, 0.5),
        ("uncoded", 0.001, 0.005, 40, 0.5),
        ("hedged", 0.1, 0, 1, 0.5),
        ("hedged", 0.001, 0.005, 40, 0.5),
    ],
)
def test_under_overload_the_excess_is_refused_at_once_and_the_rest_is_served(
    rng, load, scheme, fixed, each, items, deadline
):
    simulation = Simulation(
        4, lambda w, batch: (fixed + each * len(batch)) * rng.uniform(0.95, 1.05)
    )
    capacity, seconds = 4 / (fixed + each * items), 15 * max(1, each * items)
    starts = poisson(rng, load * capacity, seconds)
    ended = simulation.jobs(starts, np.ones(items), scheme=scheme, deadline=deadline)
    ended = [e for e, start in zip(ended, starts, strict=True) if start > seconds / 5]
    served = [e for e in ended if isinstance(e.result, bacc.Result) and e.seconds <= deadline]
    assert sum(e.result.exact.mean() for e in served) > 0.85 * capacity * seconds * 0.8
    refused = [e for e in ended if isinstance(e.result, bacc.LimitError) and e.seconds == 0]
    assert len(served) + len(refused) > 0.97 * len(ended)


def test_a_burst_that_fits_its_deadline_is_served_whole():
    simulation = Simulation(4, lambda w, batch: 0.1)
    simulation.jobs([0, 1, 2], np.ones(1))
    ended = simulation.jobs([0] * 60, np.ones(1), deadline=2)
    assert {type(e.result) for e in ended} == {bacc.Result}


def test_a_job_that_waits_in_vain_is_refused_and_never_started():
    simulation = Simulation(2, lambda w, batch: batch.sum())
    simulation.jobs([0, 1, 2], np.array([0.1]))
    slow = (0, np.array([30.0]), {})
    *_, last = simulation.mixed([slow, slow, (0.01, np.array([0.1]), {"deadline": 1})])
    assert (type(last.result), last.tasks, last.seconds < 0.9) == (bacc.LimitError, [], True)


def test_a_cost_that_has_fallen_does_not_refuse_jobs_for_ever():
    simulation = Simulation(2, lambda w, batch: 5 if batch.ndim == 2 else per_item(w, batch))
    simulation.jobs([0, 10, 20], np.ones((1, 1)))
    simulation.seconds = per_item
    requests = [(start, np.ones((1, 1)), {"deadline": 1}) for start in range(1, 60)]
    _, first, *_, last = simulation.mixed([(0, np.ones(4000), {}), *requests])
    assert (type(first.result), type(last.result)) == (bacc.LimitError, bacc.Result)


@pytest.mark.parametrize("scheme", ["auto", "hedged", "uncoded"])
@pytest.mark.parametrize("items", [1, 12])
def test_a_broken_worker_is_set_aside_and_tried_again(scheme, items):
    simulation = Simulation(2, lambda w, batch: 0.001 if w in simulation.broken else 0.1)
    broken = simulation.join(slots=3)
    simulation.broken = {broken.number: bacc.FunctionError("it is broken")}
    ended = simulation.jobs(np.arange(60) * 0.04, np.ones(items), scheme=scheme)
    inexact = [e for e in ended if not (isinstance(e.result, bacc.Result) and e.result.exact.all())]
    assert len(inexact) <= (8 if scheme == "uncoded" else 0)
    assert broken.is_set_aside
    assert sum(w == broken.number for e in ended[30:] for w, *_ in e.tasks) <= 2
    simulation.broken = {}
    simulation.jobs(20 + np.arange(30) * 0.04, np.ones(items), scheme=scheme)
    assert not broken.is_set_aside


def test_bad_jobs_set_no_worker_aside():
    def f(batch):
        raise bacc.FunctionError("it raised")

    simulation = Simulation(4, lambda w, batch: 0.1, f)
    for scheme in SCHEMES:
        ended = simulation.jobs(range(8), np.ones(8), scheme=scheme)
        assert {str(e.result) for e in ended} == {"it raised"}
    assert not any(worker.strikes for worker in simulation.cluster.workers)


def test_a_worker_that_was_set_aside_serves_when_the_others_cannot():
    simulation = Simulation(2, lambda w, batch: batch.sum())
    simulation.cluster.workers[1].silent = True
    simulation.cluster.workers[1].take_retest("", 0)
    _, small = simulation.mixed([(0, np.array([300.0]), {}), (0.1, np.array([0.01]), {})])
    assert small.seconds < 2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_job_that_has_ended_is_freed_without_the_cycle_collector(scheme):
    simulation, x = Simulation(4, lambda w, batch: 0.1 + w), np.linspace(0, 1, 40)
    simulation.broken = {1: bacc.FunctionError("it is broken")}
    alive = weakref.ref(x)
    gc.disable()
    try:
        simulation.job(x, scheme=scheme, audit=2)
        del x
        assert alive() is None
    finally:
        gc.enable()


def test_a_small_job_passes_one_that_max_batch_cuts_into_many_calls():
    simulation = Simulation(4, lambda worker, batch: 0.05)
    for count in 1, 32, 100, 1, 8, 500:
        simulation.job(np.ones(count), max_batch=32)
    options = {"max_batch": 32}
    large, small = simulation.mixed([(0, np.ones(20_000), options), (0.5, np.ones(1), options)])
    assert (large.seconds > 7, small.seconds < 0.2) == (True, True)


@pytest.mark.parametrize("scheme", ["uncoded", "berrut"])
def test_a_job_is_not_refused_for_work_that_cannot_take_the_free_slots(scheme):
    simulation, x = Simulation(0, per_item), np.ones(400)
    for _ in range(4):
        simulation.join(slots=2)
    usual = simulation.jobs([0, 100], x, scheme=scheme)[1].seconds
    both = simulation.jobs([0, 0.1], x, scheme=scheme, deadline=1.25 * usual)
    assert [ended.result.stop_reason for ended in both] == ["complete"] * 2


def test_a_job_is_not_refused_for_tasks_that_nobody_has_timed():
    simulation = Simulation(4, lambda worker, batch: 0.02)
    simulation.jobs(range(5), np.ones(8))
    _, urgent = simulation.mixed(
        [(0, np.ones((100, 5)), {}), (0.005, np.ones(8), {"deadline": 0.5})]
    )
    assert urgent.result.exact.all()


@pytest.mark.parametrize(("scheme", "held"), [("systematic", 0.5), ("uncoded", 8)])
def test_a_share_whose_worker_serves_another_job_is_no_straggler(scheme, held):
    simulation = Simulation(4, lambda worker, batch: held if batch.ndim == 2 else 0.01)
    jobs = [(0, np.ones((1, 2)), {"scheme": "uncoded"}), (0.01, np.ones(16), {"scheme": scheme})]
    _, beside = simulation.mixed(jobs)
    assert (beside.result.exact.all(), beside.seconds < 1) == (True, True)

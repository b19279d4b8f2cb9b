import pytest

import bacc
from bacc_common.job.options import Options
from bacc_common.job.scheduler import Scheduler, policies_for
from bacc_common.job.tasks import AUDIT, Task, share_task
from bacc_common.schemes import make_scheme


def start(workers=6, **options):
    checked = Options(**options)
    policies = policies_for(make_scheme(checked, workers, 100), checked, timeout=600)
    scheduler = Scheduler(workers, policies, checked.wait_for)
    scheduler.step(0)
    return scheduler


def reply(scheduler, shares, now, kind=None):
    for share in shares:
        scheduler.replied(share_task(share, share), now, kind)
    return scheduler.step(now)


def test_stops_at_wait_for_and_wants_nothing_more():
    scheduler = start(wait_for=4)
    assert reply(scheduler, [5, 0, 2], 1) == ({share_task(n, n) for n in (1, 3, 4)}, 600, None)
    assert reply(scheduler, [3], 2) == (set(), None, "wait_for")
    assert not scheduler.replied(share_task(1, 1), 3)
    assert scheduler.progress.survivors == [0, 2, 3, 5]


def test_a_deadline_alone_waits_for_everyone_until_then():
    scheduler = start(deadline=9)
    assert reply(scheduler, range(5), 0.1).until == 9
    assert scheduler.step(9).reason == "deadline"


def test_stops_when_no_more_can_come():
    scheduler = start(wait_for=5)
    scheduler.failed(share_task(0, 0), 0.1)
    scheduler.failed(share_task(1, 1), 1)
    assert reply(scheduler, [2, 3, 4], 1).reason is None
    assert reply(scheduler, [5], 2).reason == "exhausted"


def test_the_default_is_patient_in_proportion():
    scheduler = start()
    assert scheduler.step(1).until == 600
    assert reply(scheduler, [0], 2).until == 22
    assert reply(scheduler, [1, 2], 3).until == 6
    assert scheduler.step(6).reason == "patience"


def test_the_default_waits_longer_while_a_baseline_has_gaps():
    assert reply(start(scheme="uncoded"), range(5), 1).until == 11


def test_stops_once_every_item_is_exact_unless_witnesses_are_needed():
    assert reply(start(scheme="replication"), [0, 4, 2], 1).reason == "complete"
    assert reply(start(scheme="replication", robust=1), [0, 4, 2], 1).reason is None


def test_a_reply_of_an_odd_kind_does_not_count_even_if_first():
    scheduler = start(wait_for=3)
    reply(scheduler, [0], 1, kind="odd")
    assert reply(scheduler, [1, 2], 2).reason is None
    assert reply(scheduler, [3], 3).reason == "wait_for"
    assert scheduler.progress.survivors == [1, 2, 3]


def test_hedges_a_late_block_again_and_again_and_cancels_the_losers():
    scheduler = start(workers=4, scheme="hedged", blocks=3)
    assert reply(scheduler, [0, 1], 1).until == 1.5
    assert scheduler.step(1.5).wanted == {share_task(2, 2), share_task(2, 3)}
    assert scheduler.step(3).wanted == {share_task(2, 2), share_task(2, 3), share_task(2, 0)}
    scheduler.replied(share_task(2, 0), 4)
    assert scheduler.step(4) == (set(), None, "complete")


def test_hedges_at_a_fixed_time_or_at_once_after_a_failure():
    scheduler = start(workers=4, scheme="hedged", blocks=2, hedge_after=0.5)
    scheduler.failed(share_task(0, 0), 0.1)
    assert scheduler.step(0.1) == ({share_task(0, 2), share_task(1, 1)}, 0.5, None)


def test_an_audit_goes_to_the_fastest_and_is_given_up_before_the_deadline():
    scheduler = start(wait_for=3, deadline=0.5, audit=5)
    step = reply(scheduler, [4, 1, 2], 0.1)
    assert (step.wanted, step.reason) == ({Task(AUDIT, 4), Task(AUDIT, 1)}, "wait_for")
    assert step.until < 0.5
    assert scheduler.step(step.until) == (set(), None, "wait_for")


def test_impossible_waits_are_refused():
    with pytest.raises(bacc.InputError, match="wait_for is 7, but there are only 6 workers"):
        start(wait_for=7)
    with pytest.raises(bacc.InputError, match="recovery threshold of 5"):
        start(scheme="lagrange", degree=2, blocks=3, wait_for=4)


def test_a_job_that_can_no_longer_reach_wait_for_does_not_hang_on_the_rest():
    scheduler = start(wait_for=5)
    scheduler.failed(share_task(0, 0), 0.1)
    assert reply(scheduler, [2, 3, 4], 1).until == 600
    scheduler.failed(share_task(1, 1), 1)
    assert scheduler.step(2).until == 11

    scheduler = start(wait_for=5)
    for share in range(5):
        scheduler.failed(share_task(share, share), 0.1)
    assert scheduler.step(0.1).until == 5.1
    assert scheduler.step(5.1).reason == "patience"

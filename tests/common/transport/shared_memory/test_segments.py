"""Segments of shared memory, from both sides."""

import asyncio
import os
import subprocess
import sys

import numpy as np
import pytest

import bacc
from bacc_common.transport.shared_memory import memfd, proof, segments
from bacc_common.transport.shared_memory.borrowing import borrow
from bacc_common.transport.shared_memory.segments import POOL, Address
from bacc_common.wire.loans import Loan
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems use streams")

X = np.arange(2**16, dtype="f4").reshape(64, -1)


def lend(loan, array):
    return asyncio.run(loan.lend({"input": array}))["input"]


def test_a_segment_is_used_again_only_once_it_is_back_and_only_for_the_same_receiver():
    receiver = object()
    with Loan(receiver) as loan:
        first = lend(loan, X)
        view = borrow(first)[3]
    with Loan(receiver) as loan:
        assert lend(loan, X + 1).address != first.address
    np.testing.assert_array_equal(view, X[3])
    del view
    with Loan(object()) as other, Loan(receiver) as loan:
        assert lend(other, X + 2).address != first.address
        again = lend(loan, X + 3)
        assert (again.address, borrow(again).tolist()) == (first.address, (X + 3).tolist())


def test_what_a_receiver_writes_stays_with_it_however_late_it_is():
    with pytest.raises(TimeoutError), Loan("late") as loan:  # noqa: PT012
        lent = lend(loan, X)
        late = borrow(lent)
        late[0] = -1
        raise TimeoutError
    with Loan("late") as loan:
        later = lend(loan, X + 1)
        late[1] = -1
        np.testing.assert_array_equal(borrow(later), X + 1)
    np.testing.assert_array_equal(late[2:], X[2:])
    with pytest.raises(bacc.UnavailableError, match="cannot be opened"):
        borrow(lent)


def test_nothing_can_be_named_that_was_not_offered(tmp_path):
    (tmp_path / "file").write_bytes(bytes(2**20))
    with Loan(None) as loan, (tmp_path / "file").open("rb+") as file:
        lent, other = lend(loan, X), lend(loan, X)
        pid, fd, secret = lent.address
        unsealed = memfd.create(f"bacc-{secret}")
        os.ftruncate(unsealed, 2**20)
        for wrong in (
            lent._replace(address=Address(pid, other.address.fd, secret)),
            lent._replace(address=Address(pid, file.fileno(), secret)),
            lent._replace(address=Address(pid, unsealed, secret)),
            lent._replace(address=Address(pid, fd, "")),
            lent._replace(shape=(2**30,)),
        ):
            with pytest.raises(bacc.UnavailableError, match="cannot be opened"):
                borrow(wrong)
        os.close(unsealed)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs a second user")
def test_another_user_cannot_read_it():
    pid, fd, _ = proof.own_challenge().address
    command = ["head", "-c1", f"/proc/{pid}/fd/{fd}"]
    assert subprocess.run(command, capture_output=True).returncode == 0
    assert b"denied" in subprocess.run(command, capture_output=True, user=65534).stderr


def test_without_room_tensors_stay_as_they_are(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    for module, call in (os, "posix_fallocate"), (memfd, "create"):
        monkeypatch.setattr(module, call, full)
        with Loan(call) as loan:
            assert lend(loan, X) is X


def test_a_forked_child_neither_gives_back_nor_uses_its_parents_segments():
    with Loan("fork") as loan:
        lent = lend(loan, X)
        array = borrow(lent)
    if (child := os.fork()) == 0:
        del array
        os._exit(len(POOL._segments))
    assert os.waitpid(child, 0)[1] == 0
    with Loan("fork") as loan:
        assert lend(loan, X + 1).address != lent.address
    np.testing.assert_array_equal(array, X)


def test_a_forked_child_keeps_its_values_when_the_parent_lets_go():
    with Loan("parent") as loan:
        array = borrow(lend(loan, X))
    gate, opener = os.pipe()
    if (child := os.fork()) == 0:
        os.read(gate, 1)
        os._exit(not np.array_equal(array, X))
    del array
    with Loan("parent") as loan:
        lend(loan, X + 1)
    os.write(opener, b"!")
    assert os.waitpid(child, 0)[1] == 0


def test_a_loan_may_end_in_the_midst_of_the_pools_own_work():
    """As when the garbage collector closes a stream."""
    loan = Loan("collected")
    lent = lend(loan, X)
    with POOL._lock:
        loan.__exit__(GeneratorExit)
    POOL.trim()
    with pytest.raises(bacc.UnavailableError):
        borrow(lent)


def test_closing_a_segment_again_spares_the_file_that_has_its_number_by_then():
    segment = segments.Segment(4096)
    segment.close()
    os.dup2(2, segment.address.fd)
    segment.close()
    os.close(segment.address.fd)  # which raises if it is closed already


def test_idle_segments_are_freed(monkeypatch):
    monkeypatch.setattr(segments, "IDLE", 0.05)
    with Loan("idle") as loan:
        borrow(lent := lend(loan, X))
    eventually(lambda: all(segment.address != lent.address for segment in POOL._segments))

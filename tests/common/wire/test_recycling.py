import weakref

import numpy as np
import pytest

from bacc_common.wire import recycling
from bacc_common.wire.frames import Assembler, to_frames
from bacc_common.wire.recycling import LEAST_BYTES, empty_bytes
from bacc_proto.master_pb2 import ComputeRequest
from tests.support.waiting import eventually


@pytest.fixture(autouse=True)
def nothing_kept(monkeypatch):
    monkeypatch.setattr(recycling, "_recent", {})


def block_of(array):
    return weakref.ref(array.base.obj)


def test_a_block_is_used_again_once_it_is_free():
    block = block_of(empty_bytes(LEAST_BYTES + 8))
    again = empty_bytes(LEAST_BYTES)
    assert (again.base.obj is block(), len(again)) == (True, LEAST_BYTES)
    assert not np.shares_memory(again, empty_bytes(LEAST_BYTES))


@pytest.mark.parametrize("keep", [lambda x: x, lambda x: x[5:][::2].T, memoryview, np.from_dlpack])
def test_any_view_of_a_received_tensor_keeps_its_values(keep):
    def received(value):
        assembler, x = Assembler(ComputeRequest), np.full((2**10, LEAST_BYTES // 2**13), value)
        *_, message = map(assembler.feed, to_frames(ComputeRequest(), {"input": x}))
        return message["input"]

    kept = keep(received(1.0))
    assert (received(2.0) == 2).all()
    assert (np.asarray(kept) == 1).all()


def test_blocks_go_when_none_fits_when_there_are_too_many_and_after_a_while(monkeypatch):
    small = block_of(empty_bytes(LEAST_BYTES))
    assert small() is not None
    huge = block_of(empty_bytes(9 * LEAST_BYTES))
    assert (small() is None, huge() is None) == (True, True)
    monkeypatch.setattr(recycling, "IDLE", 0.01)
    idle = block_of(empty_bytes(LEAST_BYTES))
    eventually(lambda: idle() is None)

"""Messages between a worker and its runner."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest

from bacc_worker.runner.framing import HEADER, buffers, parse

MODEL = bytes(range(256)) * 2**15  # 8 MiB


@pytest.mark.parametrize("arrays", [{}, {"x": np.arange(10_000.0)}], ids=["alone", "with arrays"])
def test_a_large_value_is_neither_copied_by_partial_writes_nor_kept(arrays):
    tracemalloc.start()
    try:
        parts = buffers(pickle.dumps(MODEL), arrays)
        before, _ = tracemalloc.get_traced_memory()
        rests = [part[1:] for part in parts]
        assert tracemalloc.get_traced_memory()[0] - before < len(MODEL) / 10

        message = b"".join(parts)
        end = HEADER.size + HEADER.unpack_from(message)[0]
        value, found = parse(message[HEADER.size : end], message[end:])
        assert value == MODEL
        np.testing.assert_equal(found, arrays)

        del parts, rests, message, value, found
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < len(MODEL) / 10
    finally:
        tracemalloc.stop()

"""Messages between a worker and its runner."""

import gc
import os
import pickle
import tracemalloc

import numpy as np
import pytest

from bacc_worker.runner.framing import MessageReader, buffers

MODEL = bytes(range(256)) * 2**15  # 8 MiB


@pytest.mark.parametrize("arrays", [{}, {"x": np.arange(10_000.0)}], ids=["alone", "with arrays"])
def test_a_large_value_is_neither_copied_by_partial_writes_nor_kept(arrays, tmp_path):
    tracemalloc.start()
    try:
        parts = buffers(pickle.dumps(MODEL), arrays)
        before, _ = tracemalloc.get_traced_memory()
        rests = [part[1:] for part in parts]
        assert tracemalloc.get_traced_memory()[0] - before < len(MODEL) / 10

        with (tmp_path / "message").open("w+b") as file:
            file.writelines(parts)
            file.seek(0)
            reader = MessageReader(file.fileno())
            value, found = reader.read()
        assert value == MODEL
        np.testing.assert_equal(found, arrays)

        del parts, rests, value, found
        gc.collect()
        assert tracemalloc.get_traced_memory()[0] < len(MODEL) / 10
    finally:
        tracemalloc.stop()


def test_messages_may_come_byte_by_byte():
    arrays = {"odd": np.arange(3, dtype="u1"), "x": np.ones((2, 2)), "none": np.empty((0, 2))}
    message = b"".join(buffers(pickle.dumps("value"), arrays))
    incoming, outgoing = os.pipe()
    os.set_blocking(incoming, False)
    reader = MessageReader(incoming)
    with os.fdopen(incoming, "rb"):
        with os.fdopen(outgoing, "wb", buffering=0) as pipe:
            for _ in range(2):
                for byte in message:
                    assert reader.read() is None
                    pipe.write(bytes([byte]))
                value, found = reader.read()
                np.testing.assert_equal((value, found), ("value", arrays))
                assert found["x"].flags.aligned
        with pytest.raises(EOFError):
            reader.read()

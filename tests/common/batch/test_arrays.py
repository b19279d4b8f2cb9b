import numpy as np
import pytest

from bacc_common.batch.arrays import as_native


@pytest.mark.parametrize("dtype", ["f4", "i8", "?"])
def test_a_native_array_stays_itself_so_that_its_merge_queue_is_remembered(dtype):
    x = np.frombuffer(bytes(16), dtype)
    assert as_native(x) is x


def test_other_arrays_become_native():
    x = as_native(np.arange(6, dtype=">f4")[::2])
    assert (x.dtype.isnative, x.flags.c_contiguous, x.tolist()) == (True, True, [0, 2, 4])

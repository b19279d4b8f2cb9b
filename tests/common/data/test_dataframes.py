import datetime

import numpy as np
import pandas as pd
import pytest

import bacc
from bacc_common.data.dataframes import pack_frame, unpack_frame
from bacc_common.wire.packed import flattened, opened
from tests.support.items import frames

FRAMES = frames()


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize("rows", [slice(None), slice(2, 3), slice(0), np.array([5, 1, 1])], ids=str)
def test_any_rows_of_a_frame_keep_its_types_index_and_labels(name, rows):
    frame = FRAMES[name]
    received = opened(flattened(opened(flattened(pack_frame(frame, "input")))[rows]))
    pd.testing.assert_frame_equal(
        unpack_frame(received), frame.iloc[rows], check_exact=True, check_freq=False
    )


def test_a_function_may_write_to_its_frame():
    packed = pack_frame(FRAMES["shuffled"], "input")
    frame = unpack_frame(packed)
    frame.iloc[0, 0] = 0
    assert (frame.iloc[0, 0], unpack_frame(packed).iloc[0, 0]) == (0, 2**60 + 3)


def test_a_cell_that_cannot_travel_is_named():
    frame = pd.DataFrame({"a": [1, 2], "day": [None, datetime.time(12)]})
    with pytest.raises(bacc.InputError, match="item 1 of the column 'day' of the input"):
        pack_frame(frame, "input")

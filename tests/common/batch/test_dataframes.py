import numpy as np
import pandas as pd
import pytest

import bacc
from bacc_common.batch.dataframes import numbers_of, pack_frame, unpack_frame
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


def test_any_choice_of_columns_keeps_its_order_and_types(rng):
    types = ["f2", "f4", "f8", "i1", "i8", "u2", "bool"]
    numbers = pd.concat([pd.Series(rng.integers(0, 99, 8).astype(t)) for t in types * 3], axis=1)
    others = pd.DataFrame({"text": list("abcdefgh"), "optional": pd.array(range(8), "Int8")})
    for source in numbers, pd.concat([numbers, others, others.astype(object)], axis=1):
        for count in [1, 2, 3, 30] * 20:
            frame = source.iloc[:, rng.integers(source.shape[1], size=count)]
            packed = pack_frame(frame, "input")
            pd.testing.assert_frame_equal(unpack_frame(packed), frame, check_exact=True)
            if source is numbers:
                assert numbers_of(packed).tolist() == frame.to_numpy(float).tolist()


def test_a_function_may_write_to_its_frame():
    packed = pack_frame(FRAMES["shuffled"], "input")
    frame = unpack_frame(packed)
    frame.iloc[0, 0] = 0
    assert (frame.iloc[0, 0], unpack_frame(packed).iloc[0, 0]) == (0, 2**60 + 3)


def test_a_cell_that_cannot_travel_is_named():
    frame = pd.DataFrame({"a": [1, 2], "day": [None, {1}]})
    with pytest.raises(bacc.InputError, match="item 1 of the column 'day' of the input"):
        pack_frame(frame, "input")

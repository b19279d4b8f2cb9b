import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bacc
from bacc_common.batch.lists import pack_list
from bacc_common.batch.packing import pack_input, unpack
from bacc_common.batch.values import as_array
from bacc_common.codes.options import Options
from bacc_master.jobs.merged import merge_key, split_reply
from bacc_master.jobs.preparing import prepare


def key(x, **options):
    return merge_key(prepare(pack_input(x), 2, Options(**{"scheme": "auto", **options})))


def test_only_items_of_one_type_and_shape_and_like_size_share_a_call():
    inputs = [
        *(np.ones(shape, kind) for shape in [(1, 2), (1, 3), (1,)] for kind in ("f4", "f8", "i8")),
        {"a": [1.0]},
        {"b": [1.0]},
        ["short"],
        ["long" * 100],
        [b"short"],
        [{"a": 1}],
    ]
    assert len({key(x) for x in inputs} - {None}) == len(inputs)
    assert key(np.ones((1, 2))) == key(np.zeros((5, 2)), deadline=1)
    assert key(["a"]) == key(["a few words", "more"])
    assert key(["a", "long" * 100]) == key(["long" * 100])


def test_what_never_shares_a_call():
    assert key([1.0, 2.0], scheme="berrut") is key([1.0], scheme="uncoded") is None
    assert key([1.0], audit=1) is key(np.empty(0)) is key(pd.DataFrame({"a": ["text"]})) is None


ENTRIES = st.one_of(
    st.none(),
    st.integers(-9, 9),
    st.floats(-9, 9),
    st.text(max_size=3),
    st.lists(st.integers(0, 9), max_size=2),
    st.builds(np.ones, st.integers(1, 2), st.sampled_from(["f2", "f4", "i1"])),
)


@given(st.lists(st.lists(ENTRIES, min_size=1, max_size=2), min_size=2, max_size=3), st.booleans())
def test_a_result_has_the_form_that_it_would_have_had_alone(results, is_numeric):
    def split(*own):
        reply = {"": pack_list([entry for result in own for entry in result], "result")}
        return [unpack(part, as_array) for part in split_reply(reply, [*map(len, own)], is_numeric)]

    assert repr(split(*results)) == repr([split(own)[0] for own in results])


def test_a_part_holds_nothing_of_the_others():
    labels, large = np.array(["a", "a longer secret"]), np.ones((2, 2**14))
    first, _ = split_reply({"label": labels, "large": large}, [1, 1], True)
    assert first["label"].dtype == "U1"
    assert not np.shares_memory(first["large"], large)
    with pytest.raises(bacc.FunctionError, match="for 3 items"):
        split_reply({"": labels}, [1, 2], True)

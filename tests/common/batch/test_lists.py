import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bacc_common.batch.comparing import differing
from bacc_common.batch.lists import join_lists, pack_list, unpack_list
from bacc_common.batch.stacking import stacked_as_numpy, stacked_unchanged
from bacc_common.batch.values import as_torch_tensor
from tests.support.items import KINDS, spelled


def packed(items):
    return pack_list(items, "list")


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data())
def test_cutting_and_joining_agree_with_pythons_lists(kind, data):
    items = data.draw(st.lists(KINDS[kind], min_size=1, max_size=8))
    places = st.integers(0, len(items) - 1)
    cut, index = data.draw(places), data.draw(st.lists(places, max_size=9))
    whole = join_lists([packed(items[:cut]), packed(items)[cut:]])
    assert spelled(unpack_list(whole)) == spelled(items)
    chosen = whole[np.array(index, int)]
    assert spelled(unpack_list(chosen)) == spelled([items[row] for row in index])


@pytest.mark.parametrize(("count", "size"), [(40_000, 3), (50, 5000)])
def test_many_items_and_large_ones_are_gathered(rng, count, size):
    items, order = [rng.bytes(n) for n in rng.integers(size, size=count)], rng.permutation(count)
    assert unpack_list(packed(items)[order]) == [items[row] for row in order]


def test_one_long_item_pads_no_other():
    assert packed(["x" * 10**6] + [""] * 1000).nbytes < 1.01e6


def test_tensors_keep_their_types():
    [tensor] = unpack_list(packed([torch.ones(2, dtype=torch.bfloat16)]), as_torch_tensor)
    assert (tensor.dtype, tensor.tolist()) == (torch.bfloat16, [1, 1])


ROW = np.arange(3, dtype="f4")


@pytest.mark.parametrize(
    ("items", "numpy_stacks", "is_unchanged"),
    [
        ([1, 2, 3], True, True),
        ([ROW, ROW + 1, ROW], True, True),
        ([*ROW], True, True),
        ([[1, 2], [3, 4], [5, 6]], True, False),
        ([(1, 2.5), (3, 4), (5, 6)], True, False),
        ([1, 2.5, 3], True, False),
        ([ROW, ROW, ROW.astype("f8")], True, False),
        ([torch.ones(2)] * 3, True, False),
        (["a", "", "bc"], True, False),
        ([["a", "b"], ["c", "d"], ["", "e"]], True, False),
        ([[1], [2], [3, 4]], False, False),
        ([ROW, ROW, ROW[:2]], False, False),
        ([[], [], []], False, False),
        ([1, 2, None], False, False),
        ([1, 2, "3"], False, False),
        ([("a", 0.5)] * 3, False, False),
        (["a", "b", "c\0"], False, False),
        (["a"] * 30 + ["x" * 10**5], False, False),
    ],
)
def test_whether_a_list_is_stacked_does_not_depend_on_the_cut(items, numpy_stacks, is_unchanged):
    for size in 1, 2, len(items):
        parts = [packed(items[start : start + size]) for start in range(0, len(items), size)]
        for stack, expected in (stacked_as_numpy, numpy_stacks), (stacked_unchanged, is_unchanged):
            arrays = stack(parts)
            assert (arrays is not None) == expected
            if arrays:
                np.testing.assert_array_equal(np.concatenate(arrays), np.array(items), strict=True)


def test_records_differ_by_their_labels_and_shapes_and_not_by_rounding():
    true = {"label": "cat", "score": 0.9, "box": np.array([1.0, np.nan])}
    changes = [{}, {"score": 0.900001}, {"score": 0.8}, {"label": "dog"}, {"box": np.ones(3)}]
    found = packed([true | change for change in changes])
    truth = packed([true] * 5)
    assert differing({"": found}, {"": truth}).tolist() == [
        False,
        False,
        True,
        True,
        True,
    ]


def test_a_long_list_of_text_may_have_a_nul_or_a_none_anywhere():
    for odd in "a\0b", None:
        items = [*map(str, range(40_000)), odd, "é"]
        assert unpack_list(packed(items)) == items

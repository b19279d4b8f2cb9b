"""Every kind of item, as strategies and as DataFrames, and a strict comparison of them."""

from datetime import date, time
from decimal import Decimal

import numpy as np
import pandas as pd
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

TEXTS = st.text(st.characters(exclude_categories=()) | st.sampled_from("\0\ud800é"), max_size=6)
ARRAYS = hnp.arrays(
    st.sampled_from(["?", "u1", ">i2", "i8", "f2", "f4", "f8"]),
    hnp.array_shapes(min_dims=0, max_dims=2, min_side=0, max_side=3),
)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | TEXTS | st.binary(max_size=5)
LEAVES |= (
    st.just(time(9, 30, 0, 1))
    | st.timedeltas()
    | st.datetimes(timezones=st.none() | st.timezones())
)
VALUES = st.recursive(
    LEAVES | ARRAYS | st.lists(st.integers(-9, 9), min_size=16, max_size=17),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(TEXTS, inner, max_size=2)
    ),
    max_leaves=4,
)
KINDS = {
    "text": TEXTS,
    "bytes": st.binary(max_size=6),
    "optional text": TEXTS | st.none(),
    "tokens": st.lists(st.integers(0, 99), max_size=2),
    "recordings": st.integers(0, 2).map(lambda size: np.arange(size, dtype="f4")),
    "anything": VALUES,
}


def spelled(value):
    """A value with all its types, which equals another's only if nothing has changed."""
    if isinstance(value, dict):
        return "dict", [(spelled(key), spelled(entry)) for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return type(value).__name__, [*map(spelled, value)]
    if isinstance(value, np.ndarray | np.generic):
        return type(value).__name__, value.dtype.str, value.shape, value.tobytes()
    return type(value).__name__, repr(value)


def frames():
    """DataFrames of seven rows, with every type of column, index and label."""
    n, words = np.arange(7), ["a\0", "", None, "é😀", "b", "b", "c" * 99]
    moments = pd.date_range("2021-03-27", periods=7, freq="D", tz="Europe/Berlin")
    table = pd.DataFrame(
        {
            "float": np.where(n == 2, np.nan, n / 3).astype("f4"),
            "id": n + 2**60,
            "flag": n > 3,
            "text": words,
            "string": pd.array(words, "string"),
            "objects": pd.Series([1, "a", None, np.nan, (1, 2), b"", [2.5]], dtype=object),
            "dates": [date(2020, 2, 29), Decimal("19.90"), None] * 2 + [date.min],
            "category": pd.Categorical(words, ["unused", "b", "", "é😀", "a\0", "c" * 99], True),
            "bins": pd.cut(n, 3),
            "optional": pd.array([1, None, 2**62, 4, 5, 6, 7], "Int64"),
            "maybe": pd.array([True, None, False] * 2 + [None], "boolean"),
            "arrow": pd.array([1.5, None] * 3 + [0], "float64[pyarrow]"),
            "when": moments.tz_localize(None).where(n != 1),
            "zoned": moments.where(n != 4),
            "offset": moments.tz_convert("+05:30"),
            "month": pd.period_range("2020-01", periods=7, freq="M"),
            "took": pd.to_timedelta(n, "ms"),
        }
    )
    small = table[["id", "text"]]
    return {
        "columns": table,
        "shuffled": small.iloc[[3, 1, 6, 0, 2, 2, 5]],
        "indexed": table.set_index(["zoned", "category"])[["text"]],
        "repeated labels": small.set_axis([0, 0], axis=1),
        "label levels": small.set_axis(pd.MultiIndex.from_product([["x"], [1, 2]]), axis=1),
    }

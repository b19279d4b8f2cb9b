"""Ranges against Python's own sets."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bacc_master.jobs import ranges

SETS = st.sets(st.integers(0, 30))


def as_ranges(numbers):
    return ranges.union(((n, n + 1),) for n in numbers)


def listed(some):
    return np.arange(40)[ranges.as_index(some)].tolist()


@given(st.lists(SETS, min_size=2, max_size=5), st.integers(1, 3))
def test_set_operations(sets, depth):
    (a, b, *_), every = sets, [*map(as_ranges, sets)]
    assert (listed(every[0]), ranges.size(every[0])) == (sorted(a), len(a))
    assert listed(ranges.union(every)) == sorted(set().union(*sets))
    assert listed(ranges.minus(*every[:2])) == sorted(a - b)
    counts = Counter(n for numbers in sets for n in numbers)
    assert listed(ranges.in_at_least(depth, every)) == sorted(
        n for n in counts if counts[n] >= depth
    )


@given(SETS, SETS, st.integers(1, 35))
def test_what_two_sets_share_is_split_in_order(some, others, count):
    shared = ranges.common(as_ranges(some), as_ranges(others))
    first, rest = map(listed, ranges.split(shared, count))
    assert (first, rest) == (sorted(some & others)[:count], sorted(some & others)[count:])

"""Runs against Python's own sets."""

from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bacc_common.job import runs

SETS = st.sets(st.integers(0, 30))


def as_runs(numbers):
    return runs.union(((n, n + 1),) for n in numbers)


def listed(some):
    return np.arange(40)[runs.as_index(some)].tolist()


@given(st.lists(SETS, min_size=2, max_size=5), st.integers(1, 3))
def test_set_operations(sets, depth):
    (a, b, *_), every = sets, [*map(as_runs, sets)]
    assert (listed(every[0]), runs.size(every[0])) == (sorted(a), len(a))
    assert listed(runs.union(every)) == sorted(set().union(*sets))
    assert listed(runs.minus(*every[:2])) == sorted(a - b)
    counts = Counter(n for numbers in sets for n in numbers)
    assert listed(runs.in_at_least(depth, every)) == sorted(n for n in counts if counts[n] >= depth)


@given(st.permutations(range(20)), SETS, st.lists(st.integers(0, 8), max_size=5))
def test_a_ranking_is_narrowed_and_cut_in_its_own_order(order, wanted, sizes):
    ranking = runs.common(tuple((n, n + 1) for n in order), as_runs(wanted))
    left = [n for n in order if n in wanted]
    assert listed(ranking) == left
    for size, piece in zip(sizes, runs.cut(ranking, sizes), strict=True):
        assert listed(piece) == sorted(left[:size])
        left = left[size:]

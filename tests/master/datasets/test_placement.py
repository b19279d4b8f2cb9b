import pytest

from bacc_master.datasets.placement import additions, decodable, uncoded
from bacc_proto.dataset_pb2 import DatasetInfo


@pytest.mark.parametrize(
    ("scheme", "held", "candidates", "need", "expected"),
    [
        ("parity", {}, "abc", None, {"a": [0], "b": [1], "c": [2]}),
        ("parity", {"a": [0], "b": [3]}, "abc", None, {"c": [1]}),  # blocks before parities
        ("parity", {"a": [0]}, "a", None, {}),  # no second share unless a query needs it
        ("parity", {"a": [0]}, "a", decodable, {"a": [1]}),
        ("parity", {"a": [0], "b": [3]}, "ab", decodable, {}),
        ("parity", {"a": [0], "b": [3]}, "ab", uncoded, {"b": [1]}),
        ("parity", {"a": [0, 1], "b": [2], "c": [3]}, "abcd", None, {"d": [1]}),
        ("parity", {"a": [0], "b": [1], "c": [2], "d": [3]}, "abcde", None, {}),
        ("parity", {"a": [0], "b": [0], "c": [1]}, "abc", None, {"b": [2]}),
        ("parity", {"a": [0], "b": [0], "c": [1], "d": [2]}, "abcde", None, {"e": [3]}),
        ("replication", {"a": [2]}, "ab", None, {"b": [1]}),  # the block with no replica
    ],
)
def test_where_two_blocks_in_four_shares_go(scheme, held, candidates, need, expected):
    plan = additions(DatasetInfo(scheme=scheme, blocks=2, shares=4), held, [*candidates], need)
    assert {worker: [n for own, n in plan if own == worker] for worker, _ in plan} == expected

import numpy as np
import pytest

import bacc
from bacc_common.service.limits import Limits, Usage
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetShare
from bacc_worker.store import Store

FORMS = {"items/": (np.dtype("u1"), (600,))}


@pytest.fixture
def store():
    return Store(Usage(Limits(max_buffered_bytes=1000)), lambda _: None, lambda: None)


def test_a_later_put_takes_the_room_of_an_unfinished_one_of_its_name(store):
    with store.holding("first", FORMS, info := DatasetInfo(name="x", generation=1)) as stalled:
        stalled.share = DatasetShare(info=info)
        for other in DatasetInfo(name="y", generation=2), DatasetInfo(name="x"):
            with pytest.raises(bacc.LimitError), store.holding("other", FORMS, other):
                pass
        with store.holding("second", FORMS, info := DatasetInfo(name="x", generation=2)) as moved:
            moved.share = DatasetShare(info=info)
            store.keep(moved)
        with pytest.raises(bacc.UnavailableError, match="a later put"):
            store.keep(stalled)
    assert [share.info.generation for share in store.holdings.shares] == [2]
    with (
        pytest.raises(bacc.UnavailableError, match="has a share"),
        store.holding("second", {}, info),
    ):
        pass


def test_a_master_that_knows_less_takes_nothing_away(store):
    store.remember({"a": 5, "b": 7})
    store.remember({"b": 6, "c": 9})
    assert dict(store.holdings.generations) == {"a": 5, "b": 7, "c": 9}

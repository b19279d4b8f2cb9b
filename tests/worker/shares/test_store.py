"""A worker's shares of datasets, with no processes."""

import mmap
import os
import weakref
from contextlib import ExitStack

import numpy as np
import pytest

import bacc
from bacc_common.errors import NotHeldError
from bacc_common.service.limits import Limits, Usage
from bacc_common.wire.tensors import declare
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.worker_pb2 import ShareUpdate
from bacc_worker.runner.memory import ArrayFile, MappedArrays, View
from bacc_worker.shares import files as shares
from bacc_worker.shares.store import Store

KEY, NOTHING = ("a", 0), np.arange(0)


def new_store(folder=None, **limits):
    return Store(Usage(Limits(**limits)), lambda _: None, lambda: None, folder)


def update(stamp, rows, layout="a", database="d"):
    """Version `stamp` of a share with one block, which follows the version before it."""
    arrays = [declare(np.dtype("f8"), (rows, 3), "items/")]
    info = DatasetInfo(layout=layout, stamp=stamp, scheme="uncoded", blocks=1, arrays=arrays)
    return ShareUpdate(info=info, base=stamp - 1, whole=stamp == 1, database=database)


def load(store, declared, values, changed=NOTHING, cuts=()):
    assert store.accepts(declared)
    with store.updating(declared, changed) as (_, arrival):
        whole = [arrival.write({"items/": own}) for own in np.split(values.ravel(), cuts)]
    assert whole[-1]


def seen(share, count, rows, patch):
    """What a runner would see now, given an overlay."""
    table = np.frombuffer(share.files["items/"].read(0, 24 * count)).reshape(-1, 3).copy()
    table[rows] = patch.get("items/", table[rows])
    return table


@pytest.mark.parametrize("seed", range(5))
def test_every_reader_sees_its_own_version_while_later_ones_arrive(seed):
    random, store, readers = np.random.default_rng(seed), new_store(), []
    truths = [None, random.random((5, 3))]
    load(store, update(1, 5), truths[1])
    share = store.shares[KEY]
    for _ in range(300):
        if (action := random.integers(3)) == 0:
            old, new = truths[-1], random.random((random.integers(3), 3))
            changed = np.unique(random.integers(len(old), size=random.integers(3)))
            truths.append(now := np.concatenate([old, new]))
            now[changed] = random.random((len(changed), 3))
            values = np.concatenate([now[changed], new])
            cuts = np.sort(random.integers(values.size + 1, size=2))
            load(store, update(len(truths) - 1, len(now)), values, changed, cuts)
        elif action == 1 and len(readers) < 3:
            stamp, stack = random.integers(max(len(truths) - 6, 1), len(truths)), ExitStack()
            readers.append((stack, truths[stamp], stack.enter_context(share.reading(stamp))))
        elif readers:
            readers.pop(random.integers(len(readers)))[0].close()
        for _, truth, overlay in readers:
            np.testing.assert_array_equal(seen(share, len(truth), *overlay), truth)
    for stack, *_ in readers:
        stack.close()
    np.testing.assert_array_equal(seen(share, len(truths[-1]), NOTHING, {}), truths[-1])


def test_old_versions_and_their_removed_rows_are_forgotten(monkeypatch):
    store = new_store()
    load(store, update(1, 2), np.ones((2, 3)))
    load(store, update(2, 2), np.zeros(3), np.array([1]))
    monkeypatch.setattr(shares, "_KEPT", -1)
    store.holdings()
    assert [version.patch for version in store.shares[KEY].versions] == [{}]
    with pytest.raises(NotHeldError):
        store.shares[KEY].version(1)


def test_an_update_that_is_cut_off_or_has_another_base_changes_nothing():
    store = new_store()
    load(store, update(1, 2), np.ones((2, 3)))
    free = store.free_bytes
    with pytest.raises(bacc.InputError, match="more values came"):
        load(store, update(2, 4), np.zeros(10), np.array([0]), [7])
    assert not store.accepts(update(3, 4))
    assert not store.accepts(update(1, 4))
    assert (store.report(KEY).stamp, store.report(KEY).is_changing) == (1, False)
    assert (store.free_bytes, seen(store.shares[KEY], 2, NOTHING, {}).min()) == (free, 1)


def test_a_share_that_does_not_fit_is_refused_and_a_dropped_one_is_freed():
    store = new_store(max_buffered_bytes=1000)
    load(store, update(1, 30), np.ones((30, 3)))
    with pytest.raises(bacc.LimitError, match="a worker is full"):
        load(store, update(1, 10, "b"), np.ones((10, 3)))
    file = weakref.ref(store.shares[KEY].files["items/"])
    store.drop(KEY)
    assert (file(), store.free_bytes, [*store.holdings().shares]) == (None, 900, [])


def test_of_two_databases_only_the_first_gets_a_share_in():
    store = new_store()
    load(store, update(1, 1, database="first"), np.ones(3))
    with pytest.raises(bacc.UnavailableError, match="different databases"):
        load(store, update(1, 1, "b", database="second"), np.ones(3))
    store.databases.learn("one master", "first")
    assert [store.databases.besides(m) for m in ("one master", "another")] == [[], ["first"]]
    store.databases.forget("one master")
    load(store, update(1, 1, "b", database="second"), np.ones(3))


def test_a_folder_gets_no_named_file_and_loses_none(tmp_path, caplog):
    (old := tmp_path / "0").mkdir()
    for name in "lock", "a.share", "b.new":
        (old / name).write_text(name)
    store = new_store(tmp_path)
    load(store, update(1, 2), np.ones((2, 3)))
    files = {path.name: path.read_text() for path in tmp_path.rglob("*") if path != old}
    assert files == {name: name for name in ("lock", "a.share", "b.new")}
    assert "`bacc migrate`" in caplog.text
    with pytest.raises(bacc.InputError, match=r"cannot use .* as --store"):
        new_store(old / "lock" / "store")


@pytest.mark.parametrize("width", [3, mmap.PAGESIZE + 3])
def test_neither_a_write_nor_an_overlaid_row_reaches_the_next_call(rng, width):
    rows, file, mapped = rng.integers(2, 200, (9, width), "u1"), ArrayFile(), MappedArrays()
    mapped.add("items/", os.dup(file.fd))
    for count in 2, 3, 7:
        view = View("items/", rows.dtype, (count, width))
        file.make_room(count * width)
        file.write(0, rows[:count].reshape(-1).data)
        mapped.overlay(view, np.array([0, count - 1]), np.ones(width, "u1"))
        np.testing.assert_array_equal(mapped.array(view)[[0, -1]], 1)
        mapped.tidy(may_be_written=False)
        for row in 0, count - 1:
            np.testing.assert_array_equal(batch := mapped.array(view), rows[:count])
            batch[row, -1] = 0
            mapped.tidy(may_be_written=True)
        np.testing.assert_array_equal(mapped.array(view), rows[:count])

"""Arrays and transactions in both databases, with no master."""

import asyncio
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import bacc
from bacc_common.wire.tensors import declare
from bacc_master.datasets.ingest import Interleaver, begin_dataset, write_extents
from bacc_master.storage import catalogue, pieces
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.database import Transaction
from bacc_master.storage.opening import open_database
from bacc_master.storage.versions import NO_PLACES, Version
from bacc_proto.dataset_pb2 import DatasetInfo

COUNT = "SELECT count(*) FROM bacc_pieces"


@pytest.fixture
def database(store):
    with closing(open_database(store)) as opened:
        opened.create()
        yield opened


def described(x, blocks=1):
    info = DatasetInfo(name="x", blocks=blocks, arrays=[declare(x.dtype, x.shape, "items/")])
    begin_dataset(info)
    return Version(info, np.eye(1), NO_PLACES)


def test_items_do_not_depend_on_where_slabs_and_pieces_end(database, rng, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE", 100)  # which cuts values in two
    monkeypatch.setattr(pieces, "_WINDOW", 1000)

    def check(transaction):
        (count, width), blocks = rng.integers(1, 40, 2), int(rng.integers(1, 5))
        x = rng.normal(size=(count, width)) * 10.0 ** rng.integers(-200, 200, (count, 1))
        version, padded = (
            described(x, blocks),
            x[np.arange(count + -count % blocks).clip(max=count - 1)],
        )
        whole = np.stack([padded[block::blocks].ravel() for block in range(blocks)])
        interleaver = Interleaver(version.info, "items/")
        for slab in np.split(whole, np.unique(rng.integers(1, whole.shape[1] + 1, 6)), axis=1):
            if slab.size:
                write_extents(transaction, version.info, interleaver.feed(slab))
        items, norms = (version.array(transaction, name) for name in ("items/", "norms/"))
        true_norms = np.linalg.norm(x.astype(np.longdouble), axis=1)
        np.testing.assert_allclose(norms.values(0, count), true_norms, rtol=1e-14)
        gone, some = (np.flatnonzero(rng.random(count) < part) for part in (0.2, 0.5))
        items.erase(gone)
        x[gone], columns = 0, slice(rng.integers(width), None)
        np.testing.assert_array_equal(items.take(np.arange(count)), x)
        np.testing.assert_array_equal(items.take(some, columns), x[some, columns])

    for _ in range(40):
        asyncio.run(database.write("x", check))


def test_a_lost_piece_is_an_error_and_no_shifted_answer(database):
    def check(transaction):
        array = described(x := np.arange(30_000.0)).array(transaction, "items/")
        array.write(0, x)
        transaction.run("DELETE FROM bacc_pieces WHERE stop = ?", 2**17)
        for start, stop in (0, 30_000), (10_000, 20_000), (0, 10_000), (0, 30_001):
            with pytest.raises(bacc.BaccError, match="the database has lost values"):
                array.values(start, stop)

    asyncio.run(database.write("x", check))


def test_a_draft_that_its_master_neglects_is_swept_and_cannot_be_published(database, monkeypatch):
    async def main():
        version, own = described(x := np.ones(2**20)), Catalogue(database)
        async with own.draft(layout := version.info.id):
            await own.write_draft(layout, lambda t: version.array(t, "items/").write(0, x))
            await own.sweep()
            assert await database.peek(COUNT) == 128
            monkeypatch.setattr(catalogue, "_DRAFT", 0)
            await own.write_draft(layout, lambda _: None)
            await own.list()
            await own.sweep()
            with pytest.raises(bacc.UnavailableError, match="given up"):
                await own.publish(layout, "x", lambda _: version)
        return await database.peek(COUNT), (await own.list())[1:]

    assert asyncio.run(main()) == (0, ((), frozenset(), ()))


@pytest.mark.parametrize("arrives", [False, True])
def test_an_edit_whose_commit_is_cut_off_happens_once(postgres, monkeypatch, arrives):
    database, run, cuts = open_database(postgres.new_database()), Transaction.run, [1]

    def cut_off(transaction, sql, *values):
        if sql == "COMMIT" and cuts and cuts.pop():
            run(transaction, "COMMIT" if arrives else "SELECT 1")
            sql = "SELECT pg_terminate_backend(pg_backend_pid())"
        return run(transaction, sql, *values)

    async def main():
        version, own = described(np.ones(1)), Catalogue(database)
        version.info.shares = 1
        async with own.draft(version.info.id):
            await own.publish(version.info.id, "x", lambda _: version)
        monkeypatch.setattr(Transaction, "run", cut_off)
        copy = DatasetInfo.FromString
        await own.edit("x", 7, lambda _, v: copy(v.info.SerializeToString()), grows=True)
        return (await own.current("x")).info.edition

    with closing(database):
        assert (asyncio.run(main()), cuts) == (1, [])


def test_commits_are_synced_even_where_the_server_would_not(postgres, tmp_path):
    url = postgres.new_database()
    postgres.execute(f"ALTER DATABASE {url.rpartition('/')[2]} SET synchronous_commit = off")
    with closing(open_database(url)) as server, closing(open_database(str(tmp_path))) as file:
        file.create()
        assert asyncio.run(server.peek("SHOW synchronous_commit")) == "on"
        assert asyncio.run(file.peek("PRAGMA synchronous")) == 2


def test_a_later_schema_is_refused(database, store):
    asyncio.run(database.write("", lambda own: own.run("UPDATE bacc_schema SET version = 2")))
    with pytest.raises(bacc.InputError, match=r"version 2 of the schema.*upgrade bacc"):
        asyncio.run(open_database(store).peek(COUNT))


def test_no_write_goes_to_a_file_that_was_deleted(tmp_path):
    (database := open_database(str(tmp_path))).create()
    asyncio.run(database.peek(COUNT))
    for file in tmp_path.iterdir():
        file.unlink()
    with pytest.raises(bacc.UnavailableError):
        asyncio.run(database.write("", lambda own: own.run("DELETE FROM bacc_drafts")))


def test_another_programs_file_is_left_alone(tmp_path):
    with closing(sqlite3.connect(file := tmp_path / "bacc.db")) as connection:
        connection.execute("CREATE TABLE theirs (x)")
    before = file.read_bytes()
    with pytest.raises(bacc.BaccError, match="bacc_schema"):
        asyncio.run(open_database(str(tmp_path)).peek(COUNT))
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:1/db",
        "postgresql://127.0.0.1:1/db?password=hunter2",
        "postgresql://me:a@hunter2@127.0.0.1:1/db",
        "postgresql://me:hunter2/a@127.0.0.1:1/db",
        "postgresql://me:hunter2%zz@127.0.0.1:1/db",
        "postgresql://me:hunter2@[::1/db",
        "mysql://me:hunter2@127.0.0.1/db",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_no_error_has_the_password(url):
    with pytest.raises(bacc.BaccError) as raised:
        asyncio.run(open_database(url).peek(COUNT))
    assert "hunter2" not in str(raised.value)

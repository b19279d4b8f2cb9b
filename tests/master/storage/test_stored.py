"""Datasets through kills, restores, full disks and a database that is down."""

import shutil
import sqlite3
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bacc
from bacc._connection.bidi_call import BidiRoute
from bacc._connection.put_call import PutCall
from bacc_master.storage.opening import open_database
from benchmarks.services import frozen
from tests.support import databases
from tests.support.commands import failure
from tests.support.fleet import Fleet
from tests.support.oracles import are_best
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).normal(size=(203, 5))


def check(data, x, removed=()):
    """The database and the workers both have these items."""
    rows, items = data.read_all()
    assert rows.tolist() == [row for row in range(len(x)) if row not in removed]
    np.testing.assert_array_equal(items, x[rows], strict=True)
    assert are_best(data.search(x[:2], len(x), "l2"), x, x[:2], len(x), "l2", removed)


def stored_bytes(store):
    if not store.startswith("postgresql:"):
        return b"".join(file.read_bytes() for file in Path(store).iterdir())
    with closing(open_database(store)) as database, database.reading() as transaction:
        return b"".join(own for (own,) in transaction.run("SELECT bytes FROM bacc_pieces"))


def test_schema_1_opens_whole(store):
    """`schema-1.sql` stands for what users have in their databases, and must never be made again.

    data = client.put("x", items[:7], blocks=2, arrange="similar")  # on three workers
    data.append(items[7:])
    data.remove([1, 8])
    """
    items = (np.arange(1, 45).reshape(11, 4) ** 2 % 47 / 7).astype("f4")
    script = Path(__file__).with_name("schema-1.sql").read_text()
    if store.startswith("postgresql:"):
        script = script.replace("X'", "'\\x")
        subprocess.run(["psql", "-qv", "ON_ERROR_STOP=1", store], input=script.encode(), check=True)
    else:
        Path(store).mkdir()
        with closing(sqlite3.connect(Path(store, "bacc.db"))) as connection:
            connection.executescript(script)
    with bacc.LocalCluster(2, store=store) as cluster, bacc.Client(cluster.address) as client:
        check(data := client.dataset("x"), items, [1, 8])
        assert data.append(items[:2]).tolist() == [11, 12]


def test_what_has_returned_outlives_every_process_and_what_is_removed_is_erased(store):
    with bacc.LocalCluster(3, store=store) as cluster, bacc.Client(cluster.address) as client:
        assert client.status().datasets == ()
        assert not Path(store).exists()
        client.put("replaced", X + 1)
        client.put("replaced", X + 2, scheme="replication")
        client.put("deleted", X + 3).delete()
        data = client.put("edited", X[:101], blocks=2)
        data.append(X[101:])
        data.remove([0, 202])
        everything = stored_bytes(store)
        gone = *X[0], *X[202], np.linalg.norm(X[0]), *(X[5] + 1), *(X[5] + 3)
        assert X[1].tobytes() in everything
        assert not any(value.tobytes() in everything for value in gone)
    with bacc.LocalCluster(1, store=store) as cluster, bacc.Client(cluster.address) as client:
        assert [data.name for data in client.status().datasets] == ["edited", "replaced"]
        check(client.dataset("edited"), X, [0, 202])
        check(client.dataset("replaced"), X + 2)
        assert client.dataset("edited").append(X[:1]).tolist() == [203]
    if Path(store).exists():
        assert {own.stat().st_mode & 0o77 for own in [Path(store), *Path(store).iterdir()]} == {0}


@pytest.mark.slow
def test_a_restored_backup_is_served_although_its_editions_come_again(store, tmp_path):
    with Fleet(tmp_path, 2, 3, store=store) as fleet:
        first, second = (bacc.Client(master.address) for master in fleet.masters)
        data = first.put("x", X[:100], blocks=2)
        first.put("deleted", X)
        databases.back_up(store, tmp_path)
        first.dataset("deleted").delete()
        data.remove(3)
        data.append(X[100:110])
        check(second.dataset("x"), X[:110], [3])
        with frozen(fleet.live["w0"].pid):
            databases.restore(store, tmp_path)
            data.remove(4)
            assert data.append(X[110:120])[0] == 100
        for client in second, first:
            check(client.dataset("x"), np.concatenate([X[:100], X[110:120]]), [4])
            check(client.dataset("deleted"), X)
        databases.restore(store, tmp_path)  # and now the workers are ahead
        check(second.dataset("x"), X[:100])


def test_a_put_under_way_holds_up_no_other_write(store):
    halfway, go_on = threading.Event(), threading.Event()

    class Slow(PutCall):
        def _slabs(self, *arguments):
            for number, slab in enumerate(super()._slabs(*arguments)):
                if number == 2:
                    halfway.set()
                    assert go_on.wait(60)
                yield slab

    large = np.ones((2**12, 2**10))
    with bacc.LocalCluster(2, store=store) as cluster, bacc.Client(cluster.address) as client:
        data, put = client.put("x", X[:100]), Slow("x", large, "parity", None, None, False)
        with ThreadPoolExecutor(1) as pool:
            putting = pool.submit(put.run, BidiRoute(client._masters))
            try:
                assert halfway.wait(60)
                data.append(X[100:])
                check(client.put("other", X), X)
                check(data, X)
            finally:
                go_on.set()
        putting.result()
        np.testing.assert_array_equal(data.read_all()[1], large)


@pytest.mark.slow
def test_while_postgresql_is_down_calls_say_so_and_change_nothing(postgres, tmp_path):
    from tests.support.postgres import PASSWORD

    with Fleet(tmp_path, 1, 2, store=postgres.new_database()) as fleet:
        client = bacc.Client(fleet.address)
        data = client.put("x", X)
        postgres.kill()
        try:
            acts = data.search, data.append, lambda x: client.put("x", x), lambda _: data.delete()
            for act in acts:
                with pytest.raises(
                    bacc.UnavailableError, match="the database postgresql://127"
                ) as e:
                    act(X[:1])
                assert PASSWORD not in str(e.value)
            eventually(lambda: metric(fleet.metrics_url(), "bacc_database_up") == 0)
            logs = fleet.masters[0].log.read_text()
            fleet.restart_master(0)
            fleet.wait_for_masters()
            assert client.compute("sin", X).exact.all()
        finally:
            postgres.start()
        check(data, X)
        eventually(lambda: metric(fleet.metrics_url(), "bacc_database_up") == 1)
    assert ("cannot be served" in logs, PASSWORD in logs) == (True, False)


@pytest.mark.slow
@pytest.mark.parametrize("other", ["empty", "copy"])
def test_masters_with_different_databases_give_no_two_answers(tmp_path, other):
    with Fleet(tmp_path, 2, 3) as fleet:
        first, second = (bacc.Client(master.address) for master in fleet.masters)
        data = first.put("x", X, blocks=2)
        if other == "copy":
            shutil.copytree(fleet.store, tmp_path / "other")
        fleet.restart_master(1, env={"BACC_STORE": str(tmp_path / "other")})
        fleet.wait_for_masters()
        for act in lambda: second.put("x", X + 1), lambda: second.dataset("x"):
            with pytest.raises(bacc.UnavailableError, match="different databases"):
                act()
        if other == "empty":  # which has nothing to disagree about, so a client passes it over
            for _ in range(2):
                check(bacc.Client(fleet.address).dataset("x"), X)
            assert not (tmp_path / "other").exists()
        fleet.restart_master(1)
        fleet.wait_until_whole()
        eventually(lambda: metric(fleet.metrics_url(), "bacc_database_up") == 1)
        check(data, X)
        assert metric(fleet.metrics_url(), "bacc_dataset_repairs_total", outcome="rebuilt") == 3


@pytest.fixture
def small_disk(tmp_path):
    """A file system of 48 MiB, in a mount namespace that ends with the test."""
    if not shutil.which("unshare"):
        pytest.skip("needs unshare")
    (folder := tmp_path / "disk").mkdir()
    script = 'mount -t tmpfs -o size=48m tmpfs "$0" && echo mounted && exec cat'
    command, pipe = ["unshare", "-rm", "sh", "-c", script, folder], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as holder:
        if not holder.stdout.readline():
            pytest.skip("mounting in a namespace is not allowed")
        enter = "nsenter", f"--target={holder.pid}", "--user", "--mount", "--preserve-credentials"
        yield folder, Path(f"/proc/{holder.pid}/root{folder}"), (*enter, f"--wd={Path.cwd()}")


@pytest.mark.slow
def test_a_full_disk_fails_the_write_and_changes_nothing(small_disk, tmp_path):
    (folder, outside, enter), large = small_disk, np.tile(X, (8000, 1))
    full = pytest.raises(bacc.LimitError, match=r"the disk of the database .* is full")
    with Fleet(tmp_path, 1, 2, store=folder, prefix=enter) as fleet:
        client = bacc.Client(fleet.address)
        data, spare = client.put("x", X), client.put("spare", large[:100_000])
        for act in lambda: client.put("x", large), lambda: data.append(large):
            with full:
                act()
            check(data, X)
        spare.delete()
        data.remove(7)
        with pytest.raises(OSError, match="No space left"):
            (outside / "filler").write_bytes(bytes(2**26))
        with full:
            data.append(large[:100_000])
        check(data, X, [7])
        (outside / "filler").unlink()
        assert data.append(large[:100_000])[0] == len(X)


@pytest.mark.slow
def test_a_store_that_cannot_be_used_gives_one_line(tmp_path):
    (file := tmp_path / "bacc.db").write_text("some notes, which are no database")
    assert "not a database" in failure("master", "--port=0", "--store", tmp_path)
    assert "Not a directory" in failure("master", "--port=0", "--store", file)
    line = failure("worker", "--store", "postgresql://me:hunter2@127.0.0.1/db")
    assert ("only a master" in line, "hunter2" in line) == (True, False)

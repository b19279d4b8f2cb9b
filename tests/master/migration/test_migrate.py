"""`bacc migrate` on `store-v1`, which stands for what users have and must never be made again.

Workers "w0" to "w4" were started in turn with one `--store`, so subfolder n has share n. Then:

    data = client.put("x", ITEMS[:7], blocks=3)
    data.append(ITEMS[7:])
    data.remove([1, 8])
    deleted = client.put("deleted", ITEMS[:1], scheme="replication", blocks=1)
    # SIGKILL of w4
    deleted.delete()
    # SIGKILL of all others
"""

import asyncio
import fcntl
import itertools
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bacc
from bacc_master.migration.migrate import migrate
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.opening import open_database
from tests.support.commands import bacc_command
from tests.support.oracles import are_best

ITEMS = (np.arange(1, 45).reshape(11, 4) ** 2 % 47 / 7).astype("f4")
LEFT = [0, 2, 3, 4, 5, 6, 7, 9, 10]


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(Path(__file__).with_name("store-v1"), tmp_path / "old")


def migrated(folders, store):
    """What it says of "x", its warnings, and the stored items if it succeeds."""

    async def main():
        outcomes = {own.name: own async for own in migrate(folders, database, warnings.append)}
        if outcomes["x"].has_failed:
            return outcomes["x"].text, warnings, None
        version = await Catalogue(database).current("x")
        items = await database.read(lambda own: version.array(own, "items/").values(0, 44))
        return outcomes["x"].text, warnings, items.tobytes()

    warnings = []
    with closing(open_database(str(store))) as database:
        return asyncio.run(main())


def erased():
    return (ITEMS * np.isin(range(11), LEFT)[:, None]).tobytes()


def test_the_command_moves_all_and_changes_no_file(old, store):
    before = {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    for said in "x: 11 items, 2 of them removed, bit for bit", "x: already migrated":
        done = bacc_command("migrate", old, "--store", store)
        assert (done.returncode, done.stderr, done.stdout.splitlines()[-1]) == (0, "", said)
    assert before == {path: path.read_bytes() for path in old.rglob("*") if path.is_file()}
    with bacc.LocalCluster(4, store=store) as cluster, bacc.Client(cluster.address) as client:
        [status], data = client.status().datasets, client.dataset("x")
        assert (status.name, status.blocks, status.shares) == ("x", 3, 5)
        rows, items = data.read_all()
        assert (rows.tolist(), items.tobytes()) == (LEFT, ITEMS[LEFT].tobytes())
        assert are_best(data.search(ITEMS, 11, "l2"), ITEMS, ITEMS, 11, "l2", [1, 8])
        assert data.append(ITEMS[:2]).tolist() == [11, 12]


def test_any_three_of_the_five_folders_give_every_bit(old, tmp_path):
    for kept in itertools.combinations("01234", 3):
        assert migrated([old / n for n in kept], tmp_path / "".join(kept))[1:] == ([], erased())
    assert "only 2 of its 5 shares" in migrated([old / "0", old / "4"], tmp_path / "none")[0]


def test_a_torn_or_corrupt_file_is_named_and_done_without(old, tmp_path):
    [file] = (old / "0").glob("*.share")
    whole = file.read_bytes()
    for at in range(0, len(whole), 97):
        flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for number, damaged in enumerate([whole[:at], flipped]):
            file.write_bytes(damaged)
            _, [warning], items = migrated([old], tmp_path / f"{at}-{number}")
            assert (str(file) in warning, items) == (True, erased())


def test_an_edit_that_too_few_folders_have_is_not_dropped_in_silence(old, tmp_path):
    for number in "012":
        [file] = (old / number).glob("*.share")
        file.write_bytes(file.read_bytes()[:-1])
    text, _, items = migrated([old], tmp_path / "new")
    assert (f"leave out '{old / '3'}', '{old / '4'}'" in text, items) == (True, None)


def test_a_running_worker_and_a_name_in_use_are_refused(old, tmp_path):
    with (old / "0" / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(bacc.InputError, match="a worker is still using"):
            migrated([old], tmp_path / "new")
    with bacc.LocalCluster(1, store=tmp_path / "new") as cluster:
        data = bacc.Client(cluster.address).put("x", [1.0])
        done = bacc_command("migrate", old, "--store", tmp_path / "new")
        assert (done.returncode, "another dataset of that name" in done.stdout) == (1, True)
        assert data.read(0) == 1

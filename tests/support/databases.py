"""Backing up and restoring a master's database, with the manual's own commands."""

import os
import subprocess

from tests.support import manual


def back_up(store, folder):
    for file in folder.glob("backup.*"):
        file.unlink()
    _run(store, folder, "pg_dump", "VACUUM INTO")


def restore(store, folder):
    _run(store, folder, "pg_restore", ".restore")


def _run(store, folder, for_postgres, for_sqlite):
    mark = for_postgres if str(store).startswith("postgresql:") else for_sqlite
    blocks = manual.programs("docs/reference/storage.md", "databases")
    [command] = [line for block in blocks for line in block.code.splitlines() if mark in line]
    env = os.environ | {"BACC_STORE": str(store)}
    subprocess.run(["bash", "-ec", command], cwd=folder, env=env, check=True)

"""A real PostgreSQL server in a temporary folder, which a test can kill and start again."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from benchmarks.services import free_port
from tests.support.waiting import eventually

PASSWORD = "s3cret-word"


class Postgres:
    def __init__(self, host="127.0.0.1"):
        found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
        if not any(found):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("needs PostgreSQL's server")
        self.programs = Path(next(filter(None, found))).resolve().parent
        self._user = {"user": "postgres"} if os.geteuid() == 0 else {}  # it refuses to run as root
        self.host, self.port, self._numbers = host, free_port(), itertools.count()

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="bacc-postgres-"))
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, **self._user)
        flags = "--username=admin", "--pwfile=password", "--auth=password", "--no-sync", "data"
        # In this locale the encoding is SQL_ASCII, whose text a driver may return as bytes.
        self._run("initdb", "--locale=C", *flags).wait()
        with (self._folder / "data/pg_hba.conf").open("a") as rules:
            rules.write("host all all samenet password\n")
        self.start()
        self.execute(f"CREATE USER bacc PASSWORD '{PASSWORD}'")
        return self

    def __exit__(self, *error):
        self.kill()
        shutil.rmtree(self._folder)

    def start(self):
        def is_up():
            with suppress(psycopg.OperationalError):
                return self.execute("SELECT 1")

        self.process = self._run(
            "postgres", "-D", "data", "-h", self.host, "-p", self.port, "-k", ""
        )
        eventually(is_up, 60)

    def kill(self):
        """Kill all of its processes at once, as a loss of power would."""
        with suppress(psutil.NoSuchProcess):
            (server := psutil.Process(self.process.pid)).suspend()
            for process in (processes := [*server.children(), server]):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            self.process.wait()
            eventually(lambda: not any(map(_is_alive, processes)))

    def execute(self, statement):
        with psycopg.connect(self._url("admin", "postgres"), autocommit=True) as connection:
            return connection.execute(statement)

    def new_database(self):
        """The URL of an empty database, whose owner is no superuser."""
        self.execute(f"CREATE DATABASE {(name := f'bacc{next(self._numbers)}')} OWNER bacc")
        return self._url("bacc", name)

    def _url(self, user, database):
        return f"postgresql://{user}:{PASSWORD}@{self.host}:{self.port}/{database}"

    def _run(self, program, *flags):
        with (self._folder / "log").open("a") as log:
            command = [self.programs / program, *map(str, flags)]
            return subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log, **self._user)


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE

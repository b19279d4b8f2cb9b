"""Choosing the database that a `--store` names."""

import re
from pathlib import Path

from bacc_common.errors import InputError
from bacc_master.storage.database import Database
from bacc_master.storage.sqlite import Sqlite


def open_database(store: str) -> Database:
    """Return the database in a folder or at a PostgreSQL URL, without connecting to it."""
    if store.startswith(("postgresql://", "postgres://")):
        try:
            from bacc_master.storage.postgres import Postgres
        except ImportError:
            raise InputError("PostgreSQL needs bacc's `postgres` extra; install that") from None
        return Postgres(store)
    if re.search("://|password=", store):  # not quoted, for the sake of its password
        raise InputError("--store must be a folder, or a URL that begins with postgresql://")
    return Sqlite(Path(store).expanduser())

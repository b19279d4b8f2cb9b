"""`bacc migrate`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from bacc._cli.master import DEFAULT_STORE, Store
from bacc._cli.output import say
from bacc_common.errors import InputError


def migrate(
    folders: Annotated[
        list[Path],
        typer.Argument(help="The workers' --store folders.", exists=True, file_okay=False),
    ],
    store: Store = DEFAULT_STORE,
) -> None:
    """Read the datasets that workers of bacc 0.2.0 kept into a master's database."""
    from bacc_master.migration.migrate import migrate
    from bacc_master.storage.opening import open_database

    async def run() -> list[str]:
        database, failed = open_database(store), []
        try:
            async for outcome in migrate(folders, database, lambda text: say(f"bacc: {text}")):
                print(f"{outcome.name}: {outcome.text}", flush=True)
                failed += [outcome.name] * outcome.has_failed
        finally:
            database.close()
        return failed

    if failed := asyncio.run(run()):
        raise InputError(f"not migrated: {', '.join(failed)}")

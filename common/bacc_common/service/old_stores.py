"""Telling an operator that a `--store` folder has yet to be migrated."""

import logging
from pathlib import Path


def warn_of_old_files(folder: Path) -> None:
    if any(file.with_name("lock").exists() for file in folder.glob("*/*.share")):
        logging.getLogger("bacc").warning(
            "%r has datasets of bacc 0.2.0, which are served only once `bacc migrate` has read "
            "them into the master's database; after that, you may delete its numbered subfolders",
            str(folder),
        )

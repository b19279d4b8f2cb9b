"""The entry point of the `bacc` command, which reports each failure in one line."""

import gc
import os
import sys
from typing import Annotated, NoReturn

import typer

import bacc
from bacc._cli import demo, master, migrate, plan, run, status, train, worker
from bacc._cli.output import say
from bacc_common.errors import BaccError

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="rich")
for command in (
    demo.demo,
    run.run,
    plan.plan,
    train.train,
    master.master,
    worker.worker,
    status.status,
    migrate.migrate,
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Run functions on a cluster of workers without waiting for the stragglers."""
    if version or context.invoked_subcommand is None:
        print(f"bacc {bacc.__version__}" if version else context.get_help())
        raise typer.Exit


def main() -> NoReturn:
    """Run the command that the arguments name, and exit with its status."""
    try:
        code = app(prog_name="bacc", standalone_mode=False)
    except BaccError as error:
        say(f"bacc: {error}")
        code = 1
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except OSError as error:  # such as standard output that is closed, or on a full disk
        if not isinstance(error, BrokenPipeError):
            say(f"bacc: {error}")
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or the flush at exit would complain
        code = 1
    except Exception as error:
        # A usage error. Its class is Click's or Typer's own, depending on Typer's version.
        if not hasattr(error, "format_message"):
            raise
        say(f"bacc: {error.format_message()} See --help.")
        code = 2
    gc.freeze()  # to spare the collection at exit
    sys.exit(code)

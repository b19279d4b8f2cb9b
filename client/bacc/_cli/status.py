"""`bacc status`."""

from collections import Counter
from dataclasses import asdict

from bacc._cli.flags import Json, MasterAddress, access_flags, with_flags
from bacc._cli.output import print_json, print_table
from bacc._client import Client
from bacc._connection.status import DatasetStatus
from bacc_common.batch.checks import BUILT_IN
from bacc_common.transport.access import Access
from bacc_common.transport.channels import DEFAULT_ADDRESS


@with_flags(access=access_flags)
def status(access: Access, master: MasterAddress = DEFAULT_ADDRESS, as_json: Json = False) -> None:
    """Show a cluster's workers, what they can compute, and its datasets."""
    with Client(master, token=access.token, tls=access.tls) as client:
        state = client.status()
    if as_json:
        print_json("status", asdict(state))
        return
    print(f"{len(state.workers)} workers, {state.jobs_in_flight} jobs in flight")
    if state.workers:
        rows = [
            (w.name, w.address, w.metrics_url, f"{w.lateness:.0%}", "yes" if w.busy else "no")
            for w in state.workers
        ]
        print_table(("Worker", "Address", "Metrics", "Late", "Busy"), rows, left=3)
        for kind in "functions", "models":
            names = sorted({name for worker in state.workers for name in getattr(worker, kind)})
            print(f"{kind.capitalize()}: {', '.join(names) or 'none'}")
        versions = Counter(pair for w in state.workers for pair in w.function_versions.items())
        own = [
            (*pair, str(count)) for pair, count in sorted(versions.items()) if pair[1] != BUILT_IN
        ]
        if own:
            print_table(("Function", "Version", "Workers"), own, left=2)
    if state.datasets:
        columns = ("Dataset", "Scheme", "Items", "Blocks", "Shares", "Held", "Spare", "MiB")
        print_table(columns, map(_dataset_row, state.datasets), left=2)


def _dataset_row(dataset: DatasetStatus) -> list[str]:
    counts = dataset.items, dataset.blocks, dataset.shares, dataset.held
    spare = str(dataset.spare) if dataset.spare >= 0 else "too few"
    return [dataset.name, dataset.scheme, *map(str, counts), spare, f"{dataset.bytes / 2**20:.1f}"]

"""Measure how much a cluster still answers in time when it is offered five times its capacity.

The workers are emulated: real processes whose function sleeps, so that two cores do for all.
"""

import asyncio
import time

import numpy as np

import bacc
from bacc_common.batch.arrays import Array
from benchmarks import harness

WORKERS, DEADLINE = 4, 1.0
LOAD = 5
"""The arrival rate, as a multiple of the workers' capacity."""
MODELS = {
    "100 ms a call": (0.1, 0.0, 1),
    "200 ms a call": (0.2, 0.0, 10),
    "5 ms an item": (0.0, 0.005, 40),
}
"""The seconds for a call and for each item, and the items of a request."""


def sleeps(x: Array, fixed: float, each: float) -> Array:
    time.sleep(fixed + each * len(x))
    return np.tanh(x)


async def offer(address: str, model: str, seconds: float) -> list[str]:
    """Poisson arrivals on a new cluster. The first fifth of the time is not counted."""
    fixed, each, items = MODELS[model]
    capacity, params = WORKERS / (fixed + each * items), {"fixed": fixed, "each": each}
    starts, began = harness.poisson_arrivals(LOAD * capacity, seconds), time.monotonic()

    async def request(start: float) -> tuple[float, float, bool]:
        await asyncio.sleep(began + start - time.monotonic())
        sent, exact, refused = time.monotonic(), 0.0, False
        try:
            job = client.compute(
                "f", np.ones(items), scheme="auto", deadline=DEADLINE, params=params
            )
            exact = (await job).exact.mean()
        except (bacc.LimitError, bacc.DeadlineError) as error:
            refused = isinstance(error, bacc.LimitError)
        return (took := time.monotonic() - sent), exact * (took <= DEADLINE), refused

    async with bacc.AsyncClient(address) as client:
        ended = np.array(await asyncio.gather(*map(request, starts)))
    took, exact, refused = ended.T
    # By the time of the answer, or the queue that is left at the end would count as capacity.
    counted = (starts + took > starts[-1] / 5) & (starts + took <= starts[-1])
    served = exact[counted].sum() / (capacity * 0.8 * starts[-1])
    late = np.mean((exact < 1)[counted] & (refused == 0)[counted])
    refusal = f"{np.median(took[refused == 1]) * 1e3:.0f}" if refused.any() else "none"
    return [model, str(items), f"{served:.0%}", f"{late:.1%}", refusal]


def main() -> None:
    flags, rows = harness.parser(__doc__).parse_args(), []
    for model in [*MODELS][: 1 if flags.quick else None]:
        with bacc.LocalCluster(
            WORKERS, functions={"f": bacc.function(sleeps, split=True)}
        ) as cluster:
            rows.append(asyncio.run(offer(cluster.address, model, 3 if flags.quick else 20)))
    header = ["Function", "Items a job", "Exact and in time, of capacity", "Admitted but late"]
    harness.table(flags.out, "overload", [*header, "A refusal takes, ms"], rows)


if __name__ == "__main__":
    main()

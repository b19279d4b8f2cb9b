"""How the tables write their figures."""

from collections.abc import Mapping, Sequence

import numpy as np

from benchmarks.serving.lineup import OURS
from benchmarks.serving.load.wrk import Run


def median_rate(runs: Sequence[Run]) -> float:
    """The median of the rounds' 2xx answers a second."""
    return float(np.median([run.rate for run in runs]))


def rate_range(runs: Sequence[Run]) -> str:
    """The slowest and the fastest round's rate."""
    rates = [run.rate for run in runs]
    return f"{min(rates):,.0f}–{max(rates):,.0f}"


def our_ratio(rates: Mapping[str, float], name: str) -> str:
    """bacc's rate over that of the peer `name`, or nothing if either is lacking."""
    return (
        f"{rates[OURS] / rates[name]:.2f}×" if OURS in rates.keys() - {name} and rates[name] else ""
    )


def percentile_ms(latencies: np.ndarray, percent: float) -> str:
    """A percentile in milliseconds. An infinite latency stands for a request without an answer."""
    if not len(latencies):
        return "no answer"
    seconds = np.percentile(latencies, percent, method="higher")
    return f"{seconds * 1e3:,.1f}" if np.isfinite(seconds) else "no answer"

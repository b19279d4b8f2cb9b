"""Injected delays, which turn a worker into an emulated straggler."""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from bacc_common.batch.checks import check_amount, check_count
from bacc_common.errors import InputError


@dataclass(frozen=True)
class Delay:
    """The time that an emulated straggler waits before each task, which may be random.

    Pass it to `LocalCluster` in `delays`. A large share is sent as several tasks, and the worker
    waits before each. A wait ends early when its task is cancelled. On the command line,
    `Delay(0.1, exponential=0.5)` is written `0.1,exponential=0.5`.

    Args:
        seconds: A fixed wait, or the shortest wait if `pareto` is given. Defaults to `0.0`.
        exponential: The mean, in seconds, of an exponentially distributed time that is added to the
            wait. Defaults to `0.0`.
        pareto: The shape of a Pareto distribution from which the wait is drawn, with `seconds` as
            its minimum. A smaller shape gives a heavier tail. Defaults to `None`, for no such draw.
        never: The probability, from 0 to 1, that a task gets no reply at all. Defaults to `0.0`.
        seed: The seed of the random draws, which depend only on it and on the worker's name.
            Defaults to `0`.

    Raises:
        InputError: A value is negative or out of range, or `pareto` is given without `seconds`.

    Example:
        >>> import bacc
        >>> delays = {
        ...     0: bacc.Delay(2),  # always 2 s
        ...     1: bacc.Delay(0.1, exponential=0.5),  # 0.6 s on average
        ...     2: bacc.Delay(0.01, pareto=1.5),  # usually short, with a heavy tail
        ...     3: bacc.Delay(never=0.1, seed=7),  # no reply to one task in ten
        ... }
    """

    seconds: float = 0.0
    _: KW_ONLY
    exponential: float = 0.0
    pareto: float | None = None
    never: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        check_amount("a delay", self.seconds)
        check_amount("exponential", self.exponential)
        check_count("seed", self.seed, least=0)
        if self.pareto is not None:
            check_amount("pareto", self.pareto, zero=False)
            check_amount("a Pareto delay's minimum", self.seconds, zero=False)
        if check_amount("never", self.never) > 1:
            raise InputError(f"never is a chance from 0 to 1, not {self.never}")


def parse_delay(text: str) -> Delay:
    """Parse a delay as the command line writes it, such as "0.1,exponential=0.5,never=0.01"."""
    try:
        parts = [part.strip().rpartition("=") for part in text.split(",")]
        values = {name or "seconds": float(value) for name, _, value in parts if name != "seed"}
        seeds = {name: int(value) for name, _, value in parts if name == "seed"}
        return Delay(**values, **seeds)  # type: ignore[arg-type]
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{text!r} is not a delay; write "
            "SECONDS[,exponential=MEAN][,pareto=SHAPE][,never=CHANCE][,seed=N]"
        ) from None


def draw_delays(delay: Delay, name: str) -> Iterator[float]:
    """Yield the seconds to wait before each task of the worker `name`. Infinity means never."""
    if delay == Delay(delay.seconds):
        return itertools.repeat(delay.seconds)
    return _draw(delay, name)


def _draw(delay: Delay, name: str) -> Iterator[float]:
    generator = random.Random(f"{delay.seed}/{name}")
    while True:
        seconds = delay.seconds
        if delay.pareto:
            seconds *= math.exp(min(generator.expovariate(delay.pareto), 50))
        seconds += delay.exponential * generator.expovariate(1)
        yield math.inf if generator.random() < delay.never else seconds

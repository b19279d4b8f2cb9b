"""Injected delays, for turning a worker into a straggler on purpose."""

import itertools
import math
import random
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from bacc_common.data.checks import check_amount, check_count
from bacc_common.errors import InputError


@dataclass(frozen=True)
class Delay:
    """How long a worker waits before each task.

    `Delay(2)` is fixed, `Delay(0.1, exponential=0.5)` adds an exponential time of that mean, and
    `Delay(0.01, pareto=1.5)` is Pareto with that minimum and shape. `never` is the chance of no
    reply at all. The draws depend only on `seed` and the worker's name.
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
    """Read the form of the command line: "0.1,exponential=0.5,never=0.01"."""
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
    """Seconds for one task after another. Infinity means never."""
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

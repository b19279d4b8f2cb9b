"""A peer's settings, which its program gets as one JSON argument."""

import json
import sys
from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Settings:
    """How a peer is started. The defaults refuse no request of these benchmarks."""

    model: str
    processes: int
    wait_ms: int = 0
    """How long a batch waits to be filled."""
    timeout_ms: int = 30_000
    capacity: int = 4096
    """The length of Mosec's queue."""

    def arguments(self, port: int) -> list[str]:
        """The command line that `from_command_line` reads."""
        return [str(port), json.dumps(asdict(self))]


def from_command_line() -> tuple[int, Settings]:
    """The port and the settings of this program."""
    return int(sys.argv[1]), Settings(**json.loads(sys.argv[2]))

"""A run of h2load that makes one unary gRPC call again and again."""

import re
import struct
import subprocess
from tempfile import NamedTemporaryFile

_CONNECTIONS, _STREAMS = 4, 32
CONCURRENCY = _CONNECTIONS * _STREAMS


def call(url: str, message: bytes, calls: int) -> tuple[int, float]:
    """Make that many calls, and return how many had HTTP status 2xx, and the seconds taken.

    h2load does not read `grpc-status`, so a call that failed may be among them.
    """
    with NamedTemporaryFile() as body:
        body.write(struct.pack(">?I", False, len(message)) + message)
        body.flush()
        command = ["h2load", url, f"--data={body.name}", f"--requests={calls}"]
        command += [f"--clients={_CONNECTIONS}", f"--max-concurrent-streams={_STREAMS}"]
        command += ["--header=content-type: application/grpc", "--header=te: trailers"]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    duration = re.search(r"finished in ([\d.]+)(us|ms|s),", report)
    answered = re.search(r"status codes: (\d+) 2xx", report)
    if not (duration and answered):
        raise RuntimeError(f"h2load failed on {url}:\n{report}")
    return int(answered[1]), float(duration[1]) * {"us": 1e-6, "ms": 1e-3, "s": 1}[duration[2]]

"""A function and a model that misbehave in the worker whose process id names a file."""

import enum
import os
import signal
from pathlib import Path

import numpy as np

from bacc_common.wire import stream
from bacc_common.wire.frames import to_frames


class Fault(enum.Enum):
    KILLED = "killed"
    FROZEN = "frozen"
    CUT_OFF = "cut_off"
    RAISES = "raises"
    WRONG_SHAPE = "wrong_shape"
    NAN = "nan"
    INFINITY = "infinity"
    GARBAGE = "garbage"


def arm(folder, pid, fault):
    Path(folder, str(pid)).write_text(fault.value)


def strike(folder):
    """Suffer the armed fault, once. Returns a factor for the result."""
    file = Path(folder, str(os.getpid()))
    if not file.exists():
        return 1.0
    fault = Fault(file.read_text())
    file.unlink()
    if fault is Fault.RAISES:
        raise RuntimeError("struck by a fault")
    if fault in (Fault.KILLED, Fault.FROZEN):
        os.kill(os.getpid(), signal.SIGKILL if fault is Fault.KILLED else signal.SIGSTOP)
    if fault in (Fault.CUT_OFF, Fault.WRONG_SHAPE):
        _spoil_next_reply(fault)
    return {Fault.NAN: np.nan, Fault.INFINITY: np.inf, Fault.GARBAGE: -30.0}.get(fault, 1.0)


def _spoil_next_reply(fault):
    def spoiled(head, tensors):
        stream.to_frames = to_frames
        if fault is Fault.WRONG_SHAPE:
            yield from to_frames(head, {"output": tensors["output"][..., 1:]})
            return
        frames = to_frames(head, {"output": np.zeros((len(tensors["output"]), 2**19))})
        yield next(frames)
        yield next(frames)
        os._exit(1)

    stream.to_frames = spoiled


def sine(x, folder):
    return np.sin(x) * strike(folder)


def network(folder):
    import torch

    class Network(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x) * strike(folder)

    return Network(4, 3)

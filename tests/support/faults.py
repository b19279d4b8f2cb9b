"""A function and a model that misbehave in the worker whose process id names a file."""

import ctypes
import enum
import os
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil

_OUTPUTS = {}


class Fault(enum.Enum):
    KILLED = "killed"
    FROZEN = "frozen"
    CUT_OFF = "cut_off"
    RAISES = "raises"
    WRONG_SHAPE = "wrong_shape"
    NAN = "nan"
    INFINITY = "infinity"
    GARBAGE = "garbage"
    HANGS = "hangs"
    CRASHES = "crashes"


def arm(folder, pid, fault):
    draft = Path(folder, f"{pid}.draft")
    draft.write_text(fault.value)
    draft.replace(draft.with_suffix(""))


def strike(folder):
    """Suffer the armed fault, once. Returns a factor for the result."""
    worker = os.getppid()
    file = Path(folder, str(worker))
    if not file.exists():
        return 1.0
    fault = Fault(file.read_text())
    file.unlink()
    if fault is Fault.RAISES:
        raise RuntimeError("struck by a fault")
    if fault in (Fault.KILLED, Fault.FROZEN):
        os.kill(worker, signal.SIGKILL if fault is Fault.KILLED else signal.SIGSTOP)
    if fault is Fault.HANGS:
        ctypes.PyDLL(None).pause()  # native code that keeps the GIL
    if fault is Fault.CRASHES:
        crash()
    if fault in (Fault.CUT_OFF, Fault.WRONG_SHAPE):
        _spoil_next_reply(fault)
    return {Fault.NAN: np.nan, Fault.INFINITY: np.inf, Fault.GARBAGE: -30.0}.get(fault, 1.0)


def crash():
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.kill(os.getpid(), signal.SIGSEGV)


def _spoil_next_reply(fault):
    runner = sys.modules["__main__"]
    lent = runner.lent

    def spoiled(arrays):
        runner.lent = lent
        [reply] = arrays.values()
        if fault is Fault.WRONG_SHAPE:
            return lent({"": reply[..., 1:].copy()})
        large = np.zeros((len(reply), 2**23 // len(reply)))
        worker = psutil.Process(os.getppid())
        holding_it = worker.memory_info().rss + 0.9 * large.nbytes
        threading.Thread(target=_kill_while_sending, args=(worker, holding_it)).start()
        return {"": large}

    runner.lent = spoiled


def _kill_while_sending(worker, holding_it):
    for _ in range(500):
        if worker.memory_info().rss > holding_it:
            break
        time.sleep(0.001)
    time.sleep(0.02)
    worker.kill()


def sine(x, folder):
    """Like many a fast function, it writes every result to the same array."""
    output = _OUTPUTS.setdefault((x.shape, x.dtype), np.empty_like(x))
    return np.multiply(np.sin(x), strike(folder), out=output)


def network(folder):
    import torch

    class Network(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x) * strike(folder)

    return Network(4, 3)

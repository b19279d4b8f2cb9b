"""How a service uses the machine: its threads, its memory and its open files."""

import ctypes
import gc
import math
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

KEPT_HEAP = 256 * 2**20

_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_FILES = 2**16
_UNLIMITED = 2**62  # version 1 of cgroups writes "no limit" as nearly 2**63
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def available_cpus(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Return the number of cores that this process may use, within its container's quota."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for files in ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]:
        try:
            quota, period = map(int, " ".join((cgroup / f).read_text() for f in files).split())
        except (OSError, ValueError):  # no such version of cgroups, or a quota of "max"
            continue
        if quota > 0:
            return min(cpus, math.ceil(quota / period))
    return cpus


def available_memory() -> int:
    """Return the bytes of memory that this process may use: the machine's, or its container's."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(machine, memory_limit() or machine)


def memory_limit(
    cgroup: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")
) -> int | None:
    """Return the lowest memory limit in bytes of this process's cgroups, or None if it has none."""
    lines = _text(membership)
    limits: list[str] = []
    # A container may see only its own group, as the root, whatever path `membership` gives.
    for root, controllers, file in [
        (cgroup, "", "memory.max"),
        (cgroup / "memory", r"(?:[^:]*,)?memory(?:,[^:]*)?", "memory.limit_in_bytes"),
    ]:
        line = re.search(rf"^\d+:{controllers}:/(.*)$", lines, re.M)
        group = Path(line[1] if line else "")
        for folder in group, *group.parents:
            limits.append(_text(root / folder / file).strip())
            # Version 1 also tells the limit of groups above the root.
            statistics = _text(root / folder / "memory.stat")
            limits += re.findall(r"^hierarchical_memory_limit (\d+)$", statistics, re.M)
    sizes = (int(limit) for limit in limits if limit.isdecimal())
    return min((size for size in sizes if 0 < size < _UNLIMITED), default=None)


def _text(file: Path) -> str:
    """Read a file that this kernel may not have, and return "" if it does not."""
    try:
        return file.read_text(errors="surrogateescape")
    except OSError:
        return ""


def thread_environment(threads: int) -> dict[str, str]:
    return dict.fromkeys(_VARIABLES, str(threads))


def default_threads() -> int:
    """Return the thread count that `limit_threads` or the user has set, or else the CPU quota."""
    preset = os.environ.get("OMP_NUM_THREADS", "")
    return (int(preset) if preset.isdigit() else 0) or available_cpus()


def limit_threads(threads: int | None) -> None:
    """Set the size of native thread pools, both loaded ones and those to come, such as torch's."""
    from threadpoolctl import threadpool_limits

    threads = threads or default_threads()
    os.environ.update(thread_environment(threads))
    threadpool_limits(threads)


def keep_heap() -> None:
    """Have glibc keep up to 256 MiB of freed memory, and serve buffers up to 32 MiB from it.

    By default it hands a job's buffers back to the kernel, and faulting them in again for the
    next job takes as long as moving the data does. Larger buffers would fragment the heap.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # so that threads share what is kept
        mallopt(_M_TRIM_THRESHOLD, KEPT_HEAP)
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)


def return_heap() -> None:
    """Hand freed memory back to the kernel. By itself glibc returns only the heap's top end."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def allow_more_files() -> None:
    """Raise the limit on open files, which is usually only 1,024.

    Unix sockets and shared tensors each hold a file open.
    """
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < _FILES:
        with suppress(OSError, ValueError):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (hard if 0 < hard < _FILES else _FILES, hard)
            )


@contextmanager
def loading_for_good() -> Iterator[None]:
    """Keep the garbage collector off the objects loaded in the `with` block, now and later.

    It would walk PyTorch's million objects again and again: as they load, in pauses between tasks,
    and at exit. That takes as long as the import itself. Only for processes of our own.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()

"""The systems that embed a list of sentences, each with two processes that hold the model."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil

import bacc
from benchmarks.batch.embedder import WORKERS, embedder
from benchmarks.services import running_ray


class Running(NamedTuple):
    """A system at work. Its workers are known by the id of the process that holds their model."""

    results: Iterator[tuple[Any, Any]]
    """The numbers of some sentences and their vectors, in any order."""
    processes: Callable[[int], list[int]] = lambda pid: [pid]
    """All that make up a worker."""
    kill: Callable[[int], None] = lambda pid: os.kill(pid, signal.SIGKILL)
    """Kills a worker, which is then started again."""


@contextmanager
def with_bacc(sentences: list[str], folder: str, batch: int) -> Iterator[Running]:
    """`Client.map`, which has no batch size to tune."""
    embed = bacc.function(partial(_embed_or_load, folder), warmup=[""])
    with (
        bacc.LocalCluster(WORKERS, functions={"embed": embed}) as cluster,
        bacc.Client(cluster.address) as client,
    ):

        def number(pid: int) -> int:
            parents = {parent.pid for parent in psutil.Process(pid).parents()}
            return next(n for n, own in enumerate(cluster.worker_pids) if own in parents)

        def kill(pid: int) -> None:
            restarts.append(threading.Thread(target=cluster.restart_worker, args=[number(pid)]))
            restarts[-1].start()

        restarts: list[threading.Thread] = []
        results = (([n], [vector]) for n, vector in enumerate(client.map("embed", sentences)))
        yield Running(results, lambda pid: [pid, cluster.worker_pids[number(pid)]], kill)
        for restart in restarts:
            restart.join()


@contextmanager
def with_pool(sentences: list[str], folder: str, batch: int) -> Iterator[Running]:
    """Bare processes, which take the next batch whenever they are free."""
    batches = [(at, sentences[at : at + batch]) for at in range(0, len(sentences), batch)]
    with multiprocessing.get_context("spawn").Pool(WORKERS, embedder, [folder]) as pool:
        yield Running(pool.imap_unordered(partial(_embed_batch, folder), batches))


@contextmanager
def with_ray(sentences: list[str], folder: str, batch: int) -> Iterator[Running]:
    """Ray Data with a pool of actors, and a block for each batch."""

    class Actor:
        def __init__(self) -> None:
            self._embed = embedder(folder)

        def __call__(self, rows: dict[str, Any]) -> dict[str, Any]:
            return {"number": rows["number"], "vector": self._embed(rows["text"])}

    with running_ray(WORKERS) as ray:
        ray.data.DataContext.get_current().enable_progress_bars = False
        rows = [{"number": number, "text": text} for number, text in enumerate(sentences)]
        data = ray.data.from_items(rows, override_num_blocks=-(-len(rows) // batch))
        actors = ray.data.ActorPoolStrategy(size=WORKERS)
        data = data.map_batches(Actor, batch_size=batch, compute=actors, num_cpus=1)
        blocks = data.iter_batches(batch_size=None, prefetch_batches=0)
        yield Running((block["number"], block["vector"]) for block in blocks)


def _embed_or_load(folder: str, sentences: list[str]) -> Any:
    embed = embedder(folder)
    return np.zeros((1, 384), np.float32) if sentences == [""] else embed(sentences)


def _embed_batch(folder: str, batch: tuple[int, list[str]]) -> tuple[Any, Any]:
    first, sentences = batch
    return np.arange(first, first + len(sentences)), embedder(folder)(sentences)

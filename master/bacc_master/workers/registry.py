"""The registry of workers: which workers are alive, according to their heartbeats."""

import asyncio
import logging
import math
import re
import time
from urllib.parse import unquote

from bacc_common.batch.checks import check_name
from bacc_common.errors import BaccError, InputError, UnavailableError, UnknownFunctionError
from bacc_common.service.server import ServerConfig, is_loopback
from bacc_common.transport.channels import check_address, join_address
from bacc_common.wire.signatures import signature_from_message
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.engine import ClusterEngine
from bacc_master.workers.version_groups import Kind, VersionGroup, largest_group
from bacc_proto.master_pb2 import HeartbeatRequest

log = logging.getLogger("bacc")

SILENCE = 5.0
"""Seconds without a heartbeat or a reply after which a worker gets no new work."""
SETTLE = 2.5
"""Seconds after a master's start during which workers may still be registering."""
_CATCH_UP = 30.0  # seconds after which workers that only other masters have are not expected
_NO_WORKERS = "the master has no workers; start some with `bacc worker`"
_SWEEP = 0.5
_FROZEN = 1.0  # seconds by which the master has overslept


class Registry:
    """The workers registered with a master, added by heartbeats and removed when silent."""

    def __init__(self, config: ServerConfig, metrics: Metrics, engine: ClusterEngine) -> None:
        self.workers: list[Connection] = []
        """The registered workers, in the natural order of their names."""
        self._groups: dict[str, VersionGroup] = {}
        """Each function's group, which is kept until a worker changes."""
        self._config = config
        self._metrics, self._engine = metrics, engine
        self._closing: set[asyncio.Task[None]] = set()
        self._started, self._woken = time.monotonic(), -math.inf
        self._sweeps = self._started + _SWEEP
        self._caught_up = self._started
        """When this master last had as many workers as any other master."""
        metrics.workers.set_function(lambda: len(self.workers))
        metrics.busy_workers.set_function(lambda: sum(w.record.busy for w in self.workers))

    @property
    def is_awaiting_workers(self) -> bool:
        """Whether the master has just started, and more workers are expected to register."""
        is_new = time.monotonic() <= self._started + SETTLE
        return is_new and (not self.workers or any(w.returning for w in self.workers))

    @property
    def is_outdated(self) -> bool:
        """Whether the list of workers may be stale.

        It may be after this master was frozen, or while other masters have more workers.
        """
        now = time.monotonic()
        was_frozen = now < self._woken + SETTLE or now > self._sweeps + _FROZEN
        return was_frozen or (self._is_behind and now < self._caught_up + _CATCH_UP)

    @property
    def _is_behind(self) -> bool:
        """Whether another master has more workers, even by the lowest count that workers report."""
        reports = filter(None, (worker.heartbeat.workers_elsewhere for worker in self.workers))
        return len(self.workers) < min(reports, default=0)

    @property
    def has_batches(self) -> bool:
        """Whether any function states a `max_batch`, so that an unread request may be merged."""
        return any(worker.max_batches for worker in self.workers)

    def heartbeat(self, heartbeat: HeartbeatRequest, peer: str) -> None:
        """Register, update or remove a worker from its heartbeat.

        `peer` is the gRPC peer address that the heartbeat came from.
        """
        check_name("worker", heartbeat.name)
        address = _address(heartbeat, peer)
        same = (w for w in self.workers if w.heartbeat.incarnation == heartbeat.incarnation)
        own = next(same, None)
        if heartbeat.leaving:
            if own:
                self._remove(own, "left")
        elif own and own.address == address:
            own.note_heartbeat()
            if heartbeat != own.heartbeat or heartbeat.busy != own.record.busy:
                self._check_offers(heartbeat)
                own.update(heartbeat)
                self._groups.clear()
                self._engine.revise()
        elif own and own.is_fresh:
            pass  # it reaches this master by a second route as well
        elif not own and any(heartbeat.incarnation in worker.replaced for worker in self.workers):
            raise InputError(f"a newer worker has the name {heartbeat.name}, or its address")
        else:
            self._add(heartbeat, address)

    def check_any(self) -> None:
        """Raise if there is no worker at all, so that a client turns to another master."""
        if not self.workers:
            raise UnavailableError(_NO_WORKERS)

    def having(self, kind: Kind, name: str) -> list[Connection]:
        """Return the workers that have a function or a model. Raises if there are none."""
        self.check_any()
        if workers := [worker for worker in self.workers if name in worker.offers[kind]]:
            return workers
        known = ", ".join(sorted({n for w in self.workers for n in w.offers[kind]})) or "none"
        raise UnknownFunctionError(f"unknown {kind} {name!r:.100}; the workers have: {known}")

    def group(self, function: str, version: str = "") -> VersionGroup:
        """Return the group that a job of a function would use now, or the one with a `version`."""
        if (group := self._groups.get(function)) is None:
            having = self.having("function", function)
            group = self._groups[function] = largest_group(having, "function", function)
        if version in ("", group.version):
            return group
        if able := [w for w in self.workers if (function, version) in w.record.functions]:
            return VersionGroup(function, version, able, group.among)
        raise UnavailableError(
            f"{function} was at version {version:.100}, and the workers now have {group.version}"
        )

    def offers(self, function: str) -> bool:
        return any(function in worker.offers["function"] for worker in self.workers)

    def merges(self, function: str) -> bool:
        """Return whether the workers have a function whose requests may share a call."""
        try:
            return self.group(function).merges
        except BaccError:
            return False

    async def sweep(self) -> None:
        """Remove silent workers periodically, until cancelled."""
        while True:
            self._sweeps = time.monotonic() + _SWEEP
            await asyncio.sleep(_SWEEP)
            if (overslept := time.monotonic() - self._sweeps) > _FROZEN:
                self._woken = time.monotonic()
            if not self._is_behind:
                self._caught_up = time.monotonic()
            for worker in [*self.workers]:
                worker.last_seen += overslept  # the master's pause is not the worker's silence
                # Replies count too, because a flood of jobs keeps heartbeats waiting.
                if time.monotonic() - max(worker.last_seen, worker.last_reply) > SILENCE:
                    self._remove(worker, "fell silent")

    async def close(self) -> None:
        for worker in [*self.workers]:
            self._remove(worker, "was let go")
        await asyncio.gather(*self._closing)

    def _add(self, heartbeat: HeartbeatRequest, address: str) -> None:
        self._check_offers(heartbeat)
        worker = Connection(heartbeat, address, self._config, self._metrics.byte_counter("worker"))
        for old in [
            old for old in self.workers if old.name == worker.name or old.address == address
        ]:
            worker.replaced.add(old.heartbeat.incarnation)
            self._remove(old, "was replaced")
        self.workers = sorted([*self.workers, worker], key=lambda worker: _natural(worker.name))
        self._groups.clear()
        self._metrics.add_worker(worker.name)
        self._engine.join(worker)
        log.info("Worker %s joined from %s", worker.name, address)
        self._warn_of_versions(worker)

    def _warn_of_versions(self, worker: Connection) -> None:
        for name, version in worker.offers["function"].items():
            known = {w.offers["function"].get(name, version) for w in self.workers}
            if len(known) > 1:
                log.warning("Workers have %d versions of %s, and a job uses one", len(known), name)

    def _check_offers(self, heartbeat: HeartbeatRequest) -> None:
        for name in *heartbeat.function_versions, *heartbeat.model_versions:
            self._metrics.add_function(check_name("function", name))
        for version in *heartbeat.function_versions.values(), *heartbeat.model_versions.values():
            check_name("version", version)
        for signature in *heartbeat.signatures.values(), *heartbeat.examples.values():
            signature_from_message(signature).check()

    def _remove(self, worker: Connection, why: str) -> None:
        self.workers = [other for other in self.workers if other is not worker]
        worker.retired = True
        self._groups.clear()
        self._engine.leave(worker)
        self._metrics.remove_worker(worker.name)
        task = asyncio.create_task(worker.link.close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)
        log.info("Worker %s %s", worker.name, why)


def _address(heartbeat: HeartbeatRequest, peer: str) -> str:
    origin = unquote(peer).partition(":")[2].rpartition(":")[0]  # from "ipv4:10.0.0.1:40000"
    if is_loopback(heartbeat.host) and not is_loopback(origin):
        raise InputError(
            f"worker {heartbeat.name} listens on loopback, where this master cannot reach it; "
            "start it with --host 0.0.0.0"
        )
    return check_address(join_address(heartbeat.host or origin, heartbeat.port))


def _natural(name: str) -> list[str]:
    """Return a sort key that puts worker-2 before worker-10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

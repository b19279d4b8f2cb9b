"""Heartbeats, by which a worker stays registered with every master."""

import asyncio
import logging
import threading
from collections.abc import Callable
from contextlib import suppress

import grpc

from bacc_common.errors import AccessError, BaccError, InputError
from bacc_common.service.server import Server
from bacc_common.transport.channels import explain, open_aio_channel
from bacc_common.transport.masters import Endpoint, Resolver
from bacc_common.wire.peers import check_version
from bacc_common.wire.signatures import rules_to_message, signature_to_message
from bacc_proto.master_pb2 import HeartbeatRequest, HeartbeatResponse
from bacc_worker.runner.pool import RunnerPool
from bacc_worker.shares.store import Store

log = logging.getLogger("bacc")

_INTERVAL = 1.0
_RETRY = 0.25
_TIMEOUT = 3.0
_LAST_SHARES = 0.2  # seconds for shares that were assigned just before the goodbye to arrive


class Registration:
    """A worker's registration with its masters.

    Each master has its own heartbeat loop, so that a frozen master holds up no other.
    """

    def __init__(
        self,
        server: Server,
        identity: HeartbeatRequest,
        pool: RunnerPool,
        store: Store,
        joined: Callable[[], object],
    ) -> None:
        self._server, self._identity, self._pool, self._store = server, identity, pool, store
        self._joined = joined
        self._news: dict[Endpoint, asyncio.Event] = {}
        self._registered: dict[Endpoint, int] = {}
        """The masters that know this worker, and how many workers each has."""

    async def keep_up(self, masters: str) -> None:
        """Send heartbeats through any outage until the server stops, and then deregister."""
        resolver, changed = Resolver(masters), self._pool.changed
        stop = asyncio.create_task(self._server.stopping.wait())
        stop.add_done_callback(lambda _: changed.set())
        ended = threading.Event()
        if resolver.names:  # in a thread that cannot delay an exit
            threading.Thread(target=_look_up, args=[resolver, ended], daemon=True).start()
        links: dict[Endpoint, asyncio.Task[None]] = {}
        try:
            while not stop.done():
                changed.clear()
                for endpoint in [e for e, link in links.items() if link.done()]:
                    links.pop(endpoint).result()
                for endpoint in set(resolver.endpoints) - links.keys():
                    links[endpoint] = asyncio.create_task(self._beat(endpoint, resolver, stop))
                with suppress(TimeoutError):
                    await asyncio.wait_for(changed.wait(), _RETRY if resolver.names else None)
                for news in self._news.values() if changed.is_set() else ():
                    news.set()
            await asyncio.wait(links.values() or [stop], timeout=1 + _LAST_SHARES)
        finally:
            ended.set()
            for task in stop, *links.values():
                task.cancel()

    async def _beat(self, master: Endpoint, resolver: Resolver, stop: asyncio.Task[bool]) -> None:
        """Send heartbeats to one master until the worker stops, and then say goodbye.

        A master that has left DNS may still be draining, so it gets heartbeats as long as it
        answers.
        """
        server, identity, access = self._server, self._identity, self._server.config.access
        news = self._news[master] = asyncio.Event()
        trouble: str | None = ""
        try:
            async with open_aio_channel(master.address, access, master.name) as channel:
                send = channel.unary_unary(
                    "/bacc.v1.Master/Heartbeat",
                    HeartbeatRequest.SerializeToString,
                    HeartbeatResponse.FromString,
                )
                while not stop.done():
                    if master not in resolver.endpoints and (trouble or not master.name):
                        return
                    news.clear()
                    try:
                        report = self._report(master)
                        response = await send(report, timeout=_TIMEOUT, metadata=access.metadata)
                        check_version("the master", response.bacc_version)
                    except grpc.aio.AioRpcError as failure:
                        peer = f"the master at {master.address}"
                        trouble = self._failed(master, explain(failure, peer), trouble)
                    except InputError as error:
                        trouble = self._failed(master, error, trouble)
                    else:
                        self._succeeded(master, response)
                        trouble = None
                    await server.set_ready(bool(self._registered) and not self._pool.stuck)
                    if not identity.returning and not trouble:
                        identity.returning = True
                        self._joined()
                    with suppress(TimeoutError):
                        await asyncio.wait_for(news.wait(), _RETRY if trouble else _INTERVAL)
                identity.leaving = True
                with suppress(grpc.aio.AioRpcError):
                    await send(identity, timeout=1, metadata=access.metadata)
                    await asyncio.sleep(_LAST_SHARES)
        finally:
            del self._news[master]
            self._registered.pop(master, None)
            self._store.databases.forget(master)
            self._pool.changed.set()

    def _succeeded(self, master: Endpoint, response: HeartbeatResponse) -> None:
        if master not in self._registered:
            log.info("Registered with the master at %s as %s", master.address, self._identity.name)
        self._registered[master] = response.workers
        if self._store.databases.learn(master, response.database):
            self._pool.changed.set()

    def _failed(self, master: Endpoint, error: BaccError, before: str | None) -> str:
        self._registered.pop(master, None)
        if isinstance(error, AccessError | InputError) and not self._identity.returning:
            raise type(error)(f"the master refused this worker: {error}") from None
        if before != error.status:
            log.warning("Not registered, and trying again: %s", error)
        return error.status

    def _report(self, master: Endpoint) -> HeartbeatRequest:
        pool, inventory = self._pool, self._pool.inventory
        elsewhere = (count for other, count in self._registered.items() if other != master)
        heartbeat = HeartbeatRequest(
            function_versions=inventory.functions,
            model_versions=inventory.models,
            busy=pool.busy,
            stuck=pool.stuck,
            affine_functions=inventory.affine,
            holdings=self._store.holdings(),
            databases=self._store.databases.besides(master),
            signatures={name: signature_to_message(s) for name, s in inventory.signatures.items()},
            examples={name: signature_to_message(s) for name, s in inventory.examples.items()},
            max_batches=inventory.max_batches,
            rules={name: rules_to_message(own) for name, own in inventory.rules.items()},
            workers_elsewhere=max(elsewhere, default=0),
        )
        heartbeat.MergeFrom(self._identity)
        return heartbeat


def _look_up(resolver: Resolver, ended: threading.Event) -> None:
    resolver.look_up()
    while not ended.wait(_INTERVAL):
        resolver.look_up()

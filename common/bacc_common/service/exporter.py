"""The HTTP endpoint for Prometheus."""

import socket
import socketserver
import threading
from contextlib import suppress
from typing import Any

from prometheus_client import CollectorRegistry, MetricsHandler

from bacc_common.service.ports import listen

_IDLE_TIMEOUT = 60.0  # seconds for which a silent scraper may hold a thread


class _Server(socketserver.ThreadingTCPServer):
    """The HTTP server for metrics, on a socket that is already listening.

    Unlike that of prometheus_client's `start_http_server`, it does not ask DNS for its own name,
    which can stall a start, and it takes IPv4 and IPv6 on one port.
    """

    daemon_threads = True

    def __init__(self, listener: socket.socket, registry: CollectorRegistry) -> None:
        handler = MetricsHandler.factory(registry)
        socketserver.BaseServer.__init__(self, listener.getsockname(), handler)
        self.socket = listener

    def finish_request(self, request: Any, client_address: Any) -> None:
        """Serve one scrape, ignoring a scraper that hangs up, as Prometheus does at its timeout."""
        request.settimeout(_IDLE_TIMEOUT)
        with suppress(ConnectionError):
            super().finish_request(request, client_address)


def export_metrics(host: str, port: int, registry: CollectorRegistry) -> int:
    """Serve a registry's metrics from a thread until the process ends, and return the port."""
    server = _Server(listen(host, port), registry)
    threading.Thread(target=server.serve_forever, name="bacc-metrics", daemon=True).start()
    return int(server.socket.getsockname()[1])

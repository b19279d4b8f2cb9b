import socket
import struct
import threading

import pytest
from prometheus_client import CollectorRegistry, Gauge

from bacc_common.service import exporter
from tests.support.waiting import metric

REQUEST = b"GET /metrics HTTP/1.1\r\n\r\n"


def finish_scrapes():
    for thread in threading.enumerate():
        if "process_request_thread" in thread.name:
            thread.join(10)


@pytest.mark.parametrize("sent", [REQUEST[:5], REQUEST], ids=["while asking", "while waiting"])
def test_a_scraper_that_hangs_up_leaves_no_traceback(sent, capsys):
    registry, gone = CollectorRegistry(), threading.Event()
    Gauge("slow", "", registry=registry).set_function(lambda: gone.wait(10))
    port = exporter.export_metrics("127.0.0.1", 0, registry)
    with socket.create_connection(("127.0.0.1", port)) as scraper:
        scraper.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        scraper.sendall(sent)
    gone.set()
    assert metric(f"http://127.0.0.1:{port}/metrics", "slow") == 1
    finish_scrapes()
    assert capsys.readouterr().err == ""


def test_a_silent_scraper_is_dropped(monkeypatch, capsys):
    monkeypatch.setattr(exporter, "_IDLE_TIMEOUT", 0.05)
    port = exporter.export_metrics("127.0.0.1", 0, CollectorRegistry())
    with socket.create_connection(("127.0.0.1", port), timeout=10) as scraper:
        assert scraper.recv(1) == b""
    assert capsys.readouterr().err == ""

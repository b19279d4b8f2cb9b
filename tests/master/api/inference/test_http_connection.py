"""What clients do with an HTTP connection."""

import asyncio
import json
import re
import socket
import time

import pytest

from bacc_master.api.inference.adaptive_lifo import AdaptiveLifo
from tests.support.serving import tensor

LIVE = b"GET /v2/health/live HTTP/1.1\r\n\r\n"


def post(number, model="halve", head=b"", version=b"1.1"):
    body = json.dumps({"inputs": [tensor([number])]}).encode()
    start = b"POST /v2/models/%b/infer HTTP/%b\r\n" % (model.encode(), version)
    return b"%b%bContent-Length: %d\r\n\r\n%b" % (start, head, len(body), body)


def talk(master, *pieces):
    """All that the master sends until it closes the connection."""
    with socket.create_connection(("127.0.0.1", master.http_port), timeout=30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for piece in pieces:
            connection.sendall(piece)
            time.sleep(0.001)
        return connection.makefile("rb").read()


def answers(text):
    return [float(number) for number in re.findall(rb'"data":\[(.*?)\]', text)]


def test_pipelined_requests_are_answered_in_order(master):
    requests = [post(n, "halve" if n % 3 else "square") for n in range(60)]
    last = post(0, head=b"Connection: close\r\n")
    expected = [n / 2 if n % 3 else n * n for n in range(60)] + [0]
    assert answers(talk(master, b"".join(requests), last)) == expected
    assert answers(talk(master, *requests, last)) == expected


def test_a_request_may_come_a_byte_at_a_time(master):
    request = post(3, head=b"Connection: close\r\n")
    assert answers(talk(master, *(bytes([byte]) for byte in request))) == [1.5]


def test_http_1_0_closes_unless_it_asks_not_to(master):
    kept = post(2, head=b"Connection: keep-alive\r\n", version=b"1.0")
    text = talk(master, kept, post(4, version=b"1.0"))
    assert (answers(text), re.findall(rb"Connection: (\S+)", text)) == (
        [1, 2],
        [b"keep-alive", b"close"],
    )


def test_an_offer_of_http_2_is_passed_over(master):
    offer = post(2, head=b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\n")
    last = post(4, head=b"Connection: close\r\n")
    assert (
        answers(talk(master, offer, last))
        == answers(talk(master, offer[:-9], offer[-9:], last))
        == [1, 2]
    )


def test_head_queries_escapes_and_whole_urls(master):
    head = b"HEAD /v2/models/%73in?a=b HTTP/1.1\r\n\r\n"
    text = talk(master, head, b"GET http://bacc/v2/health/live HTTP/1.0\r\n\r\n")
    assert (text.count(b"200 OK"), text.count(b"{")) == (2, 1)


@pytest.mark.parametrize(
    "flawed",
    [
        b"nonsense\r\n\r\n",
        b"GET /" + b"a" * 9000 + b" HTTP/1.0\r\n\r\n",
        b"GET /v2 HTTP/1.1\r\nA: " + b"a" * 2**20,
        post(1, head=b"Content-Length: 3\r\n"),
        post(1, head=b"Transfer-Encoding: chunked\r\n"),
        b"POST /v2/models/sin/infer HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\nzz\r\n",
    ],
    ids=["no request", "URL", "headers", "two lengths", "two framings", "chunk"],
)
def test_a_flawed_request_is_refused_after_those_before_it(master, flawed):
    assert re.findall(rb"HTTP/1.1 (\d+)", talk(master, LIVE + flawed)) == [b"200", b"400"]


def test_a_refusal_reaches_a_client_that_is_still_sending(master):
    head = b"POST /v2/models/no/infer HTTP/1.1\r\nContent-Length: %d\r\n\r\n" % 2**24
    assert talk(master, head, bytes(2**24)).startswith(b"HTTP/1.1 404")


def test_requests_are_taken_up_in_order_unless_the_master_is_behind():
    async def order(ages):
        queue, taken, now = AdaptiveLifo(), [], time.monotonic()
        for number, age in enumerate(ages):
            queue.add(now - age, lambda number=number: taken.append(number))
        while len(taken) < len(ages):
            await asyncio.sleep(0)
        return taken

    assert asyncio.run(order([-9] * 40)) == [*range(40)]
    assert asyncio.run(order([0.02] * 4)) == [3, 2, 1, 0]
    assert asyncio.run(order([9, 9, 0.02, 0.02])) == [0, 1, 3, 2]

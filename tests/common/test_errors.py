"""Errors from one process to another, over gRPC and the Unix socket."""

import asyncio
import pickle
from types import SimpleNamespace

import grpc
import pytest

import bacc
from bacc_common import errors
from bacc_common.service.inbound import reporting_errors
from bacc_common.transport import unix_socket
from bacc_common.transport.channels import explain, trailers_for
from bacc_common.transport.shared_memory.proof import HEADER, challenge_for_peers

each_kind = pytest.mark.parametrize("kind", errors._Coded.__subclasses__())


def explained(status, details, trailers):
    failed = SimpleNamespace(
        code=lambda: grpc.StatusCode[status],
        details=lambda: details,
        trailing_metadata=lambda: trailers,
    )
    return explain(failed, "the peer")


@each_kind
def test_a_code_crosses_grpc_whatever_the_message(kind):
    assert type(explained(kind.status, "other words", trailers_for(kind()))) is kind


@each_kind
@pytest.mark.skipif(not challenge_for_peers(), reason="there is no Unix socket here")
def test_a_code_crosses_the_unix_socket_whatever_the_message(kind):
    async def fail(call):
        raise kind("other words")

    async def call_and_read():
        async with unix_socket.LocalServer(reporting_errors(fail, None)).serving():
            challenge = challenge_for_peers()
            call = await unix_socket.connect(challenge, ((HEADER, challenge.answer),))
            try:
                await call.read()
            except grpc.aio.AioRpcError as error:
                raise explain(error, "the peer") from None
            finally:
                call.cancel()

    with pytest.raises(kind, match="other words"):
        asyncio.run(call_and_read())


@each_kind
def test_an_errors_text_decides_nothing(kind):
    error = kind()
    plain = explained(kind.status, str(error), trailers_for(errors.as_public(error)))
    assert type(plain) is type(errors.as_public(error))


def test_a_master_that_declines_says_how_many_workers_it_has():
    trailers = trailers_for(errors.DeclinedError(workers=7))
    assert explained("UNAVAILABLE", "", trailers).workers == 7
    assert explained("UNAVAILABLE", "", [trailers[0], ("bacc-workers", "many")]).workers == 0


def test_an_unknown_code_gives_the_public_class():
    assert type(explained("UNAVAILABLE", "new", [("bacc-error", "200")])) is bacc.UnavailableError


@each_kind
def test_a_coded_error_can_be_copied_and_made_public(kind):
    error = kind("its words")
    for copy in type(error)(str(error)), pickle.loads(pickle.dumps(error)):
        assert (type(copy), str(copy)) == (kind, "its words")
    public = errors.as_public(error)
    assert (type(public).__name__ in bacc.__all__, str(public)) == (True, "its words")
    assert isinstance(error, type(public))

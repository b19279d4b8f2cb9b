"""Authentication and encryption between processes: the shared token and TLS."""

import hmac
import ssl
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import grpc

from bacc_common import __version__
from bacc_common.errors import InputError
from bacc_common.transport.certificates import File, has_usable_key

VERSION_HEADER = "bacc-version"

_HEALTH = "/grpc.health.v1.Health/"
_NO_CERTIFICATE = "a service that uses TLS needs --tls-cert and --tls-key"


@dataclass(frozen=True, kw_only=True)
class Tls:
    """The certificate files for an encrypted connection, to be passed to `Client` as `tls`.

    All files are in PEM format, and are checked at once. `Tls()` is enough for a master whose
    certificate a public authority has signed, and `Tls(ca="ca.pem")` for a private authority.

    Args:
        ca: The path of the certificate authority that must have signed the master's certificate.
            Defaults to `None`, which trusts the public authorities.
        cert: The path of this client's own certificate, which is needed only if the master demands
            mutual TLS. Its key must be of type RSA, P-256 or P-384. Defaults to `None`.
        key: The path of the private key for `cert`, without a password. Defaults to `None`.
        server_name: The host name to expect in the master's certificate. Defaults to `None`, which
            expects the host of the address that the client connects to.

    Raises:
        InputError: A file is missing or unusable, or only one of `cert` and `key` is given.
    """

    ca: File | None = None
    cert: File | None = None
    key: File | None = None
    server_name: str | None = None

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise InputError("a TLS certificate and its key must be given together")
        # gRPC reports unusable files only as failed connections, so try them here.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            if self.ca is not None:
                files = f"authority {self.ca}"
                context.load_verify_locations(self.ca)
            if self.cert is not None:
                files = f"certificate {self.cert} with key {self.key}"
                context.load_cert_chain(self.cert, self.key, password="")
        except OSError as error:
            raise InputError(f"cannot use the TLS {files}: {error.strerror}") from None
        if self.cert is not None and not has_usable_key(self.cert):
            raise InputError(
                f"cannot use the TLS certificate {self.cert}: gRPC needs a key of type RSA, "
                "P-256 or P-384, and cannot sign with Ed25519, P-521 or others"
            )


@dataclass(frozen=True)
class Access:
    """The credentials of one process, for the calls that it serves and the ones that it makes."""

    token: str | None = field(default=None, repr=False)
    tls: Tls | None = None
    mutual: bool = False

    def __post_init__(self) -> None:
        token = self.token
        if token and not (isinstance(token, str) and all("!" <= char <= "~" for char in token)):
            raise InputError("the token must be printable ASCII without spaces")
        if self.mutual and (self.tls is None or self.tls.ca is None):
            raise InputError("mutual TLS needs the authority that signs clients: set --tls-ca")

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The headers with which this process identifies itself in a call."""
        token = [("authorization", f"Bearer {self.token}")] if self.token else []
        return (VERSION_HEADER, __version__), *token

    def admits(self, authorization: str | bytes) -> bool:
        """Check a caller's authorization header against the token, in constant time."""
        if isinstance(authorization, str):
            authorization = authorization.encode(errors="backslashreplace")
        return not self.token or hmac.compare_digest(authorization, f"Bearer {self.token}".encode())

    def channel_credentials(self) -> grpc.ChannelCredentials | None:
        if (tls := self.tls) is None:
            return None
        return grpc.ssl_channel_credentials(_read(tls.ca), _read(tls.key), _read(tls.cert))

    def server_credentials(self) -> grpc.ServerCredentials | None:
        if (tls := self.tls) is None:
            return None
        key, cert = _read(tls.key), _read(tls.cert)
        if key is None or cert is None:
            raise InputError(_NO_CERTIFICATE)
        clients = _read(tls.ca) if self.mutual else None
        return grpc.ssl_server_credentials([(key, cert)], clients, self.mutual)

    def server_context(self) -> ssl.SSLContext | None:
        """Build the TLS context for a port that is not gRPC's, or return None without TLS."""
        if (tls := self.tls) is None:
            return None
        if tls.cert is None:
            raise InputError(_NO_CERTIFICATE)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(tls.cert, tls.key)
        if self.mutual:
            context.load_verify_locations(tls.ca)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


class TokenGuard(grpc.aio.ServerInterceptor):
    """Refuses each call that lacks the token before reading its request, except health checks."""

    def __init__(self, access: Access, health_checks: Collection[str] = ()) -> None:
        """Guard a server. `health_checks` are the paths of any health checks besides gRPC's own."""
        self._access, self._health_checks = access, health_checks

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        given = dict(handler_call_details.invocation_metadata or ()).get("authorization", "")
        method = handler_call_details.method
        if (
            self._access.admits(given)
            or method.startswith(_HEALTH)
            or method in self._health_checks
        ):
            return await continuation(handler_call_details)
        return grpc.stream_stream_rpc_method_handler(_refuse)


async def _refuse(requests: Any, context: Any) -> None:
    await context.abort(
        grpc.StatusCode.UNAUTHENTICATED, "the token is missing or wrong; set BACC_TOKEN"
    )


def _read(file: File | None) -> bytes | None:
    return None if file is None else Path(file).read_bytes()

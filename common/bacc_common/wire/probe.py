"""The container images' health check: exit with 0 if the local service is serving, or say why.

It reads the service's own environment, and imports little because it runs every few seconds.
"""

import os
import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from bacc_common.errors import BaccError
from bacc_common.transport.access import Access, Tls
from bacc_common.transport.certificates import own_name
from bacc_common.transport.channels import ANY_HOST, DEFAULT_PORT, join_address, open_channel


def main() -> None:
    service, port = sys.argv[1], int(os.environ.get("BACC_PORT") or DEFAULT_PORT)
    host = os.environ.get("BACC_HOST", "0.0.0.0").strip("[]")
    address = join_address("127.0.0.1" if host in ANY_HOST else host, port)
    try:
        with open_channel(address, Access(tls=_tls())) as channel:
            reply = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service=service), timeout=3
            )
    except grpc.RpcError as error:
        sys.exit(f"no health of {service!r} from {address}: {error.details()}")
    except (BaccError, OSError) as error:
        sys.exit(f"cannot ask {address}: {error}")
    if reply.status != health_pb2.HealthCheckResponse.SERVING:
        sys.exit(f"{service!r} at {address} is not serving")


def _tls() -> Tls | None:
    """Return the TLS settings for calling the local service, or None if it has no certificate.

    The probe dials an IP address, but must expect the name in the service's own certificate.
    """
    ca, cert, key = (os.environ.get(f"BACC_TLS_{name}") or None for name in ("CA", "CERT", "KEY"))
    if cert is None or key is None:
        return None
    return Tls(ca=ca, cert=cert, key=key, server_name=own_name(cert, key))


if __name__ == "__main__":
    main()

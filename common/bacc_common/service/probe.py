"""The images' health check: exit with 0 if the service in this container is serving.

It reads the service's own environment, and imports little because it runs every few seconds.
"""

import os
import sys

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from bacc_common.wire.access import Access, Tls
from bacc_common.wire.channels import DEFAULT_PORT, open_channel


def main() -> int:
    files = {
        n: os.environ.get(f"BACC_TLS_{n.upper()}") for n in ("ca", "cert", "key", "server_name")
    }
    access = Access(tls=Tls(**files) if files["cert"] else None)
    with open_channel(f"127.0.0.1:{os.environ.get('BACC_PORT', DEFAULT_PORT)}", access) as channel:
        try:
            reply = health_pb2_grpc.HealthStub(channel).Check(
                health_pb2.HealthCheckRequest(service=sys.argv[1]), timeout=3
            )
        except grpc.RpcError:
            return 1
    return int(reply.status != health_pb2.HealthCheckResponse.SERVING)


if __name__ == "__main__":
    sys.exit(main())

"""A bare grpc.aio server whose `ModelInfer` returns the request's bytes, unparsed."""

import sys

import grpc
import uvloop


async def echo(request: bytes, context: object) -> bytes:
    return request


async def serve(port: int) -> None:
    server = grpc.aio.server()
    methods = {"ModelInfer": grpc.unary_unary_rpc_method_handler(echo)}
    service = grpc.method_handlers_generic_handler("inference.GRPCInferenceService", methods)
    server.add_generic_rpc_handlers([service])
    server.add_insecure_port(f"127.0.0.1:{port}")
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1])))

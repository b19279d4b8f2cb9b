"""gRPC reflection for a server that also serves a service under somebody else's package name."""

from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FileDescriptor, ServiceDescriptor


class ServiceDescriptors:
    """The descriptors of a server's services, in a pool of their own.

    In the process's default pool, they would clash with the other package's own stubs.
    """

    def __init__(self) -> None:
        self.pool = descriptor_pool.DescriptorPool()
        self.services: list[str] = []

    def add(self, service: ServiceDescriptor, package: str | None = None) -> str:
        """Describe a service, under another package if one is given, and return its name."""
        self._add_file(service.file)
        if package is not None:
            original = descriptor_pb2.FileDescriptorProto.FromString(service.file.serialized_pb)
            moved = descriptor_pb2.FileDescriptorProto(
                name=f"{package}/{service.name}.proto",
                package=package,
                dependency=[service.file.name],
                service=[original.service[service.index]],
                syntax="proto3",
            )
            self.pool.AddSerializedFile(moved.SerializeToString())
        self.services.append(f"{package or service.file.package}.{service.name}")
        return self.services[-1]

    def _add_file(self, file: FileDescriptor) -> None:
        for dependency in file.dependencies:
            self._add_file(dependency)
        self.pool.AddSerializedFile(file.serialized_pb)

"""Master discovery: which masters an address stands for, in a list or behind a DNS name."""

import ipaddress
import socket
from typing import NamedTuple

from bacc_common.transport.channels import check_address, join_address


class Endpoint(NamedTuple):
    """The address of one master."""

    address: str
    name: str | None = None
    """The DNS name that the address was found under, which is the name in its certificate."""


def check_addresses(addresses: str) -> str:
    """Check and normalise one address, or several with commas between them."""
    entries = addresses.split(",") if isinstance(addresses, str) else [addresses]
    stripped = (entry.strip() if len(entries) > 1 else entry for entry in entries)
    return ",".join(dict.fromkeys(map(check_address, stripped)))


class Resolver:
    """The endpoints behind a list of master addresses, as `look_up` last found them.

    A DNS name stays a single endpoint, which gRPC resolves, until it is seen to have several
    addresses.
    """

    def __init__(self, addresses: str) -> None:
        self._found = {entry: [Endpoint(entry)] for entry in check_addresses(addresses).split(",")}
        self.names = [entry for entry in self._found if _is_name(entry)]

    @property
    def endpoints(self) -> list[Endpoint]:
        return [*dict.fromkeys(found for own in self._found.values() for found in own)]

    def look_up(self) -> None:
        """Resolve the DNS names again, blocking. A name that fails keeps the endpoints it had."""
        for entry in self.names:
            host, _, port = entry.rpartition(":")
            found = _hosts_of(host)
            if len(found) > 1 or (found and self._found[entry] != [Endpoint(entry)]):
                self._found[entry] = [Endpoint(join_address(ip, int(port)), host) for ip in found]


def _is_name(address: str) -> bool:
    host = address.rpartition(":")[0]
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return host != "localhost"
    return False


def _hosts_of(name: str) -> list[str]:
    """Resolve a name to the IP addresses of one family, whichever has more.

    A master that has both an IPv4 and an IPv6 address is still one master.
    """
    try:
        records = socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    families = socket.AF_INET, socket.AF_INET6
    return max((sorted({str(r[4][0]) for r in records if r[0] == f}) for f in families), key=len)

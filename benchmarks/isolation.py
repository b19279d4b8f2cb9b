"""A network namespace with only a loopback interface, in which a benchmark runs.

Ray makes it necessary. Its replicas listen on every interface whatever host they are given, and
it asks the clouds' metadata addresses where it is even with its usage statistics off.
"""

import os
import socket
import sys
from typing import NoReturn


def is_isolated() -> bool:
    """Whether loopback is the only interface, apart from tunnels that every namespace gets."""
    tunnels = ("tunl", "sit", "gre", "erspan", "ip_vti", "ip6")
    return all(name == "lo" or name.startswith(tunnels) for _, name in socket.if_nameindex())


def restart_isolated() -> NoReturn:
    """Replace this process with the same command in a new namespace."""
    script = 'ip link set lo up && exec "$@"'
    command = [sys.executable, *sys.orig_argv[1:]]
    os.execvp("unshare", ["unshare", "-rn", "sh", "-c", script, "sh", *command])

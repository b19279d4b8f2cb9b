"""A 64 MiB job from a distant client, beside the same bytes there and back over plain TCP.

The cluster and the client are in two network namespaces. A process between their TUN devices holds
every packet back, because not every kernel has netem. Run it in a namespace of its own:

    unshare -rn sh -c 'ip link set lo up && python -m benchmarks.link'
"""

import fcntl
import multiprocessing
import os
import select
import socket
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

import bacc
from bacc_common.service.resources import keep_heap
from benchmarks import harness, services
from benchmarks.overhead import OPTIONS, SIZES, WORKERS

ROUND_TRIP = 0.02
NEAR, FAR = "10.99.0.1", "10.99.0.2"
MASTER_PORT, ECHO_PORT = 50051, 50052
X = np.random.default_rng(0).random(SIZES["64 MiB"][0], np.float32)

_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_MTU = 65000  # a Python process could not forward packets of 1,500 bytes fast enough


def open_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER))
    return device


def configure(name: str, own: str, peer: str) -> None:
    for command in (
        f"ip address add {own} peer {peer} dev {name}",
        f"ip link set {name} mtu {_MTU} txqueuelen 10000 up",
    ):
        subprocess.run(command.split(), check=True)


def delay_packets(near: int, far: int) -> None:
    held, other = deque[tuple[float, int, bytes]](), {near: far, far: near}
    while True:
        wait = max(held[0][0] - time.monotonic(), 0) if held else None
        for device in select.select([near, far], [], [], wait)[0]:
            try:
                packet = os.read(device, _MTU)
            except OSError:  # the client's namespace has gone
                return
            held.append((time.monotonic() + ROUND_TRIP / 2, other[device], packet))
        while held and held[0][0] <= time.monotonic():
            with suppress(OSError):  # the other end is not up yet
                os.write(*held.popleft()[1:])


def receive(connection: socket.socket, room: memoryview) -> bool:
    while room and (count := connection.recv_into(room)):
        room = room[count:]
    return not room


def echo(server: socket.socket) -> None:
    """Like a job, it answers once all has come."""
    room = memoryview(bytearray(X.nbytes))
    with server.accept()[0] as connection:
        while receive(connection, room):
            connection.sendall(room)


def measure(out: Path, rounds: int) -> None:
    print(flush=True)  # this namespace is there, and may be given its device
    input()
    configure("far", FAR, NEAR)
    services.wait_for_workers(address := f"{NEAR}:{MASTER_PORT}", WORKERS)
    room = memoryview(bytearray(X.nbytes))
    with bacc.Client(address) as client, socket.create_connection((NEAR, ECHO_PORT)) as plain:

        def there_and_back() -> None:
            plain.sendall(X.data)
            assert receive(plain, room)

        job = partial(client.compute, "identity", X, **OPTIONS)
        tcp, ours = map(np.median, harness.race({"": there_and_back, "job": job}, rounds).values())
    speeds = [f"{2 * X.nbytes / seconds / 1e6:.0f}" for seconds in (tcp, ours)]
    header = ["Plain TCP, MB/s", "A 64 MiB job, MB/s", "Job / TCP"]
    harness.table(out, "link", header, [[*speeds, f"{tcp / ours:.0%}"]])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--client", action="store_true", help="be the far end")
    flags = parser.parse_args()
    keep_heap()
    if flags.client:
        measure(flags.out, 3 if flags.quick else 15)
        return
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        parser.error("run this in a network namespace of its own")
    devices = open_device("near"), open_device("far")
    multiprocessing.get_context("fork").Process(
        target=delay_packets, args=devices, daemon=True
    ).start()
    configure("near", NEAR, FAR)
    with ExitStack() as stack:
        services.start(stack, "master", "--host=0.0.0.0", f"--port={MASTER_PORT}", "--insecure")
        for _ in range(WORKERS):
            services.start(stack, "worker", f"--master=127.0.0.1:{MASTER_PORT}")
        server = stack.enter_context(socket.create_server((NEAR, ECHO_PORT)))
        threading.Thread(target=echo, args=[server], daemon=True).start()
        command = ["unshare", "-n", sys.executable, "-m", "benchmarks.link", "--client"]
        with subprocess.Popen(
            [*command, *sys.argv[1:]],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"BACC_SHARED_MEMORY": "0"},  # as on another host
        ) as client:
            assert client.stdout
            client.stdout.readline()
            subprocess.run(["ip", "link", "set", "far", "netns", str(client.pid)], check=True)
            print(client.communicate("\n")[0])
    sys.exit(client.returncode)


if __name__ == "__main__":
    main()

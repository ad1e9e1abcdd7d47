"""
A UDP relay for one client: udp_relay.py PORT DELAY JITTER LOSS

Each way, a packet is lost with that probability, or held for the delay and a
uniform share of the jitter, in seconds. So jitter reorders packets.
"""

import heapq
import itertools
import random
import select
import socket
import sys
import time
from contextlib import suppress


def main(port: int, delay: float, jitter: float, loss: float) -> None:
    near, far = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    for each in (near, far):
        each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        each.bind(("127.0.0.1", 0))
        each.setblocking(False)
    print(near.getsockname()[1], flush=True)
    peers, other = {far: ("127.0.0.1", port)}, {near: far, far: near}
    chance, order = random.Random(0).random, itertools.count()
    held: list[tuple[float, int, socket.socket, bytes]] = []
    while True:
        wait = max(0, held[0][0] - time.monotonic()) if held else None
        for each in select.select([near, far], [], [], wait)[0]:
            with suppress(BlockingIOError):
                while True:
                    data, peers[each] = each.recvfrom(2048)
                    if chance() >= loss:
                        due = time.monotonic() + delay + jitter * chance()
                        heapq.heappush(held, (due, next(order), other[each], data))
        while held and held[0][0] <= time.monotonic():
            _, _, out, data = heapq.heappop(held)
            out.sendto(data, peers[out])


if __name__ == "__main__":
    main(int(sys.argv[1]), *map(float, sys.argv[2:]))

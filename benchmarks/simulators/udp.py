"""
A simulated link for one UDP client: udp.py PORT DELAY JITTER LOSS RATE

Each way, a packet is lost with that probability, or held for the delay and a
uniform share of the jitter, in seconds. So jitter reorders packets. Unless the
rate is 0, packets first queue for a bottleneck of that many bits a second.
"""

import heapq
import itertools
import random
import select
import socket
import sys
import time
from contextlib import suppress


class Bottleneck:
    """Lets packets out one at a time, and drops those that would queue for too long."""

    def __init__(self, rate: float, longestWait: float) -> None:
        self._rate, self._longestWait = rate, longestWait
        self._busyUntil = 0.0

    def departure(self, size: int, now: float) -> float | None:
        """When a packet that arrives now has passed through, or None if it is dropped."""
        if not self._rate:
            return now
        if self._busyUntil - now > self._longestWait:
            return None
        self._busyUntil = max(self._busyUntil, now) + 8 * size / self._rate
        return self._busyUntil


def main(port: int, delay: float, jitter: float, loss: float, rate: float) -> None:
    near, far = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    for each in (near, far):
        each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        each.bind(("127.0.0.1", 0))
        each.setblocking(False)
    print(near.getsockname()[1], flush=True)
    peers, other = {far: ("127.0.0.1", port)}, {near: far, far: near}
    # A queue of one round trip is the usual rule for a router.
    bottlenecks = {each: Bottleneck(rate, 2 * delay) for each in (near, far)}
    chance, order = random.Random(0).random, itertools.count()
    held: list[tuple[float, int, socket.socket, bytes]] = []
    while True:
        wait = max(0, held[0][0] - time.monotonic()) if held else None
        for each in select.select([near, far], [], [], wait)[0]:
            with suppress(BlockingIOError):
                while True:
                    data, peers[each] = each.recvfrom(2048)
                    departure = bottlenecks[each].departure(len(data), time.monotonic())
                    if departure is not None and chance() >= loss:
                        due = departure + delay + jitter * chance()
                        heapq.heappush(held, (due, next(order), other[each], data))
        while held and held[0][0] <= time.monotonic():
            _, _, out, data = heapq.heappop(held)
            out.sendto(data, peers[out])


if __name__ == "__main__":
    main(int(sys.argv[1]), *map(float, sys.argv[2:]))

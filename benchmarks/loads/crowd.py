"""
A share of the soak's connections, each with one session.
"""

import gc
import itertools
import os

from twisted_webtransport import WebTransportSession

from . import links
from .commands import obey
from .ours import NOISE, echoOnce, many

# So few at once that no handshake waits long enough to time out.
HANDSHAKES = 10
held: dict[str, list[WebTransportSession]] = {}


async def hold(port: int, carrier: str, count: int) -> None:
    held[carrier] = await many(count, lambda: links.session(port, carrier), HANDSHAKES)


async def echo() -> int:
    """A short stream on every session. Returns how many came back intact."""
    everyone = itertools.chain(*held.values())
    count = sum(map(len, held.values()))
    return len(await many(count, lambda: echoOnce(next(everyone), os.urandom(200)), 30))


async def replace(port: int, carrier: str, count: int) -> None:
    """End the oldest sessions, by a close and by an abort in mid-echo in turn, and open others."""
    sessions, aborting = held[carrier], itertools.cycle([False, True])

    async def one() -> None:
        session = sessions.pop(0)
        if next(aborting):
            stream = await session.openBidirectionalStream()
            stream.write(NOISE[:20_000])
            assert await stream.readExactly(10) == NOISE[:10]
            session.abort()
        else:
            await session.close()
        sessions.append(await links.session(port, carrier))

    await many(count, one, HANDSHAKES)


if __name__ == "__main__":
    # The load's own pauses would only take time from the server.
    gc.disable()
    obey(hold, echo, replace)

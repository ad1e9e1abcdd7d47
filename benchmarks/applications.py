"""
What the server runs, where the built-in echo will not do.
"""

import random

from twisted.python.failure import Failure

from twisted_webtransport import WebTransportSession, WebTransportStream

BLOCK = random.Random(1).randbytes(65536)


class Download(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        while True:
            await stream.write(BLOCK)


class Broadcast(WebTransportSession):
    members: set["Broadcast"] = set()

    def sessionStarted(self) -> None:
        self.members.add(self)

    def datagramReceived(self, data: bytes) -> None:
        for member in self.members:
            member.sendDatagram(data)

    def sessionEnded(self, reason: Failure) -> None:
        self.members.discard(self)

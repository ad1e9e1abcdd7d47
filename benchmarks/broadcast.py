"""
What the server runs for a broadcast.
"""

from twisted.internet import reactor

from twisted_webtransport import SessionGroup, WebTransportSession, WebTransportStream

everyone = SessionGroup(reactor)


class Broadcast(WebTransportSession):
    """A stream's first byte joins it, and is echoed. Each 64 bytes after that go to all."""

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        stream.write(await stream.readExactly(1))
        everyone.add(self, stream)
        while True:
            everyone.sendMessage(await stream.readExactly(64))

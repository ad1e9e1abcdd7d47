"""
The echo application, which the command line serves at C{/echo}.
"""

from __future__ import annotations

from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from ..error import StreamReset


class EchoSession(WebTransportSession):
    """
    Returns a bidirectional stream's bytes on that stream, a unidirectional
    stream's on a new one, and a datagram as a datagram. It mirrors FIN, and a
    reset or stop with its code.
    """

    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        # If StreamReset escapes from this hook, the session resets the stream with that code.
        await _copy(stream, stream)

    async def unidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        reply = await self.openUnidirectionalStream()
        try:
            await _copy(stream, reply)
        except StreamReset as error:
            reply.reset(error.code)

    def datagramReceived(self, data: bytes) -> None:
        self.sendDatagram(data)


async def _copy(source: WebTransportStream, sink: WebTransportStream) -> None:
    while data := await source.read():
        await sink.write(data)
    await sink.finish()

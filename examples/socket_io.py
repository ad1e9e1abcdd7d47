"""
Socket.IO over WebTransport: a session that joins socket.io-client to python-socketio.

Copy this file, subclass SocketIOSession with your server, and route /socket.io/ to the subclass.
docs/socketio.md has a whole application.

Engine.IO, the layer under Socket.IO, sends the same packets on a WebTransport stream as on a
WebSocket, each after a header that gives its length. python-socketio knows only the WebSocket, so
this session presents the stream to it as one, through ASGI.
"""

import asyncio
from typing import Any

import socketio

from twisted_webtransport import WebTransportSession, WebTransportStream
from twisted_webtransport.error import WebTransportError

# A header's first byte has this flag, and then the length or one of the two marks below.
BINARY = 0x80
TWO_BYTE_LENGTH = 126
EIGHT_BYTE_LENGTH = 127

# A text packet begins with a digit that gives its type.
PACKET_TYPES = tuple("0123456")
OPEN = "0"

# The codes with which the session is closed.
BAD_CLIENT = 1
TOO_SLOW = 2


class BadPacket(Exception):
    """The client sent a packet that is malformed or too large."""


async def readPacket(stream: WebTransportStream, maxBytes: int) -> str | bytes:
    (first,) = await stream.readExactly(1)
    length = first & ~BINARY
    if length == TWO_BYTE_LENGTH:
        length = int.from_bytes(await stream.readExactly(2), "big")
    elif length == EIGHT_BYTE_LENGTH:
        length = int.from_bytes(await stream.readExactly(8), "big")
    if length > maxBytes:
        raise BadPacket(f"a packet is at most {maxBytes} bytes")

    payload = await stream.readExactly(length)
    if first & BINARY:
        return payload
    try:
        text = payload.decode()
    except UnicodeDecodeError:
        raise BadPacket("a text packet must be UTF-8") from None
    if not text.startswith(PACKET_TYPES):
        raise BadPacket("a text packet must begin with its type")
    return text


def encodePacket(packet: str | bytes) -> bytes:
    flag, payload = (0, packet.encode()) if isinstance(packet, str) else (BINARY, packet)
    length = len(payload)
    if length < TWO_BYTE_LENGTH:
        header = bytes([flag | length])
    elif length < 2**16:
        header = bytes([flag | TWO_BYTE_LENGTH]) + length.to_bytes(2, "big")
    else:
        header = bytes([flag | EIGHT_BYTE_LENGTH]) + length.to_bytes(8, "big")
    return header + payload


class SocketIOSession(WebTransportSession):
    """One client of `server`, which must be made with async_mode="asgi"."""

    useAsyncio = True
    server: socketio.AsyncServer
    # The seconds that a client has to open its stream and send its first packet.
    openTimeout = 10.0
    # A client is closed when more bytes than this are waiting to go to it.
    maxUnsentBytes = 4 * 2**20

    async def sessionStarted(self) -> None:
        try:
            await asyncio.wait_for(self.acceptClient(), self.openTimeout)
        except asyncio.TimeoutError:
            self.close(BAD_CLIENT, "no open packet came in time")
        except BadPacket as error:
            self.close(BAD_CLIENT, str(error))
        except WebTransportError:
            self.close()
        else:
            self.connectReported = False
            await self.server.handle_request(self.asgiScope(), self.asgiReceive, self.asgiSend)

    def sessionDraining(self) -> None:
        # Socket.IO has no way to ask a client to leave, but the client reconnects after a close.
        self.close()

    async def acceptClient(self) -> None:
        self.stream = await self.acceptBidirectionalStream()
        self.startTask(self.refuseSecondStream())
        if await self.nextPacket() != OPEN:
            raise BadPacket("the first packet must open a new connection")

    async def refuseSecondStream(self) -> None:
        await self.acceptBidirectionalStream()
        self.close(BAD_CLIENT, "Engine.IO uses only one stream")

    async def nextPacket(self) -> str | bytes:
        return await readPacket(self.stream, self.server.eio.max_http_buffer_size)

    def asgiScope(self) -> dict[str, Any]:
        """Describe the session as a request for a WebSocket."""
        headers = [
            (name.lower(), value)
            for name, values in self.request.headers.getAllRawHeaders()
            for value in values
            # Our server has checked the origin already, by --allow-origin.
            if name.lower() not in (b"origin", b"connection", b"upgrade")
        ]
        peer = self.request.peer
        return {
            "type": "websocket",
            "path": self.request.path,
            "query_string": b"EIO=4&transport=websocket",
            "headers": [*headers, (b"connection", b"upgrade"), (b"upgrade", b"websocket")],
            # A peer on a UNIX socket has no host.
            "client": (peer.host, peer.port) if hasattr(peer, "host") else None,
        }

    async def asgiReceive(self) -> dict[str, Any]:
        if not self.connectReported:
            self.connectReported = True
            return {"type": "websocket.connect"}
        try:
            packet = await self.nextPacket()
        except BadPacket as error:
            self.close(BAD_CLIENT, str(error))
            return {"type": "websocket.disconnect"}
        except WebTransportError:
            return {"type": "websocket.disconnect"}
        kind = "text" if isinstance(packet, str) else "bytes"
        return {"type": "websocket.receive", kind: packet}

    async def asgiSend(self, event: dict[str, Any]) -> None:
        if event["type"] == "websocket.close":
            self.close(reason=event.get("reason", ""))
        elif event["type"] == "websocket.send":
            text = event.get("text")
            self.sendPacket(event["bytes"] if text is None else text)

    def sendPacket(self, packet: str | bytes) -> None:
        if self.stream.unsentBytes > self.maxUnsentBytes:
            self.close(TOO_SLOW, "too slow", flush=False)
        else:
            # Awaiting this would only move the backlog to Engine.IO's queue, which has no limit.
            self.stream.write(encodePacket(packet))

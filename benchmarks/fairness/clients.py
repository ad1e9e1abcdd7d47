"""
Sessions over HTTP/2 and WebSockets that cost the load far less than they cost the server.

They speak only as much of draft 14 as the benchmark needs. They keep to the server's
credit and answer its pings, and grant all of their own credit at the start.
"""

import asyncio
import os
import struct
from base64 import b64encode
from collections import defaultdict
from collections.abc import Callable

from .tls import Connection

# Capsule types.
DATAGRAM, CLOSE_SESSION = 0x00, 0x2843
STREAM, STREAM_FIN, MAX_DATA, MAX_STREAM_DATA, MAX_STREAMS_BIDI = range(0x190B4D3B, 0x190B4D40)
# HTTP/2's frame types, flags and settings.
DATA, HEADERS, RST_STREAM, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 3, 4, 6, 8
ACK, END_STREAM, END_HEADERS = 1, 1, 4
INITIAL_WINDOW, MAX_SESSIONS = 0x4, 0x2B60
FIRST_DATA, FIRST_UNI_DATA, FIRST_LOCAL_DATA, FIRST_UNI, FIRST_BIDI, FIRST_REMOTE_DATA = range(
    0x2B61, 0x2B67
)
FIRST_WINDOW, MAX_FRAME, STATUS_200 = 65535, 16384, b"\x88"
# WebSocket opcodes.
WS_BINARY, WS_CLOSE, WS_PING, WS_PONG = 2, 8, 9, 10
PLENTY = 1 << 30


def varint(value: int) -> bytes:
    return bytes([value]) if value < 64 else (value | 2 << 30).to_bytes(4, "big")


def readVarint(data: bytes, at: int) -> tuple[int, int]:
    """The value and where it ends. Raises IndexError if it is cut short."""
    if (first := data[at]) < 64:
        return first, at + 1
    size = 1 << (first >> 6)
    if at + size > len(data):
        raise IndexError
    return int.from_bytes(data[at : at + size], "big") & (1 << 8 * size - 2) - 1, at + size


def capsule(kind: int, body: bytes) -> bytes:
    return varint(kind) + varint(len(body)) + body


class Session:
    """
    The capsules of one session. A subclass carries them.

    @ivar streams: What has arrived on each stream.
    @ivar finished: The streams whose end has arrived.
    @ivar datagrams: How many of each datagram have arrived.
    @ivar closeReason: The server's, if it closed the session.
    """

    def __init__(self) -> None:
        self._connection = Connection(self._bytesReceived, self._end)
        self._changed = asyncio.Event()
        self._unparsed = self._partialCapsule = b""
        self._dataLimit = self._dataSent = self._streamLimit = self._streamsOpened = 0
        self._firstStreamData = 0
        self._streamData: dict[int, int] = {}
        self.streams: dict[int, bytearray] = defaultdict(bytearray)
        self.finished: set[int] = set()
        self.datagrams: dict[bytes, int] = defaultdict(int)
        self.accepted = self.ended = False
        self.closeReason: bytes | None = None

    def _bytesReceived(self, data: bytes) -> None:
        self._unparsed = self._parse(self._unparsed + data)
        self._changed.set()

    def _parse(self, data: bytes) -> bytes:
        """Handle each whole frame, and return the rest."""
        raise NotImplementedError

    def send(self, capsules: bytes) -> None:
        raise NotImplementedError

    def _end(self) -> None:
        self.ended = True
        self._changed.set()

    def close(self) -> None:
        self._connection.close()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.ended:
                raise ConnectionError(f"the session ended: {self.closeReason}")
            self._changed.clear()
            await self._changed.wait()

    async def whenEnded(self) -> None:
        await self.until(lambda: self.ended)

    def _capsulesReceived(self, data: bytes) -> None:
        data, done = self._partialCapsule + data, 0
        while done < len(data):
            try:
                kind, at = readVarint(data, done)
                size, at = readVarint(data, at)
            except IndexError:
                break
            if at + size > len(data):
                break
            done = at + size
            self._capsuleReceived(kind, data[at:done])
        self._partialCapsule = data[done:]

    def _capsuleReceived(self, kind: int, body: bytes) -> None:
        if kind == DATAGRAM:
            self.datagrams[body] += 1
        elif kind in (STREAM, STREAM_FIN):
            stream, at = readVarint(body, 0)
            self.streams[stream] += body[at:]
            if kind == STREAM_FIN:
                self.finished.add(stream)
        elif kind == MAX_DATA:
            self._dataLimit = readVarint(body, 0)[0]
        elif kind == MAX_STREAMS_BIDI:
            self._streamLimit = readVarint(body, 0)[0]
        elif kind == MAX_STREAM_DATA:
            stream, at = readVarint(body, 0)
            self._streamData[stream] = readVarint(body, at)[0]
        elif kind == CLOSE_SESSION:
            self.closeReason = body[4:]
            self._end()

    async def sendDatagrams(self, datagrams: list[bytes]) -> None:
        self.send(b"".join(capsule(DATAGRAM, each) for each in datagrams))

    async def sendStream(self, data: bytes) -> int:
        """Open a stream, write this and finish, as credit allows. Returns the stream's id."""
        await self.until(lambda: self._streamsOpened < self._streamLimit)
        stream, sent = 4 * self._streamsOpened, 0
        self._streamsOpened += 1

        def credit() -> int:
            limit = self._streamData.get(stream, self._firstStreamData)
            return min(limit - sent, self._dataLimit - self._dataSent)

        while sent < len(data):
            await self.until(credit)
            piece = data[sent : sent + credit()]
            sent += len(piece)
            self._dataSent += len(piece)
            self.send(capsule(STREAM if sent < len(data) else STREAM_FIN, varint(stream) + piece))
        return stream


class Http2Session(Session):
    """@param streamCredit: How much the server may ever send on a stream that it opens."""

    def __init__(self, streamCredit: int = PLENTY) -> None:
        super().__init__()
        self._streamCredit = streamCredit
        # By HTTP/2 stream: 0 is the connection, and 1 is the session.
        self._windows = {0: FIRST_WINDOW, 1: FIRST_WINDOW}
        self._unsent = bytearray()
        self._settings: dict[int, int] = {}

    def _sendFrame(self, kind: int, flags: int, stream: int, body: bytes) -> None:
        self._connection.write(struct.pack(">IBI", len(body) << 8 | kind, flags, stream) + body)

    async def connect(self, port: int, path: str) -> None:
        plentiful = (INITIAL_WINDOW, FIRST_DATA, FIRST_LOCAL_DATA, FIRST_REMOTE_DATA)
        settings = dict.fromkeys(plentiful, PLENTY)
        settings |= {MAX_SESSIONS: 1, FIRST_UNI: 10, FIRST_UNI_DATA: self._streamCredit}
        self._connection.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        self._sendFrame(SETTINGS, 0, 0, b"".join(struct.pack(">HI", *x) for x in settings.items()))
        self._sendFrame(WINDOW_UPDATE, 0, 0, PLENTY.to_bytes(4, "big"))
        await self._connection.connect(port, "h2")
        await self.until(lambda: self._settings)
        fields = [":method", "CONNECT", ":protocol", "webtransport", ":scheme", "https"]
        fields += [":authority", f"127.0.0.1:{port}", ":path", path]
        # HPACK's plainest form: a zero, and then the name and the value after their lengths.
        texts = [bytes([len(each)]) + each.encode() for each in fields]
        pairs = zip(texts[::2], texts[1::2], strict=True)
        self._sendFrame(HEADERS, END_HEADERS, 1, b"".join(b"\0" + a + b for a, b in pairs))
        await self.until(lambda: self.accepted)

    def _parse(self, data: bytes) -> bytes:
        at = 0
        while at + 9 <= len(data):
            head, flags, stream = struct.unpack_from(">IBI", data, at)
            if (end := at + 9 + (head >> 8)) > len(data):
                break
            self._frameReceived(head & 0xFF, flags, stream, data[at + 9 : end])
            at = end
        return data[at:]

    def _frameReceived(self, kind: int, flags: int, stream: int, body: bytes) -> None:
        if kind == DATA:
            self._capsulesReceived(body)
            if flags & END_STREAM:
                self._end()
        elif kind == HEADERS and body.startswith(STATUS_200):
            self.accepted = True
        elif kind in (HEADERS, RST_STREAM):
            self._end()
        elif kind == PING and not flags & ACK:
            self._sendFrame(PING, ACK, 0, body)
        elif kind == WINDOW_UPDATE:
            self._windows[stream] += int.from_bytes(body, "big")
            self._flush()
        elif kind == SETTINGS and not flags & ACK:
            self._settings = dict(struct.iter_unpack(">HI", body))
            self._windows[1] = self._settings.get(INITIAL_WINDOW, FIRST_WINDOW)
            self._dataLimit = self._settings[FIRST_DATA]
            self._streamLimit = self._settings[FIRST_BIDI]
            self._firstStreamData = self._settings[FIRST_REMOTE_DATA]
            self._sendFrame(SETTINGS, ACK, 0, b"")

    def send(self, capsules: bytes) -> None:
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self._flush)
        self._unsent += capsules

    def _flush(self) -> None:
        while size := min(len(self._unsent), MAX_FRAME, *self._windows.values()):
            self._sendFrame(DATA, 0, 1, self._unsent[:size])
            del self._unsent[:size]
            for stream in self._windows:
                self._windows[stream] -= size
        self._changed.set()

    async def drain(self) -> None:
        """Wait until HTTP/2's windows have let everything out."""
        await self.until(lambda: not self._unsent)


class WebSocketSession(Session):
    """It grants no credit and sends only short messages, so it is good for a datagram."""

    async def connect(self, port: int, path: str) -> None:
        self._connection.write(
            f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\n"
            "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
            f"Sec-WebSocket-Key: {b64encode(os.urandom(16)).decode()}\r\n"
            "Sec-WebSocket-Protocol: twisted-webtransport.1\r\n\r\n".encode()
        )
        await self._connection.connect(port, "http/1.1")
        await self.until(lambda: self.accepted)

    def _parse(self, data: bytes) -> bytes:
        if not self.accepted:
            if b"\r\n\r\n" not in data:
                return data
            if not data.startswith(b"HTTP/1.1 101"):
                self.close()
                return b""
            self.accepted, data = True, data.partition(b"\r\n\r\n")[2]
        while len(data) >= 2 and len(data) >= (end := 2 + data[1]):
            assert data[1] < 126, "a long message was not expected"
            opcode, body, data = data[0] & 0xF, data[2:end], data[end:]
            if opcode == WS_PING:
                self._sendFrame(WS_PONG, body)
            elif opcode == WS_CLOSE:
                self._end()
            elif opcode == WS_BINARY:
                self._capsulesReceived(body)
        return data

    def _sendFrame(self, opcode: int, body: bytes) -> None:
        mask = os.urandom(4)
        masked = bytes(byte ^ mask[at % 4] for at, byte in enumerate(body))
        self._connection.write(bytes([0x80 | opcode, 0x80 | len(body)]) + mask + masked)

    def send(self, capsules: bytes) -> None:
        self._sendFrame(WS_BINARY, capsules)

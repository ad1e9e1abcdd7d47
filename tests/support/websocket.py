"""
A WebSocket client in raw bytes, worked out from RFC 6455.
"""

import struct

from twisted.internet.protocol import Protocol

from . import wire as w

TEXT, BINARY, CLOSE, PING, PONG = 1, 2, 8, 9, 10
OURS, POLYFILL = "twisted-webtransport.1", "webtransport_kDraft1"
FIRST_STREAM_DATA = 0x2D7A2B63
RECEIPT_REQUEST = 0x2D7A2B64
RECEIPT = 0x2D7A2B65
# The example of section 1.3.
KEY, ACCEPT = "dGhlIHNhbXBsZSBub25jZQ==", "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
CREDIT = (
    w.capsule(FIRST_STREAM_DATA, 2**20)
    + w.capsule(w.MAX_DATA, 2**24)
    + w.capsule(w.MAX_BIDI, 9)
    + w.capsule(w.MAX_UNI, 9)
)


def header(opcode, size, final=True, key=b"\0\0\0\0"):
    first = final << 7 | opcode
    if size < 126:
        return bytes([first, 0x80 | size]) + key
    wide = size > 0xFFFF
    return struct.pack("!BBQ" if wide else "!BBH", first, 0xFE + wide, size) + key


def frame(opcode, payload=b"", final=True):
    key = b"\x37\xfa\x21\x3d"
    masked = bytes(byte ^ key[at % 4] for at, byte in enumerate(payload))
    return header(opcode, len(payload), final, key) + masked


def readFrames(data):
    """The whole frames at the start of a server's bytes, and the rest."""
    frames = []
    while len(data) >= 2:
        start = {126: 4, 127: 10}.get(data[1], 2)
        size = data[1] if start == 2 else int.from_bytes(data[2:start], "big")
        if len(data) < start + size:
            break
        frames.append((data[0] & 15, data[start : start + size]))
        data = data[start + size :]
    return frames, data


def upgrade(path="/", protocol=OURS, **more):
    fields = {
        "Host": "server.example.com",
        "Upgrade": "websocket",
        "Connection": "keep-alive, Upgrade",
        "Sec-WebSocket-Key": KEY,
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Protocol": protocol,
        **{name.replace("_", "-"): value for name, value in more.items()},
    }
    lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value is not None)
    return f"GET {path} HTTP/1.1\r\n{lines}\r\n".encode()


class RawWebSocket(Protocol):
    answersPings = True
    status = lost = None

    def __init__(self, clock):
        self.clock = clock
        self.headers, self.frames, self._buffer = {}, [], b""

    def connectionLost(self, reason):
        self.lost = True

    def dataReceived(self, data):
        self._buffer += data
        if self.status is None and b"\r\n\r\n" in self._buffer:
            head, _, self._buffer = self._buffer.partition(b"\r\n\r\n")
            first, *lines = head.decode().split("\r\n")
            self.status = int(first.split()[1])
            self.headers = {k.lower(): v for k, _, v in (each.partition(": ") for each in lines)}
        if self.status == 101:
            frames, self._buffer = readFrames(self._buffer)
            self.frames += frames
            for opcode, payload in frames:
                if opcode == PING and self.answersPings:
                    self.transport.write(frame(PONG, payload))

    def send(self, *data):
        self.transport.write(b"".join(data))
        self.clock.advance(0)

    def say(self, *messages):
        self.send(*(frame(BINARY, each) for each in messages))

    def messages(self):
        """The binary messages that have come since the last call."""
        self.clock.advance(0)
        taken = [payload for opcode, payload in self.frames if opcode == BINARY]
        self.frames = [each for each in self.frames if each[0] != BINARY]
        return taken

    def heard(self):
        return w.readCapsules(b"".join(self.messages()))

    @property
    def closeCode(self):
        codes = (int.from_bytes(x[:2], "big") for opcode, x in self.frames if opcode == CLOSE)
        return next(codes, None)

"""
Peers that send exactly what a test says, over TLS in memory.
"""

import struct
from collections import defaultdict

from hpack import Decoder, Encoder
from twisted.internet.address import IPv4Address
from twisted.internet.defer import succeed
from twisted.internet.protocol import Factory, Protocol
from twisted.internet.ssl import CertificateOptions
from twisted.internet.task import Clock
from twisted.protocols.tls import TLSMemoryBIOFactory

from twisted_webtransport import ServerCertificate, WebTransportClient
from twisted_webtransport.testing._tcp import MemoryTransport

from . import wire as w

CERTIFICATE = ServerCertificate.development()


def link(clock, client, server, address="127.0.0.1"):
    """Join two protocols, and return the client's transport."""
    near = MemoryTransport(clock, client, IPv4Address("TCP", address, 50000), 0)
    far = MemoryTransport(clock, server, IPv4Address("TCP", "127.0.0.1", 443), 0)
    near.other, far.other = far, near
    server.makeConnection(far)
    client.makeConnection(near)
    return near


def secured(clock, protocol, options, isClient):
    factory = Factory.forProtocol(lambda: protocol)
    return TLSMemoryBIOFactory(options, isClient, factory, clock).buildProtocol(None)


def dial(net, protocol, alpn=b"h2", address="127.0.0.1", tls=None):
    """Connect any protocol to a Loopback's server, and return the TCP transport."""
    options = tls or CertificateOptions(acceptableProtocols=[alpn])
    server = TLSMemoryBIOFactory(CERTIFICATE, False, net.factory, net.clock).buildProtocol(None)
    tcp = link(net.clock, secured(net.clock, protocol, options, True), server, address)
    net.flush()
    return tcp


class RawPeer(Protocol):
    """Records what it is sent. It answers SETTINGS and PING, and nothing else."""

    answersPings = True
    lost = False
    _hello = b""

    def __init__(self, clock, skip=0):
        self.clock = clock
        self.encoder, self.decoder = Encoder(), Decoder()
        self.frames, self.settings, self.goAways = [], [], []
        self.headers, self.resets, self.parents = {}, {}, {}
        self.data = defaultdict(bytes)
        self.ended = set()
        self._buffer, self._skip, self._block = b"", skip, b""
        self._seen = defaultdict(int)

    def connectionMade(self):
        self.transport.write(self._hello)

    def connectionLost(self, reason):
        self.lost = True

    def dataReceived(self, data):
        buffer = self._buffer + data
        buffer, self._skip = buffer[self._skip :], max(0, self._skip - len(buffer))
        while len(buffer) >= 9 and len(buffer) >= (end := 9 + int.from_bytes(buffer[:3], "big")):
            self._frame(*struct.unpack("!BBL", buffer[3:9]), buffer[9:end])
            buffer = buffer[end:]
        self._buffer = buffer

    def _frame(self, kind, flags, streamID, payload):
        self.frames.append((kind, flags, streamID, payload))
        if kind in (w.DATA, w.HEADERS, w.WTHEADERS) and flags & w.END_STREAM:
            self.ended.add(streamID)
        if kind == w.WTHEADERS:
            self.parents[streamID], payload = int.from_bytes(payload[:4], "big"), payload[4:]
        if kind == w.DATA:
            self.data[streamID] += payload
        elif kind in (w.HEADERS, w.WTHEADERS, w.CONTINUATION):
            self._block += payload
            if flags & w.END_HEADERS:
                self.headers[streamID] = dict(self.decoder.decode(self._block))
                self._block = b""
        elif kind == w.RST_STREAM:
            self.resets.setdefault(streamID, int.from_bytes(payload, "big"))
        elif kind == w.GOAWAY:
            self.goAways.append(struct.unpack("!LL", payload[:8]))
        elif kind == w.SETTINGS and not flags:
            self.settings.append(list(struct.iter_unpack("!HL", payload)))
            if self._hello:
                self.transport.write(w.frame(w.SETTINGS, w.ACK, 0))
        elif kind == w.PING and not flags and self.answersPings:
            self.transport.write(w.frame(w.PING, w.ACK, 0, payload))

    def send(self, *data):
        self.transport.write(b"".join(data))
        self.clock.advance(0)

    def headersFrame(self, streamID, fields, flags=0):
        fields = fields.items() if isinstance(fields, dict) else fields
        block = self.encoder.encode([(k, v) for k, v in fields if v is not None])
        return w.frame(w.HEADERS, w.END_HEADERS | flags, streamID, block)

    def say(self, *capsules, streamID=1, end=False):
        """Send capsules, in as many DATA frames as they need."""
        data = b"".join(capsules)
        frames = [
            w.frame(w.DATA, 0, streamID, data[i : i + 16384]) for i in range(0, len(data), 16384)
        ]
        self.send(*frames, w.frame(w.DATA, w.END_STREAM, streamID) if end else b"")

    def heard(self, *kinds, streamID=1, opening=False):
        """The capsules that have come since the last call, less the opening grant of credit."""
        self.clock.advance(0)
        every = w.readCapsules(self.data[streamID])
        if every and every[0][0] == w.MAX_DATA and not opening:
            self._seen[streamID] = max(1, self._seen[streamID])
        new, self._seen[streamID] = every[self._seen[streamID] :], len(every)
        return [each for each in new if not kinds or each[0] in kinds]

    def status(self, streamID=1):
        return int(self.headers[streamID][":status"]) if streamID in self.headers else None

    def openWindows(self):
        """Take HTTP/2's flow control out of the picture."""
        self.send(w.settings({4: 2**30}), w.frame(w.WINDOW_UPDATE, 0, 0, w.u32(2**30)))


CONNECT = {
    ":method": "CONNECT",
    ":protocol": "webtransport",
    ":scheme": "https",
    ":path": "/",
    ":authority": "server.example.com",
}
GET = {":method": "GET", ":scheme": "https", ":path": "/", ":authority": "server.example.com"}


class RawClient(RawPeer):
    def __init__(self, net, settings=w.SAYS["draft-14"], **options):
        super().__init__(net.clock)
        self._hello = b"" if settings is None else w.PREFACE + w.settings(settings)
        self.tcp = dial(net, self, **options)

    def connect(self, streamID=1, extra=(), **pseudo):
        """Send a CONNECT, and return the status if it has come."""
        fields = {**CONNECT, **{f":{k}": v for k, v in pseudo.items()}, **dict(extra)}
        self.send(self.headersFrame(streamID, fields))
        return self.status(streamID)

    def get(self, streamID, path="/", extra=()):
        self.send(self.headersFrame(streamID, {**GET, ":path": path, **dict(extra)}, w.END_STREAM))
        return self.status(streamID)


class RawServer(RawPeer):
    """The far end of one connection of a real C{client}."""

    def __init__(self, settings, clock=None, tls=CERTIFICATE, **options):
        super().__init__(clock or Clock(), skip=len(w.PREFACE))
        self._hello = b"" if settings is None else w.settings(settings)
        self._tls = tls
        self.client = WebTransportClient(
            self.clock, verify=False, endpointFactory=lambda *_: self, **options
        )

    def connect(self, factory):
        client = factory.buildProtocol(None)
        self.tcp = link(self.clock, client, secured(self.clock, self, self._tls, False))
        return succeed(client)

    def request(self, *args, url="https://server.example.com/", **options):
        connecting = self.client.connect(url, *args, **options)
        self.clock.advance(0)
        return connecting

    def respond(self, status=200, extra=(), streamID=1):
        self.send(self.headersFrame(streamID, {":status": str(status), **dict(extra)}))


def reset(streamID, code):
    return w.frame(w.RST_STREAM, 0, streamID, w.u32(code))


def wtheaders(raw, streamID, connectID, fields=GET, flags=0):
    payload = w.u32(connectID) + raw.encoder.encode(fields.items())
    return w.frame(w.WTHEADERS, w.END_HEADERS | flags, streamID, payload)

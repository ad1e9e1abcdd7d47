"""
What is fuzzed. Each target takes any bytes, and raises only if it has found a fault.
"""

import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

from aioquic.quic.exceptions import StreamStateError
from twisted.internet.task import Clock
from twisted.internet.testing import StringTransport
from twisted.logger import formatEvent, globalLogPublisher
from twisted.python.failure import Failure

from tests.support import websocket as ws
from tests.support import wire as w
from tests.support.certificates import Issued
from tests.support.parsing import parse
from tests.support.quic import RawQuic
from tests.support.raw import CERTIFICATE, CONNECT, GET, RawPeer
from twisted_webtransport import EchoSession, Limits, WebTransportServerFactory
from twisted_webtransport._carrier import fields
from twisted_webtransport._carrier.outgoing import parseURL
from twisted_webtransport._http2 import server
from twisted_webtransport._server.origins import OriginPolicy
from twisted_webtransport._tls.certificate import readIdentity
from twisted_webtransport.error import CertificateError
from twisted_webtransport.testing import Loopback

from . import packets

LIMITS = Limits(streamWindow=64, sessionWindow=256, maxStreams=3, maxDatagramSize=32, maxSessions=2)
DIALECTS = list(w.SAYS)
SCRATCH = tempfile.TemporaryDirectory()


@contextmanager
def nothingLogged():
    failures = []

    def observe(event):
        if "log_failure" in event:
            failures.append(f"{formatEvent(event)}\n{event['log_failure'].getTraceback()}")

    globalLogPublisher.addObserver(observe)
    try:
        yield
    finally:
        globalLogPublisher.removeObserver(observe)
    assert not failures, failures[0]


def serve(dialect, pieces):
    """Give these to a server that has an echo session on stream 1, with no TLS in the way."""
    clock, transport = Clock(), StringTransport()
    transport.negotiatedProtocol = b"h2"
    pin = dialect if dialect == "kinnear-00" else "auto"
    factory = WebTransportServerFactory(EchoSession, reactor=clock, limits=LIMITS, dialect=pin)
    protocol = factory.buildProtocol(None)
    request = RawPeer(clock).headersFrame(1, {**CONNECT, "authority": "a"})
    with nothingLogged(), mock.patch.object(server, "whatTLSLacks", lambda transport: None):
        protocol.makeConnection(transport)
        protocol.dataReceived(w.PREFACE + w.settings(w.SAYS[dialect]) + request)
        feedSession(factory, protocol, clock, pieces)


def feedSession(factory, protocol, clock, pieces):
    """Give the one open session its input, cut the connection, and see that nothing is left."""
    assert len(factory.openSessions) == 1
    for piece in pieces:
        protocol.dataReceived(piece)
        clock.advance(0.1)
    protocol.connectionLost(Failure(ConnectionError()))
    clock.advance(0)
    assert (factory.openSessions, clock.getDelayedCalls()) == ([], [])


def split(data):
    """A dialect, and the rest in pieces of a size that the input chose."""
    first = data[0] if data else 0
    size = 1 + first // 5 * 4
    return first % 5, [data[at : at + size] for at in range(1, len(data), size)]


def capsules(data):
    index, pieces = split(data)
    assert parse(pieces, LIMITS) == parse([data[1:]], LIMITS)
    serve(DIALECTS[index], [w.frame(w.DATA, 0, 1, each) for each in pieces])


def frames(data):
    index, pieces = split(data)
    serve(DIALECTS[index], pieces)


def websocket(data):
    """Frames, or the payloads of messages, for either subprotocol."""
    index, pieces = split(data)
    clock, transport = Clock(), StringTransport()
    factory = WebTransportServerFactory(EchoSession, reactor=clock, limits=LIMITS, websocket=True)
    transport.setTcpNoDelay = lambda enabled: None
    protocol = factory._plainFactory().buildProtocol(None)
    if index > 1:
        # A payload may be split across frames, and 0xFE ends its message.
        messages = data[1:].split(b"\xfe")
        pieces = [ws.frame(ws.BINARY, x[:3], False) + ws.frame(0, x[3:]) for x in messages]
    with nothingLogged():
        protocol.makeConnection(transport)
        protocol.dataReceived(ws.upgrade("/", (ws.OURS, ws.POLYFILL)[index % 2]))
        clock.advance(0)
        feedSession(factory, protocol, clock, pieces)


def text(data):
    headers = [(name, data) for name in (fields.INIT, fields.OFFERED, fields.CHOSEN, b":status")]
    for reader in (fields.parseOffered, fields.parseChosen, fields.parseStatus):
        reader(headers)
    with suppress(ValueError):
        fields.parseInit(headers)
    with suppress(ValueError):
        assert parseURL(data.decode(errors="surrogateescape")).path.isascii()
    OriginPolicy(["https://a.example"]).admits(data.decode("latin-1"), "b.example")
    (file := Path(SCRATCH.name, "pem")).write_bytes(data)
    with suppress(CertificateError):
        readIdentity(file, None)


def http3(data):
    """Each piece, between 0xFE bytes, begins with what to do and on which stream."""
    net = Loopback(EchoSession, http3=True, limits=LIMITS, certificate=CERTIFICATE)
    with nothingLogged():
        raw = RawQuic(net, rounds=2)
        assert raw.connect() == 200
        for piece in filter(None, data.split(b"\xfe")[:12]):
            action, streamID = piece[0] & 7, (0, 4, 8, 12, 2, 14, 18, 22)[piece[0] >> 3 & 7]
            with suppress(StreamStateError, ValueError):
                if action < 5:
                    raw.quic.send_stream_data(streamID, piece[1:], action == 4)
                elif action == 5:
                    raw.quic.send_datagram_frame(piece[1:1000])
                elif action == 6 or streamID & 2:
                    raw.quic.reset_stream(streamID, int.from_bytes(piece[1:8], "big"))
                else:
                    raw.quic.stop_stream(streamID, int.from_bytes(piece[1:8], "big"))
            raw.settle()
        net.advance(80)
        net.factory.doStop()
    assert (net.factory.openSessions, net.clock.getDelayedCalls()) == ([], [])


def _seeds():
    stream = w.capsule(w.S3B, 0, b"ab") + w.capsule(w.S3C, 0)
    every = [stream, w.close(1, b"x"), w.capsule(w.DRAIN), w.capsule(w.DATAGRAM, b"d")]
    every += [
        w.capsule(kind, *[4] * n) for kind in range(w.PADDING, w.UNI_BLOCKED + 1) for n in (1, 2)
    ]
    block = RawPeer(None).encoder.encode(GET.items())
    framed = [w.frame(w.DATA, w.PADDED, 1, b"\1" + stream + b"\0"), w.settings({4: 9, 1: 0})]
    framed += [w.frame(w.HEADERS, 5, 3, block), RawPeer(None).headersFrame(3, CONNECT)]
    framed += [w.frame(w.WTHEADERS, 4, 3, w.u32(1) + block) + w.frame(w.DATA, 1, 3, b"x")]
    framed += [w.frame(kind, 0, n, w.u32(1) * m) for kind in range(10) for n, m in ((0, 2), (1, 1))]
    issued = Issued()
    return {
        capsules: [bytes([250 + n]) + stream[:8] + each for each in every for n in range(4)],
        websocket: [
            *(bytes([250]) + ws.frame(opcode, stream) for opcode in (0, 1, 2, 8, 9, 10)),
            *(bytes([252]) + ws.CREDIT + stream[:8] + each for each in every),
            *(bytes([253]) + w.varint(w.S3B) + b"\1ab\xfe" + x[:4] + x[5:] for x in every),
        ],
        frames: [bytes([250 + n]) + each for each in framed for n in (2, 4)],
        text: [b"u=1, bl=2;a", b'"a", b', b"https://[::1]:4/a?b", issued.pem + issued.keyPEM()],
        http3: [
            b"\x08\x40\x41\x00ab\xfe\x0c\xfe\x28\x40\x54\x00c\xfe\x2e\1\xfe\x05\x00d",
            b"\x08\x40\x41\x00\xfe\x0f\x17\x0d\x7b\x68\xfe\x04\x00\x08" + w.close(1, b"x"),
        ],
    }


SEEDS = _seeds() | packets.SEEDS

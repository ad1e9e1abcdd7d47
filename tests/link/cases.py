"""
Running one set of tests on each carrier, and against peers in raw bytes.
"""

from twisted.internet.ssl import CertificateOptions

from ..model.carriers import CARRIERS
from ..model.scene import Scene
from ..support import websocket as ws
from ..support import wire as w
from ..support.case import Case
from ..support.raw import CONNECT, RawPeer, secured

SLOWEST, MODEM = 1500, 32_000
PROXY_BUFFER = 8_000_000


def streamBytes(capsules):
    return sum(len(each[2]) for each in capsules if each[0] in (w.S3B, w.S3C))


class Page(ws.RawWebSocket):
    """As a browser does, it answers each ping when it comes to it, and says nothing else."""

    answersCloses = True
    _capsules = b""
    _granted = _closed = False

    def connectionMade(self):
        self.transport.write(ws.upgrade())

    def dataReceived(self, data):
        seen = len(self.frames)
        super().dataReceived(data)
        if self.status == 101 and not self._granted:
            self._granted = True
            self.sendCapsules(ws.CREDIT)
        for opcode, payload in self.frames[seen:]:
            if opcode == ws.BINARY:
                self._capsules += payload
            closing = opcode == ws.CLOSE or payload.endswith(w.close(0))
            if closing and self.answersCloses and not self._closed:
                self._closed = True
                self.transport.write(ws.frame(ws.CLOSE))

    def sendCapsules(self, data):
        self.transport.write(ws.frame(ws.BINARY, data))

    @property
    def received(self):
        return streamBytes(w.readCapsules(self._capsules))


class HTTP2Reader(RawPeer):
    """The same over HTTP/2, with windows so large that it never has to update them."""

    answersCloses = True
    _closed = False

    def __init__(self, clock):
        super().__init__(clock)
        self._hello = b"".join(
            [
                w.PREFACE,
                w.settings({**w.SAYS["draft-14"], 4: 2**30}),
                w.frame(w.WINDOW_UPDATE, 0, 0, w.u32(2**30)),
                self.headersFrame(1, CONNECT),
            ]
        )

    def dataReceived(self, data):
        super().dataReceived(data)
        if 1 in self.ended and self.answersCloses and not self._closed:
            self._closed = True
            self.transport.write(w.frame(w.DATA, w.END_STREAM, 1))

    def sendCapsules(self, data):
        self.transport.write(w.frame(w.DATA, 0, 1, data))

    @property
    def received(self):
        return streamBytes(w.readCapsules(self.data[1]))


class OurClient:
    """
    For tests in which either end of ours may be the C{sender}.

    @ivar receiver: What has the count of bytes C{received}.
    """

    carrier = side = None

    def build(self, **options):
        self.scene = Scene(CARRIERS[self.carrier], **options)
        self.sender = getattr(self.scene, self.side)
        self.receiver = self.scene.other(self.sender)
        return self.scene

    def start(self, **options):
        return self.build(**options).open()


class RawReceiver:
    """For tests in which our server is the C{sender}, and the C{receiver} is raw."""

    carrier = peer = alpn = None

    def start(self, **options):
        scene = self.scene = Scene(CARRIERS[self.carrier], **options)
        reactor = scene.client.reactor
        self.sender, self.receiver = scene.server, self.peer(reactor)
        if self.alpn:
            tls = CertificateOptions(acceptableProtocols=[self.alpn])
            scene.joinTCP(secured(reactor, self.receiver, tls, True))
        else:
            scene.joinTCP(self.receiver, tls=False)
        self.assertTrue(scene.advance(10, until=lambda: scene.server.session))
        scene.advance(1)
        return scene


# Each is a mixin, and the attributes that choose among its ways.
OUR_CLIENTS = {
    f"{carrier}_{side}": (OurClient, {"carrier": carrier, "side": side})
    for carrier in ("draft-16", "kinnear-00", "websocket", "http3")
    for side in ("server", "client")
}
RAW_CLIENTS = {
    "page": (RawReceiver, {"carrier": "websocket", "peer": Page, "alpn": b"http/1.1"}),
    "page_plain": (RawReceiver, {"carrier": "websocket", "peer": Page}),
    "raw_http2": (RawReceiver, {"carrier": "draft-14", "peer": HTTP2Reader, "alpn": b"h2"}),
}


def casesOf(tests, ways):
    """A test case for each way, by name, for a module to put among its globals."""
    cases = {}
    for way, (mixin, attributes) in ways.items():
        name = f"{tests.__name__}_{way.replace('-', '')}"
        attributes = {**attributes, "__module__": tests.__module__}
        cases[name] = type(name, (tests, mixin, Case), attributes)
    return cases

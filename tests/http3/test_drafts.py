"""
Each draft of WebTransport over HTTP/3, and aioquic's warnings, against aioquic's own two ends.
"""

import logging

from twisted.web.http_headers import Headers
from twisted.web.resource import Resource
from twisted.web.server import Site

from twisted_webtransport import EchoSession, WebTransportResource, error
from twisted_webtransport.testing._loopback import MemoryUDP

from ..support.case import Case
from ..support.quic import RawQuic, RawServer

OLD, CURRENT = (0x2B603742, 0xC671706A, 0x14E9CD29), (0x2C7CF000, 0x20B8933B)


class DraftCase(Case):
    def dial(self, settings, answer=()):
        net = self.serve()
        self.raw = RawServer(net.clock, settings, answer)
        net._udp = MemoryUDP(net.clock, 0.001, self.raw)
        return net.client(http3="only", verify=False).connect("https://localhost/")


class Client(DraftCase):
    def test_picksBySettings(self):
        """It speaks the newest draft that the server signals."""
        for settings, protocol in [
            *(({each: 1}, b"webtransport") for each in OLD),
            *(({each: 1}, b"webtransport-h3") for each in CURRENT),
            (dict.fromkeys(OLD + CURRENT, 1), b"webtransport-h3"),
            ({OLD[0]: 1, **dict.fromkeys(CURRENT, 0)}, b"webtransport"),
        ]:
            self.wait(self.dial(settings))
            self.assertEqual(self.raw.request[b":protocol"], protocol)
            marked = b"sec-webtransport-http3-draft02" in self.raw.request
            self.assertEqual(marked, protocol == b"webtransport")
            self.assertEqual([self.raw.http.received_settings[x] for x in OLD + CURRENT], [1] * 5)

    def test_badSettings(self):
        """It makes no request, and closes with the draft's code."""
        for settings, text, code in [
            *(({each: 2}, "WT_ENABLED is over 1", 0x109) for each in CURRENT),
            ({}, "has no WebTransport", 0x212C0D48),
            ({CURRENT[1]: 1, 0x33: 0}, "has no WebTransport", 0x212C0D48),
        ]:
            failure = self.fails(error.ConnectFailed, self.dial(settings))
            self.net.advance(0.1)
            self.assertIn(text, str(failure))
            self.assertEqual((failure.step, self.raw.request), ("settings", None))
            self.assertEqual(self.raw.quic._close_event.error_code, code)

    def test_subprotocolNotOffered(self):
        """The session is reset with WT_ALPN_ERROR."""
        self.fails(error.ConnectFailed, self.dial({CURRENT[1]: 1}, [(b"wt-protocol", b'"other"')]))
        self.net.advance(0.1)
        self.assertEqual(self.raw.resets, {0: 0x0817B3DD})


class Server(Case):
    def test_bothProtocols(self):
        """Either value of :protocol gets a session, and no other does."""
        for protocol in ("webtransport", "webtransport-h3"):
            raw = RawQuic(self.serve(EchoSession, http3=True))
            self.assertEqual(raw.connect(protocol=protocol), 200)
            raw.send(4, b"\x40\x41\x00hello", end=True)
            self.assertEqual(raw.data[4], b"hello")
            self.assertEqual(raw.connect(8, protocol="webtransport-h4"), 421)

    def test_creditForSafari(self):
        """WT_MAX_DATA and both WT_MAX_STREAMS follow a 200, and never a refusal."""
        credit = b"".join(
            bytes.fromhex(f"990b4d{x} 08 d000000000000000") for x in ("3d", "3f", "40")
        )
        raw = RawQuic(self.serve({"/yes": EchoSession}, http3=True))
        self.assertEqual((raw.connect(0, path="/no"), raw.connect(4, path="/yes")), (404, 200))
        self.assertNotIn(credit[:4], raw.data[0])
        self.assertEqual(raw.data[4][2 + raw.data[4][1] :], b"\x00\x27" + credit)
        self.assertFalse({0x2B61, 0x2B64, 0x2B65} & raw.http.received_settings.keys())

    def test_splitCookies(self):
        """They reach the application and twisted.web as one field, on both versions."""
        root = Resource()
        root.putChild(b"app", WebTransportResource(EchoSession))
        for http3 in ("off", "only"):
            net = self.serve(None, site=Site(root), http3=True)
            headers = Headers({"cookie": ["a=1", "b=2"], "other": ["x", "y"]})
            request = net.connect("/app", http3=http3, headers=headers).server.request
            self.assertEqual(request.headers.getRawHeaders("cookie"), ["a=1; b=2"])
            self.assertEqual(request.headers.getRawHeaders("other"), ["x", "y"])
            self.assertEqual(request.webRequest.getHeader("cookie"), "a=1; b=2")


class Warnings(DraftCase):
    def setUp(self):
        super().setUp()
        self.records = []
        handler = logging.Handler(logging.WARNING)
        handler.emit = self.records.append
        logging.getLogger("quic").addHandler(handler)
        self.addCleanup(logging.getLogger("quic").removeHandler, handler)

    def test_server(self):
        """A run of failed handshakes is logged at a limited rate, and not by aioquic's logger."""
        net = self.serve(http3=True)
        for _ in range(14):
            RawQuic(net, rounds=2, alpn_protocols=["other"])
        lines = self.logged("connection-failed")
        self.assertEqual((len(lines), self.records), (10, []))
        self.assertIn("ALPN", lines[0])

    def test_client(self):
        """A server's breach of QUIC is one line of ours."""
        session = self.wait(self.dial({CURRENT[1]: 1}))
        self.raw.quic._remote_max_streams_uni = 1 << 40
        self.raw.quic.send_stream_data((1 << 30) + 3, b"over the limit")
        self.raw.flush()
        self.fails(error.SessionAborted, session.whenClosed())
        (line,) = self.logged("quic-warning")
        self.assertIn("QUIC to localhost", line)
        self.assertEqual(self.records, [])

    def test_othersAreLeftAlone(self):
        """Another user of aioquic in the process still gets its warnings."""
        RawQuic(self.serve(http3=True), verify_mode=2)
        self.assertEqual(len(self.records), 1)

"""
Each draft of WebTransport over HTTP/3, and aioquic's warnings, against aioquic's own two ends.
"""

import logging

from aioquic.buffer import Buffer
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import HeadersReceived
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import pull_quic_header
from twisted.internet.protocol import DatagramProtocol
from twisted.web.http_headers import Headers
from twisted.web.resource import Resource
from twisted.web.server import Site

from twisted_webtransport import EchoSession, WebTransportResource, error
from twisted_webtransport.testing._loopback import MemoryUDP

from ..support.case import Case
from ..support.certificates import Issued
from ..support.quic import RawQuic

OLD, CURRENT = (0x2B603742, 0xC671706A, 0x14E9CD29), (0x2C7CF000, 0x20B8933B)
ISSUED = Issued()


class RawServer(DatagramProtocol):
    """It sends the given SETTINGS, and accepts any request."""

    def __init__(self, clock, settings, answer):
        self.clock, self.settings, self.answer = clock, settings, answer
        self.quic = self.http = self.request = None
        self.resets = {}

    def datagramReceived(self, data, address):
        if self.quic is None:
            configuration = QuicConfiguration(
                is_client=False,
                alpn_protocols=["h3"],
                max_datagram_frame_size=65536,
                certificate=ISSUED.certificate,
                private_key=ISSUED.key,
            )
            first = pull_quic_header(Buffer(data=data), host_cid_length=8).destination_cid
            self.quic = QuicConnection(
                configuration=configuration, original_destination_connection_id=first
            )
        self.quic.receive_datagram(data, address, self.clock.seconds())
        while event := self.quic.next_event():
            self.handle(event)
        self.flush()

    def handle(self, event):
        settings = {8: 1, 0x33: 1, **self.settings}

        class HTTP(H3Connection):
            def _get_local_settings(self):
                return settings

        # Until the handshake is over, a client's close would not carry its code.
        if isinstance(event, events.HandshakeCompleted):
            self.http = HTTP(self.quic, enable_webtransport=True)
        elif isinstance(event, events.StreamReset):
            self.resets[event.stream_id] = event.error_code
        for each in self.http.handle_event(event) if self.http else ():
            if isinstance(each, HeadersReceived):
                self.request = dict(each.headers)
                self.http.send_headers(each.stream_id, [(b":status", b"200"), *self.answer])

    def flush(self):
        for data, address in self.quic.datagrams_to_send(self.clock.seconds()):
            self.transport.write(data, address)
        if self.quic._pacing_at is not None:
            self.clock.callLater(0.001, self.flush)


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

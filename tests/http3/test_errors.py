"""
What HTTP/3 must treat as an error, and key updates, in both roles against aioquic's own ends.
"""

from aioquic.tls import Epoch

from twisted_webtransport import CloseInfo, WebTransportSession, error
from twisted_webtransport._http3.quic import keys
from twisted_webtransport.testing._udp import MemoryUDP

from ..support import wire as w
from ..support.case import Case
from ..support.quic import RawQuic, RawServer

MESSAGE_ERROR, DATAGRAM_ERROR, AEAD_LIMIT_REACHED = 0x10E, 0x33, 0xF
CLOSE = w.close(7, b"why")


class EitherRole:
    """C{open} sets C{raw} to the peer, and returns our session."""

    def send(self, *frames, end=False):
        """In one packet."""
        for frame in frames:
            self.raw.http.send_data(0, frame, False)
        self.raw.quic.send_stream_data(0, b"", end)
        self.settle()

    @property
    def closeCode(self):
        event = self.raw.quic._close_event
        return event and event.error_code

    def test_streamCreditCapsules(self):
        """Either ends the session, and the error names it."""
        for name, kind in (("WT_MAX_STREAM_DATA", "3e"), ("WT_STREAM_DATA_BLOCKED", "42")):
            closed = self.open().whenClosed()
            self.send(bytes.fromhex(f"990b4d{kind} 02 04 01"))
            self.assertIn(name, str(self.fails(error.MalformedCapsule, closed)))
            self.assertEqual(self.raw.resets, {0: MESSAGE_ERROR})

    def test_quarterStreamID(self):
        """The largest is ignored, and the next ends the connection."""
        closed = self.open().whenClosed()
        for quarter, code in (("cfffffffffffffff", None), ("d000000000000000", DATAGRAM_ERROR)):
            self.raw.quic.send_datagram_frame(bytes.fromhex(quarter) + b"x")
            self.settle()
            self.assertEqual(self.closeCode, code)
        self.assertIn("cannot exist", str(self.fails(error.ProtocolViolation, closed)))

    def test_dataWithClose(self):
        """The stream is reset, and the application still gets the close."""
        for frames in ([CLOSE + b"\x00"], [CLOSE, b"\x00"], [CLOSE + CLOSE]):
            for end in (False, True):
                closed = self.open().whenClosed()
                self.send(*frames, end=end)
                self.assertEqual(self.raw.resets, {0: MESSAGE_ERROR})
                self.assertEqual(self.wait(closed), CloseInfo(7, "why", True))

    def test_emptyFrameAfterClose(self):
        """It is no data."""
        self.open()
        self.send(CLOSE, b"", end=True)
        self.assertEqual((self.raw.resets, self.raw.stops), ({}, {}))

    def keysUsed(self, session, packets, seconds):
        """Send packets so far apart, and count those that the peer gets under each key."""
        counts, keysOfPeer = {}, self.raw.quic._cryptos[Epoch.ONE_RTT]
        decrypt = keysOfPeer.decrypt_packet

        def counting(*args):
            result = decrypt(*args)
            counts[keysOfPeer.recv.secret] = counts.get(keysOfPeer.recv.secret, 0) + 1
            return result

        keysOfPeer.decrypt_packet = counting
        for _ in range(packets):
            if self.closeCode is None:
                session.sendDatagram(b"x")
                self.pause(seconds)
        del keysOfPeer.decrypt_packet
        return list(counts.values())

    def test_keyUpdate(self):
        """No key is used much past the threshold, and the session goes on."""
        self.assertLess(keys._UPDATE_AFTER, keys._GIVE_UP_AFTER)
        self.assertLess(keys._GIVE_UP_AFTER, 2**23)
        self.patch(keys, "_UPDATE_AFTER", 30)
        session = self.open()
        counts = self.keysUsed(session, 80, 0.004)
        self.assertGreaterEqual(len(counts), 3)
        self.assertLessEqual(max(counts), 32)
        self.send(CLOSE, end=True)
        self.assertEqual(self.wait(session.whenClosed()).code, 7)

    def test_peersKeyUpdate(self):
        """The count starts again when the peer updates."""
        self.patch(keys, "_UPDATE_AFTER", 50)
        session = self.open()
        for _ in range(4):
            self.raw.quic.request_key_update()
            self.raw.quic.send_ping(0)
            self.settle()
            self.assertEqual(len(self.keysUsed(session, 20, 0.004)), 1)

    def test_unacknowledgedKeyUpdate(self):
        """There is no second update, and the connection ends before the key's limit."""
        session = self.open()
        self.patch(keys, "_UPDATE_AFTER", 5)
        self.patch(keys, "_GIVE_UP_AFTER", 20)
        self.raw.quic.datagrams_to_send = lambda now: []
        closed = session.whenClosed()
        (count,) = self.keysUsed(session, 40, 0.004)
        self.assertEqual((count, self.closeCode), (21, AEAD_LIMIT_REACHED))
        self.assertIn("key update", str(self.fails(error.SessionAborted, closed)))


class Server(EitherRole, Case):
    def open(self):
        self.raw = RawQuic(self.serve(WebTransportSession, http3=True))
        self.assertEqual(self.raw.connect(), 200)
        return self.net.factory.openSessions[0]

    def settle(self):
        self.raw.settle()

    def pause(self, seconds):
        for data, _ in self.raw.quic.datagrams_to_send(self.net.clock.seconds()):
            self.raw.port.write(data)
        self.net.advance(seconds)

    def test_dataAfterClose(self):
        """
        When our half has ended and been acknowledged, only the peer's is left to stop.
        A client has closed its connection by then.
        """
        self.open()
        self.send(CLOSE)
        self.send(b"")
        self.assertEqual((self.raw.resets, self.raw.stops), ({}, {}))
        self.send(b"\x00")
        self.assertEqual(self.raw.stops, {0: MESSAGE_ERROR})


class Client(EitherRole, Case):
    def open(self):
        net = self.serve()
        self.raw = RawServer(net.clock, {0x20B8933B: 1}, [])
        net._udp = MemoryUDP(net.clock, 0.001, self.raw)
        session = self.wait(net.client(http3="only", verify=False).connect("https://localhost/"))
        self.settle()
        return session

    def settle(self):
        for _ in range(8):
            self.pause(0.002)

    def pause(self, seconds):
        self.raw.flush()
        self.net.advance(seconds)

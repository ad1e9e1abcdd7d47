"""
Work that HTTP/3 spares itself: on idle streams, padding and acknowledgements, and on each packet
of a turn.
"""

from aioquic.buffer import Buffer

from twisted_webtransport import EchoSession, Limits, WebTransportSession, error
from twisted_webtransport._http3 import codes

from ..support.case import Case
from ..support.harness import BIG, SMALL, WINDOW, Harness
from ..support.quic import ImperfectUDP, RawQuic, connectionOf

BIDI = b"\x40\x41\x00"


class WorkCase(Harness, Case):
    serverOptions = {"http3": True}
    clientOptions = {"http3": "only"}

    def raw(self, limits=SMALL):
        """A raw client, and the server's session and its end of stream 4, on which all is quiet."""
        ImperfectUDP(net := self.serve(WebTransportSession, http3=True, limits=limits))
        raw = RawQuic(net)
        self.assertEqual(raw.connect(), 200)
        session = self.net.factory.openSessions[0]
        raw.send(4, BIDI)
        return raw, session, self.wait(session.acceptBidirectionalStream())


class IdleStreams(WorkCase):
    def visits(self, idle):
        """How often aioquic looks at a stream in the server, during an echo."""
        client, server = self.start(EchoSession, limits=Limits())
        for _ in range(idle):
            stream = self.wait(client.openBidirectionalStream())
            stream.write(b"x")
            self.wait(stream.read())
        self.net.advance(1)
        quic, seen = connectionOf(server).quic, []
        visit = quic._write_stream_limits
        self.patch(quic, "_write_stream_limits", lambda **a: (seen.append(1), visit(**a)))
        self.assertEqual(self.echoed(client, BIG[:100_000]), BIG[:100_000])
        return len(seen)

    def test_costNothing(self):
        """Packets are built without a look at them."""
        self.assertLess(self.visits(50), 1.2 * self.visits(0))

    def test_unidirectional(self):
        """Our own stream is set aside too, once what it has sent has been acknowledged."""
        _, server = self.start(limits=Limits())
        for _ in range(20):
            self.wait(server.openUnidirectionalStream()).write(b"x")
        self.net.advance(1)
        server.sendDatagram(b"x")
        self.net.advance(1)
        self.assertEqual(connectionOf(server).quic._streams_queue, [])

    def lose(self, raw, action):
        """Lose all that the server sends for a while after this."""
        self.net._udp.loss = 1
        action()
        self.net.advance(0.1)
        self.net._udp.loss = 0
        for _ in range(5):
            self.net.advance(0.2)
            raw.settle()

    def test_lostData(self):
        """Data and a lone FIN are each sent again."""
        raw, _, stream = self.raw()
        self.lose(raw, lambda: stream.write(b"late"))
        self.assertEqual(raw.data[4], b"late")
        self.lose(raw, stream.finish)
        self.assertIn(4, raw.ended)

    def test_inFlight(self):
        """A reply that only awaits its acknowledgement is passed over, and sent again if lost."""
        raw, session, stream = self.raw()
        raw.send(4, b"", True)
        self.wait(stream.readAll(1))
        self.net.advance(1)
        raw.settle()
        quic, seen = connectionOf(session).quic, []
        visit = quic._write_stream_limits

        def replyAndPing():
            stream.write(b"reply")
            stream.finish()
            self.net.flush()
            self.patch(
                quic, "_write_stream_limits", lambda **a: (seen.append(a["stream"]), visit(**a))
            )
            connectionOf(session).probe()
            connectionOf(session).sendNow()
            self.assertNotIn(quic._streams[4], seen)

        self.lose(raw, replyAndPing)
        self.assertEqual(raw.data[4], b"reply")
        self.assertIn(4, raw.ended)
        self.assertNotIn(4, quic._streams)

    def test_lostEndings(self):
        """A reset and a stop are each sent again."""
        raw, _, stream = self.raw()
        self.lose(raw, lambda: stream.reset(1))
        self.assertEqual(raw.resets, {4: codes.toWire(1)})
        self.lose(raw, lambda: stream.stop(2))
        self.assertEqual(raw.stops, {4: codes.toWire(2)})

    def test_lostCredit(self):
        """Credit for a stream that was left unread is sent, and sent again."""
        raw, session, stream = self.raw()
        raw.send(4, BIG)
        self.lose(raw, lambda: stream.readExactly(WINDOW - len(BIDI)))
        self.assertGreater(session.statistics().bytesReceived, WINDOW)

    def test_peersStop(self):
        """It is answered with a reset."""
        raw, _, _ = self.raw()
        raw.quic.stop_stream(4, codes.toWire(3))
        raw.settle()
        self.assertEqual(raw.resets, {4: codes.toWire(3)})

    def test_forgotten(self):
        """Nothing is kept of one that ends, whenever it is read."""
        raw, session, stream = self.raw()
        stream.finish()
        raw.send(4, b"unread", True)
        quic = connectionOf(session).quic
        self.assertIn(quic._streams[4], quic._idleStreams)
        self.wait(stream.readAll(6))
        raw.settle()
        self.assertNotIn(4, quic._streams)
        self.assertNotIn(4, [each.stream_id for each in quic._idleStreams])


class AfterHandshake(WorkCase):
    def test_buffersAreFreed(self):
        for each in self.start():
            self.net.advance(1)
            self.assertEqual(connectionOf(each).quic._crypto_buffers, {})


class Padding(WorkCase):
    def test_skipped(self):
        """A run of padding is skipped up to the next frame, or to the packet's end."""
        quic = connectionOf(self.raw()[1]).quic
        for payload, end in ((b"\0", 1), (b"\0\1", 1), (bytes(9), 9), (b"\0\0\0\1\0", 3)):
            buffer = Buffer(data=payload)
            quic._handle_padding_frame(None, buffer.pull_uint_var(), buffer)
            self.assertEqual(buffer.tell(), end)


class Acknowledgements(WorkCase):
    """aioquic's own client says what it has had acknowledged."""

    def send(self, raw):
        """Send what the client has, and return the packets that come back with no time passing."""
        raw.packets.clear()
        for data, _ in raw.quic.datagrams_to_send(self.net.clock.seconds()):
            raw.port.write(data)
        self.net.clock.advance(0)
        return len(raw.packets)

    def assertAcknowledged(self, raw, expected=True):
        self.assertEqual(raw.quic._loss.bytes_in_flight == 0, expected)

    def test_besideStream(self):
        """A reply carries the request's acknowledgement, so that is one packet in all."""
        raw, _, stream = self.raw()
        stream.read().addCallback(stream.write)
        raw.quic.send_stream_data(4, b"request")
        self.assertEqual(self.send(raw), 1)
        self.assertAcknowledged(raw)
        self.net.advance(0.01)
        self.assertEqual((raw.data[4], len(raw.packets)), (b"request", 1))

    def test_besideDatagram(self):
        raw, session, _ = self.raw()
        session.datagramReceived = session.sendDatagram
        raw.quic.send_datagram_frame(b"\0request")
        self.assertEqual(self.send(raw), 1)
        self.assertAcknowledged(raw)
        self.assertEqual(raw.datagrams, [b"\0request"])

    def test_notInALargePacket(self):
        """A datagram that may be too large for the path does not take one down with it."""
        ImperfectUDP(net := self.serve(WebTransportSession, http3=True)).largest = 1200
        raw = RawQuic(net, rounds=2)
        self.assertEqual(raw.connect(), 200)
        [session] = net.factory.openSessions
        session.datagramReceived = lambda _: self.assertTrue(session.sendDatagram(bytes(1180)))
        raw.quic.send_datagram_frame(b"\0request")
        self.send(raw)
        net.advance(0.002)
        self.assertEqual(raw.datagrams, [])
        self.assertAcknowledged(raw)

    def test_quietConnection(self):
        """A ping is answered at once. Packets that follow it wait, to share an answer."""
        raw, _, _ = self.raw()
        self.net.advance(2)
        raw.settle()
        raw.quic.send_ping(0)
        self.assertEqual(self.send(raw), 1)
        self.assertAcknowledged(raw)
        for _ in range(3):
            raw.quic.send_ping(0)
            self.assertEqual(self.send(raw), 0)
        self.assertAcknowledged(raw, False)
        self.net.advance(0.002)
        self.assertEqual(len(raw.packets), 1)
        self.assertAcknowledged(raw)


class OneWayTraffic(WorkCase):
    """One end has nothing to send but acknowledgements, which the other does not acknowledge."""

    def assertNothingPilesUp(self, sessions):
        for each in sessions:
            self.assertTrue(each.isOpen)
            self.assertLessEqual(connectionOf(each).quic.unacknowledgedPackets, 20)

    def test_datagrams(self):
        for sender in range(2):
            sessions = self.start(limits=Limits())
            for _ in range(200):
                sessions[sender].sendDatagram(b"reading")
                self.net.advance(0.02)
            self.assertNothingPilesUp(sessions)

    def test_pings(self):
        sessions = self.start(limits=Limits())
        for _ in range(1000):
            self.net.advance(1)
        self.assertNothingPilesUp(sessions)


class OneTurn(WorkCase):
    def arrive(self, raw, session):
        """Hand the server what the client has to send, and do not let the reactor turn."""
        connection = connectionOf(session)
        raw.quic._loss._pacer.packet_time = None
        packets = raw.quic.datagrams_to_send(self.net.clock.seconds())
        for data, _ in packets:
            connection.receiveSome([(data, (connection.peer.host, connection.peer.port))])
        return len(packets)

    def test_joined(self):
        """A stream's packets are read as one chunk."""
        raw, session, stream = self.raw()
        reading = stream.read()
        raw.quic.send_stream_data(4, BIG[:5000])
        self.assertGreater(self.arrive(raw, session), 3)
        self.assertEqual(self.wait(reading), BIG[:5000])

    def test_onePassForAReply(self):
        """aioquic is asked for packets once, since asking is costly even when it has none."""
        raw, session, stream = self.raw()
        self.net.advance(1)
        quic, asked = connectionOf(session).quic, []
        build = quic.datagrams_to_send
        self.patch(quic, "datagrams_to_send", lambda now: asked.append(now) or build(now))
        stream.write(b"reply")
        self.net.flush()
        self.assertEqual(len(asked), 1)
        raw.settle()
        self.assertEqual(raw.data[4], b"reply")

    def test_streamsStayApart(self):
        """Each gets its own bytes and its own end."""
        raw, session, first = self.raw()
        raw.send(8, BIDI)
        second = self.wait(session.acceptBidirectionalStream())
        for streamID, data in ((4, BIG[:3000]), (8, BIG[3000:6000])):
            raw.quic.send_stream_data(streamID, data, True)
            self.arrive(raw, session)
        self.assertEqual(self.wait(first.readAll(3000)), BIG[:3000])
        self.assertEqual(self.wait(second.readAll(3000)), BIG[3000:6000])

    def test_connectionEnds(self):
        """Data that came just ahead of the connection's end is read."""
        raw, session, stream = self.raw()
        reading = stream.read()
        raw.quic.send_stream_data(4, b"last")
        self.arrive(raw, session)
        raw.quic.close()
        self.arrive(raw, session)
        self.assertEqual(self.successResultOf(reading), b"last")
        self.assertIsInstance(
            self.failureResultOf(session.whenClosed()).value, error.SessionAborted
        )

    def crossing(self, **options):
        """The server closes with the client's data received, and not yet handed on."""
        client, server = self.start()
        near, far = self.streams(client, server)
        self.net.advance(1)
        connection, receive = connectionOf(server), connectionOf(server).receiveSome

        def closeAfter(packets):
            patch.restore()
            count = receive(packets)
            server.close(**options)
            return count

        patch = self.patch(connection, "receiveSome", closeAfter)
        near.write(b"crossing")
        reading = far.read()
        return client.close(), reading

    def test_close(self):
        """It lets that data be read, so the sender's close succeeds."""
        closing, reading = self.crossing()
        self.assertEqual(self.wait(reading), b"crossing")
        self.wait(closing)

    def test_closeWithoutFlush(self):
        """It drops that data, so the sender's close fails."""
        closing, reading = self.crossing(flush=False)
        self.fails(error.SessionEnded, reading)
        self.fails(error.SessionAborted, closing)

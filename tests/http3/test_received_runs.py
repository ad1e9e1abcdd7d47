"""
Packets that are received in runs have just the effects that they have in aioquic's own hands.
"""

from random import Random

from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import QuicErrorCode
from aioquic.quic.recovery import QuicPacketNumberWindow

from twisted_webtransport import Limits
from twisted_webtransport._http3.quic import StreamDataReceived
from twisted_webtransport._http3.quic.runs.numbers import ReceivedNumbers
from twisted_webtransport._http3.quic.runs.payload import readStreamPayload

from ..support.case import Case
from ..support.packets import PING, Injector, ackFrame, onBothPaths, streamFrame

LIMITS = Limits(streamWindow=1000, maxStreamWindow=1000, sessionWindow=1500, maxDatagramSize=100)
DATA = bytes(range(250)) * 8


def piece(index, streamID=4, **options):
    """The frame with a stream's next hundred bytes, after `index` others."""
    start = 100 * index
    return streamFrame(streamID, 3 + start, DATA[start : start + 100], **options)


def pieces(*indexes, **options):
    return [piece(each, **options) for each in indexes]


def dataOf(outcome, streamID=4):
    chunks = [each for each in outcome["events"] if isinstance(each, StreamDataReceived)]
    return b"".join(each.data for each in chunks if each.stream_id == streamID)


class Payloads(Case):
    """The bytes are worked out from RFC 9000, 19.3 and 19.8."""

    def test_recognised(self):
        for ack in ("", "02 09 00 00 01", "02 4009 00 01 00 02 01", "03 09 00 00 01 05 00 00"):
            for frame, offset in (
                ("08 04 6162", 0),
                ("0a 04 02 6162", 0),
                ("0c 04 4100 6162", 256),
                ("0e 4004 80010000 02 6162", 65536),
            ):
                parts = readStreamPayload(bytes.fromhex(ack + frame))
                self.assertEqual(parts, (bytes.fromhex(ack), 4, offset, b"ab"))

    def test_others(self):
        for why, payload in {
            "no frame": "",
            "the stream's end": "09 04 61",
            "no data": "0c 04 01",
            "a frame after": "0a 04 01 61 01",
            "a frame before": "01 08 04 61",
            "data cut short": "0a 04 02 61",
            "an offset cut short": "0c 04 80 00",
            "only an ACK": "02 09 00 00 01",
            "more ranges than bytes": "02 09 00 ffffffffffffffff 00 08 04 61",
        }.items():
            self.assertIsNone(readStreamPayload(bytes.fromhex(payload)), why)


class SameEffects(Case):
    def sending(self, *payloads):
        return onBothPaths(lambda peer: peer.send(*payloads), LIMITS)

    def interrupted(self, interruption):
        """The outcome if something is done to a run's fourth packet, or in its place."""

        def program(peer):
            peer.send(*pieces(0, 1, 2))
            interruption(peer)
            peer.send(*pieces(4, 5, 6))

        return onBothPaths(program, LIMITS)

    def test_oneFrameForARun(self):
        """aioquic handles the first packet, each ACK, and the rest of the data as one frame."""
        peer, handled = Injector(True, LIMITS), []
        handle = peer.quic._payload_received
        peer.quic._payload_received = lambda *x: handled.append(x[1]) or handle(*x)
        self.patch(QuicConnection, "receive_datagram", lambda *_: self.fail("it stepped aside"))
        peer.send(piece(0), piece(1), ackFrame(3) + piece(2), piece(3, sized=False))
        self.assertEqual(dataOf(peer.outcome()), DATA[:400])
        joined = streamFrame(4, 103, DATA[100:400], sized=False)
        self.assertEqual(handled, [piece(0), ackFrame(3), joined])

    def test_otherFrames(self):
        """They keep their places among the data."""
        datagram, reset = b"\x30\0d", b"\x04\x08\x07\x40\x67"
        outcome = self.sending(
            *(*pieces(0, 1), datagram, *pieces(2, 3), piece(0, 8), reset, piece(4) + PING),
            *(piece(5), ackFrame(3), piece(6), piece(7), piece(8, fin=True)),
        )
        self.assertEqual((dataOf(outcome), outcome["events"][-1].end_stream), (DATA[:900], True))
        self.assertEqual(outcome["events"][1].data, b"\0d")

    def test_onlyAnAck(self):
        """It is not itself acknowledged, but it puts off the idle timeout."""
        self.assertIsNone(self.sending(ackFrame(3))["acknowledge at"])

    def test_gapInTheStream(self):
        outcome = self.sending(*pieces(0, 1, 4, 5, 6, 2, 3, 4, 7))
        self.assertEqual(dataOf(outcome), DATA[:800])

    def test_brokenRules(self):
        """Each closes the connection, and the data that came before is still delivered."""
        codes = QuicErrorCode
        for payloads, code, size in (
            (pieces(*range(11)), codes.FLOW_CONTROL_ERROR, 900),
            ([*pieces(*range(9), streamID=8), *pieces(*range(9))], codes.FLOW_CONTROL_ERROR, 500),
            ([piece(2, fin=True), *pieces(0, 1, 2, 3)], codes.FINAL_SIZE_ERROR, 300),
            ([*pieces(0, 1), ackFrame(999) + piece(2)], codes.PROTOCOL_VIOLATION, 200),
            ([*pieces(0, 1), b""], codes.PROTOCOL_VIOLATION, 200),
            ([*pieces(0, 1), piece(2)[:-1]], codes.FRAME_ENCODING_ERROR, 200),
            ([*pieces(0, 1), piece(0, streamID=3)], codes.STREAM_STATE_ERROR, 200),
        ):
            outcome = self.sending(*payloads)
            self.assertEqual((outcome["close"].error_code, dataOf(outcome)), (code, DATA[:size]))

    def test_reservedBits(self):
        outcome = self.interrupted(lambda peer: peer.deliver(peer.seal(piece(3), bits=0x08)))
        self.assertEqual(outcome["close"].error_code, QuicErrorCode.PROTOCOL_VIOLATION)

    def test_spinBit(self):
        def program(peer):
            peer.send(piece(0))
            peer.deliver(peer.seal(piece(1), bits=0x20))

        self.assertTrue(onBothPaths(program, LIMITS)["spin"])

    def test_forgery(self):
        outcome = self.interrupted(lambda peer: peer.deliver(peer.seal(piece(3))[:-1]))
        self.assertEqual(dataOf(outcome), DATA[:300])
        self.assertEqual(outcome["to acknowledge"], [True] * 3 + [False] + [True] * 3)

    def test_reorderedAndDuplicated(self):
        """A packet counts once, even if its number comes again with other frames."""

        def program(peer):
            packets = [peer.seal(each) for each in pieces(*range(6))]
            for index in (0, 1, 1, 2, 4, 5, 3, 4):
                peer.deliver(packets[index])
            peer.number -= 5
            peer.send(*[b"\x30\0d"] * 5)

        outcome = onBothPaths(program, LIMITS)
        self.assertEqual([each.data for each in outcome["events"]], [DATA[:600]])

    def test_keyUpdate(self):
        outcome = self.interrupted(lambda peer: (peer.updateKey(), peer.send(piece(3))))
        self.assertEqual((outcome["key"], dataOf(outcome)), (1, DATA[:700]))

    def test_newConnectionID(self):
        outcome = self.interrupted(lambda peer: (peer.changeConnectionID(), peer.send(piece(3))))
        self.assertEqual((outcome["changed id"], dataOf(outcome)), (True, DATA[:700]))

    def test_newAddress(self):
        """Until it is validated, its bytes are counted towards what we may send there."""

        def move(peer):
            peer.address = ("127.0.0.2", 9)
            peer.send(piece(3))

        address, received = self.interrupted(move)["paths"][0]
        self.assertEqual(address, ("127.0.0.2", 9))
        self.assertGreater(received, 400)

    def test_idleTimer(self):
        """It counts from a run's last packet, even if it fires before the run is finished."""
        peer = Injector(True, LIMITS)
        peer.send(piece(0))
        peer.now += peer.quic.idleTimeout - 1
        peer.send(piece(1))
        peer.quic.handle_timer(peer.now + 2)
        self.assertIsNone(peer.quic.closeEvent)


class Duplicates(Case):
    def test_sameAnswers(self):
        """Under loss, reordering and jumps, our record of numbers agrees with aioquic's."""
        chance, ours, theirs, newest = Random(0), ReceivedNumbers(), QuicPacketNumberWindow(), 0
        for _ in range(300):
            first = max(0, newest + chance.choice([1, 1, 2, 9, 700, -3, -100, -900]))
            stop = first + chance.choice([1, 1, 5, 64])
            ours.addRun(first, stop)
            for number in range(first, stop):
                theirs.add(number)
            newest = max(newest, stop - 1)
            near = range(max(0, newest - 600), newest + 3)
            self.assertEqual([n for n in near if n in ours], [n for n in near if n in theirs])

    def test_bounded(self):
        """A peer that skips every other number cannot make it grow."""
        numbers = ReceivedNumbers()
        for each in range(0, 10_000, 2):
            numbers.add(each)
        self.assertLessEqual(len(numbers._ranges), 64)

    def test_replay(self):
        """aioquic looks there, so a packet that comes again has no effect."""
        peer = Injector(True, LIMITS)
        packet = peer.seal(b"\x30\0once")
        peer.deliverTogether([packet, packet])
        self.assertEqual([each.data for each in peer.outcome()["events"]], [b"\0once"])


class ManyAtOnce(Case):
    def test_oneCall(self):
        """The packets that continue a run are taken in one call, up to a limit."""
        peer = Injector(True, Limits())
        packets = [peer.seal(streamFrame(4, 3 + each, b"x")) for each in range(100)]
        self.assertEqual(peer.deliverTogether(packets), [1, 64, 35])
        self.assertEqual(dataOf(peer.outcome()), b"x" * 100)

    def test_unusualPacket(self):
        """Whatever comes in the middle of them has the effect that it would have alone."""

        def afterwards(change):
            return lambda peer: change(peer) or peer.seal(piece(3))

        for why, (fourth, size) in {
            "a forgery": (lambda peer: peer.seal(piece(3))[:-1], 300),
            "an empty datagram": (lambda peer: b"", 300),
            "reserved bits": (lambda peer: peer.seal(piece(3), bits=0x08), 300),
            "a bad ACK": (lambda peer: peer.seal(ackFrame(999) + piece(3)), 300),
            "another frame": (lambda peer: peer.seal(piece(3) + PING), 700),
            "another address": (lambda peer: (peer.seal(piece(3)), ("127.0.0.1", 9)), 700),
            "a lost packet": (afterwards(lambda peer: peer.seal(PING) and None), 700),
            "a new key": (afterwards(Injector.updateKey), 700),
            "a new id": (afterwards(Injector.changeConnectionID), 700),
        }.items():

            def program(peer, fourth=fourth):
                packets = [*map(peer.seal, pieces(0, 1, 2)), fourth(peer)]
                peer.deliverTogether([*packets, *map(peer.seal, pieces(4, 5, 6))])

            self.assertEqual(dataOf(onBothPaths(program, LIMITS)), DATA[:size], why)

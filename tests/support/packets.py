"""
Packets with chosen frames, numbers and senders, given straight to a server's QUIC engine.
"""

from aioquic.quic.crypto import apply_key_phase, next_key_phase
from aioquic.tls import Epoch

from twisted_webtransport import WebTransportSession
from twisted_webtransport.testing import Loopback

from .quic import RawQuic
from .raw import CERTIFICATE
from .wire import varint

PING = b"\x01"
# What opens a bidirectional stream of session 0.
STREAM_HEADER = b"\x40\x41\x00"


def streamFrame(streamID, offset, data, *, fin=False, sized=True):
    length = varint(len(data)) if sized else b""
    return bytes([0x0C | 2 * sized | fin]) + varint(streamID) + varint(offset) + length + data


def ackFrame(number):
    return b"\x02" + varint(number) + b"\0\0\0"


class Injector:
    """
    A server's engine with streams 4 and 8 open, each at offset 3, and its client's keys.

    @ivar number: The next packet's number.
    """

    def __init__(self, usesRuns, limits):
        self.net = Loopback(WebTransportSession, http3=True, limits=limits, certificate=CERTIFICATE)
        raw = RawQuic(self.net, rounds=2)
        assert raw.connect() == 200
        for streamID in (4, 8):
            raw.quic.send_stream_data(streamID, STREAM_HEADER)
        raw.settle()
        connection = self.net.factory.openSessions[0]._sessionDriver.carrier._connection
        self.quic = connection.quic
        self.quic.usesRuns = usesRuns
        self.quic.sendWarningsTo(lambda text: None)
        self.address = (connection.peer.host, connection.peer.port)
        self.connectionID = self._firstID = self.quic.host_cid
        self.number = self._firstNumber = raw.quic._packet_number
        self.now = self.net.clock.seconds()
        self._key = raw.quic._cryptos[Epoch.ONE_RTT].send

    def updateKey(self):
        apply_key_phase(self._key, next_key_phase(self._key), "local_update")

    def changeConnectionID(self):
        self.connectionID = self.quic._host_cids[-1].cid

    def seal(self, payload, bits=0):
        """The next packet, with a four-byte number, and with these bits set in its first byte."""
        first = 0x43 | self._key.key_phase << 2 | bits
        header = bytes([first]) + self.connectionID + self.number.to_bytes(4, "big")
        self.number += 1
        return self._key.encrypt_packet(header, payload, self.number - 1)

    def deliver(self, packet, address=None):
        """Let a packet arrive, unless an earlier one has closed the connection."""
        self.deliverTogether([(packet, address or self.address)])

    def deliverTogether(self, packets):
        """Offer the engine all of these at once, as a server does with a connection's queue."""
        self.now += 0.0001
        packets = [each if isinstance(each, tuple) else (each, self.address) for each in packets]
        batches = []
        while packets and self.quic.closeEvent is None:
            batches.append(self.quic.receivePackets(packets, self.now))
            del packets[: batches[-1]]
        return batches

    def send(self, *payloads):
        for each in payloads:
            self.deliver(self.seal(each))

    def outcome(self):
        """All that the packets have done, in a form that two connections can be compared by."""
        quic, space = self.quic, self.quic._spaces[Epoch.ONE_RTT]
        events = list(iter(quic.next_event, None))
        # A new connection id is random.
        events = [type(each) if hasattr(each, "connection_id") else each for each in events]
        if quic.closeEvent is not None:
            return {"events": events, "close": quic.closeEvent}
        numbers = range(self._firstNumber, self.number)
        return {
            "events": events,
            "close": None,
            "to acknowledge": [each in space.ack_queue for each in numbers],
            "duplicates": [each in space.received_packets for each in numbers],
            "acknowledge at": space.ack_at,
            "largest": (space.largest_received_packet, space.largest_received_time),
            "acknowledged": space.largest_acked_packet,
            "idle at": quic._close_at,
            "credit": quic.bytesReceivedAndDelivered,
            "spin": quic._spin_bit,
            "key": quic._cryptos[Epoch.ONE_RTT].key_phase,
            "changed id": quic.host_cid != self._firstID,
            "paths": [(each.addr, each.bytes_received) for each in quic._network_paths],
        }


def onBothPaths(program, limits):
    """Run a function of an Injector with runs and without. Return the outcome, which must agree."""
    outcomes = []
    for usesRuns in (True, False):
        program(injector := Injector(usesRuns, limits))
        outcomes.append(injector.outcome())
    assert outcomes[0] == outcomes[1], outcomes
    return outcomes[0]

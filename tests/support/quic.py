"""
An HTTP/3 client and server that are aioquic's own, with none of our mending.
"""

from collections import defaultdict
from random import Random

from aioquic.buffer import Buffer
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import HeadersReceived
from aioquic.quic import events
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.packet import pull_quic_header
from twisted.internet.protocol import DatagramProtocol

from twisted_webtransport.testing._udp import MemoryUDP

from .certificates import Issued
from .raw import CONNECT

SERVER = ("127.0.0.1", 443)
ISSUED = Issued()


class ImperfectUDP(MemoryUDP):
    """
    It takes the place of a loopback's network.

    @ivar jitter: The most seconds that are added to a packet's latency.
    @ivar loss: The share of packets that are lost.
    @ivar largest: The size above which all are.
    """

    def __init__(self, net):
        super().__init__(net.clock, net._udp.latency, net._udp.listener)
        self.jitter, self.loss, self.largest = 0.0, 0.0, 65527
        self._random = Random(0)
        net._udp = self

    def carry(self, packets, arrive):
        random = self._random.random
        kept = [x for x in packets if len(x) <= self.largest and random() >= self.loss]
        for batch in [[each] for each in kept] if self.jitter else [kept]:
            self.clock.callLater(self.latency + self.jitter * random(), arrive, batch)

    def listen(self, listener):
        """Put this on the server's port, in place of what was there."""
        self.listener, listener.transport = listener, self
        for link in self.links:
            link.other.protocol = listener


class RawQuic:
    def __init__(self, net, rounds=8, **options):
        self.net, self.rounds = net, rounds
        settings = {"alpn_protocols": ["h3"], "verify_mode": 0, "max_datagram_frame_size": 65536}
        self.quic = QuicConnection(configuration=QuicConfiguration(**{**settings, **options}))
        self.http = H3Connection(self.quic, enable_webtransport=True)
        self.data, self.packets, self.datagrams = defaultdict(bytes), [], []
        self.statuses, self.resets, self.stops, self.ended = {}, {}, {}, set()
        self.port = net._udp.connect(SERVER, self)
        self.quic.connect(SERVER, net.clock.seconds())
        self.settle()

    @property
    def closeCode(self):
        return self.quic._close_event and self.quic._close_event.error_code

    def datagramReceived(self, data, address):
        self.packets.append(data)
        self.quic.receive_datagram(data, SERVER, self.net.clock.seconds())
        while event := self.quic.next_event():
            if isinstance(event, events.StreamDataReceived):
                self.data[event.stream_id] += event.data
                self.ended.update([event.stream_id] * event.end_stream)
            elif isinstance(event, (events.StreamReset, events.StopSendingReceived)):
                kind = self.resets if isinstance(event, events.StreamReset) else self.stops
                kind[event.stream_id] = event.error_code
            elif isinstance(event, events.DatagramFrameReceived):
                self.datagrams.append(event.data)
            if getattr(event, "stream_id", None) in (*self.statuses, 3, 7, 11):
                for each in self.http.handle_event(event):
                    if isinstance(each, HeadersReceived):
                        self.statuses[each.stream_id] = int(each.headers[0][1])

    def settle(self):
        """Exchange packets until both ends are quiet."""
        quiet = 0
        while quiet < self.rounds:
            packets = self.quic.datagrams_to_send(self.net.clock.seconds())
            for data, _ in packets:
                self.port.write(data)
            quiet = 0 if packets else quiet + 1
            self.net.advance(0.002)

    def connect(self, streamID=0, **pseudo):
        fields = {**CONNECT, **{f":{name}": value for name, value in pseudo.items()}}
        self.statuses[streamID] = None
        self.http.send_headers(streamID, [(k.encode(), v.encode()) for k, v in fields.items() if v])
        self.settle()
        return self.statuses[streamID]

    def send(self, streamID, data, end=False):
        self.quic.send_stream_data(streamID, data, end)
        self.settle()


class RawServer(DatagramProtocol):
    """It sends the given SETTINGS, and accepts any request."""

    def __init__(self, clock, settings, answer):
        self.clock, self.settings, self.answer = clock, settings, answer
        self.quic = self.http = self.request = None
        self.resets, self.stops = {}, {}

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
        elif isinstance(event, events.StopSendingReceived):
            self.stops[event.stream_id] = event.error_code
        for each in self.http.handle_event(event) if self.http else ():
            if isinstance(each, HeadersReceived):
                self.request = dict(each.headers)
                self.http.send_headers(each.stream_id, [(b":status", b"200"), *self.answer])

    def flush(self):
        for data, address in self.quic.datagrams_to_send(self.clock.seconds()):
            self.transport.write(data, address)
        if self.quic._pacing_at is not None:
            self.clock.callLater(0.001, self.flush)


def connectionOf(session):
    return session._sessionDriver.carrier._connection

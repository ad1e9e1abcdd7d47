"""
A simulated bottleneck, on which senders run our loss recovery, pacing and congestion control.

Packets are only numbers and sizes, so a minute of a path takes a second or two.
"""

import heapq
import itertools
from math import inf
from random import Random

from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.packet import QuicPacketType
from aioquic.quic.packet_builder import QuicSentPacket
from aioquic.quic.rangeset import RangeSet
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.tls import Epoch

from twisted_webtransport._http3.quic.congestion import registeredName
from twisted_webtransport._http3.quic.mtu import BASE_SIZE, PathMTU
from twisted_webtransport._http3.quic.recovery import Recovery

# How long a receiver holds an acknowledgement, as aioquic does.
ACK_DELAY = 0.001


class Bottleneck:
    """
    One link, with a queue that drops what does not fit. Acknowledgements are never lost.

    @ivar rate: In bytes a second.
    @ivar loss: The share of packets that are lost at random, after the queue.
    @ivar jitter: The most seconds that are added to a packet's journey.
    @ivar waits: How long each packet of the latest run spent in the queue.
    @param queue: Its size, as a multiple of the bandwidth-delay product.
    """

    def __init__(self, megabits, rtt=0.05, queue=1.0, loss=0.0, jitter=0.0, seed=0):
        self.rate, self.rtt, self.loss, self.jitter = megabits * 1e6 / 8, rtt, loss, jitter
        self.capacity = queue * self.rate * rtt
        self.random = Random(seed)
        self.now = self._freeAt = 1.0
        self.flows, self.waits = [], []
        self._events, self._order = [], itertools.count()

    def at(self, when, call, *arguments):
        heapq.heappush(self._events, (when, next(self._order), call, arguments))

    def add(self, name, offered=inf):
        """Start a flow, at some moment in the next round trip."""
        flow = Flow(self, name, offered)
        self.flows.append(flow)
        self.at(self.now + self.rtt * self.random.random(), flow.send)
        return flow

    def carry(self, flow, number):
        wait = max(self._freeAt - self.now, 0)
        if wait * self.rate > self.capacity:
            return
        self.waits.append(wait)
        self._freeAt = self.now + wait + BASE_SIZE / self.rate
        if self.random.random() >= self.loss:
            delay = self.rtt / 2 + self.jitter * self.random.random()
            self.at(self._freeAt + delay, flow.receive, number)

    def run(self, seconds):
        """Let time pass, and return the share of the link's rate that each flow received."""
        end, self.waits = self.now + seconds, []
        before = [each.received for each in self.flows]
        while self._events and self._events[0][0] <= end:
            self.now, _, call, arguments = heapq.heappop(self._events)
            call(*arguments)
        self.now = end
        return [
            (flow.received - earlier) / (self.rate * seconds)
            for flow, earlier in zip(self.flows, before, strict=True)
        ]


class Flow:
    """A sender and its receiver."""

    def __init__(self, link, name, offered):
        self.link = link
        configuration = QuicConfiguration(
            is_client=False,
            congestion_control_algorithm=registeredName(name),
            max_datagram_size=BASE_SIZE,
        )
        self.recovery = Recovery(configuration, self._probe, PathMTU())
        self.controller = self.recovery._cc
        self._space = QuicPacketSpace(is_application_data=True)
        self.recovery.spaces, self.recovery.handshake_confirmed = [self._space], True
        self.sent = self.received = 0
        self._offered, self._nextDataAt, self._wakeAt = offered, link.now, inf
        self._probing = False
        self._numbers = itertools.count()
        self._unacknowledged, self._largest = [], 0

    def offer(self, rate):
        """Have the application write this many bytes a second from now on."""
        self._offered, self._nextDataAt = rate, self.link.now if rate else inf
        self.send()

    def _probe(self):
        self._probing = True

    def send(self):
        now, recovery, readyAt = self.link.now, self.recovery, None
        while self._probing or recovery.bytes_in_flight + BASE_SIZE <= recovery.congestion_window:
            if not self._probing:
                waiting = self._nextDataAt > now
                readyAt = self._nextDataAt if waiting else recovery._pacer.next_send_time(now)
                if readyAt is not None:
                    break
            self._sendPacket(now)
        timeout = recovery.get_loss_detection_time(amplification_limited=False)
        wakeAt = max(min(readyAt or inf, timeout or inf), now + 1e-6)
        if wakeAt < self._wakeAt:
            self._wakeAt = wakeAt
            self.link.at(wakeAt, self._wake)

    def _sendPacket(self, now):
        packet = QuicSentPacket(
            epoch=Epoch.ONE_RTT,
            in_flight=True,
            is_ack_eliciting=True,
            is_crypto_packet=False,
            packet_number=next(self._numbers),
            packet_type=QuicPacketType.ONE_RTT,
            sent_time=now,
            sent_bytes=BASE_SIZE,
        )
        self.recovery.on_packet_sent(packet=packet, space=self._space)
        self.recovery._pacer.update_after_send(now)
        self.sent += BASE_SIZE
        self._probing = False
        if self._offered:
            self._nextDataAt += BASE_SIZE / self._offered
        self.link.carry(self, packet.packet_number)

    def _wake(self):
        now = self.link.now
        if now == self._wakeAt:
            self._wakeAt = inf
            if (self.recovery.get_loss_detection_time(amplification_limited=False) or inf) <= now:
                self.recovery.on_loss_detection_timeout(now=now)
            self.send()

    def receive(self, number):
        self.received += BASE_SIZE
        if not self._unacknowledged:
            self.link.at(self.link.now + ACK_DELAY, self._acknowledge)
        self._unacknowledged.append(number)
        self._largest = max(self._largest, number)

    def _acknowledge(self):
        ranges = RangeSet()
        for number in (*self._unacknowledged, self._largest):
            ranges.add(number)
        self._unacknowledged = []
        self.link.at(self.link.now + self.link.rtt / 2, self._acknowledged, ranges)

    def _acknowledged(self, ranges):
        self.recovery.on_ack_received(
            ack_rangeset=ranges, ack_delay=0, now=self.link.now, space=self._space
        )
        self.send()

"""
Pacing at the rate that BBR asks for.
"""

from __future__ import annotations

from ..runs.pacer import BurstPacer
from .bbr import BBR


class RatePacer(BurstPacer):
    """
    Keeps to a controller's C{pacingRate}.

    aioquic's pacer lets a packet go as soon as the bucket holds any time at all, and forgives the
    rest. So each acknowledgement releases a packet early, and only the window holds the sender
    back. BBR's window is twice what the path holds, so that would keep a queue standing. Here the
    bucket goes into debt instead.
    """

    def __init__(self, controller: BBR) -> None:
        super().__init__(max_datagram_size=controller.packetSize)
        self._controller = controller
        self._firstPacketSize = controller.packetSize

    def update_rate(self, congestion_window: int, smoothed_rtt: float) -> None:
        # The base class spreads a window over the time that it is given, and takes every packet
        # to be of the first size.
        seconds = smoothed_rtt
        if rate := self._controller.pacingRate:
            seconds = congestion_window / rate * self._controller.packetSize / self._firstPacketSize
        super().update_rate(congestion_window, seconds)

    def allowance(self, wanted: int, now: float) -> int:
        return max(0, super().allowance(wanted, now))

    def spend(self, packets: int) -> None:
        # Acknowledgements are sent whatever the pace, so they could run up a debt without end.
        each = self.packet_time or 0.0
        self.bucket_time = max(-each, self.bucket_time - packets * each)

    def update_after_send(self, now: float) -> None:
        self.update_bucket(now)
        self.spend(1)

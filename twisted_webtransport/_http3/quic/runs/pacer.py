"""
Pacing in bursts. Each wake-up costs as much as many packets, so a sender should wake seldom.
"""

from __future__ import annotations

from math import ceil

from aioquic.quic.recovery import QuicPacketPacer

# A fast sender's burst is what it may send in this time, up to this many packets: about the
# 64 KiB that a TCP sender hands to its network card at once.
_BURST_SECONDS = 0.004
_MOST_BURST_PACKETS = 44
# A reactor rounds a wait up to a whole number of these seconds.
_TIMER_STEP = 0.001
# The most seconds between bursts.
_LONGEST_REST = 0.008


class BurstPacer(QuicPacketPacer):
    """
    aioquic's pacer, at the same rate, asked about many packets at once.

    It is a bucket of time, which fills as time passes. Each packet takes C{packet_time} from it.
    """

    def update_rate(self, congestion_window: int, smoothed_rtt: float) -> None:
        saved = self.bucket_time
        super().update_rate(congestion_window, smoothed_rtt)
        longestBurst = _MOST_BURST_PACKETS * (self.packet_time or 0.0)
        # As in aioquic, a burst is at most a quarter of the window.
        burst = min(_BURST_SECONDS, longestBurst, smoothed_rtt / 4)
        self.bucket_max = max(self.bucket_max, burst)
        self.bucket_time = min(saved, self.bucket_max)

    def allowance(self, wanted: int, now: float) -> int:
        """How many of C{wanted} packets may go now."""
        if self.packet_time is None:
            return wanted
        self.update_bucket(now)
        return min(wanted, ceil(self.bucket_time / self.packet_time))

    def spend(self, packets: int) -> None:
        self.bucket_time = max(0.0, self.bucket_time - packets * (self.packet_time or 0.0))

    def rest(self, roundTrip: float) -> float:
        """
        How many seconds a sender may leave between bursts, or 0. The bucket must not overflow even
        if the timer is late, and the window must not lie unused for much of a round trip.
        """
        seconds = min(_LONGEST_REST, self.bucket_max - _TIMER_STEP, roundTrip / 8)
        return seconds if seconds >= _TIMER_STEP else 0.0

"""
Measuring the rate at which a path delivers (draft-ietf-ccwg-bbr, "Delivery Rate Samples").

Each send notes how much had been delivered by then. When it is acknowledged, what has been
delivered since, over the time that took, is one sample of the rate.

A run of packets may be sent as one record and acknowledged as several. So sends are known by
their time and counted in bytes, and packet numbers play no part.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(slots=True)
class Send:
    """
    The packets that left at one moment, and the connection's totals at that moment.

    @ivar deliveredAt: When C{delivered} had last grown.
    @ivar previousSentAt: When the newest of the delivered packets had been sent.
    @ivar inFlight: The bytes in flight, these packets included.
    @ivar unsettled: How many of its bytes are still neither acknowledged nor lost.
    """

    sentAt: float
    delivered: int
    deliveredAt: float
    previousSentAt: float
    lost: int
    appLimited: bool
    inFlight: int = 0
    unsettled: int = 0


@dataclass(slots=True)
class Sample:
    """
    What an acknowledgement says of the path.

    @ivar send: The newest send that it acknowledges.
    @ivar rate: In bytes a second.
    @ivar delivered: The bytes delivered since that send.
    @ivar acknowledged: The bytes delivered since the previous sample.
    """

    send: Send
    rate: float
    delivered: int
    acknowledged: int


class DeliveryMeter:
    """
    Counts delivered and lost bytes. It holds at most one L{Send} for each packet in flight.
    """

    def __init__(self) -> None:
        self.delivered = 0
        self.lost = 0
        self._sends: dict[float, Send] = {}
        self._deliveredAt = 0.0
        self._newestSentAt = 0.0
        self._appLimitedUntil = -1
        # What has been acknowledged since the last sample.
        self._newest: Send | None = None
        self._acknowledged = 0

    @property
    def appLimited(self) -> bool:
        """Whether what is sent now will measure the sender's own rate, and not the path's."""
        return self.delivered <= self._appLimitedUntil

    def markAppLimited(self, inFlight: int) -> None:
        """Note that the path was left unfilled. That shows until what is in flight has arrived."""
        self._appLimitedUntil = self.delivered + inFlight

    def onSent(self, now: float, size: int, alreadyInFlight: int) -> None:
        if not alreadyInFlight:
            # Time spent idle is no part of any sample.
            self._deliveredAt = self._newestSentAt = now
        send = self._sends.get(now)
        if send is None:
            send = self._sends[now] = Send(
                sentAt=now,
                delivered=self.delivered,
                deliveredAt=self._deliveredAt,
                previousSentAt=self._newestSentAt,
                lost=self.lost,
                appLimited=self.appLimited,
            )
        send.inFlight = alreadyInFlight + size
        send.unsettled += size

    def settle(self, sentAt: float, size: int) -> Send:
        """Stop waiting for some of a send's bytes."""
        send = self._sends[sentAt]
        send.unsettled -= size
        if send.unsettled <= 0:
            del self._sends[sentAt]
        return send

    def onLost(self, sentAt: float, size: int) -> Send:
        self.lost += size
        return self.settle(sentAt, size)

    def onAcknowledged(self, now: float, sentAt: float, size: int) -> None:
        send = self.settle(sentAt, size)
        self.delivered += size
        self._acknowledged += size
        self._deliveredAt = now
        if self._newest is None or sentAt > self._newest.sentAt:
            self._newest = send
            self._newestSentAt = max(self._newestSentAt, sentAt)

    def takeSample(self, minRTT: float) -> Sample | None:
        """Sum up what has been acknowledged since the last call, if anything has."""
        send, acknowledged = self._newest, self._acknowledged
        if send is None:
            return None
        self._newest, self._acknowledged = None, 0
        # Acknowledgements that bunch up would suggest a rate above that at which we sent.
        sending = send.sentAt - send.previousSentAt
        acknowledging = self._deliveredAt - send.deliveredAt
        delivered = self.delivered - send.delivered
        return Sample(
            send, delivered / max(sending, acknowledging, minRTT), delivered, acknowledged
        )

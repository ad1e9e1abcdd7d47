"""
Checking the choice of dialect against the capsules that arrive.

Drafts disagree on which WT_STREAM type is FIN, and a wrong guess would end
each stream after its first capsule. Two capsules on one stream settle it, as
the first cannot have been a FIN. Until then, a FIN waits one round trip.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..error import DialectMismatch, StreamStateViolation
from .dialects import DRAFT_14, DRAFT_16, NODE, Dialect
from .negotiation import Choice
from .streams import FIN_UNCONFIRMED, OPEN, CapsuleStream

if TYPE_CHECKING:
    from .session import CapsuleSession


class DialectDetector:
    """
    @ivar unsure: Which type is FIN has not been settled.
    @ivar repeatsCredit: The peer has restated a stream's limit, as Node does.
    """

    def __init__(
        self,
        session: CapsuleSession,
        choice: Choice,
        afterRoundTrip: Callable[[Callable[[], None]], None],
    ) -> None:
        self._session = session
        self._afterRoundTrip = afterRoundTrip
        self._heldFins: list[CapsuleStream] = []
        self.choice = choice
        self.unsure = not choice.declared
        self.repeatsCredit = False

    @property
    def _changeable(self) -> bool:
        return self.choice.guessed and not self._session.output.sentStreamCapsule

    def holdFin(self, stream: CapsuleStream) -> None:
        """Hold back what looks like this stream's FIN."""
        stream.receiving = FIN_UNCONFIRMED
        if not self._heldFins:
            self._afterRoundTrip(self.confirm)
        self._heldFins.append(stream)
        # Sending stream data now would commit us.
        if self._changeable:
            self._session.output.hold()

    def confirm(self) -> None:
        for stream in self._settle():
            if stream.receiving is FIN_UNCONFIRMED:
                self._session.finish(stream)

    def _settle(self) -> list[CapsuleStream]:
        self.unsure = False
        self._session.output.resume()
        doubted, self._heldFins = self._heldFins, []
        return doubted

    def mismatch(self, evidence: str) -> StreamStateViolation:
        if self.choice.dialect.negotiated:
            return StreamStateViolation(evidence)
        return DialectMismatch(evidence, self.choice.dialect.name, self._reversed().name)

    def _reversed(self) -> Dialect:
        return DRAFT_14 if self.choice.dialect is DRAFT_16 else DRAFT_16

    def _switch(self, likely: Dialect, evidence: str) -> None:
        self.choice = Choice(likely, evidence, guessed=True)
        self._session.switchTo(likely)

    def streamWentOn(self, stream: CapsuleStream) -> None:
        evidence = f"stream {stream.id} went on after what looked like its FIN"
        if not self._changeable or self.choice.dialect.clientBit:
            raise self.mismatch(evidence)
        self._switch(self._reversed(), evidence)
        # Each stream has had one capsule at most, and we misread them all.
        finished = [s for s in self._session.streams.values() if s.begun and s.receiving is OPEN]
        for each in self._settle():
            if each.receiving is FIN_UNCONFIRMED:
                each.receiving = OPEN
                each.consumed(0)
        for each in finished:
            if each.receiving is OPEN:
                self._session.finish(each)

    def sessionBlocked(self) -> None:
        """
        Node's server, when it routes by path, states a small session window and
        keeps a large one, so its first grant is never due. It takes data as it
        arrives, so a grant that has not come in two round trips is not coming.
        """
        session = self._session
        credit, window = session.output.credit, session.dialect.unstatedWindow
        if not (window and session.client and credit.limit == session.first.sessionData < window):
            return

        def assume() -> None:
            if self.repeatsCredit and credit.limit == session.first.sessionData:
                credit.limit, credit.assumed = window, True
                session.output.sessionCreditArrived()

        # The first ping may go out ahead of the data, so it does not count.
        again = self._afterRoundTrip
        again(lambda: again(lambda: again(assume)))

    def peerOpenedOurStream(self, evidence: str) -> None:
        # From a peer that has numbered a stream rightly, this is a plain fault.
        if self.choice.dialect.negotiated or any(
            each.incoming.received or each.outgoing.used
            for each in (self._session.bidirectional, self._session.unidirectional)
        ):
            raise StreamStateViolation(evidence)
        likely = DRAFT_14 if self.choice.dialect.clientBit else NODE
        if not self._changeable:
            raise DialectMismatch(evidence, self.choice.dialect.name, likely.name)
        self._switch(likely, evidence)

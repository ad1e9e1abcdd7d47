"""
Checking the choice of dialect against the capsules that arrive.

The drafts disagree on which of the two WT_STREAM types ends a stream (FIN), and a peer need
not say which draft it follows. Trusting a wrong guess would silently cut each stream short
after its first capsule.

So while there is doubt, an apparent FIN is kept from the application for one round trip. A
second capsule on any stream ends the doubt, as the first cannot have been a FIN. If the
round trip brings no such evidence, the choice stands.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from .._common.cycles import doNothing, weakly
from ..error import DialectMismatch, StreamStateViolation
from .dialects import DRAFT_14, DRAFT_16, NODE, Dialect
from .negotiation import Choice
from .streams import FIN_UNCONFIRMED, OPEN, CapsuleStream

if TYPE_CHECKING:
    from .session import CapsuleSession


class DialectDetector:
    """
    Watches one session for signs that its dialect is wrong.

    A wrong dialect is replaced only if it was a guess and we have sent no WT_STREAM in it.
    Otherwise the session fails, with an error that names the likely dialect.

    @ivar unsure: Whether it is still in doubt which type is FIN.
    @ivar repeatsCredit: Whether the peer has restated a stream's limit, as the Node package
        does.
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
        self._ended = False
        self.choice = choice
        self.unsure = not choice.declared
        self.repeatsCredit = False

    @property
    def _canSwitch(self) -> bool:
        return self.choice.guessed and not self._session.output.sentStreamCapsule

    def holdFin(self, stream: CapsuleStream) -> None:
        """Keep what looks like this stream's FIN from its reader, for up to a round trip."""
        stream.receiving = FIN_UNCONFIRMED
        if not self._heldFins:
            self._afterRoundTrip(self.confirm)
        self._heldFins.append(stream)
        # Stream data that we sent now would rule out a switch of dialect.
        if self._canSwitch:
            self._session.output.pauseStreams()

    def confirm(self) -> None:
        """Accept the current dialect, and deliver the FINs that were held."""
        if self._ended:
            return
        for stream in self._endDoubt():
            if stream.receiving is FIN_UNCONFIRMED:
                self._session.finish(stream)

    def _endDoubt(self) -> list[CapsuleStream]:
        """Let streams send again, and return those whose FIN was held."""
        self.unsure = False
        self._session.output.resumeStreams()
        doubted, self._heldFins = self._heldFins, []
        return doubted

    def breakCycles(self) -> None:
        """The session has ended, though a round trip may yet call C{confirm}."""
        self._session = weakly(self._session)
        self._ended = True
        self._afterRoundTrip = doNothing
        self._heldFins = []

    def mismatch(self, evidence: str) -> StreamStateViolation:
        """Make the error for a fault that the wrong FIN type could explain."""
        if self.choice.dialect.negotiated:
            return StreamStateViolation(evidence)
        return DialectMismatch(evidence, self.choice.dialect.name, self._withOtherFin().name)

    def _withOtherFin(self) -> Dialect:
        return DRAFT_14 if self.choice.dialect is DRAFT_16 else DRAFT_16

    def _switch(self, likely: Dialect, evidence: str) -> None:
        self.choice = Choice(likely, evidence, guessed=True)
        self._session.switchTo(likely)

    def continuedAfterFin(self, stream: CapsuleStream) -> None:
        """Switch to the other FIN type, as a stream outlived its held FIN. Raise if we cannot."""
        evidence = f"stream {stream.id} went on after what looked like its FIN"
        if not self._canSwitch or self.choice.dialect.clientBit:
            raise self.mismatch(evidence)
        self._switch(self._withOtherFin(), evidence)
        # Each stream has had one capsule at most, and we read each the wrong way round:
        # those that looked open have finished, and those that looked finished are open.
        finished = [s for s in self._session.streams.values() if s.begun and s.receiving is OPEN]
        for each in self._endDoubt():
            if each.receiving is FIN_UNCONFIRMED:
                each.receiving = OPEN
                # Check for a grant of credit, as none is made while a FIN is held.
                each.consumed(0)
        for each in finished:
            if each.receiving is OPEN:
                self._session.finish(each)

    def sessionBlocked(self) -> None:
        """
        Work around a Node server that will never grant more session credit.

        When that server routes by path, it states a small session window but keeps a large
        one, so its first grant never falls due. It reads data as it arrives, so if no grant
        has come in two round trips, we assume the large window.
        """
        session = self._session
        credit, window = session.output.credit, session.dialect.unstatedWindow
        if not window or not session.client:
            return
        stated = session.first.sessionData
        if credit.limit != stated or stated >= window:
            return

        def assume() -> None:
            if self.repeatsCredit and credit.limit == session.first.sessionData:
                credit.limit, credit.assumed = window, True
                session.output.sessionCreditArrived()

        # Wait for three pings, as the first may go out ahead of the data and so does not count.
        again = self._afterRoundTrip
        again(lambda: again(lambda: again(assume)))

    def peerOpenedOurStream(self, evidence: str) -> None:
        """
        Handle a new stream whose id is one that only we may open.

        The Node package swaps the client's ids with the server's, so on a session's first
        stream this is a sign of the wrong dialect. Switch if we can, and otherwise raise.
        """
        hasHadStreams = any(
            each.incoming.received or each.outgoing.used
            for each in (self._session.bidirectional, self._session.unidirectional)
        )
        if self.choice.dialect.negotiated or hasHadStreams:
            raise StreamStateViolation(evidence)
        likely = DRAFT_14 if self.choice.dialect.clientBit else NODE
        if not self._canSwitch:
            raise DialectMismatch(evidence, self.choice.dialect.name, likely.name)
        self._switch(likely, evidence)

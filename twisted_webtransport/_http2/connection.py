"""
An HTTP/2 connection as a Twisted Protocol: what the client and the server share.
"""

from __future__ import annotations

from collections.abc import Callable

from h2 import events
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError
from h2.settings import SettingCodes
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import Protocol

from .._capsules.dialects import Dialect
from .._capsules.negotiation import advertise
from .._carrier.budget import STREAM_COST, Budget, streamLimit
from .._carrier.interface import Fields
from .._carrier.limits import Limits
from .._common.log import log
from .._link.receipts import discardedBy
from .._link.tcp import TCPLink
from ..error import LimitExceeded, ProtocolViolation, SessionAborted
from .channel import Channel
from .concurrency import ConcurrencyLimit
from .engine import Engine
from .frames import (
    BAD_HEADERS,
    WTHEADERS_STREAM_ERROR,
    PlainData,
    StreamFault,
    StreamRequested,
    errorName,
)

# The window that HTTP/2 gives a stream until SETTINGS say otherwise.
_DEFAULT_WINDOW = 65535


class Connection(TCPLink, Protocol):
    """
    Hands each of the engine's events to the L{Channel} that owns the stream.

    A fault on one stream, or a crash in its channel, ends that channel alone. Flushing,
    pings and the count of wasted frames are inherited from L{TCPLink}.

    @ivar dialect: The configured dialect, which may be "auto". Each session has its own
        choice.
    @ivar ownStreams: How many of the channels are on streams that this end opened.
    @ivar maxConcurrent: How many streams the peer may have open at once.
    @ivar streamWindow: The receive window that each HTTP/2 stream starts with.
    @ivar wideWindow: The receive window of the connection, and of a stream that carries
        capsules. It can be large, because the sessions' own credit bounds what is buffered.
    @ivar lastStreamID: The last stream that our graceful GOAWAY accepted, once that is
        sent.
    """

    name = "an HTTP/2 connection"

    __slots__ = (
        "_livenessStarted",
        "_startedAt",
        "channels",
        "dialect",
        "engine",
        "lastStreamID",
        "maxConcurrent",
        "ownStreams",
        "peerGoingAway",
        "slots",
        "streamWindow",
        "trace",
        "wideWindow",
    )

    def __init__(
        self,
        clock: IReactorTime,
        limits: Limits,
        dialect: Dialect,
        trace: Callable[[str], object] | None,
        *,
        client: bool,
    ) -> None:
        super().__init__(clock, limits, Budget(limits.connectionBuffer), client=client)
        self.dialect = dialect
        self.trace = trace
        self.channels: dict[int, Channel] = {}
        self.ownStreams = 0
        self.slots = ConcurrencyLimit(self)
        self.peerGoingAway = False
        self.lastStreamID: int | None = None
        # Never below the default, which the peer may use until it has read our SETTINGS.
        self.streamWindow = max(limits.streamWindow, _DEFAULT_WINDOW)
        self.wideWindow = max(limits.connectionBuffer, 2 * self.streamWindow)
        self.maxConcurrent = streamLimit(limits) + (0 if client else limits.maxSessions)
        if client or dialect.wtheaders:
            # With WTHEADERS, HTTP/2's stream count and window are the only credit, so together
            # they must fit half the budget. A client may not yet know that it will use WTHEADERS.
            half = limits.connectionBuffer // 2
            fit = max(2, half // (_DEFAULT_WINDOW + STREAM_COST))
            self.maxConcurrent = min(self.maxConcurrent, fit)
            each = half // self.maxConcurrent - STREAM_COST
            self.streamWindow = max(min(self.streamWindow, each), _DEFAULT_WINDOW)
        settings: dict[int, int] = {
            **({SettingCodes.ENABLE_PUSH: 0} if client else {}),
            SettingCodes.MAX_CONCURRENT_STREAMS: self.maxConcurrent,
            SettingCodes.INITIAL_WINDOW_SIZE: self.streamWindow,
            SettingCodes.MAX_HEADER_LIST_SIZE: limits.maxHeaderSize,
            **advertise(dialect, client, limits),
        }
        self.engine = Engine(client, settings, self.wideWindow, self.outgoing)
        self._livenessStarted = False
        self._startedAt = self.liveness.heardAt

    # For the two roles to fill in.

    def requestReceived(self, streamID: int, fields: Fields) -> None:
        raise NotImplementedError

    def settingsReceived(self) -> None:
        """Called for each SETTINGS frame."""

    def requestMalformed(self) -> None:
        """Called when we have reset a new stream because its headers were malformed."""

    def noChannelsLeft(self) -> None:
        """Called when the last channel goes, and at a GOAWAY if there are no channels."""

    # Receiving.

    def connectionMade(self) -> None:
        self.takeTransport()
        self.liveness.awaitSettings()
        self.flush()

    def receive(self, data: bytes) -> None:
        try:
            for event in self.engine.receive(data):
                try:
                    # Nearly every event is PlainData, so that skips the slow match in _handle.
                    if not isinstance(event, PlainData):
                        self._handle(event)
                    elif channel := self.channels.get(event.stream_id):
                        size = len(event.data)
                        self.payloadBytes += size
                        channel.dataReceived(event.data, size)
                except ProtocolError:
                    raise
                except Exception:
                    self.senderCrashed(self.channels.get(getattr(event, "stream_id", 0)))
                if self.closed:
                    return
        except ProtocolError as error:
            # The message may quote the peer, so escape it and cut it short.
            escaped = repr(str(error))[1:-1]
            self.fail(error.error_code, ProtocolViolation(f"HTTP/2 error: {escaped:.300}"))

    def _handle(self, event: events.Event) -> None:
        channel = self.channels.get(getattr(event, "stream_id", 0))
        match event:
            case events.DataReceived():
                if channel:
                    channel.dataReceived(event.data, event.flow_controlled_length)
                if not event.data and event.stream_ended is None:
                    self.wasted()
            case events.WindowUpdated():
                if channel:
                    channel.windowOpened()
                elif not event.stream_id:
                    # The peer gives the connection credit for what it has read.
                    self.progress += 1
            case events.RequestReceived():
                self.requestReceived(event.stream_id, event.headers)
            case StreamRequested():
                self._onStreamRequested(event)
            case events.ResponseReceived():
                if channel:
                    channel.responseReceived(event.headers)
            case events.TrailersReceived():
                # twisted.web has no use for them, and a CONNECT stream may not have them.
                if channel and channel.isTunnel:
                    self.engine.forget(event.stream_id, ErrorCodes.PROTOCOL_ERROR)
                    self._onFault(channel, "HEADERS came on a CONNECT stream")
            case events.StreamEnded():
                if channel:
                    channel.endReceived()
            case events.StreamReset():
                # h2 itself resets a stream when WINDOW_UPDATE takes its window too high.
                if not event.remote_reset:
                    self._onFault(channel, "the stream's window overflowed")
                elif channel:
                    channel.resetReceived(int(event.error_code))
            case StreamFault():
                self._onFault(channel, event.message)
            case events.ConnectionTerminated():
                self._onGoAway(event)
            case _:
                self._onControl(event)

    def _onControl(self, event: events.Event) -> None:
        """Handle the remaining frames. All but an awaited answer to a ping count as wasted."""
        match event:
            case events.PingAckReceived() if self.pongReceived(event.ping_data):
                return
            case events.PingReceived():
                # A ping may report that a session dropped our data: see _link/receipts.py.
                if channel := self.channels.get(discardedBy(event.ping_data) or 0):
                    channel.peerDiscarded()
            case events.RemoteSettingsChanged():
                self._onSettings(event)
            case events.SettingsAcknowledged() if not self.budget.roundTrip:
                # The answer to our first SETTINGS gives the first round-trip time.
                self.budget.setRoundTrip(self.liveness.heardAt - self._startedAt)
        self.wasted()

    def _onStreamRequested(self, event: StreamRequested) -> None:
        parent = self.channels.get(event.connectID)
        if parent is not None and parent.streamRequested(event.stream_id, event.headers):
            return
        if self.engine.mayHaveReset(event.connectID):
            # The peer may have opened the stream before our reset of its session arrived.
            self.remove(event.stream_id, ErrorCodes.CANCEL)
        else:
            message = f"WTHEADERS names stream {event.connectID}, which is no open Connect Stream"
            self.fail(WTHEADERS_STREAM_ERROR, ProtocolViolation(message))

    def _onFault(self, channel: Channel | None, message: str) -> None:
        if channel:
            channel.lost(ProtocolViolation(f"HTTP/2 stream error: {message!r}"))
        elif message.startswith(BAD_HEADERS):
            self.requestMalformed()
        self.wasted()

    def _onSettings(self, event: events.RemoteSettingsChanged) -> None:
        if not self._livenessStarted:
            self._livenessStarted = True
            self.liveness.start()
        if SettingCodes.INITIAL_WINDOW_SIZE in event.changed_settings:
            for channel in list(self.channels.values()):
                channel.windowOpened()
        self.slots.changed()
        self.settingsReceived()

    def _onGoAway(self, event: events.ConnectionTerminated) -> None:
        if event.error_code:
            debug = f": {event.additional_data[:200]!r}" if event.additional_data else ""
            name = errorName(event.error_code)
            self.hangUp(SessionAborted(f"the peer ended the connection with {name}{debug}"))
            return
        self.peerGoingAway = True
        for streamID, channel in list(self.channels.items()):
            # An earlier channel in this loop may have removed this one.
            if streamID not in self.channels:
                continue
            ours = streamID % 2 == self.client
            if ours and streamID > (event.last_stream_id or 0):
                # The peer did not process this stream, and never will.
                channel.resetReceived(ErrorCodes.REFUSED_STREAM)
            else:
                channel.goingAway()
        if not self.channels:
            self.noChannelsLeft()
        self.wasted()

    # Channels.

    @property
    def takesStreams(self) -> bool:
        """Whether the peer may open another stream."""
        theirs = len(self.channels) - self.ownStreams
        return self.lastStreamID is None and theirs < self.maxConcurrent

    @property
    def sessions(self) -> int:
        return self.budget.accounts

    def add(self, streamID: int, channel: Channel) -> None:
        self.channels[streamID] = channel
        # A client opens the odd streams, and a server the even ones.
        if streamID % 2 == self.client:
            self.ownStreams += 1

    def remove(self, streamID: int, code: int = ErrorCodes.CANCEL) -> None:
        """Drop a stream, and reset it with C{code} if it is still open."""
        self.engine.forget(streamID, code)
        self.flushSoon()
        channel = self.channels.pop(streamID, None)
        if channel is not None and not self.closed:
            self.withdraw(channel)
            self.liveness.used()
            if streamID % 2 == self.client:
                self.ownStreams -= 1
                self.slots.changed()
            if not self.channels:
                self.noChannelsLeft()

    @property
    def inUse(self) -> bool:
        return any(each.inUse for each in self.channels.values())

    # Sending.

    @property
    def hasSendWindow(self) -> bool:
        return self.engine.outbound_flow_control_window > 0

    def queuePing(self, payload: bytes) -> None:
        self.engine.ping(payload)

    def acknowledgeData(self) -> None:
        """Send a WINDOW_UPDATE if any credit is used, to show that the peer's data is arriving."""
        self.engine.acknowledgeData(1)

    # The end.

    def goAway(self) -> None:
        """Take no new streams, and let those that exist go on."""
        if self.lastStreamID is None and not self.closed:
            self.lastStreamID = self.engine.highest_inbound_stream_id
            self.engine.sendGoAway(self.lastStreamID, ErrorCodes.NO_ERROR)
            self.flushSoon()
            if not self.channels:
                self.noChannelsLeft()

    def close(self) -> None:
        if self.lastStreamID is None and not self.closed:
            self.engine.sendGoAway(self.engine.highest_inbound_stream_id, ErrorCodes.NO_ERROR)
        self.hangUp(SessionAborted("this end closed the connection"))

    def fail(self, code: int, error: SessionAborted) -> None:
        """End the connection with a GOAWAY that carries C{code} and the error's text."""
        if not self.closed:
            last = self.lastStreamID
            # A second GOAWAY may not name a higher stream than the first.
            if last is None:
                last = self.engine.highest_inbound_stream_id
            self.engine.sendGoAway(last, code, str(error))
            self.failed(error)
            self.hangUp(error)

    def giveUp(self, error: SessionAborted) -> None:
        if isinstance(error, LimitExceeded) and error.limit == "maxWastedFrames":
            self.fail(ErrorCodes.ENHANCE_YOUR_CALM, error)
        else:
            self.abort(error)

    def endSessions(self, error: SessionAborted) -> None:
        # Oldest first, so that a session learns before its streams do.
        for streamID in list(self.channels):
            if channel := self.channels.get(streamID):
                with log.failuresHandled("ending an HTTP/2 stream failed"):
                    channel.lost(error)
        self.slots.breakCycles()

"""
The Protocol that feeds h2, for either role.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from h2 import events
from h2.errors import ErrorCodes
from h2.exceptions import ProtocolError
from h2.settings import SettingCodes
from twisted.internet.interfaces import IDelayedCall, IPushProducer, IReactorTime
from twisted.internet.protocol import Protocol, connectionDone
from twisted.python.failure import Failure
from zope.interface import implementer

from .._capsules.dialects import Dialect
from .._capsules.negotiation import advertise
from .._common.batch import batchOf
from .._common.budget import STREAM_COST, Budget, streamLimit
from .._common.carrier import Fields
from .._common.limits import Limits
from .._common.log import internalError, log
from .._common.timers import ProgressTimer, cancelTimers
from .._common.tokenbucket import TokenBucket
from .._tls.direct import takeShortCuts, writeNow
from .._tls.keepalive import ACKNOWLEDGE_EVERY
from .._tls.receipts import discardedBy
from .._tls.transport import describeFailure, keepLatencyLow
from ..error import LimitExceeded, ProtocolViolation, SessionAborted
from .channel import Channel, Sender
from .concurrency import ConcurrencyLimit
from .engine import Engine
from .frames import WTHEADERS_STREAM_ERROR, PlainData, StreamFault, StreamRequested, errorName
from .keepalive import HTTP2Keepalive

# What one sender may write before the next gets a turn.
QUANTUM = 65536
# Replies that may pile up for a peer that is not reading.
_MOST_UNREAD = 1 << 20
_RECORD = 16384
_DEFAULT_WINDOW = 65535


@implementer(IPushProducer)
class Connection(Protocol):
    """
    Senders are asked for data only while the transport wants it, which is how
    TCP's back-pressure reaches a stream's writer.

    @ivar unusedTimeout: Seconds for which an unused connection is kept.
    @ivar streamWindow: The window that each HTTP/2 stream starts with.
    """

    __slots__ = (
        "_acknowledgedAt",
        "_batch",
        "_busy",
        "_closeCall",
        "_greeted",
        "_ready",
        "_unread",
        "_usedAt",
        "_wastedFrames",
        "budget",
        "channels",
        "client",
        "clock",
        "closed",
        "dialect",
        "engine",
        "keepalive",
        "lastStreamID",
        "limits",
        "maxConcurrent",
        "ownStreams",
        "paused",
        "peerGoingAway",
        "slots",
        "streamWindow",
        "trace",
        "unusedTimeout",
        "wideWindow",
    )
    transport: Any
    keepalive: HTTP2Keepalive

    def __init__(
        self,
        clock: IReactorTime,
        limits: Limits,
        dialect: Dialect,
        trace: Callable[[str], object] | None,
        *,
        client: bool,
    ) -> None:
        self.clock = clock
        self.limits = limits
        self.dialect = dialect
        self.trace = trace
        self.client = client
        self.unusedTimeout = limits.idleTimeout
        self.budget = Budget(limits.connectionBuffer)
        self.channels: dict[int, Channel] = {}
        self._usedAt = self._acknowledgedAt = clock.seconds()
        self.ownStreams = 0
        self.slots = ConcurrencyLimit(self)
        self.paused = self.closed = self.peerGoingAway = False
        self.lastStreamID: int | None = None
        # A smaller window would bind the peer only once it has acknowledged it.
        self.streamWindow = max(limits.streamWindow, _DEFAULT_WINDOW)
        self.wideWindow = max(limits.connectionBuffer, 2 * self.streamWindow)
        self.maxConcurrent = streamLimit(limits) + (0 if client else limits.maxSessions)
        if client or dialect.wtheaders:
            # With WTHEADERS these two are all the credit there is, so they must fit the budget.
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
        self.engine = Engine(client, settings, self.wideWindow)
        self._wastedFrames = TokenBucket(limits.maxWastedFrames, 10.0)
        self._ready: list[Sender] = []
        self._busy = self._greeted = False
        self._unread = 0
        self._batch = batchOf(clock)
        self._closeCall: ProgressTimer | None = None

    # For the two roles to fill in.

    def requestReceived(self, streamID: int, fields: Fields) -> None:
        raise NotImplementedError

    def settingsReceived(self) -> None:
        """Called for each SETTINGS frame."""

    def failed(self, error: SessionAborted) -> None:
        """We are ending the connection, for this reason."""

    def emptied(self) -> None:
        """The last channel has gone."""

    def whenSettled(self, call: Callable[[], None]) -> None:
        """Call back once a channel's going has had all its effects."""
        call()

    # Receiving.

    def connectionMade(self) -> None:
        self.keepalive = HTTP2Keepalive(self)
        keepLatencyLow(self.transport)
        takeShortCuts(self.transport)
        self.transport.registerProducer(self, True)
        self._write()

    def dataReceived(self, data: bytes) -> None:
        if self.closed:
            return
        # An answer that we await may be queued behind the peer's own data.
        now = self.keepalive.heard(len(data) >= 1024 and not self.paused)
        self._busy = True
        try:
            for event in self.engine.receive(data):
                try:
                    # Nearly all are of this kind, and a match statement is slow.
                    if not isinstance(event, PlainData):
                        self._handle(event)
                    elif channel := self.channels.get(event.stream_id):
                        self.useful((size := len(event.data)) / _RECORD)
                        channel.dataReceived(event.data, size)
                except ProtocolError:
                    raise
                except Exception:
                    self._crashed(self.channels.get(getattr(event, "stream_id", 0)))
                if self.closed:
                    return
            due = now - self._acknowledgedAt >= ACKNOWLEDGE_EVERY
            if due and self.engine.acknowledgeData(_RECORD // 2):
                self._acknowledgedAt = now
        except ProtocolError as error:
            self.fail(
                error.error_code, ProtocolViolation(f"HTTP/2 error: {repr(str(error))[1:-1]:.300}")
            )
        except Exception:
            self._crashed()
        finally:
            self._busy = False
        self._flush()

    def callLater(self, delay: float, call: Callable[..., None], *args: object) -> IDelayedCall:
        """A timer whose failure would otherwise leave its sessions waiting."""
        return self.clock.callLater(delay, self._guarded, call, *args)

    def _guarded(self, call: Callable[..., None], *args: object) -> None:
        try:
            call(*args)
        except Exception:
            self._crashed()

    def _crashed(self, culprit: Sender | None = None) -> None:
        """End whatever the current exception has left in doubt."""
        error = internalError("an HTTP/2 connection")
        if culprit is None:
            self.abort(error)
        else:
            self._guarded(culprit.lost, error)

    def wasted(self) -> None:
        """Count a frame that made us work, and got the peer nothing."""
        if not self._wastedFrames.spend(self.keepalive.heardAt):
            error = LimitExceeded(
                "maxWastedFrames", "the peer sent a flood of frames that do no work"
            )
            self.fail(ErrorCodes.ENHANCE_YOUR_CALM, error)

    def useful(self, count: float = 1) -> None:
        """Work got done, which excuses C{count} frames that do none."""
        self._wastedFrames.refill(count)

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
                    self.keepalive.heard(True)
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
        """Of the frames that belong to no stream, only an answer to our ping is free."""
        match event:
            case events.PingAckReceived() if self.keepalive.pingAcknowledged(event.ping_data):
                return
            case events.PingReceived():
                if channel := self.channels.get(discardedBy(event.ping_data) or 0):
                    channel.peerDiscarded()
            case events.RemoteSettingsChanged():
                self._onSettings(event)
            case events.SettingsAcknowledged():
                self.keepalive.settingsAcknowledged()
        self.wasted()

    def _onStreamRequested(self, event: StreamRequested) -> None:
        parent = self.channels.get(event.connectID)
        if parent is not None and parent.streamRequested(event.stream_id, event.headers):
            return
        if self.engine.mayHaveReset(event.connectID):
            self.remove(event.stream_id, ErrorCodes.CANCEL)
        else:
            message = f"WTHEADERS names stream {event.connectID}, which is no open Connect Stream"
            self.fail(WTHEADERS_STREAM_ERROR, ProtocolViolation(message))

    def _onFault(self, channel: Channel | None, message: str) -> None:
        if channel:
            channel.lost(ProtocolViolation(f"HTTP/2 stream error: {message!r}"))
        self.wasted()

    def _onSettings(self, event: events.RemoteSettingsChanged) -> None:
        if not self._greeted:
            self._greeted = True
            self.keepalive.greeted()
        if SettingCodes.INITIAL_WINDOW_SIZE in event.changed_settings:
            for channel in list(self.channels.values()):
                channel.windowOpened()
        self.slots.changed()
        self.settingsReceived()

    def _onGoAway(self, event: events.ConnectionTerminated) -> None:
        if event.error_code:
            debug = f": {event.additional_data[:200]!r}" if event.additional_data else ""
            name = errorName(event.error_code)
            self._shutDown(SessionAborted(f"the peer ended the connection with {name}{debug}"))
            return
        self.peerGoingAway = True
        for streamID, channel in list(self.channels.items()):
            if streamID not in self.channels:
                continue
            if streamID % 2 == self.client and streamID > (event.last_stream_id or 0):
                channel.resetReceived(ErrorCodes.REFUSED_STREAM)
            else:
                channel.goingAway()
        if not self.channels:
            self.emptied()
        self.wasted()

    # Channels.

    @property
    def takesStreams(self) -> bool:
        theirs = len(self.channels) - self.ownStreams
        return self.lastStreamID is None and theirs < self.maxConcurrent

    @property
    def sessions(self) -> int:
        return self.budget.accounts

    def add(self, streamID: int, channel: Channel) -> None:
        self.channels[streamID] = channel
        self.ownStreams += streamID % 2 == self.client

    def remove(self, streamID: int, code: int = ErrorCodes.CANCEL) -> None:
        """Drop a stream, and reset it with C{code} if it is still open."""
        self.engine.forget(streamID, code)
        self.flushSoon()
        channel = self.channels.pop(streamID, None)
        if channel is not None and not self.closed:
            # A peer that withholds credit decides how long the queue stands still.
            if channel in self._ready:
                self._ready.remove(channel)
            self.used()
            if streamID % 2 == self.client:
                self.ownStreams -= 1
                self.slots.changed()
            if not self.channels:
                self.emptied()

    def used(self) -> None:
        self._usedAt = self.clock.seconds()

    def unusedFor(self, now: float) -> float:
        return 0.0 if any(each.inUse for each in self.channels.values()) else now - self._usedAt

    # Sending.

    def wake(self, sender: Sender) -> None:
        if not sender.queued:
            sender.queued = True
            self._ready.append(sender)
            self.flushSoon()

    def ping(self, payload: bytes) -> None:
        self.engine.ping(payload)
        self.flushSoon()

    def flushSoon(self) -> None:
        """All that one turn of the reactor produces shares a write."""
        if not (self._busy or self.closed):
            self._batch.add(self._flush)

    def _flush(self) -> None:
        if self._busy or self.closed:
            return
        engine, ready, again = self.engine, self._ready, False
        self._busy = True
        try:
            while not self.closed:
                if ready and not self.paused and engine.outbound_flow_control_window > 0:
                    sender = ready.pop(0)
                    sender.queued = False
                    try:
                        sender.pump()
                    except Exception:
                        self._crashed(sender)
                    if engine.unsent < QUANTUM:
                        continue
                elif not engine.unsent:
                    break
                self._write(again)
                again = True
        except Exception:
            self._crashed()
        finally:
            self._busy = False

    def _write(self, again: bool = False) -> None:
        data = self.engine.data_to_send()
        if self.paused:
            self._unread += len(data)
        if self._unread > _MOST_UNREAD:
            self.abort(SessionAborted("the peer asks for replies, and does not read them"))
        elif data:
            writeNow(self.transport, data, again)

    def pauseProducing(self) -> None:
        self.paused = True

    def resumeProducing(self) -> None:
        self.paused = False
        self._unread = 0
        # A peer that is taking our bytes is alive, even if our ping is stuck.
        self.keepalive.heard(True)
        self._flush()

    def stopProducing(self) -> None:
        """C{connectionLost} follows."""

    # The end.

    def goAway(self) -> None:
        """Take no new streams, and let those that exist go on."""
        if self.lastStreamID is None and not self.closed:
            self.lastStreamID = self.engine.highest_inbound_stream_id
            self.engine.sendGoAway(self.lastStreamID, ErrorCodes.NO_ERROR)
            self.flushSoon()
            if not self.channels:
                self.emptied()

    def close(self) -> None:
        if self.lastStreamID is None and not self.closed:
            self.engine.sendGoAway(self.engine.highest_inbound_stream_id, ErrorCodes.NO_ERROR)
        self._shutDown(SessionAborted("this end closed the connection"))

    def fail(self, code: int, error: SessionAborted) -> None:
        if not self.closed:
            last = self.lastStreamID
            last = self.engine.highest_inbound_stream_id if last is None else last
            self.engine.sendGoAway(last, code, str(error))
            self.failed(error)
            self._shutDown(error)

    def abort(self, error: SessionAborted) -> None:
        if not self.closed:
            self.failed(error)
            self._end(error)
        self.transport.abortConnection()

    def _shutDown(self, error: SessionAborted) -> None:
        if not self.closed:
            writeNow(self.transport, self.engine.data_to_send())
            abort = self.transport.abortConnection
            self._closeCall = ProgressTimer(
                self.clock, self.limits.closeTimeout, self.keepalive.progress, abort
            )
            self._end(error)
            self.transport.unregisterProducer()
            self.transport.loseConnection()

    def _end(self, error: SessionAborted) -> None:
        self.closed = True
        self.keepalive.stop()
        self._ready.clear()
        self._batch.discard(self._flush)
        # Oldest first, so that a session learns before its streams do.
        for streamID in list(self.channels):
            if channel := self.channels.get(streamID):
                with log.failuresHandled("ending an HTTP/2 stream failed"):
                    channel.lost(error)

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        cancelTimers(self._closeCall)
        if not self.closed:
            self._end(SessionAborted(f"the connection was lost: {describeFailure(reason)}"))

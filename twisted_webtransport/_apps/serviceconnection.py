"""
The connection to a TCP or UNIX service that one stream is forwarded to.

The I{upload} goes from the client to the service. The I{output} is what the service
sends, and the I{reply} is the half of the stream that takes the output to the client.

A stream's halves can fail separately, but a TCP reset ends both and discards
what is unsent. Resetting as soon as the stream failed would lose data that the
client was told had arrived, and closing cleanly would pass off a cut upload as
whole. So what was uploaded is delivered first, and only then does the service
see how the upload ended: a FIN if it was finished, and a reset if it was cut.
"""

from __future__ import annotations

from contextlib import suppress
from enum import Enum, auto
from typing import Any

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.error import ConnectionDone
from twisted.internet.interfaces import (
    IHalfCloseableProtocol,
    IPushProducer,
    IReactorTime,
    ISSLTransport,
    IStreamClientEndpoint,
)
from twisted.internet.protocol import Factory, Protocol, connectionDone
from twisted.internet.task import deferLater
from twisted.python.failure import Failure
from zope.interface import implementer

from .._carrier.limits import Limits, stallTimeout
from .._common.deferreds import Once
from .._common.log import RateLimitedLog
from .._common.timers import ProgressTimer, cancelTimers
from .._session.stream import WebTransportStream
from ..error import WebTransportError
from .sendqueue import isSending, unacknowledgedBytes

# The kernel does not say when its send queue empties, so we poll.
_POLL_SECONDS = 0.05


class _Half(Enum):
    OPEN = auto()
    FINISHED = auto()
    # The client reset the upload, or will not take the reply.
    CUT = auto()


@implementer(IHalfCloseableProtocol, IPushProducer)
class ServiceConnection(Protocol):
    """
    The upload and the reply end separately, so that the service gets all that
    the client sent, whatever becomes of the reply or the session.
    """

    transport: Any

    def __init__(
        self, clock: IReactorTime, limits: Limits, stream: WebTransportStream, log: RateLimitedLog
    ) -> None:
        self._clock = clock
        self._log = log
        self._limits = limits
        self._stream = stream
        self._upload = self._output = self._reply = _Half.OPEN
        self._uploaded = self._discarded = 0
        self._uploading: Deferred[None] | None = None
        self._connecting: Deferred[Any] = succeed(None)
        self._deadline: ProgressTimer | None = None
        # Fired while the transport is connected and has room. A pause replaces it.
        self._writable: Once[None] = Once()
        # Fires when the connection ends, with whether it ended cleanly.
        self._lost: Once[bool] = Once()

    async def run(self, endpoint: IStreamClientEndpoint) -> None:
        """Connect, and forward until the connection ends. Fails only if it cannot be made."""
        factory = Factory.forProtocol(lambda: self)
        factory.noisy = False
        self._connecting = endpoint.connect(factory)
        watches = (
            self._stream.whenFinished().addErrback(self._replyFailed),
            self._stream.session.whenClosed().addBoth(self._sessionEnded),
        )
        try:
            await self._connecting
            clean = await self._lost.add()
        finally:
            for each in (*watches, self._uploading):
                if each is not None:
                    each.cancel()
            cancelTimers(self._deadline)
        await self._endStream(clean)

    def connectionMade(self) -> None:
        self.transport.registerProducer(self, True)
        self.resumeProducing()
        self._startUpload()

    # From the client to the service.

    def _startUpload(self) -> None:
        if self._uploading is None:
            self._uploading = Deferred.fromCoroutine(self._sendUpload())
            self._uploading.addErrback(lambda failure: failure.trap(CancelledError))

    async def _sendUpload(self) -> None:
        try:
            while data := await self._stream.read():
                self._uploaded += len(data)
                await self._writable.add()
                self.transport.write(data)
                await self._writable.add()
        except WebTransportError:
            await self._cutUpload()
        else:
            await self._writable.add()
            self._finishUpload()

    def _finishUpload(self) -> None:
        self._upload = _Half.FINISHED
        # A transport does not close while its producer is paused.
        self.transport.unregisterProducer()
        if self._reply is _Half.CUT:
            self._startDeadline()
        # Twisted's TLS transport cannot half-close.
        if self._output is _Half.FINISHED or ISSLTransport.providedBy(self.transport):
            self.transport.loseConnection()
        else:
            self.transport.loseWriteConnection()

    async def _cutUpload(self) -> None:
        """Reset the connection, once the service has the part of the upload that did arrive."""
        self._upload = _Half.CUT
        if self._uploaded:
            self._startDeadline()
            # Twisted's TLS holds small writes until the reactor's next turn.
            await deferLater(self._clock, 0)
            await self._writable.add()
            while isSending(self.transport):
                await deferLater(self._clock, _POLL_SECONDS)
        self._abort()

    def pauseProducing(self) -> None:
        if self._writable.happened:
            self._writable = Once()

    def resumeProducing(self) -> None:
        self._writable.fire(None)

    def stopProducing(self) -> None:
        """Do nothing: only C{connectionLost} knows whether the end was clean."""

    def writeConnectionLost(self) -> None:
        """Do nothing: our half-close is complete, and the reply goes on."""

    # From the service to the client.

    def dataReceived(self, data: bytes) -> None:
        if self._reply is _Half.OPEN:
            room = self._stream.write(data)
            if not room.called:
                self.transport.pauseProducing()
                room.addBoth(self._resumeOutput)
            return
        # Nobody wants the output, but a service that cannot write may stop reading the upload.
        # So discard it: enough for an echo, but not for a service that talks for ever.
        self._discarded += len(data)
        if self._discarded > self._uploaded + self._limits.sessionWindow:
            self._abort()

    def _resumeOutput(self, result: object) -> None:
        if not self._lost.happened:
            self.transport.resumeProducing()

    def readConnectionLost(self) -> None:
        self._output = _Half.FINISHED
        self._finishReply()
        if self._upload is _Half.FINISHED:
            self.transport.loseConnection()

    def _finishReply(self) -> None:
        if self._reply is _Half.OPEN:
            self._reply = _Half.FINISHED
            self._stream.finish()

    def _replyFailed(self, failure: Failure) -> None:
        if failure.check(WebTransportError) and not self._lost.happened:
            self._reply = _Half.CUT
            if self._upload is _Half.FINISHED:
                self._startDeadline()
            # We may still be connecting. Reading now finds out whether the upload was
            # cut before its first byte, in which case the attempt is cancelled.
            self._startUpload()

    # The end.

    def _sessionEnded(self, result: object) -> None:
        # run() cancels this wait when the connection ends before the session does.
        cancelled = isinstance(result, Failure) and result.check(CancelledError)
        if not cancelled:
            self._startDeadline()

    def _startDeadline(self) -> None:
        """From now on, give up if the upload stands still for C{stallTimeout}."""
        if self._deadline is None:
            seconds = stallTimeout(self._limits)
            self._deadline = ProgressTimer(self._clock, seconds, self._progress, self._stalled)

    def _progress(self) -> tuple[int, int]:
        return self._uploaded, unacknowledgedBytes(self.transport)

    def _stalled(self) -> None:
        sent = self._upload is _Half.FINISHED and not isSending(self.transport)
        if sent and not ISSLTransport.providedBy(self.transport):
            # The service's kernel has the whole upload, which a reset could discard unread.
            self.transport.loseConnection()
        else:
            why = "the service took nothing for too long; see --idle-timeout"
            self._log.warn("forward-failed", "gave up on an upload", why)
            self._abort()

    def _abort(self) -> None:
        if self.transport is None:
            self._connecting.cancel()
        else:
            self.transport.abortConnection()

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        self._lost.fire(reason.check(ConnectionDone) is not None)

    async def _endStream(self, clean: bool) -> None:
        """End the stream as the connection ended, after sending the service's last output."""
        stream = self._stream
        if clean:
            self._finishReply()
        elif stream.session.features.halfReset:
            stream.stop()
        # A client that waits to write might never get round to reading.
        Deferred.fromCoroutine(_discard(stream))
        with suppress(WebTransportError):
            if self._reply is _Half.OPEN:
                await stream.whenFlushed()
            else:
                await stream.whenFinished()
        stream.reset()
        stream.stop()


async def _discard(stream: WebTransportStream) -> None:
    with suppress(WebTransportError):
        while await stream.read():
            pass

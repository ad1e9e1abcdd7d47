"""
The stream that applications hold.
"""

from __future__ import annotations

from copy import copy
from threading import get_ident
from typing import TYPE_CHECKING
from weakref import ref

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IProtocol
from twisted.web.http_headers import Headers

from .._carrier.headers import toFields, toHeaders
from .._carrier.interface import Fields, StreamCarrier
from .._common.arguments import asBytes, expect
from .._common.deferreds import fired
from .._common.threads import checkThread
from ..error import NotSupported, StreamReset, StreamStopped
from .reader import Reader, Receiving
from .transport import StreamTransport
from .writer import Feeder, Writer

if TYPE_CHECKING:
    from .driver import Driver
    from .session import WebTransportSession

_DEFAULT_READ = 65536


def _checkSize(size: int, least: int) -> None:
    if not isinstance(size, int):
        raise TypeError(f"the size to read must be a number of bytes, not {size!r}")
    if size < least:
        raise ValueError(f"the size to read must be at least {least}, not {size}")


class WebTransportStream:
    """
    An ordered, reliable byte stream. Sessions make these; do not build one.

    Reading is what grants the peer credit, and one read may wait at a time. A
    stream that was cut off gives what did arrive and then fails, with
    L{StreamReset} or L{SessionEnded}.

    The Deferreds of the sending methods may be ignored without a log entry.
    """

    _hasProtocol = False
    # Those that hold earlier writes for this stream, which must go before the application's.
    _feeders: tuple[Feeder, ...] = ()

    def __init__(
        self,
        driver: Driver,
        carrier: StreamCarrier,
        unidirectional: bool,
        incoming: bool,
        fields: Fields,
    ) -> None:
        self._driver = driver
        # The driver lets go of the session at the end, but a stream still leads to it.
        self._session = driver.session
        self._carrier = carrier
        self._fields = fields
        self._incoming = incoming
        # The stream is released when its last user lets go. Each half is a user, and so is
        # the hook that receives an incoming stream, and the queue of unaccepted streams.
        self._users = 1 if unidirectional else 2
        if incoming:
            self._users += 1
        self._reader: Reader | None = None
        self._writer: Writer | None = None
        hasHeaders = driver.features.streamHeaders
        # Whether we still owe the peer a response to the stream's headers.
        self._unanswered = hasHeaders and incoming
        if incoming or not unidirectional:
            carrier.reader = self._reader = Reader(driver.flow, carrier, self._release)
        if not (incoming and unidirectional):
            isRequest = hasHeaders and not incoming
            carrier.writer = self._writer = Writer(driver.flow, carrier, self._release, isRequest)

    def __repr__(self) -> str:
        kind = "bidirectional" if self.readable and self.writable else "unidirectional"
        return f"<WebTransportStream {'incoming' if self._incoming else 'outgoing'} {kind}>"

    @property
    def session(self) -> WebTransportSession:
        return self._session

    @property
    def readable(self) -> bool:
        """Whether it has a receiving half, ended or not."""
        return self._reader is not None

    @property
    def writable(self) -> bool:
        """Whether it has a sending half, ended or not."""
        return self._writer is not None

    @property
    def priority(self) -> int:
        """Streams with a higher one send first, within their session."""
        return self._carrier.priority

    @priority.setter
    def priority(self, priority: int) -> None:
        self._carrier.priority = int(priority)

    def _reading(self) -> Reader:
        """Return the reader, after checking the thread and sending any response that is owed."""
        if self._reader is None:
            raise NotSupported("an outgoing unidirectional stream cannot be read")
        if get_ident() != self._driver.thread:
            checkThread(self._driver.flow.clock)
        if self._unanswered:
            self.respond()
        return self._reader

    def _writing(self) -> Writer:
        """Return the writer, after checking the thread and sending any response that is owed."""
        if self._writer is None:
            raise NotSupported("an incoming unidirectional stream cannot be written")
        if get_ident() != self._driver.thread:
            checkThread(self._driver.flow.clock)
        if self._unanswered:
            self.respond()
        if self._feeders:
            self._takeFromFeeders()
        return self._writer

    def _takeFromFeeders(self) -> None:
        for feeder in self._feeders:
            feeder.handOver()

    def _feed(self, data: bytes) -> Deferred[None] | None:
        """As C{Writer.write}, for a feeder. The feeders are not asked to hand over first."""
        assert self._writer is not None
        if self._unanswered:
            self.respond()
        return self._writer.write(data)

    @property
    def unreadBytes(self) -> int:
        """How much has arrived, and waits to be read."""
        return 0 if self._reader is None else self._reader.inbox.size

    def read(self, maxBytes: int = _DEFAULT_READ) -> Deferred[bytes]:
        """Some bytes, or C{b""} if the peer has finished the stream."""
        # The default needs no check, and reads are frequent.
        if maxBytes is not _DEFAULT_READ:
            _checkSize(maxBytes, 1)
        return self._reading().read(Reader.some, maxBytes)

    def readExactly(self, size: int) -> Deferred[bytes]:
        """Fails with L{IncompleteRead} if the stream finishes first."""
        _checkSize(size, 0)
        return self._reading().read(Reader.exactly, size)

    def readAll(self, maxBytes: int) -> Deferred[bytes]:
        """The rest of the stream, or L{ReadLimitExceeded} if it is longer."""
        _checkSize(maxBytes, 0)
        return self._reading().read(Reader.everything, maxBytes)

    def __aiter__(self) -> WebTransportStream:
        return self

    async def __anext__(self) -> bytes:
        if data := await self._reading().read(Reader.some, _DEFAULT_READ):
            return data
        raise StopAsyncIteration

    def write(self, data: bytes | bytearray | memoryview) -> Deferred[None]:
        """
        Queue C{data}. The result fires once no more than C{Limits.writeBuffer}
        is unsent; cancelling it stops the wait, not the data.
        """
        if type(data) is not bytes:
            data = asBytes(data)
        return self._writing().write(data) or fired(None)

    @property
    def unsentBytes(self) -> int:
        """How much of what was written waits for credit or for the network."""
        return 0 if self._writer is None else self._writer.outbox.size

    def whenFlushed(self) -> Deferred[None]:
        """
        Fires when nothing that was written is left for C{reset} to discard.
        Fails as C{write} does.
        """
        return self._writing().whenFlushed()

    def finish(self) -> Deferred[None]:
        """End the sending half after what was written, as for C{whenFinished}."""
        return self._writing().finish()

    def whenFinished(self) -> Deferred[None]:
        """
        Fires when the stream's end has been sent. Fails as soon as that cannot
        happen, such as with L{StreamStopped}, even if nothing is being written.
        """
        if self._writer is None:
            raise NotSupported("an incoming unidirectional stream has no sending half")
        return self._writer.whenDone()

    def reset(self, code: int = 0) -> None:
        """Abandon the sending half, and whatever it has not sent yet."""
        self._checkCode(code)
        # Keep _writing() from answering 200 to a stream that is being reset.
        self._unanswered = False
        writer = self._writing()
        if not writer.done:
            self._carrier.reset(code)
            writer.fail(StreamReset(code))
            if not self._driver.features.halfReset:
                self._fail(StreamReset(code))

    def stop(self, code: int = 0) -> None:
        """Discard what is unread, and ask the peer to send no more."""
        self._checkCode(code)
        reader, writer = self._reading(), self._writer
        arriving = reader.state is Receiving.OPEN
        if arriving:
            self._carrier.stop(code)
        reader.discard(StreamStopped(code))
        # Without half resets, a stop ends the sending half too, unless that is being finished.
        if arriving and not self._driver.features.halfReset and writer and not writer.finishing:
            self._fail(StreamStopped(code))

    def runProtocol(self, protocol: IProtocol) -> Deferred[None]:
        """
        Make this bidirectional stream the transport of any Twisted protocol,
        which can find it at C{transport.stream}.

        @return: Fires after its C{connectionLost}.
        """
        usable = hasattr(protocol, "makeConnection") and not isinstance(protocol, type)
        expect(usable, "protocol", "an instance of a Protocol", protocol)
        if self._hasProtocol or self._reading().waiting:
            raise RuntimeError("the stream has a protocol or a reader already")
        transport = StreamTransport(self, self._driver.flow, self._driver.request, protocol)
        self._hasProtocol = True
        return transport.begin()

    def _checkCode(self, code: int) -> None:
        most = self._driver.features.maxErrorCode
        if not isinstance(code, int) or not 0 <= code <= most:
            raise ValueError(f"a stream's error code is from 0 to {most}, not {code!r}")

    @property
    def requestHeaders(self) -> Headers:
        """What the opener sent; empty without C{Features.streamHeaders}."""
        return toHeaders(self._fields)

    def respond(self, status: int = 200, headers: Headers | None = None) -> None:
        """
        Answer the headers of an incoming stream. The first read or write does
        so with 200. Needs C{Features.streamHeaders}.
        """
        self._driver.require(self._driver.features.streamHeaders, "streamHeaders")
        if self._writer is not None and self._writer.error is not None:
            return
        if not self._unanswered:
            raise RuntimeError("only an incoming stream can be answered, once, before it is used")
        if not 200 <= status <= 599:
            raise ValueError(f"a stream's status is 200 to 599, not {status}")
        self._unanswered = False
        self._carrier.respond(status, toFields(headers))

    def whenAnswered(self) -> Deferred[tuple[int, Headers]]:
        """
        The peer's status and headers for a stream that we opened. Needs
        C{Features.streamHeaders}.
        """
        self._driver.require(self._driver.features.streamHeaders, "streamHeaders")
        if self._writer is None or self._writer.response is None:
            raise RuntimeError("only an outgoing stream is answered")
        return self._writer.response.add()

    def _retain(self) -> None:
        self._users += 1

    def _release(self) -> None:
        """Let go as one user. After the last, the carrier may let the peer open another stream."""
        self._users -= 1
        if not self._users:
            self._driver.streamReleased(self, self._incoming)
            self._carrier.release()

    def _fail(self, error: Exception) -> None:
        if self._writer is not None:
            self._writer.abort(error)
        if self._reader is not None:
            self._reader.fail(error)

    def _abandon(self, code: int) -> None:
        """Reset and stop a stream whose handler failed, so that the peer is not left waiting."""
        code = min(code, self._driver.features.maxErrorCode)
        if self._writer is not None and not self._writer.finishing:
            self.reset(code)
        if self._reader is not None:
            self.stop(code)


class UnacceptedStream:
    """
    A stream that its ended session keeps, in case the application still accepts it.

    The stream refers to its session, so to keep the stream itself would make a cycle. This keeps
    a copy without that reference, and uses it if nobody else has kept the original.
    """

    def __init__(self, stream: WebTransportStream) -> None:
        self._original = ref(stream)
        self._copy = copy(stream)
        del self._copy._session, self._copy._driver

    def restore(self, session: WebTransportSession) -> WebTransportStream:
        self._copy._session, self._copy._driver = session, session._sessionDriver
        return self._original() or self._copy

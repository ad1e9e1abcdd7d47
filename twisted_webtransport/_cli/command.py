"""
C{webtransport URL}: a client in the manner of curl and netcat.
"""

from __future__ import annotations

import os
import signal
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import deferLater, react
from twisted.logger import LogEvent, formatEvent, globalLogPublisher
from twisted.python.failure import Failure

from .._common.clock import steadyClock
from .._common.deferreds import causeOf
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from ..error import (
    CertificateError,
    ConnectFailed,
    NotSupported,
    SessionClosed,
    SessionRefused,
    StreamError,
    StreamStopped,
    WebTransportError,
)
from .arguments import buildClient, parser, requestOptions
from .blocking import Descriptor
from .progress import Progress

# By the step of connecting that failed. arguments.py says what each code means.
_EXIT_CODE_BY_STEP = {"dns": 3, "tcp": 3, "quic": 3, "tls": 4, "certificate": 4}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser().parse_args(argv)
    globalLogPublisher.addObserver(_showExpiry)  # type: ignore[arg-type]
    react(_run, [arguments])


def _showExpiry(event: LogEvent) -> None:
    if event.get("kind") == "expired-certificate":
        print(f"webtransport: warning: {formatEvent(event)}", file=sys.stderr)


def _complain(status: int, message: object) -> SystemExit:
    print(f"webtransport: {message}", file=sys.stderr)
    return SystemExit(status)


async def _run(reactor: Any, arguments: Namespace) -> None:
    # Undo Twisted's handlers. Dying of the signal drops the connection, so the peer cannot mistake
    # an interrupted transfer for a complete one.
    for each in (signal.SIGINT, signal.SIGTERM):
        reactor.callWhenRunning(signal.signal, each, signal.SIG_DFL)
    try:
        client = buildClient(reactor, arguments)
        connecting = client.connect(arguments.url, **requestOptions(arguments))
    except (ValueError, CertificateError, NotSupported, OSError) as error:
        raise _complain(2, error) from None
    try:
        session = await connecting
    except ConnectFailed as error:
        status = 8 if error.timedOut else _EXIT_CODE_BY_STEP.get(error.step, 5)
        raise _complain(status, f"{error.step}: {error}") from None
    except SessionRefused as error:
        hint = " (the server may have no route at that path)" if error.status == 404 else ""
        raise _complain(6, f"request: {error}{hint}") from None
    try:
        if arguments.check:
            _report(session)
        elif arguments.datagrams:
            await _copyDatagrams(reactor, session, arguments.wait)
        else:
            await _copyStream(reactor, session, arguments.silent)
    except WebTransportError as error:
        raise _complain(7, error) from None
    except OSError as error:
        raise _complain(1, error.strerror) from None
    await session.close().addErrback(_closeFailed, session)


def _closeFailed(failure: Failure, session: WebTransportSession) -> None:
    """Fail the command, unless the server closed first with code 0: it had all it wanted."""
    # A server that closes with code 0 has had all that it wants.
    reason = session._sessionDriver.lifecycle.endReason
    if not (isinstance(reason, SessionClosed) and reason.byPeer and not reason.code):
        raise _complain(7, failure.value)


def _report(session: WebTransportSession) -> None:
    """Print what was negotiated, for C{--check}."""
    request, certificate = session.request, session.request.peerCertificate
    facts = {"HTTP": session.httpVersion, **session._sessionDriver.carrier.describe()}
    if certificate is not None:
        digest = certificate.digest("sha256").decode().replace(":", "").lower()
        facts["certificate"] = f"SHA-256 {digest}"
    facts["status"] = str(request.responseStatus)
    facts["dialect"] = f"{session.dialect} ({session.dialectReason})"
    facts["subprotocol"] = session.subprotocol or "none"
    facts["round trip"] = f"{1000 * session.statistics().roundTripTime:.1f} ms"
    for name, value in facts.items():
        print(f"{name + ':':14}{value}")


async def _runTogether(*work: Any) -> None:
    """Run coroutines until all have finished or one fails. The others are not cancelled."""
    running = [Deferred.fromCoroutine(each) for each in work]
    await gatherResults(running, consumeErrors=True).addErrback(causeOf)


async def _copyStream(reactor: Any, session: WebTransportSession, silent: bool) -> None:
    stream = await session.openBidirectionalStream()
    # Progress needs a terminal, and would garble one on which data is typed or printed.
    showsProgress = not silent and os.isatty(2) and not (os.isatty(0) or os.isatty(1))
    progress = Progress(reactor, session, sys.stderr) if showsProgress else None
    # The reply is printed whole, even if the server did not want all of the input.
    problems: list[Exception] = []
    try:
        await _runTogether(_send(reactor, stream, problems), _receive(reactor, stream))
    finally:
        if progress is not None:
            progress.stop()
    if problems:
        raise problems[0]


async def _send(reactor: Any, stream: WebTransportStream, problems: list[Exception]) -> None:
    """
    Copy standard input to the stream, adding a WebTransport error to C{problems}.

    A stop or a close with code 0 is no error: the server needs no more input.
    """
    source = Descriptor(reactor, 0)

    async def copy() -> None:
        while data := await source.read():
            await stream.write(data)
        stream.finish()

    async def finished() -> None:
        # Notice that the server has stopped the stream even while copy() waits for input.
        await stream.whenFinished()

    try:
        await _runTogether(copy(), finished())
    except (StreamStopped, SessionClosed) as error:
        if error.code:
            problems.append(error)
    except WebTransportError as error:
        problems.append(error)


async def _receive(reactor: Any, stream: WebTransportStream) -> None:
    sink = Descriptor(reactor, 1)
    while data := await stream.read(1 << 20):
        await sink.write(data)


async def _copyDatagrams(reactor: Any, session: WebTransportSession, wait: float) -> None:
    """Send each line as a datagram and print those that come, until C{wait} after the input."""
    source, sink = Descriptor(reactor, 0), Descriptor(reactor, 1)
    first = session.receiveDatagram()
    clock = steadyClock(reactor)

    async def send(line: bytes) -> None:
        if len(line) > session.maxDatagramSize:
            raise StreamError(f"a line is over the {session.maxDatagramSize} bytes of a datagram")
        # Retry while the queue is full. If the session is over instead, receive() fails.
        while not session.sendDatagram(line):
            await deferLater(clock, 0.01)

    async def sendLines() -> None:
        rest = b""
        while data := await source.read():
            *lines, rest = (rest + data).split(b"\n")
            if len(rest) > session.maxDatagramSize:
                # Have send() refuse this line now, rather than buffer it without limit.
                lines.append(rest)
            for line in lines:
                await send(line)
        if rest:
            await send(rest)
        await deferLater(clock, wait)
        session.close()

    async def receive() -> None:
        data = await first
        while True:
            await sink.write(data + b"\n")
            data = await session.receiveDatagram()

    try:
        await _runTogether(sendLines(), receive())
    except SessionClosed as closed:
        if closed.code:
            raise

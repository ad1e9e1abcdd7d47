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

_STEPS = {"dns": 3, "tcp": 3, "quic": 3, "tls": 4, "certificate": 4}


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
    # Dying of a signal drops the connection, so the peer sees no clean end.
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
        status = 8 if error.timedOut else _STEPS.get(error.step, 5)
        raise _complain(status, f"{error.step}: {error}") from None
    except SessionRefused as error:
        raise _complain(6, f"request: {error}") from None
    try:
        if arguments.check:
            _report(session)
        elif arguments.datagrams:
            await _datagrams(reactor, session, arguments.wait)
        else:
            await _stream(reactor, session, arguments.silent)
    except WebTransportError as error:
        raise _complain(7, error) from None
    except OSError as error:
        raise _complain(1, error.strerror) from None
    await session.close().addErrback(_closeFailed, session)


def _closeFailed(failure: Failure, session: WebTransportSession) -> None:
    # A server that closes with code 0 has had all that it wants.
    reason = session._sessionDriver.lifecycle.endReason
    if not (isinstance(reason, SessionClosed) and reason.byPeer and not reason.code):
        raise _complain(7, failure.value)


def _report(session: WebTransportSession) -> None:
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


async def _both(*work: Any) -> None:
    """Wait for all, but only until one fails."""
    running = [Deferred.fromCoroutine(each) for each in work]
    await gatherResults(running, consumeErrors=True).addErrback(causeOf)


async def _stream(reactor: Any, session: WebTransportSession, silent: bool) -> None:
    stream = await session.openBidirectionalStream()
    watched = not silent and os.isatty(2) and not (os.isatty(0) or os.isatty(1))
    progress = Progress(reactor, session, sys.stderr) if watched else None
    # The reply is printed whole, even if the server did not want all of the input.
    problems: list[Exception] = []
    try:
        await _both(_send(reactor, stream, problems), _receive(reactor, stream))
    finally:
        if progress is not None:
            progress.stop()
    if problems:
        raise problems[0]


async def _send(reactor: Any, stream: WebTransportStream, problems: list[Exception]) -> None:
    source = Descriptor(reactor, 0)

    async def copy() -> None:
        while data := await source.read():
            await stream.write(data)
        stream.finish()

    async def finished() -> None:
        # This fails even while the input has nothing to give.
        await stream.whenFinished()

    try:
        await _both(copy(), finished())
    except (StreamStopped, SessionClosed) as error:
        if error.code:
            problems.append(error)
    except WebTransportError as error:
        problems.append(error)


async def _receive(reactor: Any, stream: WebTransportStream) -> None:
    sink = Descriptor(reactor, 1)
    while data := await stream.read(1 << 20):
        await sink.write(data)


async def _datagrams(reactor: Any, session: WebTransportSession, wait: float) -> None:
    source, sink = Descriptor(reactor, 0), Descriptor(reactor, 1)
    first, clock = session.receiveDatagram(), steadyClock(reactor)

    async def send(line: bytes) -> None:
        if len(line) > session.maxDatagramSize:
            raise StreamError(f"a line is over the {session.maxDatagramSize} bytes of a datagram")
        # The queue is full, or the session is over and receive() will say so.
        while not session.sendDatagram(line):
            await deferLater(clock, 0.01)

    async def sendLines() -> None:
        rest = b""
        while data := await source.read():
            *lines, rest = (rest + data).split(b"\n")
            for line in [*lines, rest] if len(rest) > session.maxDatagramSize else lines:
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
        await _both(sendLines(), receive())
    except SessionClosed as closed:
        if closed.code:
            raise

"""
Opening a session: get a connection from the pool, send the request, and start a driver.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, Literal, TextIO, TypeVar, overload

from twisted.internet import defer
from twisted.internet.defer import Deferred, DeferredList
from twisted.internet.endpoints import HostnameEndpoint
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers
from typing_extensions import Unpack

from .._capsules import dialects
from .._carrier.congestion import (
    DEFAULT_CONGESTION_CONTROL,
    CongestionControl,
    checkCongestionControl,
)
from .._carrier.fields import parseChosen, parseStatus
from .._carrier.headers import toHeaders
from .._carrier.interface import Fields
from .._carrier.limits import Limits, limitsOrDefault
from .._carrier.outgoing import Answer, OutgoingConnection, Retry, Target
from .._common.arguments import expect
from .._common.clock import steadyClock
from .._common.cycles import forgetFrames
from .._common.deferreds import PublicDeferred, public
from .._common.pauses import runningClock
from .._common.threads import checkThread
from .._http2.client import ClientConnection as HTTP2Connection
from .._http3 import requireHTTP3
from .._http3.sockets.udp import UDP
from .._session.driver import Driver
from .._session.request import requestFrom
from .._session.session import WebTransportSession
from .._tls.dial import Dialer
from .._tls.trust import ClientCertificate, Trust, TrustRoot
from .._websocket.client import ClientConnection as WebSocketConnection
from ..error import ConnectFailed, SessionAborted, SessionRefused
from .options import ConnectOptions, splitOptions
from .pool import Pool
from .race import race
from .request import prepare

_S = TypeVar("_S", bound=WebTransportSession)
# How often to send a request that connections keep turning away with Retry.
_MOST_TRIES = 10
# Failures whose tracebacks show only our own frames, and would keep the connection in memory.
_EXPECTED = (ConnectFailed, SessionRefused, defer.CancelledError)


def _hostnameEndpoint(reactor: Any, host: str, port: int) -> IStreamClientEndpoint:
    # The endpoint's own timeout goes by the wall clock. Limits.handshakeTimeout is used instead.
    return HostnameEndpoint(reactor, host, port, timeout=None)  # type: ignore[arg-type]


class WebTransportClient:
    """
    Opens sessions. Those to one host and port share a connection as far as the
    server allows, and a connection closes with its last session.

    The server's certificate is checked against the platform's authorities, or
    else in the way that one of the first three options says.

    @param trustRoot: The authorities to trust, as for C{optionsForClientTLS}.
    @param certificateHashes: SHA-256 hashes of the certificates to accept.
    @param verify: C{False} accepts any certificate.
    @param fallbackDialect: What C{auto} speaks to a server that gives no sign.
    @param http3: C{"only"}, or C{"prefer"} to fall back to HTTP/2 when HTTP/3
        fails or has not connected in 0.3 s. Both need the C{http3} extra.
    @param websocket: Use a WebSocket where it would use HTTP/2.
    @param endpointFactory: Given a host and port, a TCP endpoint without TLS.
    @param congestionControl: What sets the rate at which HTTP/3 sends.
    @param trace: Called with a line of text for each capsule.
    @param keyLog: An open file to which TLS secrets are appended, for Wireshark.
    """

    def __init__(
        self,
        reactor: Any,
        *,
        trustRoot: TrustRoot | None = None,
        certificateHashes: Iterable[bytes | str] = (),
        verify: bool = True,
        clientCertificate: ClientCertificate | None = None,
        dialect: str = "auto",
        fallbackDialect: str = "draft-14",
        http3: Literal["off", "prefer", "only"] = "off",
        websocket: bool = False,
        congestionControl: CongestionControl = DEFAULT_CONGESTION_CONTROL,
        limits: Limits | None = None,
        endpointFactory: Callable[[str, int], IStreamClientEndpoint] | None = None,
        trace: Callable[[str], object] | None = None,
        keyLog: TextIO | None = None,
    ) -> None:
        if http3 not in ("off", "prefer", "only"):
            raise ValueError(f"http3 is 'off', 'prefer' or 'only', not {http3!r}")
        expect(hasattr(reactor, "callLater"), "the first argument", "a reactor", reactor)
        expect(trace is None or callable(trace), "trace", "a function, such as print", trace)
        expect(websocket in (True, False), "websocket", "True or False", websocket)
        if websocket and http3 == "only":
            raise ValueError("a client cannot use both HTTP/3 alone and a WebSocket")
        if http3 != "off":
            requireHTTP3()
        self._http3 = http3
        self._websocket = websocket
        self._dialects = dialects.named(dialect), dialects.namedCapsuleDialect(fallbackDialect)
        self._udp = UDP(reactor)
        self._dialer = Dialer(
            clock=steadyClock(reactor),
            limits=limitsOrDefault(limits),
            congestionControl=checkCongestionControl(congestionControl),
            trust=Trust(trustRoot, certificateHashes, verify, clientCertificate, keyLog),
            trace=trace,
            endpointFactory=endpointFactory or partial(_hostnameEndpoint, reactor),
        )
        self._pool = Pool(self._dial)
        # Ordered sets of what close() must cancel and close.
        self._connecting: dict[Deferred[Any], None] = {}
        self._sessions: dict[Driver, None] = {}

    def _dial(self, target: Target) -> Deferred[OutgoingConnection]:
        if self._http3 == "off":
            return self._dialTCP(target)
        if self._http3 == "only":
            return self._dialHTTP3(target)
        attempts = [partial(self._dialHTTP3, target), partial(self._dialTCP, target)]
        return race(self._dialer.clock, attempts)

    def _dialTCP(self, target: Target) -> Deferred[OutgoingConnection]:
        dialer = self._dialer
        if self._websocket:
            return dialer.dial(target, b"http/1.1", partial(WebSocketConnection, dialer))
        return dialer.dial(target, b"h2", partial(HTTP2Connection, dialer, *self._dialects))

    def _dialHTTP3(self, target: Target) -> Deferred[OutgoingConnection]:
        # Imported late, because it needs the optional http3 extra.
        from .._http3.client import dial

        def resolved(addresses: list[str]) -> Deferred[OutgoingConnection]:
            if not addresses:
                raise ConnectFailed("dns", f"cannot find the address of {target.host}")
            attempts = [partial(dial, self._dialer, self._udp, target, x) for x in addresses]
            return race(self._dialer.clock, attempts)

        return self._udp.resolve(target.host).addCallback(resolved)

    @property
    def limits(self) -> Limits:
        return self._dialer.limits

    @overload
    def connect(
        self,
        url: str,
        *,
        origin: str | None = None,
        headers: Headers | None = None,
        subprotocols: Sequence[str] = (),
    ) -> Deferred[WebTransportSession]: ...

    @overload
    def connect(
        self,
        url: str,
        session: Callable[[], _S],
        *,
        origin: str | None = None,
        headers: Headers | None = None,
        subprotocols: Sequence[str] = (),
    ) -> Deferred[_S]: ...

    def connect(
        self,
        url: str,
        session: Callable[[], WebTransportSession] = WebTransportSession,
        *,
        origin: str | None = None,
        headers: Headers | None = None,
        subprotocols: Sequence[str] = (),
    ) -> Deferred[Any]:
        """
        @param session: Builds the session once the server has accepted.
        @return: The started session. Fails with L{SessionRefused} or
            L{ConnectFailed}.
        """
        checkThread(self._dialer.clock)
        target, fields = prepare(url, session, origin, headers, subprotocols)
        connecting = public(Deferred.fromCoroutine(self._connect(target, fields, session)))
        self._connecting[connecting] = None

        def forget(result: object) -> object:
            del self._connecting[connecting]
            if isinstance(result, Failure) and result.check(*_EXPECTED):
                forgetFrames(result)
            elif isinstance(result, WebTransportSession):
                connecting.undo = (result, WebTransportSession.close)
            return result

        connecting.addBoth(forget)
        return connecting

    async def _connect(
        self, target: Target, fields: Fields, build: Callable[[], WebTransportSession]
    ) -> WebTransportSession:
        carrier, head, answer = await self._request(target, fields)
        request = requestFrom(head)
        request.responseStatus = parseStatus(answer) or 0
        request.responseHeaders = toHeaders(answer)
        request.subprotocol = parseChosen(answer)
        try:
            session = build()
            if not isinstance(session, WebTransportSession):
                raise TypeError(f"{build!r} gave {session!r}, not a WebTransportSession")
            session._checkUsable(self._dialer.clock)
        except BaseException:
            carrier.abort(SessionAborted("the session could not be built"))
            raise
        driver = Driver(session, carrier, request, self._dialer.clock, self._dialer.limits)
        self._sessions[driver] = None
        driver.lifecycle.released.add().addBoth(lambda _: self._sessions.pop(driver))
        driver.start()
        return session

    async def _request(self, target: Target, fields: Fields) -> Answer:
        """Send the request on a pooled connection, and try again if that raises L{Retry}."""
        clock, seconds = runningClock(self._dialer.clock), self._dialer.limits.acceptTimeout
        tries = 0
        while True:
            connection = await self._pool.connection(target)
            try:
                return await connection.request(fields).addTimeout(seconds, clock)
            except defer.TimeoutError:
                message = f"{target.authority} did not answer the request in {seconds:g} s"
                raise ConnectFailed("request", message, timedOut=True) from None
            except Retry as retry:
                tries += 1
                if tries == _MOST_TRIES:
                    raise retry.error from None

    def close(self) -> Deferred[None]:
        """Cancel connects, close all sessions, and fire when they have gone."""
        checkThread(self._dialer.clock)
        for connecting in list(self._connecting):
            connecting.cancel()
        closing = [driver.close(0, "") for driver in list(self._sessions)]
        gone: Deferred[None] = PublicDeferred(lambda _: everyClose.cancel())
        everyClose = DeferredList(closing, consumeErrors=True)
        everyClose.addCallback(lambda _: gone.callback(None))
        return gone


@overload
def connect(
    reactor: Any, url: str, **options: Unpack[ConnectOptions]
) -> Deferred[WebTransportSession]: ...


@overload
def connect(
    reactor: Any, url: str, session: Callable[[], _S], **options: Unpack[ConnectOptions]
) -> Deferred[_S]: ...


def connect(
    reactor: Any,
    url: str,
    session: Callable[[], WebTransportSession] = WebTransportSession,
    **options: Unpack[ConnectOptions],
) -> Deferred[Any]:
    """
    Open a session on a connection of its own.

    @param options: Those of L{WebTransportClient} and of its C{connect}.
    """
    forClient, forRequest = splitOptions(options)
    return WebTransportClient(reactor, **forClient).connect(url, session, **forRequest)

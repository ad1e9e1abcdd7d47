"""
The reverse proxy's handshake.

The upstream session is opened before the client is answered, so that the client
gets upstream's own status, headers and subprotocol. C{proxysession} does the rest.
"""

from __future__ import annotations

import secrets
from functools import partial
from http import HTTPStatus
from typing import Any

from twisted.web.http_headers import Headers

from .._carrier.outgoing import parseURL
from .._client.client import WebTransportClient
from .._common.clock import steadyClock
from .._common.log import RateLimitedLog
from .._session.request import SessionRequest
from .._session.session import SessionFactory, WebTransportSession
from ..error import ConnectFailed, SessionRefused
from .proxysession import ProxySession

# Headers that describe one hop, or that our own client adds to the upstream request.
_HOP_BY_HOP = (
    "authority",
    "capsule-protocol",
    "host",
    "sec-webtransport-http3-draft",
    "sec-webtransport-http3-draft02",
    "webtransport-init",
    "wt-available-protocols",
    "wt-protocol",
)


class ProxySessionFactory(SessionFactory):
    """
    Proxies each session to C{url}, with the request's query added to its own.

    @param client: Makes the upstream sessions, so it sets their trust, dialect
        and HTTP version. By default, it trusts the platform's authorities.
    """

    def __init__(self, reactor: Any, url: str, *, client: WebTransportClient | None = None) -> None:
        self._upstream = parseURL(url).authority
        self._url = url
        self._client = client or WebTransportClient(reactor)
        clock = steadyClock(reactor)
        self._log = RateLimitedLog(clock)
        self._makeSession = partial(ProxySession, clock, self._client.limits)
        # Our name in Forwarded headers. A request that already has it has come round a loop.
        self._name = f"_{secrets.token_hex(8)}"

    async def buildSession(self, request: SessionRequest) -> WebTransportSession:
        headers = _endToEndHeaders(request.headers)
        if any(self._name in each for each in _forwardedValues(headers)):
            self._log.warn(
                "proxy-failed", f"not proxying to {self._upstream}", "it leads back to this proxy"
            )
            raise SessionRefused(HTTPStatus.LOOP_DETECTED.value)
        headers.addRawHeader("forwarded", self._describeHop(request))
        try:
            upstream = await self._client.connect(
                self._upstreamURL(request.query),
                self._makeSession,
                headers=headers,
                subprotocols=[each for each in request.subprotocols if each],
            )
        except SessionRefused as refusal:
            raise SessionRefused(refusal.status, _endToEndHeaders(refusal.headers)) from None
        except ConnectFailed as error:
            self._log.warn("proxy-failed", f"cannot proxy to {self._upstream}", error)
            status = HTTPStatus.GATEWAY_TIMEOUT if error.timedOut else HTTPStatus.BAD_GATEWAY
            raise SessionRefused(status.value) from None
        request.responseStatus = upstream.request.responseStatus
        request.responseHeaders = _endToEndHeaders(upstream.request.responseHeaders)
        request.subprotocol = upstream.subprotocol
        return self._makeSession(upstream)

    def _upstreamURL(self, query: str) -> str:
        if not query:
            return self._url
        separator = "&" if "?" in self._url else "?"
        # A bare "#" would turn the rest of the query into a fragment.
        return self._url + separator + query.replace("#", "%23")

    def _describeHop(self, request: SessionRequest) -> str:
        """The value of the Forwarded header (RFC 7239) that this proxy adds."""
        peer = getattr(request.peer, "host", "unknown")
        if ":" in peer:
            # An IPv6 address goes in brackets and quotes.
            peer = f'"[{peer}]"'
        return f'for={peer};by={self._name};host="{request.authority}";proto=https'


def _forwardedValues(headers: Headers) -> list[str]:
    return [each.decode("latin-1") for each in headers.getRawHeaders(b"forwarded") or ()]


def _endToEndHeaders(headers: Headers | None) -> Headers:
    passed = Headers() if headers is None else headers.copy()
    for name in _HOP_BY_HOP:
        passed.removeHeader(name)
    return passed

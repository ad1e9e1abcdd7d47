"""
A reverse proxy: asking the upstream server before answering the client.
"""

from __future__ import annotations

import secrets
from functools import partial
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

# Each hop has its own, or the client adds them for us.
_NOT_PASSED_ON = (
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
    Relays each session to C{url}, with the request's query added to its own.

    @param client: Makes the upstream sessions, so it sets their trust, dialect
        and HTTP version. By default, it trusts the platform's authorities.
    """

    def __init__(self, reactor: Any, url: str, *, client: WebTransportClient | None = None) -> None:
        self._upstream = parseURL(url).authority
        self._url = url
        self._client = client or WebTransportClient(reactor)
        clock = steadyClock(reactor)
        self._log = RateLimitedLog(clock)
        self._hop = partial(ProxySession, clock, self._client.limits)
        self._name = f"_{secrets.token_hex(8)}"

    async def buildSession(self, request: SessionRequest) -> WebTransportSession:
        headers = _passedOn(request.headers)
        if any(self._name in each for each in _forwarded(headers)):
            self._log.warn(
                "proxy-failed", f"not relaying to {self._upstream}", "it leads back to this proxy"
            )
            raise SessionRefused(508)
        headers.addRawHeader("forwarded", self._describe(request))
        query = f"{'&' if '?' in self._url else '?'}{request.query}" if request.query else ""
        try:
            upstream = await self._client.connect(
                self._url + query.replace("#", "%23"),
                self._hop,
                headers=headers,
                subprotocols=[each for each in request.subprotocols if each],
            )
        except SessionRefused as refusal:
            raise SessionRefused(refusal.status, _passedOn(refusal.headers)) from None
        except ConnectFailed as error:
            self._log.warn("proxy-failed", f"cannot relay to {self._upstream}", error)
            raise SessionRefused(504 if error.timedOut else 502) from None
        request.responseStatus = upstream.request.responseStatus
        request.responseHeaders = _passedOn(upstream.request.responseHeaders)
        request.subprotocol = upstream.subprotocol
        return self._hop(upstream)

    def _describe(self, request: SessionRequest) -> str:
        """This hop, as RFC 7239 puts it."""
        peer = getattr(request.peer, "host", "unknown")
        peer = f'"[{peer}]"' if ":" in peer else peer
        return f'for={peer};by={self._name};host="{request.authority}";proto=https'


def _forwarded(headers: Headers) -> list[str]:
    return [each.decode("latin-1") for each in headers.getRawHeaders(b"forwarded") or ()]


def _passedOn(headers: Headers | None) -> Headers:
    passed = Headers() if headers is None else headers.copy()
    for name in _NOT_PASSED_ON:
        passed.removeHeader(name)
    return passed

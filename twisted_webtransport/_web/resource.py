"""
Routing a CONNECT through a resource tree.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ConnectionLost
from twisted.python.failure import Failure
from twisted.web.http_headers import Headers
from twisted.web.resource import Resource
from twisted.web.server import NOT_DONE_YET, Request, Site

from .._carrier.headers import toFields
from .._carrier.interface import Fields
from .._session.factory import Application, NoRoute, WrongResource, asFactory
from .._session.request import RequestObserver, SessionRequest
from .._session.session import SessionFactory
from ..error import SessionRefused
from .requests import WebChannel


class WebTransportResource(Resource):
    """
    A leaf that gives CONNECT requests to a session factory, or a session class.
    The Site must be served by a L{WebTransportServerFactory}.

    The web request lasts as long as the session, so C{notifyFinish} fires, a
    cred avatar logs out and the access log gets its line when that ends.
    """

    isLeaf = True

    def __init__(self, factory: Application) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.factory = asFactory(factory)

    def render(self, request: Request) -> bytes | int:
        if isinstance(request.channel, _Lookup):
            request.channel.found(self.factory)
            return NOT_DONE_YET
        return notASession(request)


def hideQuery(request: Request) -> None:
    """Keep the query, which may hold a token, out of the access log. C{request.args} stays."""
    request.uri = request.uri.partition(b"?")[0]


def notASession(request: Request) -> bytes:
    """Render the 405 for an ordinary request to a path that serves sessions."""
    hideQuery(request)
    request.setResponseCode(405)
    request.setHeader(b"allow", b"CONNECT")
    request.setHeader(b"content-type", b"text/plain")
    return b"This is a WebTransport endpoint. Open it with a WebTransport client.\n"


class SiteSessions(SessionFactory):
    """Finds each request's session factory in a Site's resource tree."""

    def __init__(self, site: Site) -> None:
        self._site = site

    def buildSession(self, request: SessionRequest) -> Deferred[SessionFactory]:
        return _Lookup(self._site, request).begin()


class _Lookup(WebChannel, RequestObserver):
    """
    Runs a request for a session through a Site, as a twisted.web request on this channel.

    Guards, cookies and the access log thus work as for any request. The lookup succeeds when
    a L{WebTransportResource} renders the request. If any other resource answers, the session
    is refused, even after a 2xx: passing that on would open a session that nobody serves.
    """

    def __init__(self, site: Site, request: SessionRequest) -> None:
        super().__init__(site, request.peer, request.host)
        self._sessionRequest = request
        self._result: Deferred[SessionFactory] = Deferred()
        self._fields: Fields = []
        # Whether a WebTransportResource was reached, and whether the web request has ended.
        self._found = self._over = False
        self._producer: Any = None

    def begin(self) -> Deferred[SessionFactory]:
        ours = self._sessionRequest
        self._request = ours.webRequest = self.newRequest(
            ours.headers.copy(), ours.authority.encode(), 0
        )
        ours._observer = self
        target = f"{ours.path}?{ours.query}" if ours.query else ours.path
        self._request.requestReceived(b"CONNECT", target.encode(), ours.httpVersion.encode())
        return self._result

    def isSecure(self) -> bool:
        return self._sessionRequest.scheme == "https"

    def found(self, factory: SessionFactory) -> None:
        self._found = True
        if not self._result.called:
            self._result.callback(factory)

    # As the request's channel.

    def writeHeaders(self, version: bytes, code: bytes, reason: bytes, headers: Headers) -> None:
        # Resources have had their use of the query, and the access log is not yet written.
        hideQuery(self._request)
        self._fields = toFields(headers)
        if not self._result.called:
            status = int(code)
            # A success, a 405 or a 501 all mean a resource that exists but has no WebTransport.
            # 501 is how twisted.web says that a resource has no render_CONNECT.
            wrongResource = not 300 <= status <= 599 or status in (405, 501)
            if wrongResource:
                self._fields = []
                self._result.errback(WrongResource())
            else:
                self._result.errback(NoRoute() if status == 404 else SessionRefused(status))

    def write(self, data: bytes) -> None:
        """Drop the body: a refused session gets only a status and headers."""

    def requestDone(self, request: Request) -> None:
        self._over = True

    def loseConnection(self) -> None:
        self.badRequest()

    def badRequest(self) -> None:
        if not self._result.called:
            self._result.errback(SessionRefused(400))

    def registerProducer(self, producer: Any, streaming: bool) -> None:
        self._producer = producer
        # The resource means to stream a body, which nobody will pull. Take its status now.
        self.writeHeaders(b"", b"%d" % self._request.code, b"", self._request.responseHeaders)

    def unregisterProducer(self) -> None:
        self._producer = None

    # As the request's observer.

    def answered(self, status: int) -> Fields:
        self._request.setResponseCode(status)
        if self._found and not self._request.startedWriting:
            # This makes twisted.web call writeHeaders, with the cookies and headers that resources
            # have set.
            self._request.write(b"")
        return self._fields

    def finished(self) -> None:
        if self._found and not self._over:
            self._request.finish()
        elif not self._over:
            # The resource may be in the middle of writing; let it return first.
            self.site.reactor.callLater(0, self.abandoned, SessionRefused(self._request.code))

    def abandoned(self, error: Exception) -> None:
        if not self._over:
            self._over = True
            if self._producer is not None:
                self._producer.stopProducing()
            self._request.connectionLost(Failure(ConnectionLost(str(error))))

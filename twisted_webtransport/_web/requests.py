"""
Starting a twisted.web request on a channel of ours.

Twisted does not publish what a request needs of its channel. L{WebChannel} is
that contract, private name included.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.web.http_headers import Headers
from twisted.web.iweb import INonQueuedRequestFactory
from twisted.web.server import Request, Site


class WebChannel:
    """What a twisted.web request calls on its channel. Subclasses deliver the response."""

    # As on Twisted's own HTTP/2 streams.
    transport = None

    def __init__(self, site: Site, peer: IAddress, host: IAddress) -> None:
        self.site = self.factory = site
        self._peer = peer
        self._host = host

    def newRequest(self, headers: Headers, authority: bytes | None, length: int | None) -> Request:
        build: Any = self.site.requestFactory
        # Older request factories take a second argument, "queued".
        nonQueued = INonQueuedRequestFactory.providedBy(build)
        request: Request = build(self) if nonQueued else build(self, False)
        request.requestHeaders = headers
        if authority is not None:
            headers.setRawHeaders(b"host", [authority])
        request.gotLength(length)
        request.parseCookies()
        return request

    def getPeer(self) -> IAddress:
        return self._peer

    def getHost(self) -> IAddress:
        return self._host

    def isSecure(self) -> bool:
        return True

    def writeHeaders(self, version: bytes, code: bytes, reason: bytes, headers: Headers) -> None:
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        raise NotImplementedError

    def writeSequence(self, data: list[bytes]) -> None:
        self.write(b"".join(data))

    def requestDone(self, request: Request) -> None:
        raise NotImplementedError

    def badRequest(self) -> None:
        raise NotImplementedError

    def _respondToBadRequestAndDisconnect(self) -> None:
        self.badRequest()

"""
What ordinary requests get from a server that has no Site of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from io import BytesIO
from typing import Any

from twisted.web.resource import Resource
from twisted.web.server import Request, Site

from .resource import notASession


class _Discard(BytesIO):
    def write(self, data: Any) -> int:
        return len(data)


class BodylessSite(Site):
    """A Site that discards request bodies, where an ordinary one would spool them to disk."""

    noisy = False

    def getContentFile(self, length: int | None) -> BytesIO:
        return _Discard()


class DefaultResource(Resource):
    """Answers 405 at a path that has sessions, and 404 at any other."""

    def __init__(self, hasSessions: Callable[[str], bool]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._hasSessions = hasSessions

    def getChild(self, path: bytes, request: Request) -> Resource:
        # Stop the lookup here: this resource answers for every path below it.
        request.postpath = []
        return self

    def render(self, request: Request) -> bytes:
        if self._hasSessions(request.path.decode("latin-1")):
            return notASession(request)
        request.setResponseCode(404)
        request.setHeader(b"content-type", b"text/plain")
        return b"This is a WebTransport server, and it has nothing at this path.\n"

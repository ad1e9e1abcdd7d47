"""
C{--max-body-size}: the limit on a request's body, which twisted.web stores before it is answered.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.web.http import REQUEST_ENTITY_TOO_LARGE, Request
from twisted.web.server import Site

from ..units import size


def maxBodySize(text: str) -> int:
    with suppress(ValueError):
        if (count := size(text)) > 0:
            return count
    raise ValueError(f"--max-body-size must be a size above 0, such as 100M, not {text!r}")


@dataclass(frozen=True)
class BodyLimit:
    """@ivar report: Called with the peer, and what happened, when a body passes the limit."""

    maxSize: int
    report: Callable[[IAddress, str], None]

    def applyTo(self, site: Site) -> Site:
        base: Any = site.requestFactory
        limited: Any = type(base.__name__, (_LimitedRequest, base), {"bodyLimit": self})
        site.requestFactory = limited
        return site


class _LimitedRequest(Request):
    """
    Discards a body that is too large, and answers 413 once it has ended.

    Hanging up sooner could reset the connection, and the client would not see the answer.
    """

    bodyLimit: BodyLimit
    _bodySize = 0
    _tooLarge = False

    def gotLength(self, length: int | None) -> None:
        super().gotLength(length)  # type: ignore[no-untyped-call]
        self._checkSize(length or 0)

    def handleContentChunk(self, data: bytes) -> None:
        self._bodySize += len(data)
        self._checkSize(self._bodySize)
        if not self._tooLarge:
            super().handleContentChunk(data)  # type: ignore[no-untyped-call]

    def _checkSize(self, count: int) -> None:
        limit = self.bodyLimit
        if count > limit.maxSize and not self._tooLarge:
            self._tooLarge = True
            assert self.content is not None
            self.content.close()
            self.content = BytesIO()
            what = f"refused a request whose body has more than {limit.maxSize} bytes"
            limit.report(self.channel.getPeer(), what)

    def process(self) -> None:
        if not self._tooLarge:
            super().process()  # type: ignore[no-untyped-call]
            return
        text = b"A request's body may have at most %d bytes.\n" % self.bodyLimit.maxSize
        self.setResponseCode(REQUEST_ENTITY_TOO_LARGE)
        self.setHeader(b"content-type", b"text/plain")  # type: ignore[no-untyped-call]
        self.setHeader(b"content-length", b"%d" % len(text))  # type: ignore[no-untyped-call]
        self.write(text)  # type: ignore[no-untyped-call]
        self.finish()  # type: ignore[no-untyped-call]

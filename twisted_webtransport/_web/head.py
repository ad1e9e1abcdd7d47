"""
The heads of HTTP/1.1 requests, watched as twisted.web reads them.

Left alone, twisted.web holds a request for a session to the Site's limits, and logs no
refusal. It gives no answer to a line that is too long, and over TLS it does not hang up
either: TLS waits for the channel, which is still registered as its producer.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from twisted.web.http import BAD_REQUEST, HTTPChannel

from .._carrier.headers import TOO_LARGE
from .._carrier.interface import Fields
from .._websocket.handshake import isUpgrade
from .._websocket.subprotocols import parseOffer

# To measure a head as HTTP/2 would: that adds 32 bytes to each field's name and value, and a
# line's colon and space already make two of them.
_LINE_OVERHEAD = 30
_OVER_SITES_LIMITS = "its headers are more than the Site's HTTPChannel takes"


@dataclass(frozen=True)
class RefusedHead:
    """
    A request that was refused for its head alone.

    @ivar why: The reason, safe to log because it quotes nothing of the request.
    @ivar fields: Those that had been read by then.
    @ivar answered: Whether twisted.web has already sent the status and hung up.
    """

    status: int
    why: str
    fields: Fields
    answered: bool = False


def watchHeads(protocol: Any, limit: int | None, refuse: Callable[[RefusedHead], None]) -> None:
    """
    Apply size limits to each request's head, and call C{refuse} for a bad one.

    @param protocol: A Site's protocol, already connected.
    @param limit: The most bytes in the head of a request for a session, or C{None} if the
        server takes no WebSocket sessions. Other requests keep the Site's limits.
    """
    # twisted.web wraps its HTTPChannel. A Site with some other protocol is left unwatched.
    channel = getattr(protocol, "_channel", protocol)
    if isinstance(channel, HTTPChannel):
        _HeadWatcher(channel, limit, refuse)


def stopWatching(protocol: Any) -> None:
    """Undo L{watchHeads} for a lost connection, as the watcher and the channel form a cycle."""
    channel = getattr(protocol, "_channel", protocol)
    if isinstance(channel, HTTPChannel):
        for name in ("lineReceived", "lineLengthExceeded", "allHeadersReceived"):
            vars(channel).pop(name, None)


class _HeadWatcher:
    """
    Sees each line of a head before the HTTPChannel does, and enforces the limits for it.

    A request for a session has our limit and any other has the Site's, but the header that
    tells them apart may come last. So an unfinished head is refused only when it is over
    both, and a whole head is judged by the one that applies.
    """

    def __init__(
        self, channel: Any, limit: int | None, refuse: Callable[[RefusedHead], None]
    ) -> None:
        self._transport = channel.transport
        self._limit = limit
        self._refuse = refuse
        self._sitesLongestLine = channel.MAX_LENGTH
        self._sitesMostBytes = channel.totalHeadersSize
        self._sitesMostHeaders = channel.maxHeaders
        self._parseLine = channel.lineReceived
        self._acceptHead = channel.allHeadersReceived
        self._accepted = False
        self._beginHead()
        # Lift the channel's own limits, which we now apply in its place.
        channel.MAX_LENGTH = max(channel.MAX_LENGTH, limit or 0)
        channel.totalHeadersSize = channel.maxHeaders = sys.maxsize
        channel.lineReceived = self._lineReceived
        channel.lineLengthExceeded = self._lineReceived
        channel.allHeadersReceived = self._allHeadersReceived

    def _beginHead(self) -> None:
        self._fields: Fields = []
        self._method = b""
        self._lines = self._bytes = self._longestLine = 0

    @property
    def _overOurLimit(self) -> bool:
        return self._limit is None or self._bytes + _LINE_OVERHEAD * self._lines > self._limit

    @property
    def _overSitesLimits(self) -> bool:
        # The first field is the path, from the request line.
        headers = len(self._fields) - 1
        return bool(
            self._longestLine > self._sitesLongestLine
            or self._bytes > self._sitesMostBytes
            or headers > self._sitesMostHeaders
        )

    @property
    def _asksForSession(self) -> bool:
        return isUpgrade(self._method, self._fields) and parseOffer(self._fields) is not None

    def _lineReceived(self, line: bytes) -> bool:
        """Check and parse a line, and say whether it was refused. An empty line ends the head."""
        if line:
            self._count(line)
            overBoth = self._overOurLimit and self._overSitesLimits
            refusal = self._tooLarge() if overBoth else None
        else:
            refusal = self._judgeWholeHead()
        refusal = refusal or self._parse(line)
        if refusal is not None:
            self._refuse(refusal)
        if refusal is not None or not line:
            self._beginHead()
        return refusal is not None

    def _count(self, line: bytes) -> None:
        self._lines += 1
        self._bytes += len(line)
        self._longestLine = max(self._longestLine, len(line))
        if not self._fields:
            self._method, _, rest = line.partition(b" ")
            self._fields.append((b":path", rest.partition(b" ")[0]))
        elif not line.startswith((b" ", b"\t")):
            name, _, value = line.partition(b":")
            self._fields.append((name.lower(), value.strip()))

    def _judgeWholeHead(self) -> RefusedHead | None:
        if self._limit is not None and self._asksForSession:
            return self._tooLarge() if self._overOurLimit else None
        if self._overSitesLimits:
            return RefusedHead(BAD_REQUEST, _OVER_SITES_LIMITS, self._fields)
        return None

    def _tooLarge(self) -> RefusedHead:
        if self._limit is None:
            return RefusedHead(BAD_REQUEST, _OVER_SITES_LIMITS, self._fields)
        part = "request line is" if self._lines == 1 else "headers are"
        return RefusedHead(TOO_LARGE, f"its {part} over {self._limit} bytes", self._fields)

    def _parse(self, line: bytes) -> RefusedHead | None:
        """Give a line to the channel, which shows that it is malformed only by hanging up."""
        self._accepted = False
        wasOpen = not self._transport.disconnecting
        self._parseLine(line)
        hungUp = wasOpen and self._transport.disconnecting
        # After the head is accepted, a hang-up is a resource's doing and not the parser's.
        if self._accepted or not hungUp:
            return None
        part = "its request line" if self._lines <= 1 else "one of its headers"
        return RefusedHead(BAD_REQUEST, f"{part} is malformed", self._fields, answered=True)

    def _allHeadersReceived(self) -> None:
        self._accepted = True
        self._acceptHead()

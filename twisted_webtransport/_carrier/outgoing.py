"""
What passes between a client and its carriers.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import quote, urlsplit

from twisted.internet.abstract import isIPAddress
from twisted.internet.defer import Deferred

from .._common.addresses import asciiHost
from .._common.arguments import expect
from ..error import ConnectFailed, SessionRefused
from . import fields as wt
from .headers import RequestHead, toHeaders
from .interface import Fields, SessionCarrier

# An accepted request, and the fields of the response.
Answer = tuple[SessionCarrier, RequestHead, Fields]

# Characters that are not percent-encoded in a path or query. With % among them, existing escapes
# are kept.
_LEFT_ALONE = "!$%&'()*+,/:;=?@[]"
_HOST = re.compile(r"[-\w.:%]+")


class Retry(Exception):
    """
    A shared connection turned the request away; another might not.

    @ivar error: What to report if the client gives up.
    """

    def __init__(self, error: Exception) -> None:
        self.error = error


class OutgoingConnection(Protocol):
    """A client's connection, ready for requests."""

    closed: bool

    @property
    def hasRoom(self) -> bool: ...

    def request(self, fields: Fields) -> Deferred[Answer]: ...

    def closeIfUnused(self) -> None: ...


@dataclass(frozen=True)
class Target:
    """Where a URL leads. C{path} is percent-encoded, and includes the query."""

    host: str
    port: int
    path: str

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == 443 else f"{host}:{self.port}"


def parseURL(url: str) -> Target:
    expect(isinstance(url, str), "a URL", "str", url)
    # Errors leave out the query, because they may be logged and a query may hold a token.
    shown = url.partition("?")[0]
    try:
        parts = urlsplit(url)
        host = asciiHost(parts.hostname or "")
        port = 443 if parts.port is None else parts.port
    except ValueError as error:
        raise ValueError(f"{shown!r} is not a URL: {error}") from None
    if parts.scheme != "https" or not _HOST.fullmatch(host) or not port:
        hint = "; it must begin with https://" if parts.scheme != "https" else ""
        raise ValueError(f"{shown!r} is not a URL such as https://example.com:4433/path{hint}")
    if parts.fragment or "@" in parts.netloc:
        raise ValueError(f"a WebTransport URL has no fragment or user name: {shown!r}")
    # On a name, a final dot stays: it keeps DNS from trying search domains.
    if isIPAddress(host.removesuffix(".")):
        host = host.removesuffix(".")
    path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    return Target(host, port, quote(path, safe=_LEFT_ALONE))


def checkAnswer(head: RequestHead, fields: Fields) -> None:
    """Raise unless the response is a proper acceptance."""
    status, chosen = wt.parseStatus(fields), wt.parseChosen(fields)
    if status is None or status in wt.NO_CAPSULE_STATUSES:
        text = wt.joined(fields, b":status")
        raise ConnectFailed("request", f"the server answered with the status {text!r:.40}")
    if status >= 300:
        raise SessionRefused(status, toHeaders(fields))
    if wt.joined(fields, b"content-length") is not None:
        raise ConnectFailed("request", "the server accepted with a content-length")
    if chosen is not None and chosen not in wt.parseOffered(head.fields):
        raise ConnectFailed("request", f"the server chose {chosen!r:.80}, which was not on offer")

"""
The request that begins a session, and the answer to it.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, cast
from urllib.parse import parse_qs

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.ssl import Certificate
from twisted.web.http_headers import Headers

from .._carrier.fields import parseOffered
from .._carrier.headers import RequestHead, toHeaders
from .._carrier.interface import Fields

if TYPE_CHECKING:
    from twisted.web.server import Request

# UNIXAddress is left out, though it can occur: with it, every use of .host would be a type error.
Address: TypeAlias = IPv4Address | IPv6Address


class RequestObserver:
    """Hears how a request turns out, for the resource that routed it. This base does nothing."""

    def answered(self, status: int) -> Fields:
        """Returns fields to add to the answer."""
        return []

    def finished(self) -> None: ...

    def abandoned(self, error: Exception) -> None: ...


@dataclass(kw_only=True, eq=False)
class SessionRequest:
    """
    A CONNECT request. On a server, a factory may set C{responseStatus},
    C{responseHeaders}, C{subprotocol} and C{dialect} before it accepts; on a
    client, the first three hold the server's answer.

    @ivar path: As it was sent, still percent-encoded, without the query.
    @ivar subprotocols: Those on offer, most wanted first.
    @ivar peer: The address of the other end; C{host} is this end's.
    @ivar webRequest: The same request in C{twisted.web}, if a C{Site} routed it.
    @ivar subprotocol: The one that was agreed.
    @ivar dialect: A dialect to pin for this session.
    """

    authority: str
    path: str
    # Kept out of the repr, because a query may hold a token.
    query: str = field(repr=False)
    headers: Headers = field(repr=False)
    origin: str | None
    subprotocols: tuple[str, ...]
    peer: Address
    host: Address
    peerCertificate: Certificate | None = field(repr=False)
    httpVersion: str = "HTTP/2"
    scheme: str = "https"
    webRequest: Request | None = field(default=None, repr=False)

    responseStatus: int = 200
    responseHeaders: Headers = field(default_factory=Headers, repr=False)
    subprotocol: str | None = None
    dialect: str | None = None

    _observer: RequestObserver = field(default=RequestObserver(), init=False, repr=False)

    @property
    def args(self) -> dict[str, list[str]]:
        """The query, decoded."""
        return parse_qs(self.query, keep_blank_values=True)


def requestFrom(head: RequestHead) -> SessionRequest:
    path, _, query = (head.text(b":path") or "").partition("?")
    return SessionRequest(
        authority=head.text(b":authority") or "",
        path=path,
        query=query,
        headers=toHeaders(head.fields),
        origin=head.text(b"origin"),
        subprotocols=parseOffered(head.fields),
        peer=cast(Address, head.peer),
        host=cast(Address, head.host),
        peerCertificate=head.certificate,
        httpVersion=head.httpVersion,
        scheme=head.text(b":scheme") or "https",
    )

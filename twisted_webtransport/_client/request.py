"""
A request for a session, from the caller's arguments.
"""

from __future__ import annotations

from collections.abc import Sequence

from twisted.web.http_headers import Headers

from .._carrier import fields as wt
from .._carrier.headers import checkHeaders, toFields
from .._carrier.interface import Fields
from .._carrier.outgoing import Target, parseURL
from .._common.arguments import expect


def prepare(
    url: str,
    session: object,
    origin: str | None = None,
    headers: Headers | None = None,
    subprotocols: Sequence[str] = (),
) -> tuple[Target, Fields]:
    """Check the caller's arguments, and return where the request goes and its fields."""
    expect(callable(session), "session", "a WebTransportSession class", session)
    target = parseURL(url)
    checkHeaders(headers)
    extra = Headers() if headers is None else headers.copy()
    for name in ("host", "content-length", "content-type"):
        if extra.hasHeader(name):
            raise ValueError(f"a WebTransport request cannot have a {name} header")
    if origin is not None:
        extra.setRawHeaders("origin", [origin])
    if names := wt.checkedSubprotocols(subprotocols):
        extra.setRawHeaders(wt.OFFERED, [wt.formatNames(names)])
    return target, [
        (b":method", b"CONNECT"),
        (b":protocol", b"webtransport"),
        (b":scheme", b"https"),
        (b":authority", target.authority.encode()),
        (b":path", target.path.encode()),
        *toFields(extra),
    ]

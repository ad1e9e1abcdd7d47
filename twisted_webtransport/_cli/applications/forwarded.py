"""
The client's address and scheme, for the ordinary requests of an application's Site.
"""

from __future__ import annotations

from typing import Any

from twisted.web.server import Request, Site

from ..._carrier.headers import toFields
from ..._server.proxies import TrustedProxies


def describeClients(site: Site, proxies: TrustedProxies) -> None:
    """Give each request the address and scheme that a trusted proxy reports, or else its own."""
    lookUp = site.getResourceFor

    def getResourceFor(request: Request) -> Any:
        # A session's request has been given both already.
        if request.method != b"CONNECT":
            forwarded = proxies.read(request.client, toFields(request.requestHeaders))
            secure = _hasTLS(request) if forwarded.scheme is None else forwarded.scheme == b"https"
            request.client = forwarded.client
            request.isSecure = lambda: secure  # type: ignore[method-assign]
        return lookUp(request)  # type: ignore[no-untyped-call]

    site.getResourceFor = getResourceFor  # type: ignore[method-assign]


def _hasTLS(request: Request) -> bool:
    # On a plain listener the request itself claims to be secure, so ask its channel.
    return bool(request.channel.isSecure())

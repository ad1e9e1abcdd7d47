"""
The client's address and scheme, for the ordinary requests of an application's Site.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.interfaces import ISSLTransport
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
    # An HTTP/2 request has no wrapper, and always has TLS. An HTTP/1.1 request's wrapper, from
    # _web.upgradable, passes for TLS even on a plain listener, so ask the transport under it.
    wrapper: Any = request.channel.transport
    return wrapper is None or bool(ISSLTransport.providedBy(wrapper.transport))

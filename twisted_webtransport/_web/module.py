"""
Serving the browser module.
"""

from __future__ import annotations

from hashlib import sha256
from importlib.resources import files

from twisted.web.http import CACHED
from twisted.web.resource import Resource
from twisted.web.server import Request


class BrowserModuleResource(Resource):
    """
    The ES module whose C{WebTransport} falls back to a WebSocket. The server
    needs C{websocket=True} for that fallback to be accepted.
    """

    isLeaf = True

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._source = files(__package__).joinpath("webtransport.js").read_bytes()
        self._tag = b'"%s"' % sha256(self._source).hexdigest()[:16].encode()

    def render_GET(self, request: Request) -> bytes:
        request.setHeader(b"content-type", b"text/javascript; charset=utf-8")
        # Pages revalidate, so that they never run an older module than the server.
        request.setHeader(b"cache-control", b"no-cache")
        # A module from another origin is fetched with CORS. It holds no secrets.
        request.setHeader(b"access-control-allow-origin", b"*")
        return b"" if request.setETag(self._tag) is CACHED else self._source

"""
The page at C{/} of a server that was given nothing else to serve.
"""

from __future__ import annotations

import json
from importlib.resources import files

from twisted.web.server import Request

from .._tls.certificate import ServerCertificate
from .._web.plain import DefaultResource

_POLICY = (
    b"default-src 'none'; connect-src 'self'; img-src data:; "
    b"script-src 'self' 'unsafe-inline'; style-src 'unsafe-inline'"
)


class EchoPage(DefaultResource):
    """Serves C{page.html}, filled in with what a browser needs to reach the echo route."""

    def __init__(self, certificate: ServerCertificate | None, http3: bool, websocket: bool) -> None:
        super().__init__(hasSessions=lambda path: path == "/echo")
        self._certificate = certificate
        self._offers = {"http3": http3, "websocket": websocket}
        self._html = files(__package__).joinpath("page.html").read_bytes()

    def render(self, request: Request) -> bytes:
        if request.path != b"/" or request.method not in (b"GET", b"HEAD"):
            return super().render(request)
        certificate = self._certificate
        digest = certificate.hash.hex() if certificate and certificate._isDevelopment else None
        request.setHeader(b"content-type", b"text/html; charset=utf-8")
        request.setHeader(b"content-security-policy", _POLICY)
        # A development certificate's hash changes with each start.
        request.setHeader(b"cache-control", b"no-store")
        server = json.dumps({"hash": digest, **self._offers})
        return self._html.replace(b"SERVER_FACTS", server.encode())

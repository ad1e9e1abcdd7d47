"""
C{--health}: the path that tells a load balancer whether to send clients here.
"""

from __future__ import annotations

from collections.abc import Callable
from urllib.parse import unquote

from twisted.web.resource import Resource
from twisted.web.server import Request, Site

from .additions import addPath


class _HealthResource(Resource):
    isLeaf = True

    def __init__(self, isStopping: Callable[[], bool]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._isStopping = isStopping

    def render_GET(self, request: Request) -> bytes:
        request.setHeader(b"content-type", b"text/plain")
        request.setHeader(b"cache-control", b"no-store")
        if self._isStopping():
            request.setResponseCode(503)
            return b"shutting down\n"
        return b"ok\n"

    # HAProxy's checks use this method unless they are told otherwise.
    render_OPTIONS = render_GET


def addHealth(site: Site, path: str, isStopping: Callable[[], bool]) -> None:
    """@param isStopping: Whether the whole server is shutting down, and not just this worker."""
    if not path.startswith("/") or "?" in path or "#" in path:
        raise ValueError(f"--health {path}: expected a path, such as /healthz")
    addPath(site, unquote(path), _HealthResource(isStopping))

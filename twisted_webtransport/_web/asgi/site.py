"""
The Site that serves an ASGI application.
"""

from __future__ import annotations

import inspect
from importlib.util import find_spec
from typing import Any

from twisted.internet.asyncioreactor import AsyncioSelectorReactor
from twisted.web.resource import Resource
from twisted.web.server import Request, Site

from ..._common.arguments import expect
from ...error import NotSupported
from .runner import Runner
from .tasks import ASGIApplication


class _Root(Resource):
    """Stands for the application, which has every path but those of this resource's children."""

    def getChild(self, path: bytes, request: Request) -> Resource:
        request.postpath = []
        return self


class ASGISite(Site):
    """
    Serves an ASGI application, as the C{site} of one L{WebTransportServerFactory}. The factory
    runs the application's lifespan. This needs the C{asgi} extra and the asyncio reactor.

    @param timeout: Seconds after which an idle connection is closed.
    """

    noisy = False

    def __init__(
        self, application: ASGIApplication, *, timeout: float | None = 60, reactor: Any = None
    ) -> None:
        wanted = "an ASGI application, which takes scope, receive and send"
        expect(takesArguments(application, 3), "application", wanted, application)
        if find_spec("daphne") is None:
            raise NotSupported("ASGI needs Daphne: install twisted-webtransport[asgi]")
        if reactor is None:
            from twisted.internet import reactor
        if not isinstance(reactor, AsyncioSelectorReactor):
            raise NotSupported(
                f"ASGI needs the asyncio reactor, not {type(reactor).__name__}: run twistd with"
                " --reactor=asyncio, or call twisted.internet.asyncioreactor.install() first"
            )
        from .http import ASGIRequest
        from .websocket import webSocketFactory

        super().__init__(_Root(), ASGIRequest, timeout=timeout, reactor=reactor)  # type: ignore[no-untyped-call]
        self._runner = Runner(application, reactor)
        # Daphne's requests look for this name on their Site.
        self.server = self._runner.instances
        self.server.ws_factory = webSocketFactory(self.server, reactor)


def takesArguments(application: Any, count: int) -> bool:
    try:
        inspect.signature(application).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        # Compiled code may have no signature to check.
        return True
    return True

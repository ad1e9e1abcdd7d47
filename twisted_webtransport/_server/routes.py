"""
Choosing a session factory by path.
"""

from __future__ import annotations

from collections.abc import Mapping
from urllib.parse import unquote

from twisted.internet.interfaces import IReactorTime

from .._session.factory import NoRoute, asFactory
from .._session.request import SessionRequest
from .._session.session import SessionFactory


class Routes(SessionFactory):
    """
    Picks the factory for a request's path, or else the default. Paths match exactly, after
    percent-decoding and without the query.
    """

    def __init__(self, routes: Mapping[str, object], default: SessionFactory | None) -> None:
        for path in routes:
            if not isinstance(path, str) or not path.startswith("/") or "?" in path:
                raise ValueError(f"a route's path is text such as '/chat', not {path!r}")
        self._routes = {unquote(path): asFactory(each) for path, each in routes.items()}
        self._default = default

    def _checkReactor(self, clock: IReactorTime) -> None:
        for factory in filter(None, [*self._routes.values(), self._default]):
            factory._checkReactor(clock)

    def has(self, path: str) -> bool:
        return unquote(path) in self._routes

    def buildSession(self, request: SessionRequest) -> SessionFactory:
        factory = self._routes.get(unquote(request.path), self._default)
        if factory is None:
            raise NoRoute
        return factory

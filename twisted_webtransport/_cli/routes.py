"""
The options that say what serves each path.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from twisted.internet.interfaces import IReactorTime

from .._apps.echo import EchoSession
from .._apps.forward import ForwardingSessionFactory
from .._apps.proxy import ProxySessionFactory
from .._capsules.dialects import namedCapsuleDialect
from .._carrier.limits import Limits
from .._client.client import WebTransportClient
from .._common.redaction import redacted
from .._session.factory import asFactory
from .._session.request import SessionRequest
from .._session.session import SessionFactory
from .._tls.trust import TrustRoot
from .applications.choice import hasApplication
from .applications.loading import importNamed
from .operations.tracebacks import describeError
from .options import Options


def _pathsAndValues(options: Options, option: str, example: str) -> Iterator[tuple[str, str]]:
    """Split each C{PATH=VALUE} that was given for a repeating option."""
    for each in options[option]:
        path, _, value = each.partition("=")
        if not (path.startswith("/") and value):
            raise ValueError(f"--{option} {each}: expected something like /path={example}")
        yield path, value


def _importFactory(name: str) -> SessionFactory:
    named = importNamed(name)
    try:
        # This runs the application's code too, if it names a factory's class.
        return asFactory(named)
    except Exception as error:
        raise ValueError(describeError(error)) from None


class _PinnedDialect(SessionFactory):
    """Sets a dialect for one route, without changing a factory that other routes may share."""

    def __init__(self, factory: SessionFactory, dialect: str) -> None:
        self._factory = factory
        self.dialect = namedCapsuleDialect(dialect).name

    def _checkReactor(self, clock: IReactorTime) -> None:
        self._factory._checkReactor(clock)

    def buildSession(self, request: SessionRequest) -> SessionFactory:
        return self._factory


def buildRoutes(
    options: Options,
    reactor: Any,
    limits: Limits,
    trace: Callable[[str], None] | None,
    upstreamTrustRoot: TrustRoot | None,
) -> dict[str, SessionFactory]:
    """Map each path to its factory. With no route and no application, C{/echo} is served."""
    routes: dict[str, SessionFactory] = {}
    upstream = WebTransportClient(
        reactor,
        trustRoot=upstreamTrustRoot,
        dialect=options["proxy-dialect"],
        http3=options["proxy-http3"],
        congestionControl=options["congestion-control"],
        limits=limits,
        trace=trace and (lambda line: trace(f"upstream {line}")),
    )

    forward = partial(ForwardingSessionFactory, reactor)
    proxy = partial(ProxySessionFactory, reactor, client=upstream)
    kinds: list[tuple[str, str, Callable[[str], SessionFactory]]] = [
        ("route", "package.module:Session", _importFactory),
        ("forward", "localhost:6379", forward),
        ("proxy", "https://localhost:4434/path", proxy),
    ]
    for option, example, build in kinds:
        for path, value in _pathsAndValues(options, option, example):
            if path in routes:
                raise ValueError(f"--{option} {path}={value}: that path has a route already")
            try:
                routes[path] = build(value)
            except Exception as error:
                raise ValueError(f"--{option} {path}={redacted(value)}: {error}") from None
    if not routes and not hasApplication(options):
        routes["/echo"] = asFactory(EchoSession)
    for path, dialect in _pathsAndValues(options, "route-dialect", "draft-16"):
        if path not in routes:
            raise ValueError(f"--route-dialect {path}={dialect}: that path has no route")
        routes[path] = _PinnedDialect(routes[path], dialect)
    return routes

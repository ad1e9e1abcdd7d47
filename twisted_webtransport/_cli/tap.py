"""
C{twistd webtransport}: from options to a service.
"""

from __future__ import annotations

import os
import socket
import sys
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from twisted.application.service import IService
from twisted.internet.endpoints import quoteStringArgument
from twisted.internet.error import CannotListenError
from twisted.python.reflect import namedAny

from .._core.dialects import namedCapsuleDialect
from .._core.limits import Limits, optionFor
from .._echo import EchoSession
from .._server.factory import WebTransportServerFactory
from .._server.service import WebTransportService, bringsTLS
from .._session.factory import SessionFactory, asFactory
from .._session.request import SessionRequest
from .._tls.certificate import ServerCertificate
from ..error import CertificateError
from .options import Options

__all__ = ["Options", "makeService"]


def makeService(options: Options) -> IService:
    """
    The ports are bound here, because this is the last moment at which twistd
    still has both its privileges and a terminal to complain to.
    """
    from twisted.internet import reactor

    try:
        service = buildService(options, reactor)
        service.privilegedStartService()
    except CannotListenError as error:
        where = f"{error.interface or '*'} port {error.port}"
        why = getattr(error.socketError, "strerror", None) or error.socketError
        raise SystemExit(f"webtransport: cannot listen on {where}: {why}") from None
    except (ValueError, CertificateError, OSError) as error:
        raise SystemExit(f"webtransport: {' '.join(str(error).splitlines())}") from None
    return service


def buildService(options: Options, reactor: Any) -> WebTransportService:
    limits = _limits(options)
    factory = WebTransportServerFactory(
        _routes(options),
        allowedOrigins=options["allow-origin"],
        dialect=options["dialect"],
        fallbackDialect=options["fallback-dialect"],
        limits=limits,
        reactor=reactor,
    )
    endpoints = _endpoints(options)
    certificate = _certificate(options, endpoints)
    try:
        return WebTransportService(factory, endpoints, certificate)
    except Exception as error:
        # Endpoint parsers raise whatever they happen to meet.
        raise ValueError(f"--listen {' or '.join(options['listen'])}: {error}") from None


def _limits(options: Options) -> Limits:
    values = {each.name: options[optionFor(each.name)] for each in fields(Limits)}
    try:
        return Limits(**values)
    except ValueError as error:
        name, _, rest = str(error).partition(" ")
        raise ValueError(f"--{optionFor(name)} {rest}") from None


def _everyInterface() -> str:
    """C{::} if that takes IPv4 connections too."""
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::", 0))
            return "" if probe.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY) else "::"
    except OSError:
        return ""


def _endpoints(options: Options) -> list[str]:
    port, interface = options["port"], options["interface"]
    if port is None and interface is None and options["listen"]:
        return list(options["listen"])
    interface = _everyInterface() if interface is None else interface.strip("[]")
    kind = "tcp6" if ":" in interface else "tcp"
    port = 4433 if port is None else port
    own = f"{kind}:{port}:interface={quoteStringArgument(interface)}:backlog=1024"
    return [own, *options["listen"]]


def _certificate(options: Options, endpoints: list[str]) -> ServerCertificate | None:
    if options["certificate"] is not None:
        return ServerCertificate.fromFiles(options["certificate"], options["privkey"])
    if options["privkey"] is not None:
        raise ValueError("--privkey needs --certificate")
    if all(map(bringsTLS, endpoints)):
        return None
    return ServerCertificate.development()


def _pairs(options: Options, option: str, example: str) -> Iterator[tuple[str, str]]:
    for each in options[option]:
        path, _, value = each.partition("=")
        if not (path.startswith("/") and value):
            raise ValueError(f"--{option} {each}: expected something like /path={example}")
        yield path, value


def _load(name: str) -> SessionFactory:
    # As "python -m" and trial do; the twistd of some installs does not.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    return asFactory(namedAny(name))


class _Pinned(SessionFactory):
    def __init__(self, factory: SessionFactory, dialect: str) -> None:
        self._factory = factory
        self.dialect = namedCapsuleDialect(dialect).name

    def buildSession(self, request: SessionRequest) -> SessionFactory:
        return self._factory


def _routes(options: Options) -> dict[str, SessionFactory]:
    routes: dict[str, SessionFactory] = {}
    kinds = [("route", "package.module.Session", _load)]
    for option, example, build in kinds:
        for path, value in _pairs(options, option, example):
            if path in routes:
                raise ValueError(f"--{option} {path}={value}: that path has a route already")
            try:
                routes[path] = build(value)
            except Exception as error:
                raise ValueError(f"--{option} {path}={value}: {error}") from None
    routes = routes or {"/echo": asFactory(EchoSession)}
    for path, dialect in _pairs(options, "route-dialect", "draft-16"):
        if path not in routes:
            raise ValueError(f"--route-dialect {path}={dialect}: that path has no route")
        routes[path] = _Pinned(routes[path], dialect)
    return routes

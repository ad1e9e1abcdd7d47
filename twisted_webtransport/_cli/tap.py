"""
C{twistd webtransport}: from options to a service.
"""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import fields
from typing import Any

from twisted.application import strports
from twisted.application.service import IService, MultiService
from twisted.internet.error import CannotListenError
from twisted.web.resource import Resource
from twisted.web.static import File

from .._common.addresses import describeListener, everyInterface, serverDescription
from .._common.limits import Limits, isSize, optionFor
from .._common.log import log
from .._common.redaction import redacted
from .._http3 import requireHTTP3
from .._server.factory import WebTransportServerFactory
from .._server.metrics import MetricsResource
from .._server.service import WebTransportService, bringsTLS
from .._tls.certificate import ServerCertificate
from .._tls.files import Passphrase
from .._tls.trust import loadTrustRoot
from .._web.module import BrowserModuleResource
from .._web.plain import BodylessSite
from ..error import CertificateError, NotSupported
from .arguments import openKeyLog
from .options import Options
from .page import EchoPage
from .passphrase import passphraseFrom
from .routes import buildRoutes
from .units import duration, size

__all__ = ["Options", "makeService"]


class _BoundOnce(MultiService):
    _bound = False

    def privilegedStartService(self) -> None:
        if not self._bound:
            self._bound = True
            super().privilegedStartService()  # type: ignore[no-untyped-call]


def makeService(options: Options) -> IService:
    """
    The ports are bound here, because this is the last moment at which twistd
    still has both its privileges and a terminal to complain to.
    """
    from twisted.internet import reactor

    try:
        service, server = _BoundOnce(), buildService(options, reactor)  # type: ignore[no-untyped-call]
        server.setServiceParent(service)  # type: ignore[no-untyped-call]
        if options["metrics"] is not None:
            _metrics(options["metrics"], server.factory, reactor).setServiceParent(service)
        service.privilegedStartService()
    except CannotListenError as error:
        where = f"{error.interface or '*'} port {error.port}"
        why = getattr(error.socketError, "strerror", None) or error.socketError
        raise SystemExit(f"webtransport: cannot listen on {where}: {why}") from None
    except (ValueError, CertificateError, NotSupported, OSError) as error:
        raise SystemExit(f"webtransport: {' '.join(str(error).splitlines())}") from None
    return service


def buildService(options: Options, reactor: Any) -> WebTransportService:
    limits = _limits(options)
    trace = _trace if options["trace"] else None
    endpoints = _endpoints(options)
    passphrase = passphraseFrom(options["passphrase-file"])
    certificate = _certificate(options, endpoints, passphrase)
    root = _root(options, certificate)
    if root is not None and options["websocket"]:
        root.putChild(b"webtransport.js", BrowserModuleResource())
    factory = WebTransportServerFactory(
        buildRoutes(options, reactor, limits, trace, passphrase),
        site=None
        if root is None
        else BodylessSite(root, timeout=limits.idleTimeout, reactor=reactor),  # type: ignore[no-untyped-call]
        trace=trace,
        allowedOrigins=options["allow-origin"],
        dialect=options["dialect"],
        fallbackDialect=options["fallback-dialect"],
        websocket=options["websocket"],
        trustedProxies=options["trusted-proxy"],
        limits=limits,
        reactor=reactor,
    )
    if options["http3"]:
        requireHTTP3()
    try:
        return WebTransportService(
            factory,
            endpoints,
            certificate,
            http3=options["http3"],
            plainEndpoints=options["listen-plain"],
        )
    except CertificateError:
        raise
    except Exception as error:
        # Endpoint parsers raise whatever they happen to meet.
        given = [
            f"--{name} {redacted(each)}"
            for name in ("listen", "listen-plain")
            for each in options[name]
        ]
        raise ValueError(f"{' or '.join(given)}: {error}") from None


def _limits(options: Options) -> Limits:
    values: dict[str, Any] = {}
    for each in fields(Limits):
        given = values[each.name] = options[optionFor(each.name)]
        parse = duration if each.type == "float" else size if isSize(each.name) else int
        # Limits names the fault in one line, where twistd would print its whole usage.
        with suppress(ValueError):
            values[each.name] = parse(given) if isinstance(given, str) else given
    try:
        return Limits(**values)
    except ValueError as error:
        name, _, rest = str(error).partition(" ")
        raise ValueError(f"--{optionFor(name)} {rest}") from None


def _endpoints(options: Options) -> list[str]:
    port, interface = options["port"], options["interface"]
    if port is None and interface is None and (options["listen"] or options["listen-plain"]):
        return list(options["listen"])
    interface = everyInterface() if interface is None else interface.strip("[]")
    return [describeListener(interface, 4433 if port is None else port), *options["listen"]]


def _certificate(
    options: Options, endpoints: list[str], passphrase: Passphrase
) -> ServerCertificate | None:
    extras: dict[str, Any] = {}
    if options["client-ca"] is not None:
        extras["clientTrustRoot"] = loadTrustRoot(options["client-ca"], passphrase=passphrase)
    if options["keylog"]:
        extras["keyLog"] = openKeyLog()
    if extras and any(map(bringsTLS, endpoints)):
        raise ValueError("--client-ca and --keylog cannot reach an endpoint with its own TLS")
    if options["certificate"] is not None:
        return ServerCertificate.fromFiles(
            options["certificate"], options["privkey"], passphrase=passphrase, **extras
        )
    if options["privkey"] is not None:
        raise ValueError("--privkey needs --certificate")
    if all(map(bringsTLS, endpoints)):
        return None
    return ServerCertificate.development(**extras)


def _root(options: Options, certificate: ServerCertificate | None) -> Resource | None:
    path = options["path"]
    if path is None:
        routed = any(options[each] for each in ("route", "forward", "proxy"))
        return None if routed else EchoPage(certificate, options["http3"], options["websocket"])
    path = os.path.expanduser(path)
    if not os.path.isdir(path):
        raise ValueError(f"--path {path}: that is not a folder")
    return File(path)


def _metrics(description: str, factory: WebTransportServerFactory, reactor: Any) -> IService:
    site = BodylessSite(MetricsResource(factory), timeout=60, reactor=reactor)  # type: ignore[no-untyped-call]
    if description.isdigit():
        description = f"tcp:{description}:interface=127.0.0.1"
    try:
        return strports.service(serverDescription(description), site, reactor)
    except Exception as error:
        raise ValueError(f"--metrics {redacted(description)}: {error}") from None


def _trace(line: str) -> None:
    log.info("{line}", kind="trace", line=line)

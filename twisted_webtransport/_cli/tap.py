"""
C{twistd webtransport}: from options to a service.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import fields
from functools import partial
from itertools import zip_longest
from typing import Any, TypeVar

from twisted.application import strports
from twisted.application.service import IService, MultiService
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IAddress
from twisted.logger import FileLogObserver, ILogObserver

from .._carrier.congestion import DEFAULT_CONGESTION_CONTROL, checkCongestionControl
from .._carrier.limits import Limits, isSize, optionFor
from .._common.addresses import describeListener, everyInterface, serverDescription
from .._common.log import log
from .._common.redaction import redacted
from .._http3 import requireHTTP3
from .._server.factory import WHY_PLAIN_NEEDS_WEBSOCKET, WebTransportServerFactory
from .._server.metrics import MetricsResource, MetricsSite
from .._server.service import WebTransportService, bringsTLS
from .._tls.authorities import Authorities, AuthorityFile
from .._tls.certificate import ServerCertificate
from .._tls.trust import KeyLog, TrustRoot
from ..error import CertificateError, NotSupported
from .applications.bodies import BodyLimit, maxBodySize
from .applications.choice import buildSite
from .applications.health import addHealth
from .applications.idleloop import reportIdleTasks
from .arguments import openKeyLog
from .collector import FullCollections
from .operations.interrupts import Interrupts
from .operations.jsonlog import cannotStart, outputLogged, twistdObserver
from .operations.levels import keepLoggingLevels
from .operations.mistakes import warnOfPatterns
from .operations.processors import usableProcessors
from .options import Options
from .passphrase import passphraseFrom
from .routes import buildRoutes
from .signals import onLogRotation, shutDownOnHangUp
from .units import duration, size
from .workers.metrics import TotalsResource
from .workers.supervisor import MOST_WORKERS, Supervisor

__all__ = ["Options", "makeService"]

STARTUP_ERRORS = (CannotListenError, ValueError, CertificateError, NotSupported, OSError)
_S = TypeVar("_S", bound=WebTransportService)


class _BoundOnce(MultiService):
    """Binds its ports only once, although both C{makeService} and twistd ask it to."""

    _bound = False
    logObserver: FileLogObserver | None = None

    def setServiceParent(self, parent: Any) -> None:
        super().setServiceParent(parent)  # type: ignore[no-untyped-call]
        # The parent is twistd's application, which is where twistd looks for an observer.
        if self.logObserver is not None:
            parent.setComponent(ILogObserver, self.logObserver)

    def privilegedStartService(self) -> None:
        if not self._bound:
            self._bound = True
            super().privilegedStartService()  # type: ignore[no-untyped-call]


def makeService(options: Options) -> IService:
    """
    Build the service and bind its ports, or exit with a one-line error.

    This is the last moment at which twistd has both its privileges and a terminal to complain
    to.
    """
    from twisted.internet import reactor

    reportIdleTasks(reactor)
    twistd: Any = options.parent or {}
    try:
        service = _BoundOnce()  # type: ignore[no-untyped-call]
        with outputLogged() if options["log-json"] else nullcontext():
            server = buildService(options, reactor)
        server.setServiceParent(service)  # type: ignore[no-untyped-call]
        if options["workers"] is None:
            acceptor = server.factory._acceptor
            collections = FullCollections(acceptor.clock, acceptor.sessions)
            collections.setServiceParent(service)  # type: ignore[no-untyped-call]
        if options["metrics"] is not None:
            _metricsService(options["metrics"], server, reactor).setServiceParent(service)
        service.privilegedStartService()
        # twist names that option differently, and has its observer already.
        if options["log-json"] and "logfile" in twistd:
            service.logObserver = twistdObserver(twistd, reactor)
    except STARTUP_ERRORS as error:
        raise cannotStart(explain(error), asJSON=options["log-json"]) from None
    reactor.callWhenRunning(Interrupts(reactor, twistd.get("pidfile")).install)
    if options["workers"] is None:
        shutDownOnHangUp(reactor)
        onLogRotation(reactor)
    return service


def explain(error: Exception) -> str:
    """Describe one of C{STARTUP_ERRORS} in a single line."""
    if isinstance(error, CannotListenError):
        why = getattr(error.socketError, "strerror", None) or error.socketError
        return f"cannot listen on {error.interface or '*'} port {error.port}: {why}"
    return " ".join(str(error).splitlines())


def _checkCongestionControl(options: Options) -> None:
    name = options["congestion-control"]
    checkCongestionControl(name, "--congestion-control")
    usesHTTP3 = options["http3"] or options["proxy-http3"] != "off"
    if name != DEFAULT_CONGESTION_CONTROL and not usesHTTP3:
        raise ValueError(
            "--congestion-control needs --http3 or --proxy-http3: on TCP, the system sets the rate"
        )


def buildService(options: Options, reactor: Any) -> WebTransportService:
    """Build a server, or with C{--workers} a supervisor. No port is bound yet."""
    limits = _limits(options)
    _checkCongestionControl(options)
    certificate = _certificate(options, _endpoints(options))
    warnOfPatterns([*options["route"], *options["forward"], *options["proxy"]])
    if options["client-ca"] is not None and options["listen-plain"]:
        log.warn(
            "--client-ca does not cover --listen-plain, whose clients need no certificate",
            kind="unverified-clients",
        )
    if options["workers"] is None:
        factory = buildFactory(options, reactor, certificate)
        service = listen(options, factory, certificate, WebTransportService)
        service._authorityFiles = _authorityFiles(options)
        return service
    count = _workerCount(options["workers"])
    # The supervisor serves no sessions itself, so its factory has no routes.
    idle = WebTransportServerFactory(
        {}, websocket=options["websocket"], limits=limits, reactor=reactor
    )
    build = partial(Supervisor, options, count, _workerTimeout(options["worker-timeout"]), reactor)
    supervisor = listen(options, idle, certificate, build)
    supervisor.shareAuthorities(_authorityFiles(options))
    twistd: Any = options.parent or {}
    supervisor.tryApplication(twistd.get("uid"), twistd.get("gid"))
    return supervisor


def _workerCount(text: str) -> int:
    if text != "auto" and not (text.isdecimal() and 1 <= int(text) <= MOST_WORKERS):
        raise ValueError(
            f"--workers must be a whole number from 1 to {MOST_WORKERS}, or auto, not {text!r}"
        )
    if sys.platform != "linux":
        raise ValueError("--workers needs Linux, whose kernel spreads connections over processes")
    return min(usableProcessors(), MOST_WORKERS) if text == "auto" else int(text)


def _workerTimeout(text: str) -> float:
    with suppress(ValueError):
        if 0 <= (seconds := duration(text)) < math.inf:
            return seconds
    raise ValueError(f"--worker-timeout must be a time, such as 30s, or 0 for none, not {text!r}")


def buildFactory(
    options: Options,
    reactor: Any,
    certificate: ServerCertificate | None,
    isStopping: Callable[[], bool] | None = None,
) -> WebTransportServerFactory:
    """
    Load the application, and build its factory.

    @param isStopping: For C{--health}. By default the server is stopping once this factory drains.
    """
    limits = _limits(options)
    trace = _trace if options["trace"] else None

    def reportLargeBody(peer: IAddress, what: str) -> None:
        factory._acceptor.log.limit(peer, "maxBodySize", what)

    bodies = BodyLimit(maxBodySize(options["max-body-size"]), reportLargeBody)
    site = buildSite(options, reactor, limits, bodies, certificate)
    routes = buildRoutes(options, reactor, limits, trace, _authorities(options, "proxy-ca"))
    factory = WebTransportServerFactory(
        routes,
        site=site,
        trace=trace,
        allowedOrigins=options["allow-origin"],
        dialect=options["dialect"],
        fallbackDialect=options["fallback-dialect"],
        websocket=options["websocket"],
        trustedProxies=options["trusted-proxy"],
        congestionControl=options["congestion-control"],
        limits=limits,
        reactor=reactor,
    )
    if options["log-json"]:
        keepLoggingLevels()
    if options["health"] is not None:
        acceptor = factory._acceptor
        addHealth(factory._site, options["health"], isStopping or (lambda: acceptor.draining))
    return factory


def listen(
    options: Options,
    factory: WebTransportServerFactory,
    certificate: ServerCertificate | None,
    build: Callable[..., _S],
) -> _S:
    """
    Build a service on the endpoints that the options give, blaming them for a failure.

    @param build: L{WebTransportService}, or the variant for a supervisor or a worker.
    """
    if options["http3"]:
        requireHTTP3()
    if options["listen-plain"] and not options["websocket"]:
        raise ValueError(f"--listen-plain needs --websocket: {WHY_PLAIN_NEEDS_WEBSOCKET}")
    try:
        return build(
            factory,
            _endpoints(options),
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
        parse: Callable[[str], float]
        if each.type == "float":
            parse = duration
        elif isSize(each.name):
            parse = size
        else:
            parse = int
        # Text that does not parse is passed on for Limits to refuse. That takes one line, where
        # twistd would print its whole usage.
        with suppress(ValueError):
            values[each.name] = parse(given) if isinstance(given, str) else given
    try:
        return Limits(**values)
    except ValueError as error:
        # Limits begins its message with the field's name. Put the option's in its place.
        name, _, rest = str(error).partition(" ")
        raise ValueError(f"--{optionFor(name)} {rest}") from None


def _endpoints(options: Options) -> list[str]:
    """Describe the TLS endpoints. The default port is used only if no other is given."""
    port, interface = options["port"], options["interface"]
    if port is None and interface is None and (options["listen"] or options["listen-plain"]):
        return list(options["listen"])
    interface = everyInterface() if interface is None else interface.strip("[]")
    return [describeListener(interface, 4433 if port is None else port), *options["listen"]]


def _authorities(options: Options, name: str) -> Authorities | None:
    """
    Get the authorities of the option C{name}, loading its file only the first time.

    A worker has them from its supervisor already, so it reads neither the file nor a passphrase.
    """
    if options[name] is not None and name not in options.authorities:
        passphrase = passphraseFrom(options["passphrase-file"])
        options.authorities[name] = AuthorityFile(options[name], passphrase)
    return options.authorities.get(name)


def _authorityFiles(options: Options) -> list[AuthorityFile]:
    """The files of authorities that this process must watch for renewals."""
    loaded = [_authorities(options, name) for name in ("client-ca", "proxy-ca")]
    return [each for each in loaded if isinstance(each, AuthorityFile)]


def _certificate(options: Options, endpoints: list[str]) -> ServerCertificate | None:
    """Load or make the certificate. C{None} means that no endpoint needs one from us."""
    passphrase = passphraseFrom(options["passphrase-file"])
    root, keyLog = tlsOptions(options)
    extras: dict[str, Any] = {"clientTrustRoot": root, "keyLog": keyLog}
    if (root is not None or keyLog is not None) and any(map(bringsTLS, endpoints)):
        raise ValueError("--client-ca and --keylog cannot reach an endpoint with its own TLS")
    if files := _pairWithKeys(options["certificate"], options["privkey"]):
        certificate = ServerCertificate.fromFiles(*files[0], passphrase=passphrase, **extras)
        for each in files[1:]:
            certificate.addFiles(*each, passphrase=passphrase)
        return certificate
    if all(map(bringsTLS, endpoints)):
        return None
    return ServerCertificate.development(**extras)


def _pairWithKeys(certificates: list[str], keys: list[str]) -> list[tuple[str, str | None]]:
    """Pair the files in order. With no C{--privkey} at all, each certificate holds its key."""
    if keys and not certificates:
        raise ValueError("--privkey needs --certificate")
    if keys and len(keys) != len(certificates):
        raise ValueError(
            f"{len(certificates)} --certificate but {len(keys)} --privkey: "
            "give a key for each certificate, in the same order, or none at all"
        )
    return list(zip_longest(certificates, keys))


def tlsOptions(options: Options) -> tuple[TrustRoot | None, KeyLog | None]:
    """Load the trust root of C{--client-ca}, and open the file of C{--keylog}."""
    return _authorities(options, "client-ca"), openKeyLog() if options["keylog"] else None


def _metricsService(description: str, server: WebTransportService, reactor: Any) -> IService:
    page = (
        TotalsResource(server)
        if isinstance(server, Supervisor)
        else MetricsResource(server.factory)
    )
    site = MetricsSite(page, timeout=60, reactor=reactor)  # type: ignore[no-untyped-call]
    if description.isdigit():
        description = f"tcp:{description}:interface=127.0.0.1"
    try:
        return strports.service(serverDescription(description), site, reactor)
    except Exception as error:
        raise ValueError(f"--metrics {redacted(description)}: {error}") from None


def _trace(line: str) -> None:
    log.info("{line}", kind="trace", line=line)

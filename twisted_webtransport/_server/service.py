"""
A server as an IService: its ports, its certificate and its shutdown.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from twisted.application.service import Service
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.defer import Deferred, DeferredList, maybeDeferred
from twisted.internet.endpoints import serverFromString
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IAddress, IListeningPort, IStreamServerEndpoint
from twisted.internet.task import LoopingCall
from twisted.protocols.tls import TLSMemoryBIOFactory
from twisted.python.failure import Failure

from .._common.addresses import describeAddress, serverDescription
from .._common.arguments import expect
from .._common.deferreds import public
from .._common.log import log
from .._common.redaction import redacted
from .._common.shutdown import shutdownHooksOf, stopWithFailure
from .._http3 import requireHTTP3
from .._http3.sockets.port import listenAsServer
from .._tls.authorities import AuthorityFile
from .._tls.certificate import ServerCertificate
from .._web.asgi.runner import StartUpCancelled
from ..error import CertificateError
from .factory import WebTransportServerFactory, checkServer
from .tcp.accepting import PortTuner

# Endpoint descriptions that do their own TLS.
_BRINGS_TLS = ("ssl:", "tls:", "txsni:", "le:", "lets:", "acmesni:")
# A description with port 0, which asks the system to choose.
_ANY_PORT = re.compile(r"tcp6?:(port=)?0(:|$)")
# How many ports the system may choose, in search of one that is free for UDP too.
_PORTS_TRIED = 5
# How often to look for a renewed certificate, and for renewed authorities.
_RELOAD_SECONDS = 10


def _asksForAnyPort(endpoint: object) -> bool:
    return isinstance(endpoint, str) and bool(_ANY_PORT.match(serverDescription(endpoint)))


def bringsTLS(description: str) -> bool:
    return description.lower().removeprefix("haproxy:").startswith(_BRINGS_TLS)


class WebTransportService(Service):
    """
    Runs a server on its ports. It binds them in C{privilegedStartService}, before
    twistd gives up root, takes up a renewed certificate within ten seconds, and
    drains its sessions in C{stopService}.

    @param endpoints: One or more server endpoints, their descriptions, or C{host:port}.
    @param certificate: Adds TLS to each endpoint, except to a description that
        brings its own, such as C{ssl:} or C{tls:}.
    @param http3: Also listen on UDP, at each TCP port's address. This needs the
        C{http3} extra and a C{certificate}.
    @param plainEndpoints: Endpoints with no TLS, for a proxy that has ended it.
        They serve the site and WebSocket sessions alone.
    """

    def __init__(
        self,
        factory: WebTransportServerFactory,
        endpoints: str | IStreamServerEndpoint | Sequence[str | IStreamServerEndpoint],
        certificate: ServerCertificate | None = None,
        *,
        http3: bool = False,
        plainEndpoints: str | IStreamServerEndpoint | Sequence[str | IStreamServerEndpoint] = (),
    ) -> None:
        checkServer(factory)
        usable = certificate is None or isinstance(certificate, ServerCertificate)
        expect(usable, "certificate", "a ServerCertificate", certificate)
        expect(http3 in (True, False), "http3", "True or False", http3)
        if http3:
            requireHTTP3()
            if certificate is None:
                raise ValueError("HTTP/3 needs a certificate")
            certificate._requireQUIC()
        self._http3 = http3
        self._udpPorts: list[IListeningPort] = []
        self.factory = factory
        self.certificate = certificate
        self._reactor = factory._reactor
        self._clock = factory._acceptor.clock
        self._tuner = PortTuner(self._clock, factory._pacer)
        # A function for each endpoint, which starts listening on it.
        self._listeners = [self._prepareListener(each) for each in _asSequence(endpoints)]
        for each in _asSequence(plainEndpoints):
            listen = partial(self._listenPlain, self._endpoint(each), factory._plainFactory())
            self._listeners.append(listen)
        self._plainPorts: list[IListeningPort] = []
        self._ports: list[IListeningPort] = []
        # The results of those functions, to cancel on stopping.
        self._listening: list[Deferred[None]] = []
        # Whether privilegedStartService has returned, after which a failure can only be logged.
        self._bound = False
        # Kept so that a certificate that stays broken is logged only once.
        self._lastReloadError = ""
        # The files of --client-ca and --proxy-ca, which the plugin adds.
        self._authorityFiles: list[AuthorityFile] = []
        self._reloading = LoopingCall(self._reload)
        self._reloading.clock = self._clock

    def _endpoint(self, endpoint: Any) -> Any:
        made = endpoint
        if isinstance(endpoint, str):
            made = serverFromString(self._endpointReactor(), serverDescription(endpoint))
        expect(hasattr(made, "listen"), "an endpoint", "such as 'tcp:4433'", made)
        return made

    def _prepareListener(self, endpoint: Any) -> Callable[[], Deferred[None]]:
        """Check an endpoint now, and return the function that will listen on it with TLS."""
        certificate = self.certificate
        if isinstance(endpoint, str):
            if bringsTLS(endpoint):
                certificate = None
            elif certificate is None:
                raise ValueError(
                    f"WebTransport needs TLS, so {redacted(endpoint)!r} needs a certificate"
                )
        factory: Any = self.factory
        if certificate is not None:
            factory = TLSMemoryBIOFactory(certificate, False, factory, self._clock)
        tries = _PORTS_TRIED if _asksForAnyPort(endpoint) else 1
        return partial(self._listen, self._endpoint(endpoint), factory, tries)

    @property
    def addresses(self) -> list[IAddress]:
        """Where the service is listening, with the plain endpoints last."""
        return [port.getHost() for port in self._ports + self._plainPorts]

    def privilegedStartService(self) -> None:
        """
        Bind every port, unless that has been done.

        @raise CannotListenError: If a port cannot be bound. None is left open.
        """
        if self._listening:
            return
        failures: list[Failure] = []
        for listen in self._listeners:
            self._listening.append(listen().addErrback(self._cannotListen, failures))
        if failures:
            self._stopListening()
            _stopAll(self._udpPorts)
            failures[0].raiseException()
        self._bound = True

    def _listenPlain(self, endpoint: IStreamServerEndpoint, factory: Any) -> Deferred[None]:
        def listened(port: IListeningPort) -> None:
            self._tuner.tune(port)
            self._plainPorts.append(port)

        return endpoint.listen(factory).addCallback(listened)

    def _listen(self, endpoint: IStreamServerEndpoint, factory: Any, tries: int) -> Deferred[None]:
        def listened(port: IListeningPort) -> Deferred[None] | None:
            try:
                self._addPort(port)
            except CannotListenError:
                if tries == 1:
                    raise
                # The system chose a TCP port whose number is taken for UDP.
                self._ports.pop().stopListening()
                return self._listen(endpoint, factory, tries - 1)
            return None

        return endpoint.listen(factory).addCallback(listened)

    def _addPort(self, port: IListeningPort) -> None:
        """Keep a port that is now listening, and for HTTP/3 bind UDP at the same address."""
        self._tuner.tune(port)
        self._ports.append(port)
        address = port.getHost()
        if self._http3 and self.certificate and isinstance(address, (IPv4Address, IPv6Address)):
            self._udpPorts.append(self._listenUDP(self.certificate, address.host, address.port))

    # Workers and their supervisor share sockets by overriding the next two methods.

    def _endpointReactor(self) -> Any:
        return self._reactor

    def _listenUDP(self, certificate: ServerCertificate, host: str, number: int) -> IListeningPort:
        listener = self.factory._http3Listener(certificate)
        port: IListeningPort = listenAsServer(self._reactor, number, listener, host)
        return port

    def _cannotListen(self, failure: Failure, failures: list[Failure]) -> None:
        failures.append(failure)
        if self._bound:
            log.error("cannot listen: {why}", kind="listen-failed", why=failure.getErrorMessage())

    def startService(self) -> None:
        self.privilegedStartService()
        super().startService()  # type: ignore[no-untyped-call]
        ready = DeferredList(self._listening).addCallback(lambda _: self.factory._whenStarted())
        ready.addCallbacks(lambda _: self._announce(), self._applicationFailed)
        if self.certificate is not None or self._authorityFiles:
            self._reloading.start(_RELOAD_SECONDS, now=False)

    def _applicationFailed(self, failure: Failure) -> None:
        """End the process, as an ASGI application cannot start. The cause is in the log."""
        if self.running and not isinstance(failure.value, StartUpCancelled):
            stopWithFailure(self._reactor)

    def _announce(self) -> None:
        for port in self._ports + self._plainPorts:
            address = port.getHost()
            plain = port in self._plainPorts
            # A UNIX socket has no port number, so it has neither a URL nor HTTP/3.
            hasPort = hasattr(address, "port")
            where = describeAddress(address)
            for wildcard in ("0.0.0.0:", "[::]:"):
                where = where.replace(wildcard, "localhost:")
            scheme = "http" if plain else "https"
            url = f"{scheme}://{where}" if hasPort else where
            over = "HTTP/2 and HTTP/3" if self._http3 and hasPort else "HTTP/2"
            if self.factory._acceptor.websocket:
                over = "WebSocket" if plain else f"{over}, or WebSocket"
            log.info(
                "WebTransport is listening at {url} ({over})", kind="listening", url=url, over=over
            )
        if self.certificate is not None:
            self._announceCertificates(self.certificate._all)

    def _announceCertificates(self, certificates: list[ServerCertificate]) -> None:
        assert self.certificate is not None
        message = "certificate SHA-256: {hash}"
        if self.certificate._others:
            message += " (for {names})"
        for each in certificates:
            log.info(message, kind="certificate", hash=each.hash.hex(), names=each._names)
        if any(each._isDevelopment for each in certificates):
            log.warn(
                "This is a development certificate, which clients can trust only by its hash. "
                "For production, give --certificate.",
                kind="development-certificate",
            )

    def _renewAuthorities(self) -> None:
        for each in self._authorityFiles:
            each.renew()

    def _reload(self) -> None:
        self._renewAuthorities()
        if self.certificate is None:
            return
        before = {each: each.hash for each in self.certificate._all}
        try:
            self.certificate.reload()
            self._lastReloadError = ""
        # Catch everything: an exception would stop the LoopingCall for good.
        except Exception as error:
            why = str(error) if isinstance(error, CertificateError) else repr(error)
            if why != self._lastReloadError:
                self._lastReloadError = why
                log.error("keeping the old certificate: {why}", kind="bad-certificate", why=why)
        # Some may have been renewed although another failed.
        if renewed := [each for each, digest in before.items() if each.hash != digest]:
            self._announceCertificates(renewed)

    def _stopListening(self) -> list[Deferred[Any]]:
        self._bound = False
        listening, self._listening = self._listening, []
        for each in listening:
            each.cancel()
        return _stopAll(self._ports) + _stopAll(self._plainPorts)

    def stopService(self) -> Deferred[None]:
        """Stop listening, drain the sessions, and then wait for the shutdown hooks."""
        super().stopService()  # type: ignore[no-untyped-call]
        if self._reloading.running:
            self._reloading.stop()
        stopping = [*self._stopListening(), self.factory.drain(), self.factory._whenNoNewcomers()]
        # QUIC connections need their port until they have drained.
        udpPorts, self._udpPorts = self._udpPorts, []
        drained = DeferredList(stopping).addCallback(lambda _: DeferredList(_stopAll(udpPorts)))
        # The hooks come last, so that they cover whatever the sessions sent as they ended.
        return public(drained.addCallback(lambda _: shutdownHooksOf(self._reactor).run()))


def _asSequence(endpoints: object) -> Sequence[object]:
    one = isinstance(endpoints, str) or not isinstance(endpoints, Sequence)
    return [endpoints] if one else endpoints  # type: ignore[return-value]


def _stopAll(ports: list[IListeningPort]) -> list[Deferred[Any]]:
    stopping: list[Deferred[Any]] = [maybeDeferred(port.stopListening) for port in ports]
    ports.clear()
    return stopping

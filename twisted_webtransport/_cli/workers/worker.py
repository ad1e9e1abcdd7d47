"""
One worker process: a server on inherited sockets, which obeys its supervisor.
"""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import signal
import socket
from contextlib import suppress
from functools import partial
from threading import Timer
from typing import Any

from twisted.internet import stdio
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IListeningPort
from twisted.internet.protocol import connectionDone
from twisted.python.failure import Failure

from ..._http3.sockets.port import InheritedPort
from ..._http3.sockets.routing import Router
from ..._server.metrics import measure
from ..._server.service import WebTransportService
from ..._tls.certificate import ServerCertificate
from ..._tls.identity import Identity
from ..._web.asgi.runner import StartUpCancelled
from ..collector import FullCollections
from ..options import Options
from ..signals import ignoreSupervisorsSignals
from ..tap import STARTUP_ERRORS, buildFactory, explain, listen, tlsOptions
from .authorities import importAuthorities
from .channel import ORDERS, REPORTS, Channel, encode, importIdentity
from .logs import forwardLogs
from .retirement import afterArrivals
from .sockets import Adopter

# Once its reactor has stopped, a worker waits this long for the application's threads and pools.
_EXIT_SECONDS = 2.0
_PR_SET_PDEATHSIG = 1


class _InheritedService(WebTransportService):
    """
    The service in a worker, which listens on inherited sockets.

    It neither logs its addresses nor polls for a new certificate. The supervisor does both.
    """

    def __init__(self, adopter: Adopter, router: Router, *args: Any, **options: Any) -> None:
        self._adopter = adopter
        self._router = router
        self._unreadPorts: list[Any] = []
        super().__init__(*args, **options)

    def _endpointReactor(self) -> Any:
        return self._adopter

    def _listenUDP(self, certificate: ServerCertificate, host: str, number: int) -> IListeningPort:
        protocol = self.factory._http3Listener(certificate, self._router)
        port = InheritedPort(self._adopter.take(), protocol, self._reactor)
        port.startListening()  # type: ignore[no-untyped-call]
        self._adopter.closeInChildren(port.socket)
        return port

    def _announce(self) -> None:
        pass

    def _reload(self) -> None:
        pass

    def stopAccepting(self) -> None:
        """
        Leave the sockets to this worker's successor.

        The UDP ports stay open for sending. The successor reads them, and passes on the packets
        of our QUIC connections through the L{Router}.
        """
        self._stopListening()
        self._unreadPorts = list(self._udpPorts)
        for port in self._unreadPorts:
            self._reactor.removeReader(port)

    def resumeReading(self) -> None:
        """Read the UDP ports again, because the successor is stopping and may be gone first."""
        for port in self._unreadPorts:
            if port.connected:
                self._reactor.addReader(port)


class Worker(Channel):
    """
    Carries out the supervisor's orders, and stops the reactor when their channel closes.

    @param plan: What C{WorkerProcess.spawn} wrote to standard input.
    """

    def __init__(self, reactor: Any, plan: dict[str, Any], options: Options) -> None:
        super().__init__(
            {
                "certificates": self._useCertificates,
                "authorities": partial(importAuthorities, options),
                "running": self._setRunning,
                "start": lambda: Deferred.fromCoroutine(self._start()),
                "ping": partial(self._report, "pong"),
                "measure": self._measure,
                "retire": self._retire,
                "stop": self._stopWithServer,
            }
        )
        self._reactor = reactor
        self._plan = plan
        self._options = options
        inbox, *outboxes = (socket.socket(fileno=each) for each in plan["boxes"])
        for each in (inbox, *outboxes):
            each.set_inheritable(False)
        self._router = Router(reactor, plan["number"], inbox, outboxes)
        self._identities: list[Identity] = []
        self._service: _InheritedService | None = None
        # A worker also drains when it is replaced, but the server is then still healthy.
        self._serverIsStopping = False
        self._stopping = False

    def run(self) -> None:
        # Have the kernel kill this process when the supervisor dies. A stuck worker would never
        # notice its pipe closing.
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != self._plan["supervisor"]:
            # The supervisor died before prctl took effect.
            os._exit(1)
        # A child of the application must not keep the pipes open after this process ends.
        for each in (ORDERS, REPORTS):
            os.set_inheritable(each, False)
        stdio.StandardIO(self, ORDERS, REPORTS, self._reactor)  # type: ignore[call-arg]
        forwardLogs()
        ignoreSupervisorsSignals()
        self._reactor.callWhenRunning(self._takeTermination)
        self._reactor.run()
        # Python now waits for every thread and pool. twistd alone does not, so the wait is short.
        deadline = Timer(_EXIT_SECONDS, _exitNow)
        deadline.daemon = True
        deadline.start()

    def _takeTermination(self) -> None:
        signal.signal(signal.SIGTERM, lambda *_: self._reactor.callFromThread(self._stop))

    def _report(self, name: str, **arguments: object) -> None:
        self.transport.write(encode(name, **arguments))  # type: ignore[union-attr]

    def _useCertificates(self, exported: list[dict[str, Any]]) -> None:
        self._identities = [importIdentity(**each) for each in exported]
        if self._service is not None and self._service.certificate is not None:
            # This calls _currentIdentity, and reads no file.
            self._service.certificate.reload()
        self._report("certified")

    def _setRunning(self, numbers: list[int]) -> None:
        self._router.setRunning(numbers)

    async def _start(self) -> None:
        reactor, options, plan = self._reactor, self._options, self._plan
        adopter = Adopter(reactor, plan["ports"])
        try:
            certificate = self._buildCertificate() if self._identities else None
            factory = buildFactory(options, reactor, certificate, lambda: self._serverIsStopping)
            self._service = listen(
                options, factory, certificate, partial(_InheritedService, adopter, self._router)
            )
            # As twistd does, between loading the application and starting it.
            os.chdir(plan["rundir"])
            # Take no connection until an ASGI application has started. If this worker replaces
            # another, that one serves meanwhile.
            await factory._whenStarted()
            if self._stopping:
                return
            self._service.startService()
            FullCollections(factory._acceptor.clock, factory._acceptor.sessions).startService()
        except StartUpCancelled:
            # _stop did that, and leaves once the application has cleaned up.
            pass
        except Exception as error:
            why = explain(error) if isinstance(error, STARTUP_ERRORS) else repr(error)
            self._report("failed", why=why)
            self._leave()
        else:
            self._router.startReading()  # type: ignore[no-untyped-call]
            self._report("ready")

    def _buildCertificate(self) -> ServerCertificate:
        first, *others = (partial(self._currentIdentity, n) for n in range(len(self._identities)))
        clientTrustRoot, keyLog = tlsOptions(self._options)
        certificate = ServerCertificate(first, clientTrustRoot, keyLog, self._plan["development"])
        for load in others:
            certificate._add(load)
        return certificate

    def _currentIdentity(self, index: int) -> Identity:
        return self._identities[index]

    def _measure(self) -> None:
        if self._service is not None:
            counters, gauges = measure(self._service.factory)
            self._report("figures", counters=[*counters.items()], gauges=gauges)

    def _retire(self) -> None:
        if self._service is None:
            self._leave()
        else:
            self._service.stopAccepting()
            self._report("retired")
            afterArrivals(self._service.factory, self._stop)

    def _stopWithServer(self) -> None:
        self._serverIsStopping = True
        if self._service is not None:
            self._service.resumeReading()
        self._stop()

    def _stop(self) -> None:
        if self._service is None:
            self._leave()
        elif not self._stopping:
            self._stopping = True
            # Report the figures a last time, so that the supervisor's totals keep them.
            self._service.stopService().addCallback(lambda _: self._measure()).addBoth(self._leave)

    def _leave(self, result: object = None) -> None:
        self.transport.loseConnection()  # type: ignore[union-attr]

    def connectionLost(self, reason: Failure = connectionDone) -> None:
        if self._reactor.running:
            self._reactor.stop()


def _exitNow() -> None:
    """End this process and its pools' processes, which would otherwise wait for it for ever."""
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(0)

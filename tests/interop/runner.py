"""
Running the cases against one peer in one role.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

from twisted.internet import defer, reactor
from twisted.internet.defer import Deferred, DeferredQueue

from twisted_webtransport import (
    ServerCertificate,
    SessionFactory,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    connect,
    error,
)

from ..support.certificates import Issued
from .cases import CASES, SHUTDOWN, failure
from .faults import FAULTS
from .puppet import (
    FirefoxPuppet,
    HTTP3Puppet,
    NodePuppet,
    PythonPuppet,
    PyWebTransportPuppet,
    QuinnPuppet,
)

NAMES = ["handshake", "refusal", *list(CASES)[1:]]
NO_REQUEST = "no request came"
PATIENCE = 30
# How long a known fault must last, once the case has got as far as the fault.
STUCK = 0.7


@dataclass
class Outcome:
    problem: str | None
    dialect: str | None
    # Our trace, and then the peer's events.
    record: str


class Column:
    def __init__(self, name, puppet, isClient):
        self.name, self.puppet, self.isClient = name, puppet, isClient
        self.http3 = issubclass(puppet, HTTP3Puppet)

    async def run(self, names=NAMES):
        results, peer, cleanups = {}, None, []

        async def restart():
            nonlocal peer
            await tidy(peer, cleanups)
            peer = self.puppet()
            if self.puppet is FirefoxPuppet:
                await peer.sees("started").addTimeout(120, reactor)

        try:
            for name in names:
                # Those that are slow to start are kept while they live.
                kept = self.http3 or self.puppet is FirefoxPuppet
                if peer is None or peer.status is not None or not kept:
                    await restart()
                results[name] = await Cell(self, name, peer, cleanups).run()
                if self.puppet is FirefoxPuppet and NO_REQUEST in (results[name].problem or ""):
                    # The case has not begun, so a new browser may try.
                    await restart()
                    results[name] = await Cell(self, name, peer, cleanups).run()
            return results
        finally:
            await tidy(peer, cleanups)


async def tidy(peer, cleanups):
    """The peer goes first: Firefox can crash when a server ends a session."""
    if peer is not None:
        await peer.stop()
    while cleanups:
        await cleanups.pop()()


class Cell:
    def __init__(self, column, name, peer, cleanups):
        self.column, self.name, self.peer, self.cleanups = column, name, peer, cleanups
        self.refuse = name == "refusal"
        self.path = "/nowhere" if self.refuse else "/"
        self.trace = []

    def record(self):
        return "\n".join([*self.trace, *map(str, self.peer.events)])

    async def run(self):
        problem = dialect = session = None
        try:
            session = await limited(self._asServer() if self.column.isClient else self._asClient())
            if session is not None:
                dialect = session.dialect
                await self._play(limited(CASES[self.name](self.peer, session)))
        except (defer.TimeoutError, defer.CancelledError):
            problem = "stuck"
        except (AssertionError, error.WebTransportError) as caught:
            problem = repr(caught)
            self.trace.append(problem)
        outcome = Outcome(problem, dialect, self.record())
        if self.column.http3 and session is not None:
            # UDP would not tell us when the peer's process ends.
            session.abort()
        return outcome

    async def _play(self, playing):
        fault = FAULTS.get((self.column.name, self.name))
        timers = []

        def look():
            reached = fault.reached(self.record())
            timers.append(reactor.callLater(*((STUCK, playing.cancel) if reached else (0.1, look))))

        if fault is not None:
            look()
        try:
            await playing
        finally:
            if timers and timers[-1].active():
                timers[-1].cancel()

    async def _asServer(self):
        decided = DeferredQueue()

        class Factory(SessionFactory):
            def buildSession(self, request):
                if request.path != "/":
                    decided.put(None)
                    raise error.SessionRefused(404)
                session = WebTransportSession()
                session.sessionStarted = lambda: decided.put(session)
                return session

        factory = WebTransportServerFactory(
            Factory(), allowedOrigins=["null"], trace=self.trace.append
        )
        certificate = ServerCertificate.development()
        endpoint = "tcp:0:interface=127.0.0.1"
        service = WebTransportService(factory, endpoint, certificate, http3=self.column.http3)
        service.startService()
        self.cleanups.append(service.stopService)
        url = f"https://127.0.0.1:{service.addresses[0].port}{self.path}"
        # Now and then Firefox makes no request, or sends a GET.
        for patience in (3, 3, 3, 15) if self.column.puppet is FirefoxPuppet else (PATIENCE,):
            self.peer.forget()
            self.peer.do("connect", url=url, hash=certificate.hash.hex())
            try:
                session = await decided.get().addTimeout(patience, reactor)
            except defer.TimeoutError:
                continue
            await self.peer.sees("refused" if self.refuse else "ready")
            if self.name == SHUTDOWN:
                factory.drain()
            return session
        raise AssertionError(NO_REQUEST)

    async def _asClient(self):
        issued, peer = Issued(), self.peer
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "pem").write_bytes(issued.pem + issued.keyPEM())
            peer.forget()
            peer.do("listen", pem=f"{folder}/pem", refuse=self.refuse)
            url = f"https://127.0.0.1:{(await peer.sees('listening'))['port']}{self.path}"
        connecting = connect(
            reactor,
            url,
            certificateHashes=[issued.hash],
            trace=self.trace.append,
            http3="only" if self.column.http3 else "off",
        )
        if self.refuse:
            assert (await failure(error.SessionRefused, connecting)).status == 404
            return None
        session = await connecting
        self.cleanups.append(lambda: session.close().addErrback(lambda _: None))
        await peer.sees("ready")
        if self.name == SHUTDOWN:
            session.drain()
        return session


def limited(coroutine):
    return Deferred.fromCoroutine(coroutine).addTimeout(PATIENCE, reactor)


COLUMNS = [
    Column("Node client", NodePuppet, True),
    Column("Node server", NodePuppet, False),
    Column("webtransport-py client", PythonPuppet, True),
    Column("webtransport-py server", PythonPuppet, False),
    Column("Firefox client", FirefoxPuppet, True),
    Column("pywebtransport client", PyWebTransportPuppet, True),
    Column("pywebtransport server", PyWebTransportPuppet, False),
    Column("web-transport-quinn client", QuinnPuppet, True),
    Column("web-transport-quinn server", QuinnPuppet, False),
]

"""
The process that starts workers, replaces them, and logs and measures for them all.

There is a I{slot} for each of C{--workers}, with one socket of each port. The supervisor keeps
a worker serving in every slot. On SIGHUP it starts a successor in each slot before it retires
the old worker, so the slot's sockets always have a reader.

Old workers may still be draining, so processes can outnumber slots. Each therefore also has a
I{number}, by which its QUIC packets find it: see C{_http3.sockets.routing}.
"""

from __future__ import annotations

import os
import signal
import socket
from collections import Counter
from contextlib import suppress
from typing import Any

from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.internet.interfaces import IListeningPort
from twisted.internet.task import deferLater
from twisted.python.failure import Failure

from ..._common.log import log
from ..._common.pauses import runningClock
from ..._common.shutdown import stopWithFailure
from ..._common.timers import cancelTimers
from ..._server.metrics import Figures
from ..._server.service import WebTransportService
from ..._tls.authorities import AuthorityFile
from ..._tls.certificate import ServerCertificate
from ..._tls.identity import Identity
from ..options import Options
from ..signals import onLogRotation
from .authorities import exportAuthorities
from .channel import PROTOCOL_VERSION
from .launch import START_SECONDS, locate, pinRelease, runTrial
from .process import StartFailed, State, WorkerProcess
from .retirement import longestWait
from .sockets import Binder

# A slot has up to _GENERATIONS workers on average, counting those that drain. A worker's number is
# one byte, so the product of these two must not pass 256.
MOST_WORKERS = 64
_GENERATIONS = 4
# Seconds before a dead worker is restarted. The wait doubles while workers keep dying young.
_FIRST_DELAY = 0.1
_LONGEST_DELAY = 30.0
_MEASURE_SECONDS = 2.0
# A dismissed worker is killed once it overruns its own shutdown timeouts by this much.
_SPARE_SECONDS = 5.0


class Supervisor(WebTransportService):
    """
    A service that binds the ports and watches the certificate, and has workers serve them.

    Its own factory has no routes, and it never runs the application's code.

    @param timeout: Seconds for which a worker may be silent before it is killed, or 0 for ever.
    """

    def __init__(
        self, options: Options, count: int, timeout: float, reactor: Any, *args: Any, **more: Any
    ) -> None:
        self._binder = Binder(reactor, count)
        super().__init__(*args, **more)
        self._count = count
        self._options = options
        self._timeout = timeout
        # A pause of the whole machine is no worker's fault.
        self._deadlines = runningClock(self._clock)
        twistd: Any = options.parent or {}
        self._plan = {
            "version": PROTOCOL_VERSION,
            "options": dict(options),
            **locate(twistd.get("rundir", ".")),
            "reactor": type(reactor).__module__,
            "development": self.certificate is not None and self.certificate._isDevelopment,
        }
        # The plan of the workers that are serving, which a worker that replaces a dead one shares.
        self._release = pinRelease(self._plan)
        # The plan that the latest SIGHUP asked for, until its replacement begins.
        self._nextRelease: dict[str, Any] | None = None
        # An inbox for each worker number, all made now so that every worker can inherit them.
        self._boxes = [_newInbox() for _ in range(_GENERATIONS * count)]
        # Every live worker by its number, including those that are starting or leaving.
        self._workers: dict[int, WorkerProcess] = {}
        # A run of _keepFilled for each slot. Empty until the first workers are all serving.
        self._keepers: list[Deferred[None]] = []
        self._replacing: Deferred[None] | None = None
        # The counters of workers that have ended, so that the totals never go down.
        self._pastCounters: Counter[tuple[str, str]] = Counter(
            {("worker-lost", "died"): 0, ("worker-lost", "stuck"): 0}
        )

    def tryApplication(self, uid: int | None, gid: int | None) -> None:
        """
        Load the application in a throwaway process, as the user that the workers will be.

        A mistake is then reported before twistd leaves the terminal.

        @raise ValueError: With the reason, if the application does not load.
        """
        runTrial(self._release, uid, gid)

    def _endpointReactor(self) -> Any:
        return self._binder

    def _listenUDP(self, certificate: ServerCertificate, host: str, number: int) -> IListeningPort:
        return self._binder.bindUDP(host, number)  # type: ignore[return-value]

    # Starting.

    def _announce(self) -> None:
        """Start the workers. C{_begin} logs the addresses once all of them are serving."""
        onLogRotation(self._reactor, self._passOnLogRotation)
        self._reactor.callWhenRunning(lambda: Deferred.fromCoroutine(self._begin()))

    async def _begin(self) -> None:
        signal.signal(signal.SIGHUP, lambda *_: self._reactor.callFromThread(self.replaceAll))
        starting = [
            Deferred.fromCoroutine(self._startWorker(each, self._release))
            for each in range(self._count)
        ]
        outcomes = await DeferredList(starting, consumeErrors=True)
        if not self.running:
            return
        for _, outcome in outcomes:
            if isinstance(outcome, Failure):
                why = outcome.getErrorMessage()
                log.error("a worker cannot start: {why}", kind="worker-failed", why=why)
                stopWithFailure(self._reactor)
                return
        super()._announce()
        self._keepers = [
            Deferred.fromCoroutine(self._keepFilled(each)) for each in range(self._count)
        ]
        self._beginReplacing()

    async def _startWorker(self, slot: int, plan: dict[str, Any]) -> WorkerProcess:
        """Spawn a worker in C{slot}, and wait until it is serving."""
        # If draining workers hold every number, wait for one of them to end.
        while not (free := set(range(len(self._boxes))) - set(self._workers)):
            waits = [each.ended.add() for each in self._workers.values()]
            await DeferredList(waits, fireOnOneCallback=True)
        if not self.running:
            raise CancelledError
        # Reuse the lowest number. A dead worker's QUIC clients then tend to reach its replacement,
        # which can reset their connections.
        worker = WorkerProcess(slot, min(free), self._workerEnded)
        ports = [each.sockets[slot].fileno() for each in self._binder.ports if each.sockets]
        boxes = [self._boxes[worker.number][0], *(outbox for _, outbox in self._boxes)]
        worker.spawn(self._reactor, plan, ports, [each.fileno() for each in boxes])
        self._workers[worker.number] = worker
        self._orderAll("running", numbers=list(self._workers))
        if self.certificate is not None:
            worker.useCertificates(self._identities())
        # SIGHUP may follow a change to the files at once, before the next regular check.
        self._renewAuthorities()
        worker.order("authorities", exported=exportAuthorities(self._options))
        worker.order("start")
        deadline = self._deadlines.callLater(
            START_SECONDS, worker.kill, f"it did not load in {START_SECONDS:g} s"
        )
        try:
            await worker.ready.add()
        finally:
            cancelTimers(deadline)
        silent = f"it has not answered for {self._timeout:g} s (--worker-timeout)"
        worker.watch(self._clock, self._timeout, lambda: self._killStuck(worker, silent))
        log.info(
            "worker {pid} is serving, from {folder}",
            kind="worker-started",
            pid=worker.pid,
            folder=plan["folder"],
        )
        return worker

    def _orderAll(self, name: str, **arguments: object) -> None:
        for worker in self._workers.values():
            worker.order(name, **arguments)

    def shareAuthorities(self, files: list[AuthorityFile]) -> None:
        """Watch these files, and send each renewal to the workers."""
        self._authorityFiles = files
        for each in files:
            each.observers.append(self._sendAuthorities)

    def _sendAuthorities(self) -> None:
        self._orderAll("authorities", exported=exportAuthorities(self._options))

    def _passOnLogRotation(self) -> None:
        """Send SIGUSR1 to the workers, where the application may have a handler for it."""
        for worker in self._workers.values():
            worker.sendSignal(signal.SIGUSR1)

    def _identities(self) -> list[Identity]:
        assert self.certificate is not None
        return [each._identity for each in self.certificate._all]

    def _announceCertificates(self, certificates: list[ServerCertificate]) -> None:
        """
        Send every certificate to the workers, and log these hashes only once they have them.

        A client may pin a hash as soon as it is logged.
        """
        announce = super()._announceCertificates
        given = [each.useCertificates(self._identities()) for each in self._workers.values()]
        inUse = DeferredList(given, consumeErrors=True).addTimeout(START_SECONDS, self._clock)
        inUse.addBoth(lambda _: announce(certificates))

    # Replacing.

    def _inSlot(self, slot: int) -> list[WorkerProcess]:
        """The slot's worker and, during a replacement, its successor. None that is leaving."""
        staying = (State.STARTING, State.SERVING)
        return [x for x in self._workers.values() if x.slot == slot and x.state in staying]

    async def _keepFilled(self, slot: int) -> None:
        """Start a worker whenever C{slot} is empty, backing off while they keep dying."""
        delay = _FIRST_DELAY
        with suppress(CancelledError):
            while self.running:
                if present := self._inSlot(slot):
                    began = self._clock.seconds()
                    await present[0].ended.add()
                    if self._clock.seconds() - began > _LONGEST_DELAY:
                        delay = _FIRST_DELAY
                    continue
                await deferLater(self._clock, delay)
                delay = min(2 * delay, _LONGEST_DELAY)
                if not self._inSlot(slot):
                    if not os.path.isdir(self._release["folder"]):
                        self._release = pinRelease(self._plan)
                    await self._tryToStart(slot, self._release, "it will be tried again")

    async def _tryToStart(
        self, slot: int, plan: dict[str, Any], ifNot: str
    ) -> WorkerProcess | None:
        """Start a worker, or log why it cannot start and, in C{ifNot}, what follows from that."""
        try:
            return await self._startWorker(slot, plan)
        except (StartFailed, OSError) as error:
            if self.running:
                line = "a worker cannot start: {why}; " + ifNot
                log.error(line, kind="worker-failed", why=str(error))
            return None

    def replaceAll(self) -> None:
        """
        Replace the workers in turn, retiring each once its successor is serving.

        A call during a replacement asks for one more round after it.
        """
        self._nextRelease = pinRelease(self._plan)
        log.info(
            "SIGHUP: replacing the workers, from {folder}",
            kind="workers-replacing",
            folder=self._nextRelease["folder"],
        )
        self._beginReplacing()

    def _beginReplacing(self) -> None:
        if self._keepers and (self._replacing is None or self._replacing.called):
            self._replacing = Deferred.fromCoroutine(self._replaceWhileWanted())

    async def _replaceWhileWanted(self) -> None:
        with suppress(CancelledError):
            while self._nextRelease is not None:
                release, self._nextRelease = self._nextRelease, None
                await self._replaceInTurn(release)

    async def _replaceInTurn(self, release: dict[str, Any]) -> None:
        retiring = []
        for slot in range(self._count):
            ifNot = f"the old workers stay ({slot} of {self._count} were replaced)"
            if (successor := await self._tryToStart(slot, release, ifNot)) is None:
                return
            # Only now is the release known to start.
            self._release = release
            for old in self._inSlot(slot):
                if old is not successor:
                    self._dismiss(old, "retire")
                    retiring.append(old.retired.add())
        # Not awaited, so that a stuck worker cannot hold up the next SIGHUP.
        DeferredList(retiring).addCallback(lambda _: self._announceReplaced(release["folder"]))

    def _announceReplaced(self, folder: str) -> None:
        log.info(
            "all workers have been replaced, from {folder}", kind="workers-replaced", folder=folder
        )

    def _dismiss(self, worker: WorkerProcess, how: str) -> Deferred[None]:
        """Order a worker to "retire" or "stop", and kill it if that takes too long."""
        limits = self.factory._acceptor.limits
        seconds = limits.drainTimeout + limits.closeTimeout + _SPARE_SECONDS
        if how == "retire":
            seconds += longestWait(limits, self._http3)
        late = f"it has not shut down in {seconds:g} s"
        deadline = self._deadlines.callLater(seconds, self._killStuck, worker, late)
        worker.leave(how)
        return worker.ended.add().addCallback(lambda _: cancelTimers(deadline))

    def _killStuck(self, worker: WorkerProcess, why: str) -> None:
        log.error("killing worker {pid}: {why}", kind="worker-stuck", pid=worker.pid, why=why)
        self._pastCounters["worker-lost", "stuck"] += 1
        worker.kill(why)

    def _workerEnded(self, worker: WorkerProcess, before: State, why: str) -> None:
        del self._workers[worker.number]
        self._pastCounters.update(worker.counters)
        # Sessions that were open at the worker's last report died with it.
        if lost := worker.gauges.get("sessions"):
            self._pastCounters["session-ended", "aborted"] += lost
        self._orderAll("running", numbers=list(self._workers))
        if before is State.SERVING:
            self._pastCounters["worker-lost", "died"] += 1
            log.error("worker {pid} ended: {why}", kind="worker-died", pid=worker.pid, why=why)

    # Measuring and stopping.

    async def measure(self) -> Figures:
        """Add up all workers' figures, using the last report of any that is slow to answer."""
        asked = [each.measure() for each in self._workers.values()]
        with suppress(defer.TimeoutError):
            await DeferredList(asked, consumeErrors=True).addTimeout(_MEASURE_SECONDS, self._clock)
        counters, gauges = Counter(self._pastCounters), Counter[str]()
        for worker in self._workers.values():
            counters.update(worker.counters)
            gauges.update(worker.gauges)
        serving = sum(each.state is State.SERVING for each in self._workers.values())
        return counters, {**gauges, "draining": int(not self.running), "workers": serving}

    def stopService(self) -> Deferred[None]:
        stopping = [super().stopService()]
        for task in (*self._keepers, self._replacing):
            if task is not None:
                task.cancel()
        stopping += [self._dismiss(each, "stop") for each in list(self._workers.values())]
        return DeferredList(stopping).addCallback(lambda _: None)


def _newInbox() -> tuple[socket.socket, socket.socket]:
    """Make the two ends of an inbox: one for its worker to read, and one for the others."""
    inbox, outbox = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    outbox.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
    return inbox, outbox

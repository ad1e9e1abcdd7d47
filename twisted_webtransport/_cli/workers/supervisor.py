"""
The process that starts workers, replaces them, and speaks for them all.
"""

from __future__ import annotations

import atexit
import json
import os
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from typing import Any

from twisted.internet import defer
from twisted.internet.defer import CancelledError, Deferred, DeferredList
from twisted.internet.interfaces import IListeningPort
from twisted.internet.task import deferLater
from twisted.python.failure import Failure

from ..._common.log import log
from ..._common.timers import cancelTimers
from ..._server.metrics import Figures
from ..._server.service import WebTransportService
from ..._tls.certificate import ServerCertificate
from ..options import Options
from .process import COMMAND, StartFailed, State, WorkerProcess
from .sockets import Binder

# A worker's number is one byte, and each may have a predecessor that is draining.
MOST_WORKERS = 64
_GENERATIONS = 4
_FIRST_DELAY, _LONGEST_DELAY = 0.1, 30.0
_START_SECONDS = 60.0
_MEASURE_SECONDS = 2.0
# Beyond a worker's own bound on its shutdown.
_SPARE_SECONDS = 5.0


class Supervisor(WebTransportService):
    """It binds and announces as any service does, with a factory that serves nothing."""

    def __init__(self, options: Options, count: int, reactor: Any, *args: Any, **more: Any) -> None:
        self._binder = Binder(reactor, count)
        super().__init__(*args, **more)
        self._count = count
        self._plan = {
            "options": dict(options),
            "folder": os.getcwd(),
            "path": [os.path.abspath(each) for each in sys.path],
            "reactor": type(reactor).__module__,
            "development": self.certificate is not None and self.certificate._isDevelopment,
        }
        self._boxes = [_box() for _ in range(_GENERATIONS * count)]
        self._workers: dict[int, WorkerProcess] = {}
        # One for each slot, which keeps it filled.
        self._keepers: list[Deferred[None]] = []
        self._rolling: Deferred[None] | None = None
        self._rollAgain = False
        self._pastCounters: Counter[tuple[str, str]] = Counter()

    def tryApplication(self, uid: int | None, gid: int | None) -> None:
        """As a worker would, and in a process of its own, so that this one runs none of it."""
        plan = json.dumps(self._plan)
        try:
            trial = subprocess.run(
                COMMAND, input=plan, capture_output=True, text=True, user=uid, group=gid
            )
        except OSError as error:
            raise ValueError(f"a worker cannot start: {error}") from None
        if trial.returncode:
            lines = trial.stderr.strip().splitlines()
            raise ValueError(lines[-1] if lines else f"a worker exits with {trial.returncode}")

    def _endpointReactor(self) -> Any:
        return self._binder

    def _listenUDP(self, certificate: ServerCertificate, host: str, number: int) -> IListeningPort:
        return self._binder.bindUDP(host, number)  # type: ignore[return-value]

    # Starting.

    def _announce(self) -> None:
        self._reactor.callWhenRunning(lambda: Deferred.fromCoroutine(self._begin()))

    async def _begin(self) -> None:
        signal.signal(signal.SIGHUP, lambda *_: self._reactor.callFromThread(self.replaceAll))
        starting = [Deferred.fromCoroutine(self._startWorker(each)) for each in range(self._count)]
        outcomes = await DeferredList(starting, consumeErrors=True)
        if not self.running:
            return
        for _, outcome in outcomes:
            if isinstance(outcome, Failure):
                why = outcome.getErrorMessage()
                log.error("a worker cannot start: {why}", kind="worker-failed", why=why)
                # twistd has no other way to exit with a failure.
                atexit.register(_fail)
                self._reactor.stop()
                return
        super()._announce()
        self._keepers = [Deferred.fromCoroutine(self._keep(each)) for each in range(self._count)]
        if self._rollAgain:
            self.replaceAll()

    async def _startWorker(self, slot: int) -> WorkerProcess:
        while not (free := set(range(len(self._boxes))) - set(self._workers)):
            waits = [each.ended.add() for each in self._workers.values()]
            await DeferredList(waits, fireOnOneCallback=True)
        if not self.running:
            raise CancelledError
        # The lowest, so that a dead worker's clients reach one that can reset them.
        worker = WorkerProcess(slot, min(free), self._workerEnded)
        ports = [each.sockets[slot].fileno() for each in self._binder.ports if each.sockets]
        boxes = [self._boxes[worker.number][0], *(outbox for _, outbox in self._boxes)]
        worker.spawn(self._reactor, self._plan, ports, [each.fileno() for each in boxes])
        self._workers[worker.number] = worker
        self._orderAll("running", numbers=list(self._workers))
        if self.certificate is not None:
            worker.useCertificate(self.certificate._identity)
        worker.order("start")
        deadline = self._clock.callLater(_START_SECONDS, worker.kill)
        try:
            await worker.ready.add()
        finally:
            cancelTimers(deadline)
        log.info("worker {pid} is serving", kind="worker-started", pid=worker.pid)
        return worker

    def _orderAll(self, name: str, **arguments: object) -> None:
        for worker in self._workers.values():
            worker.order(name, **arguments)

    def _announceCertificate(self) -> None:
        """Once the workers have it, since a client may pin the hash as soon as it is logged."""
        if self.certificate is None:
            return
        identity, announce = self.certificate._identity, super()._announceCertificate
        given = [each.useCertificate(identity) for each in self._workers.values()]
        inUse = DeferredList(given, consumeErrors=True).addTimeout(_START_SECONDS, self._clock)
        inUse.addBoth(lambda _: announce())

    # Replacing.

    def _inSlot(self, slot: int) -> list[WorkerProcess]:
        """Its worker, and during a replacement the next."""
        staying = (State.STARTING, State.SERVING)
        return [x for x in self._workers.values() if x.slot == slot and x.state in staying]

    async def _keep(self, slot: int) -> None:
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
                    await self._tryToStart(slot)

    async def _tryToStart(self, slot: int) -> WorkerProcess | None:
        try:
            return await self._startWorker(slot)
        except (StartFailed, OSError) as error:
            if self.running:
                log.error("a worker cannot start: {why}", kind="worker-failed", why=str(error))
            return None

    def replaceAll(self) -> None:
        """One at a time, each only once its successor is serving."""
        self._rollAgain = True
        if self._keepers and (self._rolling is None or self._rolling.called):
            self._rolling = Deferred.fromCoroutine(self._roll())

    async def _roll(self) -> None:
        with suppress(CancelledError):
            while self._rollAgain:
                self._rollAgain = False
                for slot in range(self._count):
                    if (successor := await self._tryToStart(slot)) is None:
                        break
                    for old in self._inSlot(slot):
                        if old is not successor:
                            self._dismiss(old, "retire")
                else:
                    log.info("all workers have been replaced", kind="workers-replaced")

    def _dismiss(self, worker: WorkerProcess, how: str) -> Deferred[None]:
        limits = self.factory._acceptor.limits
        seconds = limits.drainTimeout + limits.closeTimeout + _SPARE_SECONDS
        deadline = self._clock.callLater(seconds, worker.kill)
        worker.leave(how)
        return worker.ended.add().addCallback(lambda _: cancelTimers(deadline))

    def _workerEnded(self, worker: WorkerProcess, before: State, why: str) -> None:
        del self._workers[worker.number]
        self._pastCounters.update(worker.counters)
        if lost := worker.gauges.get("sessions"):
            self._pastCounters["session-ended", "aborted"] += lost
        self._orderAll("running", numbers=list(self._workers))
        if before is State.SERVING:
            log.error("worker {pid} ended: {why}", kind="worker-died", pid=worker.pid, why=why)

    # For all of them.

    async def measure(self) -> Figures:
        """A worker that is slow to answer counts as it did last time."""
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
        for task in (*self._keepers, self._rolling):
            if task is not None:
                task.cancel()
        stopping += [self._dismiss(each, "stop") for each in list(self._workers.values())]
        return DeferredList(stopping).addCallback(lambda _: None)


def _box() -> tuple[socket.socket, socket.socket]:
    inbox, outbox = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    outbox.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
    return inbox, outbox


def _fail() -> None:
    for stream in (sys.__stdout__, sys.__stderr__):
        if stream is not None:
            stream.flush()
    os._exit(1)

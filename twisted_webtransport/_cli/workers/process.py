"""
A worker, as its supervisor sees it.
"""

from __future__ import annotations

import json
import os
import signal
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto
from functools import partial
from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.interfaces import IReactorTime
from twisted.internet.protocol import ProcessProtocol
from twisted.python.failure import Failure

from ..._common.deferreds import Once, Waiters
from ..._common.log import log
from ..._tls.identity import Identity
from ..signals import supervisorsSignalsBlocked
from .channel import ORDERS, REPORTS, Channel, encode, exportIdentity
from .launch import commandFor, leaveDeletedFolder
from .logs import LOGS, LogReceiver
from .watchdog import Watchdog

# Twisted reads 8 KiB at a time, so this many reads empty a pipe of the largest size, 1 MiB.
_READS_TO_EMPTY_A_PIPE = 128


class State(Enum):
    STARTING = auto()
    SERVING = auto()
    LEAVING = auto()
    ENDED = auto()


class StartFailed(Exception):
    """The worker ended before it was serving."""


class WorkerProcess(ProcessProtocol):
    """
    Spawns one worker, sends it orders and keeps what it reports.

    When the process ends, every Deferred that waits on it fires.

    @ivar slot: Which of each port's sockets the worker reads. Its successor has the same slot.
    @ivar number: The first byte of its QUIC connection ids. No two live workers share one.
    @ivar ready: Fires when the worker is serving, or fails with L{StartFailed}.
    @ivar retired: Fires when the worker has stopped accepting connections, or has ended.
    @ivar counters: As last reported, like C{gauges}.
    @param onEnded: Called with this object, its state before the end, and the cause.
    """

    transport: Any

    def __init__(
        self, slot: int, number: int, onEnded: Callable[[WorkerProcess, State, str], None]
    ) -> None:
        self.slot = slot
        self.number = number
        self.state = State.STARTING
        self.ready: Once[None] = Once()
        self.retired: Once[None] = Once()
        self.ended: Once[None] = Once()
        self.counters: Counter[tuple[str, str]] = Counter()
        self.gauges: dict[str, int] = {}
        self._onEnded = onEnded
        self._failureReason = ""
        self._watchdog: Watchdog | None = None
        self._measured: Waiters[None] = Waiters()
        self._certificatesOnTheWay = 0
        self._certified: Waiters[None] = Waiters()
        self._channel = Channel(
            {
                "ready": self._ready,
                "failed": self._failed,
                "retired": partial(self.retired.fire, None),
                "pong": self._pong,
                "figures": self._figures,
                "certified": self._certificateTaken,
            }
        )

    def spawn(self, reactor: Any, plan: dict[str, Any], ports: list[int], boxes: list[int]) -> None:
        """
        Start the process, and write its plan to its standard input.

        @param ports: The descriptors of this slot's sockets.
        @param boxes: The descriptors of its own inbox, and then of the way into every inbox.
        """
        # In the child, these are numbered from just after the pipes' descriptors.
        inherited = dict(enumerate([*ports, *boxes], LOGS + 1))
        descriptors = {0: "w", 1: "r", 2: "r", ORDERS: "w", REPORTS: "r", LOGS: "r", **inherited}
        command = commandFor(plan)
        leaveDeletedFolder(plan)
        with supervisorsSignalsBlocked():
            reactor.spawnProcess(
                self, command[0], command, os.environ, plan["folder"], childFDs=descriptors
            )
        inChild = list(inherited)
        own = {
            "number": self.number,
            "ports": inChild[: len(ports)],
            "boxes": inChild[len(ports) :],
        }
        self.transport.write(json.dumps({**plan, **own, "supervisor": os.getpid()}).encode())
        self.transport.closeStdin()

    def connectionMade(self) -> None:
        self.pid: int = self.transport.pid
        # LineOnlyReceiver reads this attribute, which a process transport lacks.
        self.transport.disconnecting = False
        self._channel.makeConnection(self.transport)  # type: ignore[no-untyped-call]
        self._logs = LogReceiver(self.pid)
        self._logs.makeConnection(self.transport)  # type: ignore[no-untyped-call]

    def order(self, name: str, **arguments: object) -> None:
        if self.state is not State.ENDED and ORDERS in self.transport.pipes:
            self.transport.writeToChild(ORDERS, encode(name, **arguments))

    def watch(self, clock: IReactorTime, timeout: float, onSilence: Callable[[], None]) -> None:
        """Call C{onSilence} if the worker stops answering while it should be serving."""
        if timeout and self.state is State.SERVING:
            self._watchdog = Watchdog(clock, timeout, partial(self.order, "ping"), onSilence)

    def _become(self, state: State) -> None:
        """Move on to C{LEAVING} or C{ENDED}, in which no answers to pings are expected."""
        self.state = state
        if self._watchdog is not None:
            self._watchdog.stop()

    def leave(self, how: str) -> None:
        """Order the worker to "retire" or to "stop"."""
        if self.state is not State.ENDED:
            self._become(State.LEAVING)
            self.order(how)

    def kill(self, why: str) -> None:
        if self.state is not State.ENDED:
            self._become(State.LEAVING)
            self._failureReason = why
            self.sendSignal(signal.SIGKILL)

    def sendSignal(self, number: int) -> None:
        with suppress(ProcessExitedAlready):
            self.transport.signalProcess(number)

    def measure(self) -> Deferred[None]:
        """Refresh C{counters} and C{gauges}. Callers that overlap share one order."""
        if not self._measured.waiting:
            self.order("measure")
        return self._measured.add()

    def useCertificates(self, identities: list[Identity]) -> Deferred[None]:
        """Send keys and chains. The result fires when the worker has all that were sent."""
        self._certificatesOnTheWay += 1
        self.order("certificates", exported=[exportIdentity(each) for each in identities])
        return self._certified.add()

    # What the worker reports.

    def childDataReceived(self, childFD: int, data: bytes) -> None:
        if childFD == REPORTS:
            self._channel.dataReceived(data)  # type: ignore[no-untyped-call]
        elif childFD == LOGS:
            self._logs.dataReceived(data)  # type: ignore[no-untyped-call]
        elif text := data.decode(errors="replace").strip():
            if self.state is State.STARTING:
                # A traceback's last line says what was wrong.
                self._failureReason = text.splitlines()[-1]
            else:
                log.warn("{text}", text=text, worker=self.pid)

    def _ready(self) -> None:
        if self.state is State.STARTING:
            self.state, self._failureReason = State.SERVING, ""
            self.ready.fire(None)

    def _pong(self) -> None:
        if self._watchdog is not None:
            self._watchdog.answered()

    def _failed(self, why: str) -> None:
        self._failureReason = why

    def _figures(self, counters: list[Any], gauges: dict[str, int]) -> None:
        self.counters = Counter({(kind, label): count for (kind, label), count in counters})
        self.gauges = gauges
        self._measured.fire(None)

    def _certificateTaken(self) -> None:
        self._certificatesOnTheWay -= 1
        if not self._certificatesOnTheWay:
            self._certified.fire(None)

    def _closePipes(self) -> None:
        """Take the last of what the worker wrote, without waiting for the end of any pipe."""
        for descriptor, pipe in list(self.transport.pipes.items()):
            if descriptor not in (0, ORDERS):
                for _ in range(_READS_TO_EMPTY_A_PIPE):
                    pipe.doRead()
            pipe.loseConnection()

    def processExited(self, reason: Failure) -> None:
        # Not processEnded, which waits for pipes that a child of the application may hold open.
        self._closePipes()
        before = self.state
        self._become(State.ENDED)
        end: Any = reason.value
        why = self._failureReason
        if not why:
            why = f"signal {end.signal}" if end.signal else f"exit status {end.exitCode}"
        self._onEnded(self, before, why)
        # This has no effect if the worker was ever ready.
        self.ready.fire(StartFailed(why))
        self._measured.fire(None)
        self._certified.fire(None)
        self.retired.fire(None)
        self.ended.fire(None)

"""
The calls of the application, one for each request or WebSocket. ASGI names these "instances".
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import Any, Protocol

from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.interfaces import IAddress

from ..._carrier.interface import Fields
from ..._common.log import log
from .tasks import ASGIApplication, Message, Scope, startTask

# From a peer and its request's fields to the client's address, and the scheme if a trusted proxy
# names one.
FindClient = Callable[[IAddress, Fields], tuple[IAddress, bytes | None]]


class ClientGone(ConnectionError):
    """What C{send} raises on a closed WebSocket. ASGI asks for a kind of OSError."""


class Exchange(Protocol):
    """A request or a WebSocket, as its instance sees it."""

    def begin(self) -> asyncio.Queue[Message]:
        """Prepare for the application, and give the queue that Daphne is to fill."""

    def addresses(self) -> tuple[IAddress, IAddress]:
        """The peer's address, and ours."""

    def hasTLS(self) -> bool: ...

    async def receive(self) -> Message: ...

    async def send(self, message: Message) -> None: ...

    def goAway(self) -> None:
        """The server has begun to shut down."""

    def applicationEnded(self, failed: bool) -> None:
        """End whatever the application has left open."""


class Instances:
    """
    Runs a Task for each exchange. Daphne's protocols know this object as their C{server}.

    @ivar state: The lifespan's state.
    """

    # The settings that Daphne's protocols read. Daphne would believe any peer's forwarding
    # headers, so we read those instead.
    proxy_forwarded_address_header = None
    request_buffer_size = 2**16
    root_path = ""
    server_name = None
    ws_factory: Any = None

    def __init__(self, application: ASGIApplication) -> None:
        self.state: dict[str, Any] = {}
        self.findClient: FindClient = lambda peer, fields: (peer, None)
        self.draining = False
        self._application = application
        self._tasks: dict[Exchange, asyncio.Task[None]] = {}

    def goAway(self) -> None:
        self.draining = True
        for exchange in list(self._tasks):
            exchange.goAway()

    async def finish(self, seconds: float) -> None:
        """Wait for Tasks that outlive their connections, such as background work. Then cancel."""
        if not self._tasks:
            return
        _, late = await asyncio.wait(self._tasks.values(), timeout=seconds)
        if late:
            log.warn(
                "cancelling {count} unfinished call(s) of the application",
                kind="application-cancelled",
                count=len(late),
            )
            for task in late:
                task.cancel()
            # Their clean-up may need what the lifespan is about to close.
            await asyncio.wait(late, timeout=seconds / 2)

    async def _run(self, exchange: Exchange, scope: Scope) -> None:
        # The application may change its scope.
        path, failed = scope["path"][:200], True
        try:
            await self._application(scope, exchange.receive, exchange.send)
            failed = False
        except ClientGone:
            pass
        # asyncio would let SystemExit end its loop, with no shutdown.
        except (Exception, SystemExit):
            log.failure("the application failed at {path!r}", kind="application-failed", path=path)
        finally:
            del self._tasks[exchange]
            exchange.applicationEnded(failed)

    def _complete(self, scope: Scope, exchange: Exchange) -> None:
        """Add what Daphne leaves out of a scope, and apply what a trusted proxy says."""
        peer, host = exchange.addresses()
        client, forwardedScheme = self.findClient(peer, scope["headers"])
        secure = exchange.hasTLS() if forwardedScheme is None else forwardedScheme == b"https"
        scheme = "http" if scope["type"] == "http" else "ws"
        scope["scheme"] = f"{scheme}s" if secure else scheme
        scope["client"], scope["server"] = _hostAndPort(client), _hostAndPort(host)
        scope["asgi"] = {"version": "3.0", "spec_version": "2.3"}
        scope["state"] = self.state.copy()

    # The methods that Daphne's protocols call.

    def create_application(self, exchange: Exchange, scope: Scope) -> asyncio.Queue[Message]:
        self._complete(scope, exchange)
        queue = exchange.begin()
        self._tasks[exchange] = startTask(self._run(exchange, scope))
        return queue

    def protocol_connected(self, exchange: Exchange) -> None:
        """Do nothing: an exchange is kept for as long as its Task runs."""

    protocol_disconnected = protocol_connected

    def log_action(self, protocol: str, action: str, details: object) -> None:
        """Do nothing: the Site writes the access log."""


def _hostAndPort(address: IAddress) -> tuple[str, int] | None:
    if not isinstance(address, (IPv4Address, IPv6Address)):
        return None
    # A dual-stack socket shows an IPv4 address as "::ffff:a.b.c.d".
    host = address.host.removeprefix("::ffff:") if "." in address.host else address.host
    return host, address.port

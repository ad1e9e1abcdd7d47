"""
txredisapi's protocols, fitted to the relay. No other module imports txredisapi.

txredisapi parses with hiredis if that is installed, and otherwise in Python.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from twisted.python.failure import Failure

from ...error import NotSupported


class Listener(Protocol):
    """What a protocol tells its connection, apart from the replies to commands."""

    def dataHeard(self) -> None:
        """Redis sent some bytes, which may be only part of a long message."""

    def messageReceived(self, channel: bytes, payload: bytes) -> None:
        """A message arrived on a channel that we subscribe to."""

    def abort(self, why: str) -> None:
        """The connection is of no more use."""


def _txredisapi() -> Any:
    """Import it only when needed, since it is optional and installs the default reactor."""
    try:
        import txredisapi  # type: ignore[import-untyped]
    except ImportError:
        raise NotSupported(
            "a relay needs txredisapi: install twisted-webtransport[redis]"
        ) from None
    return txredisapi


def usesHiredis() -> bool:
    txredisapi = _txredisapi()
    return issubclass(txredisapi.RedisProtocol, txredisapi.HiredisProtocol)


def refusalIn(error: BaseException | None) -> str | None:
    """Redis's own words, if a command failed because Redis answered it with an error."""
    return str(error).strip() if isinstance(error, _txredisapi().ResponseError) else None


def protocolClass(*, subscribes: bool) -> Callable[[Listener], Any]:
    """The class of protocol for a connection that subscribes, or for one that publishes."""
    txredisapi = _txredisapi()
    base: Any = txredisapi.SubscriberProtocol if subscribes else txredisapi.RedisProtocol

    class RelayProtocol(base):  # type: ignore[misc]
        def __init__(self, listener: Listener) -> None:
            # Leave payloads as bytes, and do not decode them to text or numbers.
            super().__init__(charset=None, convertNumbers=False)
            self._listener = listener
            self._unparsed = b""
            # What was wrong with Redis's certificate. TLS fills this in, if it is used.
            self.objections: list[str] = []
            self.lostBecause: Failure | None = None

        def connectionLost(self, reason: Failure) -> None:
            """Keep the reason, which txredisapi does not pass on."""
            self.lostBecause = reason
            super().connectionLost(reason)

        def dataReceived(self, data: bytes) -> None:
            """Parse all of one read, whose size Twisted limits to 64 KiB."""
            self._listener.dataHeard()
            try:
                while data:
                    super().dataReceived(data)
                    data, self._unparsed = self._unparsed, b""
            except txredisapi.InvalidData as error:
                # This is not Redis. Fail the command that waits, so that the log says why.
                self._listener.abort(repr(error))
                self.replyReceived(error)

        def setLineMode(self, extra: bytes = b"") -> None:
            """
            Keep what follows a string for C{dataReceived}. Only the Python parser calls this,
            and it would leave C{extra} for the next turn: three turns for each message.
            """
            super().setLineMode()
            self._unparsed = extra

        def messageReceived(self, pattern: object, channel: bytes, message: bytes) -> None:
            self._listener.messageReceived(channel, message)

    return RelayProtocol

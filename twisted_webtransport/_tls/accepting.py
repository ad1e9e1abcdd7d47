"""
The server's end of a TLS connection on TCP.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from OpenSSL import SSL

from .names import HelloReader


class AcceptedConnection(SSL.Connection):
    """
    Carries a listener's ALPN choices to L{chooseProtocol}, as listeners share a context.

    @ivar protocols: What the listener's factory speaks, best first.
    @ivar checkAgain: Called when the handshake is done. It raises to refuse the client.
    """

    protocols: Sequence[bytes] = (b"h2", b"http/1.1")
    checkAgain: Callable[[SSL.Connection], None] | None = None

    def do_handshake(self) -> None:
        super().do_handshake()
        checkAgain, self.checkAgain = self.checkAgain, None
        if checkAgain is not None:
            checkAgain(self)


class ChoosingConnection(AcceptedConnection):
    """Holds back the client's bytes until it has a certificate for the name in them."""

    def __init__(
        self,
        context: SSL.Context,
        hello: HelloReader,
        choose: Callable[[AcceptedConnection, str], None],
    ) -> None:
        """@param choose: Gives a connection the context for a name."""
        super().__init__(context, None)
        self._choose = choose
        self._hello: HelloReader | None = hello

    def bio_write(self, buf: Any) -> int:
        if self._hello is None:
            return super().bio_write(buf)
        self._hello.write(buf)
        return len(buf)

    def do_handshake(self) -> None:
        if (hello := self._hello) is not None:
            self._choose(self, hello.readName())
            self._hello = None
            self.bio_write(bytes(hello.received))
        super().do_handshake()


def chooseProtocol(connection: Any, offered: list[bytes]) -> Any:
    shared = (each for each in connection.protocols if each in offered)
    return next(shared, SSL.NO_OVERLAPPING_PROTOCOLS)

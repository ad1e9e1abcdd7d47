"""
What a client needs of the network for HTTP/3.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.defer import Deferred
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IResolutionReceiver
from twisted.internet.protocol import DatagramProtocol
from zope.interface import implementer

from .port import listenAsClient, setOptions


@implementer(IResolutionReceiver)
class _Addresses:
    """Gathers a host's addresses in the resolver's order, without repeats."""

    def __init__(self) -> None:
        self._found: dict[str, None] = {}
        self.result: Deferred[list[str]] = Deferred()

    def resolutionBegan(self, resolutionInProgress: object) -> None:
        pass

    def addressResolved(self, address: Any) -> None:
        self._found[address.host] = None

    def resolutionComplete(self) -> None:
        self.result.callback(list(self._found))


class UDP:
    """Resolves names and opens UDP ports. C{testing} has a subclass that works in memory."""

    def __init__(self, reactor: Any) -> None:
        self._reactor = reactor

    def resolve(self, host: str) -> Deferred[list[str]]:
        addresses = _Addresses()
        self._reactor.nameResolver.resolveHostName(addresses, host, transportSemantics="UDP")
        return addresses.result

    def connect(self, peer: tuple[str, int], protocol: DatagramProtocol) -> Any:
        """Open a port connected to C{peer}. It hears from no one else, and learns of a refusal."""
        try:
            port = listenAsClient(self._reactor, protocol, "::" if ":" in peer[0] else "")
        except CannotListenError as error:
            raise OSError(error.socketError) from None
        try:
            port.connect(*peer)
        except OSError:
            port.stopListening()
            raise
        setOptions(port)
        return port

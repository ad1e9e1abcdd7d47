"""
Building a Site's HTTP/1.1 protocol, wrapped so that a WebSocket resource can replace it.

A Site declines a peer by returning None from C{buildProtocol}.
"""

from __future__ import annotations

from io import BytesIO
from typing import Any

from twisted.internet.interfaces import IAddress, ISSLTransport, ITransport
from twisted.internet.protocol import FileWrapper, connectionDone
from twisted.protocols.policies import ProtocolWrapper, WrappingFactory
from twisted.protocols.tls import TLSMemoryBIOProtocol
from twisted.web.server import Site

from .._common.clock import steadyClock
from .._common.log import log
from .._common.pauses import runningClock


class _Wrapper(ProtocolWrapper):
    """
    A WebSocket resource replaces the protocol inside this wrapper, and not ours outside it.
    So we still hear when the connection ends.
    """

    _secure = False

    def makeConnection(self, transport: ITransport) -> None:
        self._secure = ISSLTransport.providedBy(transport)
        super().makeConnection(transport)  # type: ignore[no-untyped-call]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Autobahn refuses a secure transport that is not an instance of this, and a plain one
        # that is.
        return TLSMemoryBIOProtocol if self._secure else _Wrapper


class _Nowhere(FileWrapper):
    """A transport that has addresses, and sends nothing."""

    def __init__(self, peer: IAddress, host: IAddress) -> None:
        super().__init__(BytesIO())  # type: ignore[no-untyped-call]
        self._peer = peer
        self._host = host

    def getPeer(self) -> IAddress:
        return self._peer

    def getHost(self) -> IAddress:
        return self._host


def _build(site: Site, peer: IAddress) -> Any:
    with log.failuresHandled("a Site's buildProtocol failed"):
        return site.buildProtocol(peer)
    return None


def upgradable(site: Site, peer: IAddress) -> ProtocolWrapper | None:
    """The Site's protocol for this peer, or None if it declines the peer."""
    protocol = _build(site, peer)
    if protocol is None:
        return None
    if getattr(protocol, "callLater", None) == site.reactor.callLater:
        # Use a clock that stops while this process is stalled, so that the Site's timeout does not
        # blame the client for our delay.
        protocol.callLater = runningClock(steadyClock(site.reactor)).callLater
    return _Wrapper(WrappingFactory(site), protocol)


def takesPeer(site: Site, peer: IAddress, host: IAddress) -> bool:
    """
    Whether the Site accepts a peer whose connection will not use the Site's protocol. The
    only way to ask is to build that protocol, which is then connected and dropped.
    """
    protocol = _build(site, peer)
    if protocol is None:
        return False
    # A Site that counts its connections must see this one end.
    with log.failuresHandled("a Site's unused protocol failed"):
        protocol.makeConnection(_Nowhere(peer, host))
        protocol.connectionLost(connectionDone)
    return True

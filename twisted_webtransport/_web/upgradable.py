"""
A Site's HTTP/1.1 protocol, which a WebSocket resource may swap for its own.
A Site declines a peer by building none.
"""

from __future__ import annotations

from io import BytesIO
from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.internet.protocol import FileWrapper, connectionDone
from twisted.protocols.policies import ProtocolWrapper, WrappingFactory
from twisted.protocols.tls import TLSMemoryBIOProtocol
from twisted.web.server import Site

from .._common.clock import steadyClock
from .._common.log import log
from .._common.pauses import runningClock


class _Wrapper(ProtocolWrapper):
    """The swap happens within this, so we still hear when the connection ends."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Autobahn refuses a secure transport that is not an instance of this.
        return TLSMemoryBIOProtocol


class _Nowhere(FileWrapper):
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
        # So that the Site's timeout does not end a request that waited for us.
        protocol.callLater = runningClock(steadyClock(site.reactor)).callLater
    return _Wrapper(WrappingFactory(site), protocol)


def takesPeer(site: Site, peer: IAddress, host: IAddress) -> bool:
    """Ask the Site about a connection that will not use its protocol."""
    protocol = _build(site, peer)
    if protocol is None:
        return False
    # A Site that counts its connections must see this one end.
    with log.failuresHandled("a Site's unused protocol failed"):
        protocol.makeConnection(_Nowhere(peer, host))
        protocol.connectionLost(connectionDone)
    return True

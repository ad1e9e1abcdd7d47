"""
A Site's HTTP/1.1 protocol, which a WebSocket resource may swap for its own.
"""

from __future__ import annotations

from typing import Any

from twisted.internet.interfaces import IAddress
from twisted.protocols.policies import ProtocolWrapper, WrappingFactory
from twisted.protocols.tls import TLSMemoryBIOProtocol
from twisted.web.server import Site


class _Wrapper(ProtocolWrapper):
    """The swap happens within this, so we still hear when the connection ends."""

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        # Autobahn refuses a secure transport that is not an instance of this.
        return TLSMemoryBIOProtocol


def upgradable(site: Site, peer: IAddress) -> Any:
    factory = WrappingFactory(site)
    factory.protocol = _Wrapper
    return factory.buildProtocol(peer)

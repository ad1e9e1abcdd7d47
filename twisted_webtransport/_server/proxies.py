"""
The proxies that are trusted to report a client's address and scheme.
"""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import ip_address, ip_network

from twisted.internet.address import IPv4Address, IPv6Address, UNIXAddress
from twisted.internet.interfaces import IAddress

from .._carrier.fields import joined
from .._carrier.interface import Fields


class TrustedProxies:
    """
    Only X-Forwarded-For and X-Forwarded-Proto are read. A proxy that sets those
    passes any other such header on as the client wrote it.
    """

    def __init__(self, names: Iterable[str]) -> None:
        if isinstance(names, str):
            raise TypeError("trustedProxies is a list of addresses, not one string")
        names = set(names)
        self._unix = "unix" in names
        try:
            self._networks = [ip_network(each, strict=False) for each in names - {"unix"}]
        except ValueError as error:
            raise ValueError(
                f"a trusted proxy is an address, a network or 'unix': {error}"
            ) from None

    def __contains__(self, peer: IAddress) -> bool:
        if isinstance(peer, UNIXAddress):
            return self._unix
        if not (self._networks and isinstance(peer, (IPv4Address, IPv6Address))):
            return False
        # A dual-stack socket shows an IPv4 peer as "::ffff:a.b.c.d".
        address = ip_address(peer.host.removeprefix("::ffff:") if "." in peer.host else peer.host)
        return any(address in each for each in self._networks)

    def client(self, peer: IAddress, fields: Fields) -> IAddress:
        """
        Find the client's address, reading X-Forwarded-For from the right.

        Each proxy appends the address of its own peer, so an entry is believed only if a
        trusted proxy added it. The client could have written anything further left.
        """
        for text in reversed(_list(fields, b"x-forwarded-for")):
            if peer not in self:
                break
            try:
                address = ip_address(text.decode("latin-1").partition("%")[0])
            except ValueError:
                break
            peer = (IPv4Address if address.version == 4 else IPv6Address)("TCP", str(address), 0)
        return peer

    def scheme(self, peer: IAddress, fields: Fields, own: bytes) -> bytes:
        """The scheme that a trusted proxy reports, or else the connection's C{own}."""
        said = _list(fields, b"x-forwarded-proto")[-1].lower() if peer in self else own
        return said if said in (b"http", b"https") else own


def _list(fields: Fields, name: bytes) -> list[bytes]:
    return [each.strip() for each in (joined(fields, name) or b"").split(b",")]

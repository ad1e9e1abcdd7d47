"""
The proxies that are trusted to report a client's address and scheme.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network

from twisted.internet.address import IPv4Address, IPv6Address, UNIXAddress
from twisted.internet.interfaces import IAddress

from .._carrier.fields import joined
from .._carrier.interface import Fields

ADDRESS_HEADER = "X-Forwarded-For"
SCHEME_HEADER = "X-Forwarded-Proto"
# Traefik names a WebSocket's own scheme, where other proxies name HTTP's.
_SCHEMES = {"http": b"http", "https": b"https", "ws": b"http", "wss": b"https"}
# An IPv4 address, or an IPv6 address in brackets, and perhaps a port. The load balancers of Azure
# and AWS can add the port.
_HOST_AND_PORT = re.compile(r"(?:(?P<v4>[0-9.]+)|\[(?P<v6>[^\]]+)\])(?::(?P<port>[0-9]{1,5}))?")


@dataclass
class Forwarded:
    """
    What trusted proxies say of a request.

    @ivar client: The client's address, or that of the last proxy that failed to name a client.
    @ivar scheme: The scheme that the client used, or C{None} if no trusted proxy says.
    @ivar unreadable: By header, the value that made no sense. A missing address is empty.
    """

    client: IAddress
    scheme: bytes | None = None
    unreadable: dict[str, str] = field(default_factory=dict)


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

    def read(self, peer: IAddress, fields: Fields) -> Forwarded:
        """Read a request's forwarding headers, if C{peer} is trusted to send them."""
        forwarded = Forwarded(peer)
        if peer not in self:
            return forwarded
        # Each proxy appends the address of its own peer, so an entry is believed only if a
        # trusted proxy added it. The client could have written anything further left.
        for entry in reversed(_entries(fields, ADDRESS_HEADER)):
            if (address := _parseAddress(entry)) is None:
                forwarded.unreadable[ADDRESS_HEADER] = entry
                break
            forwarded.client = address
            if address not in self:
                break
        if scheme := _entries(fields, SCHEME_HEADER)[-1]:
            forwarded.scheme = _SCHEMES.get(scheme.lower())
            if forwarded.scheme is None:
                forwarded.unreadable[SCHEME_HEADER] = scheme
        return forwarded

    def clientAndScheme(self, peer: IAddress, fields: Fields) -> tuple[IAddress, bytes | None]:
        forwarded = self.read(peer, fields)
        return forwarded.client, forwarded.scheme


def _entries(fields: Fields, header: str) -> list[str]:
    """The entries of a header's list. A missing header has one, which is empty."""
    value = joined(fields, header.lower().encode()) or b""
    return [each.strip().decode("latin-1") for each in value.split(b",")]


def _parseAddress(entry: str) -> IAddress | None:
    """Parse an entry of X-Forwarded-For. The port is 0 if the entry has none."""
    host, port = entry, 0
    if found := _HOST_AND_PORT.fullmatch(entry):
        host, port = found["v4"] or found["v6"], int(found["port"] or 0)
    try:
        # A zone, as in "fe80::1%eth0", means something only on the proxy's own machine.
        address = ip_address(host.partition("%")[0])
    except ValueError:
        return None
    if port > 65535:
        return None
    address = getattr(address, "ipv4_mapped", None) or address
    return (IPv4Address if address.version == 4 else IPv6Address)("TCP", str(address), port)

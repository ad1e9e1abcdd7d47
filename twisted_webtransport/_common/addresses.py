"""
Hosts and endpoints as people write them.
"""

from __future__ import annotations

import re
import socket
from ipaddress import ip_address
from typing import Any

import idna
from twisted.internet.address import IPv4Address, IPv6Address
from twisted.internet.endpoints import (
    HostnameEndpoint,
    clientFromString,
    quoteStringArgument,
)
from twisted.internet.interfaces import IAddress, IStreamClientEndpointStringParserWithReactor
from twisted.plugin import getPlugins

from .redaction import mayHoldKey

# The groups are an IPv6 address in brackets, any other host (perhaps empty), and the port.
_HOST_AND_PORT = re.compile(r"(?:\[([\w:.%-]+)\]|([\w.-]*)):([0-9]+)")
# How many connections may wait to be accepted. Twisted's default of 50 turns a crowd away, and
# this is the most that Linux allows by default.
_BACKLOG = 4096
# For each type of endpoint that takes a backlog, how many arguments come before it.
_ARGUMENTS_BEFORE_BACKLOG = {"tcp": 2, "tcp6": 1, "ssl": 5, "tls": 2, "unix": 2}


def asciiHost(host: str) -> str:
    """An international name as browsers send it. Raises C{ValueError} for a bad one."""
    if not host.isascii():
        # Python's own codec follows older rules, which turn some names into others.
        labels = idna.uts46_remap(host, std3_rules=False).split(".")
        host = ".".join(
            x if x.isascii() else f"xn--{x.encode('punycode').decode()}" for x in labels
        )
    return host.encode("idna").decode()


def unmapped(address: IAddress) -> IAddress:
    """Turn C{::ffff:192.0.2.1}, as a dual-stack socket shows an IPv4 peer, into an IPv4 address."""
    if not (isinstance(address, IPv6Address) and address.host.startswith("::ffff:")):
        return address
    if mapped := getattr(ip_address(address.host), "ipv4_mapped", None):
        return IPv4Address(address.type, str(mapped), address.port)
    return address


def describeAddress(address: IAddress) -> str:
    address = unmapped(address)
    host, port = getattr(address, "host", None), getattr(address, "port", None)
    if not isinstance(host, str):
        return repr(address)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def everyInterface() -> str:
    """The wildcard to listen on: C{"::"} if that takes IPv4 too, or else C{""}, which is IPv4's."""
    try:
        with socket.socket(socket.AF_INET6) as probe:
            probe.bind(("::", 0))
            return "" if probe.getsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY) else "::"
    except OSError:
        return ""


def describeListener(interface: str, port: int) -> str:
    """Twisted's description of a TCP listener."""
    kind = "tcp6" if ":" in interface else "tcp"
    return f"{kind}:{port}:interface={quoteStringArgument(interface)}"


def _withBacklog(description: str) -> str:
    """Add our backlog to a listener's description, unless it states one or cannot take one."""
    # An escaped character, such as a colon in an address, separates nothing.
    kind, *arguments = re.sub(r"\\.", "_", description).removeprefix("haproxy:").split(":")
    before = _ARGUMENTS_BEFORE_BACKLOG.get(kind)
    positional = [each for each in arguments if "=" not in each]
    named = any(each.startswith("backlog=") for each in arguments)
    if before is None or named or len(positional) > before:
        return description
    return f"{description}:backlog={_BACKLOG}"


def _hostAndPort(description: str) -> tuple[str, int] | None:
    if mayHoldKey(description):
        # Twisted's own complaint would quote it.
        raise ValueError("an endpoint takes the name of a key's file, not its contents")
    if (found := _HOST_AND_PORT.fullmatch(description)) is None:
        return None
    if int(found[3]) > 65535:
        raise ValueError(f"a port is at most 65535, not {found[3]}")
    return found[1] or found[2], int(found[3])


def serverDescription(description: str) -> str:
    """
    Turn C{host:port} into Twisted's description of a listener, and give it a long backlog.

    A plain word other than localhost is a type of endpoint, as in C{tcp:443}, and not a host.
    """
    if found := _hostAndPort(description):
        host, port = found
        if host.lower().removesuffix(".") == "localhost":
            description = describeListener("127.0.0.1", port)
        elif not host or "." in host or ":" in host:
            description = describeListener(asciiHost(host) or everyInterface(), port)
    return _withBacklog(description)


def clientEndpoint(reactor: Any, description: str) -> Any:
    """From Twisted's description, or C{host:port} if the host is not a type of endpoint."""
    if found := _hostAndPort(description):
        host, port = found
        plugins = getPlugins(IStreamClientEndpointStringParserWithReactor)
        if host.lower() not in {"tcp", "ssl", "unix", *(each.prefix.lower() for each in plugins)}:
            return HostnameEndpoint(reactor, asciiHost(host) or "localhost", port)
    try:
        return clientFromString(reactor, description)
    except ValueError as error:
        if not str(error).startswith("Unknown endpoint type"):
            raise
        raise ValueError(f"{error}; write host:port, or unix:/path") from None

"""
Which web origins may open sessions (RFC 6454).
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import urlsplit

from twisted.internet.abstract import isIPAddress

from .._common.addresses import asciiHost

_PORTS = {"https": 443, "http": 80}
# An entry of allowedOrigins, such as "https://*.example.com:8443".
_ENTRY = re.compile(r"(?P<scheme>[^:/]*://)?(?P<wildcard>\*\.)?(?P<host>[^:/]*)(?P<rest>.*)")
# Scheme, host and port.
_Origin = tuple[str, str, int | None]


def _split(origin: str) -> _Origin | None:
    """Parse an origin, or give C{None} if it is invalid. A bare host has an empty scheme."""
    if not (origin.isascii() and origin.isprintable()) or any(c in origin for c in " @?#,\\*"):
        return None
    try:
        parts = urlsplit(origin if "://" in origin else f"//{origin}")
        port = parts.port
    except ValueError:
        return None
    if not parts.hostname or parts.path not in ("", "/"):
        return None
    host = parts.hostname.removesuffix(".")
    return parts.scheme, host, _PORTS.get(parts.scheme) if port is None else port


def _isLoopback(host: str) -> bool:
    if isIPAddress(host):
        return host.startswith("127.")
    return host in ("localhost", "::1") or host.endswith(".localhost")


def _parseAllowed(name: str) -> set[_Origin]:
    """The origins that an entry stands for. A wildcard's host begins with C{*.}."""
    found = _ENTRY.fullmatch(name.strip())
    origin = None
    if found:
        with suppress(ValueError):
            origin = _split(f"{found['scheme'] or ''}{asciiHost(found['host'])}{found['rest']}")
    if not (found and origin):
        raise ValueError(
            f"{name!r} is not an origin, such as https://example.com:8443 or https://*.example.com"
        )
    scheme, host, port = origin
    # An entry with no scheme implies http only on loopback, where no network can alter the page.
    implied: tuple[str, ...]
    if scheme:
        implied = ()
    elif _isLoopback(host):
        implied = ("https", "http")
    else:
        implied = ("https",)
    if found["wildcard"]:
        isAddress = ":" in host or host[-1:].isdigit()
        if host != "localhost" and ("." not in host or isAddress):
            raise ValueError(f"{name!r} needs a domain after its *, as in https://*.example.com")
        host = f"*.{host}"
    return {
        (scheme, host, port),
        *((x, host, _PORTS[x] if port is None else port) for x in implied),
    }


class OriginPolicy:
    """
    Admits requests that have no Origin header, those from the server's own origin, and those
    from a listed one. Any page can make its origin C{null}, so C{*} does not cover that.
    """

    def __init__(self, allowed: Iterable[str]) -> None:
        if isinstance(allowed, str):
            raise TypeError("allowedOrigins is a list of origins, not one string")
        names = set(allowed)
        self._any = "*" in names
        self._null = "null" in names
        self._origins = {each for name in names - {"*", "null"} for each in _parseAllowed(name)}
        self._wildcards = [each for each in self._origins if each[1].startswith("*.")]

    def _isListed(self, origin: _Origin) -> bool:
        if origin in self._origins:
            return True
        scheme, host, port = origin
        return any(
            (scheme, port) == (listedScheme, listedPort) and host.endswith(pattern.lstrip("*"))
            for listedScheme, pattern, listedPort in self._wildcards
        )

    def admits(self, origin: str | None, authority: str, scheme: str = "https") -> bool:
        # Browsers always send an origin, and any other client could send whichever it liked.
        if origin is None:
            return True
        if origin == "null":
            return self._null
        theirs, own = _split(origin), _split(f"{scheme}://{authority}")
        if self._any or (theirs is not None and self._isListed(theirs)):
            return True
        # The server's own origin also counts when it comes as a bare host, with or without a port.
        return own is not None and theirs in (own, ("", own[1], None), ("", own[1], own[2]))

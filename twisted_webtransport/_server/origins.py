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
_ENTRY = re.compile(r"(?P<scheme>[^:/]*://)?(?P<wildcard>\*\.)?(?P<host>[^:/]*)(?P<rest>.*)")
_Origin = tuple[str, str, int | None]


def _split(origin: str) -> _Origin | None:
    """Scheme, host and port; the scheme is empty for a bare host."""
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
    # A name with no scheme never admits a page that the network could have altered.
    implied = () if scheme else ("https", "http") if _isLoopback(host) else ("https",)
    if found["wildcard"]:
        if host != "localhost" and ("." not in host or ":" in host or host[-1].isdigit()):
            raise ValueError(f"{name!r} needs a domain after its *, as in https://*.example.com")
        host = f"*.{host}"
    return {
        (scheme, host, port),
        *((x, host, _PORTS[x] if port is None else port) for x in implied),
    }


class OriginPolicy:
    """
    Admits no origin, the request's own, and those listed. Any page can make
    its origin C{null}, so C{*} does not cover that.
    """

    def __init__(self, allowed: Iterable[str]) -> None:
        if isinstance(allowed, str):
            raise TypeError("allowedOrigins is a list of origins, not one string")
        names = set(allowed)
        self._any = "*" in names
        self._null = "null" in names
        self._origins = {each for name in names - {"*", "null"} for each in _parseAllowed(name)}
        self._wildcards = [each for each in self._origins if each[1].startswith("*.")]

    def _lists(self, origin: _Origin) -> bool:
        return origin in self._origins or any(
            (scheme, port) == (origin[0], origin[2]) and origin[1].endswith(host[1:])
            for scheme, host, port in self._wildcards
        )

    def admits(self, origin: str | None, authority: str, scheme: str = "https") -> bool:
        if origin is None:
            return True
        if origin == "null":
            return self._null
        theirs, own = _split(origin), _split(f"{scheme}://{authority}")
        if self._any or (theirs is not None and self._lists(theirs)):
            return True
        return own is not None and theirs in (own, ("", own[1], None), ("", own[1], own[2]))

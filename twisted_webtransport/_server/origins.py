"""
Which web origins may open sessions (RFC 6454).
"""

from __future__ import annotations

from collections.abc import Iterable
from urllib.parse import urlsplit

_PORTS = {"https": 443, "http": 80}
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
    return parts.scheme, parts.hostname, _PORTS.get(parts.scheme) if port is None else port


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
        self._origins = set()
        for name in names - {"*", "null"}:
            origin = _split(name)
            if origin is None:
                raise ValueError(f"{name!r} is not an origin, such as https://example.com:8443")
            self._origins.add(origin)

    def admits(self, origin: str | None, authority: str, scheme: str = "https") -> bool:
        if origin is None:
            return True
        if origin == "null":
            return self._null
        theirs, own = _split(origin), _split(f"{scheme}://{authority}")
        if self._any or theirs in self._origins:
            return True
        return own is not None and theirs in (own, ("", own[1], None), ("", own[1], own[2]))

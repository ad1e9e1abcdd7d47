"""
WebTransport's header fields, which are structured fields (RFC 9651).
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import http_sf

from .interface import Fields

INIT = b"webtransport-init"
OFFERED = b"wt-available-protocols"
CHOSEN = b"wt-protocol"
# RFC 9297 bars these from a message that carries capsules.
NO_CAPSULE_STATUSES = (204, 205, 206)
NO_CAPSULE_FIELDS = (b"content-length", b"content-type")
# What twisted.web accepts in an HTTP/1.1 request line.
PATH = re.compile(rb"/[\x21-\x7e]*")
_AUTHORITY = re.compile(rb"(\[[0-9A-Za-z:.%]+\]|[-\w.~%]+)(:\d{0,5})?")


def joined(fields: Fields, name: bytes) -> bytes | None:
    """The lines of one field, as one value."""
    values = [value for each, value in fields if each == name]
    return b", ".join(values) if values else None


def whatIsMalformed(fields: Fields) -> str | None:
    """Say what is wrong with a CONNECT request's fields, or return C{None}."""
    if joined(fields, b":scheme") != b"https":
        return ":scheme is not https"
    if not _AUTHORITY.fullmatch(joined(fields, b":authority") or b""):
        return ":authority is missing or invalid"
    if not PATH.fullmatch(joined(fields, b":path") or b""):
        return ":path is missing or invalid"
    if any(name in NO_CAPSULE_FIELDS for name, _ in fields):
        return "a CONNECT request has no content-length or content-type"
    return None


def _parse(value: bytes, kind: str) -> Any:
    try:
        return http_sf.parse(value, tltype=kind)
    except (http_sf.StructuredFieldError, ValueError, OverflowError):
        return None


def parseInit(fields: Fields) -> dict[str, int]:
    """
    Read the streams' first limits from WebTransport-Init: C{u} for unidirectional streams,
    and C{bl} and C{br} for bidirectional ones that the field's sender or its recipient
    opens.

    @raise ValueError: If the field is there but invalid.
    """
    value = joined(fields, INIT)
    if not value:
        return {}
    members = _parse(value, "dictionary")
    if members is None:
        raise ValueError("WebTransport-Init is not a structured dictionary")
    init = {key: members[key][0] for key in ("u", "bl", "br") if key in members}
    for key, limit in init.items():
        if type(limit) is not int or limit < 0:
            raise ValueError(f"{key} in WebTransport-Init is not a non-negative integer")
    return init


def formatInit(window: int) -> bytes:
    return b"u=%d, bl=%d, br=%d" % (window, window, window)


def parseOffered(fields: Fields) -> tuple[str, ...]:
    """
    Return the subprotocols that a client offers. An invalid field counts as absent.

    Tokens are accepted as well as strings, because earlier drafts used them.
    """
    value = joined(fields, OFFERED)
    names = [name for name, _ in (_parse(value, "list") if value else None) or ()]
    if all(isinstance(name, (str, http_sf.Token)) for name in names):
        return tuple(map(str, names))
    return ()


def formatNames(names: Sequence[str]) -> bytes:
    for name in names:
        if not (name and name.isascii() and name.isprintable()):
            raise ValueError(f"a subprotocol is printable ASCII, not {name!r}")
    return http_sf.ser([(name, {}) for name in names]).encode()


def checkedSubprotocols(names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str):
        raise TypeError("subprotocols is a list of names, not one string")
    if names:
        formatNames(names)
    return tuple(names)


def parseChosen(fields: Fields) -> str | None:
    value = joined(fields, CHOSEN)
    if not value:
        return None
    item = _parse(value, "item")
    if item is not None and isinstance(item[0], (str, http_sf.Token)):
        return str(item[0])
    # The Node package sends the name as it is, token or not.
    return value.decode("latin-1")


def parseStatus(fields: Fields) -> int | None:
    """Return a response's final status, or C{None} if that is missing or not 200 to 599."""
    value = joined(fields, b":status") or b""
    valid = len(value) == 3 and value.isdigit() and 200 <= int(value) <= 599
    return int(value) if valid else None


def exporterContext(sessionID: int, label: bytes, context: bytes) -> bytes:
    """Build the TLS exporter's context, which makes each session's keying material differ."""
    if len(label) > 255 or len(context) > 255:
        raise ValueError("an exporter's label and context are at most 255 bytes each")
    return sessionID.to_bytes(8, "big") + bytes([len(label), *label, len(context), *context])

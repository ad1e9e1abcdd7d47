"""
The WebSocket subprotocols that stand for a session, and their dialects.

An application's own protocol travels as a suffix of the name.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from urllib.parse import quote, unquote

from .._capsules.dialects import DRAFT_14, NODE, Dialect
from .._carrier.fields import joined
from .._carrier.interface import Features, Fields

FIELD = b"sec-websocket-protocol"
_FEATURES = Features(keyingMaterial=False)
OURS = replace(
    DRAFT_14,
    name="websocket",
    features=_FEATURES,
    statesStreamCredit=True,
    givesReceipts=True,
    negotiated=True,
)
# The browser half of the npm package @fails-components/webtransport.
POLYFILL = replace(
    NODE,
    name="websocket-polyfill",
    features=_FEATURES,
    streamZeroPayload=None,
    unstatedWindow=None,
    negotiated=True,
)
_OUR_NAME = "twisted-webtransport.1"
# Each name, its dialect, and what comes between it and an application's protocol.
_NAMES = (
    (_OUR_NAME, OURS, "."),
    ("webtransport_kDraft1", POLYFILL, "_"),
    ("webtransport_kDraft2", POLYFILL, "_"),
)


@dataclass(frozen=True)
class Offer:
    """
    What a client's list of WebSocket subprotocols asks for.

    @ivar names: Maps each application protocol on offer to the WebSocket subprotocol that
        accepts it. The key C{None} accepts the session with no application protocol.
    """

    dialect: Dialect
    names: dict[str | None, str]

    @property
    def subprotocols(self) -> list[str]:
        return [each for each in self.names if each is not None]


def parseOffer(fields: Fields) -> Offer | None:
    """Read a request's offer, or give C{None} if the request is not for a session."""
    offered = [each.strip() for each in (joined(fields, FIELD) or b"").decode("latin-1").split(",")]
    for base, dialect, separator in _NAMES:
        if base not in offered:
            continue
        names: dict[str | None, str] = {None: base}
        for name in (each for each in offered if each.startswith(base + separator)):
            suffix = name[len(base) + 1 :]
            own = unquote(suffix) if dialect is OURS else suffix
            if own and own.isascii() and own.isprintable():
                names.setdefault(own, name)
        return Offer(dialect, names)
    return None


def makeOffer(subprotocols: Sequence[str]) -> dict[bytes, str | None]:
    """Our client's names, most wanted first, with the application's protocol for each."""
    # Percent-encode, since a WebSocket subprotocol must be an HTTP token.
    names = {f"{_OUR_NAME}.{quote(each, safe='')}".encode(): each for each in subprotocols}
    return {**names, _OUR_NAME.encode(): None}

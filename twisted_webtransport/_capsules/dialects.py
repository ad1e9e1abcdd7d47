"""
The ways in which drafts and real peers differ, as values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._carrier.interface import Features
from .._carrier.varint import MAX_VARINT
from .capsules import (
    DRAIN_SESSION,
    PRIVATE_DRAIN,
    STREAM_3B,
    STREAM_3C,
    STREAMS_BLOCKED_BIDI,
    STREAMS_BLOCKED_UNI,
)

# The ids of HTTP/2 settings. Those named INITIAL_ state a session's first credit.
ENABLE_CONNECT = 0x8
ENABLE_WTHEADERS = 0xFB
MAX_SESSIONS = 0x2B60
INITIAL_DATA = 0x2B61
INITIAL_UNI_DATA = 0x2B62
INITIAL_BIDI_DATA_LOCAL = 0x2B63
INITIAL_UNI_STREAMS = 0x2B64
INITIAL_BIDI_STREAMS = 0x2B65
INITIAL_BIDI_DATA_REMOTE = 0x2B66
WT_ENABLED = 0x2B67
CREDIT_SETTINGS = tuple(range(INITIAL_DATA, INITIAL_BIDI_DATA_REMOTE + 1))
SETTINGS = frozenset({ENABLE_CONNECT, ENABLE_WTHEADERS, MAX_SESSIONS, *CREDIT_SETTINGS, WT_ENABLED})


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """
    One version of the protocol, as a draft defines it or as a real peer speaks it.

    The defaults are draft 14's. The rest of the code asks for the trait that it needs, so a
    new dialect is mostly a new value here.
    """

    name: str
    features: Features = Features(maxErrorCode=MAX_VARINT)
    # Each stream is an HTTP/2 stream, opened by a WTHEADERS frame, and there are no capsules.
    wtheaders: bool = False

    # Settings that we send with the value 1, as client and as server.
    clientSignals: tuple[int, ...] = (MAX_SESSIONS,)
    serverSignals: tuple[int, ...] = ()
    # A client, or a server, must have sent at least one of these settings. Empty asks for none.
    neededOfClient: tuple[int, ...] = ()
    neededOfServer: tuple[int, ...] = ()
    # The server's MAX_SESSIONS setting is its session limit, and not only a signal of support.
    countsSessions: bool = True
    # The settings that state the first credit. Without any, capsules must grant it.
    creditSettings: tuple[int, ...] = CREDIT_SETTINGS
    # The WebTransport-Init header may state the first credit of streams too.
    initHeader: bool = True
    # The request repeats its host in a plain "authority" field.
    plainAuthority: bool = False
    # The response names the chosen subprotocol in quotes, as a structured-field string.
    quotedSubprotocol: bool = True
    # The status for a request over the session limit. None means a reset with REFUSED_STREAM.
    tooManySessions: int | None = None
    # The status for a resource that exists but does not serve WebTransport.
    wrongResource: int = 406

    dataCapsule: int = STREAM_3B
    finCapsule: int = STREAM_3C
    # The low bit of the ids of streams that the client opens.
    clientBit: int = 0
    # WT_RESET_STREAM has a third field, Reliable Size: the bytes sent before the reset.
    reliableSize: bool = True
    # The types of WT_STREAMS_BLOCKED for bidirectional and for unidirectional streams.
    streamsBlocked: tuple[int, int] = (STREAMS_BLOCKED_BIDI, STREAMS_BLOCKED_UNI)
    # Redundant capsules, inexact sizes and bad UTF-8 are errors.
    strict: bool = False
    # WT_STOP_SENDING gets a WT_RESET_STREAM in reply.
    answersStop: bool = True
    # The most data in one capsule of stream 0.
    streamZeroPayload: int | None = None
    # WT_MAX_STREAM_DATA may come for a stream that only the peer sends on.
    grantsOwnStreams: bool = False
    # The peer counts a stream of ours as closed only once we have stopped it.
    stopAfterFin: bool = False
    # The session window that a server may be using instead of the one it states.
    unstatedWindow: int | None = None
    drainCapsule: int = DRAIN_SESSION
    # Our FIRST_STREAM_DATA capsule gives every stream its first credit.
    statesStreamCredit: bool = False
    # A server answers our RECEIPT_REQUEST capsule.
    givesReceipts: bool = False
    # The handshake named this dialect, so a fault is never a sign of another one.
    negotiated: bool = False


DRAFT_14 = Dialect(name="draft-14")

DRAFT_05 = Dialect(
    name="draft-05",
    neededOfClient=(MAX_SESSIONS,),
    neededOfServer=(MAX_SESSIONS,),
    creditSettings=(),
    initHeader=False,
    tooManySessions=426,
    wrongResource=404,
    reliableSize=False,
)

DRAFT_16 = Dialect(
    name="draft-16",
    features=Features(),
    clientSignals=(WT_ENABLED,),
    # Draft-15 has the same capsules, and looks for 0x2b60.
    serverSignals=(MAX_SESSIONS, WT_ENABLED),
    neededOfServer=(WT_ENABLED, MAX_SESSIONS),
    countsSessions=False,
    wrongResource=405,
    dataCapsule=STREAM_3C,
    finCapsule=STREAM_3B,
    strict=True,
)

# The npm package @fails-components/webtransport.
NODE = Dialect(
    name="node",
    clientSignals=(),
    countsSessions=False,
    creditSettings=CREDIT_SETTINGS[:-1],
    initHeader=False,
    plainAuthority=True,
    quotedSubprotocol=False,
    clientBit=1,
    reliableSize=False,
    streamsBlocked=(STREAMS_BLOCKED_UNI, STREAMS_BLOCKED_BIDI),
    answersStop=False,
    # Node loses the tail of a capsule on stream 0 that arrives in pieces. It waits for a capsule
    # of up to 64 bytes to be whole, and the stream id takes one of those.
    streamZeroPayload=63,
    grantsOwnStreams=True,
    stopAfterFin=True,
    unstatedWindow=15 * 2**20,
    # Node grants no more credit after WT_DRAIN_SESSION, but skips our private type.
    drainCapsule=PRIVATE_DRAIN,
)

# draft-kinnear-webtransport-http2-00, the protocol that came before capsules.
KINNEAR_00 = Dialect(
    name="kinnear-00",
    features=Features(
        datagrams=False,
        unidirectionalStreams=False,
        closeReason=False,
        drain=False,
        halfReset=False,
        streamHeaders=True,
    ),
    wtheaders=True,
    clientSignals=(ENABLE_WTHEADERS,),
    serverSignals=(ENABLE_WTHEADERS,),
    neededOfClient=(ENABLE_WTHEADERS,),
    neededOfServer=(ENABLE_WTHEADERS,),
    countsSessions=False,
    creditSettings=(),
    initHeader=False,
    wrongResource=404,
)

# What either end advertises before it knows its peer. No session speaks this dialect.
AUTO = replace(DRAFT_16, name="auto", clientSignals=(MAX_SESSIONS,))

DIALECTS = {each.name: each for each in (AUTO, DRAFT_05, DRAFT_14, DRAFT_16, NODE, KINNEAR_00)}


def named(name: str) -> Dialect:
    try:
        return DIALECTS[name]
    except KeyError:
        raise ValueError(f"unknown dialect {name!r}; choose from {', '.join(DIALECTS)}") from None


def namedCapsuleDialect(name: str) -> Dialect:
    """Look up a dialect that can still be chosen once our SETTINGS have been sent."""
    dialect = named(name)
    if dialect is AUTO or dialect.wtheaders:
        names = [n for n, d in DIALECTS.items() if d is not AUTO and not d.wtheaders]
        raise ValueError(f"the dialect here must be one of {', '.join(names)}, not {name!r}")
    return dialect

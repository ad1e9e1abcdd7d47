"""
What to advertise, which dialect a peer speaks, and the credit it starts with.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .._carrier.budget import reservedWindow, streamLimit
from .._carrier.limits import Limits
from . import dialects as d
from .dialects import Dialect

Settings = Mapping[int, int]


@dataclass(frozen=True)
class Choice:
    """
    A session's dialect, and how sure we are of it. One that was configured has neither
    flag.

    @ivar reason: Why it was chosen, in words for the log.
    @ivar guessed: Whether the peer's capsules may still overrule the choice.
    @ivar declared: Whether the peer identified its dialect, so that its FINs can be
        trusted.
    """

    dialect: Dialect
    reason: str
    guessed: bool = False
    declared: bool = False


@dataclass(frozen=True)
class FirstCredit:
    """
    What the peer lets us send before any grant. The default is nothing.

    @ivar ourBidiData: Bytes on each bidirectional stream that we open.
    @ivar theirBidiData: Bytes on each bidirectional stream that the peer opens.
    @ivar assumed: Whether the peer stated nothing, so that a grant may lower these figures.
    """

    sessionData: int = 0
    bidiStreams: int = 0
    uniStreams: int = 0
    ourBidiData: int = 0
    theirBidiData: int = 0
    uniData: int = 0
    assumed: bool = False

    def __str__(self) -> str:
        return (
            f"{self.bidiStreams} bidirectional and {self.uniStreams} unidirectional streams, "
            f"{self.ourBidiData} bytes a stream, {self.sessionData} in all, before any grant"
            f"{' (assumed)' if self.assumed else ''}"
        )


# For a peer that states no credit at all. These are Firefox's limits, which it never announces.
_ASSUMED = FirstCredit(2**62 - 1, 16, 16, 2**20, 2**20, 2**20, assumed=True)


def advertise(dialect: Dialect, client: bool, limits: Limits) -> dict[int, int]:
    """Return the WebTransport settings for our first SETTINGS frame, in the order to send."""
    # First, as Firefox drops the connection if a credit setting comes before this one.
    settings = {d.ENABLE_CONNECT: 1}
    if dialect.countsSessions and not client:
        settings[d.MAX_SESSIONS] = limits.maxSessions
    settings.update(dict.fromkeys(dialect.clientSignals if client else dialect.serverSignals, 1))
    sizes = {
        d.INITIAL_DATA: reservedWindow(limits),
        d.INITIAL_UNI_STREAMS: streamLimit(limits),
        d.INITIAL_BIDI_STREAMS: streamLimit(limits),
    }
    for setting in dialect.creditSettings:
        settings[setting] = sizes.get(setting, limits.streamWindow)
    return settings


def chooseForClient(
    configured: Dialect, fallback: Dialect, settings: Settings, plainAuthority: bool
) -> Choice:
    """The dialect of a client that sent these SETTINGS."""
    node = Choice(d.NODE, "the request has the Node package's marks", declared=True)
    marked = plainAuthority and _likeNode(settings)
    return _choose(configured, fallback, settings, node if marked else None)


def chooseForServer(configured: Dialect, fallback: Dialect, settings: Settings) -> Choice:
    """The dialect of a server that sent these SETTINGS."""
    capsules = any(each in settings for each in (d.MAX_SESSIONS, d.WT_ENABLED, *d.CREDIT_SETTINGS))
    if configured is d.AUTO and settings.get(d.ENABLE_WTHEADERS) == 1 and not capsules:
        return Choice(d.KINNEAR_00, "the peer sent 0xfb alone", declared=True)
    node = Choice(d.NODE, "the peer sent 0x2b61-65 without 0x2b60 or 0x2b66", guessed=True)
    return _choose(configured, fallback, settings, node if _likeNode(settings) else None)


def _likeNode(settings: Settings) -> bool:
    """Whether these are the Node package's settings: 0x2b61-65, without 0x2b60 or 0x2b66."""
    sent = {each for each in (d.MAX_SESSIONS, *d.CREDIT_SETTINGS) if each in settings}
    return sent == set(d.NODE.creditSettings)


def _choose(
    configured: Dialect, fallback: Dialect, settings: Settings, node: Choice | None
) -> Choice:
    if configured is not d.AUTO:
        return Choice(configured, "pinned")
    if settings.get(d.WT_ENABLED):
        return Choice(d.DRAFT_16, "the peer sent 0x2b67", declared=True)
    if node is not None:
        return node
    if settings.get(d.MAX_SESSIONS) and not any(s in settings for s in d.CREDIT_SETTINGS):
        return Choice(d.DRAFT_05, "the peer sent 0x2b60 without 0x2b61-66", guessed=True)
    return Choice(fallback, "the fallback, as the peer's SETTINGS name no draft", guessed=True)


def whatClientLacks(dialect: Dialect, settings: Settings) -> str | None:
    """Why a client with these SETTINGS may not open a session, if so."""
    if not dialect.neededOfClient:
        return None
    if not dialect.wtheaders and not settings.get(d.ENABLE_CONNECT):
        return f"{dialect.name} needs setting 0x8"
    return _missing(dialect, dialect.neededOfClient, settings)


def whatServerLacks(dialect: Dialect, settings: Settings) -> str | None:
    """Why a server with these SETTINGS may not be asked for a session, if so."""
    if not settings.get(d.ENABLE_CONNECT):
        return "it does not enable extended CONNECT (setting 0x8)"
    # WT_ENABLED is from a later draft than MAX_SESSIONS, so it decides if the server sent both.
    for signal in (d.WT_ENABLED, d.MAX_SESSIONS):
        if settings.get(signal):
            break
        if signal in settings and not dialect.wtheaders:
            return f"it turned WebTransport off (setting {signal:#x} is 0)"
    return _missing(dialect, dialect.neededOfServer, settings)


def _missing(dialect: Dialect, needed: tuple[int, ...], settings: Settings) -> str | None:
    if needed and not any(settings.get(each) for each in needed):
        return f"{dialect.name} needs setting {needed[0]:#x}"
    return None


def firstCredit(dialect: Dialect, settings: Settings, init: Mapping[str, int]) -> FirstCredit:
    """
    Work out what the peer lets us send at the start of a session.

    @param init: The peer's C{WebTransport-Init} header. Where a setting gives the same
        limit, the larger figure holds.
    """
    if not init and not any(
        each in settings for each in (d.MAX_SESSIONS, d.WT_ENABLED, *d.CREDIT_SETTINGS)
    ):
        return _ASSUMED
    if not dialect.creditSettings:
        return FirstCredit()
    # "Local" and "remote" are from the peer's side. Older peers send one setting for both.
    theirs = settings.get(d.INITIAL_BIDI_DATA_LOCAL, 0)
    return FirstCredit(
        sessionData=settings.get(d.INITIAL_DATA, 0),
        bidiStreams=settings.get(d.INITIAL_BIDI_STREAMS, 0),
        uniStreams=settings.get(d.INITIAL_UNI_STREAMS, 0),
        ourBidiData=max(settings.get(d.INITIAL_BIDI_DATA_REMOTE, theirs), init.get("br", 0)),
        theirBidiData=max(theirs, init.get("bl", 0)),
        uniData=max(settings.get(d.INITIAL_UNI_DATA, 0), init.get("u", 0)),
    )

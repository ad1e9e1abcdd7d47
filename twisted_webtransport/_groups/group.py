"""
Sending to many sessions at once.

C{SessionGroup} checks its arguments, and hands each message to the members in this
process (C{FanOut}) and, if it has a relay, to other processes (C{RedisChannel}).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

from twisted.internet.defer import Deferred

from .._common.arguments import asBytes, expect
from .._common.clock import steadyClock
from .._common.deferreds import fired, public
from .._common.threads import checkThread
from .._common.totals import groupTotals
from .._session.session import WebTransportSession
from .._session.stream import WebTransportStream
from .fanout import FanOut
from .member import Bounds
from .messages import MESSAGE_OVERHEAD
from .relay import RedisChannel, RedisRelay


class SessionGroup:
    """
    Sessions that are sent the same messages and datagrams. A member leaves
    when its session, or its stream, ends.

    A member is slow once it has been over C{slowBytes} behind for
    C{slowTimeout} and is not catching up, or is C{maxBuffer} behind.

    @param whenSlow: Whether to close a slow member, with C{closeCode}, or to
        skip its messages until it reads again.
    @param relay: Joins this to the groups of the same C{name} in other processes.
    """

    def __init__(
        self,
        reactor: Any,
        *,
        whenSlow: Literal["close", "skip"] = "close",
        closeCode: int = 1,
        slowBytes: int = 2**18,
        slowTimeout: float = 30.0,
        maxBuffer: int = 2**24,
        relay: RedisRelay | None = None,
        name: str | None = None,
    ) -> None:
        expect(hasattr(reactor, "callLater"), "reactor", "a reactor", reactor)
        if whenSlow not in ("close", "skip"):
            raise ValueError(f'whenSlow is "close" or "skip", not {whenSlow!r}')
        if not isinstance(closeCode, int) or not 0 <= closeCode <= 0xFFFF_FFFF:
            raise ValueError(f"closeCode is from 0 to {0xFFFF_FFFF}, not {closeCode!r}")
        bounds = Bounds(slowBytes, slowTimeout, maxBuffer)
        for option, value in vars(bounds).items():
            expect(isinstance(value, (int, float)), option, "a number", value)
            if not value > 0:
                raise ValueError(f"{option} must be more than 0, not {value!r}")
        self._maxMessage = maxBuffer - MESSAGE_OVERHEAD
        self._channel: RedisChannel | None = None
        codeIfSlow = closeCode if whenSlow == "close" else None
        self._clock = steadyClock(reactor)
        self._local = FanOut(self._clock, bounds, codeIfSlow, name)
        if relay is not None:
            expect(isinstance(relay, RedisRelay), "relay", "a RedisRelay", relay)
            expect(isinstance(name, str), "the name of a group with a relay", "str", name)
            self._channel = self._local.connect(relay, str(name))

    def __len__(self) -> int:
        return len(self._local.members)

    def __iter__(self) -> Iterator[WebTransportSession]:
        return iter([each.session for each in self._local.members.values()])

    def __contains__(self, session: object) -> bool:
        return id(session) in self._local.members

    @property
    def messagesDropped(self) -> int:
        """One for each member that was skipped, or left, before a message was written to it."""
        return self._local.messagesDropped

    @property
    def datagramsDropped(self) -> int:
        """One for each member that could not be sent a datagram, or not in time."""
        return self._local.datagrams.dropped

    @property
    def membersClosed(self) -> int:
        """How many members were closed for being slow."""
        return self._local.membersClosed

    def add(
        self, session: WebTransportSession, stream: WebTransportStream | None = None
    ) -> Deferred[None]:
        """
        @param stream: Where its messages go. By default, the group opens a
            unidirectional stream for the first of them.
        @return: Fires once other processes' messages will reach it too, or
            Redis is found to be down. It may be ignored.
        """
        expect(isinstance(session, WebTransportSession), "session", "a session", session)
        if stream is not None:
            expect(isinstance(stream, WebTransportStream), "stream", "a stream", stream)
            if stream.session is not session or not stream.writable:
                raise ValueError("the stream must be one of this session's that can be written")
        if session in self:
            raise ValueError("the session is in this group already")
        # Called only for its error, which it raises if the session has not started.
        session.statistics()
        if session.isOpen:
            self._local.add(session, stream)
        return fired(None) if self._channel is None else self._channel.whenSubscribed()

    def remove(self, session: WebTransportSession) -> None:
        """Remove a member, and leave its session open. Does nothing for a non-member."""
        if (member := self._local.members.get(id(session))) is not None:
            member.handOver()
            self._local.lost(member)

    def sendMessage(
        self, data: bytes | bytearray | memoryview, *, exclude: WebTransportSession | None = None
    ) -> Deferred[None]:
        """
        Write C{data}, whole and in order, to each member's stream.

        @return: Waits while every member is behind, for C{slowTimeout} at most,
            while a relay that is connected has no room, and now and then for the
            group to pass a burst on. It may be ignored.
            Cancelling it stops the wait, not the message.
        """
        checkThread(self._clock)
        data = _checked(data, exclude)
        if len(data) > self._maxMessage:
            raise ValueError(f"a message of {len(data)} bytes does not fit in maxBuffer")
        groupTotals.messages += 1
        if self._channel is None:
            return self._local.sendMessage(data, exclude)
        relayed = self._channel.sendMessage(data)
        return public(self._local.sendMessage(data, exclude).addCallback(lambda _: relayed))

    def sendDatagram(
        self, data: bytes | bytearray | memoryview, *, exclude: WebTransportSession | None = None
    ) -> None:
        checkThread(self._clock)
        data = _checked(data, exclude)
        groupTotals.datagrams += 1
        if self._channel is not None:
            self._channel.sendDatagram(data)
        self._local.sendDatagram(data, exclude)


def _checked(data: bytes | bytearray | memoryview, exclude: object) -> bytes:
    if exclude is not None:
        expect(isinstance(exclude, WebTransportSession), "exclude", "a session", exclude)
    return data if type(data) is bytes else asBytes(data)

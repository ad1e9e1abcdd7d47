"""
The list of messages that a group's members share.

Writing each message to every member's stream at once would keep a copy for each
member that is behind. Instead the group keeps one linked list, and a member holds
only its position in that list, moving on as its stream has room. Nothing holds the
head of the list, so a message is freed when the last member passes it.

Small messages that are sent together are joined into one link, once for all members.
"""

from __future__ import annotations

from .._session.session import WebTransportSession

# Roughly what Python spends on keeping one message.
MESSAGE_OVERHEAD = 256
# Messages are joined up to this many bytes.
_RUN_SIZE = 2**14


class Run:
    """
    A link in the list: whole messages, joined. The last link is always empty, and is
    the position of a member that is up to date.

    @ivar offset: The size of all the messages before this link, with their overhead.
    @ivar index: The number of those messages.
    @ivar exclude: The session that is not to be sent this link's messages.
    """

    __slots__ = ("data", "exclude", "index", "next", "offset")

    def __init__(self, offset: int, index: int) -> None:
        self.offset = offset
        self.index = index
        self.data = b""
        self.exclude: WebTransportSession | None = None
        self.next: Run | None = None


class MessageList:
    """
    The growing end of the list.

    @ivar offset: The size of all the messages so far, with their overhead.
    @ivar unjoined: The newest messages, which members cannot see until C{end} is called.
    """

    def __init__(self) -> None:
        self.offset = 0
        self.unjoined: list[bytes] = []
        self._unjoinedSize = 0
        self._end = Run(0, 0)

    def append(self, data: bytes, exclude: WebTransportSession | None) -> None:
        if exclude is not self._end.exclude or self._unjoinedSize + len(data) > _RUN_SIZE:
            self.end().exclude = exclude
        self.unjoined.append(data)
        self._unjoinedSize += len(data)
        self.offset += len(data) + MESSAGE_OVERHEAD

    def end(self) -> Run:
        """Join the newest messages into a link, and return the empty link that follows."""
        if self.unjoined:
            run = self._end
            run.data = b"".join(self.unjoined)
            run.next = self._end = Run(self.offset, run.index + len(self.unjoined))
            self.unjoined.clear()
            self._unjoinedSize = 0
        return self._end

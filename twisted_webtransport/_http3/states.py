"""
The states of a stream on HTTP/3, and all their transitions.

A stream has three states, which change independently: one for each half, and one for the
application's use of it. Each table stands for an event, and maps a state to the state after that
event. A state that a table lacks is one in which the event cannot happen, or is ignored.

The enums are integers because a plain enum's hash is a call into Python.
"""

from enum import IntEnum, auto


class Sending(IntEnum):
    """Our half. On the peer's unidirectional stream, it starts as C{ENDED}."""

    OPEN = auto()
    # We have queued a FIN or a reset, or the peer has sent STOP_SENDING.
    ENDED = auto()


class Receiving(IntEnum):
    """The peer's half. On our unidirectional stream, it starts as C{ENDED}."""

    OPEN = auto()
    # We have sent STOP_SENDING, and discard data until the peer ends its half.
    STOPPING = auto()
    # The peer's FIN or reset has come.
    ENDED = auto()
    # The peer's FIN or reset has come, after our STOP_SENDING.
    STOPPED = auto()


class Use(IntEnum):
    """Whether the application may still use the stream."""

    HELD = auto()
    # Unread bytes no longer count against the window, and the peer may replace the stream.
    RELEASED = auto()


AFTER_OUR_END = {Sending.OPEN: Sending.ENDED, Sending.ENDED: Sending.ENDED}
AFTER_OUR_STOP = {Receiving.OPEN: Receiving.STOPPING}
AFTER_PEER_END = {
    Receiving.OPEN: Receiving.ENDED,
    Receiving.STOPPING: Receiving.STOPPED,
    Receiving.ENDED: Receiving.ENDED,
    Receiving.STOPPED: Receiving.STOPPED,
}
AFTER_RELEASE = {Use.HELD: Use.RELEASED}

# The states in which arriving data is thrown away.
DISCARDING = frozenset({Receiving.STOPPING, Receiving.STOPPED})
# The states in which the peer has ended its half.
PEER_ENDED = frozenset({Receiving.ENDED, Receiving.STOPPED})

"""
The exceptions of L{twisted_webtransport}.

A L{StreamError} concerns one stream. A L{SessionEnded} means that the whole session is
over: either L{SessionClosed}, on purpose, or L{SessionAborted}.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from twisted.web.http_headers import Headers

__all__ = [
    "CertificateError",
    "ConnectFailed",
    "DialectMismatch",
    "FlowControlViolation",
    "IncompleteRead",
    "LimitExceeded",
    "MalformedCapsule",
    "NotSupported",
    "ProtocolViolation",
    "ReadLimitExceeded",
    "SessionAborted",
    "SessionClosed",
    "SessionEnded",
    "SessionRefused",
    "StreamError",
    "StreamReset",
    "StreamStateViolation",
    "StreamStopped",
    "WebTransportError",
]


class WebTransportError(Exception):
    """The base of every exception here."""

    def __reduce__(self) -> tuple[object, ...]:
        # Copy and unpickle without __init__. Exception would call that with the message, but our
        # subclasses take other arguments.
        return _rebuild, (type(self), self.args), vars(self)


def _rebuild(kind: type[WebTransportError], args: tuple[object, ...]) -> WebTransportError:
    return kind.__new__(kind, *args)


class NotSupported(WebTransportError):
    """The session lacks a feature, the stream lacks a half, or an extra is not installed."""


class CertificateError(WebTransportError):
    """A certificate or key file cannot be used."""


class ConnectFailed(WebTransportError):
    """
    The client got no answer to its request.

    @ivar step: Where it stopped: C{"dns"}, C{"tcp"}, C{"quic"}, C{"tls"},
        C{"certificate"}, C{"alpn"}, C{"settings"} or C{"request"}.
    @ivar timedOut: Whether that step ran out of time.
    """

    def __init__(self, step: str, message: str, *, timedOut: bool = False) -> None:
        super().__init__(message)
        self.step = step
        self.timedOut = timedOut


class SessionRefused(WebTransportError):
    """
    Raised by a session factory to refuse, and by the client when refused.
    """

    def __init__(self, status: int, headers: Headers | None = None) -> None:
        if not 300 <= status <= 599:
            raise ValueError(f"a refusal's status is 300 to 599, not {status}")
        if headers is not None and not hasattr(headers, "getAllRawHeaders"):
            raise TypeError(f"headers must be a twisted.web.http_headers.Headers, not {headers!r}")
        super().__init__(f"the session was refused with status {status}")
        self.status = status
        self.headers = headers


class StreamError(WebTransportError):
    """One stream failed; its session goes on."""


class StreamReset(StreamError):
    """The sender abandoned the stream, with C{code}."""

    def __init__(self, code: int) -> None:
        super().__init__(f"the stream was reset with code {code}")
        self.code = code


class StreamStopped(StreamError):
    """The receiver wants no more of the stream, with C{code}."""

    def __init__(self, code: int) -> None:
        super().__init__(f"the stream was stopped with code {code}")
        self.code = code


class IncompleteRead(StreamError):
    """The stream finished early. What did arrive can still be read."""

    def __init__(self, expected: int, available: int) -> None:
        super().__init__(f"the stream finished after {available} of {expected} bytes")
        self.expected = expected
        self.available = available


class ReadLimitExceeded(StreamError):
    """The stream is longer than C{readAll} allowed. It can still be read."""


class SessionEnded(WebTransportError):
    """The session is over."""


class SessionClosed(SessionEnded):
    """One end closed the session on purpose."""

    def __init__(self, code: int = 0, reason: str = "", *, byPeer: bool = False) -> None:
        who = "by the peer" if byPeer else "by this end"
        why = f": {reason!r}" if reason else ""
        super().__init__(f"the session was closed {who} with code {code}{why}")
        self.code = code
        self.reason = reason
        self.byPeer = byPeer


class SessionAborted(SessionEnded):
    """The session was cut off, so data may be missing."""


class LimitExceeded(SessionAborted):
    """The session went over the field of C{Limits} that C{limit} names."""

    def __init__(self, limit: str, message: str) -> None:
        super().__init__(f"{message} (Limits.{limit})")
        self.limit = limit


class ProtocolViolation(SessionAborted):
    """The peer broke the rule that the message names."""


class MalformedCapsule(ProtocolViolation):
    """A capsule's bytes do not fit its type."""


class FlowControlViolation(ProtocolViolation):
    """The peer went over its credit, or granted credit wrongly."""


class StreamStateViolation(ProtocolViolation):
    """The peer used a stream in a way that its state forbids."""


class DialectMismatch(StreamStateViolation):
    """The peer's streams only make sense in the dialect C{likely}."""

    def __init__(self, evidence: str, spoken: str, likely: str) -> None:
        super().__init__(
            f"{evidence}, so the peer seems to speak {likely}, not {spoken}: "
            f"set --dialect {likely} (dialect={likely!r})"
        )
        self.likely = likely

"""
What may stand for a session factory, and the refusals that routing makes.
"""

from __future__ import annotations

from typing import TypeAlias

from .._carrier.fields import checkedSubprotocols
from ..error import SessionRefused
from .session import SessionFactory, WebTransportSession

Application: TypeAlias = SessionFactory | type[SessionFactory] | type[WebTransportSession]


class WrongResource(SessionRefused):
    """The path exists but has no WebTransport. The carrier chooses the status that is sent."""

    def __init__(self) -> None:
        super().__init__(405)


class NoRoute(SessionRefused):
    def __init__(self) -> None:
        super().__init__(404)


def asFactory(application: object) -> SessionFactory:
    """Return a checked factory, given a factory, a factory class or a session class."""
    if isinstance(application, type) and issubclass(application, WebTransportSession):
        return SessionFactory.forSession(application)
    if isinstance(application, type) and issubclass(application, SessionFactory):
        application = application()
    if not isinstance(application, SessionFactory):
        raise TypeError(f"{application!r} is not a WebTransportSession class or a SessionFactory")
    checkedSubprotocols(application.subprotocols)
    # Catch a likely slip: Twisted's own factories call this attribute 'protocol'.
    protocol = getattr(application, "protocol", None)
    if isinstance(protocol, type) and issubclass(protocol, WebTransportSession):
        raise TypeError("a SessionFactory's class attribute is 'session', not 'protocol'")
    return application

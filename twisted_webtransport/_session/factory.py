"""
Deciding on a request, and building its session.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sequence
from inspect import signature
from typing import TypeAlias

from .._capsules.dialects import namedCapsuleDialect
from .._common.fields import formatNames
from .request import SessionRequest
from .session import WebTransportSession

Built: TypeAlias = "WebTransportSession | SessionFactory | type[WebTransportSession]"


class SessionFactory:
    """
    Builds one session for each request that it accepts.

    @ivar session: What the default C{buildSession} calls, with no arguments.
    @ivar subprotocols: Those it speaks. The client's favourite among them is in
        C{request.subprotocol} by the time C{buildSession} runs.
    @ivar dialect: A dialect to pin for its sessions.
    """

    session: Callable[[], WebTransportSession] = WebTransportSession
    subprotocols: Sequence[str] = ()
    dialect: str | None = None

    @classmethod
    def forSession(
        cls,
        session: Callable[[], WebTransportSession],
        *,
        subprotocols: Sequence[str] | None = None,
        dialect: str | None = None,
    ) -> SessionFactory:
        if cls.buildSession is SessionFactory.buildSession:
            _checkCallable(session)
        factory = cls()
        factory.session = session
        if subprotocols is not None:
            factory.subprotocols = checkedSubprotocols(subprotocols)
        if dialect is not None:
            factory.dialect = namedCapsuleDialect(dialect).name
        return factory

    def buildSession(self, request: SessionRequest) -> Built | Awaitable[Built]:
        """
        Accept by returning a session, refuse by raising L{SessionRefused}, or
        pass the request on by returning another factory; at once, through a
        Deferred or as a coroutine. If the client leaves first, or
        C{Limits.acceptTimeout} passes, it is cancelled.
        """
        return self.session()


Application: TypeAlias = SessionFactory | type[SessionFactory] | type[WebTransportSession]


def _checkCallable(session: Callable[[], object]) -> None:
    try:
        signature(session).bind()
    except TypeError as error:
        raise TypeError(f"{session!r} cannot be called with no arguments: {error}") from None
    except ValueError:
        # Some callables have no signature.
        pass


def checkedSubprotocols(names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str):
        raise TypeError("subprotocols is a list of names, not one string")
    if names:
        formatNames(names)
    return tuple(names)


def asFactory(application: object) -> SessionFactory:
    """A factory for a factory, a factory class or a session class."""
    if isinstance(application, type) and issubclass(application, WebTransportSession):
        return SessionFactory.forSession(application)
    if isinstance(application, type) and issubclass(application, SessionFactory):
        application = application()
    if not isinstance(application, SessionFactory):
        raise TypeError(f"{application!r} is not a WebTransportSession class or a SessionFactory")
    checkedSubprotocols(application.subprotocols)
    # Twisted's own factories have taught everyone the other name.
    protocol = getattr(application, "protocol", None)
    if isinstance(protocol, type) and issubclass(protocol, WebTransportSession):
        raise TypeError("a SessionFactory's class attribute is 'session', not 'protocol'")
    return application

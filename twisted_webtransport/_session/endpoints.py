"""
A session as a Twisted endpoint, whose connections are bidirectional streams.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from twisted.internet.defer import CancelledError, Deferred, succeed
from twisted.internet.error import ConnectError
from twisted.internet.interfaces import (
    IAddress,
    IListeningPort,
    IProtocol,
    IProtocolFactory,
    IStreamClientEndpoint,
    IStreamServerEndpoint,
)
from zope.interface import implementer

from .._common.log import log
from ..error import SessionEnded
from .request import SessionRequest
from .transport import Stream

_S = TypeVar("_S", bound=Stream)


def _connect(factory: IProtocolFactory, stream: Stream, peer: IAddress) -> IProtocol | None:
    """Run a new protocol on C{stream}, or end the stream if the factory builds none."""
    protocol = None
    try:
        protocol = factory.buildProtocol(peer)
    finally:
        if protocol is None:
            stream.reset()
            stream.stop()
    if protocol is not None:
        factory.doStart()
        stream.runProtocol(protocol).addCallback(lambda _: factory.doStop())
    return protocol


@implementer(IStreamClientEndpoint, IStreamServerEndpoint)
@dataclass(eq=False)
class SessionEndpoint(Generic[_S]):
    """
    Connects by opening a stream, and listens by accepting them.

    The fields are functions, so that an endpoint can be made before its session starts.
    """

    open: Callable[[], Deferred[_S]]
    accept: Callable[[], Deferred[_S]]
    request: Callable[[], SessionRequest]

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        def opened(stream: Stream) -> IProtocol:
            if (protocol := _connect(protocolFactory, stream, self.request().peer)) is None:
                raise ConnectError(string="the factory built no protocol")
            return protocol

        return self.open().addCallback(opened)

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        port = _Port(self, protocolFactory)
        port.startListening()
        return succeed(port)


@implementer(IListeningPort)
class _Port(Generic[_S]):
    """Gives each accepted stream to a new protocol, until stopped or the session ends."""

    def __init__(self, endpoint: SessionEndpoint[_S], factory: IProtocolFactory) -> None:
        self._endpoint = endpoint
        self._factory = factory
        self._listening = False
        self._accepting: Deferred[_S] = Deferred()

    def startListening(self) -> None:
        if not self._listening:
            self._listening = True
            self._factory.doStart()
            Deferred.fromCoroutine(self._accept())

    async def _accept(self) -> None:
        try:
            while self._listening:
                self._accepting = self._endpoint.accept()
                stream = await self._accepting
                with log.failuresHandled("building a stream's protocol failed"):
                    _connect(self._factory, stream, self._endpoint.request().peer)
        except (SessionEnded, CancelledError):
            self._listening = False
        self._factory.doStop()

    def stopListening(self) -> Deferred[None]:
        self._listening = False
        self._accepting.cancel()
        return succeed(None)

    def getHost(self) -> IAddress:
        return self._endpoint.request().host

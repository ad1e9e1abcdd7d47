"""
A session as a Twisted endpoint, whose connections are bidirectional streams.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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
from twisted.logger import Logger
from zope.interface import implementer

from ..error import SessionEnded
from .stream import WebTransportStream

if TYPE_CHECKING:
    from .session import WebTransportSession

_log = Logger(namespace="twisted_webtransport")


def _connect(factory: IProtocolFactory, stream: WebTransportStream) -> IProtocol | None:
    protocol = None
    try:
        protocol = factory.buildProtocol(stream.session.request.peer)
    finally:
        if protocol is None:
            stream.reset()
            stream.stop()
    if protocol is not None:
        factory.doStart()
        stream.runProtocol(protocol).addCallback(lambda _: factory.doStop())
    return protocol


@implementer(IStreamClientEndpoint)
class ClientEndpoint:
    def __init__(self, session: WebTransportSession) -> None:
        self._session = session

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        def opened(stream: WebTransportStream) -> IProtocol:
            if (protocol := _connect(protocolFactory, stream)) is None:
                raise ConnectError(string="the factory built no protocol")
            return protocol

        return self._session.openBidirectionalStream().addCallback(opened)


@implementer(IStreamServerEndpoint)
class ServerEndpoint:
    def __init__(self, session: WebTransportSession) -> None:
        self._session = session

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        port = _Port(self._session, protocolFactory)
        port.startListening()
        return succeed(port)


@implementer(IListeningPort)
class _Port:
    """It stops by itself when the session ends."""

    def __init__(self, session: WebTransportSession, factory: IProtocolFactory) -> None:
        self._session = session
        self._factory = factory
        self._listening = False
        self._accepting: Deferred[Any] = succeed(None)

    def startListening(self) -> None:
        if not self._listening:
            self._listening = True
            self._factory.doStart()
            Deferred.fromCoroutine(self._accept())

    async def _accept(self) -> None:
        try:
            while self._listening:
                self._accepting = self._session.acceptBidirectionalStream()
                stream = await self._accepting
                with _log.failuresHandled("building a stream's protocol failed"):
                    _connect(self._factory, stream)
        except (SessionEnded, CancelledError):
            self._listening = False
        self._factory.doStop()

    def stopListening(self) -> Deferred[None]:
        self._listening = False
        self._accepting.cancel()
        return succeed(None)

    def getHost(self) -> IAddress:
        return self._session.request.host

"""
A session as a Twisted endpoint, whose connections are bidirectional streams.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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


def _connect(factory: IProtocolFactory, stream: Stream, peer: IAddress) -> IProtocol | None:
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
class SessionEndpoint:
    """It may be made before its session starts."""

    _open: Callable[[], Deferred[Any]]
    _accept: Callable[[], Deferred[Any]]
    _request: Callable[[], SessionRequest]

    def connect(self, protocolFactory: IProtocolFactory) -> Deferred[IProtocol]:
        def opened(stream: Stream) -> IProtocol:
            if (protocol := _connect(protocolFactory, stream, self._request().peer)) is None:
                raise ConnectError(string="the factory built no protocol")
            return protocol

        return self._open().addCallback(opened)

    def listen(self, protocolFactory: IProtocolFactory) -> Deferred[IListeningPort]:
        port = _Port(self, protocolFactory)
        port.startListening()
        return succeed(port)


@implementer(IListeningPort)
class _Port:
    """It stops by itself when the session ends."""

    def __init__(self, endpoint: SessionEndpoint, factory: IProtocolFactory) -> None:
        self._endpoint = endpoint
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
                self._accepting = self._endpoint._accept()
                stream = await self._accepting
                with log.failuresHandled("building a stream's protocol failed"):
                    _connect(self._factory, stream, self._endpoint._request().peer)
        except (SessionEnded, CancelledError):
            self._listening = False
        self._factory.doStop()

    def stopListening(self) -> Deferred[None]:
        self._listening = False
        self._accepting.cancel()
        return succeed(None)

    def getHost(self) -> IAddress:
        return self._endpoint._request().host

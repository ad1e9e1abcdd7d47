"""
One way to send and receive bytes, over each thing that is measured.
"""

import itertools
from collections.abc import Callable
from typing import Any

from twisted.internet import reactor
from twisted.internet.defer import Deferred
from twisted.internet.endpoints import TCP4ClientEndpoint, connectProtocol, wrapClientTLS
from twisted.internet.protocol import Protocol
from twisted.internet.ssl import CertificateOptions

from twisted_webtransport import WebTransportSession, connect

Receiver = Callable[[bytes], object]
Sender = Callable[[bytes], object]
CARRIERS = {"HTTP/2": {}, "HTTP/3": {"http3": "only"}, "WebSocket": {"websocket": True}}
_connections = itertools.count()


def endpoint(host: str, port: int) -> TCP4ClientEndpoint:
    """From many loopback addresses, as the server limits each one."""
    source = f"127.0.0.{2 + next(_connections) // 500 % 250}"
    return TCP4ClientEndpoint(reactor, host, port, bindAddress=(source, 0))


def session(port: int, carrier: str = "HTTP/2", **more: Any) -> Deferred[WebTransportSession]:
    url = f"https://127.0.0.1:{port}/echo"
    return connect(
        reactor, url, verify=False, endpointFactory=endpoint, **CARRIERS[carrier], **more
    )


async def onStream(opened: WebTransportSession, receive: Receiver) -> Sender:
    protocol = Protocol()
    protocol.dataReceived = receive
    await connectProtocol(opened.clientEndpoint(), protocol)
    return protocol.transport.write


async def stream(port: int, receive: Receiver) -> Sender:
    return await onStream(await session(port), receive)


async def http3(port: int, receive: Receiver) -> Sender:
    return await onStream(await session(port, "HTTP/3"), receive)


async def datagrams(port: int, receive: Receiver) -> Sender:
    opened = await session(port)
    opened.datagramReceived = receive
    return opened.sendDatagram


async def tls(port: int, receive: Receiver) -> Sender:
    protocol = Protocol()
    protocol.dataReceived = receive
    secured = wrapClientTLS(CertificateOptions(), endpoint("127.0.0.1", port))
    await connectProtocol(secured, protocol)
    protocol.transport.setTcpNoDelay(True)
    return protocol.transport.write


async def websocket(port: int, receive: Receiver) -> Sender:
    from autobahn.twisted.websocket import WebSocketClientFactory, WebSocketClientProtocol

    opened: Deferred[None] = Deferred()

    class Client(WebSocketClientProtocol):
        def onOpen(self) -> None:
            opened.callback(None)

        def onMessage(self, payload: bytes, isBinary: bool) -> None:
            receive(payload)

    factory = WebSocketClientFactory(f"wss://127.0.0.1:{port}/")
    factory.protocol = Client
    client = await wrapClientTLS(CertificateOptions(), endpoint("127.0.0.1", port)).connect(factory)
    await opened
    return lambda data: client.sendMessage(data, True)

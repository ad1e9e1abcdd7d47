"""
Echo servers to compare with: python.py NAME PEM
"""

import asyncio
import sys
from pathlib import Path


def onTwisted(name: str, pem: str) -> None:
    from twisted.internet import reactor
    from twisted.internet.protocol import Factory, Protocol
    from twisted.internet.ssl import CertificateOptions, PrivateCertificate

    class Echo(Protocol):
        def connectionMade(self) -> None:
            self.transport.setTcpNoDelay(True)

        def dataReceived(self, data: bytes) -> None:
            self.transport.write(data)

    if name == "tls":
        factory = Factory.forProtocol(Echo)
    elif name == "web":
        from twisted.web.server import Site
        from twisted.web.static import Data

        page = Data(bytes(64), "text/plain")
        page.isLeaf = True
        factory = Site(page)
    else:
        from autobahn.twisted.websocket import WebSocketServerFactory, WebSocketServerProtocol

        class WebSocketEcho(WebSocketServerProtocol):
            def onMessage(self, payload: bytes, isBinary: bool) -> None:
                self.sendMessage(payload, isBinary)

        members: list[WebSocketServerProtocol] = []

        class Broadcast(WebSocketServerProtocol):
            """As in ../broadcast.py, one byte joins."""

            def onMessage(self, payload: bytes, isBinary: bool) -> None:
                if len(payload) == 1:
                    members.append(self)
                    self.sendMessage(payload, isBinary)
                    return
                prepared = factory.prepareMessage(payload, isBinary)
                for member in members:
                    member.sendPreparedMessage(prepared)

        factory = WebSocketServerFactory()
        factory.protocol = WebSocketEcho if name == "autobahn" else Broadcast
    own = PrivateCertificate.loadPEM(Path(pem).read_bytes())
    # A browser offers ALPN, and Twisted refuses it unless they have a protocol in common.
    protocols = [b"h2" if name == "web" else b"http/1.1"]
    options = CertificateOptions(
        own.privateKey.original, own.original, acceptableProtocols=protocols
    )
    port = reactor.listenSSL(0, factory, options, backlog=1024, interface="127.0.0.1")
    print(f"listening at :{port.getHost().port} ", flush=True)
    reactor.run()


async def onAioquic(pem: str) -> None:
    from aioquic.asyncio import QuicConnectionProtocol, serve
    from aioquic.h3 import events
    from aioquic.h3.connection import H3Connection
    from aioquic.quic.configuration import QuicConfiguration
    from aioquic.quic.events import ProtocolNegotiated, QuicEvent

    class Echo(QuicConnectionProtocol):
        http = None

        def quic_event_received(self, event: QuicEvent) -> None:
            if isinstance(event, ProtocolNegotiated):
                self.http = H3Connection(self._quic, enable_webtransport=True)
            for each in self.http.handle_event(event) if self.http else ():
                if isinstance(each, events.HeadersReceived):
                    self.http.send_headers(each.stream_id, [(b":status", b"200")])
                elif isinstance(each, events.WebTransportStreamDataReceived):
                    self._quic.send_stream_data(each.stream_id, each.data, each.stream_ended)

    settings = QuicConfiguration(
        is_client=False, alpn_protocols=["h3"], max_datagram_frame_size=65536
    )
    settings.load_cert_chain(pem)
    server = await serve("127.0.0.1", 0, configuration=settings, create_protocol=Echo)
    print(f"listening at :{server._transport.get_extra_info('sockname')[1]} ", flush=True)
    await asyncio.Future()


if __name__ == "__main__":
    if sys.argv[1] == "aioquic":
        asyncio.run(onAioquic(sys.argv[2]))
    else:
        onTwisted(*sys.argv[1:])

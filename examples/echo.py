"""
An echo server and its client, in one process: python examples/echo.py
"""

from typing import Any

from twisted.internet.task import react

from twisted_webtransport import (
    ServerCertificate,
    WebTransportServerFactory,
    WebTransportService,
    WebTransportSession,
    WebTransportStream,
    connect,
)


class Echo(WebTransportSession):
    async def bidirectionalStreamReceived(self, stream: WebTransportStream) -> None:
        async for chunk in stream:
            await stream.write(chunk)
        stream.finish()

    def datagramReceived(self, data: bytes) -> None:
        self.sendDatagram(data)


async def main(reactor: Any) -> None:
    certificate = ServerCertificate.development()
    factory = WebTransportServerFactory({"/echo": Echo})
    server = WebTransportService(factory, "tcp:0:interface=127.0.0.1", certificate)
    server.startService()

    url = f"https://127.0.0.1:{server.addresses[0].port}/echo"
    session = await connect(reactor, url, certificateHashes=[certificate.hash])
    stream = await session.openBidirectionalStream()
    stream.write(b"hello on a stream")
    stream.finish()
    print((await stream.readAll(1000)).decode())
    session.sendDatagram(b"hello in a datagram")
    print((await session.receiveDatagram()).decode())
    await session.close()
    await server.stopService()


if __name__ == "__main__":
    react(main)

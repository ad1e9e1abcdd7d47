"""
The load on HTTP/3. It runs in the environment of web-transport-quinn.
"""

import asyncio

import web_transport as quinn

from .crowd import MESSAGE, Client, obey

# As many as the server allows at once.
STREAMS = 1000


class Http3Client(Client):
    failures = (*Client.failures, quinn.WebTransportError)

    def __init__(self, port: int, carrier: str) -> None:
        super().__init__(port, carrier)
        self._endpoint = quinn.Client(no_cert_verification=True, max_idle_timeout=60)

    async def connect(self) -> None:
        self._session = await self._endpoint.connect(f"https://127.0.0.1:{self.port}/echo")
        await self._echo()

    async def _echo(self) -> None:
        sender, receiver = await self._session.open_bi()
        await sender.write(MESSAGE)
        await sender.finish()
        assert await receiver.read() == MESSAGE, "the echo differs from what was sent"

    def hasEnded(self) -> bool:
        return self._session.close_reason is not None

    async def whenEnded(self) -> None:
        await self._session.wait_closed()

    def close(self) -> None:
        self._session.close()

    async def floodWithDatagrams(self) -> None:
        async def send() -> None:
            while True:
                # quinn sends what congestion control allows, and drops the rest.
                for _ in range(1000):
                    self._session.send_datagram(MESSAGE)
                await asyncio.sleep(0.005)

        async def receive() -> None:
            while True:
                assert await self._session.receive_datagram() == MESSAGE
                self.echoes += 1

        await asyncio.gather(send(), receive())

    async def floodWithStreams(self) -> None:
        async def repeat() -> None:
            while True:
                await self._echo()
                self.echoes += 1

        await asyncio.gather(*(repeat() for _ in range(STREAMS)))


if __name__ == "__main__":
    obey(Http3Client)

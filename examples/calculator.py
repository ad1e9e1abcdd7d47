"""
AMP over a stream.

    twistd -n webtransport --route /sum=examples.calculator.CalculatorSession
    python examples/calculator.py https://localhost:4433/sum CERTIFICATE-HASH 2 3
"""

import sys
from typing import Any

from twisted.internet.endpoints import connectProtocol
from twisted.internet.protocol import Factory
from twisted.internet.task import react
from twisted.protocols import amp

from twisted_webtransport import WebTransportSession, connect


class Sum(amp.Command):
    arguments = [(b"a", amp.Integer()), (b"b", amp.Integer())]
    response = [(b"total", amp.Integer())]


class Calculator(amp.AMP):
    @Sum.responder
    def sum(self, a: int, b: int) -> dict[str, int]:
        return {"total": a + b}


class CalculatorSession(WebTransportSession):
    def sessionStarted(self) -> None:
        self.serverEndpoint().listen(Factory.forProtocol(Calculator))


async def main(reactor: Any, url: str, certificateHash: str, a: str, b: str) -> None:
    session = await connect(reactor, url, certificateHashes=[certificateHash])
    remote = await connectProtocol(session.clientEndpoint(), amp.AMP())
    print((await remote.callRemote(Sum, a=int(a), b=int(b)))["total"])
    await session.close()


if __name__ == "__main__":
    react(main, sys.argv[1:])

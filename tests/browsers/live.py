"""
The live page's checks, and the session that they talk to.
"""

import re
from pathlib import Path

from twisted.internet import reactor

from twisted_webtransport import EchoSession, SessionFactory
from twisted_webtransport.error import StreamReset, StreamStopped

SITE = Path(__file__).with_name("site")
PROTOCOL = "chat/2 (new)"
EXPECTED = {
    "pending": "pending",
    "early": ["both ways", "one way", "from the server", "gram"],
    "protocol": PROTOCOL,
    "intact": True,
    "streams": 1000,
    "reset": [True, "stream", 42],
    "stop": [True, "stream", 44],
    "heardReset": "reset 45",
    "heardStop": "stop 46",
    "closed": [43, "done"],
}


class Commanded(EchoSession):
    """It echoes, obeys datagrams, and tells in datagrams of the codes that the page sends."""

    async def sessionStarted(self):
        print(f"session for {self.request.peer}")
        stream = await self.openBidirectionalStream()
        stream.write(b"from the server")
        stream.finish()

    async def unidirectionalStreamReceived(self, stream):
        self.source, self.reply = stream, await self.openUnidirectionalStream()
        reply = self.reply
        reply.whenFinished().addErrback(self.tell, StreamStopped, b"stop %d")
        try:
            while data := await stream.read():
                reply.write(data)
            reply.finish()
        except StreamReset as error:
            self.sendDatagram(b"reset %d" % error.code)

    def sessionDraining(self):
        print("the session is draining")

    def tell(self, failure, kind, text):
        if failure.check(kind):
            self.sendDatagram(text % failure.value.code)

    def datagramReceived(self, data):
        if data == b"reset":
            self.reply.reset(42)
        elif data == b"stop":
            self.source.stop(44)
        elif data == b"close":
            self.close(43, "done")
        else:
            self.sendDatagram(data)


commanded = SessionFactory.forSession(Commanded, subprotocols=[PROTOCOL])


class LivePage:
    """@ivar nativeLacks: The checks that the browser's own WebTransport cannot pass."""

    nativeLacks = []

    async def exercise(self, browser, server, url, carrier, fallbackDelay=None):
        """Returns the milliseconds that the first session took to be ready."""

        def call(name, **arguments):
            return browser.run(f"return (await window.tests).{name}(args)", **arguments)

        await browser.go(url + "/live.html")
        await call("linger", hash=server.hash, fallbackDelay=fallbackDelay)
        await browser.go(url + "/live.html?again")
        await server.prints("ended after").addTimeout(10, reactor)
        lacks = self.nativeLacks if carrier == "native" else []
        seen = await call("work", hash=server.hash, fallbackDelay=fallbackDelay, lacks=lacks)
        milliseconds = seen.pop("milliseconds")
        reliability = "supports-unreliable" if carrier == "native" else "reliable-only"
        path = {"carrier": carrier, "reliability": reliability}
        expected = {**EXPECTED, **path, "worker": ["from a worker", carrier]}
        for name in lacks:
            seen[name] = expected[name] = None
        self.assertEqual(seen, expected)
        await server.prints("47.*from the page")
        dialects = set(re.findall(r"began in ([\w-]+)", server.text))
        self.assertEqual(dialects, {"h3" if carrier == "native" else "websocket"})

        server.signal("TERM")
        await server.prints("the session is draining")
        self.assertEqual(await call("drained"), "still here")
        await server.stop()
        self.assertEqual(await call("killed"), [[True, "session"], True])
        return milliseconds

"""
An ASGI application with no framework, which shows what the server gives it.
"""

import asyncio
import hashlib
import json
import os

from twisted_webtransport import WebTransportSession

started = False


async def lifespan(scope, receive, send):
    global started
    await receive()
    print("starting")
    if "HOLD" in os.environ:
        # The test decides when the start-up ends.
        await asyncio.to_thread(os.read, 0, 1)
    scope["state"]["pool"] = "open"
    started = True
    await send({"type": "lifespan.startup.complete"})
    await receive()
    print("shutting down")
    await send({"type": "lifespan.shutdown.complete"})


def describe(scope):
    names = ("scheme", "client", "root_path", "state", "http_version")
    described = json.dumps({name: scope.get(name) for name in names})
    scope["state"]["pool"] = "spoilt for this request alone"
    return described


async def http(scope, receive, send):
    def write(body, more=True):
        return send({"type": "http.response.body", "body": body, "more_body": more})

    path = scope["path"]
    await send({"type": "http.response.start", "status": 200, "headers": [(b"x-own", b"1")]})
    if path == "/scope":
        await write(describe(scope).encode(), False)
    elif path == "/digest":
        digest, message = hashlib.sha256(), {"more_body": True}
        while message["more_body"]:
            message = await receive()
            digest.update(message["body"])
        await write(digest.hexdigest().encode(), False)
    elif path == "/stream":
        await write(b"first")
        while (await receive())["type"] != "http.disconnect":
            pass
        print("disconnected from HTTP", scope["http_version"])
    elif path == "/flood":
        await flood(lambda: write(bytes(2**16)))
    elif path == "/background":
        await write(b"", False)
        await asyncio.Event().wait()
    else:
        if path == "/late":
            await write(b"part")
        raise KeyError("a mistake")


async def flood(sendChunk):
    """Send until the server makes us wait, and say how much that took."""
    for count in range(2000):
        sending = asyncio.ensure_future(sendChunk())
        for _ in range(20):
            await asyncio.sleep(0)
        if not sending.done():
            print("held after", count)
            await sending
            return
    print("held after", count)


async def websocket(scope, receive, send):
    await receive()
    if scope["path"] == "/refuse":
        await send({"type": "websocket.close"})
        return
    await send({"type": "websocket.accept", "headers": [(b"x-own", b"1")]})
    await send({"type": "websocket.send", "text": describe(scope)})
    while (message := await receive())["type"] == "websocket.receive":
        if message.get("text") == "close":
            await send({"type": "websocket.close", "code": 1008, "reason": "as asked"})
        elif message.get("text") == "raise":
            raise KeyError("a mistake")
        else:
            await send({**message, "type": "websocket.send"})
    print("WebSocket closed with", message["code"])


async def app(scope, receive, send):
    handlers = {"lifespan": lifespan, "http": http, "websocket": websocket}
    await handlers[scope["type"]](scope, receive, send)


async def failing(scope, receive, send):
    await receive()
    await send({"type": "lifespan.startup.failed", "message": "no database"})


class Session(WebTransportSession):
    async def sessionStarted(self):
        stream = await self.openUnidirectionalStream()
        await stream.write(b"yes" if started else b"no!")

    def sessionEnded(self, reason):
        print("session ended")

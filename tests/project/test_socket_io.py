"""
The Socket.IO example, against bytes worked out from the Engine.IO and Socket.IO protocols.
"""

import json
from pathlib import Path

from ..support.processes import ROOT, LiveCase

APPLICATION = """
import socketio
from examples.socket_io import SocketIOSession

sio = socketio.AsyncServer(async_mode="asgi", max_http_buffer_size=70000)
sio.on("echo", lambda sid, value: value)
sio.on("where", lambda sid: sio.get_environ(sid)["asgi.scope"]["client"][0])
sio.on("disconnect", lambda sid, reason: print("left", sid))

@sio.event
async def flood(sid):
    for _ in range(200):
        await sio.emit("data", bytes(2**16), to=sid)

class Session(SocketIOSession):
    server = sio

class Impatient(Session):
    openTimeout = 0.01
"""

OPEN = b"\x010"
# What a client sends first, and the reason with which it is closed.
FAULTS = {
    b'\x0c0{"sid":"a"}': "the first packet must open a new connection",
    b"\xff" + b"\xff" * 8: "a packet is at most 70000 bytes",
    OPEN + b"\x7f\0\0\0\0\0\x01\x11\x71": "a packet is at most 70000 bytes",
    OPEN + b"\x024\xff": "a text packet must be UTF-8",
    OPEN + b"\x00": "a text packet must begin with its type",
    OPEN + b"\x017": "a text packet must begin with its type",
}


def short(text):
    return bytes([len(text)]) + text


async def readShort(stream):
    (length,) = await stream.readExactly(1)
    return await stream.readExactly(length)


class Example(LiveCase):
    async def test_bytes(self):
        """One server takes every case, because it is slow to start."""
        folder = Path(self.mktemp()).absolute()
        folder.mkdir()
        (folder / "examples").symlink_to(ROOT / "examples")
        (folder / "app.py").write_text(APPLICATION)
        routes = ["--route", "/=app:Session", "--route", "/impatient=app:Impatient"]
        self.server = await self.twistd(*routes, cwd=folder)

        await self.checkHeaders()
        await self.checkFaults()
        await self.checkSlowClient()

        # A shutdown does not wait for clients, which would never leave.
        stream, _ = await self.join()
        self.server.signal("TERM")
        self.assertEqual((await stream.session.whenClosed()).reason, "")
        await self.server.ended()
        self.assertNotIn("Traceback", self.server.text)

    async def send(self, data):
        stream = await (await self.connect(self.server.url)).openBidirectionalStream()
        stream.write(data)
        return stream

    async def join(self):
        """A stream that is connected to the main namespace, and its id there."""
        stream = await self.send(OPEN)
        self.assertEqual(json.loads((await readShort(stream))[1:])["maxPayload"], 70000)
        stream.write(short(b"40"))
        return stream, json.loads((await readShort(stream))[2:])["sid"]

    async def assertClosed(self, session, reason):
        closed = await session.whenClosed()
        self.assertEqual((closed.code, closed.reason), (1, reason))

    async def checkHeaders(self):
        """A binary value comes back with the same header, at each edge of the three sizes."""
        stream, sid = await self.join()
        placeholder = b'{"_placeholder":true,"num":0}'
        for length, header in {
            125: b"\xfd",
            126: b"\xfe\x00\x7e",
            65535: b"\xfe\xff\xff",
            65536: b"\xff\0\0\0\0\0\x01\0\0",
            70000: b"\xff\0\0\0\0\0\x01\x11\x70",
        }.items():
            value = header + b"x" * length
            stream.write(short(b'451-7["echo",%s]' % placeholder) + value)
            self.assertEqual(await readShort(stream), b"461-7[%s]" % placeholder)
            self.assertTrue(await stream.readExactly(len(value)) == value, length)
        stream.write(short(b'428["where"]'))
        self.assertEqual(await readShort(stream), b'438["127.0.0.1"]')
        stream.session.abort()
        await self.server.prints(f"left {sid}")

    async def checkFaults(self):
        for data, reason in FAULTS.items():
            await self.assertClosed((await self.send(data)).session, reason)
        silent = await self.connect(f"{self.server.url}/impatient")
        await self.assertClosed(silent, "no open packet came in time")

        stream, sid = await self.join()
        (await stream.session.openBidirectionalStream()).write(OPEN)
        await self.assertClosed(stream.session, "Engine.IO uses only one stream")
        await self.server.prints(f"left {sid}")

    async def checkSlowClient(self):
        stream, sid = await self.join()
        stream.write(short(b'42["flood"]'))
        closed = await stream.session.whenClosed()
        self.assertEqual((closed.code, closed.reason), (2, "too slow"))
        await self.server.prints(f"left {sid}")

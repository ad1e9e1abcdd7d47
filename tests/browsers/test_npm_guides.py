"""
The guides to Socket.IO and to a front end's development server, followed in Chromium.
"""

import shlex
from pathlib import Path

from twisted.trial.unittest import FailTest

from ..support.manual import BUNDLED_PAGE, TEXT, Reader, blocks, pattern
from ..support.processes import ROOT, LiveCase, missing, program
from .drivers import Chromium
from .guides import FRONT_END, NPM_SETTINGS, tool, visit

SETTINGS = {"CHECKOUT": str(ROOT), **NPM_SETTINGS}

# Three more clients, with the browser's own class, which can use only HTTP/3.
THREE_CLIENTS = """
const { io } = await import('/socket.io.esm.min.js')
const value = Uint8Array.from(args.hash.match(/../g), (pair) => parseInt(pair, 16))
const webtransport = { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
const options = { transports: ['webtransport'], transportOptions: { webtransport }, forceNew: true }
const [speaker, listener, outsider] = [io(options), io(options), io(options)]
const heard = [], overheard = []
listener.on('said', (message) => heard.push(message))
outsider.on('said', (message) => overheard.push(message))
const acks = [
  await speaker.emitWithAck('join', 'hall'),
  await listener.emitWithAck('join', 'hall'),
  await outsider.emitWithAck('join', 'attic')
]

// Each of the three sizes of header, as text and as binary.
const texts = [1, 1000, 100000].map((length) => 'é'.repeat(length))
const sent = [...texts, ...texts.map((text) => new TextEncoder().encode(text))]
for (const message of sent) await speaker.emitWithAck('say', 'hall', message)
await until(() => heard.length === sent.length)
const decoded = heard.map((each) => each.byteLength ? new TextDecoder().decode(each) : each)
await outsider.emitWithAck('join', 'attic')

const reconnected = new Promise((resolve) => speaker.once('connect', resolve))
speaker.emit('say', 'hall', 'x'.repeat(1000000))
await reconnected
return {
  native: String(WebTransport).includes('[native code]'),
  acks,
  kinds: heard.map((each) => typeof each),
  intact: decoded.join() === [...texts, ...texts].join(),
  overheard
}
"""


class Guides(LiveCase):
    timeout = 180

    async def test_guides(self):
        """Both guides work as written. They share a browser, which is slow to start."""
        program("npm")
        tool("vite")
        if not (FRONT_END / "node_modules/socket.io-client").exists():
            missing("socket.io-client")
        self.browser = await Chromium().start(self)
        await self.followSocketIO()
        await self.followFrontEndServer()

    async def followSocketIO(self):
        folder = Path(self.mktemp()).absolute()
        reader = Reader(self, "socketio", folder, SETTINGS)
        (folder / "node_modules").symlink_to(FRONT_END / "node_modules")
        await self.follow(reader, folder)

        # A page that has not replaced the global class.
        page = dict(reader.blocks)["browser"]
        (folder / "public/empty.html").write_text("<!doctype html>")
        await self.browser.go(page.partition("?")[0] + "empty.html")
        self.assertEqual(
            await self.browser.run(THREE_CLIENTS, hash=reader.hash),
            {
                "native": True,
                "acks": ["joined hall", "joined hall", "joined attic"],
                "kinds": ["string"] * 3 + ["object"] * 3,
                "intact": True,
                "overheard": [],
            },
        )

        # With nothing on UDP, the same page falls back.
        command, expected = dict(reader.blocks)["console"].splitlines()
        await reader.enter(command.removeprefix("$ ").replace(" --http3", ""), expected)
        await self.visit(page, reader)
        await reader.finish()

    async def followFrontEndServer(self):
        folder = Path(self.mktemp()).absolute()
        reader = Reader(self, "front-end-server", folder, SETTINGS)
        (folder.parent / "node_modules").symlink_to(FRONT_END / "node_modules")
        for command, expected in blocks(TEXT[BUNDLED_PAGE])[0].commands:
            await reader.enter(command, expected)
        await self.follow(reader, folder)
        await reader.finish()

    async def follow(self, reader, folder):
        for block in reader.blocks:
            reader.save(block)
            for command, expected in block.commands:
                if command.startswith("npx vite"):
                    # Without npx, whose child would outlive it.
                    words = shlex.split(command)[2:]
                    vite = self.spawn(tool("vite"), *words, cwd=folder, env=SETTINGS)
                    await vite.prints(pattern(expected))
                else:
                    await reader.enter(command, expected)
            if block.language == "browser":
                await self.visit(block.body, reader)

    async def visit(self, block, reader):
        block = block.replace("$HASH", reader.hash)
        try:
            await visit(self, self.browser, block)
        except FailTest as failure:
            # On a busy machine the module's WebSocket can be ready before HTTP/3.
            if not str(failure).endswith("by websocket"):
                raise
            await visit(self, self.browser, block)

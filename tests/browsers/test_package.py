"""
The browser module as an npm package: installed, type-checked, bundled and run.
"""

import json
import re
import shutil
from pathlib import Path

from twisted.trial.unittest import SynchronousTestCase

from ..support.manual import BUNDLED_PAGE, Reader
from ..support.processes import ROOT, LiveCase, program
from .drivers import Chromium
from .guides import FRONT_END, NPM_SETTINGS, tool

PACKAGE = ROOT / "browser"

SHOWN = "return await until(() => document.body.innerText)"

ECHO_IN_PLACE_OF_THE_BROWSERS = """
Object.assign(globalThis, await import('/bundle.js'))
const value = Uint8Array.from(args.hash.match(/../g), (pair) => parseInt(pair, 16))
const session = new WebTransport(`${origin}/echo`, {
  serverCertificateHashes: [{ algorithm: 'sha-256', value }]
})
const stream = await session.createBidirectionalStream()
await new Blob(['hello']).stream().pipeTo(stream.writable)
return [await new Response(stream.readable).text(), session.carrier]
"""


class FrontEnd(LiveCase):
    def setUp(self):
        """An empty folder for a project. npx finds the tools in the folder above it."""
        super().setUp()
        program("npm")
        tool("vite")
        self.folder = Path(self.mktemp()).absolute() / "project"
        self.folder.parent.mkdir()
        (self.folder.parent / "node_modules").symlink_to(FRONT_END / "node_modules")

    async def succeed(self, *argv, **options):
        done = await self.execute(*argv, cwd=self.folder, env=NPM_SETTINGS, **options)
        self.assertEqual(done.status, 0, f"{argv}\n{done.text}")
        return done.out.decode()

    async def test_guide(self):
        """The guide's commands build pages that echo: packed with Vite, linked with esbuild."""
        reader = Reader(self, BUNDLED_PAGE, self.folder, {"CHECKOUT": str(ROOT), **NPM_SETTINGS})
        for block in reader.blocks:
            reader.save(block)
            for command, expected in block.commands:
                await reader.enter(command, expected)
        self.assertTrue((self.folder / "node_modules/twisted-webtransport").is_symlink())
        dist = self.folder / "dist"
        (dist / "esbuild.html").write_text('<script type="module" src="main.js"></script>')
        url, expected = dict(reader.blocks)["browser"].strip().split("\n\n")
        browser = await Chromium().start(self)
        for page in (url, url + "esbuild.html"):
            await browser.go(page)
            self.assertEqual(await browser.run(SHOWN), expected, page)
        await reader.finish()

        # A minified bundle works over HTTP/3 too, even in place of the browser's own class.
        bundle = [tool("esbuild"), "--bundle", "--minify", "--format=esm"]
        source = b"export * from 'twisted-webtransport'"
        (dist / "bundle.js").write_text(await self.succeed(*bundle, stdin=source))
        (dist / "empty.html").write_text("<!doctype html>")
        route = "/echo=twisted_webtransport.EchoSession"
        server = await self.twistd("--http3", "--path", dist, "--route", route)
        await browser.go(f"{server.url}/empty.html")
        echoed = await browser.run(ECHO_IN_PLACE_OF_THE_BROWSERS, hash=server.hash)
        self.assertEqual(echoed, ["hello", "native"])

    async def test_declarations(self):
        """The packed types fit lib.dom's, and name just the values that the module exports."""
        self.folder.mkdir()
        (self.folder / "package.json").write_text('{"type": "module"}')
        # With this option, npm packs the folder instead of linking to it.
        await self.succeed(program("npm"), "install", "--install-links", PACKAGE)
        shutil.copy(FRONT_END / "usage.ts", self.folder)

        # Node can import it, as it must for a framework that renders pages on the server.
        listing = "console.log(Object.keys(await import('twisted-webtransport')).join(' '))"
        exported = await self.succeed(program("node"), "--input-type=module", "--eval", listing)
        members = ", ".join(f"{name}: true" for name in exported.split())
        (self.folder / "exports.ts").write_text(
            "import * as ours from 'twisted-webtransport'\n"
            f"export const names: Record<keyof typeof ours, true> = {{ {members} }}\n"
        )

        strict = ["--strict", "--exactOptionalPropertyTypes", "--noEmit", "--target", "es2022"]
        # TypeScript's own libraries take long to check. Ours is still checked.
        strict += ["--skipDefaultLibCheck", "usage.ts", "exports.ts"]
        for tsc in (tool("tsc", FRONT_END / "oldest"), tool("tsc")):
            await self.succeed(tsc, *strict, "--lib", "es2022,dom", "--module", "preserve")
            await self.succeed(tsc, *strict, "--lib", "es2022,webworker", "--module", "nodenext")


class Metadata(SynchronousTestCase):
    def test_sameAsPython(self):
        """The npm package has the version and the licence of the Python one."""
        version = re.search(r'(?m)^version = "(.*)"', (ROOT / "pyproject.toml").read_text())[1]
        self.assertEqual(json.loads((PACKAGE / "package.json").read_text())["version"], version)
        self.assertEqual((PACKAGE / "LICENSE").read_text(), (ROOT / "LICENSE").read_text())

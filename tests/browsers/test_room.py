"""
The guides to logging in, Django and broadcast, with their own pages and scripts in Chromium.
"""

import os
import re
import sys
from base64 import b64encode
from hashlib import sha256
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ..support.certificates import Issued, saved
from ..support.processes import LiveCase, freePort, program
from .drivers import Chromium
from .guides import LOG_IN, WITHOUT_WEBSOCKET, block


def flagsToTrust(issued):
    """Chromium's flags for treating this certificate as a public one."""
    key = x509.load_pem_x509_certificate(issued.pem).public_key()
    digest = sha256(key.public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)).digest()
    return [
        f"--ignore-certificate-errors-spki-list={b64encode(digest).decode()}",
        "--webtransport-developer-mode",
    ]


class Guides(LiveCase):
    timeout = 180

    def folder(self):
        folder = Path(self.mktemp()).absolute()
        (folder / "public").mkdir(parents=True)
        return folder

    async def test_guides(self):
        self.redisPort = freePort()
        redis = ["--bind", "127.0.0.1", "--port", self.redisPort, "--save", ""]
        await self.spawn(program("redis-server"), *redis).prints("Ready to accept")
        issued = Issued()
        browser = await Chromium().start(self, *flagsToTrust(issued))
        await self.login(browser, saved(self, issued.pem, issued.keyPEM()))
        await self.django(browser)
        await self.broadcast(browser)

    async def runCommand(self, page, folder, *options):
        """Start a page's server with the command that it gives, on free loopback ports."""
        port = freePort()
        command = block(page, "sh").strip().replace("6379", str(self.redisPort))
        command += f' --interface 127.0.0.1 --port {port} "$@"'
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        # With exec, the test's signals reach twistd.
        shell = ["/bin/sh", "-c", f"exec env {command}", "sh", *options]
        server = self.spawn(*shell, cwd=folder, env={"PATH": path})
        await server.prints("SHA-256")
        server.url = f"https://127.0.0.1:{port}"
        return server

    def curl(self, *arguments):
        done = self.execute(program("curl"), "-sk", "--noproxy", "*", *arguments)
        return done.addCallback(lambda process: process.text)

    async def joinEachWorker(self, group, url):
        """Open sessions until Redis has both workers as subscribers to the group."""
        count = [program("redis-cli"), "-p", self.redisPort, "pubsub", "numsub"]
        sessions = []
        while (await self.execute(*count, f"twisted-webtransport.1:{group}")).text.split()[
            1
        ] != "2":
            sessions.append(await self.connect(url))
        return sessions

    async def assertAllHear(self, sessions, text):
        for each in sessions:
            stream = await each.acceptUnidirectionalStream()
            self.assertEqual(await stream.readExactly(len(text)), text.encode())
            await each.close()

    async def stop(self, server, browser):
        await browser.go("about:blank")
        server.signal("TERM")
        self.assertNotRegex((await server.ended()).text, "Traceback|Warning|ran out of time")

    async def login(self, browser, certificate):
        """A page logs in and pastes to members on both workers, and its token is not logged."""
        folder, source = self.folder(), block("login", "python")
        self.assertLess(len(re.findall(r"(?m)^ *[^#\s]", source)), 40)
        (folder / "room.py").write_text(source)
        (folder / "public/index.html").write_text(block("login", "html"))
        server = await self.runCommand("login", folder, "-c", certificate, "--drain-timeout=0")
        token = await self.curl("-u", "ann:secret", "-d", "", f"{server.url}/login")
        others = await self.joinEachWorker("room", f"{server.url}/room?token={token}")

        await browser.go(server.url)
        await browser.run(WITHOUT_WEBSOCKET)
        said = await browser.run(
            f"{LOG_IN} return until(() => $('#log').textContent)", password="x"
        )
        self.assertEqual(said, "Wrong name or password\n")
        lines = [f"<b>line</b> {number}" for number in range(1000)]
        paste = """
            await until(() => !$('#say').hidden)
            $('#log').textContent = ''
            $('#text').value = args.text
            $('#say button').click()
            await until(() => $('#log').textContent.endsWith(' 999\\n'))
            return $('#log').textContent
        """
        shown = await browser.run(LOG_IN + paste, password="secret", text="\n".join(lines))
        self.assertEqual(shown, "".join(f"ann: {each}\n" for each in lines))
        await self.assertAllHear(others, shown)
        await server.prints("began in h3")
        await self.stop(server, browser)
        self.assertNotIn(token.partition(".")[0], server.text)

    async def django(self, browser):
        """A page's form passes the CSRF check, and its view reaches sessions on both workers."""
        folder = self.folder()
        (folder / "mysite.py").write_text(block("django", "py"))
        (folder / "home.html").write_text(block("django", "html"))
        server = await self.runCommand("django", folder, "--drain-timeout=0")
        others = await self.joinEachWorker("news", f"{server.url}/news")
        others.append(await self.connect(f"{server.url}/news", http3="only"))
        await browser.go(server.url)
        shown = await browser.run("""
            await until(() => $('#log')?.textContent)
            $('#text').value = '<b>news</b>'
            $('button').click()
            await until(() => $('#log').textContent.includes('news'))
            return $('#log').textContent
        """)
        self.assertEqual(shown, "Listening\n<b>news</b>\n")
        await self.assertAllHear(others, shown)
        await self.stop(server, browser)

    async def broadcast(self, browser):
        """A page hears of each member who joins."""
        folder = self.folder()
        (folder / "lobby.py").write_text(block("broadcast", "python"))
        server = await self.twistd("--http3", "--route", "/lobby=lobby.Player", cwd=folder)
        await browser.go(f"{server.url}/no-page")
        script = """
            const value = new Uint8Array(args.hash), heard = []
            const options = { serverCertificateHashes: [{ algorithm: 'sha-256', value }] }
            const first = new WebTransport(args.url, options)
            await first.ready
            listen(first, (line) => heard.push(line))
            await until(() => heard.length == 1)
            const second = new WebTransport(args.url, options)
            await until(() => heard.length == 2)
            second.close()
            return heard
        """
        where = {"url": f"{server.url}/lobby", "hash": list(bytes.fromhex(server.hash))}
        heard = await browser.run(block("broadcast", "js") + script, **where)
        self.assertEqual(heard, ["1 here", "2 here"])

"""
Each example does what it says.
"""

import gc
import hashlib
import json
import sys
from pathlib import Path

from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from examples.chat import ChatFactory
from examples.transfer import Uploads

from ..support.case import Case
from ..support.certificates import saved
from ..support.harness import BIG
from ..support.processes import COMMAND, ROOT, LiveCase, program


class InMemory(Case):
    def join(self, query):
        session = self.net.connect(f"/?{query}").client
        stream = self.wait(session.openBidirectionalStream())
        self.assertEqual(json.loads(self.wait(stream.read()))["notice"], "joined")
        return stream

    def chat(self):
        clock = Clock()
        self.factory = ChatFactory(clock)
        self.serve(self.factory, clock=clock)

    def test_chat(self):
        """Messages and presence reach one room, which hears who leaves and ends with the last."""
        self.chat()
        other, a, b = map(self.join, ("room=x&name=c", "room=r&name=a", "room=r&name=b"))
        b.write(b"hello\n")
        said = {"room": "r", "name": "b", "text": "hello"}
        self.assertEqual(json.loads(self.wait(b.read())), said)
        self.assertEqual(json.loads(self.wait(a.read()).splitlines()[-1]), said)
        b.session.sendDatagram(b"")
        self.assertEqual(self.wait(a.session.receiveDatagram()), b"b")
        b.write(b"x" * 2001)
        self.assertEqual(self.wait(b.session.whenClosed()).code, 3)
        self.assertEqual(json.loads(self.wait(a.read()))["notice"], "left")
        self.assertNoResult(other.read())
        self.wait(a.session.close())
        self.net.advance(1)
        gc.collect()
        self.assertEqual(list(self.factory.rooms), ["x"])

    def test_chatPaste(self):
        """A paste reaches those who read, and a member who never reads is told why it is closed."""
        self.chat()
        deaf, *readers = (self.join(f"room=r&name={name}") for name in "abc")
        lines = [f"{number:1900}" for number in range(1000)]
        heard = [Deferred.fromCoroutine(self.texts(each, 1000)) for each in readers]
        readers[0].write("".join(f"{each}\n" for each in lines).encode())
        for each in heard:
            self.assertTrue(self.wait(each) == lines)
        self.assertEqual(self.wait(deaf.session.whenClosed(), within=31).reason, "too slow")
        self.assertEqual([each.name for each in self.factory.rooms["r"]], ["b", "c"])

    async def texts(self, stream, count):
        texts, rest = [], b""
        while len(texts) < count:
            *lines, rest = (rest + await stream.read()).split(b"\n")
            texts += [each["text"] for each in map(json.loads, lines) if "text" in each]
        return texts

    def test_cutUpload(self):
        """An upload that is cut short leaves nothing."""
        folder = Path(self.mktemp())
        folder.mkdir()
        self.patch(sys.modules["examples.transfer"].os, "environ", {"UPLOADS": str(folder)})
        pair = self.serve(Uploads).connect()
        self.wait(self.wait(pair.client.openBidirectionalStream()).write(BIG))
        self.assertEqual(len(list(folder.iterdir())), 1)
        pair.cut()
        self.assertEqual(list(folder.iterdir()), [])


class AsPrograms(LiveCase):
    async def example(self, name, *arguments):
        done = await self.execute(sys.executable, ROOT / "examples" / name, *arguments)
        self.assertEqual((done.status, done.err), (0, b""))
        return done.out.decode()

    async def test_echo(self):
        self.assertEqual(await self.example("echo.py"), "hello on a stream\nhello in a datagram\n")

    async def test_transfer(self):
        file, digest = Path(saved(self, BIG)), hashlib.sha256(BIG).hexdigest()
        route = ["--route", "/up=examples.transfer.Uploads"]
        server = await self.twistd(*route, cwd=ROOT, env={"UPLOADS": str(file.parent)})
        printed = await self.example("transfer.py", f"{server.url}/up", server.hash, file)
        self.assertEqual(printed.strip(), digest)
        self.assertTrue(file.with_name(digest).read_bytes() == BIG)

    async def test_calculator(self):
        server = await self.twistd("--route", "/=examples.calculator.CalculatorSession", cwd=ROOT)
        self.assertEqual(await self.example("calculator.py", server.url, server.hash, 2, 3), "5\n")

    async def test_login(self):
        """The guarded site gives a token, which alone opens a session and reaches no log."""
        env = {"PASSWORD": "secret", "LISTEN": "tcp:0:interface=127.0.0.1"}
        server = await self.twistd(plugin=["-y", ROOT / "examples/login.tac"], env=env)
        curl = [program("curl"), "-sk", "--noproxy", "*", f"{server.url}/account/token"]
        self.assertEqual((await self.execute(*curl, "-d", "")).text, "Unauthorized")
        token = (await self.execute(*curl, "-d", "", "-u", "demo:secret")).text

        def greet(query):
            return self.execute(*COMMAND, f"{server.url}/greet{query}", "-k", stdin=b"hi")

        self.assertEqual((await greet(f"?token={token}")).text, "demo said hi")
        self.assertIn("403", (await greet(f"?token=x{token}")).text)
        self.assertIn("403", (await greet("")).text)
        await server.prints('CONNECT /greet HTTP/2" 403')
        self.assertNotIn(token, server.text)

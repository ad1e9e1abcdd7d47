"""
Each example does what it says.
"""

import hashlib
import json
import sys
from base64 import b64encode
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

from twisted.internet.defer import Deferred

from examples.chat import ChatFactory, RedisRooms
from examples.transfer import Uploads
from twisted_webtransport import error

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

    def test_chat(self):
        """Messages and presence reach one room, and a member who never reads is dropped."""
        factory = ChatFactory()
        self.serve(factory)
        other, deaf, loud = map(self.join, ("room=x&name=c", "room=r&name=a", "room=r&name=b"))
        loud.write(b"hello\n")
        said = {"room": "r", "name": "b", "text": "hello"}
        self.assertEqual(json.loads(self.wait(loud.read())), said)
        self.assertEqual(json.loads(self.wait(deaf.read()).splitlines()[-1]), said)
        loud.session.sendDatagram(b"")
        self.assertEqual(self.wait(deaf.session.receiveDatagram()), b"b")
        for _ in range(200):
            loud.write(b"x" * 1900 + b"\n")
            self.wait(loud.read())
        self.fails(error.SessionAborted, deaf.session.whenClosed())
        self.assertNoResult(other.read())
        self.assertEqual([each.name for each in factory.rooms.members["r"]], ["b"])

    def test_chatWithoutRedis(self):
        """Only so many events wait for Redis, and those that are lost are counted."""
        rooms, waiting, said = RedisRooms.__new__(RedisRooms), [], StringIO()
        rooms.redis = SimpleNamespace(publish=lambda *_: waiting.append(Deferred()) or waiting[-1])
        for _ in range(1005):
            rooms.publish({})
        with redirect_stdout(said):
            waiting.pop().errback(ConnectionError())
            for each in waiting:
                each.callback(1)
        self.assertEqual(said.getvalue(), "6 events may not have reached Redis.\n")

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
        env = {"PASSWORD": "secret", "LISTEN": "tcp:0:interface=127.0.0.1"}
        server = await self.twistd(plugin=["-y", ROOT / "examples/login.tac"], env=env)
        login = ["-H", "Authorization: Basic " + b64encode(b"demo:secret").decode()]
        greet = [*COMMAND, f"{server.url}/greet", "-k"]
        self.assertEqual((await self.execute(*greet, *login, stdin=b"hi")).text, "demo said hi")
        self.assertIn("401", (await self.execute(*greet)).text)
        page = await self.execute(program("curl"), "-sk", "--noproxy", "*", *login, server.url)
        self.assertEqual(page.text, "Welcome, demo")

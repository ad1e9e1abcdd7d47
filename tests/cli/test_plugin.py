"""
twistd webtransport: its options, its complaints, and a real client.
"""

import os
import random
import re
import signal
import socket
import sys
import tempfile
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.task import Clock
from twisted.logger import capturedLogs
from twisted.trial.unittest import SkipTest, SynchronousTestCase

from twisted_webtransport import Limits, WebTransportSession, connect, error
from twisted_webtransport._cli.tap import buildService, makeService

from ..interop.puppet import NodePuppet
from ..support.certificates import Issued, saved
from ..support.options import parsed
from ..support.processes import ROOT, TWISTD, LiveCase, freePort


class Closer(WebTransportSession):
    def datagramReceived(self, data):
        self.close(77, data.decode())


class Parsing(SynchronousTestCase):
    def test_limits(self):
        """Each limit is an option, with the same default."""
        self.assertEqual(buildService(parsed(), Clock()).factory._acceptor.limits, Limits())
        service = buildService(parsed("--max-sessions", 3, "--idle-timeout", 1.5), Clock())
        self.assertEqual(service.factory._acceptor.limits, Limits(maxSessions=3, idleTimeout=1.5))

    def test_plainClientsAreUnverified(self):
        authority = ("--client-ca", saved(self, Issued().pem))
        plain = ("--websocket", "--listen-plain", "127.0.0.1:0")
        for arguments, count in (authority, 0), (plain, 0), (authority + plain, 1):
            with capturedLogs() as events:
                buildService(parsed(*arguments), Clock())
            self.assertEqual([x.get("kind") for x in events].count("unverified-clients"), count)

    def test_complaints(self):
        """Each mistake ends the command with one line that names it."""
        one, other = Issued(), Issued()
        busy = socket.create_server(("127.0.0.1", 0))
        self.addCleanup(busy.close)
        echo = "twisted_webtransport.EchoSession"
        for text, *arguments in [
            ("does not match", "-c", saved(self, one.pem), "-k", saved(self, other.keyPEM())),
            ("absent.pem: No such file", "--certificate", "absent.pem"),
            ("--privkey needs --certificate", "--privkey", "key.pem"),
            ("--route /a=no.such: 'no.such' does not name", "--route", "/a=no.such"),
            ("has no attribute 'nope'", "--route", "/a=os.nope"),
            ("is not a WebTransportSession class", "--route", "/a=os.getcwd"),
            ("--route a: expected", "--route", "a"),
            ("has a route already", "--route", f"/a={echo}", "--route", f"/a={echo}"),
            ("write host:port", "--forward", "/a=6379"),
            ("must begin with https://", "--proxy", "/a=http://localhost/"),
            ("has no route", "--route-dialect", "/a=node"),
            ("unknown dialect 'draft-99'", "--dialect", "draft-99"),
            ("is not an origin", "--allow-origin", "https://a.example/page"),
            ("--max-streams must be a whole number", "--max-streams", 0),
            ("--stream-window must be a whole number", "--stream-window", "1Q"),
            ("--idle-timeout must be a positive number", "--idle-timeout", "long"),
            ("--listen carrier-pigeon:1", "--listen", "carrier-pigeon:1"),
            ("Address already in use", "-i", "127.0.0.1", "-p", busy.getsockname()[1]),
        ]:
            message = str(self.assertRaises(SystemExit, makeService, parsed(*arguments)))
            self.assertIn(text, message)
            self.assertNotIn("\n", message)


class Serving(LiveCase):
    async def test_nodeClient(self):
        """With default options, the Node client gets each kind of echo."""
        server, peer = await self.twistd(), NodePuppet()
        self.addCleanup(peer.stop)
        self.assertIn("development certificate", (await server.prints(".*#warn.*"))[0])
        peer.do("connect", url=f"{server.url}/echo", hash=server.hash)
        await peer.sees("ready")
        data = random.Random(3).randbytes(20_000_000)
        for sent, back, payload in (("big", "big", data), ("uni", "in0", b"one way")):
            await peer.open(sent, uni=sent == "uni")
            peer.write(sent, payload)
            peer.do("finish", stream=sent)
            await peer.sees("fin", stream=back)
            self.assertTrue(peer.received[back] == payload)
        peer.do("datagram", data=b"ping")
        await peer.sees("datagram", data=b"ping")
        # Node's abort() closes the readable side too, so watch a second stream.
        await peer.open("cut", uni=True)
        peer.write("cut", b"part")
        await peer.gets("in1", b"part")
        peer.do("reset", stream="cut", code=41)
        await peer.sees("reset", stream="in1", code=41)
        peer.do("close", code=42, reason="done")
        await server.prints("closed by the peer with code 42: 'done'")

    async def test_routes(self):
        """Routes replace /echo and can pin a dialect; Node sees our close code."""
        pin = ["--route-dialect", "/b=draft-05"]
        routes = [x for path in "ab" for x in ("--route", f"/{path}=tests.cli.test_plugin.Closer")]
        server, peer = await self.twistd(*routes, *pin, cwd=ROOT), NodePuppet()
        self.addCleanup(peer.stop)
        peer.do("connect", url=f"{server.url}/a", hash=server.hash)
        await peer.sees("ready")
        peer.do("datagram", data=b"why")
        await peer.sees("closed", code=77, reason="why")
        await (await connect(reactor, f"{server.url}/b", verify=False, dialect="draft-05")).close()
        await server.prints(r"'/b' began in draft-05 \(pinned by the route\)")
        echo = connect(reactor, f"{server.url}/echo", verify=False)
        self.assertEqual((await self.assertFailure(echo, error.SessionRefused)).status, 404)

    async def test_daemonWithoutRights(self):
        """It binds a low port and reads root's key before it detaches and drops rights."""
        if os.geteuid() != 0:
            raise SkipTest("needs root")
        temporary = tempfile.TemporaryDirectory()
        self.addCleanup(temporary.cleanup)
        folder = Path(temporary.name)
        folder.chmod(0o777)
        issued = Issued()
        (folder / "key").write_bytes(issued.pem + issued.keyPEM())
        (folder / "key").chmod(0o600)
        port = next(each for each in range(443, 1024) if isFree(each))
        files = ["--pidfile", folder / "pid", "--logfile", folder / "log"]
        plugin = ["webtransport", "-i", "127.0.0.1", "--port", port, "-c", folder / "key"]
        parent = await self.execute(*TWISTD, "--uid", 65534, "--gid", 65534, *files, *plugin)
        self.assertEqual((parent.status, parent.text), (0, ""))
        pid = int((folder / "pid").read_text())
        self.addCleanup(os.kill, pid, signal.SIGKILL)
        self.assertTrue(re.search(r"Uid:\s+65534", Path(f"/proc/{pid}/status").read_text()))
        url = f"https://127.0.0.1:{port}/echo"
        session = await connect(reactor, url, certificateHashes=[issued.hash])
        session.sendDatagram(b"hello")
        self.assertEqual(await session.receiveDatagram(), b"hello")
        await session.close()

    async def test_twist(self):
        """twist runs it too, on each endpoint given."""
        ports = [freePort(), freePort()]
        listen = [x for each in ports for x in ("--listen", f"tcp:{each}:interface=127.0.0.1")]
        server = self.spawn(
            sys.executable, "-m", "twisted", "--log-format=text", "webtransport", *listen
        )
        await server.prints("SHA-256")
        for port in ports:
            await (await connect(reactor, f"https://127.0.0.1:{port}/echo", verify=False)).close()
        self.assertEqual(server.text.count("listening at"), 2)


def isFree(port):
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True

"""
The manual's command for a container, and what a real server renews and logs while it runs.
"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

from twisted.trial.unittest import SkipTest

from twisted_webtransport import EchoSession, ServerCertificate, error, loadClientCertificate

from ..support import processes
from ..support.certificates import Issued, saved
from ..support.manual import TEXT, blocks
from ..support.processes import TWISTD, LiveCase, freePort, program

APPLICATION = """
import atexit
from twisted.internet import reactor
from twisted.logger import Logger
from twisted_webtransport import EchoSession as Factory

def farewell(when):
    Logger().info("farewell {when[0]}", when=[when])

for phase in "before", "after":
    reactor.addSystemEventTrigger(phase, "shutdown", farewell, phase)
atexit.register(farewell, "atexit")
"""


class Container(LiveCase):
    async def test_processOne(self):
        """The command starts beside a stale pidfile, and drains on SIGTERM as process 1."""
        unshare = [program("unshare"), "--map-root-user", "--pid", "--kill-child"]
        if subprocess.run([*unshare, "true"], capture_output=True).returncode:
            raise SkipTest("this system does not allow a new PID namespace")
        [body] = [body for kind, body in blocks(TEXT["deployment"]) if kind == "dockerfile"]
        name, *arguments = json.loads(body.replace("\\\n", "").partition("CMD")[2])
        (folder := Path(self.mktemp()).absolute()).mkdir()
        (folder / "twistd.pid").write_text("1")
        (folder / "myapp.py").write_text(APPLICATION)
        (folder / "fullchain.pem").write_bytes((own := Issued()).pem)
        (folder / "privkey.pem").write_bytes(own.keyPEM())
        port = str(freePort())
        arguments = [x.replace("4433", port).replace("/certs", str(folder)) for x in arguments]
        command = Path(sys.executable).with_name(name)
        server = self.spawn(*unshare, command, *arguments, "--interface", "127.0.0.1", cwd=folder)
        await server.prints("SHA-256")
        pid = int(Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text())
        self.assertRegex(Path(f"/proc/{pid}/status").read_text(), r"NSpid:.*\t1\n")
        session = await self.connect(f"https://127.0.0.1:{port}/app", http3="only")
        os.kill(pid, signal.SIGTERM)
        await server.prints("farewell before")
        stream = await session.openBidirectionalStream()
        stream.write(b"draining")
        self.assertEqual(await stream.readExactly(8), b"draining")
        await session.close()
        self.assertEqual((await server.ended()).status, 0)


class Renewal(LiveCase):
    async def renew(self, *options):
        """Replace both files of authorities under a proxy, and then break them."""
        old, new = Issued("old", ca=True), Issued("new", ca=True)

        def issue(authority):
            leaf = Issued("localhost", authority)
            return saved(self, leaf.pem, leaf.keyPEM())

        def replace(data, *files):
            for each in files:
                os.replace(saved(self, data), each)

        async def connect(authority, path, **carrier):
            own = loadClientCertificate(issue(authority))
            await (
                await self.connect(self.server.url + path, clientCertificate=own, **carrier)
            ).close()

        upstream = self.listen(EchoSession, certificate=ServerCertificate.fromFiles(issue(new)))
        clients, upstreams = saved(self, old.pem), saved(self, old.pem)
        (folder := Path(self.mktemp()).absolute()).mkdir()
        (folder / "myapp.py").write_text(APPLICATION)
        quick = "import twisted_webtransport._server.service as s; s._RELOAD_SECONDS = 0.05;"
        self.patch(processes, "TWISTD", [*TWISTD[:2], quick + TWISTD[2]])
        self.server = server = await self.twistd(
            *("--http3", "--client-ca", clients, "--proxy-ca", upstreams, *options),
            *("--proxy", f"/up={upstream}", "--route", "/app=myapp.Factory"),
            cwd=folder,
        )
        await connect(old, "/app", http3="only")
        with self.assertRaises(error.SessionRefused):
            await connect(old, "/up")
        replace(new.pem, clients, upstreams)
        await server.until(lambda: server.text.count("renewed the authorities") == 2)
        replace(b"broken", clients, upstreams)
        await server.until(lambda: server.text.count("keeping the old authorities") == 2)
        for carrier in {}, {"http3": "only"}:
            await connect(new, "/up", **carrier)
            with self.assertRaises(error.ConnectFailed):
                await connect(old, "/app", **carrier)
        if options:
            # A worker that starts while the files are broken has the last good authorities.
            os.kill(int((await server.prints(r"worker (\d+) is serving"))[1]), signal.SIGKILL)
            await connect(new, "/up")
        server.signal("TERM")
        await server.ended()
        self.assertEqual(server.text.count("keeping the old authorities"), 2)

    async def test_oneProcess(self):
        await self.renew()

    async def test_workers(self):
        """What the worker logs at each stage of its shutdown arrives too."""
        await self.renew("--workers", 1)
        for when in "before", "after", "atexit":
            self.assertIn(f"] farewell {when}", self.server.text)

    if sys.platform != "linux":
        test_workers.skip = "--workers needs Linux"

"""
Other programs, run beside a test on loopback.
"""

import os
import re
import shutil
import socket
import sys
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from twisted.internet import reactor
from twisted.internet.defer import Deferred, succeed
from twisted.internet.error import ProcessExitedAlready
from twisted.internet.protocol import ProcessProtocol
from twisted.internet.task import deferLater
from twisted.trial.unittest import SkipTest, TestCase

from twisted_webtransport import (
    Limits,
    ServerCertificate,
    WebTransportClient,
    WebTransportServerFactory,
    WebTransportService,
)

from .case import Watching

ROOT = Path(__file__).parents[2]
TWISTD = [sys.executable, "-c", "from twisted.scripts.twistd import run; run()"]
PLUGIN = ["webtransport", "--port", 0, "--interface", "127.0.0.1"]
COMMAND = [str(Path(sys.executable).with_name("webtransport"))]


def missing(what):
    """In CI a missing peer is a failure."""
    message = f"{what} is not installed; see scripts/install-peers"
    raise AssertionError(message) if os.environ.get("CI") else SkipTest(message)


def program(*names):
    path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
    return next(filter(None, (shutil.which(n, path=path) for n in names)), None) or missing(
        names[0]
    )


# Below the ports that the system hands out, which another test could be given before ours is
# bound. Test processes start together, so their ids put them in different parts of the range.
_ports = count(12000 + os.getpid() % 100 * 200)


def folderWith(case, files):
    folder = Path(case.mktemp()).absolute()
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def freePort():
    """Never the same twice."""
    for port in _ports:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Process(ProcessProtocol):
    def __init__(self, *argv, cwd=None, env=()):
        self.out, self.err = bytearray(), bytearray()
        self.status = None
        self._waiting = []
        argv = [str(each) for each in argv]
        environment = {**os.environ, "PYTHONUNBUFFERED": "1", **dict(env)}
        reactor.spawnProcess(self, argv[0], argv, environment, cwd and str(cwd))
        self.pid = self.transport.pid

    @property
    def text(self):
        return (self.out + self.err).decode(errors="replace")

    def childDataReceived(self, childFD, data):
        (self.out if childFD == 1 else self.err).extend(data)
        self.changed()

    def processEnded(self, reason):
        self.status = reason.value.exitCode or -(reason.value.signal or 0)
        self.changed()

    def changed(self):
        for entry in list(self._waiting):
            look, waiter = entry
            if entry not in self._waiting:
                continue
            found = look()
            if found or self.status is not None:
                self._waiting.remove(entry)
                if found:
                    waiter.callback(found)
                else:
                    waiter.errback(
                        AssertionError(f"it exited with {self.status}: {self.text[-2000:]}")
                    )

    def until(self, look):
        """Fires with the first true result of C{look}."""
        entry = (look, Deferred(lambda _: self._waiting.remove(entry)))
        self._waiting.append(entry)
        self.changed()
        return entry[1]

    def prints(self, pattern):
        return self.until(lambda: re.search(pattern, self.text))

    def ended(self):
        return self.until(lambda: self.status is not None).addCallback(lambda _: self)

    def signal(self, name):
        try:
            self.transport.signalProcess(name)
        except ProcessExitedAlready:
            pass

    def stop(self):
        if self.status is not None:
            return succeed(self)
        self.signal("KILL")
        return self.ended()


class LiveCase(Watching, TestCase):
    """For tests on the real reactor."""

    timeout = 90

    def spawn(self, *argv, **options):
        process = Process(*argv, **options)
        self.addCleanup(process.stop)
        return process

    def execute(self, *argv, stdin=b"", **options):
        process = self.spawn(*argv, **options)
        process.transport.write(stdin)
        process.transport.closeStdin()
        return process.ended()

    def listen(
        self,
        sessions,
        endpoint="tcp:0:interface=127.0.0.1",
        http3=False,
        certificate=None,
        **options,
    ):
        """The URL of a server in this process."""
        options["limits"] = replace(options.get("limits", Limits()), drainTimeout=0)
        self.factory = WebTransportServerFactory(sessions, **options)
        self.certificate = certificate or ServerCertificate.development()
        service = WebTransportService(self.factory, endpoint, self.certificate, http3=http3)
        service.startService()
        self.addCleanup(self.turn)
        self.addCleanup(service.stopService)
        return f"https://127.0.0.1:{service.addresses[0].port}/"

    def connect(self, url, **options):
        trust = {} if "certificateHashes" in options else {"verify": False}
        client = WebTransportClient(reactor, **trust, **options)
        self.addCleanup(client.close)
        return client.connect(url)

    def turn(self):
        return deferLater(reactor, 0)

    async def settled(self, measure):
        """Turn the reactor until a figure has stopped moving."""
        same, last = 0, None
        while same < 200:
            await self.turn()
            same, last = same + 1 if measure() == last else 0, measure()

    async def twistd(self, *options, before=(), plugin=PLUGIN, **more):
        """A real server, with its C{url}, C{port} and certificate C{hash}."""
        server = self.spawn(*TWISTD, "-n", "--pidfile=", *before, *plugin, *options, **more)
        server.hash = (await server.prints(r"SHA-256: (\w{64})"))[1]
        found = await server.prints(r"listening at https://\S+:(\d+)")
        server.port = int(found[1])
        server.url = f"https://127.0.0.1:{server.port}"
        return server

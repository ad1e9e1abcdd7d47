"""
Real servers with --workers: killed, replaced and stopped under load.
"""

import os
import re
import shutil
import signal
import socket
import sys
import tempfile
from pathlib import Path

import twisted
from twisted.internet import reactor
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.protocol import DatagramProtocol
from twisted.internet.task import deferLater
from twisted.web.client import Agent, readBody

from twisted_webtransport import error

from ..support.certificates import Issued
from ..support.processes import PLUGIN, ROOT, TWISTD, LiveCase, freePort

APPLICATION = """
import os
from twisted_webtransport import EchoSession

class Named(EchoSession):
    async def sessionStarted(self):
        stream = await self.openUnidirectionalStream()
        stream.write(b"%d {version}" % os.getpid())
        stream.finish()
"""
# It starts a program as it is imported, and later a forked child and a thread that do not end.
WITH_CHILDREN = """
import multiprocessing, signal, subprocess, threading, time
from twisted.internet import reactor

def note(name, value):
    with open(os.path.join(os.environ["NOTES"], name), "a") as file:
        print(value, file=file)

def fork():
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))
    child.start()
    note("forked", child.pid)
    threading.Thread(target=time.sleep, args=(60,)).start()

note("helpers", subprocess.Popen(["sleep", "600"]).pid)
reactor.callLater(0, fork)
signal.signal(signal.SIGUSR1, lambda *_: note("rotated", os.getpid()))
"""
WITH_POOL = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from twisted.internet import reactor

pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))

def work():
    child = pool.submit(os.getpid).result()
    with open("forked", "a") as file:
        print(child, file=file)

reactor.callLater(0, work)
"""
CARRIERS = ({}, {"http3": "only"}, {"websocket": True})


def isRunning(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def isPublic(path):
    return all(each.stat().st_mode & 0o001 for each in (path, *path.parents))


class MovingRelay(DatagramProtocol):
    """Between one client and the server, which sees whichever port is the current one."""

    def __init__(self, case, port):
        self._case, self._server = case, ("127.0.0.1", port)
        self.port = self._listen(self).getHost().port
        self.move()

    def _listen(self, protocol):
        port = reactor.listenUDP(0, protocol, "127.0.0.1")
        self._case.addCleanup(port.stopListening)
        return port

    def move(self):
        outer = self._outer = DatagramProtocol()
        outer.datagramReceived = lambda data, _: (
            outer is self._outer and self.transport and self.transport.write(data, self._client)
        )
        self._listen(outer)

    def datagramReceived(self, data, address):
        self._client = address
        if self._outer.transport:
            self._outer.transport.write(data, self._server)


class WorkersCase(LiveCase):
    if sys.platform != "linux":
        skip = "--workers needs Linux"

    def setUp(self):
        super().setUp()
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)
        self.folder.chmod(0o755)
        self.deploy("one")

    def deploy(self, version):
        (self.folder / "named.py").write_text(APPLICATION.format(version=version))

    ARGUMENTS = ("--workers", 2, "--http3", "--websocket", "--route", "/=named.Named")

    async def start(self, *options, **more):
        environment = {"PYTHONDONTWRITEBYTECODE": "1"}
        self.server = await self.twistd(
            *self.ARGUMENTS, *options, cwd=self.folder, env=environment, **more
        )
        return self.server

    def workers(self):
        return [int(each) for each in re.findall(r"worker (\d+) is serving", self.server.text)]

    async def open(self, url=None, **options):
        hashes = [self.server.hash]
        session = await self.connect(url or self.server.url, certificateHashes=hashes, **options)
        pid, session.version = (
            await (await session.acceptUnidirectionalStream()).readAll(99)
        ).split()
        session.pid = int(pid)
        return session

    async def onEveryWorker(self):
        """For each carrier, at least one session on each of the two."""
        sessions = []
        for carrier in CARRIERS:
            some = []
            while len({each.pid for each in some}) < 2:
                self.assertLess(len(some), 30)
                some.append(await self.open(**carrier))
            sessions += {each.pid: each for each in some}.values()
            for each in set(some) - set(sessions):
                await each.close()
        return sessions

    async def echo(self, session):
        stream, data = await session.openBidirectionalStream(), os.urandom(20_000)
        stream.write(data)
        stream.finish()
        self.assertEqual(await stream.readAll(len(data)), data)

    def load(self, sessions):
        """Echo on each until the result is called, which gives the outcome."""
        going = [True]

        async def run(session):
            while going:
                await self.echo(session)
            await self.echo(session)

        running = gatherResults([Deferred.fromCoroutine(run(x)) for x in sessions], True)
        return lambda: going.clear() or running

    async def until(self, holds):
        while not holds():
            await deferLater(reactor, 0.02)


class Running(WorkersCase):
    async def test_killedWorker(self):
        """The others' sessions lose nothing, its own clients hear, and the totals stay."""
        port = freePort()
        server = await self.start("--metrics", port)
        sessions = await self.onEveryWorker()
        victim, survivor = self.workers()

        async def metric(name):
            response = await Agent(reactor).request(b"GET", b"http://127.0.0.1:%d/" % port)
            lines = re.findall(
                rf"(?m)^webtransport_{name}\S* (.*)", (await readBody(response)).decode()
            )
            return sum(map(float, lines))

        started = await metric("sessions_started_total")
        self.assertEqual((await metric("sessions(?= )"), await metric("workers")), (6, 2))
        finish = self.load([each for each in sessions if each.pid == survivor])
        os.kill(victim, signal.SIGKILL)
        await server.until(lambda: len(self.workers()) == 3)
        for each in (each for each in sessions if each.pid == victim):
            # Over HTTP/3, the replacement answers this with a stateless reset.
            each.sendDatagram(bytes(100))
            await self.assertFailure(each.whenClosed().addTimeout(9, reactor), error.SessionAborted)
        self.assertEqual(await metric("sessions_started_total"), started)
        self.assertEqual(await metric("sessions_ended_total"), started - 3)
        self.assertEqual(
            {x.pid for x in await self.onEveryWorker()}, set(self.workers()[1:]) | {survivor}
        )
        await finish()
        self.assertIn(f"worker {victim} ended: signal 9", server.text)
        self.assertRegex(server.text, rf"\[{survivor}\] .* session at '/' began")

    async def test_hangUp(self):
        """All are replaced with new code. No connection is refused, and old sessions go on."""
        server = await self.start()
        old = await self.onEveryWorker()
        before, finish = self.workers(), self.load(old)
        self.deploy("a-later-one")
        server.signal("HUP")
        while "have been replaced" not in server.text:
            for carrier in CARRIERS:
                await self.echo(session := await self.open(**carrier))
                await session.close()
        await gatherResults([each.whenDraining() for each in old])
        self.assertEqual({x.version for x in await self.onEveryWorker()}, {b"a-later-one"})
        await finish()
        await gatherResults([each.close() for each in old])
        await self.until(lambda: not any(map(isRunning, before)))

    async def test_addressChange(self):
        """A QUIC client's packets reach its worker, whichever the kernel gives them to."""
        server = await self.start()
        relay = MovingRelay(self, server.port)
        session = await self.open(f"https://127.0.0.1:{relay.port}/", http3="only")
        for _ in range(16):
            relay.move()
            await self.echo(session)
        await session.close()

    async def test_badNewCode(self):
        """It costs one line, and the old workers stay."""
        server = await self.start()
        (self.folder / "named.py").write_text("def broken(")
        server.signal("HUP")
        await server.prints(
            "a worker cannot start: --route /=named.Named: .*never closed.*workers stay"
        )
        self.assertEqual({x.pid for x in await self.onEveryWorker()}, set(self.workers()))
        self.assertNotIn("Traceback", server.text)
        # A dead one is tried again and again, until it can start.
        os.kill(self.workers()[0], signal.SIGKILL)
        await server.until(lambda: server.text.count("cannot start") >= 3)
        self.deploy("mended")
        await server.until(lambda: len(self.workers()) == 3)

    async def test_terminate(self):
        """Every worker drains, and the supervisor is the last to go."""
        server = await self.start()
        sessions = await self.onEveryWorker()
        server.signal("TERM")
        await gatherResults([each.whenDraining() for each in sessions])
        for each in sessions:
            await self.echo(each)
        self.assertRaises(
            ConnectionRefusedError, socket.create_connection, ("127.0.0.1", server.port)
        )
        await gatherResults([each.close() for each in sessions])
        await server.ended()
        self.assertFalse(any(map(isRunning, self.workers())))
        self.assertEqual(server.text.count(" began in "), server.text.count(" ended after "))

    async def test_noneOutlivesIt(self):
        """Not even one that is stuck."""
        server = await self.start()
        os.kill(self.workers()[0], signal.SIGSTOP)
        await server.stop()
        await self.until(lambda: not any(map(isRunning, self.workers())))
        self.assertEqual(len(self.workers()), 2)

    async def test_noneOutlivesItWhileStarting(self):
        """A worker that has its plan, and is still importing, must not keep the ports."""
        server = await self.start("--metrics", port := freePort())
        children = Path(f"/proc/{server.pid}/task/{server.pid}/children")
        before = set(children.read_text().split())
        (self.folder / "named.py").write_text("import time; time.sleep(30)")
        os.kill(self.workers()[0], signal.SIGKILL)
        await self.until(lambda: set(children.read_text().split()) - before)
        [new] = map(int, set(children.read_text().split()) - before)
        # Stopped before its exec, it would hold the supervisor in posix_spawn.
        await self.until(lambda: b"_cli.workers" in Path(f"/proc/{new}/cmdline").read_bytes())
        os.kill(new, signal.SIGSTOP)
        self.addCleanup(lambda: isRunning(new) and os.kill(new, signal.SIGKILL))
        # An answer shows that the supervisor has had a turn, and so has sent the plan.
        await Agent(reactor).request(b"GET", b"http://127.0.0.1:%d/" % port).addCallback(readBody)
        server.signal("KILL")
        await self.until(lambda: not isRunning(server.pid))
        if isRunning(new):
            os.kill(new, signal.SIGCONT)
        gone = Deferred.fromCoroutine(self.until(lambda: not isRunning(new)))
        await gone.addTimeout(15, reactor)

    async def test_renewal(self):
        """The log names the new certificate only once every worker has it, even a slow one."""
        (pem := self.folder / "pem").write_bytes((first := Issued("a")).pem + first.keyPEM())
        quick = (
            "import twisted_webtransport._server.service as s; s._RELOAD_SECONDS = 0.1;"
            "c = s.ServerCertificate; r = c.reload\n"
            "c.reload = lambda x: r(x) and not print('read')\n"
        )
        self.patch(sys.modules[LiveCase.__module__], "TWISTD", [*TWISTD[:2], quick + TWISTD[2]])
        (otherPEM := self.folder / "other").write_bytes((other := Issued()).pem + other.keyPEM())
        server = await self.start("--certificate", pem, "--certificate", otherPEM)
        await server.prints(other.hash.hex())
        os.kill(slow := self.workers()[0], signal.SIGSTOP)
        (self.folder / "new").write_bytes((second := Issued("a")).pem + second.keyPEM())
        (self.folder / "new").rename(pem)
        await server.prints(r"\] read\n")
        # A later check's complaint shows that the supervisor has finished with this one.
        pem.unlink()
        await server.prints("keeping the old certificate")
        self.assertEqual(server.text.count("SHA-256"), 2)
        os.kill(slow, signal.SIGCONT)
        server.hash = (await server.prints(second.hash.hex()))[0]
        self.assertEqual(len(await self.onEveryWorker()), 6)
        # The other certificate is chosen by its name, and renewed while the first one's is gone.
        (self.folder / "new").write_bytes((other := Issued()).pem + other.keyPEM())
        (self.folder / "new").rename(otherPEM)
        server.hash = (await server.prints(other.hash.hex()))[0]
        for carrier in CARRIERS:
            await self.open(server.url.replace("127.0.0.1", "localhost"), **carrier)

    def publicPython(self, paths):
        """A copy of this one, if it is in a folder that only root can enter."""
        real, home = Path(sys.executable).resolve(), self.folder / "python"
        if isPublic(real):
            return sys.executable, {}
        unused = shutil.ignore_patterns("test", "site-packages", "config-*", "*.opt-?.pyc")
        shutil.copytree(Path(sys.base_prefix, "lib"), home / "lib", True, unused)
        environment = {"PYTHONHOME": str(home), "LD_LIBRARY_PATH": str(home / "lib")}
        return shutil.copy(real, home), {**environment, "PYTHONPATH": ":".join(map(str, paths))}

    async def test_daemonAsAnotherUser(self):
        """The ports are bound and the key is read as root, and replacements need neither right."""
        paths = [ROOT, Path(twisted.__file__).parents[1]]
        if os.geteuid() or not all(map(isPublic, paths)):
            self.skipTest("this needs root, and a checkout that another user can read")
        python, environment = self.publicPython(paths)
        (pem := self.folder / "pem").write_bytes((issued := Issued()).pem + issued.keyPEM())
        pem.chmod(0o600)
        logFile, pidFile = self.folder / "log", self.folder / "pid"
        before = ["--uid", 65534, "--gid", 65534, "--logfile", logFile, "--pidfile", pidFile]
        arguments = [python, *TWISTD[1:], *before, *PLUGIN, *self.ARGUMENTS, "--certificate", pem]
        self.assertEqual(
            (done := await self.execute(*arguments, cwd=self.folder, env=environment)).status,
            0,
            done.text,
        )
        pid = int(pidFile.read_text())
        self.addCleanup(os.kill, pid, signal.SIGKILL)
        await self.until(lambda: re.search("SHA-256|cannot start", logFile.read_text()))
        self.assertNotIn("cannot start", logFile.read_text())
        os.kill(pid, signal.SIGHUP)
        await self.until(lambda: "have been replaced" in logFile.read_text())
        port = re.search(r"listening at https://\S+:(\d+)", logFile.read_text())[1]
        session = await self.connect(f"https://127.0.0.1:{port}/", http3="only")
        name = await (await session.acceptUnidirectionalStream()).readAll(99)
        self.assertEqual(os.stat(f"/proc/{int(name.split()[0])}").st_uid, 65534)


class Operating(WorkersCase):
    def noted(self, name):
        path = self.folder / name
        return [int(each) for each in path.read_text().split()] if path.exists() else []

    def killChildren(self):
        for pid in filter(isRunning, self.noted("helpers") + self.noted("forked")):
            os.kill(pid, signal.SIGKILL)

    def release(self, name):
        (self.folder / name).mkdir()
        (self.folder / name / "named.py").write_text(
            APPLICATION.format(version=name) + WITH_CHILDREN
        )
        (self.folder / "next").symlink_to(name)
        return (self.folder / "next").replace(self.folder / "current")

    async def test_lifetime(self):
        """An application with children, in a link, is rotated, stuck, replaced and stopped."""
        self.addCleanup(self.killChildren)
        current, port = self.release("one"), freePort()
        options = ("--workers", 1, "--worker-timeout", "2s", "--metrics", port)
        environment = {"PWD": str(current), "NOTES": str(self.folder)}
        server = self.server = await self.twistd(
            *self.ARGUMENTS, *options, cwd=current, env=environment
        )
        self.assertFalse(isRunning(self.noted("helpers")[0]), "the trial left its child")

        [first] = self.workers()
        server.signal(signal.SIGUSR1)
        await self.until(lambda: self.noted("rotated") == [first] and self.noted("forked"))

        # Until SIGHUP, a lost worker's replacement stays on the old release.
        self.release("two")
        os.kill(first, signal.SIGSTOP)
        await server.prints(f"killing worker {first}: it has not answered for 2 s")
        await server.until(lambda: len(self.workers()) == 2)
        page = await readBody(await Agent(reactor).request(b"GET", b"http://127.0.0.1:%d/" % port))
        self.assertIn(b'workers_lost_total{cause="stuck"} 1.0', page)
        self.assertIn(b'workers_lost_total{cause="died"} 0.0', page)

        old = await self.open(http3="only")
        shutil.rmtree(self.folder / "one")
        server.signal("HUP")
        await server.prints("SIGHUP: replacing the workers, from .*two")
        self.release("three")
        await server.prints("have been replaced, from .*two")
        self.assertNotIn('"GET / ', server.text, "the scrape was logged")
        await old.whenDraining()
        new = await self.open()
        self.assertEqual((old.version, new.version), (b"one", b"two"))
        await new.close()

        server.signal("TERM")
        await self.until(lambda: not isRunning(new.pid))
        await Deferred.fromCoroutine(self.echo(old)).addTimeout(9, reactor)
        await old.close()
        await server.ended().addTimeout(15, reactor)
        # Only the killed worker's child is left, and it holds neither port.
        self.assertEqual(list(map(isRunning, self.noted("forked"))), [True, False, False])
        socket.create_server(("127.0.0.1", server.port)).close()
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.bind(("127.0.0.1", server.port))

    async def test_processPool(self):
        """A pool neither hides its worker's death nor holds up the stop."""
        self.addCleanup(self.killChildren)
        (self.folder / "named.py").write_text(APPLICATION.format(version="one") + WITH_POOL)
        server = self.server = await self.twistd(*self.ARGUMENTS, "--workers", 1, cwd=self.folder)
        await self.until(lambda: self.noted("forked"))
        os.kill(self.workers()[0], signal.SIGKILL)
        await self.until(lambda: len(self.noted("forked")) == 2)
        server.signal("TERM")
        await server.prints("Server Shut Down")
        self.assertNotRegex(server.text, "killing|ran out of time")
        self.assertFalse(isRunning(self.noted("forked")[1]))

    async def test_rotation(self):
        """SIGUSR1 still rotates twistd's log file, and a worker with no handler survives it."""
        logFile = self.folder / "log"
        logFile.touch()
        server = self.spawn(*TWISTD, "-n", "--pidfile=", "-l", logFile, *PLUGIN, "--workers", 1)
        await self.until(lambda: "development certificate" in logFile.read_text())
        server.signal(signal.SIGUSR1)
        await self.until((self.folder / "log.1").exists)
        worker = int(re.search(r"worker (\d+) is", (self.folder / "log.1").read_text())[1])
        os.kill(worker, signal.SIGUSR1)
        os.kill(worker, signal.SIGTERM)
        await self.until(lambda: logFile.exists() and " ended: " in logFile.read_text())
        self.assertIn(f"worker {worker} ended: exit status 0", logFile.read_text())

    async def test_rotationWithNoFile(self):
        """Without workers or a log file, SIGUSR1 does nothing."""
        server = await self.twistd()
        await (await self.connect(f"{server.url}/echo")).close()
        server.signal(signal.SIGUSR1)
        await self.echo(session := await self.connect(f"{server.url}/echo"))
        await session.close()


class Failing(WorkersCase):
    async def attempt(self, *options):
        return await self.execute(*TWISTD, "-n", "--pidfile=", *PLUGIN, *options, cwd=self.folder)

    async def test_atTheTerminal(self):
        """Each mistake gets one line, and a failing exit."""
        taken = socket.create_server(("127.0.0.1", 0), reuse_port=True)
        self.addCleanup(taken.close)
        for options, text in (
            (["--workers", "none"], "a whole number from 1 to 64"),
            (["--workers", 2, "--route", "/=absent.App"], "--route /=absent.App"),
            (["--workers", 2, "--port", taken.getsockname()[1]], "already in use"),
            (["--workers", 2, "--listen", "unix:socket"], "only on TCP endpoints"),
        ):
            done = await self.attempt(*options)
            self.assertEqual((done.status, len(done.text.splitlines())), (1, 1), done.text)
            self.assertIn(text, done.text)

    async def test_laterFailure(self):
        """So does a worker that fails where the trial run did not."""
        once = "import os\nos.mkdir('imported')\n"
        (self.folder / "named.py").write_text(once + APPLICATION)
        done = await self.attempt(*self.ARGUMENTS)
        self.assertEqual((done.status, done.text.count("a worker cannot start")), (1, 1), done.text)
        self.assertNotIn("Traceback", done.text)
